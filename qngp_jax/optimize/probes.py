"""The short steps with which a run begins, and those that confirm that it has ended.

Every length here is measured in each coordinate's own scale.
"""

import jax
import jax.numpy as jnp

SMALL_COORDINATE = 100.0  # how far below the typical size a start shows a scale of its own
PROBE_MARGINS = 30.0
MOVING, ALONG_NEWTON, ALONG_SIGNS, SETTLED = range(4)


def probe_length(resolution: float) -> float:
    """Of the first step, as a share of the scales."""
    return max(1e-3, 8 * resolution)


def scales_of(x: jax.Array, typical: jax.Array) -> jax.Array:
    """A guess at each coordinate's scale, given the root mean square of all. Zero shows none."""
    unknown = jnp.where(typical > 0, jnp.minimum(typical, 1), 0.1)
    return jnp.where(x == 0, unknown, jnp.minimum(typical, SMALL_COORDINATE * jnp.abs(x)))


def rounding(x: jax.Array, extent: jax.Array | None) -> jax.Array:
    """The margin within which a step is lost. Near zero, the largest size so far must set it."""
    eps = float(jnp.finfo(x.dtype).eps)
    return 16 * eps * jnp.abs(x) + (0 if extent is None else eps**1.5 * extent)


def is_near_rounding(step: jax.Array, x: jax.Array, extent: jax.Array) -> jax.Array:
    return jnp.all(jnp.abs(step) <= PROBE_MARGINS * rounding(x, extent))


def is_short(step: jax.Array, extent: jax.Array) -> jax.Array:
    """Whether a step's effect on the value may be no more than the value's rounding."""
    return jnp.abs(step) <= float(jnp.finfo(step.dtype).eps) ** (1 / 3) * extent


def is_stair(change: jax.Array, slopes: jax.Array, bowl: jax.Array) -> jax.Array:
    """Whether rounding alone made a step's change of value, as in 1 - cos(x) near zero.

    The `slopes` are then slight beside the `bowl`, which is what the curvature makes of the run's
    whole extent. The value stands still or moves far more than they explain, but less than a jump.
    """
    is_odd = (change == 0) | ((jnp.abs(change) > 10 * slopes) & (jnp.abs(change) < 1e-2 * bowl))
    return is_odd & (slopes < float(jnp.finfo(bowl.dtype).eps) ** (2 / 3) * bowl)


def is_negligible(decrease: jax.Array, value: jax.Array) -> jax.Array:
    """Whether a promised decrease lies far below the last digit of the value."""
    return decrease < float(jnp.finfo(value.dtype).eps) ** 1.5 * jnp.abs(value)


def next_phase(phase: jax.Array, is_stalled: jax.Array, found_nothing: jax.Array) -> jax.Array:
    """A step lost in rounding may mean a minimum, or a curvature that is far too large.

    Two probes tell which: a longer Newton step, and a step against each gradient's sign. Each is
    repeated for as long as it finds more descent than the curvature promised.
    """
    later = jnp.minimum(phase + (found_nothing | (phase == MOVING)), SETTLED)
    return jnp.where(is_stalled, later, MOVING).astype(jnp.int32)


def probe(
    phase: jax.Array, gradient: jax.Array, newton: jax.Array, margin: jax.Array, reach: jax.Array
) -> jax.Array:
    """`reach` is the most margins that `newton`, which points uphill, spans in any coordinate."""
    stretched = newton / jnp.where(reach > 0, jnp.minimum(reach, 1), 1)
    uphill = jnp.where(phase == ALONG_NEWTON, stretched, jnp.sign(gradient) * margin)
    return jnp.where(phase == SETTLED, 0, -PROBE_MARGINS * uphill)
