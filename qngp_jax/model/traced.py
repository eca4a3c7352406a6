"""The model as filters see it: traced afresh for each call, with the shapes that follow from it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import Static
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.effects import Effects
from qngp_jax.model.joint import Joint
from qngp_jax.model.laws import Custom, Law, Part
from qngp_jax.model.packing import Packing, described, is_alike, is_real
from qngp_jax.model.simulated import Simulated
from qngp_jax.model.source import Source

MOST_TRACES = 8  # of the transition, each of which widens the dtype of some leaf


class Layout(NamedTuple):
    initial: Part
    transition: Part
    observation: Part
    proposal: Part | None
    state: Packing
    observed: Packing | None  # None for an observation that is one array
    has_partial_gaps: bool = False  # in the data

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.state.shape

    @property
    def state_dtype(self) -> Any:
        return self.state.dtype

    @property
    def state_size(self) -> int:
        return math.prod(self.state_shape)

    @property
    def num_diffuse(self) -> int:
        return sum(self.initial.diffuse)

    @property
    def is_discrete(self) -> bool:
        """Whether the filters hold the state as integers. A pytree is packed into floats."""
        return not is_real(self.state)

    def by_name(self, observations: Any) -> Any:
        """Anything that is shaped like rows of observations, as the user names its parts."""
        if self.observed is None or observations is None:
            return observations
        return self.observed.split(observations)


@dataclasses.dataclass(frozen=True)
class TracedModel:
    """Called as a `StateSpaceModel` is, but on packed states. Equal if they compute the same."""

    initial: Law
    transition: Law
    observation: Law
    proposal: Law | None
    state: Packing
    effects: Effects | None = None

    @property
    def laws(self) -> list[Law]:
        laws = self.initial, self.transition, self.observation, self.proposal
        return [law for law in laws if law is not None]

    def with_real_counts(self) -> "TracedModel":
        """With one slot for each count, which `programs.relaxing` may then take as real."""
        state = dataclasses.replace(self.state, keeps_integers_exact=False)
        names = "initial", "transition", "observation"
        laws = {name: getattr(self, name).packed(state) for name in names}
        return dataclasses.replace(self, state=state, **laws)

    @property
    def layout(self) -> Layout:
        parts = self.initial.part, self.transition.part, self.observation.part
        proposal = None if self.proposal is None else self.proposal.part
        observed = self.observation.packing if isinstance(self.observation, Joint) else None
        return Layout(*parts, proposal, self.state, observed)


class Draft(NamedTuple):
    """A model traced as far as it can be before the observations' shape is known."""

    model: TracedModel
    observation: Source
    proposal: Source | None
    is_strict: bool

    def density_shape(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        """Of the observation's `log_prob` for a value of this shape. None if it fails."""
        try:
            return self.observation.density(shape).results.shape
        except (TypeError, ValueError, IndexError):
            return None

    def reads(self, inputs: Any) -> Any:
        """For each leaf of the inputs, whether the model may use it."""
        leaves, structure = jax.tree.flatten(inputs)
        laws = self.model.laws
        if not isinstance(inputs, dict) or self.proposal or not all(law.programs for law in laws):
            return jax.tree.unflatten(structure, [True] * len(leaves))
        places = [1 if law is laws[0] else 3 for law in laws]
        found = [own.reads(i) for law, i in zip(laws, places, strict=True) for own in law.programs]
        found += [effects.law.reads(1)] if (effects := self.model.effects) else []
        return jax.tree.unflatten(structure, map(any, zip(*found, strict=True)))

    def with_part_shapes(self, shapes: list[tuple[int, ...]]) -> "Draft":
        """For an observation with named parts, those of the data."""
        joint = self.model.observation
        assert isinstance(joint, Joint)
        rows = zip(joint.names, joint.laws, shapes, strict=True)
        laws = [_with_density(self.observation.part(name), law, shape) for name, law, shape in rows]
        joint = dataclasses.replace(joint, laws=tuple(laws), shapes=tuple(shapes))
        return self._replace(model=dataclasses.replace(self.model, observation=joint))

    def finished(self, shape: tuple[int, ...]) -> TracedModel:
        observation = _with_density(self.observation, self.model.observation, shape)
        state = self.model.state
        model = dataclasses.replace(self.model, observation=observation.packed(state))
        if self.proposal is None:
            return model
        observed, y = model.layout.observed, jax.ShapeDtypeStruct(shape, jnp.result_type(float))
        y = y if observed is None else jax.eval_shape(observed.split, y)
        source = dataclasses.replace(self.proposal, arguments=(*self.proposal.arguments, y))
        proposal = source.law(self.is_strict)
        _check_agreement(state.outline, "proposal", proposal.outline)
        proposal = _for_state(source, proposal, state).packed(state, observed)
        if proposal.part.density_shape is None or model.transition.part.density_shape is None:
            raise TypeError("With a `proposal`, both it and `transition` need `log_prob`.")
        return dataclasses.replace(model, proposal=proposal)


def _with_density(source: Source, law: Law, shape: tuple[int, ...]) -> Law:
    if law.part.density_shape is not None:
        return law
    try:
        return Custom(None, source.density(shape), None)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"The `log_prob` of `observation` fails on a row of `y`, of shape {shape}. "
            f"Put time along the first axis.\n{error}"
        ) from error


