"""Counts the steps for which gradients have looked like noise. Decay and averaging run on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import inner_products, settle
from qngp_jax.optimize.frame import Frame, diagonal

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


def softening(turn: Frame) -> jax.Array:
    """The age's factor. Steps under a curvature that proves too large were short, so count less."""
    change = jnp.sum(turn.root**2 - turn.inverse_root**2) / (2 * len(turn.root))
    return jnp.exp(-DECAY_POWER * jnp.clip(change, -1, 1))


def tick(
    clock: Clock,
    gradient: jax.Array,
    frame: Frame,
    noise: jax.Array,
    is_repeat: jax.Array,
    factor: Any,
) -> Clock:
    """`noise` is a gradient's covariance in the frame, and `factor` that of `softening`."""
    rate, (new, old) = _drift_rate(clock), frame.gradients(jnp.stack([gradient, clock.drift]))
    energy, along, drift, level = inner_products(
        [new, new, old, diagonal(noise)], [new, old, old, jnp.ones_like(new)]
    )
    # Once noise rules, an outlier is cut down to size, so that it cannot mask a drift for long.
    kept = jnp.where(clock.age > 5, jnp.fmin(1, level * (25 + clock.age) / energy), 1)
    left, share = 1 - rate, rate * jnp.sqrt(kept)
    scatter = left**2 * clock.scatter + share**2 * energy
    drifts = (
        left**2 * drift + share * (2 * left * along + share * energy) > DRIFT_THRESHOLD * scatter
    )
    # A large gradient may mean instability or more noise, so alone it only halts the clock.
    # It takes a steady direction, or a repeat that confirms it, to turn the clock back.
    age = jnp.where(energy > 4 * level, jnp.where(is_repeat, 0.25, 1) * clock.age, clock.age + 1)
    age, left, share, scatter = settle(
        factor * jnp.where(drifts, 0.8 * clock.age, age), left, share, scatter
    )
    return Clock(age, left * clock.drift + share * gradient, scatter)
