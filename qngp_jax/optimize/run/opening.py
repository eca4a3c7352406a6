"""The first few dozen evaluations of a noisy function of few parameters, where each one counts.

It evaluates the start twice, for the noise, and probes each coordinate. Then a Gaussian process
over all the points gives the gradient and the Hessian, for a Newton step within a trust region.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import ratio, select, settle
from qngp_jax.hessian import joint
from qngp_jax.optimize import flat, probes
from qngp_jax.optimize.frame import Frame, identity_like
from qngp_jax.optimize.run import descent
from qngp_jax.optimize.run.course import MODELLING, OPENED, PROBING, Course, Plan, Task, knowing

MOST_PARAMETERS = 16  # beyond which the probes use up a small budget, and the posterior is slow
MOST_POINTS = 24  # and two more for each parameter. Later the plain optimiser does better
FIRST_PROBE = 0.2  # of each coordinate's scale
FIRST_REACH = 10.0  # times the probes
GROWTH, CUT = 2.5, 0.35  # of the trust region
MOST_TURN = (0.1, 100.0)  # the factors by which one step may change the frame's curvature
MOST_DOUBT = 0.15  # of a curvature, beyond which the estimate is not yet worth averaging from
LEAST_DOUBT = 0.05
MOST_FAILURES = 5  # in a row, after which the plain optimiser takes over


class Opening(NamedTuple):
    points: jax.Array  # as offsets from the start
    gradients: jax.Array
    num_points: jax.Array
    probes: jax.Array  # each coordinate's
    curvature: jax.Array  # that they show
    noise: jax.Array  # of each coordinate's gradient, as a variance
    value_noise: jax.Array
    frame: Frame
    base: jax.Array  # the last point that was accepted
    value: jax.Array  # there
    reach: jax.Array
    step: jax.Array  # from `base`, to the point being evaluated
    # Of that step: its slope, the slope's variance, its length in the frame, and the gain promised.
    forecast: jax.Array
    lost: jax.Array  # how far noise leaves the estimate above the minimum
    variances: jax.Array  # of one gradient in the frame
    doubt: jax.Array  # the error of the least known curvature, as a share of it
    num_failures: jax.Array


def begin(plan: Plan, task: Task, course: Course) -> Course:
    x = course.extent
    rows, zero = jnp.zeros((MOST_POINTS + 2 * len(x), len(x)), x.dtype), jnp.zeros((), x.dtype)
    none, identity, still = jnp.zeros((), jnp.int32), jnp.eye(len(x), dtype=x.dtype), 0 * x
    own = Opening(
        rows, rows, none, still, still, still, zero, Frame(identity, identity), still, zero, zero,
        still, jnp.zeros(4, x.dtype), zero, still, zero, none,
    )  # fmt: skip
    return course._replace(stage=jnp.where(task.budget >= len(x) + 8, PROBING, OPENED), own=own)


def _stored(own: Opening, gradient: jax.Array, is_finite: jax.Array) -> Opening:
    is_new = (jnp.arange(len(own.points)) == own.num_points)[:, None] & is_finite
    return own._replace(
        points=jnp.where(is_new, (own.base + own.step)[None], own.points),
        gradients=jnp.where(is_new, gradient[None], own.gradients),
        num_points=own.num_points + is_finite,
    )


def _at(task: Task, offset: jax.Array) -> Any:
    return flat.unflatten(flat.flatten(task.start, offset.dtype) + offset, task.start)


def _is_over(task: Task, course: Course, own: Opening) -> jax.Array:
    is_spent = course.count >= jnp.minimum(len(own.points), task.budget - task.kept_back)
    return is_spent | (own.num_failures >= MOST_FAILURES)


def probe(plan: Plan, task: Task, course: Course, value: jax.Array, gradient: Any) -> Course:
    own, x = course.own, flat.flatten(task.start, value.dtype)
    gradient, turn = flat.flatten(gradient, value.dtype), own.num_points
    is_finite = jnp.isfinite(value + jnp.sum(gradient))
    course, own = course.counting(value, is_finite), _stored(own, gradient, is_finite)
    first, second = own.gradients[:2]
    mean, squares = (first + second) / 2, (first - second) ** 2 / 2
    scales = probes.scales_of(x, jnp.sqrt(jnp.mean(x**2)))
    # A coordinate with a steep slope for its scale is probed less far.
    slopes = jnp.sqrt(mean**2 + squares) * scales
    usual = jnp.exp(jnp.nanmean(jnp.where(slopes > 0, jnp.log(slopes), jnp.nan)))
    lengths = FIRST_PROBE * scales * jnp.fmin(1, usual / slopes)
    is_next, is_own = (jnp.arange(len(x)) == count - 2 for count in (own.num_points, turn))
    lengths = jnp.where(turn < 2, lengths, own.probes / jnp.where(is_own & ~is_finite, 4, 1))
    change, blur = jnp.linalg.norm(
        jnp.stack([gradient - mean, squares**0.5]) * lengths[None], axis=1
    )
    typical = jnp.median(squares * scales**2) / 0.45  # the median of a squared normal
    own = own._replace(
        probes=lengths,
        curvature=jnp.where(is_own, jnp.hypot(change, blur / 3) / lengths**2, own.curvature),
        noise=(squares + jnp.maximum(typical, 1e-3 * jnp.mean(squares * scales**2)) / scales**2)
        / 2,
        value_noise=jnp.where(turn == 1, (value - own.value) ** 2 / 2, own.value_noise),
        value=jnp.where(turn == 0, value, jnp.where(turn == 1, (own.value + value) / 2, own.value)),
        step=jnp.where(is_next, jnp.where(mean > 0, -lengths, lengths), 0),
        num_failures=jnp.where(is_finite, 0, own.num_failures + 1),
    )
    is_probed, root = own.num_points == len(x) + 2, own.curvature**-0.5
    own = own._replace(
        frame=Frame(jnp.diag(root), jnp.diag(1 / root)),
        reach=FIRST_REACH * jnp.linalg.norm(lengths / root),
    )
    is_quiet = (own.num_points >= 2) & ~(
        blur > 1e3 * jnp.finfo(x.dtype).eps * jnp.linalg.norm(mean * lengths)
    )
    # The model would make up a slope in a direction that never has one.
    spans = _linalg.svd(ratio(own.gradients, jnp.max(jnp.abs(own.gradients), axis=0)[None]))[1]
    is_redundant = is_probed & (spans[-1] <= 4 * jnp.finfo(x.dtype).eps * spans[0])
    is_over = is_quiet | is_redundant | _is_over(task, course, own)
    stage = jnp.where(is_over, OPENED, jnp.where(is_probed, MODELLING, PROBING))
    return course._replace(params=_at(task, own.step), stage=stage, own=own)


def _judged(own: Opening, value: jax.Array, gradient: jax.Array, is_finite: jax.Array) -> Opening:
    """Values and slopes each measure the last step's rise, and count by their precision."""
    (slope, variance, length, gain), last = own.forecast, gradient @ own.step
    by_slopes = variance / 2 + (0.3 * (last - slope)) ** 2
    share = by_slopes / (by_slopes + 4 * own.value_noise)
    rise = share * (value - own.value) + (1 - share) * (slope + last) / 2
    doubt = jnp.sqrt((1 - share) * by_slopes)
    is_kept, fall = is_finite & ~(rise > 2 * doubt + own.lost), doubt - rise
    reach = jnp.where(fall > gain / 2, jnp.maximum(own.reach, GROWTH * length), 0.7 * length)
    reach = jnp.where((gain > own.lost) & ((fall > gain / 2) | (fall < gain / 5)), reach, own.reach)
    reach = jnp.where(gain > own.lost, reach, jnp.maximum(reach, GROWTH * length))
    is_kept, reach = settle(is_kept, jnp.where(is_kept, reach, CUT * length))
    return own._replace(
        base=jnp.where(is_kept, own.base + own.step, own.base),
        value=jnp.where(is_kept, value, own.value),
        reach=reach,
        num_failures=jnp.where(is_kept, 0, own.num_failures + 1),
    )


