"""The approach from a distant start, by Newton steps on the outer product of the scores.

That matrix (Berndt, Hall, Hall and Hausman, 1974) comes with every evaluation, so it follows a
curvature that changes by orders of magnitude. It then becomes the prior mean of `qngp`.
"""

import numpy as np

from qngp_jax.identify.climber import Climber, Footing, allowed_share, rough_basis
from qngp_jax.identify.objective import Evaluations, Objective
from qngp_jax.statespace.health import collapses

MEMORY = 0.8
MOST_STALLS = 3
HUGE = 1e8  # the mean square of a score whose residuals are a hundred deviations


class ScoringClimber(Climber):
    def __init__(self, start: np.ndarray, objective: Objective) -> None:
        super().__init__(start, np.eye(len(start)))
        self._is_bounded = objective.is_bounded
        self._outer_product = np.zeros((len(start), len(start)))
        self._direction = np.zeros(len(start))
        self._step_size, self._num_stalls = 1.0, 0
        self._num_steps, self._footing = objective.num_steps, Footing()

    def _blend(self, outer_product: np.ndarray) -> None:
        """A moving average that forgets at once what has become much smaller."""
        old, new = np.diag(self._outer_product), np.diag(outer_product)
        kept = np.sqrt(np.minimum(1, 4 * new / np.where(old > 0, old, 1)))
        memory = MEMORY if self._footing.values else 0
        self._outer_product *= memory * np.outer(kept, kept)
        self._outer_product += (1 - memory) * outer_product

    def advance(self, evaluation: Evaluations) -> None:
        value, gradient = evaluation.values, evaluation.gradients
        is_finite = np.isfinite(value + gradient.sum() + evaluation.outer_products.sum())
        if self._footing.must_retreat(value) or not is_finite:
            self.point = self.estimate + (self.point - self.estimate) / 3
            self._step_size /= 2
            return
        self._blend(evaluation.outer_products)
        # Far out every time step says the same, and their outer product has a rank of one.
        damping = 0.1 * self._unanimity(evaluation).max() ** 2 * self._is_huge(evaluation).any()
        self.basis = rough_basis(self._outer_product, self.point, self._is_bounded, damping)
        whitened, before = gradient @ self.basis, np.linalg.solve(self.basis, self._direction)
        if before.any() and whitened.any():
            agreement = before @ whitened / np.linalg.norm(before) / np.linalg.norm(whitened)
            self._adapt_step_size(agreement)
            self._num_stalls += agreement < 0.3 and whitened @ whitened < 3 * len(whitened)
        self._direction = self.basis @ whitened
        self.estimate = self.point
        self._footing.accept(value)
        self.point = self.point + self._step(evaluation)
        self.is_settled = self._num_stalls >= MOST_STALLS or whitened @ whitened < 0.01

    def _is_huge(self, evaluation: Evaluations) -> np.ndarray:
        """Which noise levels are so small that nothing else matters yet."""
        squares = np.diag(evaluation.outer_products) / self._num_steps
        is_offset = (squares > 100) & (self._unanimity(evaluation) > 0.6)
        return self._is_bounded & ((squares > HUGE) | is_offset)

    def _unanimity(self, evaluation: Evaluations) -> np.ndarray:
        """For each parameter, the share of its terms' mean square that lies in their mean."""
        sums, squares = evaluation.scores.sum(axis=0), np.diag(evaluation.outer_products)
        beyond_chance = sums**2 / np.where(squares > 0, squares, 1) - 9
        return np.clip(beyond_chance / self._num_steps, 0, 1)

    def _step(self, evaluation: Evaluations) -> np.ndarray:
        share = allowed_share(self._step_size * self._direction, self._is_bounded)
        sizes = np.full(len(self.point), share * self._step_size)
        self._step_size = max(sizes[0], min(1, self._step_size))
        # A collapsed filter knows that it needs more noise, and little else.
        if collapses(evaluation.verdicts.least_effective_size).any():
            sizes = np.where(self._is_bounded, sizes, np.minimum(sizes, 0.4))
        step = sizes * self._direction
        # A noise level that is far too small would otherwise creep, for its terms are so large.
        least, signs = np.sqrt(self._unanimity(evaluation)), np.sign(evaluation.gradients)
        is_creeping = self._is_huge(evaluation) & (least > 0.3) & (signs * step < least)
        return np.where(is_creeping, signs * least, step)

    def _adapt_step_size(self, agreement: float) -> None:
        """Large residuals inflate the outer product, and then steps agree and must be longer."""
        if agreement > 0.7:
            self._step_size *= 1.5
        elif agreement < -0.8:
            self._step_size /= 2
        elif agreement < 0.3:
            self._step_size = max(self._step_size / 2, min(1, 1.5 * self._step_size))
