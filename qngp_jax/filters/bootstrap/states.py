"""Filtered and smoothed states from the bootstrap filter."""

from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.data.prepare import Series
from qngp_jax.filters.bootstrap import audit, backward, forward
from qngp_jax.filters.bootstrap.forward import Cloud, Record
from qngp_jax.filters.bootstrap.sampler import Sampler, draw
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.residuals import one_step_residuals
from qngp_jax.filters.results import FilterResult, SmoothResult
from qngp_jax.filters.summaries import summarise_states
from qngp_jax.filters.timeline import Moment, moments, take

NUM_CANDIDATES = 8


def next_residuals(
    sampler: Sampler, params: Any, filtered: Cloud, rows: Moment, t: jax.Array, key: jax.Array
) -> jax.Array | None:
    """Those of step t + 1, for a filter whose own particles will have seen its observation."""
    now, following, part = take(rows, t), take(rows, t + 1), sampler.layout.transition
    noise: Any = sampler.noise(part, jax.random.fold_in(jax.random.fold_in(key, 1), t), 1)
    predicted = jax.vmap(
        lambda x, z: draw(sampler.model.transition(params, x, now.t, now.u), z).astype(x.dtype)
    )(filtered.particles, sampler.expand(part, noise[0]))
    return one_step_residuals(
        sampler.model, sampler.layout, params, predicted, filtered.log_weights, following, key
    )


def with_first_residuals(
    sampler: Sampler, params: Any, rows: Moment, later: jax.Array | None, key: jax.Array
) -> jax.Array | None:
    """Completes what `next_residuals` gave for every step."""
    cloud = forward.first_cloud(sampler, params, take(rows.u, 0), jax.random.fold_in(key, 2))
    first = one_step_residuals(sampler.model, sampler.layout, params, *cloud, take(rows, 0), key)
    return None if later is None or first is None else jnp.concatenate([first[None], later[:-1]])


def filtered(
    sampler: Sampler, params: Any, series: Series, key: jax.Array, level: Any
) -> tuple[FilterResult, Diagnostics]:
    model, residual_key = sampler.model, jax.random.fold_in(key, 3)
    rows = moments(series, len(series.y))

    def watch(cloud: Cloud, record: Record, now: Moment) -> Any:
        weighed = Cloud(record.particles, record.log_weights.astype(float))
        band = summarise_states(sampler, weighed.particles, jnp.exp(weighed.log_weights), level)
        if model.proposal is not None:
            return band, next_residuals(sampler, params, weighed, rows, now.t, residual_key)
        return band, one_step_residuals(model, sampler.layout, params, *cloud, now, residual_key)

    run = forward.run_filter(sampler, params, series, key, watch)
    band, residuals = forward.unchunk(run.watched, len(series.y))
    if model.proposal is not None:
        residuals = with_first_residuals(sampler, params, rows, residuals, residual_key)
    diagnostics = run.health.diagnostics()
    return FilterResult.of(
        band,
        jnp.sum(run.health.log_likelihood),
        run.health.effective_size,
        sampler.layout.by_name(residuals),
        diagnostics.impossible_at,
        run.health.num_nan,
    ), diagnostics


def smoothed(
    sampler: Sampler, params: Any, series: Series, key: jax.Array, level: Any, num_paths: int
) -> tuple[SmoothResult, Diagnostics]:
    run = backward.filter_for_sweep(sampler, params, series, key)
    last_key, path_key = jax.random.split(run.spare_key)
    rows, sample = moments(series, len(series.y)), backward.sample_of_states(run)
    has_atoms = audit.supports(sampler, params, sample, rows, last_key).has_atoms

    def step(
        carry: Any, record: Record, children: jax.Array, shifts: jax.Array, now: Moment
    ) -> Any:
        later, chosen = carry
        shares = backward.rival_shares(sampler, params, record, children, shifts, now, has_atoms)
        given = later[None] * shares
        weights = backward.gather_weights(
            later - given.sum(axis=0), given, record.ancestors, shifts
        )
        uniforms = jax.random.uniform(jax.random.fold_in(path_key, now.t), (1, num_paths))
        winner = jnp.sum(jnp.cumsum(shares[:, chosen], axis=0) <= uniforms, axis=0)
        slot = (chosen + jnp.append(shifts, 0)[winner]) % sampler.num_particles
        chosen = record.ancestors[slot]
        band = summarise_states(sampler, record.particles, weights, level)
        return (weights, chosen), (band, record.particles[chosen], 1 / jnp.sum(weights**2))

    last = jnp.exp(run.last.log_weights)
    chosen = jax.random.choice(last_key, sampler.num_particles, (num_paths,), p=last)
    has_density = sampler.layout.transition.density_shape is not None
    band, paths, sizes = backward.sweep(
        sampler,
        params,
        run,
        step,
        (last, chosen.astype(jnp.int32)),
        NUM_CANDIDATES if has_density else 1,
    )[1]
    result = SmoothResult.of(band, sampler.layout.state.unpack(paths.swapaxes(0, 1)), sizes)
    return result, run.health.diagnostics()
