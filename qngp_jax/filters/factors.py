"""Covariances held as factors B, with B Bᵀ the covariance, and other small linear algebra.

Reflections that pivot on the largest entry keep a column of 0.01 accurate beside one of 1e6, and
have the right slope where the rank is low.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _linalg
from qngp_jax._arrays import inlined
from qngp_jax.programs import loops
from qngp_jax.programs.tracing import closure_converted

SMALL = 4  # up to this size, elementwise arithmetic fuses and beats a library's call
MANY_ROWS = 16  # from which a library's factorisation is quicker than our own reflections


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """left @ right, for a matrix and a matrix or vector."""
    if left.shape[1] > SMALL:
        return left @ right
    terms = left * right[None] if right.ndim == 1 else left[:, :, None] * right[None]
    return jnp.squeeze(terms, 1) if len(right) == 1 else jnp.sum(terms, axis=1)


def inner(left: jax.Array, right: jax.Array) -> jax.Array:
    return product(left[None], right)[0]


def symmetric(matrix: jax.Array) -> jax.Array:
    return matrix if len(matrix) == 1 else (matrix + matrix.T) / 2


@inlined
def diagonal(matrix: jax.Array) -> jax.Array:
    """Without the gather of `jnp.diagonal`, whose gradient is a loop."""
    if len(matrix) == 1:
        return matrix[0]
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def jacobian(function: Callable[[jax.Array], Any], x: jax.Array) -> tuple[jax.Array, Any]:
    """The slope of a function's first result, and its second result."""
    try:
        return jax.jacfwd(function, has_aux=True)(x)
    except TypeError:  # a custom_vjp, as in a solver of differential equations
        return jax.jacrev(function, has_aux=True)(x)


def guiding_jacobian(function: Callable[[jax.Array], Any], x: jax.Array) -> tuple[jax.Array, Any]:
    """As `jacobian`, where the slope only steers, so that it may go without a slope of its own.

    A solver with a custom_vjp cannot be differentiated twice.
    """
    try:
        return jax.jacfwd(function, has_aux=True)(x)
    except TypeError:
        converted, closed, _ = closure_converted(lambda x: function(x)[0], x)
        return jax.jacrev(converted, 1)(*jax.lax.stop_gradient((closed, x))), function(x)[1]


def _pivot(sizes: jax.Array) -> jax.Array:
    """The place of about the largest.

    A gradient does each step again, and must choose as the filter did. States that mirror each
    other would leave that to rounding, so earlier places have a slight lead.
    """
    leads = np.exp(-np.arange(len(sizes)) / (20 * len(sizes)))
    return jnp.argmax(sizes * leads.astype(sizes.dtype))


@inlined
def split_off(factor: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
    """The column that carries all of one row's variance, and the factor of what is left."""
    entries = factor[row]
    sizes = jax.lax.stop_gradient(jnp.abs(entries))
    largest = jnp.max(sizes)
    is_pivot, varies = jnp.arange(len(sizes)) == _pivot(sizes), largest != 0
    unit = entries / jnp.where(varies, largest, 1)
    unit = jnp.where(varies, unit * jax.lax.rsqrt(jnp.where(varies, inner(unit, unit), 1)), 0)
    column, lead = product(factor, unit), jnp.sum(jnp.where(is_pivot, unit, 0))
    pivots = jnp.sum(jnp.where(is_pivot[None], factor, 0), axis=1)
    pull = (column + jnp.sign(lead) * pivots) / (1 + jnp.abs(lead))
    is_spent = varies & (is_pivot[None] | (jnp.arange(len(factor)) == row)[:, None])
    return column, jnp.where(is_spent, 0, factor - pull[:, None] * unit[None])


def compress(factor: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """`size` columns that carry all the variance of the first `size` rows, and what is left."""

    def step(factor: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        row = 0 if size == 1 else _pivot(jnp.max(jnp.abs(factor[:size]), axis=1))
        column, factor = split_off(factor, row)
        return factor, column

    rest, columns = loops.scan(step, factor, None, length=size)
    return columns.T, rest


def without_rounding(values: jax.Array, terms: jax.Array) -> jax.Array:
    """Zero where terms of that size have cancelled, so that a rank can be told exactly."""
    return jnp.where(jnp.abs(values) > jnp.finfo(values.dtype).eps ** (2 / 3) * terms, values, 0)


def rotation(factor: jax.Array) -> jax.Array:
    """Orthonormal columns that span the rows. Sorting and pivoting keep the small ones accurate."""
    if len(factor) < MANY_ROWS:
        both = jnp.vstack([factor, jnp.eye(factor.shape[1], dtype=factor.dtype)])
        return compress(both, len(factor))[0][len(factor) :]
    order = jnp.argsort(-jnp.max(jnp.abs(factor), axis=0))
    return _linalg.pivoted_basis(factor.T[order])[jnp.argsort(order)]


def deviations(factor: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(factor**2, axis=-1))


def _small_inverse_root(matrix: jax.Array) -> jax.Array:
    size = len(matrix)
    entries = [[matrix[i, j] for j in range(i + 1)] for i in range(size)]
    rows: list[list[Any]] = [[float(i == j) for j in range(size)] for i in range(size)]
    for j in range(size):
        scale = jax.lax.rsqrt(entries[j][j])
        rows[j] = [entry * scale for entry in rows[j]]
        for i in range(j + 1, size):
            share = entries[i][j] * scale
            rows[i][: j + 1] = [rows[i][k] - share * rows[j][k] for k in range(j + 1)]
            for k in range(j + 1, i + 1):
                entries[i][k] -= share * (entries[k][j] * scale)  # or it could overflow
    return jnp.array(rows)


@jax.custom_jvp
def inverse_root(matrix: jax.Array) -> jax.Array:
    """The inverse of the Cholesky factor. NaN unless the matrix is positive definite."""
    if len(matrix) <= SMALL:
        return _small_inverse_root(matrix)
    return _linalg.solve_lower(_linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


@inverse_root.defjvp
def _inverse_root_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    root = inverse_root(*primals)
    change = product(product(root, tangents[0]), root.T)
    ones = jnp.ones_like(root)
    return root, -product((jnp.tril(ones) + jnp.tril(ones, -1)) / 2 * change, root)


def negative_part(matrix: jax.Array) -> jax.Array:
    """What to subtract from a symmetric matrix to leave no negative eigenvalue, in any units."""
    if len(matrix) == 1:
        return jnp.minimum(matrix, 0)
    scale = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    scale = jnp.maximum(scale, 1e-3 * jnp.sqrt(jnp.max(jnp.abs(matrix), axis=0)))
    scale = jnp.where(scale > 0, scale, 1)
    units = jnp.outer(scale, scale)
    values, vectors = _linalg.eigh(matrix / units)
    return units * product(vectors * jnp.minimum(values, 0)[None], vectors.T)
