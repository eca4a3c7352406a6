"""The log-likelihood, with a score estimate as its derivative."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

from qngp_jax import _checks
from qngp_jax._arrays import full_precision
from qngp_jax.statespace import backward, devices, forward, health, scores
from qngp_jax.statespace.data import Series, prepare, stack
from qngp_jax.statespace.model import StateSpaceModel
from qngp_jax.statespace.particles import Sampler


class Method(NamedTuple):
    """How to evaluate a likelihood. A `score` of None asks for the value alone."""

    sampler: Sampler
    score: str | None
    discount: float = 1.0
    detailed: bool = False  # adds the terms by time, and the noise share
    mesh: Mesh | None = None


class Evaluation(NamedTuple):
    log_likelihood: jax.Array
    verdict: health.Verdict
    score: Any
    noise_share: jax.Array | None = None
    by_time: jax.Array | None = None  # the log-likelihood's terms


@full_precision
def _evaluate_one(method: Method, params: Any, series: Series, key: jax.Array) -> Evaluation:
    sampler, score = method.sampler, None
    if method.score is None:
        run = forward.run_filter(sampler, params, series, key)
    else:
        run = backward.filter_for_sweep(sampler, params, series, key)
        score = scores.estimate_score(
            sampler, params, run, method.score, method.discount, method.detailed
        )
    terms = run.health.log_likelihood
    details = (scores.noise_share(sampler, params, run), terms) if method.detailed else ()
    return Evaluation(jnp.sum(terms), health.verdict(run.health), score, *details)


def series_key(key: jax.Array, index: Any) -> jax.Array:
    return jax.random.fold_in(key, index)


def evaluate(method: Method, params: Any, panel: Series, keys: jax.Array) -> Evaluation:
    """Runs a filter for each row of `params` and `keys` on each series: axes (rows, series)."""
    rows, count = len(keys), len(panel.y)

    def job(shared: Any, index: jax.Array) -> Evaluation:
        params, panel, key_data = shared
        row, column = jnp.divmod(index, count)
        key = jax.random.wrap_key_data(key_data[row], impl=jax.random.key_impl(keys))
        return _evaluate_one(
            method,
            jax.tree.map(lambda leaf: leaf[row], params),
            jax.tree.map(lambda leaf: leaf[column], panel),
            series_key(key, column),
        )

    shared = (params, panel, jax.random.key_data(keys))
    results = devices.map_jobs(job, shared, jnp.arange(rows * count), method.mesh)
    return jax.tree.map(lambda leaf: leaf.reshape(rows, count, *leaf.shape[1:]), results)


def _pooled(
    method: Method, num_replicates: int, params: Any, panel: Series, key: jax.Array
) -> Evaluation:
    """Averages replicates on the scale of the likelihood, where they are unbiased."""
    copies = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], num_replicates, axis=0), params)
    keys = key[None] if num_replicates == 1 else jax.random.split(key, num_replicates)
    values, verdicts, score, *_ = evaluate(method, copies, panel, keys)
    totals = jax.nn.logsumexp(values, axis=0, keepdims=True)
    shares = jnp.where(totals > -jnp.inf, jnp.exp(values - totals), 0)
    if score is not None:
        score = jax.tree.map(
            lambda leaf: jnp.tensordot(shares.astype(leaf.dtype), leaf), score.total
        )
    # One replicate that fails does not make the data impossible.
    verdicts = verdicts._replace(impossible_at=jnp.where(totals > -jnp.inf, -1, verdicts[0]))
    return Evaluation(jnp.sum(totals - math.log(num_replicates)), verdicts, score)


@jax.custom_jvp
def without_derivatives(tree: Any) -> Any:
    return tree


@without_derivatives.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise TypeError(
        "A particle filter has one derivative: that of qn.log_likelihood by `params`. "
        "For curvature use the "
        "`covariance` from qn.fit; to differentiate by an input, make it a parameter."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(
    method: Method, num_replicates: int, params: Any, panel: Series, key: jax.Array
) -> tuple[jax.Array, health.Verdict]:
    return _pooled(method._replace(score=None), num_replicates, params, panel, key)[:2]


@_differentiable.defjvp
def _score_as_derivative(method: Method, num_replicates: int, primals: Any, tangents: Any) -> Any:
    value, verdicts, score, *_ = _pooled(method, num_replicates, *without_derivatives(primals))
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, verdicts)
    slope = jnp.asarray(optax.tree.vdot(score, tangents[0]), value.dtype)
    return (value, verdicts), (slope, still)


@functools.partial(jax.jit, static_argnums=(0, 1))
def compiled_log_likelihood(
    method: Method, num_replicates: int, params: Any, panel: Series, key: jax.Array
) -> tuple[jax.Array, health.Verdict]:
    value, verdicts = _differentiable(
        method, num_replicates, params, without_derivatives(panel), key
    )
    return value, jax.lax.stop_gradient(verdicts)


def log_likelihood(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    score: str = "auto",
    discount: float = 1.0,
    num_replicates: int = 1,
    mesh: Mesh | None = None,
) -> jax.Array:
    """The log of an unbiased estimate of the likelihood. Its `jax.grad` estimates the score.

    An impossible observation raises a ValueError; under `jit` it gives -inf and a zero gradient,
    and `particle_filter` tells at which step.

    Args:
      model: a `StateSpaceModel`.
      params: its parameters.
      y: observations with time along the first axis and NaN in gaps, or a list of such series.
      key: a random key.
      inputs: one row for each observation, or a list with the inputs of each series.
      num_particles: the size of the filter.
      resample_below: resample when the effective share of particles falls below this; 1.0
        resamples at every step.
      resampling: "systematic", "stratified" or "multinomial".
      score: "backward", "paths" and "marginal" use Fisher's identity, which needs a transition
        density. "pathwise" differentiates the draws, which needs a model continuous in its state.
        "auto" is "backward" unless there is no density or next to no process noise.
      discount: below 1.0, later observations count for less in the score: less spread, but a
        bias that more particles do not remove.
      num_replicates: independent filters to average.
      mesh: a `jax.sharding.Mesh` over which to spread the series and replicates.
    """
    data = prepare(model, params, y, inputs)
    sampler = Sampler.checked(model, data, num_particles, resample_below, resampling)
    scores.check_score(sampler, score, discount)
    value, verdicts = compiled_log_likelihood(
        Method(sampler, score, float(discount), mesh=devices.check_mesh(mesh)),
        _checks.positive_integer("num_replicates", num_replicates),
        data.params,
        stack(data.series),
        _checks.typed_key(key),
    )
    health.report(verdicts, sampler.num_particles)
    return value
