"""Tests a noisy run's average with fresh evaluations.

Iterates that drift along a level, curved valley have their average up its side, and noise can carry
them to a point that is worse than the start.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from qngp_jax._arrays import all_finite, ratio, select
from qngp_jax.optimize.run.course import (
    DONE,
    FEWEST_FOR_A_SLOPE,
    SHORTENING,
    VERIFYING,
    Course,
    Plan,
    Status,
    Task,
)
from qngp_jax.optimize.run.descent import is_noisy
from qngp_jax.optimize.vector import Vector, where

DEVIATIONS = 3.0
LONG, SHORT, START = range(3)


class Sample(NamedTuple):
    """Fresh evaluations at one point. Gradients are whitened by the curvature."""

    num_taken: jax.Array
    num_finite: jax.Array
    value: jax.Array  # the means
    gradient: Vector
    squares: jax.Array  # of the deviations from each of those

    def with_one_more(self, value: jax.Array, gradient: Vector) -> Self:
        count = self.num_finite + (is_finite := all_finite(value, gradient))
        rise = jnp.where(is_finite, value - self.value, 0)
        change, rate = where(is_finite, gradient - self.gradient, 0), ratio(1, count)
        squares = self.squares + (1 - rate) * jnp.stack([rise**2, change @ change])
        means = self.value + rate * rise, self.gradient + change * rate
        return type(self)(self.num_taken + 1, count, *means, squares)


class Verification(NamedTuple):
    which: jax.Array  # point is being tested
    sample: Sample
    height: jax.Array  # the average's value, and the variance of that
    is_short: jax.Array  # whether the long average shows a slope, or is mostly undefined
    has_failed: jax.Array  # whether the last one tried does
    rise: jax.Array  # from the start, where it is measurable; else zero


def _point(plan: Plan, task: Task, course: Course, which: jax.Array) -> optax.Params:
    short = plan.layout(task).tree(course.state.base.x + course.short_offset)
    chosen = task.inside(select(which == SHORT, short, course.state.average.params))
    return select(which == START, task.start, chosen)


def begin(plan: Plan, task: Task, course: Course) -> Course:
    state, status, zero = course.state, course.status, jnp.zeros_like(course.record)
    is_due = (is_noisy(course) | course.was_noisy) & (task.num_checks > 0)
    is_due &= (course.count + task.kept_back <= task.budget) & (status != Status.NONFINITE)
    # Untested, the last value that was kept must serve.
    rise = jnp.where(state.average.age < 1, state.base.value - course.first_value, 0)
    slack = 16 * plan.layout(task).resolution * jnp.abs(course.first_value)
    is_worse = ~is_due & (rise > DEVIATIONS * jnp.sqrt(2 * state.noise.value_variance) + slack)
    sample, no = (
        Sample(zero, zero, zero, course.extent.zeros(), jnp.stack([zero, zero])),
        is_due & False,
    )
    return course._replace(
        params=_point(plan, task, course, jnp.int32(LONG)),
        stage=jnp.where(is_due, VERIFYING, DONE),
        verification=Verification(
            jnp.int32(LONG), sample, sample.squares, no, no, jnp.where(is_worse, rise, 0)
        ),
    )


def step(
    plan: Plan, task: Task, course: Course, value: jax.Array, gradient: optax.Updates
) -> Course:
    own, state, layout = course.verification, course.state, plan.layout(task)
    course, free = course.counting(value, all_finite(value, gradient)), layout.vector(gradient)
    if (box := plan.box(task)) is not None:
        # The average lies a little inside a bound that the iterates have only met at times.
        x, reach = layout.vector(course.params), abs(state.average.offset) + abs(state.plan.step)
        ends = (x - box.low).map(jnp.minimum, box.high - x)
        free = where((ends - reach * 2).map(lambda gap: gap > 0), free, 0)
    curvature = state.curvature
    whitened = curvature.of_gradients(layout, free) * curvature.inverse.sqrt()
    taken, count, mean, slope, squares = sample = own.sample.with_one_more(value, whitened)

    variances, is_undefined = ratio(squares, count - 1), 2 * count < taken
    is_level = (count * (slope @ slope) <= 16 * variances[1]) | (taken < FEWEST_FOR_A_SLOPE)
    is_level |= course.status == Status.EXACT
    mean = jnp.where(is_undefined & (taken > 2), jnp.inf, jnp.where(count > 0, mean, jnp.nan))
    variance = ratio(jnp.maximum(variances[0], state.noise.value_variance * (taken < 5)), count)
    rise, is_start, fails = own.height[0] - mean, own.which == START, ~is_level | is_undefined
    tries_short = (own.which == LONG) & fails & (taken >= FEWEST_FOR_A_SLOPE)
    is_worse = is_start & (rise > DEVIATIONS * jnp.sqrt(own.height[1] + variance))
    is_better = mean + DEVIATIONS * jnp.sqrt(variance * (taken + 1)) < course.first_value
    concluded = Verification(
        jnp.where(tries_short, SHORT, START),
        jax.tree.map(jnp.zeros_like, sample),
        jnp.stack([mean, variance]),
        own.is_short | tries_short,
        jnp.where(is_start, own.has_failed, fails),
        jnp.where(is_worse, rise, 0),
    )
    is_whole = taken >= task.num_checks
    is_done = is_whole & ~tries_short & (is_start | is_better)
    own = select(is_whole, concluded, own._replace(sample=sample))
    return course._replace(
        params=_point(plan, task, course, own.which),
        stage=jnp.where(is_done, DONE, VERIFYING),
        verification=own,
    )


def end(plan: Plan, task: Task, course: Course, excess: jax.Array) -> tuple[Course, jax.Array]:
    """With the answer as its `params`. Also gives the excess loss there."""
    own, status = course.verification, course.status
    excess *= jnp.where(own.is_short, SHORTENING, 1)
    status = jnp.where(
        (status < Status.BUDGET) & (own.has_failed | own.is_short), Status.UNAVERAGED, status
    )
    # A start that was already at the minimum beats any average, by about the average's error.
    slack = jnp.where(status < Status.BUDGET, 10 * excess, 0)
    status = jnp.where(own.rise > slack, Status.WORSE, status)
    which = jnp.where(own.rise > 0, START, jnp.where(own.is_short, SHORT, LONG))
    return course._replace(params=_point(plan, task, course, which), status=status), excess
