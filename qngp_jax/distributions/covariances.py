"""Small covariance matrices and their factors, in forms that fuse when mapped over particles."""

import functools
import math
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.distributions.logarithm import LOG_ROOT_TWO_PI, log


@jax.custom_jvp
def _inverse_deviation(pivot: jax.Array, rounding: jax.Array, limit: jax.Array) -> jax.Array:
    """Zero for a pivot that is lost in `rounding`, and NaN for one below `limit`."""
    inverse = jax.lax.rsqrt(jnp.where(pivot > rounding, pivot, 1))
    return jnp.where(pivot > rounding, inverse, jnp.where(pivot >= limit, 0, jnp.nan))


@_inverse_deviation.defjvp
def _inverse_deviation_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = _inverse_deviation(*primals)
    return inverse, (-inverse / 2) * (inverse * (inverse * tangents[0]))


def _pivot_scale(pivot: jax.Array, variance: jax.Array, size: int) -> jax.Array:
    eps = float(jnp.finfo(pivot.dtype).eps)
    return _inverse_deviation(pivot, 8 * size * eps * variance, -math.sqrt(eps) * variance)


def semidefinite_cholesky(covariance: jax.Array) -> jax.Array:
    """A differentiable Cholesky factor, with a zero column where the matrix loses rank.

    It is NaN for a matrix that is not positive semi-definite.
    """
    size = len(covariance)
    remainder, columns = (covariance + covariance.T) / 2, []
    for j in range(size):
        column = remainder[:, j] * _pivot_scale(remainder[j, j], covariance[j, j], size)
        column = jnp.where(np.arange(size) >= j, column, 0)
        remainder -= jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)


def whiten_by_entry(factor: jax.Array, gap: jax.Array) -> tuple[list[Any], list[Any]]:
    """As `MultivariateNormal.whiten`, in scalars: mapped over particles, each is a plain vector."""
    size, width = factor.shape
    entries, gaps = jnp.unstack(factor.ravel()), list(jnp.unstack(gap))
    rows = [entries[i * width : (i + 1) * width] for i in range(size)]
    left = [[added(map(operator.mul, a, b)) for b in rows[: i + 1]] for i, a in enumerate(rows)]
    variances, scores, deviations = [row[-1] for row in left], [], []
    for j in range(size):
        scale = _pivot_scale(left[j][j], variances[j], size)
        column = {i: left[i][j] * scale for i in range(j, size)}
        scores.append(gaps[j] * scale)
        deviations.append(column[j])
        for i in range(j + 1, size):
            gaps[i] -= column[i] * scores[j]
            for k in range(j + 1, i + 1):
                left[i][k] -= column[i] * column[k]
    return scores, deviations


def log_density_by_cofactors(factor: jax.Array, gap: jax.Array) -> jax.Array:
    """For a 3 × 3 factor or less. Its derivatives are far shorter than a factorisation's."""
    size = len(gap)
    entries = jnp.unstack(factor.ravel())
    rows = [list(entries[i * size : (i + 1) * size]) for i in range(size)]
    # Rows of about unit length, so that the determinant neither overflows nor hides a singularity.
    units = [jax.lax.stop_gradient(added(map(jnp.abs, row))) for row in rows]
    inverses = [1 / jnp.where(unit == 0, 1, unit) for unit in units]
    rows = [[entry * inverse for entry in row] for row, inverse in zip(rows, inverses, strict=True)]
    gaps = list(map(operator.mul, jnp.unstack(gap), inverses))

    def determinant(rows: list[list[Any]]) -> Any:
        if not rows:
            return 1
        minors = ([row[1:] for row in rows[:i] + rows[i + 1 :]] for i in range(len(rows)))
        terms = [row[0] * determinant(minor) for row, minor in zip(rows, minors, strict=True)]
        return functools.reduce(lambda rest, term: term - rest, reversed(terms))

    volume = determinant(rows)
    is_singular = volume / 1024 + 1 == 1  # lost in rounding; `<` would read as a jump
    volume = jnp.where(is_singular, 1, volume)
    # Cramer's rule.
    replaced = (
        [[*r[:j], g, *r[j + 1 :]] for r, g in zip(rows, gaps, strict=True)] for j in range(size)
    )
    squares = added(determinant(matrix) ** 2 for matrix in replaced) / volume**2
    total = squares / 2 + log(jnp.abs(volume)) + added(map(log, units))
    return jnp.where(is_singular, -jnp.inf, -total - LOG_ROOT_TWO_PI * size)


def added(terms: Iterable[Any]) -> Any:
    """Unrolled, so that it fuses."""
    return functools.reduce(operator.add, terms)


def asymmetry(covariance: jax.Array) -> jax.Array:
    """Positive if the two triangles differ by more than rounding can explain."""
    deviations = jnp.sqrt(jnp.abs(jnp.diag(covariance)))
    allowed = 1e-3 * jnp.outer(deviations, deviations) + 1e-6 * jnp.max(deviations) ** 2
    return jnp.max(jnp.abs(covariance - covariance.T) - allowed)
