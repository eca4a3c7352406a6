"""The step from the last point that was kept, given what has been learned.

While differences of gradients show the curvature, the Gaussian process corrects the prior mean and
the step is Newton's, within a trust region. Amid loud noise it has nothing to add and is not run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import ratio
from qngp_jax.hessian import local
from qngp_jax.hessian.quadrature import rule_for
from qngp_jax.optimize import paper, vector
from qngp_jax.optimize.acceptance import pooled
from qngp_jax.optimize.curvature import manyness
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.options import Options, as_square
from qngp_jax.optimize.solver_state import QNGPState
from qngp_jax.optimize.vector import Vector, stacked, where

TRAVEL_SHARE = 0.6  # the longest step amid noise, over the distance travelled, before it decays
OWN_SHARE = 0.5  # of that distance squared that is the direction's own, and not its group's
HEAD_START = 0.4  # the share of each parameter's scale that counts as travelled
MOST_GAIN = 0.3  # amid noise the curvature is rough, and whole Newton steps would overshoot
LAG_SHOWS_AFTER = 600.0  # before that age, momentum smooths the ripple away
LEAST_MIXING = 8.0  # of λ times the age
SOFTEST = 0.25  # the prior's longest step for a usual change of gradient, over the distance


class Direction(NamedTuple):
    coordinates: Vector  # in the bases
    step_size: jax.Array
    reach: jax.Array
    loudness: jax.Array
    usual_slope: jax.Array
    ripple: jax.Array
    lag: jax.Array


def rates(options: Options, layout: Layout, state: QNGPState) -> Vector:
    """Amid noise, the step along each direction for a gradient of one `gradient_unit`."""
    curvature, plan = state.curvature, state.plan
    gain = options.gain(layout.size, state.count, state.average.age)
    if options.decay_after is not None and options.safeguards:
        gain = jnp.minimum(gain, MOST_GAIN)
    # Where a chain cuts the steps to less than this, Σ would shrink by itself, and they with it.
    taken = jnp.maximum(plan.applied * gain, jnp.minimum(gain, LEAST_MIXING / state.average.age))
    # Many directions are never quite separate, so the slow ones need more than λ would give.
    factor = jnp.sqrt(taken * (2 + taken)) / plan.applied * (1 + manyness(layout.size))
    spread = curvature.spread + (layout.resolution / 2 / curvature.step_unit) ** 2 * (
        layout.resolution > layout.eps
    )
    found = (spread / curvature.variance).sqrt() * (factor * curvature.step_unit)
    if not options.safeguards:
        return found
    # As in DoWG (Khaled, Mishchenko and Jin, 2023), the share falls more slowly while it travels.
    distance = plan.distance + HEAD_START**2
    decay = distance / (plan.distance_sum + distance) if options.decay_after is None else gain
    squares = layout.per_group(distance * (1 - OWN_SHARE)) + curvature.travel**2 * OWN_SHARE
    squares *= layout.per_group(TRAVEL_SHARE**2 * decay + 0 * distance)
    energy = curvature.variance + (curvature.mean_gradient / curvature.gradient_unit) ** 2
    longest = (squares / (energy + curvature.variance_floor(layout))).sqrt()
    return found.map(jnp.minimum, longest) * plan.level


def _lag(state: QNGPState, rate: Vector, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The plan's new `ripple` and `lag`.

    Iterates that follow a moving minimum have no mean gradient, and leave the average behind. Steps
    that close a share μ of the gap have a ripple of 1/2μ. That shows the curvature along the lag,
    and so what the lag costs.
    """
    curvature, old = state.curvature, state.plan.ripple
    along = curvature.recent / rate
    kicks, gap = curvature.recent**2 @ curvature.variance, along @ curvature.recent
    sample = (along @ curvature.swing) ** 2 / kicks
    ripple = jnp.where(
        jnp.isfinite(sample), old + (sample - old) / (2 + state.average.age / 10), old
    )
    # A random walk, or a direction that only scatters, shows a little of each.
    closing = jnp.clip(1 / (2 * ripple) - 3 * gain, 0, 2)
    behind = jnp.maximum(0, gap / (rate @ curvature.variance) - 2 * ripple)
    behind *= state.average.age > LAG_SHOWS_AFTER
    # Twice the plain estimate, since the swings of slower directions hide part of the curvature.
    return ripple, jnp.nan_to_num(4 * closing * behind)


