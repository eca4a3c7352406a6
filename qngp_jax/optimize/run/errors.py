"""The end of a run: how far its estimate may be from the minimiser, or why that is unknown."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax.optimize import accuracy
from qngp_jax.optimize.run import confirmation, regression, verification
from qngp_jax.optimize.run.course import Course, Plan, Status, Task
from qngp_jax.optimize.vector import Vector


class Doubt(enum.IntEnum):
    """Stored results hold these numbers."""

    NONE = 0
    NOT_CONVERGED = 1
    TOO_MANY = 2
    LEVEL = 3
    UNRESOLVED = 4
    ON_A_BOUND = 5


class Errors(NamedTuple):
    excess_loss: Any
    stderr: optax.Params
    hessian: jax.Array | None
    doubt: Any


def none(params: optax.Params, doubt: Any, excess_loss: Any) -> Errors:
    return Errors(excess_loss, jax.tree.map(lambda leaf: leaf * float("nan"), params), None, doubt)


def concluded(plan: Plan, task: Task, course: Course) -> tuple[Course, Errors]:
    state, own, layout, options = (
        course.state,
        course.confirmation,
        plan.layout(task),
        plan.method.options,
    )
    is_exact, gain = (
        course.status == Status.EXACT,
        options.gain(layout.size, state.count, state.average.age),
    )
    excess = accuracy.excess_loss(options, layout, state)
    noisy = course.regression and course.regression.estimate(state, gain)
    if noisy is not None:
        is_measured = noisy.significance > regression.BARELY_RESOLVED
        is_measured &= state.average.age >= accuracy.LEAST_AGE
        excess = jnp.where(is_measured, jnp.nan_to_num(noisy.excess_loss), excess)
        gained = jnp.abs(own.anchor.gradient @ Vector((own.measurement.newton,))) / 2
        excess = jnp.where(is_exact, gained, excess)
    course, excess = verification.end(plan, task, course, excess)
    is_lost = jnp.isin(
        course.status, jnp.array([Status.NONFINITE, Status.WORSE, Status.EDGE, Status.PLATEAU])
    )
    excess = jnp.where(is_lost, jnp.inf, excess)
    if noisy is None:
        return course, none(
            course.params, jnp.where(own.is_level, Doubt.LEVEL, Doubt.TOO_MANY), excess
        )

    (held,) = confirmation.is_held(own.anchor, plan.box(task)).parts
    held = jnp.where(is_exact, held, regression.is_held(state))
    reasons = {
        Doubt.NOT_CONVERGED: course.status >= Status.BUDGET,
        Doubt.LEVEL: jnp.where(is_exact, own.is_level & ~held.all(), noisy.is_level),
        Doubt.UNRESOLVED: ~is_exact & ~is_measured,
        Doubt.ON_A_BOUND: held.any(),
    }
    doubt = jnp.select(list(reasons.values()), list(map(int, reasons)), 0)
    is_known = ((doubt == Doubt.NONE) | (doubt == Doubt.ON_A_BOUND)) & ~held
    exact = jnp.abs(own.measurement.newton) + course.margin(own.anchor.x).parts[0]
    stderr = jnp.where(is_known, jnp.where(is_exact, exact, noisy.stderr), jnp.nan)
    hessian = jnp.where(is_exact, own.measurement.hessian, noisy.hessian)
    hessian = jnp.where(is_known[:, None] & is_known[None], hessian, jnp.nan)
    return course, Errors(excess, layout.tree(Vector((stderr,))), hessian, doubt)
