"""The Hessian at the current point, from line integrals to the last few, and its Newton step.

All is in coordinates where the prior mean is I. With s the step to a remembered point and y the
change of gradient there, the residual

    r = y - s = ∫ D(τ s) s dτ + noise

observes the departure D of the Hessian from its prior mean. The entries of D are Gaussian processes
with the kernel a + b (|u|^p + |v|^p - |u - v|^p) / 2: a constant, and a part that grows with the
distance from the current point and has no length scale. The amplitude b comes from the marginal
likelihood. Only inner products of s, r and the gradient enter, so the cost is linear in their size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _linalg
from qngp_jax._arrays import ratio
from qngp_jax.hessian.quadrature import Rule

CONSTANT_VARIANCE = 20.0  # a
POWER = 1.9  # p. At 2 the Hessian would be linear in the position
NUM_NODES = 3
NUGGET = 1e-2  # the share of each integral's variance that no other shares
AMPLITUDES = (1e-6, 1e3)  # the least b at the furthest point, and the greatest at the nearest
NUM_AMPLITUDES = 8
DOUBT = 0.5  # no curvature is taken to be below this share of its own error


class Posterior(NamedTuple):
    """Vectors are weights of the rows [s..., r..., g]."""

    axes: jax.Array  # orthonormal rows: the Hessian's eigenvectors within the span of the steps
    curvature: jax.Array  # along them, made positive
    coupling: jax.Array  # the part of the Hessian times each axis that lies outside the span
    gradient: jax.Array  # with the noise that the other points reveal taken out


def integral_covariance(products: jax.Array, rule: Rule) -> jax.Array:
    """Of the line integrals of the kernel's varying part, given the steps' inner products."""
    # A rule runs from the remembered point to the current one.
    nodes, weights = (jnp.asarray(part, products.dtype) for part in (1 - rule.nodes, rule.weights))

    def double_integral(first: jax.Array, second: jax.Array, across: jax.Array) -> jax.Array:
        u, v = (first * nodes**2)[:, None], (second * nodes**2)[None]
        apart = jnp.maximum(u + v - 2 * across * jnp.outer(nodes, nodes), 0)
        kernel = (u ** (POWER / 2) + v ** (POWER / 2) - apart ** (POWER / 2)) / 2
        return jnp.sum(kernel * jnp.outer(weights, weights))

    squares = jnp.diag(products)
    return jax.vmap(jax.vmap(double_integral, (None, 0, 0)), (0, None, 0))(
        squares, squares, products
    )


def _whitener(covariance: jax.Array) -> jax.Array:
    """L⁻¹, where L Lᵀ is the covariance."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    scale = jax.lax.rsqrt(jnp.diag(covariance))
    correlation = covariance * jnp.outer(scale, scale) + 30 * jnp.finfo(scale.dtype).eps * identity
    return _linalg.solve_lower(_linalg.cholesky(correlation), identity) * scale[None]


def _amplitude(
    fixed: jax.Array, varying: jax.Array, products: jax.Array, residuals: jax.Array
) -> jax.Array:
    """The posterior mean of log b, on a grid."""
    lengths = jnp.diag(products)
    nearest = jnp.min(jnp.where(lengths > 0, ratio(jnp.diag(varying), lengths), 1))
    ends = np.log(AMPLITUDES[0]), jnp.log(AMPLITUDES[1] / jnp.clip(nearest, 1e-24, 1))
    grid = jnp.linspace(*ends, NUM_AMPLITUDES, dtype=fixed.dtype)

    def log_likelihood(log_amplitude: jax.Array) -> jax.Array:
        whitener = _whitener(fixed + jnp.exp(log_amplitude) * varying)
        misfit = jnp.sum((whitener @ residuals) * whitener)
        return 2 * jnp.sum(jnp.log(jnp.diag(whitener))) - misfit

    fits = jnp.nan_to_num(jax.lax.map(log_likelihood, grid), nan=-jnp.inf)
    return jnp.exp(jax.nn.softmax(fits) @ grid)


