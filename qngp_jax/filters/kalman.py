"""The exact filter and smoother for a model that is linear and Gaussian, in square-root form.

The predicted state is `mean + factor @ w` for a standard normal w. The smoother follows each w
through the filter's own reflections, so it inverts nothing and allows singular noise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import live_if
from qngp_jax.data.prepare import Series
from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.distributions.logarithm import LOG_ROOT_TWO_PI
from qngp_jax.filters import factors, health
from qngp_jax.filters.base import Ending, ExactEstimator
from qngp_jax.filters.factors import product
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.results import Band, FilterResult, Forecast, KalmanResult, SmoothResult
from qngp_jax.filters.summaries import normal_band
from qngp_jax.filters.timeline import Moment, extended, moments, take

NUM_DRAWS = 256  # of the last state, where a forecast has to be simulated


class Belief(NamedTuple):
    mean: jax.Array
    factor: jax.Array

    def rows(self, start: int, stop: int | None = None) -> "Belief":
        return Belief(self.mean[start:stop], self.factor[start:stop])


class _Step(NamedTuple):
    term: jax.Array
    residuals: jax.Array
    predicted: Belief
    expected: Belief  # the observation
    filtered: Belief
    # For the smoother: w is `remainder`, plus `link` times the next step's w.
    link: jax.Array
    remainder: Belief


def flat_gaussian(gaussian: Gaussian) -> Belief:
    return Belief(gaussian.loc.ravel().astype(float), gaussian.flat_factor().astype(float))


def _through(function: Callable[[jax.Array], Any], state: Belief) -> Belief:
    """The law of a linear function's draw, with its own noise in the last columns."""

    def mean(x: jax.Array) -> tuple[jax.Array, Belief]:
        law = flat_gaussian(function(x))
        return law.mean, law

    slope, law = factors.jacobian(mean, state.mean)
    return Belief(law.mean, jnp.hstack([product(slope, state.factor), law.factor]))


def _stacked(top: Belief, bottom: Belief) -> Belief:
    """Their joint law, where `top` has further noise of its own."""
    padding = [(0, 0), (0, top.factor.shape[1] - bottom.factor.shape[1])]
    return Belief(
        jnp.concatenate([top.mean, bottom.mean]),
        jnp.vstack([top.factor, jnp.pad(bottom.factor, padding)]),
    )


def _condition(joint: Belief, now: Moment, size: int) -> tuple[Belief, jax.Array, jax.Array]:
    """Conditions on the leading rows in turn. Also gives the log density and the residuals."""
    count = now.y.size
    # Only a sensor without noise can be left with no variance but rounding.
    is_noiseless = ~joint.factor[:count, size:].any(axis=1)
    rounding = 8 * jnp.finfo(float).eps * jnp.max(jnp.abs(joint.factor[:count]), axis=1)

    def step(joint: Belief, row: Any) -> tuple[Belief, Any]:
        i, y, observed, least = row
        column, rest = factors.split_off(joint.factor, 0 if count == 1 else i)
        is_certain, gap = column[i] <= least, y - joint.mean[i]
        informs = observed & ~is_certain
        deviation = jnp.where(informs, column[i], 1)
        residual = jnp.where(informs, gap, 0) / deviation
        term = -(residual**2) / 2 - jnp.log(deviation) - LOG_ROOT_TWO_PI
        term = jnp.where(informs, term, jnp.where(observed & (gap != 0), -jnp.inf, 0))
        joint = Belief(joint.mean + column * residual, jnp.where(informs, rest, joint.factor))
        return joint, (term, jnp.where(observed, residual, jnp.nan))

    least = jnp.where(is_noiseless, jax.lax.stop_gradient(rounding), 0)
    rows = (jnp.arange(count), now.y.ravel(), now.observed.ravel(), least)
    joint, (terms, residuals) = jax.lax.scan(step, joint, rows)
    return joint.rows(count), jnp.sum(terms), residuals.reshape(now.y.shape)


