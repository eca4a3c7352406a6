"""Climbs on a smoothed likelihood, which lead away from false and narrow maxima.

They raise the observation density to a power below one. Whoever runs them restores it.
"""

import numpy as np

from qngp_jax.identify.objective import Evaluations, Objective
from qngp_jax.identify.scoring import ScoringClimber

LITTLE_NOISE = 0.05  # as a share of the particles' variance
LONG_FALL = 4.0  # in logarithm
NUM_AVERAGED = 20


class _RidgeClimber(ScoringClimber):
    """Travels along a ridge before the noise levels, which smooth it, have time to shrink.

    The outer product overstates the curvature along a ridge, and momentum makes up for that.
    """

    def __init__(self, start: np.ndarray, objective: Objective, num_steps: int) -> None:
        super().__init__(start, objective)
        self._objective, self._length = objective, max(num_steps, 1)
        self._velocity = np.zeros(len(start))
        self._visited: list[np.ndarray] = []
        self._prepare(0)

    def _prepare(self, progress: float) -> None:
        """Sets up the next evaluation. `progress` runs from zero to one."""
        raise NotImplementedError

    def _step(self, evaluation: Evaluations) -> np.ndarray:
        self._velocity = 0.9 * self._velocity + 0.4 * self._direction
        return np.where(self._is_bounded, np.clip(0.2 * self._direction, -1, 1), self._velocity)

    def advance(self, evaluation: Evaluations) -> None:
        super().advance(evaluation)
        self._visited.append(self.estimate)
        self._prepare(len(self._visited) / self._length)
        self.is_settled = len(self._visited) >= self._length
        if self.is_settled:
            self.estimate = np.mean(self._visited[-NUM_AVERAGED:], axis=0)


class Annealer(_RidgeClimber):
    """A filter that loses track has a biased score, which can hold a fit far from the top."""

    def __init__(self, start: np.ndarray, objective: Objective, max_iterations: int) -> None:
        super().__init__(start, objective, min(250, max_iterations // 4))

    def _prepare(self, progress: float) -> None:
        self._objective.temper(0.5 + 0.45 * progress)


def vanishing_noise(
    objective: Objective, point: np.ndarray, start: np.ndarray, replicates: Evaluations
) -> np.ndarray:
    """Which parameters have fallen far towards a bound, if next to no process noise is left."""
    is_faint = np.median(replicates.noise_shares) <= LITTLE_NOISE
    return objective.is_bounded & (point < start - LONG_FALL) & is_faint


class Reheater(_RidgeClimber):
    """As process noise vanishes, narrow maxima appear. This raises it, and lowers it slowly."""

    def __init__(
        self, start: np.ndarray, objective: Objective, max_iterations: int, levels: np.ndarray
    ) -> None:
        """`levels` holds the user's start for the noise parameters, and -inf for the others."""
        self._levels = levels
        super().__init__(start, objective, min(150, max_iterations // 7))

    def _prepare(self, progress: float) -> None:
        self._objective.temper(0.7)
        self.point = np.maximum(self.point, self._levels - 2.5 - 7.5 * progress)
