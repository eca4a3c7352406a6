"""One step of the optimiser, the same at every size:

    accept or roll back  →  learn the curvature  →  average  →  direction  →  step length

A run has an age: the number of steps for which its gradients have looked like noise. At zero it is
a trust-region quasi-Newton method. As the age grows, steps decay, gain momentum and are averaged.
A mean gradient that stands out from the noise turns the age back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax._arrays import all_finite, branch, in_any_lane, ratio, select, when
from qngp_jax.optimize import acceptance, directions
from qngp_jax.optimize.bounds import Box
from qngp_jax.optimize.curvature import Curvature, manyness
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.options import Options, as_square
from qngp_jax.optimize.solver_state import Point, Purpose, QNGPState
from qngp_jax.optimize.vector import Vector, where

OUTLIER = 25.0  # a gradient's squared distance from the mean, over the usual one
STEEPEST_WALL = 1e3  # as a multiple of the learned curvature
BLOW_UP_AFTER = 3  # outliers in a row, each uphill of the average
MOVED_AFTER = 5  # outliers in a row, each downhill of it
CLIP = 3.0  # deviations along each direction
WIDEN_AFTER = 80.0
MOMENTUM = 0.9
REVERSAL = 0.3  # the greatest mean cosine of a gradient with the step before it
AFTER_LOST, AFTER_WALL = 4.0, 0.5  # factors of the steps' length
REPEAT_EVERY = 10.0
MOST_PROBED = 16  # parameters, beyond which a probe of each would use up a small budget
PROBE = 0.5  # of each parameter's scale
PROBED_REACH = 8.0


class Outcome(NamedTuple):
    """Of one evaluation."""

    is_finite: jax.Array
    is_first: jax.Array
    is_repeat: jax.Array
    is_accepted: jax.Array  # the next step starts from it
    is_kept: jax.Array  # and it is no outlier


def _boldness(size: int, has_value: bool) -> float:
    """The share of each scale that the first steps may cover.

    Only values can tell that a long step has left the basin, and one in many directions seldom pays.
    """
    return max(0.1, has_value * min(1, MOST_PROBED / size) ** 0.5)


def _clipped(vector: Vector, limit: Vector) -> Vector:
    return vector.map(jnp.clip, -limit, limit)


def _is_lost(x: Vector, step: Vector) -> jax.Array:
    return step.any() & ~(x + step - x).any()


def _aged(layout: Layout, state: QNGPState) -> jax.Array:
    age, curvature, size = state.average.age, state.curvature, layout.size
    # A few secants cannot average out the noise of many directions, so there it rules sooner.
    loudness = state.noise.loudness * (1 + 8 * manyness(size))
    quiet = jnp.where(loudness > 1, 1, jnp.where(loudness < 0.25, -0.2 * age, 0))
    drift = (curvature.mean_gradient / curvature.gradient_unit) ** 2 / curvature.variance
    drift = drift.sum() / state.average.centre_share / (size + 3 * (2 * size) ** 0.5)
    return age + jnp.where(state.is_quiet, quiet, jnp.clip(2 - drift, -0.2 * age, 1))


def _learned(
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
    boldness = _boldness(layout.size, has_value)
    curvature = when(seen.is_first, lambda c: c.begun(layout, gradient, boldness), curvature)
    step, change = offset - curvature.centre, gradient - curvature.mean_gradient

    length, energy, usual = curvature.sizes(step, change)
    # Limits widen as the steps decay, or rare large gradients would leave a lasting bias.
    widening = 1 + average.age / WIDEN_AFTER
    is_outlier = ~is_quiet & ~(energy <= OUTLIER * widening * usual) & options.safeguards
    # Outliers that keep pointing back to the average mean a blow-up. Those that keep pointing away
    # mean that the minimum has moved, and then the run is young again.
    side, streak = jnp.where(new.gradient @ away <= 0, -1, 1), state.alarms.outliers
    streak = jnp.where(seen.is_finite, is_outlier * (side + streak * (side * streak > 0)), streak)
    has_moved = streak <= -MOVED_AFTER
    shrink = jnp.where(is_outlier, jnp.sqrt(OUTLIER * widening * usual / energy), 1)
    # The slope high up a wall says little about the curvature at its foot.
    wall = jnp.fmin(1, STEEPEST_WALL * jnp.sqrt((length + usual) / energy))
    believed = jnp.nan_to_num(jnp.where(seen.is_accepted, shrink, wall))
    size = (shrink**2 * length + believed**2 * energy) / (2 * usual)
    teaches = seen.is_finite & ~seen.is_first & ~(seen.is_repeat & (average.age < 1))
    teaches &= state.has_begun & jnp.isfinite(size)
    most = jnp.where(is_outlier, curvature.gradient_unit * jnp.sqrt(OUTLIER * widening), jnp.inf)
    change = _clipped(where(believed > 0, change * believed, 0), curvature.variance.sqrt() * most)
    seen = seen._replace(is_kept=seen.is_accepted & (~is_outlier | has_moved))
    has_slack = abs(change).map(
        lambda c, g: (c < jnp.abs(g) / 2) & is_quiet & seen.is_kept & teaches, gradient
    )
    gain = options.gain(layout.size, state.count, average.age)
    curvature = curvature.observed(
        layout, step * shrink, change, jnp.where(teaches, size, 0), average.age, gain, has_slack
    )
    if options.safeguards:
        # A step that was lost in rounding shows nothing, and the curvature may be far too large.
        is_lost = is_quiet & seen.is_repeat & (state.plan.purpose == Purpose.STEP)
        is_lost &= branch(in_any_lane(is_lost), [lambda: is_lost, lambda: _is_lost(new.x, state.plan.step)], is_lost)
        curvature = curvature.softened(jnp.where(is_lost, AFTER_LOST, 1))
        most = jnp.where(is_quiet, jnp.inf, curvature.gradient_unit * CLIP * jnp.sqrt(widening))
        change = _clipped(change, curvature.variance.sqrt() * most)

    age = _aged(layout, state._replace(curvature=curvature))
    age = jnp.where(seen.is_kept & ~seen.is_first, age * ~has_moved, average.age)
    change = where(has_moved, gradient - curvature.mean_gradient, change)
    gradient = curvature.mean_gradient + change
    average, own, centre = average.advanced(age, gradient @ curvature.centre, seen.is_kept)
    moved, shifted = where(own > 0, offset * own, 0), where(centre > 0, step * centre, 0)
    # An outlier that opposes the momentum may be a wall, which must not be climbed any further.
    hits_wall = is_outlier & (gradient @ curvature.momentum < 0)
    kept = jnp.minimum(MOMENTUM, 1 - gain) * (~is_quiet & options.safeguards)
    curvature = curvature._replace(
        centre=where(own < 1, curvature.centre + shifted - moved, 0),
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
    added = (distance + directions.HEAD_START**2) * (~is_quiet & seen.is_kept)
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


def _with_feedback(layout: Layout, state: QNGPState, new: Point, seen: Outcome) -> QNGPState:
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


def _told(
    options: Options, layout: Layout, state: QNGPState, hessian: jax.Array | None, seen: Outcome
) -> tuple[Curvature, jax.Array]:
    """With the caller's Hessian, or at first the prior mean. Also says whether there was one."""
    is_given = jnp.array(False) if hessian is None else all_finite(hessian) & seen.is_kept
    if (guess := options.prior_mean) is not None:
        guess = guess(layout.flat(state.base.x)) if callable(guess) else guess
        guess = as_square("prior_mean", guess, layout)
        hessian = guess if hessian is None else jnp.where(is_given, hessian, guess)
        is_given |= seen.is_first
    if hessian is None:
        return state.curvature, is_given
    age = state.average.age
    gain = state.plan.applied * options.gain(layout.size, state.count, age)
    weight = jnp.where(age < 1, 1, 1 / Curvature.window(layout, age))
    scatter = jnp.where(state.is_quiet, 1, jnp.sqrt(gain / (2 + gain)))
    found = when(is_given, lambda c: c.told(layout, hessian, weight, scatter), state.curvature)
    return found, is_given


