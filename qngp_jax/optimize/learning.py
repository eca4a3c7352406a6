"""What one evaluation does to the curvature, the age, the average and the steps' length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import all_finite, ratio, sometimes, when
from qngp_jax.optimize import directions
from qngp_jax.optimize.acceptance import Outcome
from qngp_jax.optimize.curvature import Curvature, manyness
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.options import Options, as_square
from qngp_jax.optimize.planning import first_reach
from qngp_jax.optimize.solver_state import Point, Purpose, QNGPState
from qngp_jax.optimize.vector import Vector, where

OUTLIER = 25.0  # a gradient's squared distance from the mean, over the usual one
STEEPEST_WALL = 1e3  # as a multiple of the learned curvature
MOVED_AFTER = 5  # outliers in a row, each downhill of the average
CLIP = 3.0  # deviations along each direction
WIDEN_AFTER = 80.0
MOMENTUM = 0.9
REVERSAL = 0.3  # the greatest mean cosine of a gradient with the step before it
AFTER_LOST, AFTER_WALL = 4.0, 0.5  # factors of the steps' length


def _clipped(vector: Vector, limit: Vector) -> Vector:
    return vector.map(jnp.clip, -limit, limit)


def _is_lost(x: Vector, step: Vector) -> jax.Array:
    return step.any() & ~(x + step - x).any()


def _aged(layout: Layout, state: QNGPState) -> jax.Array:
    age, size = state.average.age, layout.size
    # A few secants cannot average out the noise of many directions, so there it rules sooner.
    loudness = state.noise.loudness * (1 + 8 * manyness(size))
    quiet = jnp.where(loudness > 1, 1, jnp.where(loudness < 0.25, -0.2 * age, 0))
    drift = (
        state.squared_drifts(0).sum() / state.average.centre_share / (size + 3 * (2 * size) ** 0.5)
    )
    return age + jnp.where(state.is_quiet, quiet, jnp.clip(2 - drift, -0.2 * age, 1))


def _widening(state: QNGPState) -> jax.Array:
    """Limits widen as the steps decay, or rare large gradients would leave a lasting bias."""
    return 1 + state.average.age / WIDEN_AFTER


class Belief(NamedTuple):
    """How far a sample of the curvature is to be believed."""

    is_outlier: jax.Array
    streak: jax.Array  # as in `Alarms.outliers`
    step_share: jax.Array
    change_share: jax.Array
    size: jax.Array  # of those shares, over the usual one


def _belief(
    options: Options,
    state: QNGPState,
    step: Vector,
    change: Vector,
    height: jax.Array,
    seen: Outcome,
) -> Belief:
    """`height` is the gradient's slope from the average to its own point."""
    length, energy, usual = state.curvature.sizes(step, change)
    limit = OUTLIER * _widening(state) * usual
    is_outlier = ~state.is_quiet & ~(energy <= limit) & options.safeguards
    # Outliers that keep pointing back to the average mean a blow-up. Those that keep pointing away
    # mean that the minimum has moved, and then the run is young again.
    side, streak = jnp.where(height <= 0, -1, 1), state.alarms.outliers
    streak = jnp.where(seen.is_finite, is_outlier * (side + streak * (side * streak > 0)), streak)
    shrink = jnp.where(is_outlier, jnp.sqrt(limit / energy), 1)
    # The slope high up a wall says little about the curvature at its foot.
    wall = jnp.fmin(1, STEEPEST_WALL * jnp.sqrt((length + usual) / energy))
    believed = jnp.nan_to_num(jnp.where(seen.is_accepted, shrink, wall))
    size = (shrink**2 * length + believed**2 * energy) / (2 * usual)
    return Belief(is_outlier, streak, shrink, believed, size)


def with_hessian_scale(
    layout: Layout, before: QNGPState, state: QNGPState, hessian: jax.Array
) -> QNGPState:
    """What a gradient did to the curvature as a whole is an error in the given Hessian's scale."""
    factors = before.curvature.inverse / state.curvature.inverse
    change = factors.map(jnp.log).sum() / layout.size
    counts = all_finite(hessian, change) & before.has_begun
    scale = state.plan.hessian_scale + jnp.where(counts, change, 0)
    return state._replace(plan=state.plan._replace(hessian_scale=jnp.clip(scale, -40, 40)))


