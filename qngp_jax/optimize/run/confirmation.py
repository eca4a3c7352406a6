"""The last check of a minimum without noise, which trusts nothing that the run has learned.

It takes a real step along the projected gradient. With a full curvature it then probes along each
of its axes, which measures the Hessian afresh, and tries that Hessian's Newton step. If any of
these points is lower the descent goes on from there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import all_finite, branch, ratio, select
from qngp_jax.optimize import flat, probes
from qngp_jax.optimize.bounds import Box
from qngp_jax.optimize.frame import Frame, identity_like
from qngp_jax.optimize.qngp import as_tree, numbers, unbounded
from qngp_jax.optimize.run.course import (
    CONFIRMING,
    DESCENDED,
    Course,
    Plan,
    Status,
    Task,
    free_projection,
    has_matrix,
    knowing,
)

WIDEST = 1e-2  # of a trial, as a share of the scales
LEVEL = 1e-3  # a measured curvature, as a share of the learned one, that is as good as none


class Check(NamedTuple):
    turn: jax.Array  # 0 at the minimum, 1 along the gradient, then the probes, then Newton's steps
    value: jax.Array
    gradient: Any
    has_risen: jax.Array  # whether any trial was higher
    steps: Any = None  # the probes' rows, in the frame
    changes: Any = None  # of the gradient, likewise
    newton: Any = None


def begin(plan: Plan, task: Task, course: Course) -> Course:
    still = jax.tree.map(jnp.zeros_like, course.extent)
    own = Check(jnp.zeros((), jnp.int32), course.first_value, still, jnp.array(False))
    if has_matrix(course.state):
        own = own._replace(
            steps=jnp.outer(still, still), changes=jnp.outer(still, still), newton=still
        )
    return course._replace(own=own)


def _dot(left: Any, right: Any) -> jax.Array:
    return jnp.sum(
        jnp.stack(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), left, right)))
    )


def is_held(x: Any, gradient: Any, box: Box | None) -> Any:
    """Which coordinates the gradient presses against a bound, to within rounding."""
    if box is None:
        return jax.tree.map(lambda g: jnp.zeros_like(g, bool), gradient)

    def one(x: jax.Array, g: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        return jnp.where(g > 0, x - low, high - x) <= 2 * jnp.finfo(x.dtype).eps * jnp.abs(x)

    return jax.tree.map(one, x, gradient, box.low, box.high)


def _downhill(free: Any, scales: Any, least_gain: jax.Array) -> Any:
    """A step that would gain four times `least_gain`, if it can be seen and is not too wide."""
    slopes = jax.tree.map(jnp.multiply, free, scales)
    steepest = jnp.max(jnp.stack([jnp.max(jnp.abs(g), initial=0) for g in jax.tree.leaves(slopes)]))
    # Without any slope, every coordinate moves, which shows a plateau.
    way = jax.tree.map(lambda g: jnp.where(steepest > 0, g / steepest, 1), slopes)
    length = jnp.fmin(4 * least_gain / _dot(way, slopes), WIDEST)
    length = jnp.maximum(length, 8 * jnp.finfo(length.dtype).eps)
    return jax.tree.map(lambda way, scale: -length * way * scale, way, scales)


def _probe(
    frame: Frame, index: Any, x: jax.Array, scales: jax.Array, rise: Any, held: Any, box: Box | None
) -> jax.Array:
    axis = jnp.where(held, 0, frame.root[:, index])
    longest = WIDEST / jnp.max(jnp.abs(axis) / scales)
    least = (
        64 * jnp.finfo(x.dtype).eps / jnp.max(jnp.abs(axis) / jnp.fmax(jnp.abs(x), WIDEST * scales))
    )
    step = axis * jnp.where(
        rise > 0, jnp.minimum(jnp.maximum(jnp.sqrt(2 * rise), least), longest), longest
    )
    step = jnp.where(jnp.isfinite(step), step, 0)
    return step if box is None else jnp.where(jnp.all(box.limited(x, step) == step), step, -step)


def _measured(frame: Frame, own: Check, held: jax.Array) -> tuple[Frame, jax.Array, jax.Array]:
    """The probes' frame, their Newton step, and their least curvature in the learned frame."""
    identity, free = identity_like(own.steps), free_projection(frame, held)
    lengths = jnp.linalg.norm(own.steps, axis=1, keepdims=True)
    steps, changes = ratio(own.steps, lengths), ratio(own.changes, lengths)
    ridge = jnp.finfo(lengths.dtype).eps ** 0.5 * identity
    slopes = _linalg.solve(steps.T @ steps + ridge, steps.T @ (changes - steps))
    values, vectors = _linalg.eigh(identity + free @ (slopes + slopes.T) @ free / 2)
    roots = jnp.sqrt(jnp.maximum(jnp.abs(values), LEVEL**2))
    found = frame.then(Frame(vectors / roots[None], vectors.T * roots[:, None]))
    downhill = -free_projection(found, held) @ found.gradients(own.gradient)
    return found, jnp.where(held, 0, found.user_steps(downhill)), values[0]


