"""The non-Gaussian built-in distributions. `log_prob` gives one term for each component."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from qngp_jax import _checks
from qngp_jax._arrays import as_float
from qngp_jax.statespace.gaussian import LOG_ROOT_TWO_PI
from qngp_jax.statespace.logarithm import log


def _broadcast(*values: Any) -> list[jax.Array]:
    return jnp.broadcast_arrays(*map(as_float, values))


def _is_count(x: jax.Array) -> jax.Array:
    return (x >= 0) & (x == jnp.floor(x))


def _count_times_log(count: jax.Array, rate: jax.Array) -> jax.Array:
    """count · log(rate), with a finite slope where both are zero."""
    return count * log(jnp.where((count == 0) & (rate == 0), 1, rate))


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
        squares = ((jnp.asarray(x) - self.loc) / self.scale) ** 2
        tail = (self.df + 1) / 2 * jnp.log1p(squares / self.df)
        return _log_peak(self.df) - log(jnp.abs(self.scale)) - tail


class Gamma:
    """The gamma distribution with mean `concentration / rate`."""

    def __init__(self, concentration: Any, rate: Any) -> None:
        self.concentration, self.rate = _broadcast(concentration, rate)

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.gamma(key, self.concentration, dtype=self.rate.dtype) / self.rate

    def log_prob(self, x: Any) -> jax.Array:
        inside = jnp.asarray(x) > 0
        x, shape = jnp.where(inside, x, 1), self.concentration
        density = shape * log(self.rate) + (shape - 1) * jnp.log(x) - self.rate * x
        return jnp.where(inside, density - gammaln(shape), -jnp.inf)


class Poisson:
    """Counts with mean `rate`."""

    def __init__(self, rate: Any) -> None:
        self.rate = as_float(rate)

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.poisson(key, self.rate)

    def log_prob(self, x: Any) -> jax.Array:
        x = jnp.asarray(x, self.rate.dtype)
        count = jnp.where(_is_count(x), x, 0)
        density = _count_times_log(count, self.rate) - self.rate - gammaln(count + 1)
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
        x = jnp.asarray(x, self.probs.dtype)
        possible = _is_count(x) & (x <= self.total_count)
        hits = jnp.where(possible, x, 0)
        misses = self.total_count - hits
        ways = gammaln(self.total_count + 1) - gammaln(hits + 1) - gammaln(misses + 1)
        chance = _count_times_log(hits, self.probs) + _count_times_log(misses, 1 - self.probs)
        return jnp.where(possible, ways + chance, -jnp.inf)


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


def count_values(distribution: Any) -> int | None:
    """K, if each component is sure to lie in 0 … K-1 whatever the state and the parameters."""
    if isinstance(distribution, Binomial | Categorical):
        return distribution.num_values
    if getattr(distribution, "has_enumerate_support", False):  # NumPyro's
        support = distribution.support
        if type(support).__name__ == "_Boolean":
            return 2
        ends = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
        if not any(end is None or _checks.is_traced(end) for end in ends):
            low, high = map(_checks.numbers, ends)
            return int(max(high)) + 1 if min(low) >= 0 else None
    return None


def log_density(distribution: Any, x: jax.Array) -> jax.Array:
    """The whole of `log_prob`. NumPyro's ignores its support when its validation is off."""
    total = jnp.sum(distribution.log_prob(x))
    if type(distribution).__module__.startswith("numpyro."):
        return jnp.where(jnp.all(distribution.support(x)), total, -jnp.inf)
    return total