def _check_agreement(initial: Any, name: str, outline: Any) -> None:
    if not is_alike(initial, outline) or described(outline) != described(initial):
        raise ValueError(
            f"`initial` draws a state of shape {described(initial)} but `{name}` draws one of "
            f"shape {described(outline)}. Make them agree."
        )


def _for_state(source: Source, law: Law, state: Packing) -> Law:
    """A single array of integers is packed if some law is simulated, and then all must be."""
    is_bare = not isinstance(law, Simulated) and isinstance(law.outline, jax.ShapeDtypeStruct)
    return (source.simulated() if is_bare and not state.is_plain else law).packed(state)


def _check_diffuse(model: TracedModel) -> None:
    later = model.transition, *getattr(model.observation, "laws", [model.observation])
    is_repeated = getattr(model.initial, "num_steps", 1) > 1 and model.initial.part.diffuse
    if is_repeated or any(law.part.diffuse for law in later):
        raise ValueError("qn.Diffuse is only for `initial`, to be drawn once. Use qn.Normal.")


def abstract_arguments(params: Any, inputs: Any) -> tuple[Any, Any]:
    """The shapes and dtypes of the parameters and of one row of the inputs."""

    def abstract(leaf: Any, skipped: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[skipped:], jax.dtypes.canonicalize_dtype(leaf.dtype))

    return (
        jax.tree.map(lambda leaf: abstract(leaf, 0), params),
        jax.tree.map(lambda leaf: abstract(leaf, 1), inputs),
    )


def draft(
    model: StateSpaceModel, static: Static, params: Any, inputs: Any, is_strict: bool
) -> Draft:
    """Checks the model's shapes without compiling anything. `inputs` has a leading time axis."""
    params, u = abstract_arguments(params, inputs)
    if effects := model.random and Effects.of(Source("random", model.random, static, (params, u))):
        params = params | effects.packing.outline

    def source(name: str, x: Any) -> Source:
        t = jax.ShapeDtypeStruct((), jnp.int32)
        return Source(name, getattr(model, name), static, (params, x, t, u))

    first = Source("initial", model.initial, static, (params, u))
    initial = first.law(is_strict)
    x, is_single = initial.outline, isinstance(initial.outline, jax.ShapeDtypeStruct)
    for _ in range(MOST_TRACES):
        transition = source("transition", x).law(is_strict)
        _check_agreement(initial.outline, "transition", drawn := transition.outline)
        is_simulated = isinstance(initial, Simulated) or isinstance(transition, Simulated)
        if is_simulated or not is_single or is_real(drawn):
            drawn = jax.tree.map(
                lambda a, b: a.update(dtype=jnp.promote_types(a.dtype, b.dtype)), x, drawn
            )
        if drawn == x:
            break
        x = drawn
    state = Packing.of(x, is_plain=is_single and (is_real(x) or not is_simulated))
    observation = source("observation", x)
    traced = TracedModel(
        _for_state(first, initial, state),
        _for_state(source("transition", x), transition, state),
        observation.law(is_strict).packed(state),
        None,
        state,
        effects,
    )
    _check_diffuse(traced)
    return Draft(traced, observation, model.proposal and source("proposal", x), is_strict)
