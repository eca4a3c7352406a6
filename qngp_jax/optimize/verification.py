"""Tests a finished run's average with fresh gradients.

Iterates that drift along a level, curved valley have their average up its side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import squared_norm
from qngp_jax.optimize.averaging import effective_count
from qngp_jax.optimize.qngp import QNGPState

MOST_CHECKS = 24
SHORTENING = 10


class Verification(NamedTuple):
    num_tested: jax.Array  # the candidates, in order, up to the first that passed
    has_failed: jax.Array  # whether none passed
    num_nonfinite: jax.Array


def num_checks(budget: int) -> int:
    """How many evaluations to spend on each candidate."""
    return min(MOST_CHECKS, budget // 40) if budget >= 400 else 0


def update_short_average(average: jax.Array, state: QNGPState) -> jax.Array:
    """An average over a window so short that a valley hardly bends within it."""
    calibration = state.calibration
    count = jnp.maximum(effective_count(calibration.clock.age) / SHORTENING, 1)
    return average + (calibration.memory.iterates[-1] - average) * 2 / (count + 1)


def _shows_a_slope(gradients: jax.Array, is_finite: jax.Array) -> jax.Array:
    rows, count = is_finite[:, None], jnp.sum(is_finite)
    chance = jnp.sum(jnp.var(gradients, axis=0, ddof=1, where=rows)) / count
    is_level = squared_norm(jnp.mean(gradients, axis=0, where=rows)) <= 16 * chance
    return ~is_level | (2 * count < len(gradients))


def verify(
    gradient_fn: Callable[[jax.Array, jax.Array], jax.Array],
    candidates: jax.Array,
    keys: jax.Array,
    is_due: jax.Array,
) -> Verification:
    """`keys` has a row for each row of `candidates`. Nothing is tested unless `is_due`."""

    def test_next(before: Verification) -> Verification:
        index = before.num_tested
        gradients = jax.lax.map(lambda key: gradient_fn(candidates[index], key), keys[index])
        is_finite = jnp.isfinite(gradients).all(axis=1)
        num_nonfinite = before.num_nonfinite + jnp.sum(~is_finite, dtype=jnp.int32)
        return Verification(index + 1, _shows_a_slope(gradients, is_finite), num_nonfinite)

    zero = jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(
        lambda found: found.has_failed & (found.num_tested < len(candidates)),
        test_next,
        Verification(zero, is_due, zero),
    )
