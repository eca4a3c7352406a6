"""Ways out of the places where a climb can stall. Each returns its state as it is, or moves it."""

from collections.abc import Iterable

import numpy as np

from qngp_jax.identify import boundary, monte_carlo, moves, starts, thresholds, tuning
from qngp_jax.identify.climbers.annealing import Annealer
from qngp_jax.identify.climbers.bhhh import BHHH
from qngp_jax.identify.state import FitState


def regain_ground(state: FitState) -> FitState:
    """Goes back to the best estimate so far if this one is clearly worse."""
    values = np.nan_to_num(state.measured.values, nan=-1e300, neginf=-1e300)
    low, high = np.quantile(values, [0.1, 0.9])
    if state.best is None or low > state.best[0]:
        return state.but(best=(low, state.climber))
    height, best = state.best
    if high >= height - thresholds.CLIFF:
        return state
    state = state.but(best=None, information=None, num_anneals=thresholds.MOST_ANNEALS)
    return state.moved_to(moves.main_climber(state, best.estimate, best.whitening))


def search_afresh(state: FitState) -> FitState:
    """A warm start can carry a poor mode of the states all the way from the first parameters."""
    objective, (height, noise) = state.objective, monte_carlo.level(state.measured)
    if not state.measured.diagnostics.may_have_modes.any() or state.is_spent:
        return state
    cold = objective([state.estimate], starts=[None]).rows(0)
    if not cold.values > height + 1 + 4 * noise:
        return state
    climber = state.climber.but(warm_start=cold.warm_starts)
    return moves.start_afresh(state.moved_to(climber), state.estimate)


def walk_to_ends(state: FitState, indices: Iterable[int]) -> FitState:
    """Moves to a higher point if a walk finds one, and otherwise records the level ends."""
    objective, request, ends = state.objective, state.request, dict(state.level_ends)
    if not state.measured.is_finite.any():
        return state
    for i in sorted(set(indices) - set(ends)):
        found = boundary.walk(objective, state.estimate, i, state.measured, request.tolerance)
        if found.better is not None and not state.is_spent:
            return moves.start_afresh(state, found.better)
        ends[i] = found.level_end
    return state.but(level_ends=ends)


def leave_plateau(state: FitState) -> FitState:
    """Tries further in, and further out, each bounded parameter that seems to matter little."""
    is_weak = np.linalg.norm(state.guessed_whitening, axis=1) > thresholds.WEAK
    if state.is_spent or state.request.optimizer is not None:
        return state
    return walk_to_ends(state, np.flatnonzero(state.objective.is_bounded & is_weak).tolist())


def _may_temper(state: FitState) -> bool:
    is_free = state.request.optimizer is None and not state.is_spent
    return is_free and state.objective.estimator.filter.can_be_tempered


def _tempered_climb(state: FitState, **schedule: object) -> FitState:
    annealer = Annealer.begin(state.estimate, state.objective, **schedule).scheduled()
    return moves.climb(state, [annealer], moves.is_settled, state.request.max_iterations)[0]


