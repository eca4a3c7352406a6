"""Covariance functions for vech(H), the lower triangle of the Hessian column by column.

A kernel is any function `kernel(x, z)` that returns a scalar (times the identity), a diagonal or
a full covariance over vech(H).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import as_float, as_matrix

Kernel = Callable[[jax.Array, jax.Array], Any]

# Enough for 1e-8 over three length scales even where the kernel has a kink, as Matérn's does.
ROUGH_KERNEL_NODES = 48


@dataclasses.dataclass(frozen=True, eq=False)
class Stationary:
    """M times a correlation that depends on (x - z)ᵀ V (x - z) alone."""

    M: Any
    V: Any
    num_nodes: ClassVar[int] = ROUGH_KERNEL_NODES

    def __post_init__(self) -> None:
        _checks.covariance("M", self.M)
        _checks.covariance("V", self.V)

    def profile(self, squared_distance: jax.Array) -> jax.Array:
        raise NotImplementedError

    def correlation(self, x: jax.Array, z: jax.Array) -> jax.Array:
        gap = jnp.atleast_1d(as_float(x) - as_float(z))
        return self.profile(gap @ as_matrix("V", self.V, gap.size, gap.dtype) @ gap)

    def __call__(self, x: jax.Array, z: jax.Array) -> jax.Array:
        correlation = self.correlation(x, z)
        return jnp.asarray(self.M, correlation.dtype) * correlation


class SquaredExponential(Stationary):
    """The paper's kernel, M exp(-r² / 2) with r² = (x - z)ᵀ V (x - z).

    Args:
      M: prior covariance of vech(H): a scalar, a diagonal or a matrix.
      V: inverse squared length scale: a scalar, a diagonal or a matrix.

    Examples:
      >>> optimizer = qn.qngp(kernel=qn.SquaredExponential(M=1e3, V=0.2), prior_mean=100.0)
    """

    num_nodes = 12

    def profile(self, squared_distance: jax.Array) -> jax.Array:
        return jnp.exp(-squared_distance / 2)


class Matern52(Stationary):
    """A kernel for a rougher Hessian: M (1 + √5 r + 5 r² / 3) exp(-√5 r), r² = (x - z)ᵀ V (x - z).

    Args:
      M: prior covariance of vech(H): a scalar, a diagonal or a matrix.
      V: inverse squared length scale: a scalar, a diagonal or a matrix.

    Examples:
      >>> optimizer = qn.qngp(kernel=qn.Matern52(M=1e3, V=0.2), prior_mean=100.0)
    """

    def profile(self, squared_distance: jax.Array) -> jax.Array:
        apart = squared_distance > 0  # the root has no slope at zero
        r = jnp.where(apart, jnp.sqrt(5 * jnp.where(apart, squared_distance, 1)), 0)
        return (1 + r + r * r / 3) * jnp.exp(-r)
