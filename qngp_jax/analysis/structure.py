"""What a model's operations show about it, whatever the values of its parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.analysis.ranges import num_values
from qngp_jax.data.prepare import Prepared
from qngp_jax.distributions.bits import abstract_key
from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.model.joint import beside
from qngp_jax.model.simulation import replayed
from qngp_jax.model.traced import TracedModel, abstract_arguments
from qngp_jax.programs import kept
from qngp_jax.programs.dependence import Dependence, dependence


class Structure(NamedTuple):
    has_linear_transition: bool  # Gaussian, with an affine mean and noise that ignores the state
    has_linear_observation: bool
    has_additive_noise: bool  # the transition is Gaussian, and its noise ignores the state
    may_jump: bool  # a draw or the observation's density, with the state or the parameters
    num_values: tuple[int | None, ...]  # of each leaf of the state that has finitely many


def _gaussian_dependence(function: Callable[..., Any], x: Any, held: Any) -> list[Dependence]:
    def parts(x: jax.Array, held: Any) -> Any:
        law = function(held[0], x, *held[1:])
        return (law.loc, law.flat_factor()) if isinstance(law, Gaussian) else (x**2, x)

    return dependence(parts, x, held)


def one_step(model: TracedModel, holds: bool, varied: Any, held: Any) -> Any:
    """All that a score through the draws differentiates. `holds` is as for `replayed`."""
    (params, x), (t, u, y, key) = varied, held
    return (
        replayed(model.initial(params, u), key, None, holds),
        replayed(model.transition(params, x, t, u), key, None, holds),
        [part.log_prob(value) for part, value in beside(model.observation(params, x, t, u), y)],
    )


def step_arguments(data: Prepared) -> tuple[Any, Any]:
    """Abstract ones, for `one_step`."""
    params, (u, y) = abstract_arguments(data.params, (data.series[0].inputs, data.series[0].y))
    x = jax.ShapeDtypeStruct(data.layout.state_shape, data.layout.state_dtype)
    return (params, x), (jax.ShapeDtypeStruct((), jnp.int32), u, y, abstract_key())


def _structure(data: Prepared) -> Structure:
    model, layout = data.model, data.layout
    (params, x), (t, u, y, key) = step_arguments(data)
    if layout.is_discrete:
        return Structure(False, False, False, True, num_values(model))
    moving, seeing = (
        _gaussian_dependence(function, x, (params, t, u))
        for function in (model.transition, model.observation)
    )

    draws = functools.partial(one_step, model, False)
    roughest = max(dependence(draws, (params, x), (t, u, y, key)))
    linear = [mean <= Dependence.AFFINE and not noise for mean, noise in (moving, seeing)]
    may_jump = roughest == Dependence.MAY_JUMP
    return Structure(linear[0], linear[1], not moving[1], may_jump, num_values(model))


def structure_of(data: Prepared) -> Structure:
    return kept.remembered(data.model, Structure, lambda: _structure(data))