@dataclasses.dataclass(frozen=True)
class Kalman(ExactEstimator):
    method: ClassVar[str] = "kalman"

    def _run(self, params: Any, rows: Moment, smooths: bool = False) -> _Step:
        model, shape, size = self.model, self.layout.state_shape, self.layout.state_size

        def step(state: Belief, now: Moment) -> tuple[Belief, _Step]:
            own = now.own(params)
            expected = _through(
                lambda x: model.observation(own, x.reshape(shape), now.t, now.u), state
            )
            tracked = Belief(jnp.zeros(size * smooths), jnp.eye(size * smooths, size))
            joint = _stacked(expected, _stacked(state, tracked))
            joint, term, residuals = _condition(joint, now, size)
            filtered, moving = joint.rows(0, size), live_if(now.moves, own)
            following = _through(
                lambda x: model.transition(moving, x.reshape(shape), now.t, now.u),
                live_if(now.moves, filtered),
            )
            following = jax.tree.map(lambda leaf: jnp.where(now.moves, leaf, 0), following)
            joint = _stacked(following, joint.rows(size))
            columns, rest = factors.compress(joint.factor, size)
            remainder = Belief(joint.mean, rest).rows(size)
            return Belief(jnp.where(now.moves, following.mean, state.mean), columns[:size]), _Step(
                term, residuals, state, expected, filtered, columns[size:], remainder
            )

        first = flat_gaussian(model.initial(params, take(rows.u, 0)))
        if first.factor.shape != (size, size):
            first = first._replace(factor=factors.compress(first.factor, size)[0])
        return jax.lax.scan(step, first, rows)[1]

    def terms(self, params: Any, rows: Moment) -> tuple[jax.Array, Any]:
        return self._run(params, rows).term, False

    @staticmethod
    def _band_of(belief: Belief, level: Any, shape: Any, by_name: Callable[[Any], Any]) -> Band:
        mean, deviations = belief.mean, factors.deviations(belief.factor)
        band = normal_band(mean.reshape(-1, *shape), deviations.reshape(-1, *shape), level)
        return Band(*map(by_name, band))

    def _band(self, belief: Belief, level: Any) -> Band:
        return self._band_of(belief, level, self.layout.state_shape, self.layout.state.split)

    def covariances(self, params: Any, series: Series) -> tuple[KalmanResult, Diagnostics]:
        run, shape = self._run(params, moments(series, len(series.y))), self.layout.state_shape
        (mean, factor), (terms, diagnostics) = run.filtered, health.of_terms(run.term)
        split, covariance = (
            self.layout.state.split,
            (factor @ factor.mT).reshape(-1, *shape, *shape),
        )
        if not self.layout.state.is_plain:  # a block for each pair of leaves
            covariance = jax.tree.map(
                lambda rows: split(jnp.moveaxis(rows, 1, -1)), split(covariance)
            )
        return KalmanResult(
            split(mean.reshape(-1, *shape)), covariance, jnp.sum(terms)
        ), diagnostics

    def filter(
        self, params: Any, series: Series, key: jax.Array, level: Any
    ) -> tuple[FilterResult, Diagnostics]:
        run = self._run(params, moments(series, len(series.y)))
        return self.filter_result(self._band(run.filtered, level), run.term, run.residuals)

    def smooth(
        self, params: Any, series: Series, key: jax.Array, level: Any, num_paths: int
    ) -> tuple[SmoothResult, Diagnostics]:
        size, length = self.layout.state_size, len(series.y)
        run = self._run(params, moments(series, length), smooths=True)

        def step(carry: tuple[Belief, jax.Array], row: tuple[_Step, jax.Array]) -> Any:
            (later, draws), (now, key) = carry, row
            mean, factor = now.remainder
            noise = jax.random.normal(key, (factor.shape[1], num_paths), float)
            draws = mean[:, None] + now.link @ draws + factor @ noise
            factor = factors.compress(jnp.hstack([now.link @ later.factor, factor]), size)[0]
            w, (centre, root) = Belief(mean + now.link @ later.mean, factor), now.predicted
            state = Belief(centre + root @ w.mean, root @ w.factor)
            return (w, draws), (state, centre[:, None] + root @ draws)

        last = Belief(jnp.zeros(size), jnp.zeros((size, size))), jnp.zeros((size, num_paths))
        rows = (run, jax.random.split(key, length))
        states, paths = jax.lax.scan(step, last, rows, reverse=True)[1]
        paths = jnp.moveaxis(paths, 2, 0).reshape(num_paths, length, *self.layout.state_shape)
        return self.smooth_result(self._band(states, level), run.term, paths)

    def ending(self, params: Any, series: Series, key: jax.Array) -> tuple[Ending, Diagnostics]:
        run = self._run(params, moments(series, len(series.y)))
        (mean, factor), (terms, diagnostics) = take(run.filtered, -1), health.of_terms(run.term)
        draws = mean[None] + jax.random.normal(key, (NUM_DRAWS, factor.shape[1])) @ factor.T
        draws = draws.reshape(-1, *self.layout.state_shape).astype(self.layout.state_dtype)
        return Ending(draws, jnp.full(NUM_DRAWS, 1 / NUM_DRAWS), jnp.sum(terms)), diagnostics

    def forecast(
        self, params: Any, series: Series, key: jax.Array, level: Any, future: Any, num_steps: int
    ) -> tuple[Forecast, Diagnostics]:
        whole = extended(series, future, num_steps)
        run = self._run(params, moments(whole, len(whole.y)))
        ahead = take(run, slice(-num_steps, None))
        band = self._band_of(ahead.expected, level, series.y.shape[1:], self.layout.by_name)
        return Forecast(*band, self._band(ahead.predicted, level)), health.of_terms(run.term)[1]
