"""The prior mean for a large problem: a diagonal, whose shape and level are learned apart."""

import jax
import jax.numpy as jnp

from qngp_jax._arrays import ratio, squared_norm
from qngp_jax.optimize.frame import Frame
from qngp_jax.optimize.trend import Moments, Sample, accumulate

TARGET_REVERSAL = 0.3  # the cosine of a gradient with the step before it, at a full step
FEEDBACK_AGE = 100  # after which the level moves ever more gently
RISE_WHEN_UNSTABLE = 0.5  # in logarithm
SLIVER = 0.05
RIDGE = 0.01


def _shape(moments: Moments, frame: Frame) -> jax.Array:
    """Halfway, in logarithm, between the gradients' deviation and their ratio to the positions'.

    The ratio alone is the curvature of a separable problem, but would let a parameter that the
    objective ignores wander ever faster.
    """
    ridge = (1 + RIDGE * moments.count) / moments.positions.size
    gradients = moments.gradients + ridge
    relative_root = frame.root / jnp.max(frame.root)
    shape = jnp.sqrt(gradients * relative_root / jnp.sqrt(moments.positions + ridge))
    return shape * jnp.sum(gradients / shape) / jnp.sum(gradients)


def _level(
    step: jax.Array, previous: jax.Array, gradient: jax.Array, sample: Sample, age: jax.Array
) -> jax.Array:
    """The factor by which the whole diagonal should change."""
    length, change = squared_norm(step), squared_norm(gradient - previous)
    secant = jnp.clip(jnp.log(ratio(change, length)) / 2, -4, 2)
    # Amid noise a secant shows only the step size. How often the gradient turns against the
    # last step still shows the curvature.
    energy = (squared_norm(previous) + squared_norm(gradient)) / 2
    reversal = ratio(gradient @ step, jnp.sqrt(length) * jnp.sqrt(energy))
    step_size = jnp.sqrt(jnp.minimum(1, ratio(length, squared_norm(previous))))
    feedback = (reversal - TARGET_REVERSAL * step_size) / (2 * jnp.sqrt(1 + age / FEEDBACK_AGE))
    signal = ratio(length, length + 6 * sample.noise) ** 2 / (1 + age)
    # A slope far beyond the noise, against the last step, is the onset of instability.
    unstable = gradient @ step > jnp.sqrt(length) * jnp.sqrt(sample.noise)
    feedback = jnp.where(unstable, jnp.maximum(feedback, RISE_WHEN_UNSTABLE), feedback)
    return jnp.exp(signal * secant + (1 - signal) * feedback)


def learn_diagonal(
    moments: Moments,
    sample: Sample,
    age: jax.Array,
    frame: Frame,
    step: jax.Array,
    previous: jax.Array,
    gradient: jax.Array,
    trusted: jax.Array,
) -> tuple[Moments, Frame, jax.Array]:
    """As `learn_dense`, also given the last step and the gradients at its ends, in the frame.

    `trusted` is the share of that step which the trust region and the line search allowed.
    """
    retention = 1 - 1 / jnp.minimum(20 + age / 2, 1000)
    moments = accumulate(moments, sample, retention)
    # A step cut to a sliver shows a level that is far too low.
    least = jnp.where(trusted < SLIVER, jnp.minimum(ratio(SLIVER, trusted), 8), 0)
    curvature = _shape(moments, frame) * jnp.maximum(
        _level(step, previous, gradient, sample, age), least
    )
    return moments, Frame.from_curvature(curvature), retention
