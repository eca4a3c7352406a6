"""`jax.random.normal` in float32, in a form that a CPU computes in a single pass.

JAX compiles Threefry for a CPU as a loop over whole arrays, which is a tenth of the time of a
simple filter. Written out, its rounds fuse and stay in registers. The numbers are the same.

References:
  Salmon, Moraes, Dror and Shaw (2011), for Threefry-2x32 with 20 rounds.
"""

import math

import jax
import jax.numpy as jnp

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA
_BITS_OF_ONE = 0x3F800000


def _random_bits(key: jax.Array, size: int) -> jax.Array:
    first, second = jax.random.key_data(key)
    schedule = (first, second, first ^ second ^ _KEY_PARITY)
    left, right = jnp.full(size, first), jnp.arange(size, dtype=jnp.uint32) + second
    for done in range(1, 21):
        turn = _ROTATIONS[(done - 1) % 8]
        left += right
        right = left ^ ((right << turn) | (right >> (32 - turn)))
        if done % 4 == 0:
            block = done // 4
            left += schedule[block % 3]
            right += schedule[(block + 1) % 3] + block
    return left ^ right


def standard_normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    size = math.prod(shape)

    def by_jax(key: jax.Array) -> jax.Array:
        return jax.random.normal(key, shape, jnp.float32)

    def written_out(key: jax.Array) -> jax.Array:
        bits = (_random_bits(key, size) >> 9) | _BITS_OF_ONE
        fraction = jax.lax.bitcast_convert_type(bits, jnp.float32) - 1
        # Strictly between -1 and 1, so that the result is finite.
        uniform = jnp.maximum(2 * fraction + (2.0**-24 - 1), 2.0**-24 - 1)
        return (math.sqrt(2) * jax.lax.erf_inv(uniform)).reshape(shape)

    if jax.random.key_impl(key) != "threefry2x32" or size >= 2**32:
        return by_jax(key)
    return jax.lax.platform_dependent(key, cpu=written_out, default=by_jax)


def antithetic(noise: jax.Array, count: int) -> jax.Array:
    """`count` rows from half as many: each followed by its opposite.

    Neighbours often share a parent, so their errors cancel, and each still has the right law.
    """
    return jnp.stack([noise, -noise], axis=1).reshape(-1, *noise.shape[1:])[:count]
