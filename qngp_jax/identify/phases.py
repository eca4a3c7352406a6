"""The course of a fit. Each phase returns the one that follows it, or None, with the new state.

search → climb → measure → judge

Whatever moves the estimate leads back to `climb`, and a change of method back to `search`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qngp_jax.identify import verdict
from qngp_jax.identify.climbers.base import Climber
from qngp_jax.identify.search import detours, moves, starts, tuning
from qngp_jax.identify.state import NUM_REPLICATES, FitState
from qngp_jax.identify.uncertainty import kinks, monte_carlo, sandwich, score_check, surface
from qngp_jax.identify.uncertainty.information import Information, observed_information
from qngp_jax.policy.estimator import Estimator

STEPS_BETWEEN_CHECKS = 150  # the noise changes as the estimate moves
MOST_RESUMPTIONS = 20  # of a climb whose top was not confirmed
ONE_STEP = 0.7  # standard errors from the top, within which Newton's step will do
USELESS = 3.0  # a score's noise, as a multiple of that of a difference of values
ROUGH_VALUE = 0.1  # an error of the reported log-likelihood that is worth more replicates

Next = tuple[Callable[[FitState], "Next"] | None, FitState]


def run(state: FitState) -> FitState:
    phase: Callable[[FitState], Next] | None = search
    while phase is not None:
        phase, state = phase(state.checkpointed())
    state = _with_precise_value(state.checkpointed())
    has_curvature = state.information is not None and state.information.resolved.size
    if state.request.is_robust and has_curvature and state.surface is None:
        given = state.objective, state.estimate, state.whitening, state.scatter.variance
        state = state.but(sandwich=sandwich.root(*given))
    return state.but(approximation=tuning.approximation(state))


def search(state: FitState) -> Next:
    """Finds the right hill, from the user's start and any others."""
    state, first = starts.first_look(state)
    if not len(state.estimate):
        return None, state.but(converged=True)
    state, has_moved = detours.try_elsewhere(starts.approach(state, first), "after the approach")
    if not has_moved or not np.isfinite(state.scatter.variance):
        return climb, state
    errors = surface.widths(state.objective, state.estimate, *state.level)
    noise = np.mean((state.measured.usable().gradients.std(axis=0) * errors) ** 2)
    if state.objective.problem.slopeless or noise > (USELESS * max(state.level[1], 1)) ** 2:
        return None, _by_values(state, errors)
    return climb, state


def climb(state: FitState) -> Next:
    """Climbs for a stretch, unless the filter or the place turns out to be the wrong one."""
    state = moves.replicate(state)
    if better := tuning.correction(state, state.measured):
        return _with_estimator(state, better)
    state, has_moved = detours.try_elsewhere(state, "on the way")
    if has_moved:
        return climb, state
    state, better = tuning.refinement(state)
    if better:
        return _with_estimator(state, better)
    state, has_moved = detours.try_elsewhere(state, "when no filter helps")
    if has_moved:
        return climb, state
    if state.is_spent or _is_a_step_away(state) or _has_climbed(state):
        return measure, state
    is_done = moves.precision_test(state, slack=1)
    return climb, moves.climb(state, [state.climber], is_done, STEPS_BETWEEN_CHECKS)[0]


def measure(state: FitState) -> Next:
    """Measures the curvature, holds the score against the values, and walks where it is flat."""
    if state.information is None and np.isfinite(state.scatter.variance):
        state = _with_information(state).checkpointed()
        if wrong := _wrong_scores(state):
            state = state.but(distrusted=(*state.distrusted, state.objective.estimator))
            other = tuning.if_allowed(state, state.objective.estimator.rescored())
            if other is None or state.is_spent:
                return None, state.but(converged=False, wrong_scores=wrong, information=None)
            return _with_estimator(state, other)
    state, has_moved = detours.try_elsewhere(state, "at the top")
    return climb if has_moved else judge, state


def judge(state: FitState) -> Next:
    """Ends the fit, or sends the climb on with the measured curvature."""
    if tuning.is_too_noisy(state):  # which the guess at the curvature can have hidden
        state, better = tuning.refinement(state)
        if better:
            return _with_estimator(state, better)
    if state.may_step and not state.is_spent:
        information = state.information
        if information is not None and not information.unresolved.size and _is_a_step_away(state):
            return climb, moves.newton_step(state)
        if not _has_climbed(state) and state.objective.estimator.is_smooth:
            return climb, state.but(may_step=False)
    state = moves.with_replicates(state, NUM_REPLICATES)
    tolerance, measured, tops = state.request.tolerance, state.scatter, state.resumed_from
    is_at_top = _is_at_top(state)
    is_averaged = measured.variance / state.climber.num_averaged <= 4 * tolerance
    is_stuck = state.is_exact and bool(tops) and measured.value < tops[-1] + tolerance / 100
    if state.is_spent or is_stuck or len(tops) >= MOST_RESUMPTIONS:
        return None, state.but(converged=bool(is_at_top and is_averaged))
    if not is_at_top or (state.is_exact and np.sum(measured.mean**2) > tolerance / 1000):
        axes = state.whitening if state.information is None else state.information.axes
        state = state.but(resumed_from=(*tops, measured.value))
        return climb, state.moved_to(moves.main_climber(state, state.estimate, axes))
    if not is_averaged:
        return climb, moves.climb(state, [state.climber], lambda _: False, 5)[0]
    return None, state.but(converged=True)


