"""The steps of `qngp`, until they end the run or have found a point to confirm."""

import jax
import jax.numpy as jnp
import optax

from qngp_jax._arrays import all_finite, select, sometimes, when
from qngp_jax.optimize import accuracy
from qngp_jax.optimize.run import confirmation
from qngp_jax.optimize.run.course import DESCENDED, SHORTENING, Course, Plan, Status, Task
from qngp_jax.optimize.run.regression import BARELY_RESOLVED, RESOLVED, Regression
from qngp_jax.optimize.solver_state import Purpose

MAX_FAILURES = 30
# Without a tolerance, averaging stops once the error is a hundredth of one evaluation's.
DEFAULT_AVERAGED = 10_000
LONG_LEVEL = 250  # the age from which a mean gradient of zero is evidence by itself
TIGHT = 0.03  # the iterates' scatter, over the distance travelled
NEAR_THE_LIMIT = 12.0  # the most variance of the average, over that of all the evaluations'


def begin(plan: Plan, task: Task) -> Course:
    course, has_errors = Course.begin(plan, task), plan.has_errors(task)
    return course._replace(
        confirmation=confirmation.Confirmation.empty(course, has_errors),
        regression=Regression.empty(*course.state.base.x.parts) if has_errors else None,
    )


def is_noisy(course: Course) -> jax.Array:
    return course.state.noise.newer.any() | (course.state.average.age >= 1)


