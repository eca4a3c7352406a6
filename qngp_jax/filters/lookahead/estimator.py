"""The look-ahead filter as an estimator, and when it gives way to the bootstrap filter."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import all_finite, live_if
from qngp_jax.data.prepare import Series
from qngp_jax.filters import health
from qngp_jax.filters.base import Detail, Ending, Estimator, Evaluation, Evidence, differentiated
from qngp_jax.filters.bootstrap import audit
from qngp_jax.filters.bootstrap.estimator import JUMPS, Bootstrap, more_particles
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.lookahead import mode as modes
from qngp_jax.filters.lookahead import particles, states
from qngp_jax.filters.lookahead import score as scores
from qngp_jax.filters.lookahead.chain import Chain, Path, by_substep, noise_size, num_substeps
from qngp_jax.filters.lookahead.plan import Plan, no_plan
from qngp_jax.filters.results import FilterResult, SmoothResult
from qngp_jax.filters.timeline import Moment, moments, take

# The guide costs about as much as this many particles, and a particle twice the bootstrap's.
GUIDE_COST = 64
PARTICLE_COST = 2
MOST_NUMBERS = 2**25  # in the particles' history, when `fit` chooses their count
WITNESSES = 1024  # particles of a bootstrap filter that looks for what the guide has missed
EFFORTLESS = 0.2  # a deviation of its log-likelihood at which that filter makes a quick fit too
PLAINLY_GOOD = 0.7  # a deviation of the log-likelihood, per root of a thousand steps


class WarmStart(NamedTuple):
    path: Path
    plan: Plan


@dataclasses.dataclass(frozen=True)
class Lookahead(Sampler):
    fallback: Bootstrap | None = dataclasses.field(default=None, compare=False)

    method: ClassVar[str] = "lookahead"
    takes_warm_start: ClassVar[bool] = True

    def check_memory(self, num_steps: int, keeps_history: bool) -> None:
        size, width = self.layout.state_size, noise_size(self.layout)
        num_steps *= num_substeps(self.layout)
        numbers = (size + width) ** 2 * (16 if keeps_history else 4)
        numbers += keeps_history * self.num_particles * (3 * size + width)
        _checks.fits_in_memory(
            f'`method="lookahead"` with {num_steps:,} steps, {size} states and '
            f"{self.num_particles} particles",
            num_steps * numbers * jnp.result_type(float).itemsize,
            'Use fewer particles, several shorter series, or `method="bootstrap"`.',
        )

    def _steps(self, series: Series) -> Moment:
        return moments(series, particles.num_rows(len(series.y)))

    def _rows(self, series: Series) -> Moment:
        return by_substep(self.layout, self._steps(series))

    def _chain(self, params: Any, series: Series) -> Chain:
        return Chain(self, params, take(series.inputs, 0))

    def warm_start(self, params: Any, series: Series) -> WarmStart:
        path = modes.filtered_path(self._chain(params, series), self._rows(series))
        return WarmStart(path, no_plan((len(path.states) // particles.BLOCK,), self.num_particles))

    def adopted(self, start: WarmStart) -> WarmStart:
        return start._replace(plan=no_plan(start.plan.resampled.shape, self.num_particles))

    def _mode(self, params: Any, series: Series, start: Path | None) -> modes.Mode:
        start = self.warm_start(params, series).path if start is None else start
        return modes.search(self._chain(params, series), start, self._rows(series))

    def _run(
        self, params: Any, series: Series, key: jax.Array
    ) -> tuple[particles.Run, Diagnostics]:
        chain, rows, mode = (
            self._chain(params, series),
            self._rows(series),
            self._mode(params, series, None),
        )
        run = particles.run(self, chain, modes.guide_at(chain, mode, rows), rows, key)
        return run, self._diagnostics(run, mode, len(series.y))

    @staticmethod
    def _diagnostics(run: particles.Run, mode: modes.Mode, num_steps: int) -> Diagnostics:
        diagnostics = take(run.health, slice(num_steps)).diagnostics()
        return diagnostics._replace(value_error=run.value_error, is_unsound=~mode.is_found)

    def _modes(self, chain: Chain, path: Path, rows: Moment) -> dict[str, Any]:
        """Only a linear transition with log-concave observations is sure to have one mode."""
        # Chords from each state to far on either side of where the path goes at other times.
        other = jnp.roll(path.states, len(path.states) // 3 + 1, axis=0)
        ends = jnp.stack([other, -other, -path.states, 4 * path.states - 3 * other])
        shares = jnp.linspace(0, 1, 5)[:, None, None, None]
        points = path.states[None, None] + shares * (ends - path.states[None])[None]
        along = jax.vmap(jax.vmap(lambda x: jax.vmap(chain.log_observation)(x, rows)))(points)
        bend = along[2:] + along[:-2] - 2 * along[1:-1]
        rounding = 1e-3 + 1e-4 * (jnp.abs(along[2:]) + jnp.abs(along[:-2]))
        is_linear = self.structure.has_linear_transition and chain.has_gaussian_start
        return {
            "may_have_modes": jnp.any(bend > rounding) | (not is_linear),
            "is_ambiguous": jnp.any(along[1:-1] < jnp.minimum(along[:1], along[-1:]) - 1),
        }

    def evaluate(
        self, params: Any, series: Series, key: jax.Array, detail: Detail, start: Any = None
    ) -> Evaluation:
        num_steps, rows = len(series.y), self._rows(series)
        self.check_memory(num_steps, detail != "value")
        path, plan = (None, None) if start is None else start
        chain, mode = self._chain(params, series), self._mode(params, series, path)

        def surrogate(params: Any, shifted: Moment) -> tuple[jax.Array, particles.Run]:
            shifted = by_substep(self.layout, shifted)
            guiding, own = live_if(mode.is_usable, (params, shifted.shift))
            live, own_rows = self._chain(guiding, series), shifted._replace(shift=own)
            centre = mode if detail == "value" else modes.following(live, mode, own_rows)
            guide = modes.guide_at(live, centre, own_rows)
            run = particles.run(self, chain, jax.lax.stop_gradient(guide), rows, key, plan)
            if detail == "value":
                return jnp.zeros(()), run
            return scores.surrogate(self._chain(params, series), guide, shifted, run), run

        run, score, score_terms = differentiated(surrogate, params, self._steps(series), detail)
        terms, diagnostics = run.health.log_likelihood, self._diagnostics(run, mode, num_steps)
        if detail != "value" and self.structure.may_jump:
            sample = run.history.states.reshape(len(rows.t), -1, *self.layout.state_shape)
            sample = sample[:: num_substeps(self.layout)][:num_steps]
            sample = jax.vmap(lambda x: audit.thinned(x, num_steps))(sample)
            sample = sample.astype(self.layout.state_dtype)
            jumps = audit.jumps(self, params, sample, moments(series, num_steps), key)
            diagnostics = diagnostics._replace(jumps=jumps)
        if detail == "terms":
            diagnostics = diagnostics._replace(**self._modes(chain, mode.path, rows))
        # A likelihood of -inf has no slope to speak of.
        score, score_terms = jax.tree.map(
            lambda leaf: jnp.where(all_finite(terms), leaf, 0), (score, score_terms)
        )
        return Evaluation(terms, diagnostics, score, score_terms, WarmStart(mode.path, run.plan))

    def filter(
        self, params: Any, series: Series, key: jax.Array, level: Any
    ) -> tuple[FilterResult, Diagnostics]:
        num_steps = len(series.y)
        self.check_memory(num_steps, False)
        run, diagnostics = self._run(params, series, key)
        band, sizes, residuals = states.filtered(
            self, params, moments(series, num_steps), key, level
        )
        diagnostics = diagnostics._replace(
            weakest_at=jnp.argmin(sizes).astype(jnp.int32),
            least_effective_size=jnp.minimum(sizes.min(), diagnostics.least_effective_size),
        )
        value, num_nan = jnp.sum(run.health.log_likelihood), run.health.num_nan[:num_steps]
        residuals = self.layout.by_name(residuals)
        result = FilterResult.of(band, value, sizes, residuals, diagnostics.impossible_at, num_nan)
        return result, diagnostics

    def smooth(
        self, params: Any, series: Series, key: jax.Array, level: Any, num_paths: int
    ) -> tuple[SmoothResult, Diagnostics]:
        self.check_memory(len(series.y), True)
        run, diagnostics = self._run(params, series, key)
        path_key = jax.random.fold_in(key, 3)
        return states.smoothed(self, run, len(series.y), path_key, level, num_paths), diagnostics

    def ending(self, params: Any, series: Series, key: jax.Array) -> tuple[Ending, Diagnostics]:
        self.check_memory(len(series.y), False)
        run, diagnostics = self._run(params, series, key)
        cloud = run.particles.reshape(-1, *self.layout.state_shape), jnp.exp(run.log_weights)
        return Ending(*cloud, jnp.sum(run.health.log_likelihood)), diagnostics

    def rescored(self) -> Estimator | None:
        return self.fallback

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        return self.fallback if has_failed or diagnostics.jumps.any() else None

    def _is_beaten(self, evidence: Evidence, rival: Bootstrap) -> bool:
        own, diagnostics = evidence.scatter, evidence.diagnostics
        limit = PLAINLY_GOOD * max(1, evidence.num_rows / 1000) ** 0.5
        is_quiet = own.value_deviation < limit and own.variance < 0.1 * len(own.mean)
        is_doubted = diagnostics.may_have_modes.any() and not evidence.is_familiar
        if is_quiet and not (is_doubted or diagnostics.is_unsound.any()):
            return False
        # Among several modes the guide's choice can stall a climb, or lead it to a poor top.
        is_ambiguous = diagnostics.is_ambiguous.any()
        has_stalled = np.sum(own.mean**2) > 10 * len(own.mean) or own.value_deviation > 3 * limit
        if is_ambiguous and (has_stalled or diagnostics.is_unsound.any()):
            return True
        # Both are unbiased, so whichever is clearly lower misses much of the likelihood.
        witness = dataclasses.replace(rival, num_particles=max(rival.num_particles, WITNESSES))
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
        cost = PARTICLE_COST * (self.num_particles + GUIDE_COST) / rival.num_particles
        return not own.variance * cost < evidence.scatter_of(rival).variance

    def refined(self, evidence: Evidence) -> Estimator | None:
        if self.fallback is not None and self._is_beaten(evidence, self.fallback):
            return self.fallback
        size = self.layout.state_size * num_substeps(self.layout)
        return more_particles(self, evidence, MOST_NUMBERS / size)

    def score_fault(self, diagnostics: Diagnostics) -> str | None:
        remedy = 'Use `method="bootstrap"`, or smooth the jump'
        return f"{JUMPS}. {remedy}" if diagnostics.jumps.any() else None

    def refuses_score(self, diagnostics: Diagnostics) -> Any:
        return self.fallback is None and diagnostics.jumps

    def warnings(self, diagnostics: Diagnostics) -> list[str]:
        remedy = 'more particles, `method="bootstrap"`, or better parameters'
        return health.particle_concerns(diagnostics, self.num_particles, remedy)

    def noise_remedy(self) -> str:
        return f"Raise `num_particles` above {self.num_particles}."

    def settings(self) -> dict[str, Any]:
        return {"method": self.method, "num_particles": self.num_particles, "score": "pathwise"}
