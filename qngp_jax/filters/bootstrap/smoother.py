"""Smoothed states from the bootstrap filter, by backward sampling."""

from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.filters import noise
from qngp_jax.filters.base import Smoothed
from qngp_jax.filters.bootstrap import backward
from qngp_jax.filters.bootstrap.forward import Pass, Record
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.noise import Use
from qngp_jax.filters.readers.bands import of_cloud
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import staging

NUM_CANDIDATES = 8


@staging.program
def smoothed(
    sampler: Sampler, params: Any, rows: Rows, run: Pass, has_atoms: Any, level: Any, *, count: int
) -> Smoothed:
    """With `count` paths."""

    def step(
        carry: Any, record: Record, children: jax.Array, shifts: jax.Array, now: Moment
    ) -> Any:
        later, chosen = carry
        shares = backward.rival_shares(sampler, params, record, children, shifts, now, has_atoms)
        given = later[None] * shares
        weights = backward.gather_weights(
            later - given.sum(axis=0), given, record.ancestors, shifts
        )
        uniforms = noise.uniforms(run.seed, Use.PATHS, now.t, (1, count))
        winner = jnp.sum(jnp.cumsum(shares[:, chosen], axis=0) <= uniforms, axis=0)
        slot = (chosen + jnp.append(shifts, 0)[winner]) % sampler.num_particles
        chosen = record.ancestors[slot]
        band = of_cloud(sampler, record.particles, weights, level)
        return (weights, chosen), Smoothed(band, record.particles[chosen], 1 / jnp.sum(weights**2))

    last = jnp.exp(run.last.log_weights)
    chosen = noise.choices(run.seed, Use.CHOICE, 0, last, count)
    num_candidates = 1 if sampler.layout.transition.density_shape is None else NUM_CANDIDATES
    return backward.sweep(sampler, params, rows, run, step, (last, chosen), num_candidates)[1]
