"""Where a run of `minimize` stands, and why it may end."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax import _linalg
from qngp_jax.optimize import bounds as bounding
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.solver_state import QNGPState
from qngp_jax.optimize.transformation import QNGP, box_of
from qngp_jax.optimize.vector import Vector

DESCENDING, CONFIRMING, DESCENDED, VERIFYING, DONE = range(5)
MOST_CHECKS = 24
FEWEST_FOR_A_SLOPE = 10
SHORTENING = 30  # of the short average
MOST_WITH_ERRORS = 100  # parameters. A run seldom shows a larger Hessian


class Status(enum.IntEnum):
    """Stored results hold these numbers. Those below `BUDGET` have converged."""

    RUNNING = 0
    EXACT = 1
    TOLERANCE = 2
    NOISE_LIMITED = 3
    BUDGET = 4
    NONFINITE = 5
    UNAVERAGED = 6
    WORSE = 7
    EDGE = 8
    PLATEAU = 9
    INTERRUPTED = 10
    UNRESOLVED = 11
    STALLED = 12


class Task(NamedTuple):
    start: optax.Params
    budget: Any
    tolerance: jax.Array  # NaN without one
    key: jax.Array
    ends: tuple[optax.Params, optax.Params] | None  # of the bounds

    @property
    def num_checks(self) -> jax.Array:
        """Evaluations with which to test the answer, and as many for each fallback."""
        return jnp.where(self.budget >= 10, jnp.clip(self.budget // 40, 1, MOST_CHECKS), 0)

    @property
    def kept_back(self) -> jax.Array:
        return self.num_checks * jnp.where(self.num_checks < FEWEST_FOR_A_SLOPE, 2, 3)

    def inside(self, params: optax.Params) -> optax.Params:
        return params if self.ends is None else bounding.clipped(params, *self.ends)


class Plan(NamedTuple):
    """What the compiled steps depend on. It holds the function only for a search of the paper's."""

    method: QNGP
    value_fn: Callable[..., Any] | None

    def optimizer(self, task: Task) -> QNGP:
        if task.ends is None:
            return self.method
        return QNGP(dataclasses.replace(self.method.options, bounds=task.ends))

    def layout(self, task: Task) -> Layout:
        return self.method.options.layout(task.start)

    def box(self, task: Task) -> bounding.Box | None:
        return box_of(self.optimizer(task).options, self.layout(task), task.start)

    def has_errors(self, task: Task) -> bool:
        """Whether the run measures a full Hessian."""
        layout, is_asked = self.layout(task), self.method.options.dense_up_to is not None
        return layout.is_dense and (is_asked or layout.size <= MOST_WITH_ERRORS)


class Course(NamedTuple):
    params: optax.Params  # where to evaluate next
    stage: Any
    status: Any
    count: Any  # of the evaluations  # type: ignore[assignment]
    num_nonfinite: Any
    num_failures: Any  # of those, in a row
    first_value: Any
    was_noisy: Any  # a plateau can silence the gradient's noise
    state: QNGPState  # whose average is the estimate so far
    extent: Vector  # each coordinate's largest size so far
    short_offset: (
        Vector  # from the base to an average so short that a valley hardly bends within it
    )
    record: Any  # the lowest value since the optimiser began
    record_age: Any  # in evaluations
    confirmation: Any = None
    regression: Any = None
    verification: Any = None

    @classmethod
    def begin(cls, plan: Plan, task: Task) -> "Course":
        state, none = plan.optimizer(task).init(task.start), jnp.zeros((), jnp.int32)
        zero = state.step_size
        return cls(
            params=task.start,
            stage=none + DESCENDING,
            status=none,
            count=none,
            num_nonfinite=none,
            num_failures=none,
            first_value=zero,
            was_noisy=jnp.array(False),
            state=state,
            extent=abs(state.base.x),
            short_offset=state.average.offset,
            record=zero + jnp.inf,
            record_age=none,
        )

    def counting(self, value: jax.Array, is_finite: jax.Array) -> "Course":
        return self._replace(
            count=self.count + 1,
            num_nonfinite=self.num_nonfinite + ~is_finite,
            num_failures=jnp.where(is_finite, 0, self.num_failures + 1),
            first_value=jnp.where(self.count == self.num_nonfinite, value, self.first_value),
        )

    def margin(self, x: Vector) -> Vector:
        """Within which a step is lost. Near zero, the largest size so far must set it."""
        eps = float(jnp.finfo(self.first_value.dtype).eps)
        return abs(x) * (16 * eps) + self.extent * eps**1.5


def triangular_root(columns: jax.Array, floor: jax.Array, is_held: jax.Array) -> jax.Array:
    """The lower root of columns columnsᵀ + diag(floor²), with the held coordinates set apart."""
    free = jnp.where(is_held[:, None], 0, columns)
    scales = jnp.maximum(jnp.max(jnp.abs(free), axis=1), floor)
    upper = _linalg.triangular_factor(jnp.vstack([free.T, jnp.diag(floor)]) / scales)
    return (upper * scales).T
