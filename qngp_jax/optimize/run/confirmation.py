"""The check of a minimum without noise, which trusts nothing that the run has learned.

Where steps are lost in rounding, probes measure the Hessian afresh, and a new optimiser starts from
that. Only if it too stalls without getting lower is the point a minimum. Where a Hessian is too
large to measure, one probe shows whether the objective is constant, and the new optimiser starts
from nothing.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import all_finite, ratio, select, when
from qngp_jax.optimize.bounds import Box
from qngp_jax.optimize.run.course import (
    CONFIRMING,
    DESCENDING,
    Course,
    Plan,
    Status,
    Task,
    triangular_root,
)
from qngp_jax.optimize.solver_state import Point
from qngp_jax.optimize.vector import Vector, where

WIDEST = 1e-2  # of a probe, as a share of the scales
LEVEL = 1e-3  # a curvature, as a share of those along the probes, that is as good as none


class Measurement(NamedTuple):
    steps: jax.Array  # the probes, as rows
    changes: jax.Array  # of the gradient
    hessian: jax.Array
    newton: jax.Array


class Confirmation(NamedTuple):
    anchor: Point  # where the run stalled
    extent: Vector  # as it was there
    turn: jax.Array  # the probes taken, or -1 before any stall
    has_changed: jax.Array  # whether any probe's value or gradient differed
    has_failed: jax.Array  # whether any was not finite
    is_level: jax.Array
    is_small: (
        jax.Array
    )  # whether the measured Newton step promises next to nothing, and no probe jumps
    measurement: Measurement | None

    @classmethod
    def empty(cls, course: Course, has_errors: bool) -> Self:
        base, no, (x, *_) = course.state.base, jnp.array(False), course.state.base.x.parts
        measurement = None
        if has_errors:
            zeros = jnp.zeros((len(x), len(x)), x.dtype)
            measurement = Measurement(zeros, zeros, zeros, zeros[0])
        return cls(base, course.extent, jnp.int32(-1), no, no, no, ~no, measurement)


def is_held(point: Point, box: Box | None) -> Vector:
    """Which coordinates the gradient presses against a bound, to within rounding."""
    if box is None:
        return point.x.map(lambda x: jnp.zeros_like(x, bool))

    def one(x: jax.Array, g: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        gap = jnp.where(g > 0, x - low, jnp.where(g < 0, high - x, high - low))
        return gap <= 2 * jnp.finfo(x.dtype).eps * jnp.abs(x)

    return point.x.map(one, point.gradient, *box)


def _scales(course: Course) -> Vector:
    typical = jnp.where(course.extent.any(), jnp.minimum(course.extent.max(), 1), 0.1)
    return where(course.extent, course.extent, typical)


def _travelled(course: Course) -> jax.Array:
    return jnp.fmax(course.first_value - course.confirmation.anchor.value, 0)


def _probes(course: Course, box: Box | None) -> jax.Array:
    """Rows along the learned axes, each of which also moves a coordinate of its own."""
    anchor, curvature, eps = (
        course.confirmation.anchor,
        course.state.curvature,
        jnp.finfo(course.record.dtype).eps,
    )
    (x,), (scales,), (held,) = anchor.x.parts, _scales(course).parts, is_held(anchor, box).parts
    rise = eps**0.5 * jnp.abs(anchor.value) + eps * _travelled(course)
    columns = curvature.frame()[0] * curvature.inverse.sqrt().parts[0]
    longest = WIDEST / jnp.max(jnp.abs(columns) / scales[:, None], axis=0)
    columns *= jnp.where(rise > 0, jnp.minimum(jnp.sqrt(2 * rise), longest), longest)
    floor = 64 * eps * jnp.abs(x) + eps**0.75 * scales
    rows = triangular_root(jnp.nan_to_num(columns), floor, held).T
    sign = jnp.where(rows @ anchor.gradient.parts[0] > 0, -1, 1)
    if box is not None:
        (low,), (high,) = box.low.parts, box.high.parts
        own = sign * jnp.diag(rows)
        is_cramped = jnp.where(own > 0, high - x, x - low) < jnp.minimum(
            jnp.abs(own), (high - low) / 2
        )
        sign = jnp.where(is_cramped, -sign, sign)
    return sign[:, None] * rows


def _point(plan: Plan, task: Task, course: Course) -> Course:
    own = course.confirmation
    if own.measurement is None:
        step = _scales(course) * WIDEST
    else:
        held = is_held(own.anchor, plan.box(task))
        step = where(held, own.anchor.x.zeros(), Vector((own.measurement.steps[own.turn],)))
    return course._replace(params=task.inside(plan.layout(task).tree(own.anchor.x + step)))


def begin(plan: Plan, task: Task, course: Course) -> Course:
    empty = Confirmation.empty(course, plan.has_errors(task))
    course = course._replace(confirmation=empty._replace(turn=jnp.int32(0)), stage=CONFIRMING)
    if empty.measurement is not None:
        measurement = empty.measurement._replace(steps=_probes(course, plan.box(task)))
        course = course._replace(confirmation=course.confirmation._replace(measurement=measurement))
    return _point(plan, task, course)


def _measured(course: Course, box: Box | None) -> tuple[Confirmation, Vector]:
    """Also gives a step down from a saddle, or zero."""
    own, eps = course.confirmation, jnp.finfo(course.record.dtype).eps
    (steps, changes, *_), (held,) = own.measurement, is_held(own.anchor, box).parts
    is_free, identity = ~held[:, None] & ~held[None], jnp.eye(len(held), dtype=steps.dtype)
    along = jnp.where(is_free, steps @ jnp.where(is_free, changes, 0).T, 0)
    lengths = jnp.sqrt(jnp.abs(jnp.diag(along)))
    lengths = jnp.where(lengths > 0, lengths, jnp.where(lengths.any(), lengths.max(), 1))
    along = along / lengths / lengths[:, None] + jnp.diag(held)
    values, vectors = _linalg.eigh((along + along.T) / 2)
    error = jnp.maximum(LEVEL, jnp.max(jnp.abs(along - along.T)))
    axes = jnp.where(held[:, None], 0, (steps.T / lengths) @ vectors)
    slopes = jnp.where(held, 0, own.anchor.gradient.parts[0]) @ axes
    newton = -axes @ (slopes / jnp.maximum(jnp.abs(values), error))
    rows = _linalg.solve_upper(jnp.where(is_free, steps, identity), lengths[:, None] * vectors)
    hessian = jnp.where(is_free, (rows * values) @ rows.T, 0)

    gain = jnp.sum(slopes**2 / jnp.maximum(jnp.abs(values), error)) / 2
    rounding = jnp.abs(jnp.diag(hessian)) @ course.margin(own.anchor.x).parts[0] ** 2
    allowed = eps**0.5 * (jnp.abs(own.anchor.value) + _travelled(course)) + rounding
    is_saddle = values[0] < -2 * error
    down = jnp.where(is_saddle, axes[:, 0] * jnp.where(slopes[0] > 0, -1, 1) * lengths.max(), 0)
    down *= ratio(WIDEST, jnp.max(jnp.abs(down) / _scales(course).parts[0]))
    own = own._replace(
        is_level=~(values[0] > error),
        is_small=own.is_small & jnp.isfinite(gain) & (gain <= allowed),
        measurement=own.measurement._replace(hessian=hessian, newton=newton),
    )
    return own, Vector((jnp.nan_to_num(down),))


def _restarted(plan: Plan, task: Task, course: Course) -> Course:
    own, step = course.confirmation, course.extent.zeros()
    if own.measurement is not None:
        own, step = _measured(course, plan.box(task))
    params = task.inside(plan.layout(task).tree(own.anchor.x + step))
    # The start shows the parameters' scales, where a minimum near zero would not.
    state = plan.optimizer(task).init(task.start)
    return course._replace(
        params=params,
        stage=DESCENDING,
        state=state._replace(average=state.average._replace(params=params)),
        record=jnp.inf,
        record_age=0,
        confirmation=own._replace(is_level=own.is_level | ~own.has_changed),
    )


def step(plan: Plan, task: Task, course: Course, value: jax.Array, gradient: jax.Array) -> Course:
    own, layout, is_finite = course.confirmation, plan.layout(task), all_finite(value, gradient)
    change = layout.vector(gradient) - own.anchor.gradient
    differs = change.any() | (value != own.anchor.value) | own.anchor.gradient.any()
    is_last = jnp.array(True)
    if (measurement := own.measurement) is not None:
        (moved,) = (layout.vector(course.params) - own.anchor.x).parts
        measurement = measurement._replace(
            steps=measurement.steps.at[own.turn].set(moved),
            changes=measurement.changes.at[own.turn].set(change.parts[0]),
        )
        is_last = own.turn + 1 >= layout.size
        # Across a jump of the objective, the slopes do not explain the values.
        slopes = jnp.abs(own.anchor.gradient.parts[0] @ moved) + jnp.abs(change.parts[0] @ moved)
        rounding = layout.eps**0.5 * (jnp.abs(own.anchor.value) + _travelled(course))
        slack = 10 * (slopes + jnp.sqrt(course.state.noise.value_variance)) + rounding
        own = own._replace(is_small=own.is_small & ~(value - own.anchor.value > slack))
    own = own._replace(
        turn=own.turn + 1,
        has_changed=own.has_changed | differs,
        has_failed=own.has_failed | ~is_finite,
        measurement=measurement,
    )
    course = _point(plan, task, course.counting(value, is_finite)._replace(confirmation=own))
    return when(is_last, lambda course: _restarted(plan, task, course), course)


def status(course: Course) -> jax.Array:
    """At a stall: that of the anchor, or `RUNNING` if the run has gone lower since."""
    own, base, eps = course.confirmation, course.state.base, jnp.finfo(course.record.dtype).eps
    moved, fall = base.x - own.anchor.x, own.anchor.value - base.value
    first, last = own.anchor.gradient @ moved, base.gradient @ moved
    is_lost = ~(abs(moved) - course.margin(base.x) * 30).map(lambda gap: gap > 0).any()
    # Beyond rounding, a step counts however far other coordinates have lowered the value.
    worth = 100 * eps * jnp.abs(base.value) + is_lost * eps**1.5 * _travelled(course)
    worth += 3 * jnp.sqrt(2 * course.state.noise.value_variance)
    # The slopes must agree, since a value's rounding can be far more than that of its last digit.
    is_lower = (fall > worth) & ~(is_lost & (first + last >= 0))
    # Off a steep bound, a coordinate can double many times before the value shows it.
    is_far = (abs(moved) - own.extent * 0.1).map(lambda gap: gap > 0).any()
    is_leaving = is_far & (fall >= 0) & (first < 0) & (last < 0)
    outcomes = {
        Status.RUNNING: (own.turn < 0) | is_lower | is_leaving,
        Status.EDGE: own.has_failed | (~own.is_small & (course.state.num_nonfinite > 0)),
        Status.PLATEAU: ~own.has_changed & ~(_travelled(course) > 0),
        Status.STALLED: ~own.is_small,
    }
    return jnp.select(list(outcomes.values()), list(map(int, outcomes)), int(Status.EXACT))


def lower_point(course: Course) -> Vector:
    """The new optimiser's, if its gradient and its value are no worse, and else the anchor."""
    anchor, base = course.confirmation.anchor, course.state.base
    moved = base.x - anchor.x
    is_better = (base.value <= anchor.value) & ((anchor.gradient + base.gradient) @ moved < 0)
    return select(is_better & ~course.confirmation.is_level, base.x, anchor.x)
