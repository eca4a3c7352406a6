"""The course of a fit. Each stage is a function from a `FitState` to a new one."""

import numpy as np

from qngp_jax.identify import (
    monte_carlo,
    moves,
    nonsmooth,
    restarts,
    score_check,
    starts,
    thresholds,
    tuning,
    valleys,
)
from qngp_jax.identify.climbers.base import Climber
from qngp_jax.identify.climbers.bfgs import BFGS
from qngp_jax.identify.information import observed_information
from qngp_jax.identify.state import FitState


def run(state: FitState) -> FitState:
    """Goes through the stages in turn, and back to the first whenever one moves the fit."""
    stages = (
        starts.approach,
        moves.replicate,
        tuning.correct,
        restarts.search_afresh,
        restarts.regain_ground,
        restarts.leave_plateau,
        restarts.reheat,
        tuning.refine,
        restarts.anneal,
        climb,
        measure_information,
        check_score,
        restarts.leave_saddle,
        find_boundaries,
        restarts.leave_dead_end,
        bound_a_flat_top,
        tuning.refine_again,
        polish,
        judge,
    )
    while state.converged is None:
        climber = state.climber
        for stage in stages:
            state = stage(state).checkpointed()
            if state.climber is not climber or state.converged is not None:
                break
    return estimate_likelihood(state)


def climb(state: FitState) -> FitState:
    """Until the optimiser's own reckoning, and the measured noise, meet the tolerance."""
    request, estimator, needed = state.request, state.objective.estimator, state.num_needed
    if request.wants_errors:  # which shift with the estimate, and cost more than this
        extra = min(100, request.max_iterations / 10) / (4 if estimator.is_smooth else 1)
        needed = min(10 * needed, needed + extra)
    target = request.tolerance / 2 ** min(len(state.resumed_from), 2)

    def is_precise(climber: Climber, slack: float = 1) -> bool:
        if isinstance(climber, BFGS):
            return climber.is_settled
        return climber.shortfall <= target and slack * climber.num_averaged >= needed

    # The noise is only roughly known, and each return to the climb costs new replicates.
    if not state.is_spent and state.polished is None and moves.is_a_step_away(state):
        return state.but(is_polishing=True)
    is_done = is_precise(state.climber, 1.5 if estimator.is_smooth else 1)
    if state.is_spent or is_done or state.climber is state.polished:
        return state
    return moves.climb(state, [state.climber], is_precise, thresholds.STEPS_BETWEEN_CHECKS)[0]


def measure_information(state: FitState) -> FitState:
    """Roughly even where no errors are wanted, since only curvature tells a top from a saddle."""
    if state.information is not None or not np.isfinite(state.scatter.variance):
        return state
    state = moves.with_replicates(state, thresholds.NUM_REPLICATES)
    state.objective.ledger.announce("measuring the curvature")
    information = observed_information(
        state.objective,
        state.estimate,
        monte_carlo.level(state.measured),
        state.guessed_whitening,
        np.sqrt(state.scatter.variance / len(state.estimate)),
        is_rough=not state.request.wants_errors,
    )
    return state.but(information=information)


def check_score(state: FitState) -> FitState:
    """Changes a score that disagrees with the values, or stops."""
    objective, information = state.objective, state.information
    if information is None or information.point is not state.estimate:
        return state
    objective.ledger.announce("checking the score")
    wrong = score_check.wrong_scores(
        objective, information, state.measured, state.request.tolerance
    )
    if not wrong:
        return state
    state = state.but(distrusted=(*state.distrusted, objective.estimator))
    other = tuning.if_allowed(state, objective.estimator.rescored())
    if other is None or state.is_spent:
        return state.but(converged=False, wrong_scores=wrong, information=None)
    return tuning.switched(state, other)


def find_boundaries(state: FitState) -> FitState:
    """Walks to the ends of each bounded parameter that the curvature leaves vague."""
    if state.information is None:
        return state
    is_vague = state.information.leaves_open(np.eye(len(state.estimate)))
    is_vague |= np.linalg.norm(state.whitening, axis=1) > thresholds.NEAR_BOUNDARY
    indices = np.flatnonzero(is_vague & state.objective.is_bounded).tolist()
    kept = {i: end for i, end in state.level_ends.items() if i in indices}
    return restarts.walk_to_ends(state.but(level_ends=kept), indices)


