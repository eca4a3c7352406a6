"""One-step residuals: each component's place in its predicted law, as a normal quantile.

A component is predicted from the past and from the components before it (Rosenblatt, 1952), so
under the right model all residuals are independent.
"""

import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from qngp_jax._arrays import finite_rows, is_finite, once, ratio, where_rows
from qngp_jax.distributions.bits import shifted, standard_normals
from qngp_jax.distributions.gaussian import Gaussian, MultivariateNormal
from qngp_jax.filters import noise
from qngp_jax.filters.base import Basis
from qngp_jax.filters.beliefs import Cloud, Crowd, own_params
from qngp_jax.filters.noise import Use
from qngp_jax.filters.timeline import Moment
from qngp_jax.model.joint import beside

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
    if isinstance(distribution, Gaussian):
        draw = distribution.from_noise(standard_normals(key, distribution.noise_shape))
        return _normal_view(distribution, y, observed)._replace(draw=draw.astype(y.dtype).ravel())
    draw = distribution.sample(key)
    below = jnp.where(draw == y, tie_share, draw < y).ravel()
    terms = distribution.log_prob(y)
    terms = terms.ravel() if terms.shape == y.shape else jnp.full(below.shape, jnp.nan)
    draw = jnp.where(is_finite(draw), draw.astype(below.dtype), jnp.nan)
    return _View(jnp.stack([below, 1 - below]), jnp.where(observed.ravel(), terms, 0), draw.ravel())


def _normal_view(law: Gaussian, y: jax.Array, observed: jax.Array) -> _View:
    """Its mean stands for a draw."""
    scores, deviations = law.whiten(y, observed)
    near = once(jax.lax.erfc(jnp.abs(scores) * 0.5**0.5) / 2)
    tails = jnp.stack(
        [jnp.where(scores < 0, near, 1 - near), jnp.where(scores < 0, 1 - near, near)]
    )
    terms = jnp.where(observed.ravel(), -(scores**2) / 2 - jnp.log(deviations), 0)
    return _View(tails, terms, law.loc.ravel().astype(tails.dtype))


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
    basis: Basis, params: Any, predicted: Cloud | Crowd, now: Moment, seed: Any
) -> jax.Array | None:
    """The particles must predict the state at `now` from earlier observations alone."""
    model, part, (particles, log_weights) = basis.model, basis.layout.observation, predicted[:2]
    if part.shape is None:
        return None
    count, is_gaussian = len(particles), part.noise_size is not None
    params, axes = own_params(params, predicted)
    if is_gaussian:

        def one(params: Any, x: jax.Array) -> tuple[_View, jax.Array]:
            law = model.observation(params, x, now.t, now.u)
            return _normal_view(law, now.y, now.observed), law.flat_factor()

        view, spreads = jax.vmap(one, (axes, 0))(params, particles)
    else:
        tie_share = noise.uniforms(seed, Use.TIES, now.t, now.y.shape).astype(now.y.dtype)
        view = jax.vmap(
            lambda p, x, key: _view(model.observation(p, x, now.t, now.u), now, tie_share, key),
            (axes, 0, 0),
        )(params, particles, noise.keys(seed, Use.OBSERVATION, now.t, (count,)))
    usable = finite_rows(view.tails) & finite_rows(view.draw) & ~jnp.isnan(log_weights)
    tails, draws = (where_rows(usable, a, jnp.zeros_like(a)) for a in (view.tails, view.draw))
    log_weights, is_single = (
        once(jnp.where(usable, log_weights, -jnp.inf))[:, None],
        now.y.size == 1,
    )
    weights = given = jax.nn.softmax(log_weights, axis=0)
    if not is_single:
        earlier = jnp.pad(jnp.cumsum(view.log_terms, axis=1)[:, :-1], [(0, 0), (1, 0)])
        given = jax.nn.softmax(jnp.where(usable[:, None], log_weights + earlier, -jnp.inf), axis=0)
    least = jnp.finfo(weights.dtype).tiny if is_gaussian else 0.5 / count
    residuals, in_tail = _quantiles(tails, given, least)

    # Where the particles are too few to tell, the predicted covariance does the whitening.
    mean = jnp.sum(weights * draws, axis=0)
    columns, gaps = (draws - mean[None])[:, :, None], now.y.ravel() - mean
    if is_gaussian:
        columns = jnp.concatenate(
            [columns, where_rows(usable, spreads, jnp.zeros_like(spreads))], axis=2
        )
    if is_single:
        linear = gaps * jax.lax.rsqrt(jnp.sum(weights[:, :, None] * columns**2))
    else:
        covariance = jnp.einsum("n,nik,njk->ij", weights[:, 0], columns, columns)
        if not is_gaussian:
            gaps = _quantiles(tails, weights, least)[0] * jnp.sqrt(jnp.diag(covariance))
        linear = MultivariateNormal(0.0, covariance).whiten(gaps, now.observed.ravel())[0]
    if is_gaussian:  # beyond the outermost particle, a sharp sensor's own tail is far too thin
        outermost = -statistics.NormalDist().inv_cdf(min(0.5, FEW_IN_A_TAIL / count))
        size = jnp.clip(jnp.abs(linear), outermost, abs(residuals))
        residuals = jnp.where(in_tail < FEW_IN_A_TAIL, jnp.sign(residuals) * size, residuals)
    if not is_single:
        is_first = jnp.cumsum(now.observed.ravel()) == 1
        is_resolved = 1 / jnp.sum(given**2, axis=0) >= min(FEW_PARTICLES, count / 2)
        residuals = jnp.where(is_first | is_resolved, residuals, linear)
    return jnp.where(now.observed, residuals.reshape(now.y.shape), jnp.nan)
