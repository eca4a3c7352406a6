"""Steps amid noise, where differences of gradients show no curvature.

A step is the gradients' running mean over their root mean square, as in Adam, times a length that
needs no tuning: a share of the distance already travelled. That share falls when gradients turn
against the steps, and never exceeds the schedule of Khaled, Mishchenko and Jin's DoWG.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import ratio
from qngp_jax.optimize.flat import Parts
from qngp_jax.optimize.large.parts import each, mean_square, total

MOMENTUM = 0.9
OWN_SHARE = 0.5  # of a coordinate's squared scale that is its own travel; the rest is its leaf's
START_SHARE = 0.1  # of a leaf's size at the start that counts as travelled
MOST_LEVEL = 0.6
FIRST_LEVEL = 0.01
TARGET_REVERSAL = 0.1  # the cosine of a gradient with the step before it
FEEDBACK = 0.5
FEEDBACK_AGE = 200  # after which the level moves ever more gently
OUTLIER = 25.0  # a gradient's energy, as a multiple of the usual
BLOW_UP_AFTER = 3  # outliers in a row, each uphill of the average
MOST_SPREAD = 0.1  # as a share of the progress made
DAMPING_RATE = 0.05
AVERAGING_POWER = 5.0


class Adaptive(NamedTuple):
    age: jax.Array
    origin: Parts
    travel: Parts  # each coordinate's greatest distance from the origin
    floors: jax.Array  # for each part, the squared scale before any travel
    scales: jax.Array  # for each part, the squared scale now
    scale_sums: jax.Array
    momentum: Parts
    energy: Parts  # the gradients' mean square
    weight: jax.Array  # how much of `energy`'s window is filled
    last_step: Parts
    level: jax.Array
    damping: jax.Array
    spread: jax.Array  # the mean of g · (x - average): twice the iterates' excess loss
    fall: jax.Array  # of the loss, by the gradients' slopes along the steps
    progress: jax.Array  # the greatest fall
    num_alarms: jax.Array


def empty(x: Parts) -> Adaptive:
    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros(shape, x[0].dtype)

    origin, travel, momentum, energy, step = (each(jnp.zeros_like, x) for _ in range(5))
    floors, scales, sums = (zeros(len(x)) for _ in range(3))
    level, damping, alarms = zeros() + FIRST_LEVEL, zeros() + 1, jnp.zeros((), jnp.int32)
    return Adaptive(
        zeros(), origin, travel, floors, scales, sums, momentum, energy, zeros(), step,
        level, damping, zeros(), zeros(), zeros(), alarms,
    )  # fmt: skip


def floors_at(x: Parts) -> jax.Array:
    """A leaf that starts at zero shows no scale, and takes a small one that travel outgrows."""
    squares = jnp.stack(each(mean_square, x))
    typical = jnp.where(jnp.max(squares) > 0, jnp.minimum(jnp.max(squares), 1), 0.01)
    return START_SHARE**2 * jnp.where(squares > 0, squares, 0.01 * typical)


def averaging_rate(age: jax.Array) -> jax.Array:
    return AVERAGING_POWER / (jnp.maximum(age, 1) - 1 + AVERAGING_POWER)


def effective_count(age: jax.Array) -> jax.Array:
    return jnp.maximum(1, age * (2 * AVERAGING_POWER - 1) / AVERAGING_POWER**2)


def step(
    state: Adaptive, x: Parts, gradient: Parts, average: Parts, is_lost: jax.Array
) -> tuple[Adaptive, jax.Array]:
    """The new state, which holds the step, and whether this point belongs in the average.

    When `is_lost`, or when the run blows up, the step leads back to the average.
    """
    age = state.age + 1
    energies = jnp.stack([jnp.sum(g**2) for g in gradient])
    usual = jnp.stack([jnp.sum(v) for v in state.energy])
    loudness = ratio(jnp.sum(state.scales * energies), jnp.sum(state.scales * usual))
    height = total(lambda g, x, mean: g * (x - mean), gradient, x, average)
    is_outlier = loudness > OUTLIER
    num_alarms = jnp.where(is_outlier & (height > 0), state.num_alarms + 1, 0)
    retreats = is_lost | (num_alarms >= BLOW_UP_AFTER)
    taken = jnp.where(retreats, 0, jnp.where(is_outlier, jnp.sqrt(ratio(OUTLIER, loudness)), 1))
    gradient = each(lambda g: jnp.where(taken > 0, taken * g, 0), gradient)

    window = jnp.minimum(20 + age / 2, 1000)
    weight = state.weight + (1 - state.weight) / window
    rate = jnp.where(retreats, 0, 1 / (window * weight))
    energy = each(lambda v, g: v + rate * (g**2 - v), state.energy, gradient)
    kept = jnp.where(retreats, 0, MOMENTUM).astype(age.dtype)
    momentum = each(lambda m, g: kept * m + (1 - MOMENTUM) * g, state.momentum, gradient)
    origin = each(lambda o, x: jnp.where(state.age == 0, x, o), state.origin, x)
    travel = each(
        lambda r, x, mean, o: jnp.where(
            retreats, jnp.abs(mean - o), jnp.maximum(r, jnp.abs(x - o))
        ),
        state.travel,
        x,
        average,
        origin,
    )
    scales = jnp.stack(each(mean_square, travel)) + state.floors
    scale_sums = state.scale_sums + scales

    # Both lengths are taken in the metric of the steps, up to each part's scale.
    roots = jnp.sqrt(scales)
    along = total(jnp.multiply, gradient, state.last_step)
    pulls = jnp.stack(
        [jnp.sum(ratio(g**2, jnp.sqrt(v))) for g, v in zip(gradient, energy, strict=True)]
    )
    pushes = jnp.stack(
        [jnp.sum(s**2 * jnp.sqrt(v)) for s, v in zip(state.last_step, energy, strict=True)]
    )
    lengths = jnp.sqrt(jnp.sum(pulls * roots)) * jnp.sqrt(jnp.sum(ratio(pushes, roots)))
    feedback = (
        FEEDBACK * (TARGET_REVERSAL - ratio(along, lengths)) / jnp.sqrt(1 + age / FEEDBACK_AGE)
    )
    # Sparse gradients never turn against the last step. Too long a step then shows as iterates
    # that lie high above their average, for the progress that they have made.
    fall = state.fall - along
    progress = jnp.maximum(state.progress, fall)
    excess = jnp.clip(ratio(height, progress) - MOST_SPREAD, -1, 1)
    damping = jnp.minimum(
        1, state.damping * jnp.where(retreats, 0.5, jnp.exp(-DAMPING_RATE * excess))
    )
    ceilings = damping * MOST_LEVEL * jnp.sqrt(ratio(scales, scale_sums))
    level = state.level * jnp.where(retreats, 0.5, jnp.exp(feedback))
    level = jnp.minimum(level, jnp.max(ceilings))
    levels = jnp.minimum(level, ceilings) / (1 - MOMENTUM**age)

    def move(level: Any, shared: Any, r: Any, m: Any, v: Any, x: Any, mean: Any) -> jax.Array:
        scale = jnp.sqrt(OWN_SHARE * r**2 + (1 - OWN_SHARE) * shared)
        return jnp.where(retreats, mean - x, -level * scale * ratio(m, jnp.sqrt(v)))

    steps = each(move, levels, scales, travel, momentum, energy, x, average)
    is_usual = ~retreats & ~is_outlier
    spread = jnp.where(
        is_usual, state.spread + averaging_rate(age) * (height - state.spread), state.spread
    )
    new = Adaptive(
        age, origin, travel, state.floors, scales, scale_sums, momentum, energy, weight, steps,
        level, damping, spread, fall, progress, jnp.where(retreats, 0, num_alarms),
    )  # fmt: skip
    return new, is_usual
