"""The steps of `qngp`, until they end the run or have found a point to confirm."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from qngp_jax.optimize.qngp import numbers, unbounded
from qngp_jax.optimize.run import stopping
from qngp_jax.optimize.run.course import (
    CONFIRMING,
    DESCENDED,
    DESCENDING,
    Course,
    Plan,
    Status,
    Task,
)

MAX_FAILURES = 30
# Without a tolerance, averaging stops once the error is a hundredth of one evaluation's.
DEFAULT_AVERAGED = 10_000
SHORTENING = 30  # of the short average


def judged(task: Task, course: Course) -> Course:
    """With the status and the stage that its state calls for."""
    (state, box), has_tolerance = unbounded(course.state), ~jnp.isnan(task.tolerance)
    precise = jnp.where(
        has_tolerance,
        stopping.excess_loss(state, box, course.params) <= task.tolerance,
        stopping.age(state) >= DEFAULT_AVERAGED,
    )
    spent = course.count >= task.budget - jnp.where(stopping.is_noisy(state), task.kept_back, 0)
    stationary = jax.lax.cond(
        precise | spent, lambda: stopping.is_stationary(state, box), lambda: precise & spent & False
    )
    # Many of them, because a minibatch can have a zero gradient by chance.
    is_flat = course.num_flat == state.count
    is_settled = jnp.where(
        is_flat,
        state.count >= jnp.minimum(MAX_FAILURES, task.budget // 2 + 1),
        stopping.is_settled(state),
    )
    has_failed = stopping.num_failures(state) >= jnp.minimum(MAX_FAILURES, task.budget)
    outcomes = {
        Status.EXACT: is_settled & (course.count < task.budget),
        Status.TOLERANCE: stationary & precise,
        Status.NONFINITE: has_failed & (course.num_nonfinite == course.count),
        Status.EDGE: has_failed,
        Status.NOISE_LIMITED: spent & stationary & ~has_tolerance,
        Status.BUDGET: spent,
    }
    status = jnp.select(list(outcomes.values()), list(map(int, outcomes)), 0).astype(jnp.int32)
    stage = jnp.where(
        status == Status.EXACT, CONFIRMING, jnp.where(status == 0, DESCENDING, DESCENDED)
    )
    params = jax.tree.map(
        lambda a, b: jnp.where(stage == CONFIRMING, a, b), state.average.params, course.params
    )
    return course._replace(params=params, stage=stage, status=status)


def step(plan: Plan, task: Task, course: Course, value: jax.Array, gradient: Any) -> Course:
    before = course.state
    updates, state = plan.optimizer.update(
        gradient,
        before,
        course.params,
        value=value,
        value_fn=plan.value_fn,
        key=jax.random.fold_in(task.key, course.count) if plan.value_fn else None,
        max_trials=task.budget - course.count - 1,
        _extent=course.extent,
    )
    mean, x = numbers(state, state.average.params), numbers(state, course.params)
    count = jnp.maximum(stopping.effective_count(state) / SHORTENING, 1)
    rate = jnp.where(jnp.isfinite(value), 2 / (count + 1), 0)
    slopes = jnp.array([jnp.any(leaf != 0) for leaf in jax.tree.leaves(gradient)])
    course = course.counting(value, jnp.array(True))
    course = course._replace(
        params=optax.apply_updates(course.params, updates),
        count=course.count + state.num_trials - before.num_trials,
        num_nonfinite=course.num_nonfinite + state.num_nonfinite - before.num_nonfinite,
        num_flat=course.num_flat + (jnp.isfinite(value) & ~jnp.any(slopes)),
        state=state,
        short_average=jax.tree.map(
            lambda short, x: short + rate * (x - short), course.short_average, x
        ),
        extent=jax.tree.map(lambda most, x: jnp.maximum(most, jnp.abs(x)), course.extent, mean),
    )
    return judged(task, course)
