"""One-step residuals: each component's place in its predicted law, as a normal quantile.

A component is predicted from the past and from the components before it (Rosenblatt, 1952), so
under the right model all residuals are independent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from qngp_jax._arrays import finite_rows, is_finite, ratio, where_rows
from qngp_jax.distributions.bits import shifted
from qngp_jax.distributions.gaussian import Gaussian, MultivariateNormal
from qngp_jax.filters.timeline import Moment
from qngp_jax.model.joint import beside
from qngp_jax.model.traced import Layout, TracedModel

FEW_PARTICLES = 20  # an effective count too small to condition on earlier components
FEW_IN_A_TAIL = 3


class _View(NamedTuple):
    """The observation as one state predicts it, component by component."""

    tails: jax.Array  # the chances of less and of more
    log_terms: jax.Array
    draw: jax.Array


def _part_view(
    key: jax.Array, distribution: Any, y: jax.Array, observed: jax.Array, tie_share: jax.Array
) -> _View:
    draw = distribution.sample(key)
    if isinstance(distribution, Gaussian):
        scores, deviations = distribution.whiten(y, observed)
        tails, terms = ndtr(jnp.stack([scores, -scores])), -(scores**2) / 2 - jnp.log(deviations)
    else:
        below = jnp.where(draw == y, tie_share, draw < y).ravel()
        tails, terms = jnp.stack([below, 1 - below]), distribution.log_prob(y)
        terms = terms.ravel() if terms.shape == y.shape else jnp.full(below.shape, jnp.nan)
    draw = jnp.where(is_finite(draw), draw.astype(tails.dtype), jnp.nan)
    return _View(tails, jnp.where(observed.ravel(), terms, 0), draw.ravel())


def _view(distribution: Any, now: Moment, tie_share: jax.Array, key: jax.Array) -> _View:
    parts = beside(distribution, now.y, now.observed, tie_share)
    views = [_part_view(shifted(key, i, 0), *part) for i, part in enumerate(parts)]
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces, axis=-1), *views)


def _quantiles(tails: jax.Array, weights: jax.Array, least: Any) -> tuple[jax.Array, jax.Array]:
    """The residuals for weights (N, m), and the effective count of particles in the far tail."""
    masses = weights[:, None] * tails
    below, above = masses.sum(axis=0)
    tail = jnp.where((below < above)[None], masses[:, 0], masses[:, 1])
    shares = ratio(tail, tail.sum(axis=0, keepdims=True))
    size = ndtri(jnp.maximum(jnp.minimum(below, above), least))
    return jnp.sign(above - below) * size, ratio(1, jnp.sum(shares**2, axis=0))


def one_step_residuals(
    model: TracedModel,
    layout: Layout,
    params: Any,
    particles: jax.Array,
    log_weights: jax.Array,
    now: Moment,
    key: jax.Array,
) -> jax.Array | None:
    """The particles must predict the state at `now` from earlier observations alone."""
    if layout.observation.shape is None:
        return None
    count, is_gaussian = len(particles), layout.observation.noise_size is not None
    tie_key, draw_key = jax.random.split(jax.random.fold_in(key, now.t))
    tie_share = jax.random.uniform(tie_key, now.y.shape, now.y.dtype)
    view = jax.vmap(
        lambda x, key: _view(model.observation(params, x, now.t, now.u), now, tie_share, key)
    )(particles, jax.random.split(draw_key, count))
    usable = finite_rows(view.tails) & finite_rows(view.draw) & ~jnp.isnan(log_weights)
    tails, draws = (where_rows(usable, a, jnp.zeros_like(a)) for a in (view.tails, view.draw))
    log_weights = jnp.where(usable, log_weights, -jnp.inf)[:, None]
    weights = jax.nn.softmax(log_weights, axis=0)
    earlier = jnp.pad(jnp.cumsum(view.log_terms, axis=1)[:, :-1], [(0, 0), (1, 0)])
    given = jax.nn.softmax(jnp.where(usable[:, None], log_weights + earlier, -jnp.inf), axis=0)
    least = jnp.finfo(weights.dtype).tiny if is_gaussian else 0.5 / count
    residuals, in_tail = _quantiles(tails, given, least)

    # Where the particles are too few to tell, the predicted covariance does the whitening.
    mean = jnp.sum(weights * draws, axis=0)
    covariance = (draws - mean[None]).T @ (weights * (draws - mean[None]))
    gaps = now.y.ravel() - mean
    if not is_gaussian:
        gaps = _quantiles(tails, weights, least)[0] * jnp.sqrt(jnp.diag(covariance))
    linear = MultivariateNormal(0.0, covariance).whiten(gaps, now.observed.ravel())[0]
    if is_gaussian:  # beyond the outermost particle, a sharp sensor's own tail is far too thin
        size = jnp.clip(jnp.abs(linear), -ndtri(min(0.5, FEW_IN_A_TAIL / count)), abs(residuals))
        residuals = jnp.where(in_tail < FEW_IN_A_TAIL, jnp.sign(residuals) * size, residuals)
    is_first = jnp.cumsum(now.observed.ravel()) == 1
    is_resolved = 1 / jnp.sum(given**2, axis=0) >= min(FEW_PARTICLES, count / 2)
    residuals = jnp.where(is_first | is_resolved, residuals, linear)
    return jnp.where(now.observed, residuals.reshape(now.y.shape), jnp.nan)