def _probe(state: QNGPState, box: Box | None, index: jax.Array) -> tuple[jax.Array, Vector]:
    """The next coordinate from `index` on that is worth a probe, or the size if none is, and that.

    Amid noise, short steps show no curvature, and one long one along each coordinate shows it all.
    A coordinate without noise needs none. Noise along the gradient alone suggests that all other
    directions are flat, and probes would make up slopes there.
    """
    scale, size = state.curvature.bases[0].scale[0], state.base.x.parts[0].size
    gradient, noise = (v.parts[0] * scale for v in (state.base.gradient, state.noise.newer))
    first, second = (ratio(v, jnp.max(jnp.abs(v))) for v in (gradient, noise))
    is_parallel = (first @ second) ** 2 > (1 - 30 * jnp.finfo(scale.dtype).eps) * (
        first @ first
    ) * (second @ second)
    is_due = (jnp.arange(size) >= index) & (noise != 0) & ~(is_parallel & (size > 1))
    found = jnp.where(is_due.any(), jnp.argmax(is_due), size)
    lengths = PROBE * scale * jnp.where(gradient > 0, -1, 1)
    probe = Vector((jnp.where(jnp.arange(size) == found, lengths, 0),))
    if box is None:
        return found, probe
    down, up = (box.limited(state.base.x, way) for way in (probe, -probe))
    return found, where(2 * abs(down).max() >= abs(up).max(), down, up)


