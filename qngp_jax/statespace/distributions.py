"""The non-Gaussian built-in distributions. `log_prob` gives one term for each component."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jax.scipy.special import gammaln

from qngp_jax._arrays import as_float
from qngp_jax.statespace.logarithm import log


def _broadcast(*values: Any) -> list[jax.Array]:
    return jnp.broadcast_arrays(*map(as_float, values))


def _is_count(x: jax.Array) -> jax.Array:
    return (x >= 0) & (x == jnp.floor(x))


def _count_times_log(count: jax.Array, rate: jax.Array) -> jax.Array:
    """count · log(rate), with a finite slope where both are zero."""
    return count * log(jnp.where((count == 0) & (rate == 0), 1, rate))


class StudentT:
    """`loc` plus `scale` times a Student-t variable with `df` degrees of freedom."""

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self.df, self.loc, self.scale = _broadcast(df, loc, scale)

    def sample(self, key: jax.Array) -> jax.Array:
        return self.loc + self.scale * jax.random.t(key, self.df, self.df.shape, self.df.dtype)

    def log_prob(self, x: Any) -> jax.Array:
        return stats.t.logpdf(x, self.df, self.loc, self.scale)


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
