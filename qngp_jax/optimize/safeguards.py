"""What keeps a run safe with gradients alone: a trust region, retreats and pauses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import ratio, squared_norm
from qngp_jax.optimize.calibration import Calibration
from qngp_jax.optimize.frame import Frame

TRUST_GROWTH = 3.0
OVERSHOOT_DEVIATIONS = 2.0
PAUSE_AFTER = 8.0
REACH_KEPT = 0.8


class Guard(NamedTuple):
    last_step: jax.Array  # as proposed: later links of a chain may have changed it
    reach: jax.Array  # the longest recent step that went well, fading with time
    damping: jax.Array
    num_failures: jax.Array  # non-finite evaluations in a row
    is_probing: jax.Array
    is_settled: jax.Array  # a probe confirmed that only rounding is left

    @classmethod
    def empty(cls, size: int, dtype: Any) -> "Guard":
        return cls(
            jnp.zeros(size, dtype),
            jnp.zeros(size, dtype),
            jnp.ones((), dtype),
            jnp.zeros((), jnp.int32),
            jnp.array(False),
            jnp.array(False),
        )


def is_repeat(guard: Guard, state: Calibration, x: jax.Array, resolution: float) -> jax.Array:
    """Whether the optimiser meant to evaluate its newest point again, or did so within rounding."""
    moved = jnp.abs(x - state.memory.iterates[-1])
    paused = jnp.all(guard.last_step == 0) & (guard.num_failures == 0)
    return paused | jnp.all(moved <= resolution * jnp.abs(guard.last_step))


def overshot(state: Calibration, x: jax.Array, gradient: jax.Array) -> jax.Array:
    """Whether the objective clearly rose, by the trapezoid rule on the two gradients."""
    step = x - state.memory.iterates[-1]
    rise = (state.memory.gradients[-1] + gradient) @ step / 2
    deviation = jnp.sqrt(state.noise_level()) * jnp.linalg.norm(state.frame.steps(step))
    return (state.memory.count > 0) & (rise > OVERSHOOT_DEVIATIONS * deviation)


def needs_pause(state: Calibration) -> jax.Array:
    """Whether to spend the next evaluation on measuring the noise."""
    unmeasured = (state.noise.num_repeats == 0) & (state.memory.count > 1)
    return jnp.where(unmeasured, jnp.inf, state.noise.staleness) > PAUSE_AFTER


def rounding(x: jax.Array) -> jax.Array:
    return 16 * jnp.finfo(x.dtype).eps * jnp.abs(x)


def is_within(state: Calibration, margin: jax.Array) -> jax.Array:
    """Whether the noise and the quasi-Newton step are both smaller than a given step."""
    gradient = state.frame.gradients(state.memory.gradients[-1])
    size = squared_norm(gradient) + state.noise_level()
    return (state.memory.count > 1) & (size <= squared_norm(state.frame.steps(margin)))


def check_for_stall(guard: Guard, state: Calibration, went_down: jax.Array) -> Guard:
    """A step lost in rounding may mean a minimum, or a curvature that is far too large.

    The smallest step that registers tells which, and teaches the curvature if it goes down.
    """
    stalled = is_within(state, rounding(state.memory.iterates[-1]))
    settled = stalled & jnp.where(guard.is_probing, ~went_down, guard.is_settled)
    return guard._replace(is_probing=stalled & ~settled, is_settled=settled)


def after_success(guard: Guard, frame: Frame, gradient: jax.Array) -> Guard:
    # A step that ended on an upward slope is no reason to allow a longer one.
    earned = jnp.where(gradient @ guard.last_step > 0, 1 / TRUST_GROWTH, 1) * guard.last_step
    candidates = jnp.stack([earned, REACH_KEPT * guard.reach])
    reach = candidates[jnp.argmax(squared_norm(frame.steps(candidates)))]
    return guard._replace(reach=reach, damping=jnp.minimum(1, 2 * guard.damping))


def trusted_share(guard: Guard, frame: Frame, step: jax.Array) -> jax.Array:
    """How much of a step lies within the trust region."""
    reach, length = jnp.linalg.norm(frame.steps(jnp.stack([guard.reach, step])), axis=1)
    within = jnp.where(reach > 0, jnp.minimum(1, ratio(TRUST_GROWTH * reach, length)), 1)
    return guard.damping * within