def _by_values(state: FitState, errors: np.ndarray) -> FitState:
    """Takes the place of the other three phases, where the score is of no use."""
    state.objective.ledger.announce("fitting a surface to the values")
    for top in surface.rounds(state.objective, state.estimate, errors, state.request.tolerance):
        sizes: Any = top.relative_error, False, top.point, 0.0
        state = state.moved_to(Climber(top.point, top.resolved, top.point)).but(
            history=(*state.history, (top.point, top.value)),
            information=Information(top.resolved, top.flat, top.flat[:, :0], *sizes),
            surface=top,
        )
        if state.checkpointed().is_spent:
            break
    return state.but(converged=bool(state.surface and state.surface.is_settled))


def _with_estimator(state: FitState, estimator: Estimator) -> Next:
    is_new_method = not estimator.goes_on_from(state.objective.estimator)
    state = state.using(estimator).but(num_estimators=state.num_estimators + 1)
    if is_new_method and not state.is_spent:  # the old one may have led the fit astray
        return search, state.begun_again()
    return climb, moves.go_on_from(state, moves.approaching(state, state.estimate))


def _has_climbed(state: FitState) -> bool:
    # The noise is only roughly known, and each return to the climb costs new replicates.
    slack = 1.5 if state.objective.estimator.is_smooth else 1
    return moves.precision_test(state, slack)(state.climber)


def _is_a_step_away(state: FitState) -> bool:
    """Whether the top is so near, and the noise so slight, that one Newton step will do.

    See `test_one_newton_step_ends_a_quiet_fit`.
    """
    estimator, request = state.objective.estimator, state.request
    if estimator.is_exact or not estimator.is_smooth or request.optimizer is not None:
        return False
    is_quiet = state.num_needed < NUM_REPLICATES / 4
    is_near = np.sum(state.scatter.mean**2) < ONE_STEP**2
    return bool(state.may_step and is_quiet and is_near and request.wants_errors)


def _with_information(state: FitState) -> FitState:
    """Roughly even where no errors are wanted, since only curvature tells a top from a saddle."""
    state = moves.with_replicates(state, NUM_REPLICATES)
    state.objective.ledger.announce("measuring the curvature")
    information = observed_information(
        state.objective,
        state.estimate,
        state.measured,
        state.guessed_whitening,
        is_rough=not state.request.wants_errors,
    )
    return state.but(information=information)


def _wrong_scores(state: FitState) -> tuple[int, ...]:
    """See `test_a_partly_wrong_gradient_is_caught_in_an_exact_likelihood`."""
    if state.information is None:
        return ()
    state.objective.ledger.announce("checking the score")
    return score_check.wrong_scores(
        state.objective, state.information, state.measured, state.request.tolerance
    )


def _is_at_top(state: FitState) -> bool:
    """Whether fresh gradients at the estimate agree that it is the maximum."""
    information, tolerance = state.information, state.request.tolerance
    if information is None or state.is_beaten or verdict.has_no_top(state):
        return False
    axes = information.axes
    measured = monte_carlo.scatter(state.measured, axes)
    if not np.isfinite(measured.variance) or (information.is_noisy and state.request.wants_errors):
        return False
    chance = (1 + 4 / np.sqrt(axes.shape[1])) * measured.variance / measured.num_replicates
    if np.sum(measured.mean**2) < 4 * tolerance + chance:
        return True
    return bool(measured.variance < tolerance) and kinks.tops_a_kink(
        state.objective, state.estimate, np.max(state.measured.values), axes, tolerance
    )


def _with_precise_value(state: FitState) -> FitState:
    """See `test_a_rough_likelihood_gets_more_replicates`."""
    state.objective.ledger.announce("estimating the likelihood")
    state = moves.with_replicates(state, NUM_REPLICATES)
    if monte_carlo.pooled_log_likelihood(state.measured.log_likelihoods)[1] > ROUGH_VALUE:
        state = moves.with_replicates(state, 2 * NUM_REPLICATES)
    return state
