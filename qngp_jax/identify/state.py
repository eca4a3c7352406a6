"""Where a fit stands. Every stage takes one of these, and returns another."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import optax

from qngp_jax.identify import monte_carlo
from qngp_jax.identify.climbers.base import Climber
from qngp_jax.identify.information import Information
from qngp_jax.identify.objective import Evaluations, Objective
from qngp_jax.policy.estimator import Estimator, Scatter


class Request(NamedTuple):
    """What the user asked for."""

    start: np.ndarray
    num_starts: int
    optimizer: optax.GradientTransformation | None
    max_iterations: int
    tolerance: float
    wants_errors: bool


@dataclasses.dataclass(frozen=True, eq=False)
class FitState:
    request: Request
    objective: Objective
    climber: Climber
    history: tuple[tuple[np.ndarray, float], ...] = ()  # each iteration's estimate and value
    start_values: tuple[float, ...] = ()  # where each of several starts led

    # Measured at the estimate, and forgotten when it moves.
    replicates: Evaluations | None = None
    information: Information | None = None
    level_ends: Mapping[int, int] = dataclasses.field(default_factory=dict)  # see `boundary.Walk`

    # What has been tried, so that the fit does not go round in circles.
    has_approached: bool = False
    best: tuple[float, Climber] | None = None  # a low estimate of its value
    num_estimators: int = 0
    vetted_at: np.ndarray | None = None  # where this estimator was last held against others
    distrusted: tuple[Estimator, ...] = ()  # whose scores disagreed with their values
    num_anneals: int = 0
    has_reheated: bool = False
    has_scattered: bool = False
    polished: Climber | None = None  # which may be done once
    is_polishing: bool = False  # so that the climb was left out
    resumed_from: tuple[float, ...] = ()  # the values at tops that were not confirmed
    is_on_detour: bool = False  # which may lead downhill, and so is no answer to an interrupt

    # The outcome.
    converged: bool | None = None
    wrong_scores: tuple[int, ...] = ()

    @classmethod
    def begin(cls, request: Request, objective: Objective) -> "FitState":
        start = request.start
        return cls(request, objective, Climber(start, np.eye(len(start)), start))

    def but(self, **changes: Any) -> "FitState":
        return dataclasses.replace(self, **changes)

    def moved_to(self, climber: Climber) -> "FitState":
        objective, information = self.objective, self.information
        if climber.warm_start is not None:
            objective = dataclasses.replace(objective, warm_start=climber.warm_start)
        if information is not None and not information.holds_at(climber.estimate):
            information = None
        return self.but(
            objective=objective,
            climber=climber,
            replicates=None,
            information=information,
            is_polishing=False,
            level_ends={},
        )

    def using(self, estimator: Estimator) -> "FitState":
        return self.but(
            objective=self.objective.using(estimator),
            climber=self.climber.but(warm_start=None),
            vetted_at=None,
            polished=None,
            replicates=None,
            information=None,
            level_ends={},
        )

    def checkpointed(self) -> "FitState":
        if not self.is_on_detour:
            self.objective.ledger.checkpoint = self
        return self

    @property
    def estimate(self) -> np.ndarray:
        return self.climber.estimate

    @property
    def is_spent(self) -> bool:
        return len(self.history) >= self.request.max_iterations

    @property
    def measured(self) -> Evaluations:
        """The replicates, for stages that come after they are taken."""
        assert self.replicates is not None
        return self.replicates

    @functools.cached_property
    def guessed_whitening(self) -> np.ndarray:
        rows = None if self.replicates is None else self.replicates.usable()
        if rows is None or not len(rows.values):
            return self.climber.whitening
        return monte_carlo.guessed_whitening(rows, self.estimate, self.objective.is_bounded)

    @property
    def whitening(self) -> np.ndarray:
        """Directions one standard error long, or the best guess at them."""
        return self.guessed_whitening if self.information is None else self.information.resolved

    @functools.cached_property
    def scatter(self) -> Scatter:
        return monte_carlo.scatter(self.measured, self.whitening)

    @property
    def num_needed(self) -> float:
        """Evaluations to average, by the measured noise."""
        return self.scatter.variance / (2 * self.request.tolerance)
