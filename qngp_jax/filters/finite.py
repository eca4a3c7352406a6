"""The forward algorithm and its smoother, for a state with finitely many values."""

import dataclasses
import itertools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import live_if, ratio, where_rows
from qngp_jax.analysis.structure import Structure
from qngp_jax.data.prepare import Series
from qngp_jax.distributions.families import Categorical, log_density
from qngp_jax.filters import health
from qngp_jax.filters.base import Ending, ExactEstimator
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.residuals import one_step_residuals
from qngp_jax.filters.results import Band, FilterResult, Forecast, SmoothResult
from qngp_jax.filters.summaries import summarise_by_name, summarise_states
from qngp_jax.filters.timeline import Moment, extended, moments, take
from qngp_jax.model.traced import Layout

MOST_STATES = 1024  # a step costs their square
SUM_TOLERANCE = 1e-3


def _counts(layout: Layout, structure: Structure) -> list[Any]:
    """How many values each element of the state takes."""
    pairs = zip(layout.state.leaves, structure.num_values, strict=True)
    return [count for leaf, count in pairs for _ in range(leaf.size)]


def count_states(layout: Layout, structure: Structure) -> int | None:
    """None unless the transition is sure to draw from a finite set, with known chances."""
    counts = _counts(layout, structure)
    if None in (layout.initial.density_shape, layout.transition.density_shape, *counts):
        return None
    return math.prod(counts)


class _Step(NamedTuple):
    term: jax.Array
    predicted: jax.Array
    filtered: jax.Array
    is_improper: jax.Array  # some probabilities did not sum to one

    def reported(self, diagnostics: Diagnostics) -> Diagnostics:
        return diagnostics._replace(is_unsound=self.is_improper.any())


