"""When the bootstrap filter needs another score, more particles, or a guide."""

import dataclasses
from typing import Any

import numpy as np

from qngp_jax.filters import health
from qngp_jax.filters.bootstrap import scores
from qngp_jax.filters.bootstrap.filter import Bootstrap
from qngp_jax.filters.health import Diagnostics
from qngp_jax.policy.estimator import Estimator, Evidence

MOST_PARTICLE_STEPS = 5e7
# Below this noise share the transition has no density to working precision.
SINGULAR_NOISE = 1e-5
UNSTEADY = 0.7  # a deviation of the log-likelihood at which a guide is worth compiling

JUMPS = (
    "the model jumps with the state or the parameters, as at a threshold or a discrete draw, and "
    "a pathwise score cannot see that"
)
_ROUNDS = (
    "a parameter reaches a threshold or a rounding (as of a `total_count`) with no draw in "
    "between, and no score can see that. Put the parameter inside a draw, as in "
    "draw(qn.Normal(mean, scale)) or draw(qn.Binomial(total, share)), or smooth the jump"
)
_MOVES = (
    "the parameters move the support of `transition`, as where noise is zero or bounded, and "
    "Fisher's identity cannot see that"
)


@dataclasses.dataclass(frozen=True)
class ForBootstrap(Estimator):
    filter: Bootstrap
    better_method: str | None = None  # for warnings
    guided: Estimator | None = None  # may serve better

    @property
    def score(self) -> str:
        return self.filter.score_name

    @property
    def can_carry_parameters(self) -> bool:
        return self.filter.sampler.has_draws_alone

    def _is_wrong(self, diagnostics: Diagnostics) -> Any:
        if self.score == "auto":
            return diagnostics.jumps & diagnostics.support_moves
        return diagnostics.jumps if self.score == "pathwise" else diagnostics.support_moves

    def rescored(self) -> "ForBootstrap | None":
        if "score" not in self.open_choices or len(self.filter.available_scores) == 1:
            return None
        (other,) = set(self.filter.available_scores) - {self.score}
        return self.having(score_name=other)

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        """See `test_a_score_that_its_model_breaks_is_changed_at_once`."""
        moves, jumps = diagnostics.support_moves.any(), diagnostics.jumps.any()
        is_singular = np.median(diagnostics.noise_share.min(axis=1)) < SINGULAR_NOISE
        if self.score == "pathwise":
            return self.rescored() if jumps and not moves else None
        return self.rescored() if moves or (is_singular and not jumps) else None

    def _steadier_score(self, evidence: Evidence) -> Estimator | None:
        """Tries the other score where it may help, and takes it if it agrees and is far quieter.

        See `test_faint_noise_gets_the_quieter_score`.
        """
        own, rival, diagnostics = evidence.scatter, self.rescored(), evidence.diagnostics
        share = np.median(diagnostics.noise_share.min(axis=1))
        if rival is None or rival._is_wrong(diagnostics).any() or share < SINGULAR_NOISE:
            return None
        is_quiet = own.variance < 0.7 * len(own.mean)
        if is_quiet and (share > scores.FAINT_NOISE or self.score == "pathwise"):
            return None
        other = evidence.scatter_of(rival)
        agrees = np.sum((own.mean - other.mean) ** 2) < 10 * own.variance / own.num_replicates
        return rival if agrees and other.variance < own.variance / 2 else None

    def is_beaten_by(self, rival: Estimator, evidence: Evidence) -> bool:
        """See `test_counts_that_are_seen_sharply_get_a_guide`."""
        own = evidence.scatter
        if not evidence.is_too_noisy and (
            own.value_deviation < UNSTEADY or evidence.was_vetted_nearby
        ):
            return False
        other = evidence.scatter_of(rival)
        # Both are unbiased, so one that is clearly lower misses much of the likelihood.
        gain = (other.value - own.value) / (1 + 3 * np.hypot(own.value_error, other.value_error))
        return bool(gain > 1 or (gain > -1 and 1.5 * other.value_deviation < own.value_deviation))

    def refined(self, evidence: Evidence) -> Estimator | None:
        if self.guided is not None and self.is_beaten_by(self.guided, evidence):
            return self.guided
        draws = self.filter.sampler.draws
        most_steps = MOST_PARTICLE_STEPS / (draws.num_substeps if draws else 1)
        return self._steadier_score(evidence) or self.with_more_particles(evidence, most_steps)

    def goes_on_from(self, other: Estimator) -> bool:
        return self.resumes or isinstance(other, ForBootstrap)

    def refuses_score(self, diagnostics: Diagnostics) -> Any:
        is_named = self.score != "auto" and "score" not in self.open_choices
        return is_named and self._is_wrong(diagnostics)

    def score_fault(self, diagnostics: Diagnostics) -> str | None:
        if not np.any(self._is_wrong(diagnostics)):
            return None
        if self.filter.sampler.has_draws_alone:
            if diagnostics.jumps.any() and diagnostics.support_moves.any():
                return _ROUNDS
        elif self.filter.layout.transition.density_shape is None:
            return (
                f"{JUMPS}. Write `transition` as a qn.Simulator, give it a `log_prob`, or smooth "
                "the jump"
            )
        if diagnostics.jumps.any() and diagnostics.support_moves.any():
            return f"{JUMPS}; and {_MOVES}. Smooth the jump, or give every component some noise"
        return (JUMPS if self.score == "pathwise" else _MOVES) + '. Use `score="auto"`'

    def warnings(self, diagnostics: Diagnostics) -> list[str]:
        remedy = "more particles, a `proposal`, or better parameters"
        if self.filter.layout.transition.density_shape is None:
            remedy = "more particles or better parameters"
        if self.better_method is not None:
            remedy = f'`method="{self.better_method}"`, more particles, or better parameters'
        return health.particle_concerns(diagnostics, self.filter.num_particles, remedy)

    def noise_remedy(self) -> str:
        remedy = f"Raise `num_particles` above {self.filter.num_particles}"
        if self.filter.layout.transition.density_shape is None:
            return f"{remedy}."
        return f"{remedy}, or give the model a `proposal`."

    def settings(self) -> dict[str, Any]:
        return {
            "method": self.filter.method,
            "num_particles": self.filter.num_particles,
            "score": self.score,
        }


class ForTilted(ForBootstrap):
    @property
    def unguided(self) -> ForBootstrap:
        fields = {
            item.name: getattr(self.filter, item.name) for item in dataclasses.fields(Bootstrap)
        }
        return ForBootstrap(Bootstrap(**fields), open_choices=self.open_choices)

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        if has_failed and "method" in self.open_choices:
            return self.unguided
        return super().corrected(diagnostics, has_failed)

    def refined(self, evidence: Evidence) -> Estimator | None:
        if "method" in self.open_choices and self.is_beaten_by(self.unguided, evidence):
            return self.unguided
        return super().refined(evidence)
