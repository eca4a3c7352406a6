"""Filters without noise whose likelihood is not exact, and how what they leave out is measured."""

import dataclasses
from typing import Any

import numpy as np

from qngp_jax.filters.health import Diagnostics
from qngp_jax.policy.estimator import PARTICLE_GROWTH, Estimator, Evidence

MOST_HISTORIES = 2**12
MOST_NUMBERS = 2**24  # in all the rows' histories
UNSETTLED = 0.5  # an error of the log-likelihood at which particles serve better
NUM_WITNESSES = 4  # runs of a particle filter, to measure what the extended filter leaves out
ASTRAY = 0.05  # a gap between the two log-likelihoods, for each row


class ForSwitching(Estimator):
    needs_witnesses = True

    def _deeper(self, evidence: Evidence) -> list["ForSwitching"]:
        """Two if they fit, since the error does not fall at every depth."""
        found, filter = [self], self.filter
        most = min(MOST_HISTORIES, MOST_NUMBERS / evidence.num_rows / filter.given.size**2)
        while len(found) < 3:
            count, width, depth = found[-1].filter.shape
            size = count * width**depth * max(width, PARTICLE_GROWTH)
            if width == 1 or size > most:
                break
            found.append(self.having(num_particles=size))
        return found[1:]

    def approximation(self, evidence: Evidence) -> tuple[float, float]:
        count, width, depth = self.filter.shape
        shallower = [self.having(num_particles=count * width ** (depth - 1))] * (depth > 1)
        others = self._deeper(evidence) or shallower
        gaps = [evidence.values_of(other)[0] - evidence.scatter.value for other in others]
        return 0.0, max(map(abs, gaps), default=0.0 if width == 1 else np.inf)

    def refined(self, evidence: Evidence) -> Estimator | None:
        """See `test_histories_grow_until_the_likelihood_settles`."""
        if "num_particles" not in self.open_choices or evidence.was_vetted_nearby:
            return None
        error, deeper = self.approximation(evidence)[1], self._deeper(evidence)
        if error <= evidence.tolerance * max(1, evidence.num_rows / 200):
            return None
        return deeper[0] if deeper else self.fallback if error > UNSETTLED else None

    def noise_remedy(self) -> str:
        return (
            f"Raise `num_particles`, which counts the histories, above {self.filter.num_particles}."
        )

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"num_particles": self.filter.num_particles}


class ForExtended(Estimator):
    """With a `fallback`, it stands in for that particle filter as far as the two agree."""

    @property
    def needs_witnesses(self) -> bool:
        return self.fallback is not None

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        return self.fallback if has_failed else None

    def rescored(self) -> Estimator | None:
        return self.fallback

    def refined(self, evidence: Evidence) -> Estimator | None:
        if self.fallback is None or evidence.was_vetted_nearby:
            return None
        own, true = evidence.scatter, evidence.scatter_of(self.fallback, NUM_WITNESSES)
        shift = np.sum((true.mean - own.mean) ** 2) + true.variance / NUM_WITNESSES
        if shift / 2 < evidence.tolerance and true.value_deviation < 1:
            return None
        is_near = abs(true.value - own.value) < ASTRAY * evidence.num_rows + 5
        return dataclasses.replace(self.fallback, resumes=bool(is_near))

    def approximation(self, evidence: Evidence) -> tuple[float, float]:
        if self.fallback is None:
            return 0.0, np.nan
        true = evidence.scatter_of(self.fallback, NUM_WITNESSES)
        return true.value - evidence.scatter.value, true.value_error

    def noise_remedy(self) -> str:
        return 'Use `method="lookahead"`.'