def condition(gram: jax.Array, is_used: jax.Array, noise: jax.Array, rule: Rule) -> Posterior:
    """`gram` is of the rows [s..., r..., g], and `noise` the squared length of g's noise."""
    count, eps = len(is_used), jnp.finfo(gram.dtype).eps
    rows, identity = (jnp.eye(size, dtype=gram.dtype) for size in (len(gram), count))
    steps, residuals, used = rows[:count], rows[count:-1], is_used.astype(gram.dtype)
    products, misfits = gram[:count, :count], gram[count:-1, count:-1]
    varying = products * integral_covariance(ratio(products, jnp.max(products)), rule)
    varying *= 1 + NUGGET * identity
    # Every residual holds the current gradient's noise, as well as its own.
    errors = noise * (identity + 1) * jnp.outer(used, used)
    rounding = 30 * eps * (jnp.diag(products) + jnp.abs(jnp.diag(misfits)))
    errors += jnp.diag(jnp.where(rounding > 0, rounding, 1 - used + eps**2))
    amplitude = _amplitude(CONSTANT_VARIANCE * products + errors, varying, products, misfits)
    whitener = _whitener(amplitude * varying + errors)

    # In the eigenvectors of the data's precision, the symmetric posterior is found entry by entry.
    precision, vectors = _linalg.eigh(whitener @ products @ whitener.T)
    is_seen = precision > jnp.maximum(10 * eps * precision[-1], 1e-3 / CONSTANT_VARIANCE)
    precision, mixing = jnp.where(is_seen, precision, 0), vectors.T @ whitener
    axes = ratio(mixing, jnp.sqrt(precision)[:, None]) @ steps
    images = (mixing * jnp.sqrt(precision)[:, None]) @ residuals
    within = images @ gram @ axes.T
    variance = 1 / (precision[:, None] + precision[None] + 1 / CONSTANT_VARIANCE)
    departure = (within + within.T) * variance
    coupling = (images - within @ axes) / (precision + 1 / CONSTANT_VARIANCE)[:, None]

    shares = noise * (whitener @ used) @ whitener
    along = axes @ gram @ (shares @ steps)
    gradient = rows[-1] + shares @ residuals - along @ (departure @ axes + coupling)
    values, turn = _linalg.eigh(identity + departure)
    doubt = jnp.sum(turn**2 * (variance @ turn**2), axis=0) / jnp.maximum(1, jnp.sum(is_seen))
    curvature = jnp.maximum(jnp.abs(values), DOUBT * jnp.sqrt(doubt) + eps**2)
    return Posterior(turn.T @ axes, curvature, turn.T @ coupling, gradient)


def newton_step(posterior: Posterior, gram: jax.Array, radius: jax.Array) -> jax.Array:
    """Weights of the rows for a step downhill, damped to about `radius` as by Moré and Sorensen.

    Outside the span the Hessian is completed as in block BFGS, which keeps it positive definite.
    """
    axes, curvature, coupling, gradient = posterior
    slopes = axes @ gram @ gradient

    def raised(_: jax.Array, shift: jax.Array) -> jax.Array:
        squares = (slopes / (curvature + shift)) ** 2
        excess = jnp.sqrt(jnp.sum(squares)) / radius - 1
        rise = excess * jnp.sum(squares) / jnp.sum(squares / (curvature + shift))
        return shift + jnp.fmax(0, rise)

    shift = jax.lax.fori_loop(0, 6, raised, 0 * slopes[0])
    damped = curvature + shift
    outside = (slopes @ axes + (slopes / damped) @ coupling - gradient) / (1 + shift)
    step = outside - ((slopes + coupling @ gram @ outside) / damped) @ axes
    plain = -jnp.eye(len(gram), dtype=gram.dtype)[-1]
    return jnp.where(step @ gram @ gradient < 0, step, plain)
