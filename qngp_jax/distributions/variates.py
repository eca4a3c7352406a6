"""Exact Poisson, binomial and gamma draws, in loops whose every pass is one vectorised kernel.

A small mean is drawn by inversion and a large one by transformed rejection. Arguments out of range
give `missing(int)`, which is to counts what NaN is to floats.

References:
  Hörmann (1993), for PTRS and BTRS. Marsaglia and Tsang (2000), for the gamma distribution.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax._arrays import missing, ratio
from qngp_jax.distributions.bits import Source, centred, normal_of, random_words, shifted, source_of
from qngp_jax.distributions.blockwise import blockwise
from qngp_jax.distributions.counting import log_share
from qngp_jax.distributions.logarithm import log
from qngp_jax.programs.dependence import settled

LARGE_MEAN = 10  # from which the envelopes hold
STRIDE = 8  # values that one pass of an inversion tries
MOST_PASSES = 200  # an attempt succeeds seven times in ten, or more often
# A Poisson chance times √(2π mean) is at most about 1 + 1 / (24 mean).
HIGHEST = 1.005


def _uniform(bits: jax.Array, dtype: Any) -> jax.Array:
    """Above zero, and finely spaced near it."""
    return ((bits >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def _first_accepted(attempt: Callable[[Any, Any], Any], source: Source, values: Any) -> jax.Array:
    """Replaces each infinity by `attempt(bits, bits)`, which is infinite where it fails.

    An attempt is merged a pass late: XLA may not vectorise a kernel that overwrites its input.
    """

    def merged(turn: jax.Array, values: jax.Array, tried: jax.Array) -> jax.Array:
        return jnp.where(values == jnp.inf, tried, values)

    return merged(
        *jax.lax.while_loop(
            lambda now: jnp.any(merged(*now) == jnp.inf) & (now[0] <= MOST_PASSES),
            lambda now: (now[0] + 1, merged(*now), attempt(*random_words(source, now[0]))),
            (jnp.int32(1), values, jnp.full_like(values, jnp.inf)),
        )
    )


def _by_inversion(
    source: Source, is_wanted: jax.Array, log_of_none: jax.Array, odds: jax.Array, fall: Any
) -> jax.Array:
    """For chances with P(k + 1) / P(k) = (odds - k · fall) / (k + 1).

    The loop holds what is left of the upper tail beyond the uniform, in units of the next chance,
    and once that is used up, minus the count. Working from above keeps rare events precise.
    """
    dtype = odds.dtype
    high, low = (_uniform(bits, dtype) for bits in random_words(source, 0))
    left = -jnp.expm1(log_of_none) - (high + (low - 0.5) * 2.0**-31)
    left = jnp.where(is_wanted & (left > 0), left / (jnp.exp(log_of_none) * odds), 0)

    def step(now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count = first = (STRIDE * now[0] + 1).astype(dtype)
        left = now[1]
        for k in range(STRIDE):
            rise = odds - (first + k) * fall
            left = (left - 1) * ((first + k + 1) / rise)
            # Beyond the last value, or where chances are below rounding, nothing is left.
            goes_on = (left > 0) & (rise > 0) & (left < 1 / jnp.finfo(dtype).eps)
            left, count = jnp.where(goes_on, left, 0), count + goes_on
        return now[0] + 1, jnp.where(now[1] > 0, jnp.where(left > 0, left, -count), now[1])

    return -jax.lax.while_loop(
        lambda now: jnp.any(now[1] > 0) & (now[0] < MOST_PASSES), step, (jnp.int32(0), left)
    )[1]


def _log_height(count: jax.Array, mean: jax.Array, excess: jax.Array) -> jax.Array:
    """The log of a Poisson chance times √(2π mean). `excess` is the mean less the count.

    It only decides an acceptance, and float32 gives it to about 1e-6 at any size.
    """
    count, mean, excess = (a.astype(jnp.float32) for a in (count, mean, excess))
    z = count + 1
    share, deviance = log_share(z, mean, jnp.ones((), mean.dtype), excess - 1)
    inverse = 1 / z
    error = inverse * (
        1 / 12 - inverse**2 * (1 / 360 - inverse**2 * (1 / 1260 - inverse**2 / 1680))
    )
    for small in (1, 2):  # where Stirling's series is too rough
        exact = math.lgamma(small) + small - (small - 0.5) * math.log(small)
        error = jnp.where(z == small, exact - math.log(2 * math.pi) / 2, error)
    return -z * deviance - share / 2 - error


def _count(
    source: Source,
    mean: jax.Array,
    chances: tuple[jax.Array, jax.Array, Any],
    envelope: tuple[jax.Array, jax.Array, float, jax.Array],
    log_height: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """A large count is found as an offset from the mean, which float32 holds at any size."""
    (a, b, shift, scale), is_small, base = envelope, ~(mean >= LARGE_MEAN), jnp.floor(mean)

    def attempt(first: jax.Array, second: jax.Array) -> jax.Array:
        u = centred(first) / 2 if mean.dtype == jnp.float32 else _uniform(first, mean.dtype) - 0.5
        inverse = 1 / (0.5 - jnp.abs(u))
        offset = jnp.floor((2 * a * inverse + b) * u + (mean - base + shift))
        level = log(_uniform(second, jnp.float32) * (scale / (a * inverse**2 + b)).astype("f4"))
        return jnp.where((offset >= -base) & (level <= log_height(offset)), offset, jnp.inf)

    few = _by_inversion(source, is_small, *chances)
    offset = _first_accepted(attempt, source, jnp.where(is_small, few - base, jnp.inf))
    return base.astype(int) + offset.astype(int)


def _poisson(*arrays: jax.Array) -> jax.Array:
    source, rate = Source(*arrays[:3]), arrays[3]
    is_valid = (rate >= 0) & (rate < 0.999 * jnp.iinfo(jnp.result_type(int)).max)
    rate = jnp.where(is_valid, rate, 0)
    root, base = jnp.sqrt(rate), jnp.floor(rate)
    b = 0.931 + 2.53 * root
    scale = (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi) * root
    count = _count(
        source,
        rate,
        (-rate, rate, 0),
        (0.02483 * b - 0.059, b, 0.43, scale),
        lambda offset: _log_height(base + offset, rate, rate - base - offset),
    )
    return jnp.where(is_valid, count, missing(int))


def _binomial(*arrays: jax.Array) -> jax.Array:
    """For a chance of at most a half. It is two Poisson counts, given their sum."""
    source, (total, chance) = Source(*arrays[:3]), arrays[3:]
    size = total.astype(chance.dtype)
    mean, odds = size * chance, chance / (1 - chance)
    root, base = jnp.sqrt(mean * (1 - chance)), jnp.floor(mean)
    b = 1.15 + 2.53 * root

    def log_height(offset: jax.Array) -> jax.Array:
        excess, rest = mean - base - offset, size - base - offset
        both = _log_height(base + offset, mean, excess) + _log_height(rest, size - mean, -excess)
        return jnp.where(rest >= 0, both, -jnp.inf)

    envelope = 0.0248 * b + 0.01 * chance - 0.0873, b, 0.5, (2.83 + 5.1 / b) * root * HIGHEST**2
    chances = size * jnp.log1p(-chance), size * odds, odds
    return jnp.minimum(_count(source, mean, chances, envelope, log_height), total)


def _gamma(*arrays: jax.Array) -> jax.Array:
    """For a shape of at least one."""
    source, d = Source(*arrays[:3]), arrays[3] - 1 / 3
    c, one = jax.lax.rsqrt(9 * d), jnp.ones((), d.dtype)

    def attempt(first: jax.Array, second: jax.Array) -> jax.Array:
        normal = normal_of(first).astype(d.dtype)
        step = c * normal
        excess, cube = step * (3 + step * (3 + step)), (1 + step) ** 3
        height = normal**2 / 2 - d * log_share(one, cube, one, excess)[1]
        is_accepted = (step > -1) & (log(_uniform(second, d.dtype)) < height)
        return jnp.where(is_accepted, d * cube, jnp.inf)

    return _first_accepted(
        attempt, source, jnp.where((d > 0) & (d < jnp.inf), jnp.inf, d * jnp.nan)
    )


_POISSON = blockwise(_poisson, lambda _: jnp.result_type(int))
_BINOMIAL = blockwise(_binomial, lambda _: jnp.result_type(int))
_GAMMA = blockwise(_gamma, lambda dtype: dtype)


def _wide(values: jax.Array) -> jax.Array:
    return values.astype(jnp.result_type(values, jnp.float32))


def poisson(key: jax.Array, rate: jax.Array) -> jax.Array:
    return _POISSON(*source_of(key, rate.shape), _wide(rate))


def binomial(key: jax.Array, total: jax.Array, chance: jax.Array, other: jax.Array) -> jax.Array:
    """`total` is an integer, and `other` is one less the chance, however small that is."""
    rare = _BINOMIAL(*source_of(key, chance.shape), total, _wide(jnp.minimum(chance, other)))
    is_valid = (total >= 0) & (chance >= 0) & (other >= 0)
    return jnp.where(is_valid, jnp.where(chance > other, total - rare, rare), missing(int))


def multinomial(key: jax.Array, total: jax.Array, shares: jax.Array) -> jax.Array:
    """Each outcome in turn takes a binomial part of what is left."""
    shares = jnp.moveaxis(jax.lax.stop_gradient(shares), -1, 0)
    tails = jnp.stack(list(itertools.accumulate(reversed(jnp.unstack(shares))))[::-1])

    def step(left: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        index, share, tail, later = row
        own_key = shifted(key, 0, index)
        count = binomial(own_key, left, ratio(share, tail), ratio(later, tail))
        return left - count, count

    rows = jnp.arange(len(shares) - 1), shares[:-1], tails[:-1], tails[1:]
    last, counts = jax.lax.scan(step, total, rows)
    is_valid = (total >= 0) & (tails[0] > 0)
    counts = jnp.where(is_valid[None], jnp.concatenate([counts, last[None]]), missing(int))
    return jnp.moveaxis(counts, 0, -1)


def gamma_with_log(key: jax.Array, shape: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A draw with rate one, and its logarithm, which does not underflow. Neither has a slope."""
    source, shape = source_of(key, shape.shape), _wide(jax.lax.stop_gradient(shape))
    draw = _GAMMA(*source, jnp.where(shape >= 0, shape + (shape < 1), jnp.nan))
    boost = jnp.where(shape < 1, log(_uniform(random_words(source, 0)[0], shape.dtype)) / shape, 0)
    return settled(draw * jnp.exp(boost)), settled(log(draw) + boost)


@jax.custom_jvp
def with_gamma_slope(draw: jax.Array, shape: jax.Array) -> jax.Array:
    """The draw, moving with the shape so that its quantile stays the same."""
    return draw


@with_gamma_slope.defjvp
def _gamma_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    draw, shape = primals
    return draw, jnp.where(draw == 0, 0, jax.lax.random_gamma_grad(shape, draw)) * tangents[1]
