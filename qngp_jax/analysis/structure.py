"""What a model's operations show about it, whatever the values of its parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.analysis.ranges import num_values
from qngp_jax.data.prepare import Prepared
from qngp_jax.distributions.bits import abstract_key
from qngp_jax.distributions.families import Multinomial
from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.model import regimes, tilts
from qngp_jax.model.joint import beside
from qngp_jax.model.laws import Law
from qngp_jax.model.packing import is_real
from qngp_jax.model.simulation import replayed
from qngp_jax.model.traced import TracedModel, abstract_arguments
from qngp_jax.programs import kept
from qngp_jax.programs.dependence import Dependence, dependence

MOST_OUTCOMES = 64  # of one step's discrete draws, for them to be gone through


class Structure(NamedTuple):
    has_linear_transition: bool  # Gaussian, with an affine mean and noise that ignores the state
    has_linear_observation: bool
    has_additive_noise: bool  # the transition is Gaussian, and its noise ignores the state
    may_jump: bool  # a draw or the observation's density, with the state or the parameters
    num_values: tuple[int | None, ...]  # of each leaf of the state that has finitely many
    has_chances: bool = True  # each state's can be worked out, from `initial` and `transition`
    is_switching: bool = False  # linear and Gaussian, once its discrete draws are given
    has_observed_mean: bool = (
        False  # the observation has known moments, and the state moves its mean
    )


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
    params = params | data.model.effects.packing.outline if data.model.effects else params
    x = jax.ShapeDtypeStruct(data.layout.state_shape, data.layout.state_dtype)
    return (params, x), (jax.ShapeDtypeStruct((), jnp.int32), u, y, abstract_key())


def _has_chances(law: Law) -> bool:
    if law.part.density_shape is not None:
        return True
    return 0 < (regimes.num_outcomes(law) or 0) <= MOST_OUTCOMES**2 and not regimes.noise_size(law)


def _has_moments(law: Law) -> bool:
    kinds = [getattr(part, "kind", None) for part in getattr(law, "laws", [law])]
    return all(kind in tilts.KINDS and kind is not Multinomial for kind in kinds)


def _is_switching(model: TracedModel, x: Any, held: Any) -> bool:
    leaves, counts = model.state.leaves, num_values(model)
    is_counted = all(is_real(leaf) or count for leaf, count in zip(leaves, counts, strict=True))
    if not (is_counted and any(map(is_real, leaves))):
        return False

    def is_linear(law: Law, *state: Any) -> bool:
        def drawn(varied: Any, held: Any) -> Any:
            (noise, *x), ((params, t, u), outcome) = varied, held
            return regimes.given(law, (params, *x, t, u) if x else (params, u), outcome, noise)

        if not 0 < (regimes.num_outcomes(law) or 0) <= MOST_OUTCOMES:
            return False
        noise = jax.ShapeDtypeStruct((regimes.noise_size(law),), jnp.result_type(float))
        reals, *others = dependence(drawn, (noise, *state), (held, regimes.outcomes(law)[0]))
        return reals <= Dependence.AFFINE and not any(others)

    has_draws = model.transition.part.draws is not None
    return has_draws and is_linear(model.transition, x) and is_linear(model.initial)


def _structure(data: Prepared) -> Structure:
    model, layout = data.model, data.layout
    (params, x), (t, u, y, key) = step_arguments(data)
    has_chances = all(map(_has_chances, (model.initial, model.transition)))
    if layout.is_discrete:
        return Structure(False, False, False, True, num_values(model), has_chances)
    moving, seeing = (
        _gaussian_dependence(function, x, (params, t, u))
        for function in (model.transition, model.observation)
    )

    draws = functools.partial(one_step, model, False)
    roughest = max(dependence(draws, (params, x), (t, u, y, key)))
    linear = [mean <= Dependence.AFFINE and not noise for mean, noise in (moving, seeing)]
    may_jump = roughest == Dependence.MAY_JUMP
    is_switching = linear[1] and _is_switching(model, x, (params, t, u))
    others = (
        num_values(model),
        has_chances,
        is_switching,
        bool(seeing[0]) and _has_moments(model.observation),
    )
    return Structure(linear[0], linear[1], not moving[1], may_jump, *others)


def structure_of(data: Prepared) -> Structure:
    return kept.remembered(data.model, Structure, lambda: _structure(data))
