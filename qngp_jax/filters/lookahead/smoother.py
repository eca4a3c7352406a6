"""Smoothed states from the look-ahead filter's history."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.filters import noise
from qngp_jax.filters.base import Smoothed
from qngp_jax.filters.lookahead.particles import BLOCK, Blocks, Pass, Steered, num_blocks
from qngp_jax.filters.noise import Use
from qngp_jax.filters.readers import bands
from qngp_jax.filters.timeline import Rows
from qngp_jax.programs import loops, staging

# Weights include ψ, so after this many resamplings the rest of the series hardly changes them.
LAG = 4


@staging.program
def _traced_back(sampler: Steered, rows: Rows, run: Pass, seed: Any, *, count: int) -> Any:
    """For each block, its particles' weights and the places of `count` lines."""

    def block(carry: tuple[jax.Array, jax.Array], own: Blocks) -> Any:
        """Rows of `lagged` are the weights as they stood at the next few resamplings."""
        lagged, chosen = carry
        before = jnp.zeros_like(lagged).at[:, own.ancestors].add(lagged, mode="promise_in_bounds")
        pushed = jnp.concatenate([jnp.exp(own.log_chances)[None], before[:-1]])
        return (jnp.where(own.resampled, pushed, before), own.ancestors[chosen]), (
            lagged[-1],
            chosen,
        )

    last = jnp.exp(run.log_weights)
    end = jnp.tile(last, (LAG, 1)), noise.choices(seed, Use.CHOICE, 0, last, count)
    return loops.scan(block, end, run.blocks, num_blocks(rows), reverse=True)[1]


def smoothed(
    sampler: Steered, rows: Rows, run: Pass, seed: Any, level: Any, count: int
) -> Smoothed:
    """With `count` paths."""
    xp, each = staging.numpy(), sampler.chain.num_substeps
    blocks = np.arange(0, rows.size, each) // BLOCK
    weights, chosen = (
        xp.asarray(a)[blocks] for a in _traced_back(sampler, rows, run, seed, count=count)
    )
    shape = rows.size, sampler.num_particles, *sampler.layout.state_shape
    states = xp.asarray(run.blocks.states).reshape(shape)[::each]
    paths = states[np.arange(len(states))[:, None], chosen]
    return Smoothed(
        bands.of_clouds(sampler, states, weights, level), paths, 1 / (weights**2).sum(1)
    )
