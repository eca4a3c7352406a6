"""Filtered and smoothed states, as the results that a user gets. They still hold the padding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.filters import health, noise
from qngp_jax.filters.base import Filter
from qngp_jax.filters.beliefs import Cloud, Crowd
from qngp_jax.filters.health import Diagnostics, Health
from qngp_jax.filters.kalman import Kalman
from qngp_jax.filters.readers import bands
from qngp_jax.filters.readers.residuals import one_step_residuals
from qngp_jax.filters.results import FilterResult, KalmanResult, SmoothResult
from qngp_jax.filters.timeline import Moment, Rows, take
from qngp_jax.programs import loops, staging

MOST_KEPT = 2**23  # numbers in all the clouds, if the host is to find their bands
MOST_POOLED = 2**25  # numbers in the paths of all the draws of the parameters
PATHS_FOR_EACH = 32


def first_belief(tracker: Any, params: Any, rows: Rows, seed: Any, vague: Any) -> Any:
    """`vague` is the filter's `vague_start`."""
    belief = tracker.init(params, rows.first_input, seed)
    return belief if vague is None else tracker.widened(belief, vague)


@staging.program
def _tracked(
    tracker: Any, params: Any, rows: Rows, seed: Any, vague: Any, level: Any, *, defers: bool
) -> Any:
    """Each row's band, health and residuals. If it `defers`, small clouds stand for their bands."""

    def step(predicted: Any, now: Moment) -> Any:
        belief, (*numbers, residuals) = tracker.update(params, predicted, now)
        if residuals is None:
            cloud = tracker.law(predicted, for_draws=True)
            residuals = one_step_residuals(tracker, params, cloud, now, seed)
        if vague is not None and residuals is not None:  # the rows that determine the first state
            residuals = jnp.where(now.t < vague.num_rows, jnp.nan, residuals)
        law = tracker.law(belief)
        is_kept = defers and isinstance(law, Cloud | Crowd)
        is_kept = is_kept and law.particles.size * rows.size <= MOST_KEPT
        band = Cloud(*law[:2]) if is_kept else bands.band_of(tracker, law, level)
        found = band, Health(*numbers), tracker.layout.by_name(residuals)
        return tracker.predict(params, belief, now), found

    return loops.scan(
        step, first_belief(tracker, params, rows, seed, vague), rows.moments, rows.count
    )[1]


def filtered(
    filter: Filter, params: Any, rows: Rows, seed: Any, level: Any
) -> tuple[FilterResult, Diagnostics]:
    given = params, rows, seed, filter.vague_start(params, rows), level
    band, found, residuals = _tracked(filter.tracker, *given, defers=staging.is_on_host())
    if isinstance(band, Cloud):
        band = bands.of_clouds(filter, band.particles, np.exp(band.log_weights), level)
    terms, diagnostics = staging.numpy().asarray(found[0]), found.diagnostics(rows.length)
    if not filter.is_tracked or filter.layout.num_diffuse:
        own = diagnostics
        terms, diagnostics = filter.run(params, rows, seed, None, False, False)[:2]
        least = staging.numpy().minimum(own.least_effective_size, diagnostics.least_effective_size)
        diagnostics = diagnostics._replace(weakest_at=own.weakest_at, least_effective_size=least)
    elif filter.is_exact:
        terms, diagnostics = health.of_terms(terms)
    others = found.effective_size, residuals, diagnostics.impossible_at, found.num_nan
    return FilterResult.of(band, terms.sum(), *others), diagnostics


def smoothed(
    filter: Filter, params: Any, rows: Rows, seed: Any, level: Any, *, num_paths: int
) -> tuple[SmoothResult, Diagnostics]:
    """The paths still have time along their first axis."""
    (band, paths, sizes), diagnostics = filter.smooth(params, rows, seed, level, num_paths)
    return SmoothResult.of(band, bands.states_by_name(filter, paths), sizes), diagnostics


def pooled(
    filter: Filter, draws: Any, rows: Rows, seed: Any, level: Any, *, num_paths: int
) -> tuple[SmoothResult, Diagnostics]:
    """As `smoothed`, from the paths of each row of `draws`. For the host alone."""
    count, numbers = len(jax.tree.leaves(draws)[0]), rows.size * filter.layout.state_size
    each = max(
        int(np.clip(MOST_POOLED / count / numbers, 1, PATHS_FOR_EACH)), -(-num_paths // count)
    )

    def one(index: int) -> Any:
        own = take(draws, index), rows, noise.varied(seed, 1 + index)
        (_, paths, sizes), diagnostics = filter.smooth(*own, level, each)
        return np.asarray(paths), np.asarray(sizes), diagnostics

    paths, sizes, diagnostics = zip(
        one(0), *staging.side_by_side(one, range(1, count)), strict=True
    )
    is_possible = np.array([np.asarray(own.impossible_at) < 0 for own in diagnostics])
    kept = np.stack(paths, axis=2)[:, :, is_possible | ~is_possible.any()]
    kept = kept.reshape(rows.size, -1, *filter.layout.state_shape)
    band = bands.of_clouds(filter, kept, np.ones(kept.shape[:2], np.float32), level)
    found = bands.states_by_name(filter, kept[:, :num_paths]), np.median(sizes, axis=0)
    return SmoothResult.of(band, *found), diagnostics[int(is_possible.argmax())]


@staging.program
def _moments(kalman: Kalman, params: Any, rows: Rows, predicted: Any) -> tuple[Any, Any]:
    mean, factor = jax.vmap(lambda *row: kalman.update(params, *row)[0])(predicted, rows.moments)
    shape, split = kalman.layout.state_shape, kalman.layout.state.split
    flat, factor = jnp.split(factor, [kalman.layout.num_diffuse], axis=2)
    covariance, vague = factor @ factor.mT, jax.lax.stop_gradient(flat @ flat.mT)
    covariance = jnp.where(vague == 0, covariance, vague * np.inf).reshape(-1, *shape, *shape)
    if not kalman.layout.state.is_plain:  # a block for each pair of leaves
        covariance = jax.tree.map(lambda rows: split(jnp.moveaxis(rows, 1, -1)), split(covariance))
    return split(mean.reshape(-1, *shape)), covariance


def covariances(
    kalman: Kalman, params: Any, rows: Rows, seed: Any
) -> tuple[KalmanResult, Diagnostics]:
    run = kalman.run(params, rows, seed, None, True, False)
    return KalmanResult(
        *_moments(kalman, params, rows, run.trail), run.terms.sum()
    ), run.diagnostics
