"""Gives the estimator what the fit has measured, and takes the successor that it names."""

import dataclasses

import numpy as np

from qngp_jax.filters.health import Diagnostics
from qngp_jax.identify import monte_carlo, moves, thresholds
from qngp_jax.identify.objective import Evaluations
from qngp_jax.identify.state import FitState
from qngp_jax.policy.estimator import Estimator, Scatter


@dataclasses.dataclass(frozen=True)
class _Evidence:
    state: FitState

    @property
    def scatter(self) -> Scatter:
        return self.state.scatter

    @property
    def diagnostics(self) -> Diagnostics:
        return self.state.measured.diagnostics

    @property
    def is_strained(self) -> bool:
        state, measured = self.state, self.scatter
        # A poor fit strains any filter, so its noise says little until the slope has levelled.
        if np.sum(measured.mean**2) > 2 * (len(state.estimate) + measured.variance):
            return False
        return (
            monte_carlo.loses_track(state.measured, measured)
            or state.num_needed > state.request.max_iterations / 3
            or monte_carlo.is_biased(measured, state.request.tolerance)
        )

    @property
    def is_familiar(self) -> bool:
        state = self.state
        if state.vetted_at is None:
            return False
        gap = np.linalg.lstsq(state.guessed_whitening, state.estimate - state.vetted_at)[0]
        return bool(np.mean(gap**2) < 1)

    @property
    def num_rows(self) -> int:
        return self.state.objective.num_steps

    def scatter_of(self, rival: Estimator) -> Scatter:
        objective = self.state.objective.using(rival)
        replicates = objective.replicate(self.state.estimate, thresholds.NUM_REPLICATES)
        return monte_carlo.scatter(replicates, self.state.whitening)

    def values_of(self, rival: Estimator) -> np.ndarray:
        objective = self.state.objective.using(rival)
        return objective.replicate_values(self.state.estimate, thresholds.NUM_REPLICATES // 2)


def if_allowed(state: FitState, estimator: Estimator | None) -> Estimator | None:
    if estimator is None or state.num_estimators >= thresholds.MOST_ESTIMATORS:
        return None
    return None if any(map(estimator.shares_score_with, state.distrusted)) else estimator


def correction(state: FitState, runs: Evaluations) -> Estimator | None:
    """Another estimator, if the runs show that this one is the wrong choice."""
    estimator = state.objective.estimator
    if np.any(estimator.refuses_score(runs.diagnostics)):
        fault = estimator.score_fault(runs.diagnostics)
        raise ValueError(f"This `score` or `method` cannot give the right gradient: {fault}.")
    return if_allowed(state, estimator.corrected(runs.diagnostics, not runs.is_finite.any()))


def switched(state: FitState, estimator: Estimator) -> FitState:
    is_new_method = not estimator.goes_on_from(state.objective.estimator)
    state = state.using(estimator).but(num_estimators=state.num_estimators + 1)
    if not is_new_method or state.is_spent:
        return moves.start_afresh(state, state.estimate)
    # The old method may have led the fit astray, so the new one begins at the user's start.
    kept = {name: getattr(state, name) for name in ("history", "num_estimators", "distrusted")}
    return FitState.begin(state.request, state.objective).but(**kept)


def correct(state: FitState) -> FitState:
    """Changes an estimator whose assumptions have failed at the estimate."""
    better = correction(state, state.measured)
    return state if better is None else switched(state, better)


def refine(state: FitState) -> FitState:
    """Changes an estimator that is too noisy or biased, or that another beats."""
    if state.is_spent:
        return state
    evidence = _Evidence(state)
    if (better := if_allowed(state, state.objective.estimator.refined(evidence))) is not None:
        return switched(state, better)
    return state if evidence.is_familiar else state.but(vetted_at=state.estimate)


def refine_again(state: FitState) -> FitState:
    """The measured curvature can show noise and bias that the guess at it hid."""
    return refine(state) if _Evidence(state).is_strained else state
