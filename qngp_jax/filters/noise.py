"""A filter's random numbers, keyed by their use and their row, so that padding changes none.

A seed is a key's two words. Hashing it with a counter is one kernel, where splitting keys is ten.
"""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p

from qngp_jax import _checks
from qngp_jax._arrays import once
from qngp_jax.distributions import bits
from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.model.laws import Part


class Use(enum.IntEnum):
    START = 0
    MOVE = 1
    PROPOSAL = 2
    RESAMPLING = 3
    RIVALS = 4
    PATHS = 5
    TIES = 6
    OBSERVATION = 7
    KERNEL = 8
    AUDIT = 9
    AUDIT_START = 10
    AUDIT_MOVE = 11
    CHOICE = 12


NUM_USES = 16


def seed_of(key: Any) -> Any:
    words = jax.random.key_data(bits.own_key(_checks.typed_key(key)))
    return words if _checks.is_traced(words) else np.asarray(words)


def varied(seed: Any, first: Any, second: Any = 0) -> Any:
    """An independent seed for each pair of numbers, as `bits.shifted` gives keys.

    For a vector `first` there is a row for each.
    """
    xp: Any = jnp if _checks.is_traced(seed, first, second) else np
    shift = xp.asarray([first, 0 * first + second]).T.astype("u4") + 1
    strides = np.array(bits.STRIDES, "u4")
    return seed + shift * strides if shift.ndim == 1 else seed[None] + shift * strides[None]


def _words(seed: Any, use: Use, rows: Any, places: jax.Array) -> tuple[jax.Array, jax.Array]:
    turns = jnp.asarray(rows).astype(jnp.uint32) * NUM_USES + int(use)
    source = bits.Source(seed[0], seed[1], places[(None,) * turns.ndim])
    return bits.random_words(source, turns[(..., *[None] * places.ndim)])


def _places(shape: tuple[int, ...]) -> jax.Array:
    return jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def integers(seed: Any, use: Use, rows: Any, shape: tuple[int, ...] = ()) -> jax.Array:
    """Of 32 bits. Here and below, the result has the axes of `rows` and then `shape`."""
    return _words(seed, use, rows, _places(shape))[0]


def uniforms(seed: Any, use: Use, rows: Any, shape: tuple[int, ...] = ()) -> jax.Array:
    """Strictly between 0 and 1."""
    return once(((integers(seed, use, rows, shape) >> 9).astype(float) + 0.5) * 2.0**-23)


def normals(seed: Any, use: Use, rows: Any, shape: tuple[int, ...]) -> jax.Array:
    def drawn() -> jax.Array:
        return bits.normals_of(integers(seed, use, rows, shape))

    if jnp.ndim(rows) or not _checks.is_traced(rows):
        return drawn()
    # XLA vectorises this in a branch that is always taken, but not in a loop's own body.
    return jax.lax.cond(rows >= 0, drawn, lambda: jnp.zeros(shape, jnp.float32))


def paired(half: jax.Array, count: int) -> jax.Array:
    """`count` rows from half as many. The second half is minus the first."""
    return jnp.concatenate([half, -half], axis=-2)[..., :count, :]


def keys(seed: Any, use: Use, rows: Any, shape: tuple[int, ...] = ()) -> jax.Array:
    """By JAX's own form of the hash, which XLA does not copy into each use of a key."""
    turns = jnp.asarray(rows).astype(jnp.uint32) * NUM_USES + int(use)
    places, turns = _places(shape)[(None,) * turns.ndim], turns[(..., *[None] * len(shape))]
    words = threefry2x32_p.bind(*jnp.broadcast_arrays(seed[0], seed[1], turns, places))
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl=bits.GENERATOR)


def choices(seed: Any, use: Use, row: Any, weights: jax.Array, count: int) -> jax.Array:
    """Independent indices, for weights that need not sum to one."""
    below = jnp.cumsum(weights)
    limits = uniforms(seed, use, row, (count,)) * below[-1]
    method = "compare_all" if count * len(weights) <= 2**22 else "scan"
    return jnp.searchsorted(below, limits, side="left", method=method).astype(jnp.int32)


def for_law(part: Part, seed: Any, use: Use, row: Any, count: int) -> jax.Array:
    """What `draw` needs for each of `count` independent draws."""
    if part.noise_shape is None:
        return keys(seed, use, row, (count,))
    return normals(seed, use, row, (count, *part.noise_shape))


def draw(distribution: Any, noise: jax.Array) -> jax.Array:
    """`noise` is standard normal for a Gaussian, and a key for anything else."""
    if isinstance(distribution, Gaussian):
        return distribution.from_noise(noise)
    return distribution.sample(noise)
