"""Distributions of the state reduced to a mean, a deviation and a band."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from qngp_jax._arrays import finite_rows, where_rows
from qngp_jax.filters.base import Estimator
from qngp_jax.filters.results import Band
from qngp_jax.model.packing import Packing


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


def _chances(values: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    def one(column: jax.Array) -> jax.Array:
        return jnp.zeros(count, weights.dtype).at[column].add(weights, mode="drop") / weights.sum()

    columns = values.reshape(len(values), -1).astype(jnp.int32)
    return jax.vmap(one, 1)(columns).reshape(*values.shape[1:], count)


def summarise_by_name(
    packing: Packing | None,
    values: jax.Array,
    weights: jax.Array,
    level: Any,
    num_values: tuple[int | None, ...] = (),
) -> Band:
    """Of packed rows, leaf by leaf."""
    weights = jnp.where(finite_rows(values), weights, 0)
    leaves, structure = jax.tree.flatten(values if packing is None else packing.unpack(values))
    bands = [summarise(leaf, weights, level) for leaf in leaves]
    band = Band(*(jax.tree.unflatten(structure, field) for field in zip(*bands, strict=True)))
    if not any(num_values):
        return band
    pairs = zip(leaves, num_values, strict=True)
    chances = [count and _chances(leaf, weights, count) for leaf, count in pairs]
    return band.having(jax.tree.unflatten(structure, chances))


def summarise_states(estimator: Estimator, x: jax.Array, weights: jax.Array, level: Any) -> Band:
    packing, num_values = estimator.layout.state, estimator.structure.num_values
    return summarise_by_name(packing, x, weights, level, num_values)


def normal_band(mean: jax.Array, std: jax.Array, level: Any) -> Band:
    margin = ndtri(jnp.asarray((1 + level) / 2, std.dtype)) * std
    return Band(mean, std, mean - margin, mean + margin)
