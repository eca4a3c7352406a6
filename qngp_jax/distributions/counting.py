"""The log of a Poisson chance, without the cancellation that ruins it for large counts.

Binomial and gamma densities are built from it too, as in Loader's saddle-point method.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import digamma, gammaln
from numpy.polynomial import Chebyshev, Polynomial

from qngp_jax.distributions.logarithm import log, split
from qngp_jax.programs.dependence import settled

STIRLING_FROM = 15
# A polynomial for (d - log(1 + d)) / d², over the range of a mantissa less one.
_BEND = (
    Chebyshev.interpolate(lambda d: (d - np.log1p(d)) / d**2, 7, [0.5**0.5 - 1, 2**0.5 - 1])
    .convert(kind=Polynomial)
    .coef.tolist()
)


@jax.custom_jvp
def _remainder(count: jax.Array, exposure: jax.Array, quotient: jax.Array) -> jax.Array:
    """count - exposure · quotient, which is all rounding. Their upper halves multiply exactly."""
    upper = (x.view(jnp.int32) & jnp.int32(-(2**12)) for x in (exposure, quotient))
    a, b = (bits.view(jnp.float32) for bits in upper)
    return (count - a * b) - (a * (quotient - b) + (exposure - a) * quotient)


_remainder.defjvp(lambda primals, _: (_remainder(*primals), jnp.zeros_like(_remainder(*primals))))


def mean_excess(count: jax.Array, rate: jax.Array, exposure: jax.Array) -> jax.Array:
    """rate · exposure - count, precise however small it is."""
    if rate.dtype != jnp.float32:
        return rate * exposure - count
    exposure = jnp.maximum(exposure, 1e-30 * jnp.abs(count))
    quotient = count / jnp.where(exposure == 0, 1, exposure)
    return (rate - quotient) * exposure - _remainder(count, exposure, quotient)


def log_at_mean(count: jax.Array) -> jax.Array:
    """The log chance of a count that equals its mean."""
    is_large, is_some = settled(count > STIRLING_FROM), settled(count > 0)
    inverse = 1 / jnp.where(is_large, count, 1)
    series = jnp.zeros_like(count)
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse**2 + coefficient
    small, logarithm = jnp.where(is_large, 0, count), log(jnp.where(is_some, count, 1))
    return jnp.where(
        is_large,
        -(math.log(2 * math.pi) + logarithm) / 2 - series * inverse,
        jnp.where(is_some, small * logarithm - small - gammaln(small + 1), 0),
    )


def log_share(
    count: jax.Array, rate: jax.Array, exposure: jax.Array, excess: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """log r and r - 1 - log r, where r is a positive mean over a positive count."""
    inverse = 1 / count
    gap = excess * inverse
    if gap.dtype != jnp.float32:
        share = rate * (exposure * inverse)
        logarithm = log(jnp.where(share > 0, share, 1))
        series = gap**2 * (1 / 2 - gap * (1 / 3 - gap / 4))  # where the difference would cancel
        return logarithm, jnp.where(jnp.abs(gap) < 1e-4, series, gap - logarithm)
    # Powers of two are set aside, so that nothing underflows.
    scale, first = split(exposure)
    scale, second = split(scale * inverse)
    mantissa, exponent = split(rate * (2 * scale))
    exponent += first + second - 1
    part = jnp.where(exponent == 0, gap, mantissa - 1)
    bend = jnp.zeros_like(part)
    for coefficient in _BEND[::-1]:
        bend = bend * part + coefficient
    bend *= part * part
    doublings = exponent.astype(gap.dtype) * math.log(2)
    return doublings + (part - bend), (gap - part - doublings) + bend


@jax.custom_jvp
def log_poisson(
    count: jax.Array, rate: jax.Array, exposure: jax.Array, excess: jax.Array
) -> jax.Array:
    """For a mean of rate · exposure. `excess` is that mean less the count, however small.

    A negative rate gives NaN. What depends on the count alone is shared by all particles.
    """
    is_some = (rate > 0) & (exposure > 0)
    deviance = count * log_share(jnp.where(count > 0, count, 1), rate, exposure, excess)[1]
    deviance = jnp.where(count > 0, deviance, excess)
    otherwise = jnp.where(rate >= 0, jnp.where(count > 0, -jnp.inf, 0), jnp.nan)
    return jnp.where(is_some, log_at_mean(count) - deviance, otherwise)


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
    is_large, positive = count > STIRLING_FROM, jnp.where(count > 0, count, 1)
    inverse = 1 / jnp.where(is_large, count, 1)
    series = 1 / 12 - inverse**2 * (1 / 120 - inverse**2 * (1 / 252 - inverse**2 / 240))
    at_mean = jnp.where(
        is_large, inverse * (inverse * series - 1 / 2), log(positive) - digamma(count + 1)
    )
    logarithm = log_share(positive, rate, exposure, excess + (count - positive))[0]
    return jnp.where((rate > 0) & (exposure > 0), logarithm + at_mean, 0)
