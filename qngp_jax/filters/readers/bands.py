"""Distributions of the state reduced to a mean, a deviation and a band."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from qngp_jax._arrays import missing
from qngp_jax.filters import factors
from qngp_jax.filters.base import Basis
from qngp_jax.filters.beliefs import Belief, Law, Mixture
from qngp_jax.filters.results import Band
from qngp_jax.model.packing import is_real
from qngp_jax.programs import staging

MOST_AT_ONCE = 2**22  # numbers, since sorting takes several copies of them
NUM_HALVINGS = 32  # of the range in which a mixture's quantile lies


def summary(values: Any, weights: Any, level: Any) -> Band:
    """For the axes (rows, particles, ...). The band encloses the share `level` of the weight."""
    xp, shape = staging.numpy(), (len(values), *values.shape[2:])
    columns = values.reshape(*weights.shape, -1).swapaxes(1, 2).astype(weights.dtype)
    weights = weights[:, None]
    # Measuring from one particle keeps a large offset out of the sums.
    origin = xp.take_along_axis(columns, weights.argmax(axis=2)[..., None], axis=2)
    columns = xp.where(weights > 0, columns, origin)
    shift = (weights * (columns - origin)).sum(axis=2, keepdims=True)
    deviation = xp.sqrt((weights * (columns - origin - shift) ** 2).sum(axis=2))
    mass: Any
    if xp is jnp:
        columns, mass = jax.lax.sort(
            (columns, jnp.broadcast_to(weights, columns.shape)), num_keys=1
        )
    else:
        order = columns.argsort(axis=2)
        columns, mass = (np.take_along_axis(a, order, axis=2) for a in (columns, weights))
    below, last = mass.cumsum(axis=2), columns.shape[2] - 1
    lower, upper = (
        xp.take_along_axis(columns, xp.minimum((below < share).sum(2, keepdims=True), last), axis=2)
        for share in ((1 - level) / 2, (1 + level) / 2)
    )
    return Band(*(field.reshape(shape) for field in (origin + shift, deviation, lower, upper)))


@staging.program
def unpacked(basis: Basis, rows: jax.Array, *, is_state: bool) -> Any:
    packing = basis.layout.state if is_state else basis.layout.observed
    assert packing is not None
    return packing.unpack(rows)


def states_by_name(basis: Basis, rows: Any) -> Any:
    return rows if basis.layout.state.is_plain else unpacked(basis.basis, rows, is_state=True)


@staging.program
def _chances(basis: Basis, values: jax.Array, weights: jax.Array, *, count: int) -> jax.Array:
    def one(column: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.zeros(count, weights.dtype).at[column].add(weights, mode="drop")

    columns = values.reshape(*weights.shape, -1).astype(jnp.int32)
    found = jax.vmap(jax.vmap(one, (1, None)))(columns, weights)
    return found.reshape(len(values), *values.shape[2:], count)


def of_clouds(basis: Basis, packed: Any, weights: Any, level: Any, is_state: bool = True) -> Band:
    """Of states or observations with the axes (rows, particles). The host compiles no sort."""
    xp, packing = staging.numpy(), basis.layout.state if is_state else basis.layout.observed
    packed, weights, level = xp.asarray(packed), xp.asarray(weights), xp.asarray(level)
    if staging.is_on_host() and packed.size > MOST_AT_ONCE and len(packed) > 1:
        halves = zip(np.array_split(packed, 2), np.array_split(weights, 2), strict=True)
        found = [of_clouds(basis, half, own, level, is_state) for half, own in halves]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    is_sound = xp.isfinite(packed) if is_real(packed) else packed != missing(packed.dtype)
    weights = xp.where(is_sound.reshape(*weights.shape, -1).all(axis=2), weights, 0)
    weights = weights / weights.sum(axis=1, keepdims=True)
    is_plain = packing is None or packing.is_plain
    values = packed if is_plain else unpacked(basis.basis, packed, is_state=is_state)
    leaves, structure = jax.tree.flatten(values)
    bands = [summary(xp.asarray(leaf), weights, level) for leaf in leaves]
    band = Band(*(jax.tree.unflatten(structure, field) for field in zip(*bands, strict=True)))
    if not (is_state and any(basis.structure.num_values)):
        return band
    pairs = zip(leaves, basis.structure.num_values, strict=True)
    chances = [count and _chances(basis.basis, leaf, weights, count=count) for leaf, count in pairs]
    return band.having(jax.tree.unflatten(structure, chances))


def of_cloud(basis: Basis, packed: Any, weights: Any, level: Any, is_state: bool = True) -> Band:
    """The same for one row."""
    xp = staging.numpy()
    band = of_clouds(basis, xp.asarray(packed)[None], xp.asarray(weights)[None], level, is_state)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[0], band)


def normal_band(law: Belief, level: Any, shape: Any, by_name: Callable[[Any], Any]) -> Band:
    mean, std = law.mean.reshape(shape), factors.deviations(law.factor).reshape(shape)
    margin = ndtri(jnp.asarray((1 + level) / 2, std.dtype)) * std
    return Band(*map(by_name, (mean, std, mean - margin, mean + margin)))


def _mixture_band(law: Mixture, level: Any) -> Band:
    """Of flat numbers."""
    weights, is_live = law.weights[:, None], law.weights[:, None] > 0
    origin = law.normals.mean[jnp.argmax(law.weights)]
    gaps = jnp.where(is_live, law.normals.mean - origin[None], 0)
    deviations = jnp.where(is_live, factors.deviations(law.normals.factor), 0)
    shift = jnp.sum(weights * gaps, axis=0)
    std = jnp.sqrt(jnp.sum(weights * ((gaps - shift[None]) ** 2 + deviations**2), axis=0))
    shares, tiny = jnp.stack([1 - level, 1 + level])[:, None] / 2, jnp.finfo(std.dtype).tiny

    def halved(turn: Any, limits: jax.Array) -> jax.Array:
        scores = (limits[:, None] - gaps[None]) / jnp.maximum(deviations, tiny)[None]
        is_low = jnp.sum(weights[None] * ndtr(scores), axis=1) < shares
        return limits + jnp.where(is_low, 1, -1) * (reach * 0.5 ** (turn + 1.0))[None].astype(
            std.dtype
        )

    reach = std * jnp.sqrt(2 / (1 - level))  # by Chebyshev's inequality
    limits = jax.lax.fori_loop(0, NUM_HALVINGS, halved, jnp.stack([shift, shift]))
    limits = jnp.where(jnp.isinf(std)[None], jnp.sign(shares - 0.5) * np.inf, origin[None] + limits)
    return Band(origin + shift, std, *limits.astype(std.dtype))


def of_mixture(basis: Basis, law: Mixture, level: Any, regimes: Mixture) -> Band:
    """Of one state. Its leaves that are not real come from the means of `regimes`."""
    packing = basis.layout.state
    means = regimes.normals.mean.reshape(-1, *packing.shape)
    band, reals = of_cloud(basis, means, regimes.weights, level), _mixture_band(law, level)

    def chosen(field: Any, flat: jax.Array) -> Any:
        if packing.is_plain:
            return flat.reshape(packing.shape)
        rows = zip(packing.leaves, packing.pieces(flat), jax.tree.leaves(field), strict=True)
        leaves = [new.reshape(leaf.shape) if is_real(leaf) else old for leaf, new, old in rows]
        return packing.structure.unflatten(leaves)

    return Band(*map(chosen, band, reals)).having(band.probabilities)


def of_observation(basis: Basis, law: Belief | Mixture, level: Any) -> Band:
    shape, by_name = basis.layout.observation.shape, basis.layout.by_name
    if isinstance(law, Belief):
        return normal_band(law, level, shape, by_name)
    return Band(*(by_name(field.reshape(shape)) for field in _mixture_band(law, level)))


def band_of(basis: Basis, law: Law, level: Any) -> Band:
    """Of one state."""
    if isinstance(law, Belief):
        return normal_band(law, level, basis.layout.state_shape, basis.layout.state.split)
    if isinstance(law, Mixture):
        return of_mixture(basis, law, level, law)
    return of_cloud(basis, law.particles, jnp.exp(law.log_weights), level)
