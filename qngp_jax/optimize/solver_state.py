"""The optimiser's state. Flags are numbers, and all is finite, since `optax.lookahead` does
arithmetic on a state.
"""

import enum
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from qngp_jax.optimize.average import Average
from qngp_jax.optimize.curvature import QUIET_AGE, Curvature
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.options import Options
from qngp_jax.optimize.vector import Vector


class Point(NamedTuple):
    x: Vector
    gradient: Vector
    value: jax.Array  # zero if unknown
    has_value: jax.Array


class Memory(NamedTuple):
    """The Gaussian process's points, rejected ones included, in a ring."""

    points: Vector
    gradients: Vector
    count: jax.Array  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return len(self.points.parts[0])

    def stored(self, x: Vector, gradient: Vector, is_new: jax.Array) -> Self:
        def put(rows: jax.Array, row: jax.Array) -> jax.Array:
            index = self.count % len(rows)
            return rows.at[index].set(jnp.where(is_new, row, rows[index]))

        count = self.count + is_new
        count = jnp.where(count < 2 * self.size, count, self.size)
        return type(self)(self.points.map(put, x), self.gradients.map(put, gradient), count)


class Noise(NamedTuple):
    newer: Vector  # two samples of a gradient's noise, from repeated evaluations
    older: Vector
    value_variance: jax.Array
    largest_value: jax.Array  # in size, which bounds the rounding of the others
    num_repeats: jax.Array
    staleness: jax.Array  # in steps since the last repeat
    loudness: jax.Array  # its squared length over the gradient's


class Purpose(enum.IntEnum):
    """Of an evaluation."""

    START = 0
    STEP = 1
    REPEAT = 2
    PROBE = 3
    RETURN = 4  # or any other that does not follow from a step


class Plan(NamedTuple):
    """The last step, and what has been learned about the steps' length."""

    step: Vector  # as proposed: later links of a chain may have changed it
    purpose: jax.Array
    num_probes: jax.Array
    reach: jax.Array  # the trust region's radius, over the step's length
    usual_slope: jax.Array  # the step's length times a gradient's
    ripple: jax.Array  # the variance of the swings along the lag, over that of one step
    lag: jax.Array  # the average's excess loss from lagging, over an iterate's from noise
    hessian_scale: jax.Array  # the logarithm of the learned factor of a given Hessian
    level: jax.Array  # a factor of every step amid noise
    ceiling: jax.Array  # of the level, since a rollback
    applied: jax.Array  # the share of each step that later links let through
    distance: jax.Array  # for each group, the greatest squared distance from the start
    distance_sum: jax.Array


class Alarms(NamedTuple):
    """Each counts evaluations in a row."""

    nonfinite: jax.Array
    outliers: jax.Array  # negative if they lie downhill of the average
    disputes: jax.Array  # steps that the values reject and the gradients accept
    discrepancy: jax.Array  # between the two at the last of those, over the slope


class QNGPState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array  # the last step, as a multiple of the quasi-Newton step
    num_trials: jax.Array  # calls of `value_fn`
    num_nonfinite: jax.Array  # gradients, values and trials that were set aside
    num_rollbacks: jax.Array  # how often the run blew up and went back to its average
    average: Average
    base: Point  # the last point that was kept
    memory: Memory
    curvature: Curvature
    noise: Noise
    plan: Plan
    alarms: Alarms
    # With bounds: the mean gradient since a coordinate met one, for as long as that points outward.
    pressure: Vector | None

    @property
    def is_quiet(self) -> jax.Array:
        return self.average.age < QUIET_AGE

    def squared_drifts(self, floor: Vector | float) -> Vector:
        """Along each direction, the squared mean of the gradients over their variance."""
        mean, momentum = self.curvature.mean_gradient, self.curvature.momentum
        drifts = (mean / self.curvature.gradient_unit) ** 2 / (self.curvature.variance + floor)
        if self.pressure is None:
            return drifts
        # Where a bound has silenced the gradients, their old mean would pass for a steady slope.
        return (
            drifts * (momentum / mean).map(lambda share: jnp.clip(jnp.nan_to_num(share), 0, 1)) ** 2
        )

    @property
    def has_begun(self) -> jax.Array:
        """It begins with the first gradient that is finite and not zero."""
        return self.plan.purpose != Purpose.START


def first_state(options: Options, layout: Layout, params: optax.Params) -> QNGPState:
    # Every leaf is its own array, so that a jitted step can donate the state.
    def number(value: float = 0) -> jax.Array:
        return jnp.full((), value, layout.dtype)

    def count() -> jax.Array:
        return jnp.zeros((), jnp.int32)

    public = count(), number(), count(), count(), count()
    if layout.size == 0:  # as in the outline that optax.tree.map_params asks for
        average = Average._make([params, *(number() for _ in Average._fields[1:])])
        return QNGPState._make([*public, average, *(number() for _ in QNGPState._fields[6:])])
    x, rows = layout.vector(params), options.num_points(layout.size)
    return QNGPState(
        *public,
        Average.at(layout.tree(x), x.zeros(), layout.dtype),
        Point(x, x.zeros(), number(), number()),
        Memory(x.zeros(rows), x.zeros(rows), count()),
        Curvature.at(layout, x),
        Noise(x.zeros(), x.zeros(), number(), number(), number(), number(1e6), number()),
        Plan(
            step=x.zeros(),
            purpose=count(),
            num_probes=count(),
            reach=number(1),
            usual_slope=number(),
            ripple=number(1),
            lag=number(),
            hessian_scale=number(),
            level=number(1),
            ceiling=number(1),
            applied=number(1),
            distance=jnp.zeros_like(layout.group_sizes),
            distance_sum=jnp.zeros_like(layout.group_sizes),
        ),
        Alarms(count(), count(), count(), number()),
        None if options.bounds is None else x.zeros(),
    )
