"""BFGS, for a likelihood that is exact, or smooth once its random numbers are held.

The line search asks for the weak Wolfe conditions, with which BFGS also finds a top on a kink
(Lewis and Overton, 2013). `whitening` may have fewer columns than rows, to climb in a subspace.
"""

import dataclasses
from typing import Self

import numpy as np

from qngp_jax.identify.climbers.base import Climber, allowed_share
from qngp_jax.identify.objective import Evaluations, Objective

# Evaluations without progress. Finding a kink takes many, and amid noise they are wasted.
EXACT_PATIENCE = 30
NOISY_PATIENCE = 6


@dataclasses.dataclass(frozen=True, kw_only=True)
class BFGS(Climber):
    is_bounded: np.ndarray
    precision: float
    patience: int
    value: float = -np.inf
    gradient: np.ndarray | None = None  # at the estimate
    share: float = 1.0  # of the Newton step
    bracket: tuple[float, float] = (0.0, np.inf)  # shares that were too short and too long
    record: tuple[float, float] = (-np.inf, np.inf)  # the value and shortfall at the last progress
    num_idle: int = 0

    @classmethod
    def begin(
        cls, start: np.ndarray, whitening: np.ndarray, objective: Objective, precision: float
    ) -> Self:
        return cls(
            start,
            whitening,
            start,
            draw=int(objective.ledger.fresh_draws(1)[0]),
            is_bounded=objective.is_bounded,
            precision=precision,
            patience=EXACT_PATIENCE if objective.estimator.is_exact else NOISY_PATIENCE,
        )

    def is_precise(self, target: float, num_needed: float) -> bool:
        return self.is_settled

    def _trying(self, share: float, bracket: tuple[float, float]) -> Self:
        assert self.gradient is not None
        direction = self.whitening @ (self.gradient @ self.whitening)
        share *= allowed_share(share * direction, self.is_bounded)
        return self.but(
            point=self.estimate + share * direction,
            share=share,
            bracket=bracket,
            num_idle=self.num_idle + 1,
            is_settled=self.shortfall < self.precision or self.num_idle >= self.patience,
        )

    def _accepting(self, evaluation: Evaluations, whitening: np.ndarray) -> Self:
        value, shortfall = evaluation.values, np.sum((evaluation.gradients @ whitening) ** 2) / 2
        has_risen = value > self.record[0] + 100 * self.precision + evaluation.value_errors
        has_progressed = has_risen or shortfall < self.record[1] / 2
        return self.but(
            estimate=self.point,
            whitening=whitening,
            warm_start=evaluation.warm_starts,
            shortfall=shortfall,
            value=value,
            gradient=evaluation.gradients,
            record=(value, shortfall) if has_progressed else self.record,
            num_idle=0 if has_progressed else self.num_idle,
        )._trying(1.0, (0.0, np.inf))

    def advance(self, evaluation: Evaluations) -> Self:
        if self.gradient is None:
            if not evaluation.is_finite:
                return self.but(is_settled=True)
            return self._accepting(evaluation, self.whitening)
        (short, long), old = self.bracket, self.gradient @ self.whitening
        new = np.where(evaluation.is_finite, evaluation.gradients, 0) @ self.whitening
        step, gain = self.share * old, evaluation.values - self.value
        before, after = step @ old, step @ new
        # Where the values are lost in their own error, the slopes decide.
        looks_higher = gain > -2 * evaluation.value_errors and before + after > 0
        if not (evaluation.is_finite and (gain > 1e-4 * before or looks_higher)):
            parabola = before / (2 * (before - gain)) if evaluation.is_finite and gain < 0 else 0.25
            share = (short + self.share) / 2 if short else self.share * max(parabola, 0.1)
            return self._trying(share, (short, self.share))
        is_capped = np.abs(self.point - self.estimate)[self.is_bounded].max(initial=0) > 0.99
        if after > 0.9 * before and not is_capped and self.num_idle < self.patience - 1:
            share = 4 * self.share if long == np.inf else (self.share + long) / 2
            return self._trying(share, (self.share, long))
        whitening, bend = self.whitening, before - after
        if bend > 0.01 * before:
            change = step / np.sqrt(bend * (step @ step)) - (old - new) / bend
            whitening = whitening + np.outer(whitening @ step, change)
        return self._accepting(evaluation, whitening)
