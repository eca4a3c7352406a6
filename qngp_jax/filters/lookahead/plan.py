"""One run's resampling, for a run with the same key at nearby parameters to repeat.

Fresh resampling would pair the particles with other noise from the first ancestor that differs.
With the old ancestors, and weights that make up for them, the likelihood is smooth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Plan(NamedTuple):
    """All but the seal have the leading axis (blocks,). A fit may hold any of them as floats."""

    seal: jax.Array  # stands for the key
    resampled: jax.Array
    ancestors: jax.Array
    log_chances: jax.Array  # by which the ancestors were drawn; equal where there was no draw


def seal_of(key: jax.Array) -> jax.Array:
    return jax.random.uniform(key, (2,), jnp.float32)


def no_plan(shape: tuple[int, ...], count: int) -> Plan:
    """`shape` ends in the number of blocks. No key has this seal."""
    table = np.zeros((*shape, count))
    return Plan(*(np.full((*shape[:-1], 2), -1.0), np.zeros(shape), table, table))  # type: ignore[arg-type]


def overlap(log_weights: jax.Array, log_chances: jax.Array) -> jax.Array:
    """The effective share of particles that following the plan leaves."""
    ratios = jnp.where(log_weights > -jnp.inf, jnp.exp(2 * log_weights - log_chances), 0)
    return 1 / jnp.sum(ratios)
