"""Coordinates in which the learned curvature is the identity, so that no constant has units.

A squared length in the frame, of a step or of a gradient, is in units of the objective.
A matrix is (n, n), or for a large problem its diagonal (n,); these functions take either.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _linalg


def times(rows: jax.Array, matrix: jax.Array) -> jax.Array:
    """rows @ matrix."""
    return rows @ matrix if matrix.ndim == 2 else rows * jnp.broadcast_to(matrix, rows.shape)


def sandwich(left: jax.Array, middle: jax.Array, right: jax.Array) -> jax.Array:
    """leftᵀ @ middle @ right."""
    return times(times(left.T, middle), right)


def outer_like(matrix: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.outer(a, b) if matrix.ndim == 2 else a * b


def identity_like(matrix: jax.Array) -> jax.Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype) if matrix.ndim == 2 else jnp.ones_like(matrix)


def as_square_like(matrix: jax.Array, entries: jax.Array) -> jax.Array:
    return identity_like(matrix) * entries[None] if matrix.ndim == 2 else entries


def diagonal(matrix: jax.Array) -> jax.Array:
    return matrix.ravel()[:: len(matrix) + 1] if matrix.ndim == 2 else matrix


def trace(matrix: jax.Array) -> jax.Array:
    return jnp.sum(diagonal(matrix))


def keep_positive(matrix: jax.Array, total: jax.Array) -> jax.Array:
    """Outweighs rounding, which repeated changes of frame could grow into a negative variance.

    `total` is the trace.
    """
    if matrix.ndim == 1:
        return matrix
    return matrix + jnp.finfo(matrix.dtype).eps / len(matrix) * total * identity_like(matrix)


class Frame(NamedTuple):
    """x = root @ z, so the curvature in the user's coordinates is (root rootᵀ)⁻¹."""

    root: jax.Array
    inverse_root: jax.Array

    @classmethod
    def from_root(cls, root: jax.Array) -> "Frame":
        return cls(root, _linalg.inv(root) if root.ndim == 2 else 1 / root)

    @classmethod
    def from_curvature(
        cls, curvature: jax.Array, floor: jax.Array | float = 0.0, ceiling: jax.Array | None = None
    ) -> "Frame":
        """Takes absolute eigenvalues, clipped to the limits."""
        if curvature.ndim == 1:
            return cls.from_root(jax.lax.rsqrt(jnp.clip(jnp.abs(curvature), floor, ceiling)))
        values, vectors = _linalg.eigh(curvature)
        roots = jnp.sqrt(jnp.clip(jnp.abs(values), floor, ceiling))
        return cls(vectors / roots[None, :], vectors.T * roots[:, None])

    def steps(self, rows: jax.Array) -> jax.Array:
        return times(rows, self.inverse_root.T)

    def gradients(self, rows: jax.Array) -> jax.Array:
        return times(rows, self.root)

    def user_steps(self, rows: jax.Array) -> jax.Array:
        return times(rows, self.root.T)

    def gradient_covariance(self, covariance: jax.Array) -> jax.Array:
        return sandwich(self.root, covariance, self.root)

    def then(self, change: "Frame", is_afresh: bool = True) -> "Frame":
        """Rounding would part the two matrices over a long run, so the inverse is found afresh.

        Or else it takes one step of Newton's iteration, which needs products alone.
        """
        root = times(self.root, change.root)
        if is_afresh:
            return Frame.from_root(root)
        inverse = change.inverse_root @ self.inverse_root
        return Frame(root, (2 * identity_like(root) - inverse @ root) @ inverse)
