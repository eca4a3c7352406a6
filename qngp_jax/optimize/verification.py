"""Tests a finished run's average with fresh evaluations.

Iterates that drift along a level, curved valley have their average up its side, and noise can carry
them to a point that is worse than the start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import all_finite, ratio, varying_like

MOST_CHECKS = 24
FEWEST_FOR_A_SLOPE = 10
SHORTENING = 10
DEVIATIONS = 3.0
LONG, SHORT, START, DONE = range(4)


class Sample(NamedTuple):
    """Fresh evaluations at one point."""

    value: jax.Array  # their mean
    variance: jax.Array  # of that mean
    shows_slope: jax.Array
    num_nonfinite: jax.Array


class Verification(NamedTuple):
    num_tested: jax.Array
    is_short: jax.Array  # whether the long average failed
    has_failed: jax.Array  # whether the short one did too
    rise: jax.Array  # from the start, where it is measurable; else zero
    num_nonfinite: jax.Array


def num_checks(budget: int) -> int:
    """How many evaluations to spend on each point."""
    return min(MOST_CHECKS, max(budget // 40, 1)) if budget >= 10 else 0


def sample(evaluate: Callable[[jax.Array], Any], keys: jax.Array, variance: jax.Array) -> Sample:
    """`evaluate(key)` gives a value and a gradient. A value has at least `variance`."""

    def add(sums: Any, key: jax.Array) -> tuple[Any, None]:
        count, means, squares = sums
        new = evaluate(key)
        is_finite = all_finite(new)
        count += is_finite
        gaps = jax.tree.map(lambda a, mean: jnp.where(is_finite, a - mean, 0), new, means)
        means = jax.tree.map(lambda mean, gap: mean + ratio(gap, count), means, gaps)
        return (count, means, squares + ratio(count - 1, count) * _squares(gaps)), None

    blank = jax.tree.map(jnp.zeros_like, evaluate(keys[0]))  # for its types alone
    start = varying_like((jnp.zeros_like(variance), blank, jnp.zeros(2, variance.dtype)), blank)
    (count, means, squares), _ = jax.lax.scan(add, start, keys)
    variances = ratio(squares, count - 1)
    is_level = (count * _squares(means)[1] <= 16 * variances[1]) | (len(keys) < FEWEST_FOR_A_SLOPE)
    is_undefined = 2 * count < len(keys)
    return Sample(
        jnp.where(is_undefined & (len(keys) > 2), jnp.inf, jnp.where(count > 0, means[0], jnp.nan)),
        ratio(jnp.maximum(variances[0], variance), count),
        ~is_level | is_undefined,
        len(keys) - count.astype(jnp.int32),
    )


def _squares(evaluation: Any) -> jax.Array:
    value, gradient = evaluation
    return jnp.stack([value**2, sum(jnp.sum(part**2) for part in jax.tree.leaves(gradient))])


def verify(
    sample_at: Callable[[jax.Array], Sample],
    first_value: jax.Array,
    checks: int,
    is_due: jax.Array,
) -> Verification:
    """`sample_at` takes LONG, SHORT or START. Nothing is tested unless `is_due`."""

    def test_next(carry: Any) -> Any:
        which, chosen, found = carry
        new = sample_at(which)
        is_start = which == START
        rise = chosen.value - new.value
        is_worse = is_start & (rise > DEVIATIONS * jnp.sqrt(chosen.variance + new.variance))
        found = Verification(
            found.num_tested + 1,
            found.is_short | (which == SHORT),
            jnp.where(is_start, found.has_failed, new.shows_slope),
            jnp.where(is_worse, rise, 0),
            found.num_nonfinite + new.num_nonfinite,
        )
        is_better = new.value + DEVIATIONS * jnp.sqrt(new.variance * (checks + 1)) < first_value
        later = jnp.where(is_start | is_better, DONE, START)
        return (
            jnp.where((which == LONG) & new.shows_slope, SHORT, later).astype(jnp.int32),
            new,
            found,
        )

    none, no, zero = jnp.zeros((), jnp.int32), jnp.array(False), jnp.zeros_like(first_value)
    start = (
        jnp.where(is_due, LONG, DONE).astype(jnp.int32),
        Sample(zero, zero, no, none),
        Verification(none, no, no, zero, none),
    )
    return jax.lax.while_loop(
        lambda carry: carry[0] != DONE, test_next, varying_like(start, first_value)
    )[2]
