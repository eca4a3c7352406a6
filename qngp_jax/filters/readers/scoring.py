"""Forecasts from every row, held against what came. One pass of a tracker makes them all."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erf, ndtri

from qngp_jax._arrays import finite_rows, ratio, where_rows
from qngp_jax.filters import factors
from qngp_jax.filters.beliefs import Belief, Cloud, Crowd, as_cloud, own_params
from qngp_jax.filters.readers import bands
from qngp_jax.filters.readers.forecasts import observations
from qngp_jax.filters.readers.states import first_belief
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops, staging

NUM_DRAWS = 2000  # of a mixture


class Scored(NamedTuple):
    """All but the first have an axis for the observation's flattened components."""

    log_score: Any
    mean: Any
    lower: Any
    upper: Any
    crps: Any


def of_normal(mean: Any, std: Any, y: Any, level: Any) -> tuple[Any, ...]:
    z, margin = ratio(y - mean, std), ndtri(jnp.asarray((1 + level) / 2, std.dtype)) * std
    spread = math.sqrt(2 / math.pi) * jnp.exp(-(z**2) / 2) - 1 / math.sqrt(math.pi)
    distance = jnp.where(std > 0, (y - mean) * erf(z / math.sqrt(2)), jnp.abs(y - mean))
    return mean, mean - margin, mean + margin, distance + std * spread


def _of_draws(
    draws: jax.Array, log_weights: jax.Array, y: jax.Array, level: Any
) -> tuple[Any, ...]:
    is_sound = finite_rows(draws)
    draws = where_rows(is_sound, draws.reshape(len(draws), -1).astype(float) - y[None], 0 * y)
    weights = jax.nn.softmax(jnp.where(is_sound, log_weights, -jnp.inf))
    mean, _, lower, upper = (
        y + field[0] for field in bands.summary(draws[None], weights[None], level)
    )
    gaps, mass = jax.lax.sort((draws.T, jnp.broadcast_to(weights, draws.T.shape)), num_keys=1)
    return (
        mean,
        lower,
        upper,
        jnp.sum(mass * (abs(gaps) - gaps * (2 * mass.cumsum(1) - mass - 1)), 1),
    )


def _scored(tracker: Any, params: Any, belief: Any, now: Moment, seed: Any, level: Any) -> Scored:
    log_score, y = tracker.update(params, belief, now)[1].log_likelihood, now.y.ravel()
    if isinstance(law := tracker.law(belief, for_draws=True), Cloud | Crowd):
        own, axes = own_params(params, law)
        draws = observations(tracker, own, law.particles, axes, now, seed)
        return Scored(log_score, *_of_draws(draws, law.log_weights, y, level))
    if isinstance(law := tracker.expected(params, belief, now), Belief):
        return Scored(log_score, *of_normal(law.mean, factors.deviations(law.factor), y, level))
    found = _of_draws(*as_cloud(law, seed, now.t, NUM_DRAWS)[:2], y, level)
    return Scored(log_score, law.weights @ law.normals.mean, *found[1:])


@staging.program
def from_each_row(
    tracker: Any,
    params: Any,
    rows: Rows,
    seed: Any,
    vague: Any,
    span: Any,
    level: Any,
    *,
    size: int,
) -> Scored:
    """With the axes (first row that is not seen, steps beyond that). `size` pads the latter.

    `span` is the first and the last such row, and the horizon.
    """
    first, last, horizon = span

    def step(predicted: Any, now: Moment) -> tuple[Any, Scored]:
        def ahead(belief: Any, index: jax.Array) -> tuple[Any, Scored]:
            target = loops.at(rows.moments, now.t + index)
            found = _scored(tracker, params, belief, target, seed, level)
            return tracker.predict(params, belief, target), found

        count = jnp.where(now.t >= first, jnp.minimum(horizon, rows.length - now.t), 0)
        found = loops.scan(ahead, predicted, jnp.arange(size, dtype=jnp.int32), count)[1]
        return tracker.predict(params, tracker.update(params, predicted, now)[0], now), found

    belief = first_belief(tracker, params, rows, seed, vague)
    return loops.scan(step, belief, rows.moments, jnp.minimum(last + 1, rows.length))[1]