def _within(gradient: jax.Array, curvature: jax.Array, reach: jax.Array) -> jax.Array:
    """The quadratic model's lowest point no further than `reach`, by Moré and Sorensen's rule."""

    def raised(_: Any, shift: jax.Array) -> jax.Array:
        squares = (gradient / (curvature + shift)) ** 2
        excess = jnp.sqrt(jnp.sum(squares)) / reach - 1
        return shift + jnp.fmax(
            0, excess * jnp.sum(squares) / jnp.sum(squares / (curvature + shift))
        )

    return -gradient / (curvature + jax.lax.fori_loop(0, 8, raised, 0 * reach))


def _planned(own: Opening) -> Opening:
    frame, is_used = own.frame, jnp.arange(len(own.points)) < own.num_points
    offsets = frame.steps(own.points - own.base[None])
    found = joint.condition(
        offsets, frame.gradients(own.gradients), is_used, own.noise @ frame.root**2
    )
    # No curvature is taken to be below its own error.
    curvature = jnp.maximum(jnp.maximum(jnp.abs(found.curvature), found.curvature_error), 1e-3)
    roots = jnp.sqrt(jnp.clip(curvature, *MOST_TURN))
    step = _within(found.gradient, curvature, own.reach)
    slope, length = found.gradient @ step, jnp.linalg.norm(step * roots)
    turn = Frame(found.axes / roots[None], found.axes.T * roots[:, None])
    return own._replace(
        frame=frame.then(turn, False),
        reach=own.reach * length / jnp.linalg.norm(step),
        step=frame.user_steps(found.axes @ step),
        forecast=jnp.stack(
            [slope, found.noise @ step**2, length, -slope - curvature @ step**2 / 2]
        ),
        lost=jnp.sum(found.gradient_variance / curvature) / 2,
        variances=found.noise / roots**2,
        doubt=jnp.max(found.curvature_error / jnp.maximum(found.curvature, 1e-3)),
    )


