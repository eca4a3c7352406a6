"""One step with all the parameters in a vector: judge the last step, learn, and choose the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax._arrays import ratio, settle, squared_norm
from qngp_jax.optimize import clock, linesearch, probes
from qngp_jax.optimize import safeguards as guards
from qngp_jax.optimize.averaging import averaging_rate, update_average
from qngp_jax.optimize.bounds import Box, project
from qngp_jax.optimize.calibration import Calibration, Change, Point
from qngp_jax.optimize.frame import Frame
from qngp_jax.optimize.state import Evaluation, Options, QNGPState, ValueNoise, search_along


class Verdict(NamedTuple):
    is_finite: jax.Array
    is_repeat: jax.Array
    is_uphill: jax.Array
    is_disputed: jax.Array  # noisy values reject a step that the gradients accept

    @property
    def is_kept(self) -> jax.Array:
        return self.is_finite & ~self.is_uphill


def _by_values(
    options: Options, state: QNGPState, seen: Evaluation, outcome: Change, variance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether the values can judge the last step, and whether it fails Armijo's test."""
    before, change = state.calibration, seen.value - state.value_noise.expected
    # A value may be a small difference of terms as large as the curvature times x².
    terms, bowl = (
        jnp.sum(jnp.square(before.frame.inverse_root * x[None])) for x in (seen.x, seen.extent)
    )
    is_short = jnp.all(probes.is_short(seen.x - before.memory.iterates[-1], seen.extent))
    terms = jnp.abs(seen.value) + jnp.where(is_short, terms, 0)
    slack = guards.SLACK_DEVIATIONS * (jnp.sqrt(2 * variance) + 4 * seen.resolution * terms)
    rise = change - jnp.asarray(options.sufficient_decrease, slack.dtype) * outcome.first_slope
    slopes = jnp.abs(outcome.first_slope) + jnp.abs(outcome.last_slope)
    can_tell = (before.clock.age < 1) & (jnp.abs(rise) > slack)
    can_tell &= (before.noise.num_repeats > 0) | (rise < 0)
    return can_tell & ~probes.is_stair(change, slopes, bowl), rise > 0


def _judge(
    options: Options, state: QNGPState, seen: Evaluation, outcome: Change, variance: jax.Array
) -> Verdict:
    before = state.calibration
    is_repeat = guards.is_repeat(state.guard, before, seen.x, seen.resolution)
    is_step = (before.memory.count > 0) & ~is_repeat & options.safeguards
    is_uphill = outcome.rise > guards.OVERSHOOT_DEVIATIONS * outcome.deviation
    is_disputed = jnp.array(False)
    if seen.extent is not None:
        can_tell, fails = _by_values(options, state, seen, outcome, variance)
        is_disputed = is_step & can_tell & fails & ~is_uphill & (variance > 0)
        is_uphill = jnp.where(can_tell, fails, is_uphill)
    is_finite = jnp.all(jnp.isfinite(seen.x) & jnp.isfinite(seen.gradient)) & jnp.isfinite(
        seen.value
    )
    *flags, _ = settle(is_finite, is_repeat, is_step & is_uphill, is_disputed, variance)
    return Verdict(*flags)


