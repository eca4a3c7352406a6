"""The model, and the shapes that follow from it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.statespace.constraints import named_constraints
from qngp_jax.statespace.distributions import count_values
from qngp_jax.statespace.gaussian import Gaussian, as_gaussian


@dataclasses.dataclass(frozen=True)
class StateSpaceModel:
    """For t = 0 … T-1: x[0] ~ initial, y[t] ~ observation(x[t]), x[t+1] ~ transition(x[t]).

    Each function is written for one particle and returns a distribution: a built-in one, or any
    object with `sample(key)` and `log_prob(x)`. `p` is any pytree of parameters, and `u` is the
    input at time t, or None.

    Args:
      initial: `initial(p)`.
      transition: `transition(p, x, t, u)`. A simulator without `log_prob` will do.
      observation: `observation(p, x, t, u)`.
      constraints: from parameter names to `positive`, `interval(...)`, `simplex` or
        `positive_definite`.
      proposal: `proposal(p, x, t, u, y)` draws x[t+1] in the filter, knowing y = y[t+1].
    """

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    observation: Callable[..., Any]
    # Compiled filters do not depend on the constraints.
    constraints: Any = dataclasses.field(default=None, compare=False)
    proposal: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name in ("initial", "transition", "observation", "proposal"):
            function = getattr(self, name)
            is_absent = name == "proposal" and function is None
            if not is_absent and (not callable(function) or hasattr(function, "log_prob")):
                raise TypeError(
                    f"`{name}` must be a function that returns a distribution, "
                    "such as `lambda p: qn.Normal(0.0, 1.0)`."
                )
        named_constraints(self.constraints)


class Part(NamedTuple):
    """What one of the model's distributions draws and offers."""

    shape: tuple[int, ...] | None  # None if it cannot be sampled
    dtype: Any
    noise_shape: tuple[int, ...] | None  # None unless it is one of our own Gaussians
    density_shape: tuple[int, ...] | None  # None without `log_prob`
    noise_size: int | None = None  # None unless it is Gaussian, from whatever library
    num_values: int | None = None  # None unless they are known to be 0 … num_values-1


class Layout(NamedTuple):
    initial: Part
    transition: Part
    observation: Part
    proposal: Part | None
    state_dtype: Any
    has_partial_gaps: bool = False  # in the data

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.initial.shape or ()

    @property
    def state_size(self) -> int:
        return math.prod(self.state_shape)

    @property
    def is_discrete(self) -> bool:
        return not jnp.issubdtype(self.transition.dtype, jnp.floating)


def _remedy(error: Exception, args: tuple[Any, ...]) -> str:
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "Use jax.numpy in place of numpy."
    if isinstance(error, jax.errors.ConcretizationTypeError):
        return "Use jnp.where in place of `if`, and jax.numpy in place of math."
    if "positional argument" in str(error):
        return f"It is called with ({', '.join('pxtuy'[: len(args)])})."
    if len(args) > 3 and args[3] is None:
        return "If it uses u, pass `inputs`."
    if "string indexing" in str(error):
        return "To index by name, pass a dict, such as dict(frame) for a DataFrame."
    return "Write it for one particle."


def _inspect(name: str, function: Callable[..., Any], *args: Any) -> Part:
    parts = []

    def probe(key: jax.Array, *args: Any) -> None:
        try:
            distribution = function(*args)
        except (KeyError, AttributeError) as error:
            if isinstance(error, AttributeError) and error.obj is not args[0]:
                raise
            wanted = error.name if isinstance(error, AttributeError) else error.args[0]
            has_named_inputs = len(args) > 3 and isinstance(args[3], dict)
            known = "parameters or inputs" if has_named_inputs else "parameters"
            raise ValueError(
                f"`{name}` asks for {wanted!r}, which is not among the {known}. Add it to them."
            ) from error
        except (TypeError, ValueError, IndexError) as error:
            shapes = jax.tree.map(jnp.shape, args)
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                f"`{name}` fails on arguments of shapes {shapes}. {_remedy(error, args)}\n{error}"
            ) from error
        needed = "log_prob" if name == "observation" else "sample"
        if not hasattr(distribution, needed):
            raise TypeError(
                f"`{name}` must return a distribution with `{needed}`, such as "
                "qn.Normal(value, scale). A scale of 0.0 means no noise."
            )
        if not hasattr(distribution, "sample"):
            parts.append(Part(None, None, None, ()))
            return
        draw = distribution.sample(key)
        if not isinstance(draw, jax.Array):
            raise TypeError(f"`{name}` must draw one array. Stack the components into a vector.")
        try:
            density_shape = jnp.shape(distribution.log_prob(draw))
        except (AttributeError, NotImplementedError):
            if name == "observation":
                raise
            density_shape = None
        noise_shape = distribution.noise_shape if isinstance(distribution, Gaussian) else None
        gaussian = as_gaussian(distribution)
        noise_size = None if gaussian is None else math.prod(gaussian.noise_shape)
        num_values = count_values(distribution)
        parts.append(
            Part(draw.shape, draw.dtype, noise_shape, density_shape, noise_size, num_values)
        )

    jax.eval_shape(probe, jax.eval_shape(jax.random.key, 0), *args)
    return parts[0]


@functools.lru_cache(maxsize=256)
def _layout(model: StateSpaceModel, structure: Any, leaves: tuple[Any, ...], _: Any) -> Layout:
    params, u = jax.tree.unflatten(structure, leaves)
    t = jax.ShapeDtypeStruct((), jnp.int32)
    initial = _inspect("initial", model.initial, params)
    x = jax.ShapeDtypeStruct(initial.shape, initial.dtype)
    transition = _inspect("transition", model.transition, params, x, t, u)
    is_discrete = not jnp.issubdtype(transition.dtype, jnp.floating)
    dtype = transition.dtype if is_discrete else jnp.promote_types(x.dtype, transition.dtype)
    x = jax.ShapeDtypeStruct(initial.shape, dtype)
    observation = _inspect("observation", model.observation, params, x, t, u)
    proposal = None
    if model.proposal is not None:
        y = jax.ShapeDtypeStruct(observation.shape or (), jnp.result_type(float))
        proposal = _inspect("proposal", model.proposal, params, x, t, u, y)
        if proposal.density_shape is None or transition.density_shape is None:
            raise TypeError("With a `proposal`, both it and `transition` need `log_prob`.")
    for name, part in (("transition", transition), ("proposal", proposal)):
        if part is not None and part.shape != initial.shape:
            raise ValueError(
                f"`initial` draws a state of shape {initial.shape} but `{name}` draws one of "
                f"shape {part.shape}. Make them agree."
            )
    return Layout(initial, transition, observation, proposal, dtype)


def abstract_arguments(params: Any, inputs: Any) -> tuple[Any, Any]:
    """The shapes and dtypes of the parameters and of one row of the inputs."""
    return (
        jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), params),
        jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs),
    )


def layout_of(model: StateSpaceModel, params: Any, inputs: Any) -> Layout:
    """Checks the model's shapes without compiling anything. `inputs` has a leading time axis."""
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"`model` must be a qn.StateSpaceModel, not {type(model).__name__}.")
    leaves, structure = jax.tree.flatten(abstract_arguments(params, inputs))
    return _layout(model, structure, tuple(leaves), jnp.result_type(float))
