"""Weighted particles reduced to a mean, a deviation and a band."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.statespace import health
from qngp_jax.statespace.data import Prepared, Series
from qngp_jax.statespace.likelihood import series_key
from qngp_jax.statespace.particles import Sampler, where_rows


class Band(NamedTuple):
    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array


def summarise(values: jax.Array, weights: jax.Array, level: Any) -> Band:
    """`lower` and `upper` enclose the share `level` of the weight, component by component."""
    usable = (weights > 0) & jnp.isfinite(values).reshape(len(values), -1).all(axis=1)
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


def for_each_series(
    data: Prepared,
    sampler: Sampler,
    key: jax.Array,
    run: Callable[[int, Series, jax.Array], tuple[Any, health.Verdict]],
) -> Any:
    """The result of `run(index, series, key)`, or for several series a list of them."""
    results, verdicts = zip(
        *(run(i, series, series_key(key, i)) for i, series in enumerate(data.series)), strict=True
    )
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves)[None], *verdicts)
    health.report(stacked, sampler.num_particles)
    return list(results) if data.is_panel else results[0]
