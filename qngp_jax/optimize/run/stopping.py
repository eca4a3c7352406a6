"""When a run has reached a minimum, as far as its noise lets it tell.

Each function takes a state without its bounds.
"""

from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import full_precision, ratio, squared_norm
from qngp_jax.optimize import averaging, flat, probes
from qngp_jax.optimize.bounds import Box
from qngp_jax.optimize.calibration import Calibration
from qngp_jax.optimize.clock import mean_energy
from qngp_jax.optimize.flat import Parts
from qngp_jax.optimize.frame import identity_like, trace
from qngp_jax.optimize.large import adaptive, parts
from qngp_jax.optimize.large.parts import each, total
from qngp_jax.optimize.qngp import is_large
from qngp_jax.optimize.state import QNGPState

MIN_AGE = 30


def age(state: QNGPState) -> jax.Array:
    """The number of steps for which noise has ruled."""
    return state.calibration.adaptive.age if is_large(state) else state.calibration.clock.age


def is_noisy(state: QNGPState) -> jax.Array:
    return (age(state) >= 1) | (state.value_noise.variance > 0)


def effective_count(state: QNGPState) -> jax.Array:
    return (adaptive if is_large(state) else averaging).effective_count(age(state))


def num_failures(state: QNGPState) -> jax.Array:
    return (state.calibration if is_large(state) else state.guard).num_failures


def is_settled(state: QNGPState) -> jax.Array:
    """Whether probes have confirmed that only rounding is left."""
    if not is_large(state):
        return state.guard.phase == probes.SETTLED
    return (state.calibration.secants.phase == probes.SETTLED) & (state.calibration.is_noisy == 0)


def is_held(state: QNGPState, box: Box) -> jax.Array | Parts:
    """Which coordinates of the average a bound holds back, give or take the iterates' scatter."""
    if not is_large(state):
        return box.pressure != 0
    steps, mean = state.calibration.adaptive, state.average

    def held(g: jax.Array, x: jax.Array, scale: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(g > 0, x - a, b - x) <= steps.level * jnp.sqrt(scale)

    point = flat.parts(mean.params, steps.age.dtype)
    return each(held, mean.gradient, point, steps.scales, box.low, box.high)


def _noise(calibration: Calibration) -> jax.Array:
    """The running estimate follows change quickly, so it can dip by chance and end a run early."""
    steady = jnp.where(calibration.clock.age >= MIN_AGE, mean_energy(calibration.clock), 0)
    return jnp.maximum(calibration.noise_level(), steady)


def _free_gradient(state: QNGPState, box: Box | None) -> Parts:
    if box is None:
        return state.average.gradient
    return each(lambda g, held: jnp.where(held, 0, g), state.average.gradient, is_held(state, box))


def _large_excess_loss(state: QNGPState, box: Box | None, x: Parts) -> jax.Array:
    secants, steps = state.calibration.secants, state.calibration.adaptive
    mean, centre = _free_gradient(state, box), flat.parts(state.average.params, steps.age.dtype)
    quiet = total(lambda g, d: d * g**2, mean, secants.metric) / 2

    # Steps of -P g scatter with a covariance Σ for which tr(P⁻¹Σ) = tr(H⁻¹R) / 2, whatever H is.
    def scatter(x: Any, centre: Any, momentum: Any, step: Any) -> jax.Array:
        return (x - centre) ** 2 * jnp.abs(ratio(momentum, step))

    noise = total(scatter, x, centre, steps.momentum, steps.last_step)
    slopes = total(lambda g, v: ratio(g**2, v), mean, steps.energy) / parts.size(mean)
    noisy = noise * (slopes + 1 / effective_count(state))
    # While the noise dies down, the average holds the errors of louder times, up to the iterates'.
    recent = total(lambda m, v: ratio(m**2, v), steps.momentum, steps.energy)
    steady = total(jnp.sign, steps.energy) * (1 - adaptive.MOMENTUM) / (1 + adaptive.MOMENTUM)
    noisy = jnp.maximum(noisy, jnp.minimum(noisy * ratio(steady, recent), steps.spread / 2))
    return jnp.where(state.calibration.is_noisy != 0, noisy, quiet)


@full_precision
def excess_loss(state: QNGPState, box: Box | None = None, iterate: Any = None) -> jax.Array:
    """An estimate of how far the average's objective lies above the minimum.

    A large problem needs the latest `iterate` too.
    """
    if is_large(state):
        return _large_excess_loss(state, box, flat.parts(iterate, state.step_size.dtype))
    calibration = state.calibration
    remaining = squared_norm(calibration.frame.gradients(state.average.gradient))
    return (remaining + _noise(calibration) / effective_count(state)) / 2


@full_precision
def is_stationary(state: QNGPState, box: Box | None = None) -> jax.Array:
    """Whether gradients have long looked like noise, and their mean is zero within its error."""
    calibration = state.calibration
    # Each direction is judged by its own scatter, or a loud one would hide a slope in a quiet one.
    if is_large(state):
        ratios = each(
            lambda g, v: ratio(g**2, v), _free_gradient(state, box), calibration.adaptive.energy
        )
        size, statistic = parts.size(ratios), total(jnp.asarray, ratios)
        # Among many coordinates, a steady slope in one would not show in the sum.
        is_level = effective_count(state) * parts.largest(jnp.asarray, ratios) <= 50
        noise = jnp.where(is_level, 0.25, 0)
    else:
        mean, scatter = (
            calibration.frame.gradients(state.average.gradient),
            calibration.moments.gradients,
        )
        scatter = ratio(scatter, trace(scatter)) + 1e-5 / mean.size * identity_like(scatter)
        solved = _linalg.solve(scatter, mean) if calibration.is_dense else mean / scatter
        size, statistic, noise = mean.size, mean @ solved, _noise(calibration)
    threshold = 4 * (size + 3 * (2 * size) ** 0.5)
    return (age(state) >= MIN_AGE) & (effective_count(state) * statistic <= threshold * noise)