def step(plan: Plan, task: Task, course: Course, value: jax.Array, gradient: Any) -> Course:
    (state, box), own, is_finite = unbounded(course.state), course.own, all_finite(value, gradient)
    course, gradient = course.counting(value, is_finite), numbers(state, gradient)
    x, eps, turn = numbers(state, state.average.params), flat.resolution(task.start), own.turn
    own = select(turn == 0, own._replace(value=value, gradient=gradient, has_risen=False), own)
    moved = jax.tree.map(jnp.subtract, numbers(state, course.params), x)
    travelled = jnp.fmax(course.first_value - own.value, 0)
    last_digits = 100 * eps * jnp.abs(own.value)
    least_gain = last_digits + eps**1.5 * travelled

    def worth(step: Any) -> jax.Array:
        """Beyond rounding, a step counts however far other coordinates have lowered the value."""
        is_lost = jax.tree.map(probes.is_near_rounding, step, x, course.extent)
        return jnp.where(jnp.stack(jax.tree.leaves(is_lost)).all(), least_gain, last_digits)

    # The slopes must agree, since a value's rounding can be far more than that of its last digit.
    is_lower = (
        is_finite
        & (value < own.value - worth(moved))
        & (_dot(moved, own.gradient) + _dot(moved, gradient) < 0)
    )
    held = is_held(x, own.gradient, box)
    free = jax.tree.map(lambda g, held: jnp.where(held, 0, g), own.gradient, held)
    scales = jax.tree.map(
        lambda a: jnp.where(a > 0, a, probes.scales_of(a, jnp.max(a, initial=0))), course.extent
    )
    is_pressed = _dot(own.gradient, own.gradient) > 0
    has_risen = own.has_risen | is_pressed | ~(value <= own.value + 4 * eps * jnp.abs(own.value))
    own, following = (
        own._replace(turn=turn + 1, has_risen=has_risen),
        _downhill(free, scales, least_gain),
    )
    is_over, again = turn >= 1, course.afresh_at(plan, course.params)
    if has_matrix(state):
        size, frame = len(x), state.calibration.frame
        is_row = (jnp.arange(size) == turn - 2)[:, None] & is_finite
        own = own._replace(
            steps=jnp.where(is_row, frame.steps(moved)[None], jnp.where(turn == 0, 0, own.steps)),
            changes=jnp.where(
                is_row,
                frame.gradients(gradient - own.gradient)[None],
                jnp.where(turn == 0, 0, own.changes),
            ),
        )
        rise = eps**0.5 * jnp.abs(own.value) + eps * travelled

        def measured() -> tuple[Frame, jax.Array, jax.Array]:
            found, newton, least = _measured(frame, own, held)
            is_wide = jnp.any(~held & (2 * least_gain * jnp.sum(found.root**2, axis=1) > scales**2))
            return select(all_finite(found), found, frame), newton, is_wide | ~(least > LEVEL)

        before = frame, own.newton / 4, course.is_level
        frame, newton, is_level = branch(turn == size + 1, [lambda: before, measured], before)
        probe = _probe(frame, jnp.clip(turn - 1, 0, size - 1), x, scales, rise, held, box)
        following = jnp.where(turn == 0, following, jnp.where(turn <= size, probe, newton))
        is_over = (turn > size) & ~(-own.gradient @ newton > 2 * worth(newton))
        learned, own = state.calibration._replace(frame=frame), own._replace(newton=newton)
        course = course._replace(
            state=course.state._replace(calibration=learned), is_level=is_level
        )
        informed = knowing(again.state, frame, x + moved, gradient, value)
        again = again._replace(state=select(turn > size + 1, informed, again.state))
    status = jnp.where(own.has_risen | (travelled > 0), Status.EXACT, Status.PLATEAU)
    is_spent = course.count >= task.budget
    course = course._replace(
        params=course.inside(as_tree(state, jax.tree.map(jnp.add, x, following), task.start)),
        stage=jnp.where(is_over | is_spent, DESCENDED, CONFIRMING),
        status=jnp.where(is_over, status, Status.BUDGET),
        is_level=course.is_level | ~own.has_risen,
        own=own,
    )
    again = again._replace(is_level=False, own=own._replace(turn=0))
    again = select(
        is_spent,
        again._replace(stage=DESCENDED, status=Status.BUDGET),
        jax.tree.map(jnp.asarray, again),
    )
    return branch(is_lower, [lambda: course, lambda: again], course)