@dataclasses.dataclass(frozen=True)
class Finite(ExactEstimator):
    num_draws: int = 1000  # of the observation, for residuals and forecasts

    method: ClassVar[str] = "finite"

    @property
    def states(self) -> jax.Array:
        packing, counts = self.layout.state, _counts(self.layout, self.structure)
        rows = np.array(list(itertools.product(*map(range, counts))))
        pieces = np.split(rows, np.cumsum([leaf.size for leaf in packing.leaves])[:-1], axis=1)
        pairs = zip(pieces, packing.leaves, strict=True)
        leaves = [piece.reshape(-1, *leaf.shape) for piece, leaf in pairs]
        return jax.vmap(packing.pack)(packing.structure.unflatten(map(jnp.asarray, leaves)))

    def chances(self, distribution: Any) -> jax.Array:
        """The probability of each state."""

        def one(x: jax.Array) -> jax.Array:
            if isinstance(distribution, Categorical):
                return jnp.prod(distribution.prob(x))
            return jnp.exp(log_density(distribution, x))

        return jax.vmap(one)(self.states).astype(float)

    def _matrix(self, params: Any, now: Moment) -> tuple[jax.Array, jax.Array]:
        """The transition's probabilities, and what each row summed to before it was scaled."""
        params = live_if(now.moves, now.own(params))
        matrix = jax.vmap(lambda x: self.chances(self.model.transition(params, x, now.t, now.u)))(
            self.states
        )
        matrix = jnp.where(now.moves, matrix, jnp.eye(len(matrix)))
        sums = matrix.sum(axis=1, keepdims=True)
        return matrix / sums, sums[:, 0]

    def _run(self, params: Any, rows: Moment) -> _Step:
        def step(predicted: jax.Array, now: Moment) -> tuple[jax.Array, _Step]:
            def density(x: jax.Array, counts: Any) -> jax.Array:
                return self.log_observation(live_if(counts, now.own(params)), x, now)

            # A state that cannot give this observation may have no finite slope.
            values = jax.vmap(density, (0, None))(self.states, False)
            is_possible = values > -jnp.inf
            fits = jnp.where(is_possible, jax.vmap(density)(self.states, is_possible), values)
            peak = jax.lax.stop_gradient(jnp.max(jnp.where(predicted > 0, fits, -jnp.inf)))
            peak = jnp.where(jnp.isinf(peak), 0, peak)
            fits = jnp.where(is_possible, jnp.exp(jnp.minimum(fits - peak, 30)), 0)
            total = jnp.sum(predicted * fits)
            filtered = jnp.where(total > 0, ratio(predicted * fits, total), predicted)
            matrix, sums = self._matrix(params, now)
            is_improper = jnp.any((filtered > 0) & (jnp.abs(sums - 1) > SUM_TOLERANCE))
            matrix = jnp.where((filtered > 0)[:, None] | jnp.isfinite(matrix), matrix, 0)
            term = peak + jnp.log(total)
            return filtered @ matrix, _Step(term, predicted, filtered, is_improper)

        first = self.chances(self.model.initial(params, take(rows.u, 0)))
        if len(first) > 32:  # so that a gradient does not keep a matrix for every step
            step = jax.checkpoint(step)
        run = jax.lax.scan(step, first / first.sum(), rows)[1]
        return run._replace(is_improper=run.is_improper | (abs(first.sum() - 1) > SUM_TOLERANCE))

    def terms(self, params: Any, rows: Moment) -> tuple[jax.Array, Any]:
        run = self._run(params, rows)
        return run.term, run.is_improper.any()

    def _band(self, chances: jax.Array, level: Any) -> Band:
        return jax.vmap(lambda weights: summarise_states(self, self.states, weights, level))(
            chances
        )

    def _cloud(self, chances: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each state often enough to draw observations from, with weights."""
        copies = -(-self.num_draws // min(len(chances), 4) // max(1, len(chances) // 64))
        return jnp.repeat(self.states, copies, axis=0), jnp.repeat(chances, copies) / copies

    def filter(
        self, params: Any, series: Series, key: jax.Array, level: Any
    ) -> tuple[FilterResult, Diagnostics]:
        rows = moments(series, len(series.y))
        run = self._run(params, rows)

        def residuals(row: tuple[jax.Array, Moment]) -> jax.Array | None:
            states, weights = self._cloud(row[0])
            return one_step_residuals(
                self.model, self.layout, params, states, jnp.log(weights), row[1], key
            )

        result, diagnostics = self.filter_result(
            self._band(run.filtered, level), run.term, jax.lax.map(residuals, (run.predicted, rows))
        )
        return result, run.reported(diagnostics)

    def smooth(
        self, params: Any, series: Series, key: jax.Array, level: Any, num_paths: int
    ) -> tuple[SmoothResult, Diagnostics]:
        rows = moments(series, len(series.y))
        run = self._run(params, rows)

        def step(carry: tuple[jax.Array, jax.Array], row: Any) -> Any:
            (later, chosen), (filtered, now, key) = carry, row
            matrix = self._matrix(params, now)[0]
            joint = where_rows(filtered > 0, filtered[:, None] * matrix, jnp.zeros(len(matrix)))
            parents = ratio(joint, joint.sum(axis=0, keepdims=True))
            smoothed, chosen = parents @ later, Categorical(parents.T[chosen]).sample(key)
            return (smoothed, chosen), (smoothed, chosen)

        last, keys = run.filtered[-1], jax.random.split(key, len(series.y) + 1)
        chosen = Categorical(jnp.tile(last, (num_paths, 1))).sample(keys[0])
        smoothed, paths = jax.lax.scan(
            step, (last, chosen), (run.filtered, rows, keys[1:]), reverse=True
        )[1]
        result, diagnostics = self.smooth_result(
            self._band(smoothed, level), run.term, self.states[paths.T]
        )
        return result, run.reported(diagnostics)

    def ending(self, params: Any, series: Series, key: jax.Array) -> tuple[Ending, Diagnostics]:
        run = self._run(params, moments(series, len(series.y)))
        terms, diagnostics = health.of_terms(run.term)
        end = Ending(self.states, run.filtered[-1], jnp.sum(terms))
        return end, run.reported(diagnostics)

    def forecast(
        self, params: Any, series: Series, key: jax.Array, level: Any, future: Any, num_steps: int
    ) -> tuple[Forecast, Diagnostics]:
        rows = moments(extended(series, future, num_steps), len(series.y) + num_steps)
        run = self._run(params, rows)

        def observations(row: tuple[jax.Array, Moment]) -> Band:
            (states, weights), now = self._cloud(row[0]), row[1]
            keys = jax.random.split(jax.random.fold_in(key, now.t), len(states))
            draws = jax.vmap(
                lambda x, key: self.model.observation(params, x, now.t, now.u).sample(key)
            )(states, keys)
            return summarise_by_name(self.layout.observed, draws, weights, level)

        ahead = take((run.predicted, rows), slice(-num_steps, None))
        band: Band = jax.lax.map(observations, ahead)
        result = Forecast(*band, self._band(ahead[0], level))
        return result, run.reported(health.of_terms(run.term)[1])

    def warnings(self, diagnostics: Diagnostics) -> list[str]:
        message = (
            "The probabilities from `initial` or `transition` do not sum to one over the states, "
            "and were rescaled. Constrain a matrix of probabilities with qn.simplex."
        )
        return [message] if diagnostics.is_unsound.any() else []
