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
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_MANTISSA_BITS = 52


def _by_series(x: jax.Array) -> jax.Array:
    """With x = 2ᵉ m and m between √½ and √2, log m = 2 artanh((m - 1) / (m + 1))."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    # Within a loop JAX can drop the rule below from a second derivative, so this has a slope too.
    scale = (1023 - jnp.clip(exponent, -1022, 1022)) << _MANTISSA_BITS
    mantissa += jnp.subtract(x, jax.lax.stop_gradient(x)) * jax.lax.bitcast_convert_type(
        scale, jnp.float64
    )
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
