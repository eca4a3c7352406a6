"""The non-Gaussian built-in distributions. `log_prob` gives one term for each component."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from qngp_jax import _checks
from qngp_jax._arrays import as_float
from qngp_jax.statespace.counting import log_at_mean, log_poisson, mean_excess
from qngp_jax.statespace.logarithm import LOG_ROOT_TWO_PI, log


def _broadcast(*values: Any) -> list[jax.Array]:
    return jnp.broadcast_arrays(*map(as_float, values))


def _alike(*values: Any) -> list[jax.Array]:
    """In one floating type, of at least float32, and of one rank. Scalars stay cheap."""
    arrays = [value if isinstance(value, jax.Array) else as_float(value) for value in values]
    dtype, rank = jnp.result_type(*arrays, jnp.float32), max(array.ndim for array in arrays)
    return [array.astype(dtype)[(None,) * (rank - array.ndim)] for array in arrays]


def _is_count(x: jax.Array) -> jax.Array:
    return (x >= 0) & (x == jnp.floor(x))


def _log_peak(df: jax.Array) -> jax.Array:
    """Of the standard Student-t density. A series replaces log-gammas that would cancel."""
    is_large = df > 30
    small, inverse = jnp.where(is_large, 1, df), 1 / jnp.where(is_large, df, 30)
    direct = gammaln((small + 1) / 2) - gammaln(small / 2) - log(small / 2) / 2
    series = inverse * (
        -1 / 4 + inverse**2 * (1 / 24 + inverse**2 * (-1 / 20 + inverse**2 * 17 / 112))
    )
    return jnp.where(is_large, series, direct) - LOG_ROOT_TWO_PI


class StudentT:
    """`loc` plus `scale` times a Student-t variable with `df` degrees of freedom."""

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self.df, self.loc, self.scale = _broadcast(df, loc, scale)

    def sample(self, key: jax.Array) -> jax.Array:
        return self.loc + self.scale * jax.random.t(key, self.df, self.df.shape, self.df.dtype)

    def log_prob(self, x: Any) -> jax.Array:
        squares = ((as_float(x) - self.loc) / self.scale) ** 2
        df = jnp.minimum(self.df, 1e18)  # beyond which a square of it overflows
        tail = (df + 1) / 2 * jnp.log1p(squares / df)
        return _log_peak(df) - log(jnp.abs(self.scale)) - tail


class Gamma:
    """The gamma distribution with mean `concentration / rate`."""

    def __init__(self, concentration: Any, rate: Any) -> None:
        self.concentration, self.rate = _broadcast(concentration, rate)

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.gamma(key, self.concentration, dtype=self.rate.dtype) / self.rate

    def log_prob(self, x: Any) -> jax.Array:
        x, shape, rate = _alike(x, self.concentration, self.rate)
        inside = jnp.where(x > 0, x, 4 * jnp.finfo(x.dtype).tiny)
        density = log_poisson(shape, rate, inside, mean_excess(shape, rate, inside))
        density += log(shape) - log(inside)
        # Only the exponential distribution has a finite density at zero.
        at_zero = jax.lax.stop_gradient((1 - shape) * jnp.inf)
        is_regular = (x > 0) | ((x == 0) & (shape == 1))
        return jnp.where(is_regular, density, jnp.where(x == 0, at_zero, -jnp.inf))


class Poisson:
    """Counts with mean `rate`."""

    def __init__(self, rate: Any) -> None:
        self.rate = as_float(rate)

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.poisson(key, self.rate)

    def log_prob(self, x: Any) -> jax.Array:
        x, rate, one = _alike(x, self.rate, jnp.ones_like(self.rate, shape=()))
        count = jnp.where(_is_count(x), x, 0)
        density = log_poisson(count, rate, one, rate - count)
        return jnp.where(_is_count(x), density, -jnp.inf)


class Binomial:
    """Successes in `total_count` trials, each with probability `probs`."""

    def __init__(self, total_count: Any, probs: Any) -> None:
        self.total_count, self.probs = _broadcast(total_count, probs)
        is_known = not _checks.is_traced(total_count)
        self.num_values = int(np.max(total_count)) + 1 if is_known else None

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.binomial(key, self.total_count, self.probs).astype(int)

    def log_prob(self, x: Any) -> jax.Array:
        x, total, probs = _alike(x, self.total_count, self.probs)
        possible = _is_count(x) & (x <= total)
        hits = jnp.where(possible, x, 0)
        is_common = 2 * hits > total  # the rarer outcome shows the excess more precisely
        excess = mean_excess(hits - is_common * total, probs - is_common, total)
        # Two Poisson counts, given their sum.
        density = log_poisson(hits, probs, total, excess)
        density += log_poisson(total - hits, 1 - probs, total, -excess)
        return jnp.where(possible, density - log_at_mean(total), -jnp.inf)


class Categorical:
    """One of 0 … K-1, with chances in proportion to the K entries on the last axis of `probs`."""

    def __init__(self, probs: Any) -> None:
        if np.ndim(probs if not _checks.is_traced(probs) else jnp.asarray(probs)) == 0:
            raise ValueError(
                "`probs` of qn.Categorical is one number. Give one for each value: [1 - p, p]."
            )
        if not _checks.is_traced(probs) and min(_checks.numbers(probs), default=-1) < 0:
            raise ValueError("`probs` of qn.Categorical is empty or negative. Give probabilities.")
        weights = as_float(probs)
        is_valid = jnp.all(weights >= 0, axis=-1, keepdims=True)
        self.probs = weights / jnp.where(is_valid, weights.sum(axis=-1, keepdims=True), jnp.nan)
        self.num_values = weights.shape[-1]

    def sample(self, key: jax.Array) -> jax.Array:
        below = jnp.cumsum(self.probs, axis=-1)
        uniform = jax.random.uniform(key, (*below.shape[:-1], 1), below.dtype)
        return jnp.sum(below[..., :-1] <= uniform * below[..., -1:], axis=-1)

    def prob(self, x: Any) -> jax.Array:
        """Unlike its logarithm, this has a slope where it is zero."""
        shape = jnp.broadcast_shapes(jnp.shape(x), self.probs.shape[:-1])
        x = jnp.broadcast_to(jnp.asarray(x), shape)
        possible = _is_count(x) & (x < self.num_values)
        index = jnp.where(possible, x, 0).astype(int)[..., None]
        probs = jnp.broadcast_to(self.probs, (*shape, self.num_values))
        return jnp.where(possible, jnp.take_along_axis(probs, index, axis=-1)[..., 0], 0)

    def log_prob(self, x: Any) -> jax.Array:
        chance = self.prob(x)
        return jnp.where(chance == 0, -jnp.inf, log(jnp.where(chance == 0, 1, chance)))


def log_density(distribution: Any, x: jax.Array) -> jax.Array:
    return jnp.sum(distribution.log_prob(x))
