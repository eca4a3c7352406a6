"""Averages of a function or a kernel along straight segments.

One rule with positive weights serves every integral, so a Gram matrix is the exact covariance of
weighted sums and stays positive semi-definite however long or short the segments are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

OBSERVATIONS = ("line_integral", "secant")


class Rule(NamedTuple):
    """Nodes in [0, 1], and weights that sum to one."""

    nodes: np.ndarray
    weights: np.ndarray


class Segment(NamedTuple):
    """Quadrature points (nodes, n) with their weights; a leading axis makes it several."""

    points: jax.Array
    weights: jax.Array


def rule_for(observation: str, num_nodes: int) -> Rule:
    """Gauss-Legendre, or for the secant model the Hessian at the start of the step alone."""
    if observation == "secant":
        return Rule(np.zeros(1), np.ones(1))
    nodes, weights = np.polynomial.legendre.leggauss(num_nodes)
    return Rule((nodes + 1) / 2, weights / 2)


def segments(starts: jax.Array, steps: jax.Array, rule: Rule) -> Segment:
    nodes, weights = (jnp.asarray(part, starts.dtype) for part in rule)
    points = starts[:, None, :] + nodes[None, :, None] * steps[:, None, :]
    return Segment(points, jnp.broadcast_to(weights, points.shape[:2]))


def single_points(points: jax.Array) -> Segment:
    return Segment(points[:, None, :], jnp.ones((len(points), 1), points.dtype))


def line_integral(function: Callable[[jax.Array], jax.Array], segment: Segment) -> jax.Array:
    """∫ function(r(τ)) dτ."""
    return jnp.tensordot(segment.weights, jax.vmap(function)(segment.points), axes=1)


def double_integral(
    kernel: Callable[[jax.Array, jax.Array], jax.Array], first: Segment, second: Segment
) -> jax.Array:
    """∬ kernel(r₁(τ), r₂(t)) dτ dt."""
    return line_integral(lambda x: line_integral(lambda z: kernel(x, z), second), first)
