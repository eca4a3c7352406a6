"""Where a run of `minimize` stands, and why it may end."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax import _linalg
from qngp_jax.optimize import bounds as bounding
from qngp_jax.optimize.frame import Frame, identity_like
from qngp_jax.optimize.qngp import numbers, unbounded, with_bounds
from qngp_jax.optimize.state import QNGPState

PROBING, MODELLING, OPENED, DESCENDING, CONFIRMING, DESCENDED, VERIFYING, DONE = range(8)
MOST_CHECKS = 24
FEWEST_FOR_A_SLOPE = 10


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


class Plan(NamedTuple):
    """What the compiled steps depend on. It holds the function only for a search of the paper's."""

    optimizer: optax.GradientTransformationExtraArgs
    value_fn: Callable[..., Any] | None


class Task(NamedTuple):
    start: Any
    budget: Any
    tolerance: jax.Array  # NaN without one
    key: jax.Array

    @property
    def num_checks(self) -> jax.Array:
        """Evaluations with which to test each candidate for the answer."""
        return jnp.where(self.budget >= 10, jnp.clip(self.budget // 40, 1, MOST_CHECKS), 0)

    @property
    def kept_back(self) -> jax.Array:
        return self.num_checks * jnp.where(self.num_checks < FEWEST_FOR_A_SLOPE, 2, 3)


class Course(NamedTuple):
    params: Any  # where to evaluate next
    stage: Any
    status: Any
    count: Any  # of the evaluations  # type: ignore[assignment]
    num_nonfinite: Any
    num_flat: Any  # gradients that were exactly zero
    first_value: Any
    state: QNGPState  # whose average is the estimate so far
    short_average: Any  # over a window so short that a valley hardly bends within it
    extent: Any  # each coordinate's largest size so far
    is_short: Any  # whether the estimate is the short average
    is_level: Any  # in some direction, as probes have found
    own: Any = None  # what the stage keeps

    @classmethod
    def begin(cls, plan: Plan, task: Task, ends: tuple[Any, Any] | None) -> "Course":
        state = plan.optimizer.init(task.start)
        state = state if ends is None else with_bounds(state, *ends)
        none, x, no = jnp.zeros((), jnp.int32), numbers(state, task.start), jnp.array(False)
        return cls(
            task.start, none, none, none, none, none, state.step_size, state, x,
            jax.tree.map(jnp.abs, x), no, no,
        )  # fmt: skip

    def counting(self, value: jax.Array, is_finite: jax.Array) -> "Course":
        return self._replace(
            count=self.count + 1,
            num_nonfinite=self.num_nonfinite + ~is_finite,
            first_value=jnp.where(self.count == 0, value, self.first_value),
        )

    def inside(self, params: Any) -> Any:
        guard = self.state.guard
        if not isinstance(guard, bounding.Bounded):
            return params
        return bounding.clipped(params, guard.low, guard.high)

    def afresh_at(self, plan: Plan, params: Any) -> "Course":
        """Descending from there, with all that was learned forgotten."""
        state, guard = plan.optimizer.init(params), self.state.guard
        if isinstance(guard, bounding.Bounded):
            state = with_bounds(state, guard.low, guard.high)
        return self._replace(params=params, state=state, stage=DESCENDING, num_flat=0, status=0)


def knowing(
    state: QNGPState, frame: Frame, x: jax.Array, gradient: jax.Array, value: jax.Array
) -> QNGPState:
    """A new dense state as if it had seen that point and knew that curvature."""
    learned, zero = state.calibration, jnp.zeros_like(value)
    learned = learned._replace(
        memory=learned.memory.append(x, gradient, zero),
        frame=frame,
        centre=learned.centre._replace(gradient=gradient, weight=zero + 1),
    )
    return state._replace(
        calibration=learned, value_noise=state.value_noise._replace(expected=value)
    )


def has_matrix(state: QNGPState) -> bool:
    """Whether its curvature is a full matrix."""
    return getattr(unbounded(state)[0].calibration, "is_dense", False)


def free_projection(frame: Frame, is_held: jax.Array) -> jax.Array:
    """In the frame, onto the steps that leave the held coordinates alone."""
    rows = frame.root / jnp.linalg.norm(frame.root, axis=1, keepdims=True)
    rows, identity = jnp.where(is_held[:, None], rows, 0), identity_like(frame.root)
    gram = rows @ rows.T + identity * jnp.where(is_held, jnp.finfo(rows.dtype).eps, 1)[None]
    return identity - rows.T @ _linalg.solve(gram, rows)
