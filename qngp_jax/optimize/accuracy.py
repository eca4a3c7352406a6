"""What a state says of its own accuracy, from the diagonal moments that it has at every size."""

import math

import jax
import jax.numpy as jnp

from qngp_jax.optimize import directions
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.options import Options
from qngp_jax.optimize.solver_state import QNGPState
from qngp_jax.optimize.vector import Vector

LEAST_AGE = 30


def is_stationary(layout: Layout, state: QNGPState, deviations: float) -> jax.Array:
    """Whether gradients have long looked like noise, and their mean is zero within its error."""
    size, floor = layout.size, state.curvature.variance_floor(layout)
    scores = state.squared_drifts(floor) / state.average.centre_share
    # Among many directions, a steady slope along one would not show in the sum.
    is_level = scores.max() <= 4 * math.log(size) + 16
    is_level &= state.plan.lag < 1
    return (
        (state.average.age >= LEAST_AGE)
        & is_level
        & (scores.sum() <= size + deviations * (2 * size) ** 0.5)
    )


def inverse_curvature(options: Options, layout: Layout, state: QNGPState) -> Vector:
    """1/h along each direction. Steps of -η g scatter with Σ = η G / 2h."""
    curvature = state.curvature
    rate = directions.rates(options, layout, state) * state.plan.applied
    scale = 2 * curvature.step_unit * (curvature.step_unit / curvature.gradient_unit)
    # While the iterates still drift, part of their spread about the centre is no scatter.
    drift = ((curvature.recent - curvature.centre) / curvature.step_unit) ** 2
    spread = (curvature.spread - drift).map(jnp.maximum, curvature.spread / 5)
    found = spread / curvature.variance / rate * scale
    return curvature.inverse.map(
        lambda quiet, noisy: jnp.where(state.is_quiet, quiet, noisy), found
    )


def excess_loss(options: Options, layout: Layout, state: QNGPState) -> jax.Array:
    """How far the objective at the average lies above its minimum."""
    curvature, inverse = state.curvature, inverse_curvature(options, layout, state)
    slope = (inverse * curvature.mean_gradient) @ curvature.mean_gradient
    noise = (inverse * curvature.gradient_unit) @ curvature.variance * curvature.gradient_unit
    noise = jnp.where(state.average.age < 1, state.noise.loudness * slope, noise)
    # The mean gradient is the centre's, and a shorter window lags less.
    slope *= jnp.minimum(1, 1.2 * state.average.centre_share / state.average.share) ** 2
    return (slope + noise * state.average.share) / 2
