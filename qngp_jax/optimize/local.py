"""The self-calibrated GP: how the Hessian here departs from its prior mean, and the step to take.

All of it is in a frame where that mean is I, and needs only the inner products of the recent steps
s, their changes of gradient y and the gradient g: the Gram matrix of the rows [s..., y..., g].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import ratio, small_inverse, squared_norm
from qngp_jax.hessian.quadrature import rule_for
from qngp_jax.hessian.structured import Posterior, condition, path_correlations
from qngp_jax.optimize.calibration import Calibration

NUM_NODES = 6
DOUBT = 1.0  # how much the posterior variance along a step shortens it


class Prior(NamedTuple):
    length_in_steps: float
    nugget: float  # the share of the variance that no other step shares
    floor: float  # the least curvature, as a share of the prior mean's


UNDER_DENSE_MEAN = Prior(2.0, 1e-2, 0.5)
# A diagonal prior mean misses more, so the GP has more to say and says it for longer.
UNDER_DIAGONAL_MEAN = Prior(100.0, 1e-4, 1e-3)


class Window(NamedTuple):
    """The recent steps, oldest first. Unused ones are zero."""

    gram: jax.Array
    noise: jax.Array  # the covariance of the y, summed over the coordinates
    level: jax.Array  # the variance of one gradient, likewise
    age: jax.Array


def _posterior(window: Window, prior: Prior, observation: str) -> Posterior:
    count = len(window.noise)
    products = window.gram[:count, :count]
    lengths, noise = jnp.diag(products), jnp.diag(window.noise)
    misfit = jnp.diag(window.gram)[count:-1] - 2 * jnp.diag(window.gram, count)[:count] + lengths
    # The prior's variance is what the noise leaves unexplained, so amid noise the GP is silent.
    recency = (0.5 ** np.arange(count, 0, -1)).astype(lengths.dtype)
    weights = jnp.where(lengths > 0, ratio(recency, lengths + noise), 0)
    unexplained = jnp.sum(weights * (misfit - noise - 2 * window.level))
    variance = ratio(jnp.maximum(unexplained, 0), jnp.sum(weights * lengths))
    variance /= (1 + window.age) ** 2
    between, to_end = path_correlations(
        products,
        prior.length_in_steps**2 * jnp.sum(recency * lengths),
        rule_for(observation, NUM_NODES),
    )
    between += prior.nugget * np.eye(count, dtype=lengths.dtype)
    return condition(products, variance, between, to_end, window.noise)


def combination(window: Window, prior: Prior, observation: str, doubt: float) -> jax.Array:
    """B g, as weights of the window's rows.

    B is positive definite: BFGS updates of I by each step s and its image H s under the posterior
    mean at the newest point, with the curvature along s made at least `floor` in absolute value.
    """
    count, gram = len(window.noise), window.gram
    rows = np.eye(len(gram), dtype=gram.dtype)
    steps, changes, gradient = rows[:count], rows[count:-1], rows[-1]
    posterior = _posterior(window, prior, observation)
    lengths = jnp.diag(gram)[:count]
    images = steps + posterior.weights(gram[:count, :count]) @ (changes - steps)
    along = jnp.sum(images * gram[:count], axis=1)
    curvature = jnp.maximum(jnp.abs(along), prior.floor * lengths)
    images += ratio(curvature - along, lengths)[:, None] * steps
    # The two loops of L-BFGS are two triangular solves.
    overlaps = images @ gram
    inverse = small_inverse(jnp.triu(overlaps[:, :count].T))
    first = inverse @ gram[:count, -1]
    across = gradient - first @ images
    weights = across + (curvature * first - overlaps @ across) @ inverse @ steps
    if doubt:
        products = gram @ weights
        variance = posterior.variance(products[:count], products @ weights)
        weights *= jax.lax.rsqrt(1 + doubt * variance)
    return jnp.where(jnp.isfinite(jnp.sum(weights)), weights, gradient)


def local_direction(state: Calibration, gradient: jax.Array, observation: str) -> jax.Array:
    """B g in the user's coordinates."""
    memory, frame = state.memory, state.frame
    steps, changes = memory.pairs()
    steps = frame.steps(steps)
    rows = jnp.vstack([steps, frame.gradients(jnp.vstack([changes, gradient]))])
    level, lengths = state.noise_level(), squared_norm(steps)
    variances = level + memory.excess_noise * (level + jnp.append(lengths[0], lengths))
    differencing = memory.differencing()
    noise = (differencing * variances[None, :]) @ differencing.T
    window = Window(rows @ rows.T, noise, level, state.clock.age)
    if state.is_dense:
        weights = combination(window, UNDER_DENSE_MEAN, observation, DOUBT)
    else:
        weights = combination(window, UNDER_DIAGONAL_MEAN, observation, 0)
    return frame.user_steps(weights @ rows)
