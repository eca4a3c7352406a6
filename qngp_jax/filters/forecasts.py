"""Forecasts by simulation, for known parameters or for draws of them."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.data.prepare import Series
from qngp_jax.filters.base import Estimator
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.results import Forecast
from qngp_jax.filters.summaries import summarise_by_name, summarise_states
from qngp_jax.filters.timeline import take

FEWEST_PATHS = 8000  # which give a 95% limit to about 3% of a deviation
PATHS_FOR_EACH_DRAW = 32  # about as many in all, with a fit's 256 draws


def simulate_ahead(
    estimator: Estimator,
    params: Any,
    series: Series,
    key: jax.Array,
    level: Any,
    future: Any,
    num_steps: int,
    particles: jax.Array,
    weights: jax.Array,
    params_axis: int | None = None,
) -> Forecast:
    """Runs the model on from weighted particles for the series' last state."""
    model = estimator.model

    def step(particles: jax.Array, row: Any) -> Any:
        t, u_before, u, key = row

        def one(params: Any, x: jax.Array, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
            x = model.transition(params, x, t - 1, u_before).sample(keys[0]).astype(x.dtype)
            return x, model.observation(params, x, t, u).sample(keys[1])

        keys = jax.random.split(key, (len(particles), 2))
        particles, y = jax.vmap(one, (params_axis, 0, 0))(params, particles, keys)
        band = summarise_by_name(estimator.layout.observed, y, weights, level)
        return particles, Forecast(*band, summarise_states(estimator, particles, weights, level))

    before = jax.tree.map(
        lambda past, u: jnp.concatenate([past[-1:], u[:-1]]), series.inputs, future
    )
    times = len(series.y) + jnp.arange(num_steps, dtype=jnp.int32)
    rows = (times, before, future, jax.random.split(key, num_steps))
    return jax.lax.scan(step, particles, rows)[1]


def pooled_over_draws(
    estimator: Estimator,
    draws: Any,
    series: Series,
    key: jax.Array,
    level: Any,
    future: Any,
    num_steps: int,
) -> tuple[Forecast, Diagnostics, jax.Array]:
    """Each row of `draws` is a set of parameters with a filter of its own.

    Also gives the first filter's diagnostics, and the share of the draws that the data refute.
    """
    leaves, (filter_key, ahead_key) = jax.tree.leaves(draws), jax.random.split(key)

    def last_states(row: tuple[Any, jax.Array]) -> tuple[jax.Array, jax.Array, Diagnostics]:
        end, diagnostics = estimator.ending(row[0], series, row[1][0])
        chosen = jax.random.choice(row[1][1], end.particles, (PATHS_FOR_EACH_DRAW,), p=end.weights)
        return chosen, end.log_likelihood, diagnostics

    keys = jax.random.split(filter_key, (len(leaves[0]), 2))
    particles, values, diagnostics = jax.lax.map(last_states, (draws, keys))
    # Under a quadratic likelihood the values vary as half a χ², and never fall this far.
    margin = 8 + 4 * math.sqrt(sum(leaf[0].size for leaf in leaves) / 2)
    values = jnp.where(jnp.isnan(values), -jnp.inf, values)
    is_kept = values > jnp.minimum(values[0], jnp.sort(values)[-len(values) // 4]) - margin
    params, weights = jax.tree.map(
        lambda leaf: jnp.repeat(leaf, PATHS_FOR_EACH_DRAW, axis=0), (draws, is_kept.astype(float))
    )
    cloud = particles.reshape(len(weights), *particles.shape[2:]), weights
    result = simulate_ahead(
        estimator, params, series, ahead_key, level, future, num_steps, *cloud, params_axis=0
    )
    return result, take(diagnostics, 0), 1 - is_kept.mean()