def learned(
    options: Options,
    layout: Layout,
    state: QNGPState,
    new: Point,
    free: Vector,
    seen: Outcome,
    has_value: bool,
) -> tuple[QNGPState, Outcome, jax.Array]:
    """Takes the point into the curvature and the average. `free` is its gradient within bounds.

    Also gives the share of its change of gradient that is believed.
    """
    curvature, average, is_quiet = state.curvature, state.average, state.is_quiet
    away = new.x - state.base.x - average.offset
    gradient, offset = curvature.of_gradients(layout, free), curvature.of_steps(layout, away)
    boldness = first_reach(layout.size, has_value)
    curvature = when(seen.is_first, lambda c: c.begun(layout, gradient, boldness), curvature)
    step, change = offset - curvature.centre, gradient - curvature.mean_gradient

    belief = _belief(
        options, state._replace(curvature=curvature), step, change, new.gradient @ away, seen
    )
    is_outlier, streak, shrink, believed, size = belief
    has_moved, widening = streak <= -MOVED_AFTER, _widening(state)
    teaches = seen.is_finite & ~seen.is_first & ~(seen.is_repeat & (average.age < 1))
    teaches &= state.has_begun & jnp.isfinite(size) & (jnp.abs(streak) < 2)
    most = jnp.where(is_outlier, curvature.gradient_unit * jnp.sqrt(OUTLIER * widening), jnp.inf)
    change = _clipped(where(believed > 0, change * believed, 0), curvature.variance.sqrt() * most)
    seen = seen._replace(is_kept=seen.is_accepted & (~is_outlier | has_moved))
    has_slack = abs(change).map(
        lambda c, g: (c < jnp.abs(g) / 2) & is_quiet & seen.is_kept & teaches, gradient
    )
    gain = options.gain(layout.size, state.count, average.age)
    # Steps that are not to decay follow a moving minimum, whose drift is no part of their scatter.
    is_tracking = options.decay_after is not None
    scatter = offset - curvature.recent if is_tracking else step
    curvature = curvature.observed(
        layout, scatter * shrink, change, jnp.where(teaches, size, 0), average.age, gain, has_slack
    )
    if options.safeguards:
        # A step that was lost in rounding shows nothing, and the curvature may be far too large.
        is_lost = is_quiet & seen.is_repeat & (state.plan.purpose == Purpose.STEP)
        is_lost &= sometimes(is_lost, lambda: _is_lost(new.x, state.plan.step), is_lost)
        curvature = curvature.softened(jnp.where(is_lost, AFTER_LOST, 1))
        most = jnp.where(is_quiet, jnp.inf, curvature.gradient_unit * CLIP * jnp.sqrt(widening))
        change = _clipped(change, curvature.variance.sqrt() * most)

    age = _aged(layout, state._replace(curvature=curvature))
    age = jnp.where(seen.is_kept & ~seen.is_first, age * ~has_moved, average.age)
    change = where(has_moved, gradient - curvature.mean_gradient, change)
    gradient = curvature.mean_gradient + change
    average, own, centre = average.advanced(age, gradient @ curvature.centre, seen.is_kept)
    moved, shifted = where(own > 0, offset * own, 0), where(centre > 0, step * centre, 0)
    recent = curvature.recent + (offset - curvature.recent) * (gain / 8 if is_tracking else gain)
    # An outlier that opposes the momentum may be a wall, which must not be climbed any further.
    hits_wall = is_outlier & (gradient @ curvature.momentum < 0)
    kept = jnp.minimum(MOMENTUM, 1 - gain) * (~is_quiet & options.safeguards)
    curvature = curvature._replace(
        centre=where(own < 1, curvature.centre + shifted - moved, 0),
        recent=where(own < 1, where(seen.is_kept, recent, curvature.recent) - moved, 0),
        swing=where(seen.is_kept, offset - recent, curvature.swing),
        mean_gradient=curvature.mean_gradient + change * centre,
        travel=curvature.travel + moved,
        momentum=where(
            seen.is_accepted,
            curvature.momentum * (kept * ~hits_wall) + gradient * (1 - kept),
            curvature.momentum,
        ),
    )
    distance = curvature.squared_distances(layout, curvature.travel + offset - moved)
    distance = jnp.where(seen.is_kept, jnp.fmax(state.plan.distance, distance), state.plan.distance)
    level = state.plan.level * jnp.where(hits_wall, AFTER_WALL, 1)
    added = (
        (distance + directions.HEAD_START**2) * (~is_quiet & seen.is_kept) * state.plan.applied**2
    )
    state = state._replace(
        curvature=curvature,
        average=average._replace(offset=where(seen.is_kept, away * (own - 1), average.offset)),
        plan=state.plan._replace(
            distance=distance,
            distance_sum=state.plan.distance_sum + added,
            level=level,
            ceiling=jnp.where(has_moved, 1, jnp.where(hits_wall, level, state.plan.ceiling)),
        ),
        alarms=state.alarms._replace(outliers=streak * ~has_moved),
    )
    return state, seen, believed


