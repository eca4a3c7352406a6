"""Distributions of the state reduced to a mean, a deviation and a band, now or in the future."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from qngp_jax._arrays import finite_rows, where_rows
from qngp_jax.filters.results import Band, Forecast
from qngp_jax.statespace.data import Series
from qngp_jax.statespace.traced import TracedModel


def summarise(values: jax.Array, weights: jax.Array, level: Any) -> Band:
    """`lower` and `upper` enclose the share `level` of the weight, component by component."""
    usable = (weights > 0) & finite_rows(values)
    weights = jnp.where(usable, weights, 0)
    weights /= weights.sum()
    values = where_rows(usable, values, values[jnp.argmax(weights)]).astype(weights.dtype)

    def one(column: jax.Array) -> Band:
        gaps = column - column[0]  # keeps a large offset out of the sums
        shift = jnp.sum(weights * gaps)
        ordered, mass = jax.lax.sort((column, weights), num_keys=1)
        below = jnp.cumsum(mass)
        lower, upper = (
            ordered[jnp.minimum(jnp.sum(below < share), len(column) - 1)]
            for share in ((1 - level) / 2, (1 + level) / 2)
        )
        return Band(
            column[0] + shift, jnp.sqrt(jnp.sum(weights * (gaps - shift) ** 2)), lower, upper
        )

    band = jax.vmap(one, 1)(values.reshape(len(values), -1))
    return jax.tree.map(lambda leaf: leaf.reshape(values.shape[1:]), band)


def normal_band(mean: jax.Array, std: jax.Array, level: Any) -> Band:
    margin = ndtri(jnp.asarray((1 + level) / 2, std.dtype)) * std
    return Band(mean, std, mean - margin, mean + margin)


def simulate_ahead(
    model: TracedModel,
    params: Any,
    series: Series,
    key: jax.Array,
    level: Any,
    future: Any,
    num_steps: int,
    particles: jax.Array,
    weights: jax.Array,
) -> Forecast:
    """Runs the model on from weighted particles for the series' last state."""

    def step(particles: jax.Array, row: Any) -> Any:
        t, u_before, u, key = row

        def one(x: jax.Array, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
            x = model.transition(params, x, t - 1, u_before).sample(keys[0]).astype(x.dtype)
            return x, model.observation(params, x, t, u).sample(keys[1])

        particles, y = jax.vmap(one)(particles, jax.random.split(key, (len(particles), 2)))
        return particles, Forecast(
            *summarise(y, weights, level), summarise(particles, weights, level)
        )

    before = jax.tree.map(
        lambda past, u: jnp.concatenate([past[-1:], u[:-1]]), series.inputs, future
    )
    times = len(series.y) + jnp.arange(num_steps, dtype=jnp.int32)
    rows = (times, before, future, jax.random.split(key, num_steps))
    return jax.lax.scan(step, particles, rows)[1]
