"""Random effects: how many nodes, around the filter that the rest of the model calls for."""

import dataclasses
from typing import Any

import numpy as np

from qngp_jax.data.prepare import Series
from qngp_jax.filters import health
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.mixed import MOST_FOR_QUADRATURE, Mixed
from qngp_jax.policy.estimator import PARTICLE_GROWTH, Estimator, Evidence

FIRST_NODES = {1: 16, 2: 49, 3: 125, 4: 256}  # of a quadrature, by the number of effects
FIRST_DRAWS = (128, 32)  # around an exact filter, and around particles
FEWER = 8  # times, are the particles of the filter for each draw
MOST_NODES = 4096


@dataclasses.dataclass(frozen=True)
class ForMixed(Estimator):
    inner: Estimator

    @classmethod
    def around(cls, inner: Estimator, count: int | None = None) -> "ForMixed":
        own, size = inner.filter, inner.filter.model.effects.size
        if count is None and inner.is_exact and size <= MOST_FOR_QUADRATURE:
            count = FIRST_NODES[size]
        count = count or max(FIRST_DRAWS[not inner.is_exact], 8 * size)
        return cls(Mixed(own.model, own.layout, own.structure, own, count), inner)

    def _around(self, inner: Estimator | None) -> "ForMixed | None":
        return None if inner is None else self.around(inner)

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        return self._around(self.inner.corrected(diagnostics, has_failed))

    def rescored(self) -> Estimator | None:
        return self._around(self.inner.rescored())

    def approximation(self, evidence: Evidence) -> tuple[float, float] | None:
        error = float(np.linalg.norm(evidence.diagnostics.value_error[0]))
        return (0.0, error) if self.is_exact else None

    def refined(self, evidence: Evidence) -> Estimator | None:
        count, known = self.filter.num_nodes, self.approximation(evidence)
        if not (evidence.is_too_noisy if known is None else known[1] > evidence.tolerance):
            return None
        if not self.inner.is_exact and self.inner.filter.num_particles <= 8 * count:
            return self._around(self.inner.with_more_particles(evidence, 5e7 / count))
        is_allowed = count < MOST_NODES ** (0.5 if self.filter.effects.size == 1 else 1)
        return self.around(self.inner, PARTICLE_GROWTH * count) if is_allowed else None

    def raise_if_impossible(
        self, diagnostics: Diagnostics, params: Any, panel: list[Series]
    ) -> None:
        health.raise_if_impossible(diagnostics, lambda series, t: None, self.is_exact)

    def score_fault(self, diagnostics: Diagnostics) -> str | None:
        return self.inner.score_fault(diagnostics)

    def warnings(self, diagnostics: Diagnostics) -> list[str]:
        found = self.inner.warnings(diagnostics)
        for series in np.flatnonzero(diagnostics.may_have_modes.all(axis=0))[:1]:
            found.append(
                f"The random effects of series {series}, counted from zero, have no clear mode, so "
                "its likelihood and bands are rough. Check that series for an outlier, and that "
                "its data tell the effects apart."
            )
        return found

    def noise_remedy(self) -> str:
        return "Use fewer random effects." if self.inner.is_exact else self.inner.noise_remedy()

    def settings(self) -> dict[str, Any]:
        found = self.inner.settings()
        return found | {
            "num_particles": found["num_particles"] * (1 if self.inner.is_exact else FEWER)
        }
