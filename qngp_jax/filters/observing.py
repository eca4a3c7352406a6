"""The log density of what was observed, exactly and in a form for a guide to differentiate."""

from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.distributions.families import Gamma, Poisson
from qngp_jax.distributions.gaussian import MultivariateNormal, Normal
from qngp_jax.filters import factors


def log_density(law: Any, y: jax.Array, observed: jax.Array, has_gaps: bool) -> jax.Array:
    """`has_gaps` says whether a correlated observation may be partly missing."""
    if has_gaps and isinstance(law, MultivariateNormal):
        return law.log_prob(y, observed)
    terms = law.log_prob(y)
    if jnp.shape(terms) == y.shape:
        return jnp.sum(jnp.where(observed, terms, 0))
    # A joint density cannot use part of an observation.
    unusable = jnp.where(observed.any(), -jnp.inf, 0)
    return jnp.where(observed.all(), jnp.sum(terms), unusable)


def _by_matrices(law: MultivariateNormal, y: jax.Array, observed: Any, has_gaps: bool) -> jax.Array:
    covariance, gap = factors.product(law.factor, law.factor.T), y - law.loc
    if has_gaps:
        both = observed[:, None] & observed[None]
        covariance, gap = jnp.where(both, covariance, jnp.eye(len(y))), jnp.where(observed, gap, 0)
    root = factors.inverse_root(covariance)
    return jnp.log(factors.diagonal(root)) - factors.product(root, gap) ** 2 / 2


def for_guide(law: Any, y: jax.Array, observed: jax.Array, has_gaps: bool) -> jax.Array:
    """With the same slopes by the state as `log_density`, but by the textbook's formulas.

    The exact ones guard against rounding, and their third derivatives are ten times as long.
    """

    def off_zero(values: jax.Array) -> jax.Array:
        return values + (values == 0)

    if isinstance(law, MultivariateNormal):
        terms = _by_matrices(law, y, observed, has_gaps)
    elif isinstance(law, Normal):
        scale = jnp.abs(off_zero(law.scale))
        terms = -(((y - law.loc) / scale) ** 2) / 2 - jnp.log(scale)
    elif isinstance(law, Poisson):
        terms = y * jnp.log(off_zero(law.rate)) - law.rate
    elif isinstance(law, Gamma):
        shape, scaled = law.concentration, law.rate * y
        terms = shape * jnp.log(law.rate * off_zero(y)) - scaled - jax.lax.lgamma(shape)
    else:
        return log_density(law, y, observed, has_gaps)
    return jnp.sum(jnp.where(observed, terms, 0))
