"""The approach from a distant start, by Newton steps on the outer product of the scores.

That matrix (Berndt, Hall, Hall and Hausman, 1974) comes with every evaluation, so it follows a
curvature that changes by orders of magnitude.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from qngp_jax.identify.climbers.base import Climber, Footing, allowed_share, rough_whitening
from qngp_jax.identify.objective import Evaluations, Objective

MEMORY = 0.8
MOST_STALLS = 3
HUGE = 1e8  # the mean square of a score whose residuals are a hundred deviations
VANISHED = 1e-20  # of a score's mean square, over one step


@dataclasses.dataclass(frozen=True, kw_only=True)
class BHHH(Climber):
    is_bounded: np.ndarray
    num_steps: int  # in the data
    near_enough: float  # a squared, whitened gradient
    outer_product: np.ndarray
    direction: np.ndarray
    step_size: float = 1.0
    num_stalls: int = 0
    footing: Footing = Footing()

    @classmethod
    def begin(cls, start: np.ndarray, objective: Objective, **fields: Any) -> Self:
        size = len(start)
        return cls(
            start,
            np.eye(size),
            start,
            is_bounded=objective.is_bounded,
            num_steps=objective.num_steps,
            # On a smooth estimator BFGS takes over, and is faster near the top.
            near_enough=size if objective.estimator.is_smooth else 0.01,
            outer_product=np.zeros((size, size)),
            direction=np.zeros(size),
            **fields,
        )

    def advance(self, evaluation: Evaluations) -> Self:
        value, gradient = evaluation.values, evaluation.gradients
        is_finite = np.isfinite(value + gradient.sum() + evaluation.outer_products.sum())
        footing = self.footing.after(value if is_finite else np.nan)
        if footing.num_falls:
            point = self.estimate + (self.point - self.estimate) / 3
            return self.but(point=point, step_size=self.step_size / 2, footing=footing)
        if (is_lost := self._has_leapt_off(evaluation)).any():
            near = self.estimate + np.sign(self.point - self.estimate) * np.abs(self.estimate)
            return self.but(point=np.where(is_lost, near, self.point))
        outer_product = self._blended(evaluation.outer_products)
        # Far out every time step says the same, and their outer product has a rank of one.
        damping = 0.1 * self._unanimity(evaluation).max() ** 2 * self._is_huge(evaluation).any()
        whitening = rough_whitening(outer_product, self.point, self.is_bounded, damping)
        whitened, before = gradient @ whitening, np.linalg.solve(whitening, self.direction)
        step_size, num_stalls, steepness = self.step_size, self.num_stalls, whitened @ whitened
        if before.any() and whitened.any():
            agreement = before @ whitened / np.linalg.norm(before) / np.linalg.norm(whitened)
            step_size = _adapted(step_size, agreement)
            # A zigzag on a steep slope is no stall. See `test_steps_lengthen_where_they_agree`.
            num_stalls += agreement < 0.3 and steepness < 3 * len(whitened)
        return self.but(
            estimate=self.point,
            whitening=whitening,
            warm_start=evaluation.warm_starts,
            outer_product=outer_product,
            direction=whitening @ whitened,
            step_size=step_size,
            num_stalls=num_stalls,
            footing=footing,
            is_settled=num_stalls >= MOST_STALLS or steepness < self.near_enough,
        )._stepped(evaluation)

    def _has_leapt_off(self, evaluation: Evaluations) -> np.ndarray:
        """A parameter that barely shows gets a huge step, to where it no longer shows at all.

        The value need not fall, since the other parameters gain meanwhile.

        See `test_a_regime_that_barely_shows_is_not_thrown_out_of_sight`.
        """
        has_vanished = np.diag(evaluation.outer_products) < VANISHED * np.diag(self.outer_product)
        is_far = np.abs(self.point - self.estimate) > 2 * np.abs(self.estimate)
        return ~self.is_bounded & has_vanished & is_far

    def _blended(self, outer_product: np.ndarray) -> np.ndarray:
        """A moving average that forgets at once what has become much smaller.

        See `test_a_ridge_is_found_where_it_turns_back`.
        """
        old, new = np.diag(self.outer_product), np.diag(outer_product)
        kept = np.sqrt(np.minimum(1, 4 * new / np.where(old > 0, old, 1)))
        memory = MEMORY if self.footing.values else 0
        return memory * np.outer(kept, kept) * self.outer_product + (1 - memory) * outer_product

    def _is_huge(self, evaluation: Evaluations) -> np.ndarray:
        """Which noise levels are so small that nothing else matters yet.

        See `test_a_level_that_starts_a_thousand_deviations_away`.
        """
        squares = np.diag(evaluation.outer_products) / self.num_steps
        is_offset = (squares > 100) & (self._unanimity(evaluation) > 0.6)
        return self.is_bounded & ((squares > HUGE) | is_offset)

    def _unanimity(self, evaluation: Evaluations) -> np.ndarray:
        """For each parameter, the share of its terms' mean square that lies in their mean."""
        sums, squares = evaluation.scores.sum(axis=0), np.diag(evaluation.outer_products)
        beyond_chance = sums**2 / np.where(squares > 0, squares, 1) - 9
        return np.clip(beyond_chance / self.num_steps, 0, 1)

    def _stepped(self, evaluation: Evaluations) -> Self:
        size = self.step_size * allowed_share(self.step_size * self.direction, self.is_bounded)
        step = size * self.direction
        # A collapsed filter knows that it needs more noise, and little else.
        if evaluation.diagnostics.has_collapsed.any():
            step = np.where(self.is_bounded, size, min(size, 0.4)) * self.direction
        # A noise level that is far too small would otherwise creep, for its terms are so large.
        least, signs = np.sqrt(self._unanimity(evaluation)), np.sign(evaluation.gradients)
        is_creeping = self._is_huge(evaluation) & (least > 0.3) & (signs * step < least)
        return self.but(
            point=self.estimate + np.where(is_creeping, signs * least, step),
            step_size=max(size, min(1, self.step_size)),
        )


def _adapted(step_size: float, agreement: float) -> float:
    """Large residuals inflate the outer product, and then steps agree and must be longer.

    See `test_steps_lengthen_where_they_agree`.
    """
    if agreement > 0.7:
        return 1.5 * step_size
    if agreement < -0.8:
        return step_size / 2
    return max(step_size / 2, min(1, 1.5 * step_size)) if agreement < 0.3 else step_size
