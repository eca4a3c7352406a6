"""What every climber is, and what they share."""

import dataclasses
from typing import Any, Self

import numpy as np

from qngp_jax.identify.objective import Evaluations

RIDGE = 1e-5
PATIENCE = 5
CLIFF = 10.0  # a fall of the log-likelihood that is a step too far, and not noise


@dataclasses.dataclass(frozen=True)
class Climber:
    estimate: np.ndarray
    whitening: np.ndarray  # whitening @ whitening.T is the best guess at the inverse curvature
    point: np.ndarray  # where to evaluate next
    _: dataclasses.KW_ONLY
    draw: int | None = None  # for the same random numbers at every step
    power: float = 1.0  # of the observation density, at the next evaluation
    warm_start: Any = None
    num_averaged: float = 1.0
    shortfall: float = np.inf  # the estimated gap to the maximum, noise included
    is_settled: bool = False

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def is_precise(self, target: float, num_needed: float) -> bool:
        """Whether it is within `target` of the top, and has averaged enough evaluations."""
        return self.shortfall <= target and self.num_averaged >= num_needed

    def advance(self, evaluation: Evaluations) -> Self:
        """Takes the one evaluation at `point`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Footing:
    """Tells a step over a cliff from a filter's noise, by the values of the accepted steps."""

    values: tuple[float, ...] = ()
    num_falls: int = 0
    depth: float = 0.0

    def after(self, value: float) -> "Footing":
        """Has falls if the step must be undone. A fall that shorter steps do not cure is noise."""
        # Judged by the worst recent value, since a filter's errors have a long lower tail.
        if self.values and value < min(self.values) - CLIFF:
            depth = self.values[-1] - value
            if self.num_falls < PATIENCE or depth < self.depth / 2:
                return Footing(self.values, self.num_falls + 1, depth)
        if not np.isfinite(value):
            return Footing(self.values, self.num_falls + 1, np.inf)
        return Footing((*self.values[-14:], value))


def allowed_share(step: np.ndarray, is_bounded: np.ndarray) -> float:
    """A variance should not change by more than a factor of e at once, whatever its units."""
    return 1 / np.abs(step[is_bounded]).max(initial=1)


def rough_whitening(
    outer_product: np.ndarray, point: np.ndarray, is_bounded: np.ndarray, damping: float = 0
) -> np.ndarray:
    """Whitens by the outer product of the scores, with a ridge that no change of units alters."""
    outer_product = np.nan_to_num(outer_product, posinf=0, neginf=0)
    diagonal = np.diag(outer_product)
    unseen = ~is_bounded & ~(diagonal > 0)
    scale = (diagonal + is_bounded + unseen / np.clip(np.abs(point), 1, 1e100) ** 2) ** -0.5
    correlation = scale[:, None] * outer_product * scale
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    return scale[:, None] * (vectors * (np.abs(values) + RIDGE + damping) ** -0.5) @ vectors.T
