"""Tests a noisy run's average with fresh evaluations.

Iterates that drift along a level, curved valley have their average up its side, and noise can carry
them to a point that is worse than the start.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import all_finite, ratio, select
from qngp_jax.optimize import flat
from qngp_jax.optimize.qngp import as_tree, numbers, unbounded
from qngp_jax.optimize.run import stopping
from qngp_jax.optimize.run.course import (
    DONE,
    FEWEST_FOR_A_SLOPE,
    VERIFYING,
    Course,
    Plan,
    Status,
    Task,
)
from qngp_jax.optimize.run.descent import SHORTENING

DEVIATIONS = 3.0
LONG, SHORT, START, TESTED = range(4)


class Sample(NamedTuple):
    """Fresh evaluations at one point."""

    num_taken: Any
    num_finite: Any
    means: Any  # of the value and of the gradient
    squares: Any  # of their deviations from those

    def with_one_more(self, new: Any) -> "Sample":
        count = self.num_finite + (is_finite := all_finite(new))
        gaps = jax.tree.map(lambda a, mean: jnp.where(is_finite, a - mean, 0), new, self.means)
        means = jax.tree.map(lambda mean, gap: mean + ratio(gap, count), self.means, gaps)
        return Sample(
            self.num_taken + 1,
            count,
            means,
            self.squares + ratio(count - 1, count) * _squares(gaps),
        )


def _squares(evaluation: Any) -> jax.Array:
    value, gradient = evaluation
    return jnp.stack([value**2, sum(jnp.sum(part**2) for part in jax.tree.leaves(gradient))])


class Verification(NamedTuple):
    which: Any  # is being tested
    sample: Sample
    chosen: Any  # the value of the better average, and its variance
    is_short: Any  # whether the long average failed
    has_failed: Any  # whether the short one did too
    rise: Any  # from the start, where it is measurable; else zero
    excess_loss: Any  # of the long average

    @classmethod
    def begin(cls, blank: tuple[jax.Array, Any]) -> "Verification":
        zero, no = blank[0], jnp.array(False)
        sample = Sample(zero, zero, blank, jnp.stack([zero, zero]))
        return cls(jnp.int32(LONG), sample, sample.squares, no, no, zero, zero)

    def after(self, new: Any, checks: Any, first_value: Any, least_variance: Any) -> "Verification":
        taken, count, means, squares = sample = self.sample.with_one_more(new)
        variances, is_start, is_undefined = (
            ratio(squares, count - 1),
            self.which == START,
            2 * count < taken,
        )
        is_level = (count * _squares(means)[1] <= 16 * variances[1]) | (taken < FEWEST_FOR_A_SLOPE)
        shows_slope = ~is_level | is_undefined
        value = jnp.where(
            is_undefined & (taken > 2), jnp.inf, jnp.where(count > 0, means[0], jnp.nan)
        )
        variance = ratio(jnp.maximum(variances[0], least_variance), count)
        rise = self.chosen[0] - value
        is_worse = is_start & (rise > DEVIATIONS * jnp.sqrt(self.chosen[1] + variance))
        is_better = value + DEVIATIONS * jnp.sqrt(variance * (taken + 1)) < first_value
        tries_short = (self.which == LONG) & shows_slope & (taken >= FEWEST_FOR_A_SLOPE)
        concluded = Verification(
            jnp.where(tries_short, SHORT, jnp.where(is_start | is_better, TESTED, START)),
            jax.tree.map(jnp.zeros_like, sample),
            jnp.stack([value, variance]),
            self.is_short | (self.which == SHORT),
            jnp.where(is_start, self.has_failed, shows_slope),
            jnp.where(is_worse, rise, 0),
            self.excess_loss,
        )
        return select(taken >= checks, concluded, self._replace(sample=sample))


def _point(task: Task, course: Course, which: Any) -> Any:
    short = as_tree(course.state, course.short_average, task.start)
    chosen = course.inside(select(which == SHORT, short, course.state.average.params))
    return select(which == START, task.start, chosen)


def begin(plan: Plan, task: Task, course: Course) -> Course:
    state, status = unbounded(course.state)[0], course.status
    is_due = (
        stopping.is_noisy(state)
        & (task.num_checks > 0)
        & (course.count + task.kept_back <= task.budget)
    )
    is_due &= (status > Status.EXACT) & (status <= Status.BUDGET)
    own = Verification.begin(jax.tree.map(jnp.zeros_like, (course.first_value, course.extent)))
    # Untested, the last value that was kept must serve.
    rise = jnp.where(
        (stopping.age(state) < 1) & (state.count > 0),
        state.value_noise.expected - course.first_value,
        0,
    )
    is_worse = ~is_due & (rise > DEVIATIONS * jnp.sqrt(2 * state.value_noise.variance))
    excess = stopping.excess_loss(*unbounded(course.state), course.params)
    own = own._replace(rise=jnp.where(is_worse, rise, 0), excess_loss=excess)
    return course._replace(
        params=_point(task, course, LONG), stage=jnp.where(is_due, VERIFYING, DONE), own=own
    )


def step(plan: Plan, task: Task, course: Course, value: jax.Array, gradient: Any) -> Course:
    state, box = unbounded(course.state)
    course, gradient = course.counting(value, all_finite(value, gradient)), numbers(state, gradient)
    if box is not None:
        held = stopping.is_held(state, box)
        gradient = jax.tree.map(lambda g, held: jnp.where(held, 0, g), gradient, held)
    given = task.num_checks, course.first_value, state.value_noise.variance
    own = course.own.after((value, gradient), *given)
    stage = jnp.where(own.which == TESTED, DONE, VERIFYING)
    return course._replace(params=_point(task, course, own.which), stage=stage, own=own)


def end(plan: Plan, task: Task, course: Course) -> tuple[Course, jax.Array]:
    """With the answer as its `params`. Also gives the excess loss."""
    own, status = course.own, course.status
    excess = own.excess_loss * jnp.where(own.is_short, SHORTENING, 1)
    is_rough = own.has_failed | (own.is_short & (excess > task.tolerance))
    status = jnp.where((status < Status.BUDGET) & is_rough, Status.UNAVERAGED, status)
    # A start that was already at the minimum beats any average, by about the average's error.
    slack = 10 * excess + 16 * flat.resolution(task.start) * jnp.abs(course.first_value)
    status = jnp.where(own.rise > jnp.where(status < Status.BUDGET, slack, 0), Status.WORSE, status)
    params = _point(
        task, course, jnp.where(own.rise > 0, START, jnp.where(own.is_short, SHORT, LONG))
    )
    is_lost = (status == Status.NONFINITE) | (status >= Status.WORSE)
    course = course._replace(params=params, status=status, is_short=own.is_short, own=None)
    return course, jnp.where(is_lost, jnp.inf, excess)
