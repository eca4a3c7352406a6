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
from qngp_jax.filters.lookahead.guide import Guide, Tilt
from qngp_jax.filters.timeline import Moment


def _covariances(chain: Chain, path: Path, guide: Guide, rows: Moment) -> jax.Array:
    """Of each state, when the guide draws it."""

    def one(x: jax.Array, noise: jax.Array, tilt: Tilt, now: Moment) -> Any:
        dynamics, (_, factor) = chain.linearised(x, noise, now)
        push = product(factor, tilt.root.T)
        return dynamics - product(factor, product(tilt.gain, dynamics)), product(push, push.T)

    def step(covariance: jax.Array, row: Any) -> Any:
        return product(row[0], product(covariance, row[0].T)) + row[1], covariance

    first = product(chain.start().factor, guide.first.tilt.root.T)
    steps = jax.vmap(one)(path.states, path.noise, guide.legs.tilt, rows)
    return jax.lax.scan(step, product(first, first.T), steps)[1]


def extra_slopes(chain: Chain, path: Path, guide: Guide, rows: Moment) -> jax.Array:
    """For each observation, its log density's mean slope minus its slope on the path."""

    def one(x: jax.Array, covariance: jax.Array, now: Moment) -> jax.Array:
        curvature, pull_back = jax.vjp(lambda x: chain.quadratic(x, now)[0], x)
        (slope,) = pull_back(-covariance / 2)
        # The expansion holds while the curvature changes by less than itself over one deviation.
        share = product(curvature, covariance)
        limit, size = jnp.sum(share * share.T) / 4, inner(slope, product(covariance, slope))
        slope *= jnp.sqrt(limit / jnp.maximum(size, limit))
        return jnp.where(jnp.isfinite(slope), slope, 0)

    return jax.vmap(one)(path.states, _covariances(chain, path, guide, rows), rows)
