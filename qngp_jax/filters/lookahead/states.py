"""Filtered and smoothed states from the look-ahead filter."""

from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax._arrays import all_finite, select
from qngp_jax.filters import factors
from qngp_jax.filters.bootstrap.forward import Cloud
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.bootstrap.states import next_residuals, with_first_residuals
from qngp_jax.filters.kalman import Belief
from qngp_jax.filters.lookahead import mode, particles
from qngp_jax.filters.lookahead.chain import Chain, Path, by_substep, matched, num_substeps
from qngp_jax.filters.lookahead.particles import BLOCK, Run
from qngp_jax.filters.results import Band, SmoothResult
from qngp_jax.filters.summaries import summarise_states
from qngp_jax.filters.timeline import Moment, take

WINDOW = 2 * BLOCK
# Weights include ψ, so after this many resamplings the rest of the series hardly changes them.
SMOOTHING_LAG = 4


def _shaped(sampler: Sampler, flat: jax.Array) -> jax.Array:
    return flat.reshape(*flat.shape[:-1], *sampler.layout.state_shape)


def filtered(
    sampler: Sampler, params: Any, rows: Moment, key: jax.Array, level: Any
) -> tuple[Band, jax.Array, jax.Array | None]:
    """The band, the effective sample size and the residuals, each from the past alone.

    For each time, the filter runs afresh over the last `WINDOW` steps, with a guide that sees no
    further. It starts from the normal that matches the cloud it found for that earlier time.
    """
    size, steps, u = sampler.layout.state_size, jnp.arange(WINDOW), take(rows.u, 0)
    first, residual_key = Chain(sampler, params, u).start(), jax.random.fold_in(key, 3)
    first = Belief(first.mean, factors.compress(first.factor, size)[0])

    def step(earlier: Belief, t: jax.Array) -> Any:
        begin = jnp.maximum(t - WINDOW + 1, 0)
        window = take(rows, jnp.minimum(begin + steps, t))
        # The window's first observation is already in the cloud that it starts from.
        is_new = (begin + steps <= t) & ((steps > 0) | (begin == 0))
        window = window._replace(
            observed=window.observed & is_new.reshape(-1, *[1] * (window.y.ndim - 1)),
            moves=begin + steps < t,
        )
        window = by_substep(sampler.layout, window)
        chain = Chain(sampler, params, u, select(begin == 0, first, take(earlier, begin % WINDOW)))
        start: Path = mode.filtered_path(chain, window)
        guide = mode.guide_at(chain, mode.search(chain, start, window), window)
        run = particles.run(sampler, chain, guide, window, jax.random.fold_in(key, 4 + t))
        cloud = Cloud(_shaped(sampler, run.particles), run.log_weights)
        weights = jnp.exp(run.log_weights)
        belief = matched(run.particles, weights)
        belief = select(all_finite(belief), belief, take(earlier, (t - 1) % WINDOW))
        return jax.tree.map(lambda kept, new: kept.at[t % WINDOW].set(new), earlier, belief), (
            summarise_states(sampler, cloud.particles, weights, level),
            run.health.effective_size.min(),
            next_residuals(sampler, params, cloud, rows, t, residual_key),
        )

    earlier = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], WINDOW, axis=0), first)
    band, sizes, residuals = jax.lax.scan(step, earlier, jnp.arange(len(rows.t)))[1]
    return band, sizes, with_first_residuals(sampler, params, rows, residuals, residual_key)


def smoothed(
    sampler: Sampler, run: Run, num_steps: int, key: jax.Array, level: Any, num_paths: int
) -> SmoothResult:
    history, last = run.history, jnp.exp(run.log_weights)

    def block(lagged: jax.Array, row: particles.History) -> Any:
        """Rows of `lagged` are the weights as they stood at the next few resamplings."""
        weights = lagged[-1]
        band = jax.vmap(lambda x: summarise_states(sampler, _shaped(sampler, x), weights, level))(
            row.states
        )
        before = jnp.zeros_like(lagged).at[:, row.ancestors].add(lagged)
        pushed = jnp.concatenate([jnp.exp(row.log_weights)[None], before[:-1]])
        sizes = jnp.full(BLOCK, 1 / jnp.sum(weights**2))
        return jnp.where(row.resampled, pushed, before), (band, sizes)

    found = jax.lax.scan(block, jnp.tile(last, (SMOOTHING_LAG, 1)), history, reverse=True)[1]
    count = num_substeps(sampler.layout)
    steps = slice(0, num_steps * count, count)
    band, sizes = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[steps], found)
    chosen = jax.random.choice(key, sampler.num_particles, (num_paths,), p=last)
    paths = particles.along(history.states, particles.ancestry(run, chosen)[1])[steps]
    paths = sampler.layout.state.unpack(_shaped(sampler, paths.swapaxes(0, 1)))
    return SmoothResult.of(band, paths, sizes)
