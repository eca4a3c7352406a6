"""The same posterior in time and memory linear in n, for an isotropic prior and noise.

The prior is H = I + departure, where Cov(departure_ab, departure_cd) is
(δ_ac δ_bd + δ_ad δ_bc) / 2 times a scalar kernel. A block of the Gram matrix is then
k̄ᵢⱼ [(sᵢᵀsⱼ) I + sⱼ sᵢᵀ] / 2, and the posterior mean is I plus a matrix of low rank.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import ratio
from qngp_jax.hessian.quadrature import Rule


class LowRankHessian(NamedTuple):
    """I + (stepsᵀ weights + weightsᵀ steps) / 2, with both factors of shape (pairs, n)."""

    steps: jax.Array
    weights: jax.Array

    def times(self, rows: jax.Array) -> jax.Array:
        return rows + (rows @ self.steps.T @ self.weights + rows @ self.weights.T @ self.steps) / 2


def path_correlations(
    products: jax.Array, squared_length: jax.Array, rule: Rule
) -> tuple[jax.Array, jax.Array]:
    """A squared-exponential kernel averaged over two steps, and over a step and the path's end.

    Distances come from `products`, the inner products of the steps, so n does not enter.
    """
    count = len(products)
    nodes, weights = (jnp.asarray(part, products.dtype) for part in rule)
    identity = jnp.eye(count, dtype=products.dtype)
    onward = jnp.triu(jnp.ones_like(products))
    # Each node's offset from the end of the path, as a combination of steps.
    offsets = nodes[None, :, None] * identity[:, None, :] - onward[:, None, :]
    inner = jnp.einsum("iap,pq,jbq->iajb", offsets, products, offsets)
    to_end = jnp.einsum("iaia->ia", inner)
    between = to_end[:, :, None, None] + to_end[None, None, :, :] - 2 * inner

    def kernel(squared_distance: jax.Array) -> jax.Array:
        return jnp.exp(-ratio(jnp.maximum(squared_distance, 0), 2 * squared_length))

    return jnp.einsum("a,iajb,b->ij", weights, kernel(between), weights), kernel(to_end) @ weights


def structured_mean(
    steps: jax.Array, changes: jax.Array, between: jax.Array, to_end: jax.Array, noise: jax.Array
) -> LowRankHessian:
    """The posterior mean at the end of the path.

    Args:
      steps: s, of shape (pairs, n).
      changes: y, of the same shape.
      between: the kernel averaged over two steps, (pairs, pairs).
      to_end: the kernel averaged over a step and the end, (pairs,).
      noise: covariance of any one coordinate of the changes, (pairs, pairs).
    """
    count = len(steps)
    products = steps @ steps.T
    shared = between * products / 2 + noise  # the part of the Gram matrix that is ⊗ I
    scale = ratio(1, jnp.sqrt(jnp.diag(shared)))
    scales = jnp.outer(scale, scale)
    residuals, steps = scale[:, None] * (changes - steps), scale[:, None] * steps
    inverse = _linalg.inv(jnp.fill_diagonal(shared * scales, 1, inplace=False))
    # The rest of the Gram matrix sees the solution a only through the numbers sᵢᵀaⱼ.
    coupling = jnp.einsum("mi,ij,lj->lmij", inverse, between, products * scales) / 2
    system = jnp.eye(count**2, dtype=steps.dtype) + coupling.reshape(count**2, count**2)
    projections = _linalg.solve(system, (steps @ residuals.T @ inverse).ravel())
    solution = inverse @ (residuals - (between * projections.reshape(count, count)) @ steps / 2)
    return LowRankHessian(steps, to_end[:, None] * solution)