def _planned(
    options: Options,
    layout: Layout,
    state: QNGPState,
    box: Box | None,
    seen: Outcome,
    is_told: jax.Array,
    has_value: bool,
) -> tuple[QNGPState, Vector]:
    """The step from the base: a quasi-Newton one, none to measure the noise, or a probe."""
    plan, noise, base = state.plan, state.noise, state.base
    is_held = None if state.pressure is None else state.pressure.map(lambda p: p != 0)
    is_local = state.is_quiet | (options.kernel is not None)
    found = directions.amid_noise(options, layout, state, ~is_told)

    def local() -> directions.Direction:
        given = is_held, ~is_told, _boldness(layout.size, has_value)
        return select(
            is_local, directions.by_gaussian_process(options, layout, state, *given), found
        )

    found = branch(in_any_lane(is_local), [lambda: found, local], found)
    step = state.curvature.step_from(layout, found.coordinates)
    step, reach = where(all_finite(found.reach, step), step, 0), jnp.nan_to_num(found.reach, nan=1)
    if box is not None:
        assert state.pressure is not None
        is_wary = is_local & ~seen.is_kept
        step = box.feasible(base.x, step, base.gradient, state.pressure, is_local, is_wary)

    purpose = jnp.where(seen.is_accepted & ~seen.is_kept, Purpose.RETURN, Purpose.STEP)
    is_noisy = (found.loudness > 0) | (noise.value_variance > 0)
    has_failed = ~seen.is_kept & (plan.purpose != Purpose.PROBE)
    # An objective that has shown no noise is rarely worth checking again.
    staleness = noise.staleness + jnp.where(is_noisy, 1.0 + has_failed, 0.02 + 0.2 * has_failed)
    num_probes = plan.num_probes + (plan.purpose == Purpose.PROBE)
    if options.safeguards:
        # Known noise leaves only the values' to be measured.
        may_repeat = state.is_quiet & (options.gradient_noise is None or has_value)
        repeats = may_repeat & (staleness > REPEAT_EVERY) & (seen.is_kept | is_noisy)
        if has_value and layout.is_dense and layout.size <= MOST_PROBED and options.kernel is None:
            num_probes, probe = _probe(state, box, jnp.where(is_told, layout.size, num_probes))
            probes = num_probes < layout.size
            step, purpose = where(probes, probe, step), jnp.where(probes, Purpose.PROBE, purpose)
            reach = jnp.where(probes, PROBED_REACH * layout.size**0.5, reach)
        # A step of the caller's own curvature comes first.
        purpose = jnp.where(repeats & ~(seen.is_first & is_told), Purpose.REPEAT, purpose)
    moves = purpose != Purpose.REPEAT
    plan = plan._replace(
        step=where(moves, step, plan.step),
        purpose=purpose,
        num_probes=jnp.where(moves, num_probes, plan.num_probes + (plan.purpose == Purpose.PROBE)),
        reach=jnp.where(moves, reach, plan.reach),
        usual_slope=jnp.nan_to_num(found.usual_slope),
    )
    state = state._replace(
        step_size=jnp.where(moves, jnp.nan_to_num(found.step_size), 0),
        plan=plan,
        noise=noise._replace(staleness=staleness, loudness=jnp.nan_to_num(found.loudness)),
    )
    return state, where(moves, step, 0)


def _rolled_back(state: QNGPState) -> QNGPState:
    """To the average, which no outlier has entered, with half the steps."""
    plan, average, zeros = state.plan, state.average, state.base.x.zeros()
    return state._replace(
        num_rollbacks=state.num_rollbacks + 1,
        base=state.base._replace(x=state.base.x + average.offset),
        average=average._replace(offset=zeros),
        curvature=state.curvature._replace(momentum=zeros),
        plan=plan._replace(level=plan.level / 2, ceiling=plan.level / 2),
        # Outliers at the average itself would be no blow-up.
        alarms=state.alarms._replace(outliers=2 - MOVED_AFTER),
    )


