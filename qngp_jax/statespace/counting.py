"""The log of a Poisson chance, without the cancellation that ruins it for large counts.

Binomial and gamma densities are built from it too, as in Loader's saddle-point method.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import digamma, gammaln

from qngp_jax.statespace.logarithm import log

STIRLING_FROM = 15
TINY = 1e-30


def product_minus(a: jax.Array, b: jax.Array, c: jax.Array) -> jax.Array:
    """a b - c, with the product unrounded in float32: its halves multiply exactly."""
    if jnp.result_type(a, b) != jnp.float32:
        return a * b - c
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    return (a_high * b_high - c) + (a_high * b_low + a_low * b)


@jax.custom_jvp
def _leading_bits(x: jax.Array) -> jax.Array:
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    return jax.lax.bitcast_convert_type(bits & jnp.int32(-(2**12)), jnp.float32)


_leading_bits.defjvp(lambda primals, _: (_leading_bits(*primals), jnp.zeros_like(primals[0])))


def _halves(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    high = _leading_bits(x.astype(jnp.float32))
    return high, x - high


def log_at_mean(count: jax.Array) -> jax.Array:
    """The log chance of a count that equals its mean."""
    is_large = count > STIRLING_FROM
    inverse = 1 / jnp.where(is_large, count, 1)
    series = jnp.zeros_like(count)
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse**2 + coefficient
    small, logarithm = jnp.where(is_large, 0, count), log(jnp.where(count > 0, count, 1))
    return jnp.where(
        is_large,
        -(math.log(2 * math.pi) + logarithm) / 2 - series * inverse,
        jnp.where(count > 0, small * logarithm - small - gammaln(small + 1), 0),
    )


@jax.custom_jvp
def log_poisson(
    count: jax.Array, rate: jax.Array, exposure: jax.Array, excess: jax.Array
) -> jax.Array:
    """For a mean of rate · exposure. `excess` is that mean less the count, however small.

    A negative rate gives NaN. What depends on the count alone is shared by all particles.
    """
    inverse = 1 / jnp.where(count > 0, count, 1)
    share, gap = rate * (exposure * inverse), excess * inverse
    is_near = jnp.abs(gap) < (1 / 8 if gap.dtype == jnp.float32 else 1 / 64)
    near, series = jnp.where(is_near, gap, 0), jnp.zeros_like(gap)
    for power in range(9, 1, -1):
        series = 1 / power - near * series
    is_tiny = share < TINY  # the product may have underflowed
    logarithm = log(jnp.where(count > 0, jnp.where(is_tiny, rate, share), 1))
    logarithm += jnp.where(is_tiny, log(jnp.where(count > 0, exposure * inverse, 1)), 0)
    deviance = count * jnp.where(is_near, near * near * series, share - 1 - logarithm)
    density = log_at_mean(count) - jnp.where(count > 0, deviance, excess)
    return jnp.where(rate >= 0, density, jnp.nan)


def _log_poisson_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    count, rate, exposure, excess = primals
    density = log_poisson(*primals)
    slope, count_moves = jnp.zeros_like(density), not isinstance(tangents[0], SymbolicZero)
    for own, other, change in ((rate, exposure, tangents[1]), (exposure, rate, tangents[2])):
        if not isinstance(change, SymbolicZero):
            own = jnp.where(own > 0, own, 1)
            at_zero = other - count / own if count_moves else other  # for second derivatives
            slope -= jnp.where(count > 0, excess / own, at_zero) * change
    if count_moves:
        slope += _slope_by_count(count, rate, exposure, excess) * tangents[0]
    return density, slope


log_poisson.defjvp(_log_poisson_slope, symbolic_zeros=True)


def _slope_by_count(
    count: jax.Array, rate: jax.Array, exposure: jax.Array, excess: jax.Array
) -> jax.Array:
    """log(mean) - ψ(count + 1), and zero where the mean is."""
    is_near = (count > STIRLING_FROM) & (2 * jnp.abs(excess) < count)
    inverse = 1 / jnp.where(is_near, count, 1)
    series = 1 / 12 - inverse**2 * (1 / 120 - inverse**2 * (1 / 252 - inverse**2 / 240))
    near = jnp.log1p(jnp.where(is_near, excess * inverse, 0)) - inverse * (1 / 2 - inverse * series)
    is_positive = (rate > 0) & (exposure > 0)
    log_mean = log(jnp.where(is_positive, rate, 1)) + log(jnp.where(is_positive, exposure, 1))
    return jnp.where(is_near, near, jnp.where(is_positive, log_mean - digamma(count + 1), 0))
