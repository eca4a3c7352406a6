"""Random bits in a form that a CPU computes in a single pass, and normals made from them.

JAX compiles Threefry for a CPU as a loop over whole arrays, which is a tenth of the time of a
simple filter. Written out, its rounds fuse and stay in registers. The numbers are the same.

References:
  Salmon, Moraes, Dror and Shaw (2011), for Threefry-2x32 with 20 rounds.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import once

GENERATOR = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
STRIDES = (0x9E3779B9, 0x85EBCA6B)  # odd, so that no two shifts meet
_KEY_PARITY = 0x1BD11BDA
_BITS_OF_ONE = 0x3F800000


def _any_key() -> jax.Array:
    return jax.random.key(0, impl=GENERATOR)


def abstract_key() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(_any_key)


def own_key(key: jax.Array) -> jax.Array:
    """A key of any style or generator as one of Threefry's."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if jax.random.key_impl(key) == GENERATOR:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=GENERATOR)


def shifted(key: jax.Array, first: Any, second: Any) -> jax.Array:
    """Threefry's keys are independent however close they are, so a new one needs no hashing.

    The strides keep it clear of the keys of consecutive seeds.
    """
    shift = jnp.stack([jnp.asarray(part).astype(jnp.uint32) for part in (first, second)])
    shift *= jnp.array(STRIDES, jnp.uint32)
    return jax.random.wrap_key_data(jax.random.key_data(own_key(key)) + shift, impl=GENERATOR)


class Source(NamedTuple):
    """Where the random numbers of each element of an array come from."""

    first: jax.Array  # the key's two words
    second: jax.Array
    place: jax.Array


def source_of(key: jax.Array, shape: tuple[int, ...]) -> Source:
    first, second = jax.random.key_data(own_key(key))
    return Source(first, second, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))


@jax.jit
def random_words(source: Source, turn: Any) -> tuple[jax.Array, jax.Array]:
    """Two uint32 for each element, which are others at each `turn`."""
    first, second, place = source
    schedule = (first, second, first ^ second ^ _KEY_PARITY)
    left, right = first + jnp.asarray(turn).astype(jnp.uint32), second + place
    for done in range(1, 21):
        turn = _ROTATIONS[(done - 1) % 8]
        left += right
        right = left ^ ((right << turn) | (right >> (32 - turn)))
        if done % 4 == 0:
            block = done // 4
            left += schedule[block % 3]
            right += schedule[(block + 1) % 3] + block
    return left, right


def centred(bits: jax.Array) -> jax.Array:
    """Uniform in float32, and strictly between -1 and 1."""
    fraction = jax.lax.bitcast_convert_type((bits >> 9) | _BITS_OF_ONE, jnp.float32) - 1
    return jnp.maximum(2 * fraction + (2.0**-24 - 1), 2.0**-24 - 1)


def normal_of(bits: jax.Array) -> jax.Array:
    return math.sqrt(2) * jax.lax.erf_inv(centred(bits))


def normals_of(bits: jax.Array) -> jax.Array:
    """The same, for a whole array that has several users."""
    return once(math.sqrt(2) * jax.lax.erf_inv(once(centred(bits))))


def standard_normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """`jax.random.normal` in float32."""

    def by_jax(key: jax.Array) -> jax.Array:
        return jax.random.normal(key, shape, jnp.float32)

    def written_out(key: jax.Array) -> jax.Array:
        left, right = random_words(source_of(key, (math.prod(shape),)), 0)
        return normals_of(left ^ right).reshape(shape)

    if jax.random.key_impl(key) != GENERATOR or math.prod(shape) >= 2**32:
        return by_jax(key)
    return jax.lax.platform_dependent(key, cpu=written_out, default=by_jax)
