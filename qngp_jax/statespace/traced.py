"""The model as filters see it: traced afresh for each call, with the shapes that follow from it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import Static
from qngp_jax.statespace.laws import Custom, Law, Part, Source
from qngp_jax.statespace.model import StateSpaceModel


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


@dataclasses.dataclass(frozen=True)
class TracedModel:
    """Called as a `StateSpaceModel` is. Two are equal if they compute the same."""

    initial: Law
    transition: Law
    observation: Law
    proposal: Law | None
    state_dtype: Any

    @property
    def laws(self) -> list[Law]:
        laws = self.initial, self.transition, self.observation, self.proposal
        return [law for law in laws if law is not None]

    @property
    def layout(self) -> Layout:
        parts = self.initial.part, self.transition.part, self.observation.part
        return Layout(
            *parts, None if self.proposal is None else self.proposal.part, self.state_dtype
        )

    @property
    def holds_tracers(self) -> bool:
        return any(program.holds_tracers for law in self.laws for program in law.programs)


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

    def finished(self, shape: tuple[int, ...]) -> TracedModel:
        model = self.model
        if model.observation.part.density_shape is None:
            try:
                observation = Custom(None, self.observation.density(shape), None)
            except (TypeError, ValueError, IndexError) as error:
                raise ValueError(
                    f"The `log_prob` of `observation` fails on a row of `y`, of shape {shape}. "
                    f"Put time along the first axis.\n{error}"
                ) from error
            model = dataclasses.replace(model, observation=observation)
        if self.proposal is None:
            return model
        arguments = *self.proposal.arguments, jax.ShapeDtypeStruct(shape, jnp.result_type(float))
        proposal = dataclasses.replace(self.proposal, arguments=arguments).law(self.is_strict)
        if proposal.part.density_shape is None or model.transition.part.density_shape is None:
            raise TypeError("With a `proposal`, both it and `transition` need `log_prob`.")
        _check_agreement(model.initial.part, "proposal", proposal.part)
        return dataclasses.replace(model, proposal=proposal)


def _check_agreement(initial: Part, name: str, part: Part) -> None:
    if part.shape != initial.shape:
        raise ValueError(
            f"`initial` draws a state of shape {initial.shape} but `{name}` draws one of "
            f"shape {part.shape}. Make them agree."
        )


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

    def source(name: str, dtype: Any) -> Source:
        x, t = jax.ShapeDtypeStruct(initial.part.shape, dtype), jax.ShapeDtypeStruct((), jnp.int32)
        return Source(name, getattr(model, name), static, (params, x, t, u))

    initial = Source("initial", model.initial, static, (params,)).law(is_strict)
    transition = source("transition", initial.part.dtype).law(is_strict)
    dtype = transition.part.dtype
    if jnp.issubdtype(dtype, jnp.floating):
        dtype = jnp.promote_types(initial.part.dtype, dtype)
    if dtype != initial.part.dtype:
        transition = source("transition", dtype).law(is_strict)
    observation = source("observation", dtype)
    traced = TracedModel(initial, transition, observation.law(is_strict), None, dtype)
    _check_agreement(initial.part, "transition", transition.part)
    return Draft(traced, observation, model.proposal and source("proposal", dtype), is_strict)
