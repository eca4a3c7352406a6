"""An optimiser on its way uphill, fed one evaluation at a time."""

import numpy as np

from qngp_jax.identify.objective import Evaluations

RIDGE = 1e-5
PATIENCE = 5


class Climber:
    """`basis` whitens: basis @ basis.T is the best guess at the inverse curvature."""

    num_averaged: float = 1.0
    shortfall: float = np.inf  # the estimated gap to the maximum, noise included
    is_settled: bool = False  # near enough to the top that the noise is worth measuring

    def __init__(self, start: np.ndarray, basis: np.ndarray) -> None:
        self.point = start  # where to evaluate next
        self.estimate, self.basis = start, basis

    def advance(self, evaluation: Evaluations) -> None:
        """Takes the one evaluation at `point`."""
        raise NotImplementedError


class Footing:
    """Tells a step over a cliff from the filter's noise, by the values of the accepted steps."""

    def __init__(self) -> None:
        self.values: list[float] = []
        self._num_falls, self._depth = 0, 0.0

    def accept(self, value: float) -> None:
        self.values.append(value)
        self._num_falls = 0

    def must_retreat(self, value: float) -> bool:
        """A fall that shorter steps do not cure is the filter's noise, and is accepted."""
        # Judged by the worst recent value, since a filter's errors have a long lower tail.
        if not (self.values and value < min(self.values[-15:]) - 10):
            return False
        before, self._depth = self._depth, self.values[-1] - value
        self._num_falls += 1
        return self._num_falls <= PATIENCE or self._depth < before / 2


def allowed_share(step: np.ndarray, is_bounded: np.ndarray) -> float:
    """A variance should not change by more than a factor of e at once, whatever its units."""
    return 1 / np.abs(step[is_bounded]).max(initial=1)


def rough_basis(
    outer_product: np.ndarray, point: np.ndarray, is_bounded: np.ndarray, damping: float = 0
) -> np.ndarray:
    """Whitens by the outer product of the scores, with a ridge that no change of units alters."""
    diagonal = np.diag(outer_product)
    unseen = ~is_bounded & ~(diagonal > 0)
    scale = (diagonal + is_bounded + unseen / np.maximum(np.abs(point), 1) ** 2) ** -0.5
    correlation = outer_product * np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    return scale[:, None] * (vectors * (np.abs(values) + RIDGE + damping) ** -0.5) @ vectors.T
