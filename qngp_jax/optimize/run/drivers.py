"""Two ways to take a run through its stages: as compiled loops, or step by step from the host.

From the host, the steps are compiled once for all functions with the same shapes.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import branch, varying_like
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.run import course as stages
from qngp_jax.optimize.run import descent, errors, verification
from qngp_jax.optimize.run.course import MOST_WITH_ERRORS, Course, Plan, Task
from qngp_jax.optimize.transformation import arithmetic
from qngp_jax.programs import compiling

Steps = Mapping[int, Callable[..., Course]]  # for each stage
Evaluate = Callable[[Any, Any], tuple[Any, Any]]  # from the parameters and the evaluation's number


class Row(NamedTuple):
    value: Any
    step_size: Any
    num_evaluations: Any
    params: Any

    @classmethod
    def of(cls, course: Course, value: Any, has_params: bool) -> "Row":
        estimate = course.state.average.params if has_params else None
        return cls(value, course.state.step_size, course.count, estimate)


class Driver(Protocol):
    def call(self, function: Callable[..., Any], *arrays: Any) -> Any: ...

    def loop(self, steps: Steps, course: Course, is_traced: bool = True) -> Course:
        """Evaluates and steps for as long as the stage is among `steps`."""


def run(driver: Driver) -> tuple[Course, errors.Errors]:
    steps = {stages.DESCENDING: descent.step, stages.CONFIRMING: descent.confirm}
    course = driver.call(verification.begin, driver.loop(steps, driver.call(descent.begin)))
    course = driver.loop({stages.VERIFYING: verification.step}, course, is_traced=False)
    return driver.call(errors.concluded, course)


def _typed(function: Callable[..., Any], plan: Plan, task: Task, *arrays: Any) -> Any:
    """A course keeps the types of its fields, so that no step is compiled twice."""
    found = arithmetic(function)(plan, task, *arrays)
    if not isinstance(found, Course):
        return found
    like = arrays[0] if arrays else found

    def cast(new: Any, old: Any) -> Any:
        is_alike = len({jax.tree.structure(new), jax.tree.structure(old)}) == 1
        dtypes = jax.tree.map(
            lambda leaf: np.dtype(jnp.result_type(leaf)), old if is_alike else new
        )
        return jax.tree.map(lambda leaf, dtype: jnp.asarray(leaf).astype(dtype), new, dtypes)

    return Course(*map(cast, found, like))


def _has_params(task: Task) -> bool:
    return Layout(task.start).size <= MOST_WITH_ERRORS


class Traced:
    """For `minimize` under `jit`, `vmap` or `shard_map`."""

    def __init__(self, plan: Plan, task: Task, evaluate: Evaluate, budget: int) -> None:
        self.plan, self.task, self.evaluate, self.budget = plan, task, evaluate, budget
        self.rows: Any = None
        self.num_rows = jnp.zeros((), jnp.int32)

    def call(self, function: Callable[..., Any], *arrays: Any) -> Any:
        return _typed(function, self.plan, self.task, *arrays)

    def loop(self, steps: Steps, course: Course, is_traced: bool = True) -> Course:
        first, has_params = min(steps), _has_params(self.task)
        if self.rows is None:
            row = Row.of(course, course.first_value, has_params)
            self.rows = jax.tree.map(lambda a: jnp.zeros((self.budget, *a.shape), a.dtype), row)

        def turn(carry: Any) -> Any:
            course, rows, index = carry
            value, gradient = self.evaluate(course.params, course.count)
            each = [
                functools.partial(self.call, step, course, value, gradient)
                for step in steps.values()
            ]
            course = branch(course.stage - first, each, course)
            if is_traced:
                row = Row.of(course, value, has_params)
                rows, index = (
                    jax.tree.map(lambda a, new: a.at[index].set(new), rows, row),
                    index + 1,
                )
            return course, rows, index

        course, self.rows, self.num_rows = jax.lax.while_loop(
            lambda carry: (carry[0].stage >= first) & (carry[0].stage <= max(steps)),
            turn,
            varying_like((course, self.rows, self.num_rows)),
        )
        return course


@functools.lru_cache(maxsize=8)
def _programs(plan: Plan) -> Callable[[Any], Any]:
    @functools.cache
    def program(function: Callable[..., Any]) -> Any:
        return jax.jit(
            functools.partial(_typed, function, plan), compiler_options=compiling.options()
        )

    return program


class OnHost:
    """`course` and `rows` are whole at every moment, for whatever cuts the run short."""

    def __init__(
        self, plan: Plan, task: Task, evaluate: Evaluate, on_step: Callable[[Course], Any]
    ) -> None:
        self.program, self.task, self.evaluate, self.on_step = (
            _programs(plan),
            task,
            evaluate,
            on_step,
        )
        self.course: Course | None = None
        self.rows: list[Row] = []

    def call(self, function: Callable[..., Any], *arrays: Any) -> Any:
        return self.program(function)(self.task, *arrays)

    def loop(self, steps: Steps, course: Course, is_traced: bool = True) -> Course:
        has_params = _has_params(self.task)
        while (stage := int(course.stage)) in steps:
            value, gradient = self.evaluate(course.params, course.count)
            self.course = course = self.call(steps[stage], course, value, gradient)
            if is_traced:
                self.rows.append(Row.of(course, value, has_params))
                self.on_step(course)
        return course
