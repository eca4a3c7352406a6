"""The covariance of the gradient noise, learned from repeated and nearly repeated evaluations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import ratio, squared_norm
from qngp_jax.optimize.frame import keep_positive, outer_like, trace

DEGREES_OF_FREEDOM = 5.0


class Noise(NamedTuple):
    covariance: jax.Array  # in the frame
    num_repeats: jax.Array
    staleness: jax.Array  # steps since the last repeat that were too long to show the noise


def student_weight(residual: jax.Array, plausible: jax.Array) -> jax.Array:
    """The share of its usual precision that a Student-t model gives to a squared residual."""
    limit = DEGREES_OF_FREEDOM * plausible
    return jnp.where(residual > limit, ratio(limit, residual), 1)


def update_noise(
    noise: Noise, step: jax.Array, change: jax.Array, is_repeat: jax.Array, trusted: jax.Array
) -> Noise:
    """Learns from one step and its change of gradient, both in the frame."""
    residual = change - step
    level, sample = trace(noise.covariance), squared_norm(residual) / 2
    # An error in the curvature leaves a residual as large as the step, so only short steps count.
    # One that was cut short, for want of trust in the curvature, counts at its full length.
    weighted = level * jnp.minimum(trusted, 1) ** 2
    share = jnp.where(is_repeat, 1, ratio(weighted, weighted + 2 * squared_norm(step)) ** 2)
    num_repeats = noise.num_repeats + is_repeat
    rate = share * jnp.where(sample < 1e-3 * level, 0.5, jnp.where(is_repeat, 0.3, 0.1))
    weight = student_weight(sample, jnp.where(is_repeat, 20, 2) * level)
    # Until an evaluation is repeated, the first residual is the only guide.
    restart = jnp.where(is_repeat, num_repeats == 1, (level == 0) & (num_repeats == 0))
    weight = jnp.where(restart | (level == 0), 1, weight)
    rate = jnp.where(restart, 1, rate)
    sample_covariance = weight * outer_like(noise.covariance, residual, residual) / 2
    # An objective that has shown no noise is rarely worth checking again.
    ageing = jnp.where((level == 0) & (num_repeats > 0), 0.05, 1 - jnp.sqrt(share))
    return Noise(
        keep_positive((1 - rate) * noise.covariance + rate * sample_covariance),
        num_repeats,
        jnp.where(is_repeat, 0, noise.staleness + ageing),
    )
