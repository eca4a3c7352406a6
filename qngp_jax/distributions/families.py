"""The non-Gaussian built-in distributions. `log_prob` gives one term for each component."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from qngp_jax import _checks
from qngp_jax._arrays import as_float, missing
from qngp_jax.distributions import variates
from qngp_jax.distributions.bits import shifted
from qngp_jax.distributions.counting import log_at_mean, log_poisson, mean_excess
from qngp_jax.distributions.logarithm import LOG_ROOT_TWO_PI, log
from qngp_jax.programs.dependence import settled

SUM_TOLERANCE = 1e-4


def _broadcast(*values: Any) -> list[jax.Array]:
    return jnp.broadcast_arrays(*map(as_float, values))


def _alike(*values: Any) -> list[jax.Array]:
    """In one floating type, of at least float32, and of one rank. Scalars stay cheap."""
    arrays = [value if isinstance(value, jax.Array) else as_float(value) for value in values]
    dtype, rank = jnp.result_type(*arrays, jnp.float32), max(array.ndim for array in arrays)
    return [array.astype(dtype)[(None,) * (rank - array.ndim)] for array in arrays]


def _is_count(x: jax.Array) -> jax.Array:
    return (x >= 0) & (x == jnp.floor(x))


def _trials(total: Any, shape: tuple[int, ...]) -> jax.Array:
    """As an integer, which is exact where float32 is not. A fraction is rounded down."""
    if not _checks.is_traced(total) and np.max(total, initial=0) >= 2**31:
        total = as_float(total)
    total = jnp.asarray(total)
    if jnp.issubdtype(total.dtype, jnp.floating):
        is_valid = (total >= 0) & (total < float(jnp.iinfo(jnp.result_type(int)).max))
        total = jnp.where(is_valid, total.astype(int), missing(int))
    return jnp.broadcast_to(total.astype(int), shape)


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
    """Like a normal, but with heavy tails, so that outliers do little harm.

    Args:
      df: degrees of freedom. Four is a usual choice, and many give a normal.
      loc: the centre.
      scale: the width.

    Examples:
      >>> law = qn.StudentT(df=1.0)
      >>> print(f"{jnp.exp(law.log_prob(0.0)):.3f}")
      0.318
    """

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
    """Positive numbers with the mean `concentration / rate`.

    Args:
      concentration: the shape. The deviation is the mean over its square root.
      rate: one over the scale.

    Examples:
      >>> law = qn.Gamma(concentration=2.0, rate=1.0)
      >>> print(f"{jnp.exp(law.log_prob(1.0)):.3f}")
      0.368
    """

    def __init__(self, concentration: Any, rate: Any) -> None:
        self.concentration, self.rate = _broadcast(concentration, rate)

    def sample(self, key: jax.Array) -> jax.Array:
        draw = variates.gamma_with_log(key, self.concentration)[0].astype(self.rate.dtype)
        return variates.with_gamma_slope(draw, self.concentration) / self.rate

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
    """Counts of independent events.

    Args:
      rate: the mean, which is also the variance.

    Examples:
      >>> law = qn.Poisson(2.0)
      >>> print(f"{jnp.exp(law.log_prob(0)):.3f}")
      0.135
    """

    def __init__(self, rate: Any) -> None:
        self.rate = as_float(rate)

    def sample(self, key: jax.Array) -> jax.Array:
        return variates.poisson(key, self.rate)

    def log_prob(self, x: Any) -> jax.Array:
        x, rate, one = _alike(x, self.rate, jnp.ones_like(self.rate, shape=()))
        count = jnp.where(_is_count(x), x, 0)
        density = log_poisson(count, rate, one, rate - count)
        return jnp.where(_is_count(x), density, -jnp.inf)


class Binomial:
    """Successes in a number of independent trials.

    Args:
      total_count: the number of trials.
      probs: the chance of success in each.

    Examples:
      >>> law = qn.Binomial(total_count=4, probs=0.5)
      >>> print(f"{jnp.exp(law.log_prob(2)):.3f}")
      0.375
    """

    def __init__(self, total_count: Any, probs: Any) -> None:
        self.total_count, self.probs = _broadcast(total_count, probs)
        self._trials = _trials(total_count, self.probs.shape)
        is_known = not _checks.is_traced(total_count)
        self.num_values = int(np.max(total_count)) + 1 if is_known else None

    def sample(self, key: jax.Array) -> jax.Array:
        return variates.binomial(key, self._trials, self.probs, 1 - self.probs)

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


class NegativeBinomial:
    """Counts that vary more than Poisson's, with the variance mean + mean² / concentration.

    Args:
      mean: the expected count.
      concentration: R's `size`. The larger it is, the nearer to Poisson.

    Examples:
      >>> law = qn.NegativeBinomial(mean=3.0, concentration=1.0)
      >>> print(f"{jnp.exp(law.log_prob(0)):.3f}")
      0.250
    """

    def __init__(self, mean: Any, concentration: Any) -> None:
        self.mean, self.concentration = _broadcast(mean, concentration)

    @property
    def _size(self) -> jax.Array:
        return jnp.minimum(self.concentration, 1e18)  # Poisson's, to any precision

    def sample(self, key: jax.Array) -> jax.Array:
        factor = variates.gamma_with_log(shifted(key, 0, 1), self._size)[0] / self._size
        return variates.poisson(key, jnp.where(self.mean >= 0, self.mean * factor, jnp.nan))

    def log_prob(self, x: Any) -> jax.Array:
        x, mean, size = _alike(x, self.mean, self._size)
        count, inverse = jnp.where(_is_count(x), x, 0), 1 / (size + mean)
        total, excess = size + count, (count - mean) * (size * inverse)
        # A binomial chance of `size` successes, of which the last comes last.
        density = log_poisson(size, size * inverse, total, excess)
        density += log_poisson(count, mean * inverse, total, -excess)
        density += log(size / total) - log_at_mean(total)
        return jnp.where(_is_count(x), density, -jnp.inf)


class Multinomial:
    """How a number of trials fall among K outcomes, such as the exits from a compartment.

    Args:
      total_count: the number of trials.
      probs: the K chances, along the last axis. They sum to one, so staying is an outcome too.

    Examples:
      >>> law = qn.Multinomial(total_count=10, probs=[0.7, 0.2, 0.1])
      >>> print(law.sample(key).shape, law.sample(key).sum())
      (3,) 10
    """

    def __init__(self, total_count: Any, probs: Any) -> None:
        weights, total = as_float(probs), as_float(total_count)
        if weights.ndim == 0:
            raise ValueError("`probs` of qn.Multinomial is one number. Give one for each outcome.")
        if not _checks.is_traced(probs) and np.any(abs(np.sum(probs, -1) - 1) > SUM_TOLERANCE):
            raise ValueError(
                "`probs` of qn.Multinomial must sum to one. Include the chance of staying."
            )
        shape = jnp.broadcast_shapes(total.shape, weights.shape[:-1])
        self.total_count, self._trials = jnp.broadcast_to(total, shape), _trials(total_count, shape)
        self.probs = jnp.broadcast_to(weights, (*shape, weights.shape[-1]))

    @property
    def _shares(self) -> jax.Array:
        """NaN unless `probs` is valid. One less a sum may round to just below zero."""
        total, least = self.probs.sum(axis=-1, keepdims=True), self.probs.min(-1, keepdims=True)
        is_valid = (abs(total - 1) <= SUM_TOLERANCE) & (least >= -4 * jnp.finfo(total.dtype).eps)
        probs = jnp.where(settled(self.probs < 0), 0, self.probs)
        return probs / jnp.where(settled(is_valid), total, jnp.nan)

    def sample(self, key: jax.Array) -> jax.Array:
        return variates.multinomial(key, self._trials, self._shares)

    def log_prob(self, x: Any) -> jax.Array:
        """One term for all K counts."""
        x, total, probs = _alike(x, self.total_count[..., None], self._shares)
        adds_up = abs(x.sum(axis=-1, keepdims=True) - total) <= 2 * jnp.finfo(x.dtype).eps * total
        possible = _is_count(x).all(axis=-1, keepdims=True) & adds_up
        counts = jnp.where(possible, x, 0)
        terms = log_poisson(counts, probs, total, mean_excess(counts, probs, total))
        density = terms.sum(axis=-1) - log_at_mean(total)[..., 0]
        return jnp.where(possible[..., 0], density, -jnp.inf + 0 * probs[..., 0])


class Categorical:
    """One of 0 … K-1, such as a regime.

    Args:
      probs: the K chances, along the last axis. They are scaled to sum to one.

    Examples:
      >>> law = qn.Categorical([0.25, 0.75])
      >>> print(f"{jnp.exp(law.log_prob(1)):.3f}")
      0.750
    """

    def __init__(self, probs: Any) -> None:
        if np.ndim(probs if not _checks.is_traced(probs) else jnp.asarray(probs)) == 0:
            raise ValueError(
                "`probs` of qn.Categorical is one number. Give one for each value: [1 - p, p]."
            )
        if not _checks.is_traced(probs) and min(_checks.numbers(probs), default=-1) < 0:
            raise ValueError("`probs` of qn.Categorical is empty or negative. Give probabilities.")
        weights = as_float(probs)
        is_valid = settled(jnp.all(weights >= 0, axis=-1, keepdims=True))
        self.probs = weights / jnp.where(is_valid, weights.sum(axis=-1, keepdims=True), jnp.nan)
        self.num_values = weights.shape[-1]

    def sample(self, key: jax.Array) -> jax.Array:
        below = jnp.cumsum(self.probs, axis=-1)
        uniform = jax.random.uniform(key, (*below.shape[:-1], 1), below.dtype)
        draw = jnp.sum(below[..., :-1] <= uniform * below[..., -1:], axis=-1)
        return jnp.where(jnp.isnan(below[..., -1]), missing(int), draw)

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
