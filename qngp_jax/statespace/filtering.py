"""Filtered states and one-step residuals."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from qngp_jax import _checks
from qngp_jax._arrays import full_precision
from qngp_jax.statespace import forward, health
from qngp_jax.statespace.data import Series, prepare
from qngp_jax.statespace.gaussian import Gaussian
from qngp_jax.statespace.likelihood import without_derivatives
from qngp_jax.statespace.model import StateSpaceModel
from qngp_jax.statespace.particles import Moment, Sampler, where_rows
from qngp_jax.statespace.summaries import for_each_series, summarise


class FilterResult(NamedTuple):
    """The state at each time t given y[0] … y[t], and how well the filter did."""

    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array
    log_likelihood: jax.Array
    effective_sample_size: jax.Array
    residuals: jax.Array | None  # independent N(0, 1) if the model is right; NaN in gaps
    impossible_at: jax.Array  # the first step that no particle explains, or -1
    num_nan: jax.Array  # particles dropped at each step because the model gave NaN


def _residual(
    sampler: Sampler, params: Any, cloud: forward.Cloud, now: Moment, key: jax.Array
) -> jax.Array:
    """The observation's place in its predicted distribution, as a normal quantile."""
    tie_key, draw_key = jax.random.split(jax.random.fold_in(key, now.t))
    tie_share = jax.random.uniform(tie_key, now.y.shape, now.y.dtype)
    is_gaussian = sampler.layout.observation.noise_shape is not None

    def tails(x: jax.Array, key: jax.Array) -> jax.Array:
        distribution = sampler.model.observation(params, x, now.t, now.u)
        if isinstance(distribution, Gaussian):
            scale = jnp.sqrt(jnp.diag(distribution.flat_covariance())).reshape(now.y.shape)
            standard = (now.y - distribution.loc) / scale
            return ndtr(jnp.stack([standard, -standard]))
        drawn = distribution.sample(key)
        below = jnp.where(drawn == now.y, tie_share, drawn < now.y)
        return jnp.stack([below, 1 - below])

    chances = jax.vmap(tails)(cloud.particles, jax.random.split(draw_key, sampler.num_particles))
    usable = jnp.isfinite(chances).reshape(len(chances), -1).all(axis=1)
    weights = jax.nn.softmax(cloud.log_weights, where=usable & ~jnp.isnan(cloud.log_weights))
    below, above = jnp.tensordot(weights, where_rows(usable, chances, jnp.zeros_like(chances)), 1)
    least = jnp.finfo(weights.dtype).tiny if is_gaussian else 0.5 / sampler.num_particles
    residual = jnp.sign(above - below) * ndtri(jnp.maximum(jnp.minimum(below, above), least))
    return jnp.where(now.observed, residual, jnp.nan)


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _filter(
    sampler: Sampler, params: Any, series: Series, key: jax.Array, level: Any
) -> tuple[FilterResult, health.Verdict]:
    can_simulate = sampler.layout.observation.shape is not None
    residual_key = jax.random.fold_in(key, 3)

    def watch(cloud: forward.Cloud, record: forward.Record, now: Moment) -> Any:
        band = summarise(record.particles, jnp.exp(record.log_weights.astype(float)), level)
        return band, _residual(sampler, params, cloud, now, residual_key) if can_simulate else None

    run = forward.run_filter(sampler, params, series, key, watch)
    band, residuals = forward.unchunk(run.watched, len(series.y))
    verdict = health.verdict(run.health)
    return FilterResult(
        **band._asdict(),
        log_likelihood=jnp.sum(run.health.log_likelihood),
        effective_sample_size=run.health.effective_size,
        residuals=residuals,
        impossible_at=verdict.impossible_at,
        num_nan=run.health.num_nan,
    ), verdict


def particle_filter(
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
) -> Any:
    """Estimates each state from the observations up to its time.

    The arguments are those of `log_likelihood`, and `level` is the probability within the band.
    Nothing here is differentiable: use `log_likelihood` for that.

    Returns:
      `mean`, `std`, `lower` and `upper` of the states, `log_likelihood`, `effective_sample_size`,
      one-step `residuals`, `impossible_at` and `num_nan`. For several series, a list of these.
    """
    data = prepare(model, params, y, inputs)
    sampler = Sampler.checked(model, data, num_particles, resample_below, resampling)
    _checks.in_range("level", level, 0, 1, "()")
    params = without_derivatives(data.params)
    return for_each_series(
        data,
        sampler,
        _checks.typed_key(key),
        lambda _, series, key: _filter(sampler, params, series, key, level),
    )