def bound_a_flat_top(state: FitState) -> FitState:
    """Gives a lone flat direction the width at which its crest has fallen on both sides."""
    information, point = state.information, state.estimate
    if information is None or information.is_noisy or not state.request.wants_errors:
        return state
    if information.unresolved.shape[1] != 1 or any(state.level_ends.values()):
        return state
    level, sides = monte_carlo.level(state.measured), []
    for way in (information.unresolved[:, 0], -information.unresolved[:, 0]):
        found = valleys.side(state.objective, point, level, way, information.resolved)
        sides.append(found)
        if found.better is not None and not state.is_spent:
            return moves.start_afresh(state, found.better)
    ahead, behind = sides
    if ahead.limit is None or behind.limit is None:
        return state.but(information=information._replace(walked=ahead.walked + behind.walked))
    return state.but(information=valleys.widened(information, ahead.limit, behind.limit))


def polish(state: FitState) -> FitState:
    """One Newton step on the replicates' mean score, where the climb was left out for it."""
    information = state.information
    if not state.is_polishing:
        return state
    if information is None or information.unresolved.size or not moves.is_a_step_away(state):
        # Another climber sends the fit to the climb after all.
        return state.but(is_polishing=False, polished=state.climber, climber=state.climber.but())
    point = state.estimate + information.resolved @ state.scatter.mean
    climber = moves.main_climber(state, point, information.resolved)
    climber = climber.but(num_averaged=float(state.scatter.num_replicates))
    history = (*state.history, (point, state.scatter.value))
    return state.moved_to(climber).but(polished=climber, history=history)


def _is_at_top(state: FitState) -> bool:
    """Whether fresh gradients at the estimate agree that it is the maximum."""
    information, tolerance = state.information, state.request.tolerance
    axes = state.whitening if information is None else information.axes
    measured = monte_carlo.scatter(state.measured, axes)
    if information is None or not np.isfinite(measured.variance):
        return False
    if information.is_noisy and state.request.wants_errors:
        return False
    chance = (1 + 4 / np.sqrt(axes.shape[1])) * measured.variance / measured.num_replicates
    if np.sum(measured.mean**2) < 4 * tolerance + chance:
        return True
    return bool(measured.variance < tolerance) and nonsmooth.tops_a_kink(
        state.objective, state.estimate, np.max(state.measured.values), axes, tolerance
    )


def judge(state: FitState) -> FitState:
    """Ends the fit, or sends the climb on with the measured curvature."""
    state = moves.with_replicates(state, thresholds.NUM_REPLICATES)
    tolerance, measured, tops = state.request.tolerance, state.scatter, state.resumed_from
    is_at_top = _is_at_top(state)
    is_averaged = measured.variance / state.climber.num_averaged <= 4 * tolerance
    is_exact = isinstance(state.climber, BFGS)
    is_stuck = is_exact and bool(tops) and measured.value < tops[-1] + tolerance / 100
    if state.is_spent or is_stuck or len(tops) >= thresholds.MOST_RESUMPTIONS:
        return state.but(converged=bool(is_at_top and is_averaged))
    if not is_at_top or (is_exact and np.sum(measured.mean**2) > tolerance / 1000):
        axes = state.whitening if state.information is None else state.information.axes
        state = state.but(resumed_from=(*tops, measured.value))
        return state.moved_to(moves.main_climber(state, state.estimate, axes))
    if not is_averaged:
        return moves.climb(state, [state.climber], lambda _: False, 5)[0]
    return state.but(converged=True)


def estimate_likelihood(state: FitState) -> FitState:
    state.objective.ledger.announce("estimating the likelihood")
    state = moves.with_replicates(state, thresholds.NUM_REPLICATES)
    error = monte_carlo.pooled_log_likelihood(state.measured.log_likelihoods)[1]
    if error > thresholds.ROUGH_VALUE:
        state = moves.with_replicates(state, 2 * thresholds.NUM_REPLICATES)
    return state
