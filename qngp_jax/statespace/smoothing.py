"""States given the whole series."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import full_precision
from qngp_jax.statespace import backward, health
from qngp_jax.statespace.data import Series, prepare
from qngp_jax.statespace.forward import Record
from qngp_jax.statespace.likelihood import without_derivatives
from qngp_jax.statespace.model import StateSpaceModel
from qngp_jax.statespace.particles import Moment, Sampler
from qngp_jax.statespace.summaries import for_each_series, summarise

NUM_CANDIDATES = 8


class SmoothResult(NamedTuple):
    """The state at each time given all the observations."""

    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array
    paths: jax.Array  # (num_paths, T, ...): draws of whole trajectories
    effective_sample_size: jax.Array


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _smooth(
    sampler: Sampler, num_paths: int, params: Any, series: Series, key: jax.Array, level: Any
) -> tuple[SmoothResult, health.Verdict]:
    run = backward.filter_for_sweep(sampler, params, series, key)
    last_key, path_key = jax.random.split(run.spare_key)

    def step(
        carry: Any, record: Record, children: jax.Array, shifts: jax.Array, now: Moment
    ) -> Any:
        later, chosen = carry
        shares = backward.rival_shares(sampler, params, record, children, shifts, now)
        given = later[None] * shares
        weights = backward.gather_weights(
            later - given.sum(axis=0), given, record.ancestors, shifts
        )
        uniforms = jax.random.uniform(jax.random.fold_in(path_key, now.t), (1, num_paths))
        winner = jnp.sum(jnp.cumsum(shares[:, chosen], axis=0) <= uniforms, axis=0)
        slot = (chosen + jnp.append(shifts, 0)[winner]) % sampler.num_particles
        chosen = record.ancestors[slot]
        band = summarise(record.particles, weights, level)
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
    result = SmoothResult(**band._asdict(), paths=paths.swapaxes(0, 1), effective_sample_size=sizes)
    return result, health.verdict(run.health)


def smooth(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    level: float = 0.95,
    num_paths: int = 10,
) -> Any:
    """Estimates each state from all the observations, by backward sampling at linear cost.

    The arguments are those of `particle_filter`. Where the transition has no density, early
    states rest on few particles, as `effective_sample_size` shows.

    Returns:
      `mean`, `std`, `lower` and `upper` of the states, `num_paths` drawn `paths`, and the
      `effective_sample_size`. For several series, a list of these.
    """
    data = prepare(model, params, y, inputs)
    sampler = Sampler.checked(model, data, num_particles, resample_below, resampling)
    _checks.in_range("level", level, 0, 1, "()")
    num_paths = _checks.positive_integer("num_paths", num_paths)
    longest = max(len(series.y) for series in data.series)
    _checks.fits_in_memory(
        f"A history of {num_paths} paths",
        num_paths * backward.history_bytes(sampler, longest) / sampler.num_particles,
        "Lower `num_paths`.",
    )
    params = without_derivatives(data.params)
    return for_each_series(
        data,
        sampler,
        _checks.typed_key(key),
        lambda _, series, key: _smooth(sampler, num_paths, params, series, key, level),
    )
