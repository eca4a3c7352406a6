"""Climbs on a tempered likelihood, which lead away from false and narrow maxima."""

import dataclasses
from typing import Self

import numpy as np

from qngp_jax.identify.climbers.bhhh import BHHH
from qngp_jax.identify.objective import Evaluations

NUM_AVERAGED = 20


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealer(BHHH):
    """Travels along a ridge before the noise levels, which smooth it, have time to shrink.

    The outer product overstates the curvature along a ridge, and momentum makes up for that.
    """

    length: int
    powers: tuple[float, float]  # the first and the last
    floor: np.ndarray | float = -np.inf  # under the parameters, which sinks as the climb goes on
    velocity: np.ndarray | float = 0.0
    visited: tuple[np.ndarray, ...] = ()

    def scheduled(self) -> Self:
        progress = len(self.visited) / max(self.length, 1)
        return self.but(
            power=float(np.interp(progress, [0, 1], self.powers)),
            point=np.maximum(self.point, self.floor - 7.5 * progress),
        )

    def _stepped(self, evaluation: Evaluations) -> Self:
        velocity = 0.9 * self.velocity + 0.4 * self.direction
        step = np.where(self.is_bounded, np.clip(0.2 * self.direction, -1, 1), velocity)
        return self.but(point=self.estimate + step, velocity=velocity)

    def advance(self, evaluation: Evaluations) -> Self:
        moved = super().advance(evaluation)
        visited = (*self.visited, moved.estimate)
        if len(visited) >= self.length:
            return moved.but(estimate=np.mean(visited[-NUM_AVERAGED:], axis=0), is_settled=True)
        return moved.but(visited=visited, is_settled=False).scheduled()
