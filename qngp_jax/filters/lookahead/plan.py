"""One run's resampling, for a run with the same key at nearby parameters to repeat.

Fresh resampling would pair the particles with other noise from the first ancestor that differs.
With the old ancestors, and weights that make up for them, the likelihood is smooth.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Plan(NamedTuple):
    """All but the seed have the leading axis (blocks,)."""

    seed: Any
    resampled: Any
    ancestors: Any
    log_chances: Any  # by which the ancestors were drawn; equal where there was no draw


def no_plan(shape: tuple[int, ...], count: int) -> Plan:
    """`shape` ends in the number of blocks. No weights have any overlap with this."""
    table, seed = np.zeros((*shape, count), np.int32), np.zeros((*shape[:-1], 2), np.uint32)
    return Plan(
        seed, np.zeros(shape, bool), table, np.full(table.shape, -np.inf, jnp.result_type(float))
    )


def overlap(log_weights: jax.Array, log_chances: jax.Array) -> jax.Array:
    """The effective share of particles that following the plan leaves."""
    ratios = jnp.where(log_weights > -jnp.inf, jnp.exp(2 * log_weights - log_chances), 0)
    return 1 / jnp.sum(ratios)
