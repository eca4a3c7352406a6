"""Filtered and smoothed states, as the results that a user gets. They still hold the padding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.filters import health
from qngp_jax.filters.base import Filter
from qngp_jax.filters.beliefs import Cloud
from qngp_jax.filters.health import Diagnostics, Health
from qngp_jax.filters.kalman import Kalman
from qngp_jax.filters.readers import bands
from qngp_jax.filters.readers.residuals import one_step_residuals
from qngp_jax.filters.results import FilterResult, KalmanResult, SmoothResult
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops, staging

MOST_KEPT = 2**23  # numbers in all the clouds, if the host is to find their bands


@staging.program
def _tracked(tracker: Any, params: Any, rows: Rows, seed: Any, level: Any, *, defers: bool) -> Any:
    """Each row's band, health and residuals. If it `defers`, small clouds stand for their bands."""

    def step(predicted: Any, now: Moment) -> Any:
        belief, (*numbers, residuals) = tracker.update(params, predicted, now)
        if residuals is None:
            cloud = tracker.law(predicted, for_draws=True)
            residuals = one_step_residuals(tracker, params, cloud, now, seed)
        law = tracker.law(belief)
        is_kept = defers and isinstance(law, Cloud) and law.particles.size * rows.size <= MOST_KEPT
        band = law if is_kept else bands.band_of(tracker, law, level)
        found = band, Health(*numbers), tracker.layout.by_name(residuals)
        return tracker.predict(params, belief, now), found

    first = tracker.init(params, rows.first_input, seed)
    return loops.scan(step, first, rows.moments, rows.count)[1]


def filtered(
    filter: Filter, params: Any, rows: Rows, seed: Any, level: Any
) -> tuple[FilterResult, Diagnostics]:
    defers = staging.is_on_host()
    band, found, residuals = _tracked(filter.tracker, params, rows, seed, level, defers=defers)
    if isinstance(band, Cloud):
        band = bands.of_clouds(filter, band.particles, np.exp(band.log_weights), level)
    terms, diagnostics = staging.numpy().asarray(found[0]), found.diagnostics(rows.length)
    if not filter.is_tracked:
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
    paths = (
        paths
        if filter.layout.state.is_plain
        else bands.unpacked(filter.basis, paths, is_state=True)
    )
    return SmoothResult.of(band, paths, sizes), diagnostics


@staging.program
def _moments(kalman: Kalman, params: Any, rows: Rows, predicted: Any) -> tuple[Any, Any]:
    mean, factor = jax.vmap(lambda *row: kalman.update(params, *row)[0])(predicted, rows.moments)
    shape, split = kalman.layout.state_shape, kalman.layout.state.split
    covariance = (factor @ factor.mT).reshape(-1, *shape, *shape)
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
