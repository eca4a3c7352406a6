"""The look-ahead filter: a mode, a guide around it, and particles that the guide steers."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.filters.base import Filter, Run, Score, Smoothed
from qngp_jax.filters.beliefs import Cloud
from qngp_jax.filters.bootstrap import audit, forward
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.lookahead import mode as modes
from qngp_jax.filters.lookahead import particles, smoother
from qngp_jax.filters.lookahead import score as scores
from qngp_jax.filters.lookahead.chain import DIFFUSE_WIDTH, Path
from qngp_jax.filters.lookahead.guide import blind
from qngp_jax.filters.lookahead.particles import BLOCK, Steered
from qngp_jax.filters.lookahead.plan import Plan, no_plan
from qngp_jax.filters.lookahead.tracker import Blurred, Vague
from qngp_jax.filters.timeline import Rows
from qngp_jax.programs import staging

SMALL_HISTORY = 2**22  # numbers that are kept even unasked, so that one program serves every call
VAGUENESS = 10.0  # of a tracker's first state, in the deviations that one observation would leave


class WarmStart(NamedTuple):
    path: Path
    plan: Plan


class _Trail(NamedTuple):
    rows: Rows  # by substep
    seed: Any
    mode: modes.Mode
    run: particles.Pass


@dataclasses.dataclass(frozen=True)
class Lookahead(Filter):
    num_particles: int
    resample_below: float = 0.5
    resampling: str = "systematic"

    method: ClassVar[str] = "lookahead"
    takes_warm_start: ClassVar[bool] = True
    is_tracked: ClassVar[bool] = False
    rows_at_once: ClassVar[int] = BLOCK

    def _with_particles(self, kind: type[Steered]) -> Steered:
        sizes = self.num_particles, self.resample_below, self.resampling
        return kind(self.model, self.layout, self.structure, *sizes)

    @functools.cached_property
    def sampler(self) -> Steered:
        return self._with_particles(Steered)

    @functools.cached_property
    def tracker(self) -> Steered:
        return self._with_particles(Blurred)

    def check_memory(self, num_steps: int, keeps_history: bool) -> None:
        size, width = self.layout.state_size, self.sampler.chain.noise_size
        num_steps *= self.sampler.chain.num_substeps
        numbers = (size + width) ** 2 * (16 if keeps_history else 4)
        numbers += self.num_particles * (width + 4 * size * keeps_history) // 2
        _checks.fits_in_memory(
            f'`method="lookahead"` with {num_steps:,} steps, {size} states and '
            f"{self.num_particles} particles",
            num_steps * numbers * jnp.result_type(float).itemsize,
            'Use fewer particles, several shorter series, or `method="bootstrap"`.',
        )

    def warm_start(self, params: Any, rows: Rows) -> WarmStart:
        chain = self.sampler.chain
        path = modes.search_afresh(chain, params, chain.by_substep(rows)).path
        return WarmStart(path, no_plan((len(path.states) // BLOCK,), self.num_particles))

    def adopted(self, warm: Any) -> Any:
        def one(start: WarmStart) -> WarmStart:
            return start._replace(plan=no_plan(start.plan.resampled.shape, self.num_particles))

        return jax.tree.map(one, warm, is_leaf=lambda item: isinstance(item, WarmStart))

    def _is_undetermined(self, mode: modes.Mode) -> Any:
        """Whether rounding is all that tells some diffuse state from the others."""
        if not self.layout.num_diffuse:
            return False
        xp, is_flat, first = (
            staging.numpy(),
            np.array(self.layout.initial.diffuse),
            mode.guide.first,
        )
        factor = xp.asarray(mode.expansion.first.factor)[:, is_flat] / DIFFUSE_WIDTH
        alone = (factor * (xp.asarray(first.target.curvature) @ factor)).sum(axis=0)
        left = (xp.diagonal(xp.asarray(first.tilt.root))[is_flat] * DIFFUSE_WIDTH) ** -2
        return (
            left
            <= 10 * len(is_flat) * jnp.finfo(jnp.result_type(float)).eps * alone
            + 2 / DIFFUSE_WIDTH**2
        ).any()

    def _mode(self, params: Any, rows: Rows, num_searches: int) -> modes.Mode:
        chain = self.sampler.chain
        mode = modes.search_afresh(chain, params, steps := chain.by_substep(rows))
        for _ in range(num_searches - 1):
            mode = modes.search(chain, params, steps, mode.path, np.False_)
        return mode

    def mode(self, params: Any, rows: Rows) -> Any:
        """That of the noise, which is the states' own unless its size depends on them."""
        mode = self._mode(params, rows, 4)
        if not all(modes.Findings.of(mode)[:2]):
            _checks.warn("The search for the most likely path has not settled. Prefer `smooth`.")
        states = np.asarray(mode.path.states)[:: self.sampler.chain.num_substeps]
        return states.reshape(rows.size, *self.layout.state_shape)

    def vague_start(self, params: Any, rows: Rows) -> Vague | None:
        """Around the mode, and so wide that it tells next to nothing of the later data."""
        if not self.layout.num_diffuse:
            return None
        xp, is_flat, mode = (
            staging.numpy(),
            np.array(self.layout.initial.diffuse),
            self._mode(params, rows, 1),
        )
        factor = xp.asarray(mode.expansion.first.factor)[:, is_flat]
        widths = xp.linalg.norm(xp.asarray(mode.guide.first.tilt.root)[:, is_flat], axis=0)
        counts = xp.asarray(rows.moments.observed).reshape(rows.size, -1).sum(axis=1)
        return Vague(
            factor @ xp.asarray(mode.path.first_noise)[is_flat],
            factor * (VAGUENESS * xp.sqrt(rows.length.astype(factor.dtype)) * widths)[None],
            (counts.cumsum() - counts < self.layout.num_diffuse).sum(),
        )

    def _audited(self, params: Any, rows: Rows, trail: _Trail) -> dict[str, Any]:
        chain, xp = self.sampler.chain, staging.numpy()
        is_bent, is_ambiguous = modes.bends(chain, params, trail.rows, trail.mode.path)
        found = {"may_have_modes": is_bent | (not chain.is_linear), "is_ambiguous": is_ambiguous}
        if self.structure.may_jump:
            states = xp.asarray(trail.run.blocks.states)
            states = states.reshape(rows.size, -1, self.num_particles, *self.layout.state_shape)
            sample = forward.thinned(states[:, 0].swapaxes(0, 1), rows.size).swapaxes(0, 1)
            trial = audit.Trial(params, sample.astype(self.layout.state_dtype), rows, trail.seed)
            found["jumps"] = audit.jumps(self.basis, trial)
        return found

    def run(
        self, params: Any, rows: Rows, seed: Any, warm: Any, scored: bool, audited: bool
    ) -> Run:
        chain, xp = self.sampler.chain, staging.numpy()
        steps, (path, plan) = chain.by_substep(rows), warm or (None, None)
        if path is None:
            mode = modes.search_afresh(chain, params, steps)
        else:
            mode = modes.search(chain, params, steps, path, np.False_)
        findings, guide = modes.Findings.of(mode), mode.guide
        guide = staging.either(findings.is_usable, lambda: guide, lambda: blind(mode.path))
        keeps = scored or steps.size * self.num_particles * self.layout.state_size <= SMALL_HISTORY
        found = particles.run(self.sampler, params, guide, steps, seed, plan, keeps=keeps)
        log_weights, health, error = particles.ending(found, steps, chain.num_substeps)
        trail = _Trail(
            steps, seed, mode._replace(guide=guide), found._replace(log_weights=log_weights)
        )
        diagnostics = health.diagnostics(rows.length)._replace(
            value_error=error,
            is_unsound=~findings.is_found,
            is_undetermined=self._is_undetermined(mode),
            **self._audited(params, rows, trail) if scored and audited else {},
        )
        x = xp.asarray(found.particles).reshape(-1, *self.layout.state_shape)
        last = Cloud(x.astype(self.layout.state_dtype), log_weights)
        warm = WarmStart(mode.path, Plan(seed, *found.blocks[:3]))
        return Run(health.log_likelihood, diagnostics, last, trail, warm)

    def score(self, params: Any, rows: Rows, run: Run, by_row: bool) -> Score:
        return scores.score(self.sampler, params, *run.trail, by_row=by_row)

    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]:
        run = self.run(params, rows, seed, None, True, False)
        steps, _, _, found = run.trail
        return smoother.smoothed(self.sampler, steps, found, seed, level, num_paths), run[1]
