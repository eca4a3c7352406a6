"""The bootstrap filter, or one that draws from the model's own proposal."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

from qngp_jax import _checks
from qngp_jax.filters.base import Filter, Run, Score, Smoothed
from qngp_jax.filters.bootstrap import audit, carrying, forward, replay, scores, smoother
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.timeline import Rows
from qngp_jax.programs import staging


class _Trail(NamedTuple):
    rows: Rows  # with any guide
    run: forward.Pass
    supports: audit.Supports


@dataclasses.dataclass(frozen=True)
class Bootstrap(Filter):
    num_particles: int
    resample_below: float = 0.5
    resampling: str = "systematic"
    score_name: str = "auto"
    discount: float = 1.0

    method: ClassVar[str] = "bootstrap"
    is_smooth: ClassVar[bool] = False
    can_be_tempered: ClassVar[bool] = True

    @functools.cached_property
    def tracker(self) -> Sampler:
        sizes = self.num_particles, self.resample_below, self.resampling
        return Sampler(self.model, self.layout, self.structure, *sizes)

    @property
    def sampler(self) -> Sampler:
        return self.tracker

    def check_memory(self, num_steps: int, keeps_history: bool) -> None:
        clouds = 8 + keeps_history * 2.5 * math.isqrt(num_steps)  # see `forward.chunks`
        each = (self.layout.state_size + 2) * self.layout.state_dtype.itemsize
        _checks.fits_in_memory(
            f"The bootstrap filter with {num_steps:,} steps and {self.num_particles:,} particles",
            clouds * self.num_particles * each,
            "Lower `num_particles`.",
        )

    def guided(self, params: Any, rows: Rows) -> Rows:
        return rows

    def replays(self, score: str) -> bool:
        """Whether that score comes from a simulator's single draws."""
        sampler = self.sampler
        return sampler.has_draws_alone or (sampler.draws is not None and score == "pathwise")

    @property
    def available_scores(self) -> tuple[str, ...]:
        """Those that the model's shapes allow and that differ, with the preferred one first."""
        layout, draws = self.layout, self.sampler.draws
        if draws and self.sampler.has_draws_alone:
            names = ("paths", "pathwise") if draws.prefers_holding else ("pathwise", "paths")
            return names[: 1 + draws.has_choice]
        has_density = layout.transition.density_shape is not None
        if layout.is_discrete and not (has_density and layout.initial.density_shape is not None):
            raise TypeError(
                "A score for discrete states needs `log_prob` in `initial` and `transition`, or "
                "a qn.Simulator."
            )
        can_follow = layout.state.is_real or draws is not None or not has_density
        return ("backward",) * has_density + ("pathwise",) * can_follow

    @property
    def _scores_in_play(self) -> tuple[str, ...]:
        names = self.available_scores if self.score_name == "auto" else (self.score_name,)
        return names[:1] if self.sampler.has_draws_alone and not self.structure.may_jump else names

    def _audited(self, trial: audit.Trial, trail: _Trail) -> dict[str, Any]:
        sampler, jumps = self.sampler, audit.jumps(self.basis, trial)
        moves = trail.supports.transition_moves
        if sampler.draws and sampler.has_draws_alone:
            moves = audit.jumps(self.basis, trial, True) if sampler.draws.has_choice else jumps
        share = scores.noise_share(sampler, trial.params, trail.rows, trail.run)
        return {"support_moves": moves, "jumps": jumps, "noise_share": share}

    def run(
        self, params: Any, rows: Rows, seed: Any, warm: Any, scored: bool, audited: bool
    ) -> Run:
        is_auto = self.score_name == "auto"
        audited = scored if is_auto else audited  # "auto" chooses by the audits
        keeps, guided = scored or audited, self.guided(params, rows)
        wants_draws = scored and self.replays(self._scores_in_play[0])
        run = forward.run_filter(
            self.sampler, params, guided, seed, keeps=keeps, wants_draws=wants_draws
        )
        diagnostics, trail = run.health.diagnostics(rows.length), None
        if keeps:
            trial = audit.Trial(params, run.sample, rows, seed)
            trail = _Trail(guided, run, audit.supports(self.basis, trial))
            diagnostics = diagnostics._replace(**self._audited(trial, trail) if audited else {})
        return Run(run.health.log_likelihood, diagnostics, run.last, trail)

    def score(self, params: Any, rows: Rows, run: Run, by_row: bool) -> Score:
        def using(name: str) -> Score:
            sweep = replay.replayed_score if self.replays(name) else scores.swept_score
            how = {"score": name, "discount": self.discount, "by_row": by_row}
            return sweep(self.sampler, params, *run.trail, **how)

        if len(names := self._scores_in_play) == 1:
            return using(names[0])
        xp, found = staging.numpy(), run.diagnostics
        is_faint = xp.asarray(found.noise_share) < scores.FAINT_NOISE
        is_better = xp.logical_not(found.jumps) & (is_faint | (names[0] == "pathwise"))
        (other,) = set(names) - {"pathwise"}
        is_pathwise = xp.asarray(found.support_moves) | is_better
        return staging.either(is_pathwise, lambda: using("pathwise"), lambda: using(other))

    def carried(self, swarm: Any, held: Any, steps: Any, rows: Rows, seed: Any, decode: Any) -> Any:
        return carrying.carried(self.tracker, swarm, held, steps, rows, seed, decode=decode)

    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]:
        guided = self.guided(params, rows)
        run = forward.run_filter(self.sampler, params, guided, seed, keeps=True, wants_draws=False)
        has_atoms = audit.supports(self.basis, audit.Trial(params, run.sample, rows, seed))[2]
        found = smoother.smoothed(
            self.sampler, params, guided, run, has_atoms, level, count=num_paths
        )
        return found, run.health.diagnostics(rows.length)
