"""Distributions of other libraries, known by name so that none of those need be installed."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax.distributions.gaussian import MultivariateNormal, Normal

LIBRARIES = ("numpyro", "distrax", "tensorflow_probability")


def _kind(distribution: Any) -> str | None:
    kind = type(distribution)
    return kind.__name__ if kind.__module__.split(".")[0] in LIBRARIES else None


def simplified(distribution: Any) -> Any:
    """The same law: a normal as one of ours, and independent components with a term for each."""
    kind = _kind(distribution)
    if kind in ("Independent", "_Independent"):
        return simplified(getattr(distribution, "base_dist", None) or distribution.distribution)
    if kind == "ExpandedDistribution" and _kind(base := distribution.base_dist) == "Normal":
        return Normal(jnp.broadcast_to(base.loc, distribution.batch_shape), base.scale)
    if kind == "Normal":
        return Normal(distribution.loc, distribution.scale)
    if kind == "MultivariateNormalDiag":
        return Normal(distribution.mean(), distribution.stddev())
    if kind is None or not kind.startswith("MultivariateNormal") or len(distribution.batch_shape):
        return distribution
    for name in ("scale_tril", "scale_tri"):
        if (factor := getattr(distribution, name, None)) is not None:
            return MultivariateNormal(_mean(distribution), factor=jnp.tril(factor))
    return MultivariateNormal(_mean(distribution), distribution.covariance())


def _mean(distribution: Any) -> jax.Array:
    return distribution.mean() if callable(distribution.mean) else distribution.mean


def sample(distribution: Any, key: jax.Array) -> Any:
    """distrax and TensorFlow Probability take the key as `seed`."""
    if "seed" in inspect.signature(distribution.sample).parameters:
        return distribution.sample(seed=key)
    return distribution.sample(key)


def log_prob(distribution: Any, x: jax.Array, checks_support: bool) -> jax.Array:
    """NumPyro's own ignores the support when its validation is off."""
    terms = jnp.asarray(distribution.log_prob(x))
    if checks_support and type(distribution).__module__.startswith("numpyro."):
        return jnp.where(distribution.support(x), terms, -jnp.inf)
    return terms


def count_values(distribution: Any) -> int | None:
    """K, if each component is sure to lie in 0 … K-1 whatever the state and the parameters."""
    if getattr(distribution, "has_enumerate_support", False):  # NumPyro's
        support = distribution.support
        if type(support).__name__ == "_Boolean":
            return 2
        ends = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
        if not any(end is None or _checks.is_traced(end) for end in ends):
            low, high = map(_checks.numbers, ends)
            return int(max(high)) + 1 if min(low) >= 0 else None
    elif _kind(distribution) == "Bernoulli":
        return 2
    elif _kind(distribution) == "Categorical":
        weights = distribution.probs if distribution.logits is None else distribution.logits
        return jnp.shape(weights)[-1]
    return None