def step(
    options: Options,
    layout: Layout,
    state: QNGPState,
    new: Point,
    hessian: jax.Array | None,
    box: Box | None,
    has_value: bool,
) -> tuple[Vector, QNGPState, jax.Array]:
    """The update from `new.x`, the new state, and the update's slope if a search may shorten it."""
    before, x, is_quiet = state, new.x, state.is_quiet
    is_finite = all_finite(new)
    is_first = ~state.has_begun & is_finite & new.gradient.any()
    base = select(state.has_begun | ~is_finite, state.base, new)
    new = select(is_finite, new, base)
    failures = jnp.where(is_finite, 0, state.alarms.nonfinite + 1)
    state = state._replace(count=optax.safe_increment(state.count), base=base)

    is_repeat = (state.plan.purpose == Purpose.REPEAT) | ~(new.x - base.x).any()
    is_repeat &= is_finite & state.has_begun
    is_uphill = jnp.array(False)
    if options.safeguards:
        is_uphill, state = acceptance.judged(options, layout, state, new, failures)
        is_uphill &= state.has_begun & ~is_repeat
        state = state._replace(
            noise=when(is_repeat, lambda noise: acceptance.after_repeat(noise, base, new), state.noise)
        )
    is_accepted = is_finite & ~is_uphill
    seen = Outcome(is_finite, is_first, is_repeat, is_accepted, is_accepted)
    state = _with_feedback(layout, state, new, seen)

    free = new.gradient
    if box is not None:
        assert state.pressure is not None
        aimed = where(state.plan.purpose == Purpose.STEP, base.x + state.plan.step, new.x)
        rate = 1 / (1 + state.average.age / 2)
        pressure = box.pressed(new.x, aimed, new.gradient, state.pressure, rate, layout.resolution)
        pressure = where(is_accepted, pressure, state.pressure)
        state, free = state._replace(pressure=pressure), where(pressure, free.zeros(), free)
    state, seen, believed = _learned(options, layout, state, new, free, seen, has_value)
    # The point that the next step does not start from goes into the memory.
    lowered = base.gradient + (new.gradient - base.gradient) * believed
    memory = state.memory.stored(
        where(seen.is_kept, base.x, new.x),
        where(seen.is_kept, base.gradient, lowered),
        is_finite & before.has_begun & (believed > 0),
    )
    state = state._replace(
        base=select(seen.is_kept, new, base),
        memory=memory,
        curvature=state.curvature.refreshed(layout, state.average.age),
        num_nonfinite=state.num_nonfinite + ~is_finite,
        alarms=state.alarms._replace(nonfinite=failures),
    )
    blows_up = (state.alarms.outliers >= BLOW_UP_AFTER) | (failures == BLOW_UP_AFTER)
    blows_up &= ~is_quiet & options.safeguards
    state = when(blows_up, _rolled_back, state)
    curvature, is_told = _told(options, layout, state, hessian, seen)
    state = state._replace(curvature=curvature)
    planned, step = _planned(options, layout, state, box, seen, is_told, has_value)

    # One evaluation that is not finite may be a bad batch, and changes nothing. Two mean a bad place.
    has_begun = before.has_begun | is_first
    waits = ~has_begun | (failures == 1)
    returns = blows_up | (~is_finite & ~(is_quiet & options.safeguards))
    stays = waits | returns
    purpose = jnp.where(waits, state.plan.purpose, Purpose.RETURN)
    state = state._replace(
        step_size=jnp.where(stays, 0, planned.step_size),
        plan=select(stays, state.plan._replace(purpose=purpose), planned.plan),
        noise=planned.noise._replace(loudness=jnp.where(has_begun, planned.noise.loudness, 0)),
    )
    back = (state.base.x - x).map(lambda gap: jnp.where(jnp.isfinite(gap), gap, 0))
    back = where((seen.is_accepted & ~blows_up) | waits, back.zeros(), back)
    step = where(stays, step.zeros(), step)
    may_search = seen.is_kept & ~stays & (state.plan.purpose == Purpose.STEP)
    average = state.average._replace(params=layout.tree(state.base.x + state.average.offset))
    slope = jnp.where(may_search, state.base.gradient @ step, jnp.nan)
    return back + step, state._replace(average=average), slope
