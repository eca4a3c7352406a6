"""Gives the estimator what the fit has measured, and takes the successor that it names."""

import dataclasses

import numpy as np

from qngp_jax.filters.health import Diagnostics
from qngp_jax.identify.objective import Evaluations
from qngp_jax.identify.state import NUM_REPLICATES, FitState
from qngp_jax.identify.uncertainty import monte_carlo
from qngp_jax.policy.estimator import Estimator, Scatter

MOST_ESTIMATORS = 10  # changes of estimator, which could otherwise go round in a circle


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
    def is_too_noisy(self) -> bool:
        return is_too_noisy(self.state)

    @property
    def was_vetted_nearby(self) -> bool:
        state = self.state
        if state.vetted_at is None:
            return False
        gap = np.linalg.lstsq(state.guessed_whitening, state.estimate - state.vetted_at)[0]
        return bool(np.mean(gap**2) < 1)

    @property
    def num_rows(self) -> int:
        return self.state.objective.num_steps

    @property
    def tolerance(self) -> float:
        return self.state.request.tolerance

    def scatter_of(self, rival: Estimator, count: int = NUM_REPLICATES) -> Scatter:
        objective = self.state.objective.using(rival)
        objective.prepare(self.state.estimate)
        replicates = objective.replicate(self.state.estimate, count)
        return monte_carlo.scatter(replicates, self.state.whitening)

    def values_of(self, rival: Estimator) -> np.ndarray:
        objective = self.state.objective.using(rival)
        count = 1 if rival.is_exact else NUM_REPLICATES // 2
        return objective.values(np.tile(self.state.estimate, (count, 1)), self.state.estimate)


def approximation(state: FitState) -> tuple[float, float] | None:
    return state.objective.estimator.approximation(_Evidence(state))


def if_allowed(state: FitState, estimator: Estimator | None) -> Estimator | None:
    if estimator is None or state.num_estimators >= MOST_ESTIMATORS:
        return None
    return None if any(map(estimator.shares_score_with, state.distrusted)) else estimator


def correction(state: FitState, runs: Evaluations) -> Estimator | None:
    """Another estimator, if the runs show that this one is the wrong choice."""
    estimator = state.objective.estimator
    if np.any(estimator.refuses_score(runs.diagnostics)):
        fault = estimator.score_fault(runs.diagnostics)
        raise ValueError(f"This `score` or `method` cannot give the right gradient: {fault}.")
    return if_allowed(state, estimator.corrected(runs.diagnostics, not runs.is_finite.any()))


def is_too_noisy(state: FitState) -> bool:
    """Whether noise or bias keeps the fit from its tolerance."""
    measured = state.scatter
    # A poor fit strains any filter, so its noise says little until the slope has levelled.
    if np.sum(measured.mean**2) > 2 * (len(state.estimate) + measured.variance):
        return False
    return (
        monte_carlo.loses_track(state.measured, measured)
        or state.num_needed > state.request.max_iterations / 3
        or monte_carlo.is_biased(measured, state.request.tolerance)
    )


def refinement(state: FitState) -> tuple[FitState, Estimator | None]:
    """Another estimator, if this one is too noisy or biased, or is beaten by it."""
    if state.is_spent:
        return state, None
    evidence = _Evidence(state)
    better = if_allowed(state, state.objective.estimator.refined(evidence))
    return state if evidence.was_vetted_nearby else state.but(vetted_at=state.estimate), better