def _trust(
    options: Options,
    guard: guards.Guard,
    frame: Frame,
    verdict: Verdict,
    outcome: Change,
    step: jax.Array,
    holds: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The new reach, and the share of `step` within it. If it `holds`, the reach is as it was.

    The trust region grows with each good step, and shrinks to a part of a bad one.
    """
    rows = frame.steps(jnp.stack([guard.last_step, guard.reach, step]))
    last, reach, length = jnp.sqrt(jnp.sum(rows**2, axis=1))
    cut = jnp.where(verdict.is_uphill, options.backtrack, guards.AFTER_CROSSING)
    cut = jnp.where(verdict.is_finite, cut, guards.AFTER_NONFINITE).astype(last.dtype)
    is_cut = ~verdict.is_kept | (outcome.last_slope > outcome.deviation)
    takes_last = ~holds & (is_cut | (last >= guards.REACH_KEPT * reach))
    factor = jnp.where(
        takes_last,
        jnp.where(is_cut, cut / guards.TRUST_GROWTH, 1),
        jnp.where(holds, 1, guards.REACH_KEPT),
    )
    share = guards.TRUST_GROWTH * factor * jnp.where(takes_last, last, reach) / length
    takes_last, factor, share = settle(
        takes_last, factor, jnp.where((share > 0) & (share < 1), share, 1)
    )
    return factor * jnp.where(takes_last, guard.last_step, guard.reach), share


def _full_step(options: Options, count: jax.Array, learned: Calibration) -> jax.Array:
    age = learned.clock.age
    if options.decay_after is None:
        return clock.step_size(age, learned.clock.drift.size)
    return linesearch.harmonic_step_size(count, options.decay_after, age.dtype)


def _newton_step(
    options: Options,
    state: QNGPState,
    learned: Calibration,
    x: jax.Array,
    box: Box | None,
    is_light: bool,
) -> tuple[jax.Array, jax.Array]:
    """B g, and the part of g that is free to act."""
    frame, gradient = learned.frame, learned.memory.gradients[-1]
    if box is not None:
        gradient -= box.pressure
    is_stuck = jnp.array(False)
    if options.safeguards:
        # A coordinate too large to take its step keeps its slope, which must not bend the others'.
        is_stuck = x - frame.user_steps(frame.gradients(gradient)) == x
        is_stuck &= learned.clock.age < 1
        gradient = jnp.where(is_stuck, 0, gradient)
    if (box is None and not is_light) or options.model.kernel is not None:
        newton = options.model.direction(learned, state.calibration.memory, x, gradient)
    else:  # the projection knows the prior mean alone
        newton = frame.user_steps(frame.gradients(gradient))
    return jnp.where(is_stuck, 0, newton), gradient


def _is_stalled(
    learned: Calibration,
    gradient: jax.Array,
    step: jax.Array,
    margin: jax.Array,
    value: jax.Array,
    has_failed: jax.Array,
) -> jax.Array:
    """Whether the step is lost in rounding, or has failed where rounding explains the gradient."""
    level, root = learned.noise_level(), learned.frame.inverse_root
    margin_now = jnp.where(step == 0, 0, margin)
    blur = jnp.abs(root.T @ root) @ margin_now if learned.is_dense else root**2 * margin_now
    is_lost = jnp.all(jnp.abs(step) <= margin) | (has_failed & jnp.all(jnp.abs(gradient) <= blur))
    is_lost &= level <= squared_norm(learned.frame.steps(margin))
    is_lost |= probes.is_negligible(jnp.abs(jnp.sum(gradient * step)) + level, value)
    return (learned.noise.num_repeats > 0) & is_lost


def _probing(
    guard: guards.Guard,
    learned: Calibration,
    seen: Evaluation,
    verdict: Verdict,
    outcome: Change,
    step: tuple[jax.Array, ...],
    box: Box | None,
) -> tuple[jax.Array, jax.Array]:
    """The phase, and the probe to take where a step is lost in rounding."""
    base, value, gradient, direction = step
    margin = probes.rounding(base, seen.extent)
    found_nothing = verdict.is_uphill | (
        verdict.is_finite & (-outcome.rise <= outcome.first_energy)
    )
    has_failed = verdict.is_uphill | (guard.phase != probes.MOVING)
    is_stalled = _is_stalled(learned, gradient, direction, margin, value, has_failed)
    phase = probes.next_phase(guard.phase, is_stalled, found_nothing)
    free = learned.memory.gradients[-1] - (0 if box is None else box.pressure)
    plain = learned.frame.user_steps(learned.frame.gradients(free))
    spanned = jnp.max(ratio(jnp.abs(plain), margin))
    probe = jnp.where(is_stalled, probes.probe(phase, free, plain, margin, spanned), 0)
    return phase, probe if box is None else box.limited(base, probe)


def step(
    options: Options, state: QNGPState, seen: Evaluation, box: Box | None
) -> tuple[jax.Array, QNGPState, Box | None]:
    """The update from `seen.x`, the new state, and the bounds with their new pressure."""
    before, guard, x = (
        state.calibration.with_noise(options.model.gradient_noise),
        state.guard,
        seen.x,
    )
    # `minimize` spares evaluations, and a loop of the user's own is spared arithmetic.
    is_light = seen.extent is None and options.model.memory is None and before.is_dense
    variance, outcome = (
        state.value_noise.variance_given(seen.value),
        Change.to(before, x, seen.gradient),
    )
    verdict = _judge(options, state, seen, outcome, variance)
    point = Point(
        *(x, seen.gradient, outcome, verdict.is_repeat, ~verdict.is_uphill, guard.damping),
        pressure=None if box is None else box.pressure,
        turn=state.count - state.num_nonfinite if is_light else None,
    )
    learned = options.model.learn(before, point, seen.resolution, verdict.is_finite)
    has_begun = learned.memory.count > 0
    base = jnp.where(has_begun, learned.memory.iterates[-1], x)
    base_value = jnp.where(verdict.is_kept, seen.value, state.value_noise.expected)
    failures = jnp.where(verdict.is_finite, 0, guard.num_failures + 1)
    count = optax.safe_increment(state.count)

    if box is not None:
        box = box.touching(base)
    newton, gradient = _newton_step(options, state, learned, base, box, is_light)
    full = _full_step(options, count, learned)
    direction = -newton
    if box is not None:
        projected, box = project(box, learned.frame, base, -full * newton)
        direction = projected / full
    slope = jnp.sum(gradient * direction)
    may_move = has_begun & ~jnp.isnan(slope + 0 * jnp.sum(direction))

    share, reach, other_step = jnp.ones_like(full), guard.reach, jnp.zeros_like(x)
    # One non-finite evaluation may be a bad batch, and changes nothing. Two mean a bad place.
    waits = (failures == 1) & (seen.extent is None)
    if options.safeguards:
        holds = waits | (before.memory.count == 0) | verdict.is_repeat
        may_move &= ~(guards.needs_pause(learned, before.memory.count > 0) | verdict.is_disputed)
        if not is_light:
            holds |= guard.phase != probes.MOVING
            taken = base, base_value, gradient, direction
            phase, other_step = _probing(guard, learned, seen, verdict, outcome, taken, box)
            guard, may_move = guard.in_phase(phase), may_move & (phase == probes.MOVING)
        reach, share = _trust(
            options, guard, learned.frame, verdict, outcome, full * direction, holds
        )
    may_move &= verdict.is_finite | ((seen.extent is not None) & options.safeguards)

    may_move, full, first_size = settle(may_move, full, share * full)
    may_search = may_move & verdict.is_kept
    if options.search_until is None:
        may_search &= learned.clock.age < 1
    step_size, search = search_along(
        options, seen, direction, first_size, slope, variance, may_search, count
    )
    step_size = jnp.where(may_move, step_size, 0)
    from_base = jnp.where(may_move, step_size * direction, other_step)
    back = jnp.where(verdict.is_kept | ~has_begun | ~jnp.isfinite(x), 0, base - x)
    update = jnp.where(waits, 0, back + from_base)
    is_still = jnp.all(from_base == 0) & ~waits
    is_blocked = ~jnp.isfinite(search.value)
    guard = guard._replace(
        last_step=jnp.where(waits, guard.last_step, jnp.where(is_still, back, from_base)),
        reach=jnp.where(is_blocked, search.step_size * direction / guards.TRUST_GROWTH, reach),
        damping=jnp.where(waits, guard.damping, jnp.where(may_move, step_size / full, 1)),
        num_failures=failures,
    )
    rate = jnp.where(verdict.is_kept, averaging_rate(learned.clock.age), 0)
    free_gradient = seen.gradient - (0 if box is None else box.pressure)
    new = QNGPState(
        count,
        step_size,
        state.num_trials + search.num_trials,
        state.num_nonfinite + search.num_nonfinite + ~verdict.is_finite,
        learned,
        guard,
        ValueNoise(
            variance,
            jnp.where(search.passed, search.value, base_value),
            search.passed | (is_still & (has_begun | verdict.is_finite)),
        ),
        update_average(state.average, x, free_gradient, rate),
    )
    return update, new, box
