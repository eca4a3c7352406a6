"""Other places that a fit tries, and the one rule by which it stays at any of them.

A scout looks around the estimate. It returns the state with what it has learned, which the verdict
uses, and perhaps a `Lead`. Each names the test that fails without it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qngp_jax.identify.climbers.annealing import Annealer
from qngp_jax.identify.climbers.base import CLIFF, Climber
from qngp_jax.identify.search import iterated, moves, starts, tuning
from qngp_jax.identify.state import FitState
from qngp_jax.identify.uncertainty import boundary, monte_carlo, valleys

ANYWAY = -np.inf  # a margin: where the present value cannot be trusted, or is known to be worse
MOST_ANNEALS = 2  # the second begins from the best of some scattered points
NUM_RIVALS = 6  # those points
NUM_EXACT_RIVALS = 18  # where they are cheap: as few as one in five brings back a dead regime
MOST_SHRINKS = 12  # each by three, of a step off a saddle, which undoes the longest flat axis
WILD = 2.5  # a deviation of the log-likelihood, at which its score is mostly noise
LITTLE_NOISE = 0.05  # a share of the state's variance, below which narrow maxima appear
# In the logarithm or logit of a bounded parameter:
LONG_FALL = 4.0  # that marks a noise level as vanishing
SILENCE = 16.0  # that makes it as good as zero
WEAK = 0.7  # a guessed standard error that may hide a plateau
NEAR_BOUNDARY = 2.0  # a standard error at which the bound is only 1/8 below the top


class Lead(NamedTuple):
    """The fit moves to the highest candidate if that beats it by `margin`, beyond the noise."""

    candidates: list[tuple[FitState, list[Climber]]]  # in groups, each with its own filter
    margin: float
    climbs_first: bool = False  # so that tops are compared, and not the candidates themselves


Found = tuple[FitState, Lead | None]


def try_elsewhere(state: FitState, stage: str) -> tuple[FitState, bool]:
    """Also says whether the fit has moved. Nothing here is a checkpoint for an interrupt."""
    for scout in STAGES[stage]:
        state, lead = scout(state)
        if lead is None:
            continue
        there, height = _highest(lead)
        level, noise = state.level
        if lead.margin > ANYWAY and level > -np.inf and height <= level + lead.margin + 3 * noise:
            continue
        if state.is_spent and lead.margin > ANYWAY:
            return state.but(is_beaten=True, level_ends={}), False
        if lead.climbs_first:
            return moves.take_over(there), True
        return moves.go_on_from(there, there.climber), True
    return state, False


def _highest(lead: Lead) -> tuple[FitState, float]:
    history, found = lead.candidates[0][0].history, []
    for state, climbers in lead.candidates:
        state = state.but(history=history, information=None)
        if lead.climbs_first:
            state, heights = moves.race(state, climbers, is_detour=True)
        else:
            heights = moves.heights(state.objective, climbers)
            state = state.moved_to(climbers[int(np.argmax(heights))])
        heights = heights if len(heights) else moves.heights(state.objective, [state.climber])
        history = state.history
        found.append((state, float(heights.max())))
    state, height = max(reversed(found), key=lambda pair: pair[1])
    return state.but(history=history), height


def _towards(state: FitState, points: Sequence[np.ndarray], margin: float) -> Found:
    climbers = [moves.approaching(state, point) for point in points]
    return state, Lead([(state, climbers)], margin) if climbers else None


def other_mode_of_the_states(state: FitState) -> Found:
    """A warm start can carry a poor mode of the states all the way from the first parameters.

    See `test_a_poor_warm_start_is_dropped`.
    """
    if not state.measured.diagnostics.may_have_modes.any() or state.is_spent:
        return state, None
    (height, noise), cold = state.level, state.objective([state.estimate], starts=[None]).rows(0)
    if not cold.values > height + 1 + 3 * noise:
        return state, None
    climber = moves.approaching(state, state.estimate).but(warm_start=cold.warm_starts)
    return state, Lead([(state, [climber])], 1)


def best_so_far(state: FitState) -> Found:
    """See `test_ground_that_an_optimiser_loses_is_regained`."""
    values = np.nan_to_num(state.measured.values, nan=-1e300, neginf=-1e300)
    low, high = np.quantile(values, [0.1, 0.9])
    if state.best is None or low > state.best[0]:
        return state.but(best=(low, state.climber)), None
    height, best = state.best
    if high >= height - CLIFF:
        return state, None
    # Neither the approach nor annealing is tried again, since either may have lost the ground.
    state = state.but(best=None, tried=state.tried + ("annealing",) * MOST_ANNEALS)
    climber = Climber(best.estimate, best.whitening, best.estimate, is_settled=True)
    return state, Lead([(state, [climber])], ANYWAY)


def towards_boundaries(state: FitState) -> Found:
    """Walks each bounded parameter that seems to matter little, off a plateau or onto a boundary.

    See `test_a_variance_comes_back_from_near_zero`.
    """
    objective, tolerance, ends = state.objective, state.request.tolerance, dict(state.level_ends)
    if not state.measured.is_finite.any():
        return state, None
    widths, higher = np.linalg.norm(state.whitening, axis=1), []
    if state.information is None:
        is_vague = (widths > WEAK) & state.may_explore
    else:
        is_vague = (widths > NEAR_BOUNDARY) | state.information.leaves_open(np.eye(len(widths)))
        ends = {i: end for i, end in ends.items() if is_vague[i]}
    for i in sorted(set(np.flatnonzero(is_vague & objective.is_bounded).tolist()) - set(ends)):
        better, ends[i] = boundary.walk(objective, state.estimate, i, state.level, tolerance)
        higher += [] if better is None else [better]
    return _towards(state.but(level_ends=ends), higher, tolerance / 20)


def by_iterated_filtering(state: FitState) -> Found:
    """Far from its top, or where it rounds a parameter, a simulator's score does not lead there.

    See `test_a_parameter_behind_a_rounding_is_fitted`.
    """
    objective = state.objective
    if not (state.may_explore and objective.estimator.can_carry_parameters):
        return state, None
    if not (objective.problem.slopeless or state.scatter.value_deviation > WILD):
        return state, None
    state, point = state.having_tried("iterated filtering"), iterated.searched(state)
    both = [Climber(own, state.whitening, own, is_settled=True) for own in (state.estimate, point)]
    return state, Lead([(state, both)], ANYWAY)


def _may_temper(state: FitState) -> bool:
    return state.may_explore and state.objective.estimator.filter.can_be_tempered


def _tempered_climb(state: FitState, **schedule: Any) -> FitState:
    annealer = Annealer.begin(state.estimate, state.objective, **schedule).scheduled()
    limit = state.request.max_iterations
    return moves.climb(state, [annealer], moves.is_settled, limit, is_detour=True)[0]


def by_annealing(state: FitState) -> Found:
    """A filter that loses track has a biased score, which can hold a fit far from the top.

    See `test_annealing_frees_a_filter_that_has_lost_track`.
    """
    if not _may_temper(state) or state.tried.count("annealing") >= MOST_ANNEALS:
        return state, None
    if not monte_carlo.loses_track(state.measured, state.scatter):
        return state, None
    there, guide = state.having_tried("annealing"), state.measured.usable()
    if "annealing" in state.tried and len(guide.values):  # the same point leads to the same place
        own = moves.approaching(state, state.estimate)
        there = moves.race(there, [own, *starts.rivals(state, guide, NUM_RIVALS)], True)[0]
    length = min(250, state.request.max_iterations // 4)
    there = _tempered_climb(there, length=length, powers=(0.5, 0.95))
    return state, Lead([(there, [moves.approaching(there, there.estimate)])], ANYWAY, True)


def with_more_noise_or_none(state: FitState) -> Found:
    """As process noise vanishes, narrow maxima appear. This raises it, and lowers it slowly.

    The candidates are the old point and the new, with and without that noise. See
    `test_more_noise_leaves_a_narrow_maximum`.
    """
    start, diagnostics = state.request.start, state.measured.diagnostics
    has_fallen = state.objective.is_bounded & (state.estimate < start - LONG_FALL)
    is_faint = has_fallen.any() and np.median(diagnostics.noise_share.min(axis=1)) <= LITTLE_NOISE
    if not (_may_temper(state) and is_faint) or "more noise" in state.tried:
        return state, None
    noisy = _tempered_climb(
        state.having_tried("more noise"),
        length=min(150, state.request.max_iterations // 7),
        powers=(0.7, 0.7),
        floor=np.where(has_fallen, start - 2.5, -np.inf),
    )
    without_noise = diagnostics._replace(noise_share=0 * diagnostics.noise_share)
    suited = tuning.if_allowed(state, state.objective.estimator.corrected(without_noise, False))
    points = np.array([state.estimate, noisy.estimate])
    groups = [
        (noisy, points),
        (noisy.using(suited) if suited else noisy, np.where(has_fallen, start - SILENCE, points)),
    ]
    candidates = [(own, [moves.approaching(own, row) for row in rows]) for own, rows in groups]
    return state, Lead(candidates, ANYWAY, True)


def off_a_saddle(state: FitState) -> Found:
    """Looks for higher values where the curvature is upward, or too slight to rule that out.

    See `test_a_saddle_is_left`.
    """
    information, objective, tolerance = state.information, state.objective, state.request.tolerance
    if information is None or not information.unresolved.size:
        return state, None
    (height, noise), axes = state.level, information.unresolved
    # Mixed, since a product such as a b c is level along each axis.
    mixes = objective.random().normal(size=(4 * (axes.shape[1] > 1), axes.shape[1]))
    ways = np.vstack([mixes / np.linalg.norm(mixes, axis=1, keepdims=True) @ axes.T, axes.T[-3:]])
    steps, bar, higher = np.vstack([ways, -ways]), height + tolerance + 3 * noise, []
    for _ in range(MOST_SHRINKS if objective.estimator.is_smooth else 1):
        values = np.nan_to_num(objective.heights(state.estimate + steps), nan=-np.inf)
        higher = [state.estimate + steps[np.argmax(values)]] if values.max() > bar else []
        # A step that falls may have passed over the rise.
        steps = steps[values < 2 * height - bar] / 3
        if higher or not len(steps):
            break
    state = state.but(information=information.without_rise())
    if not information.rising.size or noise < monte_carlo.QUIET:
        return _towards(state, higher, tolerance)
    # Noisy values can miss a true rise.
    if state.is_spent:
        return state.but(is_beaten=True), None
    return _towards(state, higher or [state.estimate + information.rising.sum(axis=1)], ANYWAY)


def _has_idle_parameter(state: FitState) -> bool:
    """One that could take any value by itself, unlike those on a ridge or at a boundary."""
    if (information := state.information) is None:
        return True
    if not information.unresolved.size:
        return False
    shares = np.abs(np.linalg.inv(information.axes))
    known = information.resolved.shape[1]
    is_idle = shares[:known].sum(axis=0) < shares[known:].sum(axis=0)
    # A ridge that has led this far may be a plateau's, with the top back towards the start.
    # See `test_fits_that_once_stopped_short`.
    has_run = state.objective.is_bounded & (
        np.abs(state.estimate - state.request.start) > LONG_FALL
    )
    is_idle |= has_run & information.leaves_open(np.eye(len(has_run)))
    return any(not state.level_ends.get(i) for i in np.flatnonzero(is_idle).tolist())


def from_other_starts(state: FitState) -> Found:
    """Where a part of the model has dropped out, such as a regime, no slope leads back to it.

    See `test_a_regime_that_dies_out_is_brought_back`.
    """
    if "other starts" in state.tried or not state.may_explore or not _has_idle_parameter(state):
        return state, None
    state, objective = state.having_tried("other starts"), state.objective
    count = NUM_EXACT_RIVALS if objective.estimator.is_exact else NUM_RIVALS
    rivals = starts.rivals(state, objective([state.request.start], starts=[None]), count)
    return state, Lead([(state, rivals)], 1, True) if rivals else None


def along_a_flat_top(state: FitState) -> Found:
    """Gives a lone flat direction the width at which its crest has fallen on both sides.

    See `test_a_flat_top_that_falls_further_out_is_identifiable`.
    """
    information, sides = state.information, []
    if information is None or information.is_noisy or not state.request.wants_errors:
        return state, None
    if information.unresolved.shape[1] != 1 or any(state.level_ends.values()):
        return state, None
    for way in (information.unresolved[:, 0], -information.unresolved[:, 0]):
        side = valleys.side(state.objective, state.estimate, state.level, way, information.resolved)
        if side.better is not None:
            return _towards(state, [side.better], 0)
        sides.append(side)
    return state.but(information=valleys.explored(information, *sides)), None


STAGES: dict[str, list[Callable[[FitState], Found]]] = {
    "after the approach": [by_iterated_filtering],
    "on the way": [
        other_mode_of_the_states,
        best_so_far,
        towards_boundaries,
        with_more_noise_or_none,
    ],
    "when no filter helps": [by_annealing],
    "at the top": [off_a_saddle, towards_boundaries, from_other_starts, along_a_flat_top],
}