def step(plan: Plan, task: Task, course: Course, value: jax.Array, gradient: Any) -> Course:
    """The first of these evaluates the start once more, and so plans from the probes."""
    own, gradient = course.own, flat.flatten(gradient, value.dtype)
    is_finite = jnp.isfinite(value + jnp.sum(gradient))
    course, own = course.counting(value, is_finite), _stored(own, gradient, is_finite)
    own = select(own.forecast[2] > 0, _judged(own, value, gradient, is_finite), own)
    new = _planned(own)
    is_sound = jnp.isfinite(jnp.sum(new.step) + jnp.sum(new.frame.root) + new.reach + new.lost)
    own = select(is_sound, new, own._replace(num_failures=own.num_failures + MOST_FAILURES))
    # A step that the trust region cut short is no estimate until it has been tried.
    is_whole = is_sound & (own.forecast[2] < 0.98 * own.reach)
    estimate = _at(task, own.base + jnp.where(is_whole, own.step, 0))
    state = course.state._replace(average=course.state.average._replace(params=estimate))
    stage = jnp.where(_is_over(task, course, own), OPENED, MODELLING)
    return course._replace(params=_at(task, own.base + own.step), stage=stage, state=state, own=own)


def end(plan: Plan, task: Task, course: Course) -> Course:
    """Hands the curvature, the noise and the estimate with its weight to the plain optimiser."""
    own, estimate = course.own, course.state.average.params
    fresh, x = course.afresh_at(plan, estimate), flat.flatten(estimate, own.base.dtype)
    size, identity = len(x), identity_like(own.frame.root)
    has_arrived = (own.forecast[3] < 3 * own.lost) & (own.forecast[2] < 0.98 * own.reach)
    has_arrived &= own.doubt < MOST_DOUBT
    count = jnp.minimum(jnp.sum(own.variances) / (2 * own.lost), own.num_points - size)
    state = knowing(fresh.state, own.frame, x, 0 * x, own.value)
    learned, weight = state.calibration, 2.0 * size + 10
    # As many squared offsets as would show the curvature equally well.
    spread = 1 / (size * jnp.maximum(own.doubt, LEAST_DOUBT) ** 2) * identity
    scatter = weight * jnp.diag(own.variances / jnp.sum(own.variances))
    sums = spread, spread, spread + scatter
    learned = learned._replace(
        noise=learned.noise._replace(covariance=jnp.diag(own.variances), num_repeats=2),
        moments=type(learned.moments)(*sums, weight, 1),
        clock=learned.clock._replace(age=count / 0.75, scatter=jnp.sum(own.variances) / 20),
    )
    noise = state.value_noise._replace(variance=own.value_noise)
    state = select(
        has_arrived,
        state._replace(calibration=learned, value_noise=noise),
        fresh.state._replace(
            value_noise=noise._replace(has_expected=jnp.zeros_like(noise.has_expected))
        ),
    )
    # Still on its way, it hands over the curvature alone, as the first guess of a new run.
    is_known = ~has_arrived & (own.forecast[2] > 0)
    nearest = jnp.argmin(jnp.sum(own.frame.steps(own.points - own.base[None]) ** 2, axis=1))
    base = flat.flatten(task.start, x.dtype) + own.base
    moving = knowing(state, own.frame, base, own.gradients[nearest], own.value)
    moving = moving._replace(guard=moving.guard._replace(reach=own.step))
    state = select(is_known, moving, state)
    params = select(is_known, flat.unflatten(base, estimate), estimate)
    extent = jnp.maximum(course.extent, jnp.abs(x))
    course = fresh._replace(params=params, state=state, short_average=x, extent=extent, own=None)
    return descent.judged(task, course)