def _has_stalled(plan: Plan, task: Task, course: Course) -> jax.Array:
    """Whether the steps, and what noise would add to them, are lost in rounding."""
    state, layout = course.state, plan.layout(task)
    step, base, is_exact = state.plan.step, state.base, ~is_noisy(course)
    factor = jnp.where(is_exact, 1, (1 + jnp.sqrt(state.noise.loudness)) / state.step_size)
    is_lost = ~(abs(step) * factor - course.margin(base.x)).map(lambda gap: ~(gap <= 0)).any()
    is_lost &= is_exact | step.any()
    is_idle = jnp.abs(base.gradient @ step) < layout.eps**1.5 * jnp.abs(base.value)
    is_idle |= course.record_age > 20 + 2 * min(layout.size, 40)
    is_measured = (state.noise.num_repeats > 0) | (plan.value_fn is not None)
    is_measured &= state.plan.purpose == Purpose.STEP
    # A gradient of zero needs many repeats, because a minibatch can have one by chance.
    needed = jnp.where(course.confirmation.turn < 0, jnp.minimum(MAX_FAILURES, task.budget // 2), 1)
    is_flat = state.count - state.num_nonfinite >= needed
    return jnp.where(state.has_begun, is_measured & (is_lost | (is_exact & is_idle)), is_flat)


def _noisy_status(plan: Plan, task: Task, course: Course, is_spent: jax.Array) -> jax.Array:
    state, layout, options = course.state, plan.layout(task), plan.method.options
    has_tolerance, age = ~jnp.isnan(task.tolerance), state.average.age
    # The excess loss of one run is like a χ² variable, and its mean is itself an estimate.
    allowed = task.tolerance / max(2, 1 + 2 * (2 / layout.size) ** 0.5)
    excess, significance = accuracy.excess_loss(options, layout, state), jnp.inf + 0 * age
    is_precise = jnp.where(has_tolerance, excess <= allowed, age >= DEFAULT_AVERAGED)
    is_stationary = accuracy.is_stationary(layout, state, 4)
    if course.regression is not None:

        def measured() -> tuple[jax.Array, jax.Array]:
            found = course.regression.estimate(state, options.gain(layout.size, state.count, age))
            return jnp.nan_to_num(found.excess_loss), found.significance

        is_due, like = is_stationary & (is_precise | is_spent), (excess, significance)
        excess, significance = sometimes(is_due, measured, like)

    # A run that was long on its way needs more evidence of a curvature, and so does a test that is
    # made at every step. Without that evidence, a gentle slope must have had time to show.
    is_resolved = significance * age > RESOLVED * course.count * jnp.where(is_spent, 1, 2)
    # It shows sooner where the iterates keep close together, as along a slope they would not.
    scatter = layout.group_means(state.curvature.spread) * state.curvature.step_unit**2
    is_tight = jnp.all(scatter < TIGHT**2 * state.plan.distance) & ~has_tolerance
    is_level = (age >= LONG_LEVEL) & accuracy.is_stationary(layout, state, 1)
    is_level |= is_tight & (2 * age >= course.count) & (significance > BARELY_RESOLVED)
    is_within = jnp.where(is_resolved, excess, RESOLVED * excess) <= allowed
    is_precise &= ~has_tolerance | is_within
    is_sure = is_stationary & (is_resolved | is_level)
    is_near_limit = state.average.share * course.count <= NEAR_THE_LIMIT
    outcomes = {
        Status.TOLERANCE: is_sure & is_precise,
        Status.NOISE_LIMITED: is_spent & is_sure & is_near_limit & ~has_tolerance,
        Status.UNRESOLVED: is_spent & is_stationary & ~is_sure,
        Status.BUDGET: is_spent,
    }
    return jnp.select(list(outcomes.values()), list(map(int, outcomes)), 0)


def judged(plan: Plan, task: Task, course: Course) -> Course:
    """With the status and the stage that its state calls for."""
    is_spent = course.count >= task.budget - is_noisy(course) * task.kept_back
    has_stalled = _has_stalled(plan, task, course)
    status = jnp.where(has_stalled, confirmation.status(course), 0)
    is_confirmed = status != Status.RUNNING
    has_failed = course.num_failures >= jnp.minimum(MAX_FAILURES, task.budget)
    failure = jnp.where(course.num_nonfinite == course.count, Status.NONFINITE, Status.EDGE)
    other = jnp.where(has_failed, failure, _noisy_status(plan, task, course, is_spent))
    status = jnp.where(is_confirmed, status, other)
    average = course.state.average
    answer = plan.layout(task).tree(confirmation.lower_point(course))
    average = average._replace(params=select(is_confirmed, answer, average.params))
    course = course._replace(
        state=course.state._replace(average=average),
        status=status.astype(jnp.int32),
        stage=jnp.where(status == Status.RUNNING, course.stage, DESCENDED),
    )
    is_due = has_stalled & (status == Status.RUNNING)
    return when(is_due, lambda course: confirmation.begin(plan, task, course), course)


def step(
    plan: Plan, task: Task, course: Course, value: jax.Array, gradient: optax.Updates
) -> Course:
    before, hessian, layout = course.state, None, plan.layout(task)
    if (measurement := course.confirmation.measurement) is not None:
        is_new = (course.confirmation.turn >= 0) & ~before.has_begun
        hessian = jnp.where(is_new, measurement.hessian, jnp.nan)
    # The same function fails again at the same point, so that is not worth an evaluation.
    failures = jnp.maximum(before.alarms.nonfinite, before.is_quiet & before.has_begun)
    updates, state = plan.optimizer(task).update(
        gradient,
        before._replace(alarms=before.alarms._replace(nonfinite=failures)),
        course.params,
        value=value,
        hessian=hessian,
        value_fn=plan.value_fn,
        key=jax.random.fold_in(task.key, course.count) if plan.value_fn else None,
        max_trials=task.budget - course.count - 1,
    )
    is_finite = all_finite(value, gradient)
    is_kept = is_finite & ~(state.base.x - layout.vector(course.params)).any()
    is_record = is_kept & (value < course.record - 4 * layout.eps * jnp.abs(value))
    kept = jnp.maximum(0, 1 - 2 * SHORTENING * state.average.share)
    course = course.counting(value, is_finite)
    course = course._replace(
        params=optax.apply_updates(course.params, updates),
        count=course.count + state.num_trials - before.num_trials,
        num_nonfinite=course.num_nonfinite
        + state.num_nonfinite
        - before.num_nonfinite
        - ~is_finite,
        state=state,
        was_noisy=course.was_noisy | state.noise.newer.any(),
        extent=course.extent.map(jnp.maximum, abs(state.base.x + state.average.offset)),
        short_offset=(course.short_offset + (before.base.x - state.base.x)) * kept,
        record=jnp.where(is_record, value, course.record),
        record_age=jnp.where(is_record, 0, course.record_age + 1),
        regression=course.regression and course.regression.observed(state, is_kept),
    )
    return judged(plan, task, course)


def confirm(
    plan: Plan, task: Task, course: Course, value: jax.Array, gradient: optax.Updates
) -> Course:
    course = confirmation.step(plan, task, course, value, gradient)
    is_spent = course.count >= task.budget
    return course._replace(
        status=jnp.where(is_spent, Status.BUDGET, course.status),
        stage=jnp.where(is_spent, DESCENDED, course.stage),
    )
