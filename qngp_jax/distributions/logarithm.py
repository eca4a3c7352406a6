"""A logarithm that vectorises on a CPU.

XLA calls the C library for a float64 logarithm, one number at a time, which also stops it from
vectorising the rest of a density. That is half of the time of a simple filter.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def split(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A positive float as m and e in m 2ᵉ, with m between √½ and √2. Unlike frexp, this fuses."""
    limits, whole = np.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    bits = jax.lax.bitcast_convert_type(x, whole) - x.dtype.type(math.sqrt(0.5)).view(whole)
    exponent = jnp.minimum(bits >> limits.nmant, limits.maxexp - 2)
    scale = (limits.maxexp - 1 - exponent) << limits.nmant
    return x * jax.lax.bitcast_convert_type(scale, x.dtype), exponent


def _by_series(x: jax.Array) -> jax.Array:
    """log m = 2 artanh((m - 1) / (m + 1))."""
    is_huge = x > 2.0**1000  # whose power of two has no inverse
    mantissa, exponent = split(x * jnp.where(is_huge, 2.0**-32, 1))
    exponent += 32 * is_huge
    z = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(z)
    for power in range(19, 0, -2):
        series = series * (z * z) + 2 / power
    result = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + z * series
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), result, edge)


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return jax.lax.platform_dependent(x, cpu=_by_series, default=jnp.log)


@log.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return log(primals[0]), tangents[0] / primals[0]
