"""Where a fit stands, and the moves that it can make from there."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from qngp_jax.identify import noise, starts
from qngp_jax.identify.climber import Climber, rough_basis
from qngp_jax.identify.information import Information
from qngp_jax.identify.objective import Evaluations, Objective, join, usable
from qngp_jax.identify.other_optimizers import OptaxClimber
from qngp_jax.identify.quasi_newton import QNGPClimber
from qngp_jax.identify.scoring import ScoringClimber

MOST_APPROACH_STEPS = 60
MOST_FINAL_STEPS = 30
CLOSE_RACE = 10.0  # in log-likelihood


def is_settled(climber: Climber) -> bool:
    return climber.is_settled


@dataclasses.dataclass
class Course:
    """Holds the best that is known at every moment, so that an interrupt loses nothing."""

    objective: Objective
    start: np.ndarray
    optimizer: Any
    max_iterations: int
    announce: Callable[[str], Any]

    climber: Climber = dataclasses.field(init=False)
    history: list[tuple[np.ndarray, float]] = dataclasses.field(default_factory=list)
    replicates: Evaluations | None = None  # at the current estimate
    information: Information | None = None

    def __post_init__(self) -> None:
        self.climber = Climber(self.start, np.eye(len(self.start)))

    @property
    def estimate(self) -> np.ndarray:
        return self.climber.estimate

    @property
    def is_spent(self) -> bool:
        return len(self.history) >= self.max_iterations

    def basis(self) -> np.ndarray:
        """Directions one standard error long, or the best guess at them."""
        return self.guessed_basis() if self.information is None else self.information.resolved

    def guessed_basis(self) -> np.ndarray:
        rows = None if self.replicates is None else usable(self.replicates)
        if rows is None or not len(rows.values):
            return self.climber.basis
        return noise.estimated_basis(rows, self.estimate, self.objective.is_bounded)

    def replicate(self, count: int = noise.NUM_REPLICATES) -> Evaluations:
        """At least `count` evaluations at the estimate."""
        if self.replicates is None:
            self.replicates = self.objective.replicate(self.estimate, count)
        elif (missing := count - len(self.replicates.values)) > 0:
            more = self.objective.replicate(self.estimate, missing)
            self.replicates = join([self.replicates, more])
        return self.replicates

    @contextlib.contextmanager
    def detour(self) -> Iterator[None]:
        """For moves that may lead downhill. An interrupt takes the fit back to where they began."""
        before = self.climber, self.replicates, self.information, self.objective.problem
        try:
            yield
        except KeyboardInterrupt:
            self.climber, self.replicates, self.information, self.objective.problem = before
            raise

    def first_basis(self, point: np.ndarray, evaluations: Evaluations) -> np.ndarray:
        outer_product = usable(evaluations).outer_products.mean(axis=0)
        return rough_basis(outer_product, point, self.objective.is_bounded)

    def _main_climber(self, point: np.ndarray, basis: np.ndarray) -> Climber:
        if self.optimizer is None:
            return QNGPClimber(point, basis, self.objective.is_bounded)
        return OptaxClimber(point, basis, self.optimizer, self.objective)

    def first_climber(self, point: np.ndarray, evaluations: Evaluations) -> Climber:
        if self.optimizer is None:
            return ScoringClimber(point, self.objective)
        return self._main_climber(point, self.first_basis(point, evaluations))

    def rivals(self, guide: Evaluations, count: int) -> list[Climber]:
        """Climbers scattered around the start."""
        scattered = starts.scatter(self.objective, self.start, guide, count)
        return [self.first_climber(*rival) for rival in scattered]

    def climb(
        self, climbers: list[Climber], is_done: Callable[[Climber], bool], limit: int
    ) -> None:
        """Advances the climbers side by side, so that their filters can share out the devices."""
        self.announce("climbing")
        self.climber = climbers[0]
        for _ in range(min(limit, self.max_iterations - len(self.history))):
            active = [climber for climber in climbers if not is_done(climber)]
            if not active:
                return
            result = self.objective([climber.point for climber in active])
            for row, climber in enumerate(active):
                climber.advance(jax.tree.map(operator.itemgetter(row), result))
            best = int(np.argmax(np.nan_to_num(result.values, nan=-np.inf)))
            self.history.append((active[best].estimate, result.values[best]))
            self.replicates = None
            if self.information is not None and not self.information.holds_at(self.estimate):
                self.information = None

    def race(self, climbers: list[Climber]) -> list[float]:
        """Approaches the top with each and keeps the highest. Returns the heights of several."""
        self.climb(climbers, is_settled, MOST_APPROACH_STEPS)
        if len(climbers) == 1:
            return []
        heights = [self._height(climber) for climber in climbers]
        close = np.flatnonzero(np.array(heights) > max(heights) - CLOSE_RACE)
        # The approach can settle a few units short of its top, so a close race is run to the end.
        if self.optimizer is None and len(close) > 1 and not self.is_spent:
            finalists = [self._main_climber(climbers[i].estimate, climbers[i].basis) for i in close]
            self.climb(finalists, lambda climber: climber.shortfall < 0.1, MOST_FINAL_STEPS)
            for i, finalist in zip(close, finalists, strict=True):
                if (height := self._height(finalist)) > heights[i]:
                    climbers[i], heights[i] = finalist, height
        self.climber, self.replicates = climbers[int(np.argmax(heights))], None
        return heights

    def _height(self, climber: Climber) -> float:
        values = self.objective.replicate(climber.estimate, 4).values
        return float(np.median(np.where(np.isnan(values), -np.inf, values)))

    def resume_at(self, point: np.ndarray, basis: np.ndarray) -> None:
        self.climber, self.replicates = self._main_climber(point, basis), None

    def take_over(self) -> None:
        """Starts the optimiser proper, from the estimate and the best guess at its curvature."""
        self.replicate()
        self.climber = self._main_climber(self.estimate, self.basis())

    def start_afresh(self, point: np.ndarray) -> None:
        """After the filter has changed, or the estimate has leapt."""
        self.replicates = self.information = None
        if self.optimizer is None:
            self.race([ScoringClimber(point, self.objective)])
        self.take_over()
