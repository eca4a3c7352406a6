"""Moves the guide from the mode of the states towards their mean.

Where the observation's density is skewed, most of the weights' variance is a slope that the
expansion at the mode leaves out. Averaging that slope over the states' spread removes it.

References:
  Koopman, Lucas and Scharth (2015), who do the like by quadrature.
"""

from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.filters.factors import inner, product
from qngp_jax.filters.lookahead.chain import Chain, Path
from qngp_jax.filters.lookahead.guide import Expansion, Guide
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops


def _covariances(expansion: Expansion, guide: Guide, count: Any) -> jax.Array:
    """Of each state, when the guide draws it."""

    def step(covariance: jax.Array, row: Any) -> Any:
        dynamics, factor, tilt = row
        push = product(factor, tilt.root.T)
        dynamics -= product(factor, product(tilt.gain, dynamics))
        return product(dynamics, product(covariance, dynamics.T)) + product(
            push, push.T
        ), covariance

    first = product(expansion.first.factor, guide.first.tilt.root.T)
    steps = expansion.dynamics, expansion.reached.factor, guide.legs.tilt
    return loops.scan(step, product(first, first.T), steps, count)[1]


def extra_slopes(
    chain: Chain, params: Any, rows: Rows, path: Path, expansion: Expansion, guide: Guide
) -> jax.Array:
    """For each observation, its log density's mean slope minus its slope on the path."""

    def one(x: jax.Array, covariance: jax.Array, now: Moment) -> jax.Array:
        curvature, pull_back = jax.vjp(lambda x: chain.quadratic(params, x, now)[0], x)
        (slope,) = pull_back(-covariance / 2)
        # The expansion holds while the curvature changes by less than itself over one deviation.
        share = product(curvature, covariance)
        limit, size = jnp.sum(share * share.T) / 4, inner(slope, product(covariance, slope))
        slope *= jnp.sqrt(limit / jnp.maximum(size, limit))
        return jnp.where(jnp.isfinite(slope), slope, 0)

    covariances = _covariances(expansion, guide, rows.count)
    return jax.vmap(one)(path.states, covariances, rows.moments)
