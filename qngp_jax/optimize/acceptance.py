"""Whether to keep the point that a step led to, and what it says of the trust region and noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import ratio, sometimes
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.options import Options, as_square
from qngp_jax.optimize.solver_state import Alarms, Noise, Point, Purpose, QNGPState
from qngp_jax.optimize.vector import Vector, where

DEVIATIONS = 2.0
GOOD_FALL = 0.6  # as a share of what the slope promised. A full Newton step gives a half
GROWTH = {"good": 3.0, "poor": 1.4, "radius kept": 0.85}
AFTER_NONFINITE = 0.25
MOST_DISPUTES = 3


class Outcome(NamedTuple):
    """Of one evaluation."""

    is_finite: jax.Array
    is_first: jax.Array
    is_repeat: jax.Array
    is_accepted: jax.Array  # the next step starts from it
    is_kept: jax.Array  # and it is no outlier


class Judgement(NamedTuple):
    is_uphill: jax.Array
    reach: jax.Array
    value_variance: jax.Array
    largest_value: jax.Array
    alarms: Alarms


def pooled(first: jax.Array, second: jax.Array) -> jax.Array:
    """The mean of two squared samples of the noise, unless one is an outlier."""
    return jnp.minimum((first + second) / 2, 100 * jnp.minimum(first, second))


def _slope_variance(options: Options, layout: Layout, noise: Noise, step: Vector) -> jax.Array:
    if options.gradient_noise is None:
        return pooled((noise.newer @ step) ** 2, (noise.older @ step) ** 2)
    known, flat = as_square("gradient_noise", options.gradient_noise, layout), layout.flat(step)
    return flat @ (known @ flat if known.ndim == 2 else known * flat)


def _armijo(
    options: Options, layout: Layout, state: QNGPState, new: Point, is_finite: jax.Array
) -> Judgement:
    """Armijo's test, with slack for the noise.

    The values and the trapezoid rule each measure the step's rise, and count by their precision.
    """
    base, noise, alarms, step = state.base, state.noise, state.alarms, new.x - state.base.x
    first, last = base.gradient @ step, new.gradient @ step
    by_slopes, by_values = (first + last) / 2, new.value - base.value
    deviation = jnp.sqrt(_slope_variance(options, layout, noise, step) / 2)
    slopes_error = jnp.hypot(deviation, jnp.hypot(0.3 * (last - first), 0.1 * first))
    values_error = jnp.hypot(jnp.sqrt(2 * noise.value_variance), 4 * layout.resolution * base.value)
    share = new.has_value * base.has_value / (1 + 2 * jnp.square(values_error / slopes_error))
    share = jnp.nan_to_num(share)
    rise = share * by_values + (1 - share) * by_slopes
    doubt = jnp.hypot((1 - share) * deviation, share * values_error)
    is_step = state.plan.purpose == Purpose.STEP
    least_fall = -jnp.asarray(options.sufficient_decrease, rise.dtype) * jnp.minimum(first, 0)
    is_uphill = ~(rise + least_fall <= DEVIATIONS * doubt)

    # On a smooth objective the two measures agree as the step shrinks. If they do not, the values
    # are rounded or belong to another objective, as when a chain adds weight decay.
    discrepancy = jnp.nan_to_num(jnp.abs(ratio(by_values - by_slopes, first)))
    is_disputed = is_step & is_uphill & (by_slopes < 0)
    # A gap that keeps its size is a rounding if it is small, and otherwise a real jump.
    largest = jnp.maximum(noise.largest_value, jnp.abs(base.value))
    is_slight = jnp.abs(by_values - by_slopes) < 1e-3 * largest
    persists = (discrepancy > alarms.discrepancy / 2) & (
        is_slight | (discrepancy < 1.5 * alarms.discrepancy)
    )
    disputes = is_disputed * (1 + persists * alarms.disputes)
    is_overruled = disputes >= MOST_DISPUTES
    is_uphill &= ~is_overruled
    disputed_variance = jnp.nan_to_num((4 * (by_values - by_slopes)) ** 2)

    grown = jnp.maximum(GROWTH["good"], GROWTH["radius kept"] * state.plan.reach)
    grown = jnp.where(doubt - rise >= -GOOD_FALL * first, grown, GROWTH["poor"])
    # To the lowest point of the parabola with that slope and that rise.
    cut = jnp.fmin(jnp.fmax(first / (2 * (first - rise)), 0.1), options.backtrack)
    reach = jnp.where(is_finite, jnp.where(is_uphill, cut, grown), AFTER_NONFINITE)
    return Judgement(
        is_uphill | (state.plan.purpose == Purpose.PROBE),
        jnp.where(is_step, reach, state.plan.reach),
        jnp.where(is_overruled, disputed_variance, noise.value_variance),
        largest,
        alarms._replace(
            disputes=jnp.where(is_step, disputes % MOST_DISPUTES, alarms.disputes),
            discrepancy=jnp.where(is_step, discrepancy, alarms.discrepancy),
        ),
    )


def judged(
    options: Options, layout: Layout, state: QNGPState, new: Point, failures: jax.Array
) -> tuple[jax.Array, QNGPState]:
    """Whether to reject the point. Once noise rules, no single step can be judged."""
    noise = state.noise
    silent = Judgement(
        jnp.array(False), state.plan.reach, noise.value_variance, noise.largest_value, state.alarms
    )

    is_due = state.is_quiet & (failures != 1)  # the first failure in a row changes nothing
    found = sometimes(is_due, lambda: _armijo(options, layout, state, new, failures == 0), silent)
    return found.is_uphill, state._replace(
        plan=state.plan._replace(reach=found.reach),
        noise=noise._replace(
            value_variance=found.value_variance, largest_value=found.largest_value
        ),
        alarms=found.alarms,
    )


def after_repeat(noise: Noise, base: Point, new: Point) -> Noise:
    """The difference of two evaluations at one point is a sample of their noise."""
    sample, is_first = (new.gradient - base.gradient) * 0.5**0.5, noise.num_repeats == 0
    variance = jnp.nan_to_num(new.has_value * base.has_value * (new.value - base.value) ** 2 / 2)
    # An objective that repeats itself exactly has no noise, whatever it had before.
    is_whole = is_first | ~sample.any()
    return noise._replace(
        newer=sample,
        older=where(is_whole, sample, noise.newer),
        value_variance=jnp.where(is_first, variance, variance / 2 + noise.value_variance / 2),
        num_repeats=noise.num_repeats + 1,
        staleness=jnp.zeros_like(noise.staleness),
    )