def with_feedback(layout: Layout, state: QNGPState, new: Point, seen: Outcome) -> QNGPState:
    """Shortens the steps while gradients turn against them, and notes what a chain does to them."""
    plan, moved = state.plan, new.x - state.base.x
    follows = (plan.purpose == Purpose.STEP) & seen.is_finite
    cosine = jnp.clip(jnp.nan_to_num(ratio(new.gradient @ moved, plan.usual_slope)), -1, 1)
    rate = 0.5 * jnp.sqrt(manyness(layout.size) / (1 + state.average.age / 200))
    ceiling = jnp.minimum(1, plan.ceiling * 1.005)
    level = plan.level * jnp.exp(follows * rate * (REVERSAL - cosine))
    applied = jnp.clip(jnp.abs(moved @ plan.step) / (plan.step @ plan.step), 1e-4, 1)
    applied = plan.applied + 0.2 * jnp.where(follows & (applied > 0), applied - plan.applied, 0)
    level = jnp.where(state.is_quiet, ceiling, jnp.minimum(level, ceiling))
    return state._replace(plan=plan._replace(level=level, ceiling=ceiling, applied=applied))


def told(
    options: Options, layout: Layout, state: QNGPState, hessian: jax.Array | None, seen: Outcome
) -> tuple[QNGPState, jax.Array]:
    """With the caller's Hessian, or at first the prior mean. Also says whether there was one."""
    is_given = jnp.array(False) if hessian is None else all_finite(hessian) & seen.is_kept
    if (guess := options.prior_mean) is not None:
        guess = guess(layout.flat(state.base.x)) if callable(guess) else guess
        guess = as_square("prior_mean", guess, layout)
        hessian = guess if hessian is None else jnp.where(is_given, hessian, guess)
        is_given |= seen.is_first
    if hessian is None:
        return state, is_given
    age, hessian = state.average.age, hessian * jnp.exp(state.plan.hessian_scale)
    gain = state.plan.applied * options.gain(layout.size, state.count, age)
    weight = jnp.where(age < 1, 1, 1 / Curvature.window(layout, age))
    scatter = jnp.where(state.is_quiet, 1, jnp.sqrt(gain / (2 + gain)))
    found = when(is_given, lambda c: c.told(layout, hessian, weight, scatter), state.curvature)
    return state._replace(curvature=found), is_given


def rolled_back(state: QNGPState) -> QNGPState:
    """To the average, which no outlier has entered, with half the steps."""
    plan, average, zeros = state.plan, state.average, state.base.x.zeros()
    return state._replace(
        num_rollbacks=state.num_rollbacks + 1,
        base=state.base._replace(x=state.base.x + average.offset),
        average=average._replace(offset=zeros),
        curvature=state.curvature._replace(momentum=zeros),
        plan=plan._replace(level=plan.level / 2, ceiling=plan.level / 2),
        # Outliers at the average itself would be no blow-up.
        alarms=state.alarms._replace(outliers=jnp.int32(2 - MOVED_AFTER)),
    )
