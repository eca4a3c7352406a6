"""When the look-ahead filter needs more particles, or gives way to the bootstrap filter."""

from typing import Any

import numpy as np

from qngp_jax.filters import health
from qngp_jax.filters.health import Diagnostics
from qngp_jax.policy.bootstrap import JUMPS
from qngp_jax.policy.estimator import PARTICLE_GROWTH, Estimator, Evidence

# The guide costs about as much as this many particles, and a particle twice the bootstrap's.
GUIDE_COST = 64
PARTICLE_COST = 2
MOST_NUMBERS = 2**25  # in the particles' history, when `fit` chooses their count
CHEAP = 2**17  # numbers in that history, up to which more are taken on suspicion
UNEVEN = 0.3  # a deviation of the log-likelihood
WITNESSES = 1024  # particles of a bootstrap filter that looks for what the guide has missed
EFFORTLESS = 0.2  # a deviation of its log-likelihood at which that filter makes a quick fit too
PLAINLY_GOOD = 0.7  # a deviation of the log-likelihood, per root of a thousand steps


class ForLookahead(Estimator):
    def rescored(self) -> Estimator | None:
        return self.fallback

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        """See `test_a_threshold_sends_a_fit_to_the_bootstrap_filter`."""
        return self.fallback if has_failed or diagnostics.jumps.any() else None

    def _is_beaten(self, evidence: Evidence, rival: Estimator) -> bool:
        """See `test_the_papers_nonlinear_benchmark`."""
        own, diagnostics = evidence.scatter, evidence.diagnostics
        limit = PLAINLY_GOOD * max(1, evidence.num_rows / 1000) ** 0.5
        is_quiet = own.value_deviation < limit and own.variance < 0.1 * len(own.mean)
        is_doubted = diagnostics.may_have_modes.any() and not evidence.was_vetted_nearby
        if is_quiet and not (is_doubted or diagnostics.is_unsound.any()):
            return False
        # Among several modes the guide's choice can stall a climb, or lead it to a poor top.
        is_ambiguous = diagnostics.is_ambiguous.any()
        has_stalled = np.sum(own.mean**2) > 10 * len(own.mean) or own.value_deviation > 3 * limit
        if is_ambiguous and (has_stalled or diagnostics.is_unsound.any()):
            return True
        # Both are unbiased, so whichever is clearly lower misses much of the likelihood.
        witness = rival.having(num_particles=max(rival.filter.num_particles, WITNESSES))
        values = np.fmax(evidence.values_of(witness), -1e100)
        doubt = 3 * np.hypot(own.value_error, values.std(ddof=1) / len(values) ** 0.5)
        if values.mean() > own.value + 0.1 + doubt or values.max() > own.value + 7 + doubt:
            return True
        if (
            is_ambiguous
            and values.std(ddof=1) < EFFORTLESS
            and values.mean() > own.value - 1 - doubt
        ):
            return True
        if is_quiet or values.max() < own.value - doubt / 3:
            return False
        cost = PARTICLE_COST * (self.filter.num_particles + GUIDE_COST) / rival.filter.num_particles
        return not own.variance * cost < evidence.scatter_of(rival).variance

    def _may_be_biased(self, evidence: Evidence) -> bool:
        """By more than a dozen runs can show. The bound is that of `monte_carlo.scatter`.

        See `test_fits_that_once_stopped_short`.
        """
        own = evidence.scatter
        # Among several modes, the weights that matter are too rare for those runs to meet.
        is_uneven = own.value_deviation > UNEVEN and evidence.diagnostics.may_have_modes.any()
        return bool(is_uneven or own.variance * own.value_deviation**2 / 8 > evidence.tolerance)

    def refined(self, evidence: Evidence) -> Estimator | None:
        if self.fallback is not None and self._is_beaten(evidence, self.fallback):
            return self.fallback
        count = self.filter.num_particles
        numbers = count * self.filter.layout.state_size * evidence.num_rows
        # A few more particles cost little beside the guide.
        is_cheap = count <= GUIDE_COST and numbers < CHEAP
        if is_cheap and "num_particles" in self.open_choices and self._may_be_biased(evidence):
            return self.having(num_particles=PARTICLE_GROWTH * count)
        size = self.filter.layout.state_size * self.filter.sampler.chain.num_substeps
        return self.with_more_particles(evidence, MOST_NUMBERS / size)

    def score_fault(self, diagnostics: Diagnostics) -> str | None:
        remedy = 'Use `method="bootstrap"`, or smooth the jump'
        return f"{JUMPS}. {remedy}" if diagnostics.jumps.any() else None

    def refuses_score(self, diagnostics: Diagnostics) -> Any:
        return self.fallback is None and diagnostics.jumps

    def warnings(self, diagnostics: Diagnostics) -> list[str]:
        remedy = 'more particles, `method="bootstrap"`, or better parameters'
        found = health.particle_concerns(diagnostics, self.filter.num_particles, remedy)
        return super().warnings(diagnostics) or found

    def noise_remedy(self) -> str:
        return f"Raise `num_particles` above {self.filter.num_particles}."

    def settings(self) -> dict[str, Any]:
        return {
            "method": self.filter.method,
            "num_particles": self.filter.num_particles,
            "score": "pathwise",
        }
