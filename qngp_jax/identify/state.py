"""Where a fit stands. Every phase takes one of these, and returns another."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import optax

from qngp_jax.identify.climbers.base import Climber
from qngp_jax.identify.objective import Evaluations, Objective
from qngp_jax.identify.uncertainty import monte_carlo
from qngp_jax.identify.uncertainty.information import Information
from qngp_jax.identify.uncertainty.surface import Surface
from qngp_jax.policy.estimator import Estimator, Scatter

NUM_REPLICATES = 12  # which give a deviation to about 20%


class Request(NamedTuple):
    """What the user asked for."""

    start: np.ndarray
    num_starts: int
    optimizer: optax.GradientTransformation | None
    max_iterations: int
    tolerance: float
    wants_errors: bool
    is_robust: bool = False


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
    is_beaten: bool = False  # by a point that there were no iterations left to climb from

    # What has been tried, so that the fit does not go round in circles.
    best: tuple[float, Climber] | None = None  # a low estimate of its value
    forsaken: "FitState | None" = None  # where an earlier method had got to
    num_estimators: int = 0
    vetted_at: np.ndarray | None = None  # where this estimator was last held against others
    distrusted: tuple[Estimator, ...] = ()  # whose scores disagreed with their values
    tried: tuple[str, ...] = ()  # the detours that may be taken only so often
    may_step: bool = True  # whether one Newton step may still stand for the climb
    resumed_from: tuple[float, ...] = ()  # the values at tops that were not confirmed

    # The outcome.
    converged: bool | None = None
    wrong_scores: tuple[int, ...] = ()
    approximation: tuple[float, float] | None = None  # see `Estimator.approximation`
    surface: Surface | None = None  # if the top was found from values alone
    sandwich: np.ndarray | None = None  # turns the resolved axes into those of robust errors

    @classmethod
    def begin(cls, request: Request, objective: Objective) -> "FitState":
        start = request.start
        return cls(request, objective, Climber(start, np.eye(len(start)), start))

    def but(self, **changes: Any) -> "FitState":
        return dataclasses.replace(self, **changes)

    def begun_again(self) -> "FitState":
        """At the user's start, with this estimator.

        See `test_another_method_begins_again_at_the_start`.
        """
        kept = {name: getattr(self, name) for name in ("history", "num_estimators", "distrusted")}
        return self.begin(self.request, self.objective).but(**kept, forsaken=self.cut_short())

    def cut_short(self) -> "FitState":
        """A new method that has not yet caught up leaves the answer to the old one."""
        old, found = self.forsaken, self.but(converged=None, forsaken=None)
        is_behind = old and old.history and old.history[-1][1] >= self.history[-1][1]
        return old if old and is_behind else found

    def having_tried(self, detour: str) -> "FitState":
        return self.but(tried=(*self.tried, detour))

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
            is_beaten=False,
            level_ends={},
        )

    def using(self, estimator: Estimator) -> "FitState":
        return self.but(
            objective=self.objective.using(estimator),
            climber=self.climber.but(warm_start=None),
            vetted_at=None,
            may_step=True,
            replicates=None,
            information=None,
            level_ends={},
        )

    def checkpointed(self) -> "FitState":
        """An interrupt returns the last of these."""
        self.objective.ledger.checkpoint = self
        if self.history:
            self.objective.ledger.show(self.history[-1][1])
        return self

    @property
    def estimate(self) -> np.ndarray:
        return self.climber.estimate

    @property
    def is_spent(self) -> bool:
        return len(self.history) >= self.request.max_iterations

    @property
    def may_explore(self) -> bool:
        return self.request.optimizer is None and not self.is_spent

    @property
    def is_exact(self) -> bool:
        """Whether the climb has no noise: that of our own optimiser, on an exact likelihood."""
        return self.request.optimizer is None and self.objective.estimator.is_exact

    @property
    def level(self) -> tuple[float, float]:
        """The typical value at the estimate, and how far a single one strays from it."""
        return monte_carlo.level(self.measured)

    @property
    def measured(self) -> Evaluations:
        """The replicates, once they are taken."""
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
