"""The covariance of the gradient noise, learned from repeated and nearly repeated evaluations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import ratio, settle
from qngp_jax.optimize.frame import keep_positive, outer_like, trace

DEGREES_OF_FREEDOM = 5.0


class Noise(NamedTuple):
    covariance: jax.Array  # in the frame
    num_repeats: jax.Array
    staleness: jax.Array  # steps since the last repeat that were too long to show the noise


def student_weight(residual: jax.Array, plausible: jax.Array) -> jax.Array:
    """The share of its usual precision that a Student-t model gives to a squared residual."""
    limit = DEGREES_OF_FREEDOM * plausible
    return jnp.where(residual > limit, limit / residual, 1)


def update_noise(
    noise: Noise,
    residual: jax.Array,
    misfit: jax.Array,
    length: jax.Array,
    is_repeat: jax.Array,
    trusted: jax.Array,
) -> tuple[Noise, jax.Array]:
    """Learns from one step's change of gradient less the step, in the frame. Also gives the trace.

    `misfit` and `length` are the squared norms of that and of the step.
    """
    level, sample = trace(noise.covariance), misfit / 2
    # An error in the curvature leaves a residual as large as the step, so only short steps count.
    # One that was cut short, for want of trust in the curvature, counts at its full length.
    weighted = level * jnp.minimum(trusted, 1) ** 2
    share = jnp.where(is_repeat, 1, ratio(weighted, weighted + 2 * length) ** 2)
    num_repeats = noise.num_repeats + is_repeat
    rate = share * jnp.where(sample < 1e-3 * level, 0.5, jnp.where(is_repeat, 0.3, 0.1))
    weight = student_weight(sample, jnp.where(is_repeat, 20, 2) * level)
    # Until an evaluation is repeated, the first residual is the only guide.
    restart = jnp.where(is_repeat, num_repeats == 1, (level == 0) & (num_repeats == 0))
    rate = jnp.where(restart, 1, rate)
    gain = rate * jnp.where(restart | (level == 0), 1, weight)
    # An objective that has shown no noise is rarely worth checking again.
    ageing = jnp.where((level == 0) & (num_repeats > 0), 0.05, 1 - jnp.sqrt(share))
    kept, gain, staleness = settle(
        1 - rate, gain, jnp.where(is_repeat, 0, noise.staleness + ageing)
    )
    covariance = kept * noise.covariance + gain / 2 * outer_like(
        noise.covariance, residual, residual
    )
    level = kept * level + gain * sample
    return Noise(keep_positive(covariance, level), num_repeats, staleness), level
