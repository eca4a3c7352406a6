"""What keeps a run safe: tests for a step that went uphill, a trust region, and pauses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.optimize import probes
from qngp_jax.optimize.calibration import Calibration

TRUST_GROWTH = 3.0
OVERSHOOT_DEVIATIONS = 2.0
SLACK_DEVIATIONS = 3.0
PAUSE_AFTER = 8.0
REACH_KEPT = 0.8
AFTER_CROSSING = 0.7  # the longest step after one that crossed a valley, as a share of that one
AFTER_NONFINITE = 0.25


class Guard(NamedTuple):
    """Flags are integers, since `optax.lookahead` does arithmetic on a state."""

    last_step: jax.Array  # as proposed: later links of a chain may have changed it
    reach: jax.Array  # a third of the longest step to trust, fading with time
    damping: jax.Array  # the share of the full step that `last_step` is
    num_failures: jax.Array  # non-finite evaluations in a row
    is_probing: jax.Array
    is_settled: jax.Array  # with `is_probing`, after the first probe; alone, after both

    @classmethod
    def empty(cls, size: int, dtype: Any) -> "Guard":
        last_step, reach = (jnp.zeros(size, dtype) for _ in range(2))
        counters = (jnp.zeros((), jnp.int32) for _ in range(3))
        return cls(last_step, reach, jnp.ones((), dtype), *counters)

    @property
    def phase(self) -> jax.Array:
        is_probing, is_settled = self.is_probing != 0, self.is_settled != 0
        later = jnp.where(is_probing, probes.ALONG_SIGNS, probes.SETTLED)
        return jnp.where(is_settled, later, is_probing.astype(jnp.int32))

    def in_phase(self, phase: jax.Array) -> "Guard":
        is_probing = (phase == probes.ALONG_NEWTON) | (phase == probes.ALONG_SIGNS)
        return self._replace(is_probing=is_probing, is_settled=phase >= probes.ALONG_SIGNS)


def is_repeat(guard: Guard, state: Calibration, x: jax.Array, resolution: float) -> jax.Array:
    """Whether the optimiser meant to evaluate its newest point again, or did so within rounding."""
    moved = jnp.abs(x - state.memory.iterates[-1])
    flags = jnp.stack([guard.last_step == 0, moved <= resolution * jnp.abs(guard.last_step)])
    is_paused, is_unmoved = jnp.all(flags, axis=1)
    return (is_paused & (guard.num_failures == 0)) | is_unmoved


def needs_pause(state: Calibration, has_moved: jax.Array) -> jax.Array:
    """Whether to spend the next evaluation on measuring the noise."""
    return ((state.noise.num_repeats == 0) & has_moved) | (state.noise.staleness > PAUSE_AFTER)
