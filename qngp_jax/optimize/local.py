"""The self-calibrated GP: how the Hessian here departs from the long-memory trend."""

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import all_finite, ratio, squared_norm
from qngp_jax.hessian.quadrature import rule_for
from qngp_jax.hessian.structured import LowRankHessian, path_correlations, structured_mean
from qngp_jax.optimize.calibration import Calibration

NUM_NODES = 6
NUGGET = 1e-2
# The length scale in recent steps, and the least curvature as a share of the prior mean's.
# A diagonal prior mean misses more, so the GP has more to say and says it for longer.
UNDER_DENSE_MEAN = (2.0, 0.5)
UNDER_DIAGONAL_MEAN = (10.0, 0.01)


def local_hessian(state: Calibration, length_in_steps: float, observation: str) -> LowRankHessian:
    """The posterior mean at the newest point, in the frame, where the prior mean is I."""
    memory = state.memory
    steps, changes = memory.pairs()
    steps, changes = state.frame.steps(steps), state.frame.gradients(changes)
    products = steps @ steps.T
    lengths = jnp.diag(products)
    level = state.noise_level()
    typical = level + jnp.append(lengths[0], lengths)
    differencing = memory.differencing()
    noise = (differencing * (level + memory.excess_noise * typical)[None, :]) @ differencing.T

    # The prior's variance is what the noise leaves unexplained, so amid noise the GP is silent.
    recency = memory.in_use() * 0.5 ** jnp.arange(len(steps), 0, -1, dtype=steps.dtype)
    weights = ratio(recency, lengths + jnp.diag(noise))
    unexplained = squared_norm(changes - steps) - jnp.diag(noise) - 2 * level
    variance = ratio(jnp.maximum(weights @ unexplained, 0), weights @ lengths)
    variance /= (1 + state.clock.age) ** 2
    between, to_end = path_correlations(
        products, length_in_steps**2 * (recency @ lengths), rule_for(observation, NUM_NODES)
    )
    noise += jnp.diag(NUGGET * variance * lengths)
    return structured_mean(steps, changes, variance * between, variance * to_end, noise)


def solve_safeguarded(hessian: LowRankHessian, gradient: jax.Array, floor: float) -> jax.Array:
    """B g for a positive definite B that agrees with the posterior along the recent steps.

    Curvature along the steps is made at least `floor` in absolute value, and the rest of the
    matrix is completed as by a block BFGS update.
    """
    directions = ratio(hessian.steps, jnp.linalg.norm(hessian.steps, axis=1, keepdims=True))
    spread, mixing = _linalg.eigh(directions @ directions.T)
    basis = ratio(mixing.T, jnp.sqrt(jnp.where(spread > 1e-4, spread, 0))[:, None]) @ directions
    images = hessian.times(basis)
    curvature, rotation = _linalg.eigh(images @ basis.T)
    safe = jnp.maximum(jnp.abs(curvature), floor)
    basis = rotation.T @ basis
    images = rotation.T @ images + (safe - curvature)[:, None] * basis
    along = basis @ gradient / safe
    across = gradient - along @ images
    return across + (along - images @ across / safe) @ basis


def local_direction(state: Calibration, gradient: jax.Array, observation: str) -> jax.Array:
    """B g in the user's coordinates."""
    length_in_steps, floor = UNDER_DENSE_MEAN if state.is_dense else UNDER_DIAGONAL_MEAN
    framed = state.frame.gradients(gradient)
    solved = solve_safeguarded(local_hessian(state, length_in_steps, observation), framed, floor)
    return state.frame.user_steps(jnp.where(all_finite(solved), solved, framed))
