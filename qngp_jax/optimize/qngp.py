"""The optimiser as an optax transformation: its options, and trees in and out of a step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from qngp_jax import _checks
from qngp_jax._arrays import varying_like
from qngp_jax.hessian.kernels import Kernel
from qngp_jax.optimize import bounds as bounding
from qngp_jax.optimize import dense, flat, linesearch
from qngp_jax.optimize.arguments import bind_value_fn, differentiated, not_differentiable, scalar
from qngp_jax.optimize.averaging import start_average
from qngp_jax.optimize.bounds import Bounded, Box
from qngp_jax.optimize.direction import HessianModel
from qngp_jax.optimize.large import step as large
from qngp_jax.optimize.safeguards import Guard
from qngp_jax.optimize.state import Evaluation, Options, QNGPState, ValueNoise

__all__ = ["QNGPState", "ValueNoise", "qngp"]  # pickles look for the first two here


def first_state(options: Options, params: Any) -> QNGPState:
    size, dtype = flat.size_and_dtype(params)
    calibration: Any
    if type(params).__name__ == "_ParamsPlaceholder":
        # optax.tree.map_params asks for an outline, which must fit a state of either form.
        calibration = guard = blank = jnp.zeros(0, dtype)
    elif options.is_large(size):
        pairs = options.model.num_pairs
        _checks.fits_in_memory(
            f"A memory of {pairs - 1:,} steps of {size:,} parameters",
            2 * pairs * size * jnp.dtype(dtype).itemsize * (options.model.memory is not None),
            "Lower `memory`.",
        )
        blank = flat.parts(jax.tree.map(jnp.zeros_like, params), dtype)  # type: ignore[assignment]
        calibration, guard = large.Large.empty(blank, options.model.num_pairs), None  # type: ignore
    else:
        calibration, guard = options.model.init(params), Guard.empty(size, dtype)  # type: ignore
        blank = jnp.zeros(size, dtype)
    count, trials, nonfinite, has_expected = (jnp.zeros((), jnp.int32) for _ in range(4))
    step_size, variance, expected = (jnp.zeros((), dtype) for _ in range(3))
    noise, average = ValueNoise(variance, expected, has_expected), start_average(params, blank)
    return QNGPState(count, step_size, trials, nonfinite, calibration, guard, noise, average)


def is_large(state: QNGPState) -> bool:
    return isinstance(state.calibration, large.Large)


def with_bounds(state: QNGPState, low: Any, high: Any) -> QNGPState:
    if isinstance(state.guard, Bounded):
        return state._replace(guard=state.guard._replace(low=low, high=high))
    pressure = None if is_large(state) else jnp.zeros_like(state.guard.reach)
    return state._replace(guard=Bounded(state.guard, low, high, pressure))


def numbers(state: QNGPState, tree: Any) -> Any:
    """A tree like the parameters, in the form in which the state holds points."""
    return (flat.parts if is_large(state) else flat.flatten)(tree, state.step_size.dtype)


def as_tree(state: QNGPState, point: Any, like: Any) -> Any:
    return (flat.from_parts if is_large(state) else flat.unflatten)(point, like)


def unbounded(state: QNGPState) -> tuple[QNGPState, Box | None]:
    if not isinstance(state.guard, Bounded):
        return state, None
    guard, *ends, pressure = state.guard
    if not is_large(state):
        ends = [
            jax.tree.map(
                lambda end, leaf: jnp.broadcast_to(end, leaf.shape), end, state.average.params
            )
            for end in ends
        ]
    low, high = (numbers(state, end) for end in ends)
    return state._replace(guard=guard), Box(low, high, pressure)


def _in_types_of(new: QNGPState, old: QNGPState) -> QNGPState:
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


def qngp(
    *,
    memory: int | None = None,
    prior_mean: Any = None,
    kernel: Kernel | None = None,
    gradient_noise: Any = None,
    min_curvature: float | None = None,
    observation: str = "line_integral",
    dense_up_to: int | None = None,
    sufficient_decrease: float = 1e-4,
    backtrack: float = 0.5,
    decay_after: float | None = None,
    search_until: int | None = None,
    safeguards: bool = True,
    bounds: tuple[Any, Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A stochastic quasi-Newton optimiser that needs no tuning.

    `update(grads, state, params)` works on gradients alone. Given `value=` and `value_fn=` too, it
    runs a line search while values can tell good steps from bad; `value_fn` receives the further
    keywords that it names, and `max_trials=` limits its calls. Read the estimate with
    `averaged_params(state)`. Now and then an update is zero, to measure the noise, or undoes the
    one before.

    No option is needed: whatever is None is learned. With all of the paper's quantities given and
    `safeguards=False`, this is its Algorithm 2.

    Args:
      memory: the paper's p: the GP sees the last p + 1 steps.
      prior_mean: μ, a guess at the Hessian: a scalar, a diagonal, a matrix or a function of x.
      kernel: such as `SquaredExponential(M, V)`, which selects the paper's dense GP.
      gradient_noise: R, the covariance of one gradient: a scalar, a diagonal or a matrix.
      min_curvature: ε, for the paper's eigenvalue shift. Needs a `kernel`.
      observation: "line_integral" or "secant", as in `hessian_posterior`.
      dense_up_to: beyond this many parameters (100 by default) correlations between them are not
        learned, and time and memory are linear in their number.
      sufficient_decrease: c, the share of the predicted decrease that a step must achieve.
      backtrack: ρ, the factor by which a failed step is shortened.
      decay_after: ξ, the step from which step sizes fall as ξ / k.
      search_until: τ, the step at which the line search ends.
      safeguards: whether to limit the growth of steps, undo those that went uphill, repeat
        evaluations to measure the noise, and allow for noise in the Armijo test.
      bounds: (low, high), each a scalar or a tree like the parameters. An end may be infinite.
        Updates keep the parameters within them.

    Returns:
      An optax optimiser. Its state's public fields are `count`, `step_size`, `num_trials` and
        `num_nonfinite`.

    Examples:
      >>> optimizer, w = qn.qngp(bounds=(0.0, 2.0)), jnp.ones(2)
      >>> update, state = jax.jit(optimizer.update), optimizer.init(w)
      >>> for _ in range(30):
      ...     updates, state = update(w - jnp.array([0.5, 3.0]), state, w)
      ...     w = optax.apply_updates(w, updates)
      >>> print(qn.averaged_params(state).round(2))
      [0.5 2. ]

    Reference:
      Wills and Schön, "Stochastic quasi-Newton with line-search regularization".
    """
    model = HessianModel(
        memory, prior_mean, kernel, gradient_noise, min_curvature, observation, dense_up_to
    )
    linesearch.check_search_options(sufficient_decrease, backtrack, decay_after, search_until)
    bounding.check_pair(bounds)
    options = Options(model, sufficient_decrease, backtrack, decay_after, search_until, safeguards)

    def init(params: optax.Params) -> QNGPState:
        state = first_state(options, params)
        if bounds is None or not jax.tree.leaves(params):
            return state
        bounding.warn_of_pairs(bounds, params)
        low, high = bounding.ends(bounds, params)
        bounding.check_inside(params, low, high)
        return with_bounds(state, low, high)

    def update(
        updates: Any,
        state: QNGPState,
        params: Any = None,
        *,
        value: Any = None,
        value_fn: Callable[..., Any] | None = None,
        grad: Any = None,
        max_trials: Any = None,
        _extent: Any = None,
        **extra: Any,
    ) -> tuple[Any, QNGPState]:
        del grad  # the updates are the gradient
        params, whole = differentiated(updates, params)
        size, dtype = flat.size_and_dtype(params)
        if size == 0:
            return updates, state
        state = jax.tree.map(jnp.asarray, state)
        if bounds is not None:
            state = with_bounds(state, *bounding.ends(bounds, params))
        if _extent is not None and options.safeguards and search_until is None:
            value_fn = None
        else:
            _extent = None
        value_after = bind_value_fn(value, value_fn, params, whole, extra, dtype)
        value = scalar("`value`", 0 if value is None else value, dtype)
        given = (numbers(state, params), numbers(state, updates), value)
        (x, gradient, value), state = varying_like(not_differentiable((given, state)))

        precision = jax.default_matmul_precision.value

        def trial(step: Any, index: jax.Array) -> jax.Array:
            assert value_after is not None
            step = allowed(step)
            with jax.default_matmul_precision(precision):  # the caller's, as `value` had
                return value_after(step, index)

        def allowed(step: Any) -> Any:
            step = as_tree(state, step, params)
            if isinstance(state.guard, Bounded):
                return bounding.kept_inside(params, step, state.guard.low, state.guard.high)
            return step

        seen = Evaluation(
            x, gradient, value, flat.resolution(params), value_after and trial, max_trials, _extent
        )
        inner, box = unbounded(state)
        with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
            step, new, box = (large if is_large(state) else dense).step(options, inner, seen, box)
            if box is not None:
                new = new._replace(
                    guard=state.guard._replace(guard=new.guard, pressure=box.pressure)
                )
            return allowed(step), _in_types_of(new, state)

    update.options = options  # type: ignore[attr-defined]  # for `minimize`
    return optax.GradientTransformationExtraArgs(init, update)