def anneal(state: FitState) -> FitState:
    """A filter that loses track has a biased score, which can hold a fit far from the top."""
    if not _may_temper(state) or state.num_anneals >= thresholds.MOST_ANNEALS:
        return state
    if not monte_carlo.loses_track(state.measured, state.scatter):
        return state
    guide, state = state.measured.usable(), state.but(is_on_detour=True)
    if state.num_anneals and len(guide.values):  # the same point would lead to the same place
        rivals = starts.rivals(state, guide, thresholds.NUM_RIVALS)
        state = moves.race(state, [BHHH.begin(state.estimate, state.objective), *rivals])[0]
    length = min(250, state.request.max_iterations // 4)
    state = _tempered_climb(state, length=length, powers=(0.5, 0.95))
    state = moves.start_afresh(state, state.estimate)
    return state.but(num_anneals=state.num_anneals + 1, is_on_detour=False)


def reheat(state: FitState) -> FitState:
    """As process noise vanishes, narrow maxima appear. This raises it, and lowers it slowly.

    The fit goes on from the best of the old point and the new, with or without that noise.
    """
    point, start = state.estimate, state.request.start
    has_fallen = state.objective.is_bounded & (point < start - thresholds.LONG_FALL)
    diagnostics = state.measured.diagnostics
    share = np.median(diagnostics.noise_share.min(axis=1))
    is_faint = has_fallen.any() and share <= thresholds.LITTLE_NOISE
    if not _may_temper(state) or state.has_reheated or not is_faint:
        return state
    without_noise = diagnostics._replace(noise_share=0 * diagnostics.noise_share)
    suited = tuning.if_allowed(state, state.objective.estimator.corrected(without_noise, False))
    state = _tempered_climb(
        state.but(is_on_detour=True, has_reheated=True, information=None),
        length=min(150, state.request.max_iterations // 7),
        powers=(0.7, 0.7),
        floor=np.where(has_fallen, start - 2.5, -np.inf),
    )
    points = [point, state.estimate]
    state, heights = moves.race(state, [BHHH.begin(p, state.objective) for p in points])
    points = [np.where(has_fallen, start - thresholds.SILENCE, p) for p in points]
    silent = state if suited is None else state.using(suited)
    silent, others = moves.race(silent, [BHHH.begin(p, silent.objective) for p in points])
    state = silent if others.max() >= heights.max() else state.but(history=silent.history)
    return moves.take_over(state).but(is_on_detour=False)


def leave_saddle(state: FitState) -> FitState:
    """Looks for higher values where the curvature is upward, or too slight to rule that out."""
    information, objective = state.information, state.objective
    if information is None or not information.unresolved.size:
        return state
    height, noise = monte_carlo.level(state.measured)
    axes, is_rising = information.unresolved, information.rising.size > 0
    # Mixed, since a product such as a b c is level along each axis.
    mixes = objective.random().normal(size=(4 * (axes.shape[1] > 1), axes.shape[1]))
    ways = np.vstack([mixes / np.linalg.norm(mixes, axis=1, keepdims=True) @ axes.T, axes.T[-3:]])
    steps, bar = np.vstack([ways, -ways]), height + state.request.tolerance + 3 * noise
    for _ in range(thresholds.MOST_SHRINKS if objective.estimator.is_smooth else 1):
        values = np.nan_to_num(objective(state.estimate + steps).values, nan=-np.inf)
        better = state.estimate + steps[np.argmax(values)]
        # A step that falls may have passed over the rise.
        steps = steps[values < 2 * height - bar] / 3
        if values.max() > bar or not len(steps):
            break
    if not (values.max() > bar and objective([better]).values[0] > bar):
        # Only values that are noisy could have missed a true rise.
        if not is_rising or noise < thresholds.QUIET:
            return state.but(information=information.without_rise())
        better = state.estimate + information.rising.sum(axis=1)
    if state.is_spent:
        return state.but(converged=False)
    return moves.start_afresh(state, better)


def _has_idle_parameter(state: FitState) -> bool:
    """One that could take any value by itself, unlike those on a ridge or at a boundary."""
    if (information := state.information) is None:
        return True
    if not information.unresolved.size:
        return False
    shares = np.abs(np.linalg.inv(information.axes))
    known = information.resolved.shape[1]
    is_idle = shares[:known].sum(axis=0) < shares[known:].sum(axis=0)
    return any(not state.level_ends.get(i) for i in np.flatnonzero(is_idle).tolist())


def leave_dead_end(state: FitState) -> FitState:
    """Where a part of the model has dropped out, such as a regime, no slope leads back to it."""
    request, objective = state.request, state.objective
    if state.has_scattered or state.is_spent or request.optimizer is not None:
        return state
    if not _has_idle_parameter(state):
        return state
    state = state.but(has_scattered=True)
    count = thresholds.NUM_EXACT_RIVALS if objective.estimator.is_exact else thresholds.NUM_RIVALS
    rivals = starts.rivals(state, objective([request.start], starts=[None]), count)
    if len(rivals) < 2:
        return state
    other, heights = moves.race(state.but(is_on_detour=True, information=None), rivals)
    height, noise = monte_carlo.level(state.measured)
    if heights.max() < height + thresholds.STEEP / 2 + (3 * noise if height > -np.inf else 0):
        return state
    return moves.take_over(other).but(is_on_detour=False, resumed_from=())
