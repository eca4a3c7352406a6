"""When a run has reached a minimum, as far as its noise lets it tell."""

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import full_precision, ratio, squared_norm
from qngp_jax.optimize.averaging import effective_count
from qngp_jax.optimize.calibration import Calibration
from qngp_jax.optimize.clock import mean_energy
from qngp_jax.optimize.frame import identity_like, trace
from qngp_jax.optimize.qngp import QNGPState
from qngp_jax.optimize.safeguards import is_within

MIN_AGE = 30


def has_averaged(calibration: Calibration) -> jax.Array:
    """Whether gradients have looked like noise for long enough to judge by their mean."""
    return calibration.clock.age >= MIN_AGE


def _noise(calibration: Calibration) -> jax.Array:
    """The running estimate follows change quickly, so it can dip by chance and end a run early."""
    steady = jnp.where(has_averaged(calibration), mean_energy(calibration.clock), 0)
    return jnp.maximum(calibration.noise_level(), steady)


@full_precision
def excess_loss(state: QNGPState) -> jax.Array:
    """An estimate of how far the averaged iterate's objective lies above the minimum."""
    calibration = state.calibration
    remaining = squared_norm(calibration.frame.gradients(state.average.gradient))
    return (remaining + _noise(calibration) / effective_count(calibration.clock.age)) / 2


@full_precision
def is_stationary(state: QNGPState) -> jax.Array:
    """Whether gradients have long looked like noise, and their mean is zero within its error."""
    calibration = state.calibration
    mean = calibration.frame.gradients(state.average.gradient)
    # Each direction is judged by its own scatter, or a loud one would hide a slope in a quiet one.
    scatter = calibration.moments.gradients
    scatter = ratio(scatter, trace(scatter)) + 1e-5 / mean.size * identity_like(scatter)
    solved = _linalg.solve(scatter, mean) if calibration.is_dense else mean / scatter
    statistic = effective_count(calibration.clock.age) * (mean @ solved)
    threshold = 4 * (mean.size + 3 * (2 * mean.size) ** 0.5)
    return has_averaged(calibration) & (statistic <= threshold * _noise(calibration))


@full_precision
def is_exact(state: QNGPState, start: jax.Array) -> jax.Array:
    """Whether what is left of the gradient is lost in rounding."""
    x = state.calibration.memory.iterates[-1]
    # Near the origin rounding never ends a run, so the distance travelled gives the scale.
    tiny = jnp.finfo(x.dtype).eps ** 2 * (x - start)
    at_origin = jnp.all(jnp.abs(x) <= jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(start)))
    return state.guard.is_settled | (at_origin & is_within(state.calibration, tiny))
