"""The gradient and the Hessian at one point, from the noisy gradients around it, in one posterior.

Each stored gradient is the gradient here, plus the Hessian here times its offset, plus the line
integral of a Gaussian process that is zero here. The kernel -|u - v|^1.9 has no length scale, and
its amplitude and the noise come from the marginal likelihood. With no amplitude this is a
regression on a constant Hessian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _linalg
from qngp_jax.hessian.quadrature import rule_for

POWER = 1.9
NUM_NODES = 3
NUGGET = 1e-3  # the share of each integral's variance that no other shares
AMPLITUDES = (1e-2, 1e6)  # over the noise: at the furthest point, and at a near one
NUM_AMPLITUDES = 8
NOISE_WEIGHT = 2.0  # of the measured noise, in gradients
MOST_NOISE = 4.0  # times the measured one, or misfit would pass for noise
RIDGE = 1e-2  # the prior precision of each entry of the Hessian about the identity


class Posterior(NamedTuple):
    """Along the Hessian's eigenvectors, the columns of `axes`."""

    axes: jax.Array
    gradient: jax.Array
    gradient_variance: jax.Array
    curvature: jax.Array
    curvature_error: jax.Array
    noise: jax.Array  # the variance of one gradient


def integral_covariance(offsets: jax.Array) -> jax.Array:
    """Of one component of each row's line integral."""
    nodes, weights = (part.astype(offsets.dtype) for part in rule_for("line_integral", NUM_NODES))
    products = offsets @ offsets.T
    squares = jnp.outer(jnp.diag(products), nodes**2)
    across = products[:, None, :, None] * np.outer(nodes, nodes)[None, :, None, :]
    first, second = squares[:, :, None, None], squares[None, None]
    apart = jnp.maximum(first + second - 2 * across, 0)
    kernel = (first ** (POWER / 2) + second ** (POWER / 2) - apart ** (POWER / 2)) / 2
    return products * jnp.sum(kernel * np.outer(weights, weights)[None, :, None, :], axis=(1, 3))


def _selection(size: int, dtype: Any) -> np.ndarray:
    """For each component, its own gradient and row of the Hessian among the distinct unknowns."""
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = size + np.arange(size * (size + 1) // 2)
    places = np.column_stack([np.arange(size), np.maximum(places, places.T)])
    return np.eye(places.max() + 1, dtype=dtype)[places]


def _inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of a positive definite matrix in any units, with the log of its determinant."""
    identity, scale = jnp.eye(len(matrix), dtype=matrix.dtype), jax.lax.rsqrt(jnp.diag(matrix))
    root = _linalg.cholesky(
        matrix * jnp.outer(scale, scale) + 30 * jnp.finfo(scale.dtype).eps * identity
    )
    half = _linalg.solve_lower(root, identity) * scale[None]
    return half.T @ half, 2 * jnp.sum(jnp.log(jnp.diag(root) / scale))


def condition(
    offsets: jax.Array, gradients: jax.Array, is_used: jax.Array, noise: jax.Array
) -> Posterior:
    """In coordinates where the Hessian is about the identity. `noise` is a first guess."""
    (count, size), dtype = offsets.shape, offsets.dtype
    offsets, residuals = (jnp.where(is_used[:, None], a, 0) for a in (offsets, gradients - offsets))
    columns = jnp.hstack([is_used[:, None].astype(dtype), offsets, residuals])
    covariance = integral_covariance(offsets / jnp.max(jnp.abs(offsets)))
    variances, dof = jnp.diag(covariance), jnp.sum(is_used).astype(dtype) - size - 1 + NOISE_WEIGHT
    near = jnp.nanquantile(jnp.where(variances > 0, variances, jnp.nan), 0.2).astype(dtype)
    ends = (
        jnp.log(AMPLITUDES[0] / jnp.max(variances)),
        jnp.log(AMPLITUDES[1] / jnp.maximum(near, 1e-24)),
    )
    covariance += NUGGET * jnp.diag(variances)

    def regression(log_amplitude: jax.Array) -> tuple[jax.Array, ...]:
        """Each component by itself: its marginal likelihood, noise and normal equations."""
        root = _linalg.cholesky(jnp.exp(log_amplitude) * covariance + jnp.eye(count, dtype=dtype))
        design, values = jnp.split(_linalg.solve_lower(root, columns), [size + 1], axis=1)
        normal, right = design.T @ design, design.T @ values
        inverse, volume = _inverse(normal)
        squares = jnp.sum((values - design @ (inverse @ right)) ** 2, axis=0) + NOISE_WEIGHT * noise
        own = jnp.minimum(squares / dof, MOST_NOISE * noise)
        fit = -(dof * jnp.log(own) + squares / own + volume) / 2 - jnp.sum(jnp.log(jnp.diag(root)))
        return jnp.where(jnp.isnan(fit), -jnp.inf, fit), own, normal, right

    grid = jnp.linspace(*ends, NUM_AMPLITUDES, dtype=dtype)
    fits, noises, normals, rights = jax.lax.map(regression, grid)
    # Each component has an amplitude of its own, which the others draw towards theirs.
    shares = jax.nn.softmax(fits + jnp.mean(fits, axis=1, keepdims=True), axis=0)
    chosen, each = (
        jnp.rint(jnp.arange(NUM_AMPLITUDES, dtype=dtype) @ shares).astype(int),
        np.arange(size),
    )
    noise, picks = noises[chosen, each], _selection(size, dtype)
    blocks = (normals[chosen] / noise[:, None, None]) @ picks
    picks, blocks = (a.reshape(size * (size + 1), -1) for a in (picks, blocks))
    prior = np.diag(RIDGE * (np.arange(picks.shape[1]) >= size)).astype(dtype)
    covariance = _inverse(picks.T @ blocks + prior)[0]
    mean = covariance @ ((rights[chosen, :, each] / noise[:, None]).ravel() @ picks)
    entries = picks.reshape(size, size + 1, -1)[:, 1:]
    curvature, axes = _linalg.eigh(entries @ mean + jnp.eye(size, dtype=dtype))
    along = (axes.T[:, :, None] * axes.T[:, None, :]).reshape(size, -1) @ entries.reshape(
        size**2, -1
    )
    return Posterior(
        axes,
        mean[:size] @ axes,
        jnp.sum(axes * (covariance[:size, :size] @ axes), axis=0),
        curvature,
        jnp.sqrt(jnp.abs(jnp.sum(along * (along @ covariance), axis=1))),
        noise @ axes**2,
    )
