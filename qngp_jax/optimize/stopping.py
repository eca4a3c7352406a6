"""When a run has reached a minimum, as far as its noise lets it tell."""

import jax
import jax.numpy as jnp

from qngp_jax._arrays import full_precision, ratio, squared_norm
from qngp_jax.optimize.averaging import effective_count
from qngp_jax.optimize.frame import identity_like, trace
from qngp_jax.optimize.qngp import QNGPState

MIN_AGE = 30


@full_precision
def excess_loss(state: QNGPState) -> jax.Array:
    """An estimate of how far the averaged iterate's objective lies above the minimum."""
    calibration = state.calibration
    remaining = squared_norm(calibration.frame.gradients(state.average.gradient))
    return (remaining + calibration.noise_level() / effective_count(calibration.clock.age)) / 2


@full_precision
def is_stationary(state: QNGPState) -> jax.Array:
    """Whether gradients have long looked like noise, and their mean is zero within its error."""
    calibration = state.calibration
    mean = calibration.frame.gradients(state.average.gradient)
    # Each direction is judged by its own scatter, or a loud one would hide a slope in a quiet one.
    scatter = calibration.moments.gradients
    scatter = ratio(scatter, trace(scatter)) + 1e-5 / mean.size * identity_like(scatter)
    solved = jnp.linalg.solve(scatter, mean) if calibration.is_dense else mean / scatter
    statistic = effective_count(calibration.clock.age) * (mean @ solved)
    threshold = mean.size + 3 * (2 * mean.size) ** 0.5
    is_old = calibration.clock.age >= MIN_AGE
    return is_old & (statistic <= threshold * calibration.noise_level())


@full_precision
def is_exact(state: QNGPState, start: jax.Array) -> jax.Array:
    """Whether the noise and the quasi-Newton step are both lost in the parameters' rounding."""
    calibration = state.calibration
    frame, x = calibration.frame, calibration.memory.iterates[-1]
    eps = jnp.finfo(x.dtype).eps
    # The distance travelled gives a scale to a minimum at the origin.
    rounding = squared_norm(frame.steps(16 * eps * x)) + squared_norm(
        frame.steps(eps**2 * (x - start))
    )
    gradient = frame.gradients(calibration.memory.gradients[-1])
    return (calibration.memory.count > 1) & (
        squared_norm(gradient) + trace(calibration.noise.covariance) <= rounding
    )