def amid_noise(options: Options, layout: Layout, state: QNGPState) -> Direction:
    curvature, rate = state.curvature, rates(options, layout, state)
    momentum = curvature.momentum / curvature.gradient_unit
    energy = curvature.variance + (curvature.mean_gradient / curvature.gradient_unit) ** 2
    gain = options.gain(layout.size, state.count, state.average.age)
    return Direction(
        -rate * momentum,
        gain * state.plan.level,
        jnp.ones_like(state.plan.reach),
        jnp.ones_like(state.noise.loudness),
        jnp.sqrt(rate @ energy) * jnp.sqrt(rate @ momentum**2) * curvature.gradient_unit,
        *_lag(state, rate * state.plan.applied, gain),
    )


def by_gaussian_process(
    options: Options,
    layout: Layout,
    state: QNGPState,
    is_held: Vector | None,
    is_capped: jax.Array,
    boldness: float,
) -> Direction:
    """Coordinates that a bound holds are left out."""
    curvature, memory, base, plan = state.curvature, state.memory, state.base, state.plan
    distance = (layout.per_group(plan.distance + boldness**2) + curvature.travel**2).sqrt()
    inverse = curvature.inverse
    if options.safeguards:
        usual = (curvature.variance + curvature.variance_floor(layout)).sqrt()
        softest = distance / usual * (SOFTEST / curvature.gradient_unit)
        inverse = where(is_capped, inverse.map(jnp.minimum, softest), inverse)
    root, count = inverse.sqrt(), memory.size

    steps, is_used = memory.points - base.x, jnp.arange(count) < memory.count
    changes = memory.gradients - base.gradient
    changes = stacked(changes, [base.gradient, state.noise.newer, state.noise.older])
    if is_held is not None:
        changes = where(is_held, changes.zeros(), changes)
        is_used &= ~jax.vmap(Vector.any)(where(is_held, steps, 0))
    unit = jnp.sqrt(curvature.step_unit) * jnp.sqrt(curvature.gradient_unit)
    steps = curvature.of_steps(layout, stacked(steps, [plan.step])) * (root * unit) ** -1
    changes = curvature.of_gradients(layout, changes) * (root / unit)
    gram = vector.gram(steps, changes)
    squares = jnp.diag(gram)
    last, (energy, newer, older) = squares[count], squares[-3:]
    # The Gaussian process takes the rows s, y - s and g, of a size near one.
    rows = np.eye(len(gram), dtype=gram.dtype)
    mixing = np.vstack([rows[:count], rows[count + 1 : -3] - rows[:count], rows[-3]])
    is_taken = jnp.r_[is_used, False, is_used, True, False, False]
    size = jnp.maximum(energy, jnp.maximum(newer, older))
    gram = mixing @ jnp.where(is_taken[:, None] & is_taken, gram / size, 0) @ mixing.T
    noise = pooled(newer, older)
    if options.gradient_noise is not None:
        known = as_square("gradient_noise", options.gradient_noise, layout)
        noise = curvature.diagonal_of(layout, known) @ (root / unit) ** 2
    elif not options.safeguards:  # with no repeats, the last residual must stand for it
        index = (memory.count - 1) % count + count
        noise = jnp.clip(size * gram[index, index], 0, energy + squares[index - count])
    has_radius = (last > 0) & options.safeguards
    radius = jnp.where(has_radius, plan.reach * jnp.sqrt(last), jnp.inf)

    if options.kernel is None:
        rule = rule_for(options.observation, local.NUM_NODES)
        posterior = local.condition(gram, is_used, noise / size, rule)
        weights = local.newton_step(posterior, gram, radius / jnp.sqrt(size)) @ mixing
        weights = jnp.where(is_taken, weights, 0)
        step = steps.combination(weights[: count + 1]) + changes.combination(weights[count + 1 :])
    else:
        free = base.gradient if is_held is None else where(is_held, base.x.zeros(), base.gradient)
        newton = paper.newton_step(options, state, free.parts[0], noise * unit**2)
        step = curvature.of_steps(layout, Vector((newton,))) / root / unit

    length, coordinates = jnp.sqrt(step @ step), step * root * unit
    share = jnp.ones_like(length)
    if options.kernel is not None or options.decay_after is not None:
        share = options.gain(layout.size, state.count, state.average.age)
    if options.safeguards:
        wildness = jnp.sqrt(((coordinates / distance) ** 2).sum() / layout.size)
        share = jnp.minimum(share, jnp.fmin(radius / length, 1 / (is_capped * wildness)))
    reach = jnp.where(has_radius, jnp.clip(ratio(radius, share * length), 1, 1e6), 1)
    zero = jnp.zeros_like(share)
    return Direction(coordinates * share, share, reach, ratio(noise, energy), zero, zero + 1, zero)
