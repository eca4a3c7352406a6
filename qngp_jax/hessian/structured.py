"""A posterior whose cost does not depend on n, for an isotropic prior and noise.

The prior is H = I + departure, whose entries are independent and share a scalar kernel. A block of
the Gram matrix is then k̄ᵢⱼ (sᵢᵀsⱼ) I, so the steps enter through their inner products alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import ratio, small_inverse
from qngp_jax.hessian.quadrature import Rule


class Posterior(NamedTuple):
    """The departure at the end of the path, given the residuals y - s of the steps s."""

    prior_variance: jax.Array
    to_end: jax.Array
    precision: jax.Array

    def weights(self, products: jax.Array) -> jax.Array:
        """The mean of departure @ d is weights @ residuals, for each row of products dᵀs."""
        return (products * self.to_end[None, :]) @ self.precision

    def variance(self, products: jax.Array, squared_length: jax.Array) -> jax.Array:
        """Of each entry of departure @ d / |d|, for one d."""
        covariance = products * self.to_end
        explained = ratio(covariance @ self.precision @ covariance, squared_length)
        return jnp.maximum(self.prior_variance - explained, 0)


def path_correlations(
    products: jax.Array, squared_length: jax.Array, rule: Rule
) -> tuple[jax.Array, jax.Array]:
    """A squared-exponential kernel averaged over two steps, and over a step and the path's end.

    Distances come from `products`, the inner products of the steps, so n does not enter.
    """
    count = len(products)
    nodes, weights = rule
    # The nodes and then the path's end, as combinations of steps. These are all constants.
    places = np.kron(np.eye(count), nodes[:, None]) + np.repeat(np.tri(count, k=-1), len(nodes), 0)
    places = np.vstack([places - 1, np.zeros(count)]).astype(products.dtype)
    averaging = np.pad(np.kron(np.eye(count), weights), (0, 1)).astype(products.dtype)
    averaging[-1, -1] = 1
    inner = places @ products @ places.T
    distances = jnp.diag(inner)[:, None] + jnp.diag(inner)[None, :] - 2 * inner
    kernel = jnp.exp(-ratio(jnp.maximum(distances, 0), 2 * squared_length))
    averaged = averaging @ kernel @ averaging.T
    return averaged[:-1, :-1], averaged[:-1, -1]


def condition(
    products: jax.Array,
    variance: jax.Array,
    between: jax.Array,
    to_end: jax.Array,
    noise: jax.Array,
) -> Posterior:
    """`between` and `to_end` are correlations, and `noise` is for one coordinate of y."""
    return Posterior(
        variance, variance * to_end, small_inverse(variance * between * products + noise)
    )
