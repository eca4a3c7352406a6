"""The bootstrap filter, or one that draws from the model's own proposal, and how it is tuned."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import all_finite
from qngp_jax.data.prepare import Series
from qngp_jax.filters import health
from qngp_jax.filters.base import Detail, Ending, Estimator, Evaluation, Evidence
from qngp_jax.filters.bootstrap import audit, backward, forward, replay, scores, states
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.results import FilterResult, SmoothResult
from qngp_jax.filters.timeline import moments

PARTICLE_GROWTH = 4
MOST_PARTICLES = 65536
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


def more_particles(sampler: Sampler, evidence: Evidence, most_steps: float) -> Estimator | None:
    count = PARTICLE_GROWTH * sampler.num_particles
    is_allowed = count <= MOST_PARTICLES and count * evidence.num_rows <= most_steps
    if evidence.is_strained and is_allowed and "num_particles" in sampler.open_choices:
        return dataclasses.replace(sampler, num_particles=count)
    return None


@dataclasses.dataclass(frozen=True)
class Bootstrap(Sampler):
    score: str = "auto"
    discount: float = 1.0
    better_method: str | None = dataclasses.field(default=None, compare=False)  # for warnings
    guided: Estimator | None = dataclasses.field(default=None, compare=False)  # may serve better

    method: ClassVar[str] = "bootstrap"
    is_smooth: ClassVar[bool] = False
    can_be_tempered: ClassVar[bool] = True

    def replays(self, score: str) -> bool:
        """Whether that score comes from a simulator's single draws."""
        return self.has_draws_alone or (self.draws is not None and score == "pathwise")

    @property
    def available_scores(self) -> tuple[str, ...]:
        """Those that the model's shapes allow and that differ, with the preferred one first."""
        if self.draws and self.has_draws_alone:
            names = ("paths", "pathwise") if self.draws.prefers_holding else ("pathwise", "paths")
            return names[: 1 + self.draws.has_choice]
        layout = self.layout
        has_density = layout.transition.density_shape is not None
        if layout.is_discrete and not (has_density and layout.initial.density_shape is not None):
            raise TypeError(
                "A score for discrete states needs `log_prob` in `initial` and `transition`, or "
                "a qn.Simulator."
            )
        can_follow = layout.state.is_real or self.draws is not None or not has_density
        return ("backward",) * has_density + ("pathwise",) * can_follow

    def _audited(
        self, params: Any, series: Series, run: forward.Pass
    ) -> tuple[Diagnostics, audit.Supports]:
        rows = moments(series, len(series.y))
        trial = self, params, backward.sample_of_states(run), rows, run.spare_key
        supports, jumps = audit.supports(*trial), audit.jumps(*trial)
        moves = supports.transition_moves
        if self.draws and self.has_draws_alone:
            moves = audit.jumps(*trial, holds=True) if self.draws.has_choice else jumps
        return run.health.diagnostics()._replace(support_moves=moves, jumps=jumps), supports

    def evaluate(
        self, params: Any, series: Series, key: jax.Array, detail: Detail, start: Any = None
    ) -> Evaluation:
        if detail == "value" and self.score == "auto":
            run = forward.run_filter(self, params, series, key)
            return Evaluation(run.health.log_likelihood, run.health.diagnostics())
        names = self.available_scores if self.score == "auto" else (self.score,)
        if self.has_draws_alone and not self.structure.may_jump:
            names = names[:1]
        wants_draws = detail != "value" and self.replays(names[0])
        run = backward.filter_for_sweep(self, params, series, key, wants_draws)
        diagnostics, supports = self._audited(params, series, run)
        if detail == "value":
            return Evaluation(run.health.log_likelihood, diagnostics)
        if detail == "terms" or self.score == "auto":
            diagnostics = diagnostics._replace(noise_share=scores.noise_share(self, params, run))

        def using(score: str) -> scores.Score:
            sweep = replay.replayed_score if self.replays(score) else scores.swept_score
            return sweep(self, params, run, score, self.discount, supports, detail == "terms")

        if len(names) == 1:
            result = using(names[0])
        else:
            is_faint = diagnostics.noise_share < scores.FAINT_NOISE
            is_better = jnp.logical_not(diagnostics.jumps) & (is_faint | (names[0] == "pathwise"))
            (other,) = set(names) - {"pathwise"}
            result = jax.lax.cond(
                diagnostics.support_moves | is_better,
                lambda: using("pathwise"),
                lambda: using(other),
            )
        # A likelihood of -inf has no slope to speak of.
        possible = all_finite(run.health.log_likelihood)
        result = jax.tree.map(lambda leaf: jnp.where(possible, leaf, 0), result)
        return Evaluation(run.health.log_likelihood, diagnostics, *result)

    def filter(
        self, params: Any, series: Series, key: jax.Array, level: Any
    ) -> tuple[FilterResult, Diagnostics]:
        return states.filtered(self, params, series, key, level)

    def smooth(
        self, params: Any, series: Series, key: jax.Array, level: Any, num_paths: int
    ) -> tuple[SmoothResult, Diagnostics]:
        return states.smoothed(self, params, series, key, level, num_paths)

    def ending(self, params: Any, series: Series, key: jax.Array) -> tuple[Ending, Diagnostics]:
        run = forward.run_filter(self, params, series, key)
        cloud = run.last.particles, jnp.exp(run.last.log_weights)
        return Ending(*cloud, jnp.sum(run.health.log_likelihood)), run.health.diagnostics()

    def _is_wrong(self, diagnostics: Diagnostics) -> Any:
        if self.score == "auto":
            return diagnostics.jumps & diagnostics.support_moves
        return diagnostics.jumps if self.score == "pathwise" else diagnostics.support_moves

    def rescored(self) -> "Bootstrap | None":
        if "score" not in self.open_choices or len(self.available_scores) == 1:
            return None
        (other,) = set(self.available_scores) - {self.score}
        return dataclasses.replace(self, score=other)

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        moves, jumps = diagnostics.support_moves.any(), diagnostics.jumps.any()
        is_singular = np.median(diagnostics.noise_share.min(axis=1)) < SINGULAR_NOISE
        if self.score == "pathwise":
            return self.rescored() if jumps and not moves else None
        return self.rescored() if moves or (is_singular and not jumps) else None

    def _steadier_score(self, evidence: Evidence) -> Estimator | None:
        """Tries the other score where it may help, and takes it if it agrees and is far quieter."""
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
        own = evidence.scatter
        if not evidence.is_strained and (own.value_deviation < UNSTEADY or evidence.is_familiar):
            return False
        other = evidence.scatter_of(rival)
        # Both are unbiased, so one that is clearly lower misses much of the likelihood.
        gain = (other.value - own.value) / (1 + 3 * np.hypot(own.value_error, other.value_error))
        return bool(gain > 1 or (gain > -1 and 1.5 * other.value_deviation < own.value_deviation))

    def refined(self, evidence: Evidence) -> Estimator | None:
        if self.guided is not None and self.is_beaten_by(self.guided, evidence):
            return self.guided
        most_steps = MOST_PARTICLE_STEPS / (self.draws.num_substeps if self.draws else 1)
        return self._steadier_score(evidence) or more_particles(self, evidence, most_steps)

    def goes_on_from(self, other: Estimator) -> bool:
        return isinstance(other, Bootstrap)

    def refuses_score(self, diagnostics: Diagnostics) -> Any:
        is_named = self.score != "auto" and "score" not in self.open_choices
        return is_named and self._is_wrong(diagnostics)

    def score_fault(self, diagnostics: Diagnostics) -> str | None:
        if not np.any(self._is_wrong(diagnostics)):
            return None
        if self.has_draws_alone:
            if diagnostics.jumps.any() and diagnostics.support_moves.any():
                return _ROUNDS
        elif self.layout.transition.density_shape is None:
            return (
                f"{JUMPS}. Write `transition` as a qn.Simulator, give it a `log_prob`, or smooth "
                "the jump"
            )
        if diagnostics.jumps.any() and diagnostics.support_moves.any():
            return f"{JUMPS}; and {_MOVES}. Smooth the jump, or give every component some noise"
        return (JUMPS if self.score == "pathwise" else _MOVES) + '. Use `score="auto"`'

    def warnings(self, diagnostics: Diagnostics) -> list[str]:
        remedy = "more particles, a `proposal`, or better parameters"
        if self.layout.transition.density_shape is None:
            remedy = "more particles or better parameters"
        if self.better_method is not None:
            remedy = f'`method="{self.better_method}"`, more particles, or better parameters'
        return health.particle_concerns(diagnostics, self.num_particles, remedy)

    def noise_remedy(self) -> str:
        if self.layout.transition.density_shape is None:
            return f"Raise `num_particles` above {self.num_particles}."
        return f"Raise `num_particles` above {self.num_particles}, or give the model a `proposal`."

    def settings(self) -> dict[str, Any]:
        return {"method": self.method, "num_particles": self.num_particles, "score": self.score}
