"""Counts the steps for which gradients have looked like noise. Decay and averaging run on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import ratio, squared_norm
from qngp_jax.optimize.frame import Frame

DRIFT_THRESHOLD = 5.0
DECAY_POWER = 0.75


class Clock(NamedTuple):
    age: jax.Array
    drift: jax.Array  # a moving average of the gradients, in the user's coordinates
    scatter: jax.Array  # its squared norm in the frame, were the gradients uncorrelated


def step_size(age: jax.Array, size: int) -> jax.Array:
    """Slower than 1 / age, as averaging needs, and later where there is more to learn."""
    return (1 + age / (10 + min(size, 200))) ** -DECAY_POWER


def _drift_rate(clock: Clock) -> jax.Array:
    return step_size(clock.age, clock.drift.size) / 6


def mean_energy(clock: Clock) -> jax.Array:
    """The squared norm of recent gradients in the frame, over a span that grows with age."""
    return clock.scatter * (2 / _drift_rate(clock) - 1)


def allow_for_softening(clock: Clock, turn: Frame) -> Clock:
    """Steps taken under a curvature that proves too large were short, and count for less."""
    softening = jnp.sum(turn.root**2 - turn.inverse_root.T**2) / (2 * clock.drift.size)
    return clock._replace(age=clock.age * jnp.exp(-DECAY_POWER * jnp.clip(softening, -1, 1)))


def tick(
    clock: Clock, gradient: jax.Array, frame: Frame, noise: jax.Array, is_repeat: jax.Array
) -> Clock:
    rate = _drift_rate(clock)
    energy = squared_norm(frame.gradients(gradient))
    # Once noise rules, an outlier is cut down to size, so that it cannot mask a drift for long.
    kept = jnp.where(clock.age > 5, jnp.minimum(1, ratio(noise * (25 + clock.age), energy)), 1)
    drift = clock.drift + rate * (jnp.sqrt(kept) * gradient - clock.drift)
    scatter = (1 - rate) ** 2 * clock.scatter + rate**2 * kept * energy
    # A large gradient may mean instability or more noise, so alone it only halts the clock.
    # It takes a steady direction, or a repeat that confirms it, to turn the clock back.
    age = jnp.where(energy > 4 * noise, jnp.where(is_repeat, 0.25, 1) * clock.age, clock.age + 1)
    drifting = squared_norm(frame.gradients(drift)) > DRIFT_THRESHOLD * scatter
    return Clock(jnp.where(drifting, 0.8 * clock.age, age), drift, scatter)
