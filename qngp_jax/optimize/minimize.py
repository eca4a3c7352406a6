"""A whole run of `qngp` in one call."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import io_callback

from qngp_jax import _checks
from qngp_jax._arrays import float_tree, split_static, varying_like
from qngp_jax._progress import progress_bar
from qngp_jax.optimize import bounds as bounding
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.run import drivers, errors
from qngp_jax.optimize.run.course import Course, Plan, Status, Task
from qngp_jax.optimize.run.errors import Doubt
from qngp_jax.optimize.run.objective import Objective
from qngp_jax.optimize.transformation import QNGP, method_of, qngp
from qngp_jax.programs import staging

MESSAGES = {
    Status.EXACT: "Converged: the gradient is zero to working precision.",
    Status.TOLERANCE: "Converged: the gradient is zero within its noise, and the tolerance is met.",
    Status.NOISE_LIMITED: "Converged: the gradient is zero within its noise. The evaluations ran "
    "out, and more of them would sharpen the estimate.",
    Status.BUDGET: "Not converged: the evaluations ran out. Raise `max_evaluations`, and check "
    "that the objective has a minimum and that the gradient belongs to the value.",
    Status.NONFINITE: "Not converged: the objective or its gradient stayed NaN or infinite. Start "
    "where both are finite.",
    Status.UNAVERAGED: "Not converged: the iterates drift, and their average is not close enough "
    "to a minimum. Fix a redundant parameter, or raise `max_evaluations`.",
    Status.WORSE: "Not converged: the run ended above its start, so the start is returned. Check "
    "that the gradient belongs to the value, and that the objective is smooth.",
    Status.EDGE: "Not converged: the objective or its gradient is NaN or infinite right beside "
    "the estimate, which may lie on the edge of its domain. Give `bounds` a little inside that.",
    Status.PLATEAU: "Not converged: the objective is constant around the start. Start elsewhere, "
    "and check for a rounding, a clip or an underflow.",
    Status.UNRESOLVED: "Not converged: the gradient is zero within its noise, but the run cannot "
    "tell yet whether some direction is level or slopes gently. Fix a redundant parameter, or "
    "raise `max_evaluations`.",
    Status.STALLED: "Not converged: no step finds anything lower, yet the gradient is not zero. "
    "Check that it belongs to the value, and that the objective is smooth and has a minimum.",
    Status.INTERRUPTED: "Not converged: the run was cut short, and this is the estimate so far.",
}
DOUBTS = {
    Doubt.NOT_CONVERGED: " So there are no standard errors.",
    Doubt.TOO_MANY: " There are no standard errors for more than 100 parameters, unless "
    "`dense_up_to` is raised.",
    Doubt.LEVEL: " Warning: the objective is level in some direction, so there are no standard "
    "errors. A parameter is redundant, or this is a plateau: try another start.",
    Doubt.UNRESOLVED: " There are no standard errors, since the noise hides the curvature in some "
    "direction. Fix a redundant parameter, or raise `max_evaluations`.",
    Doubt.ON_A_BOUND: " A coordinate on a bound has no standard error.",
}

_DEFAULT_OPTIMIZER = qngp()


class Trace(NamedTuple):
    """One row for each step. Under `jit` or `vmap`, rows from `num_steps` on are zero."""

    value: jax.Array
    step_size: jax.Array
    num_evaluations: jax.Array
    params: Any  # the estimate so far; None for more than 100 parameters


class _Fields(NamedTuple):
    params: Any
    converged: jax.Array
    status: jax.Array
    excess_loss: jax.Array
    num_evaluations: jax.Array
    num_steps: jax.Array
    num_nonfinite: jax.Array
    trace: Trace


class _WithErrors:
    """These lie beside the fields, since programs may unpack a result."""

    stderr: Any = None
    hessian: Any = None
    _doubt: Any = None

    def having(self, stderr: Any, hessian: Any, doubt: Any) -> Self:
        self.stderr, self.hessian, self._doubt = stderr, hessian, doubt
        return self

    def tree_flatten_with_keys(self: Any) -> tuple[list[Any], None]:
        names = *self._fields, "stderr", "hessian", "_doubt"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        return cls(*children[:-3]).having(*children[-3:])

    def _replace(self: Any, **changes: Any) -> Any:
        found = type(self)(**self._asdict() | changes)
        return found.having(self.stderr, self.hessian, self._doubt)

    @property
    def message(self: Any) -> str:
        """Why the run stopped, and why any standard error is NaN."""
        codes = np.broadcast_arrays(self.status, 0 if self._doubt is None else self._doubt)
        pairs = zip(*(code.ravel().tolist() for code in codes), strict=True)
        return "\n".join(MESSAGES[status] + DOUBTS.get(doubt, "") for status, doubt in pairs)


@jax.tree_util.register_pytree_with_keys_class
class MinimizeResult(_WithErrors, _Fields):  # type: ignore[misc]
    """What `minimize` found.

    Attributes:
      params: the estimate, shaped like the start. Amid noise it is an average of the iterates.
      converged: whether it was confirmed as a local minimum.
      status: a code for why the run stopped, which `message` puts in words.
      excess_loss: the estimated height of the objective above its minimum.
      num_evaluations: calls of `fun`.
      num_steps: steps of the optimiser.
      num_nonfinite: evaluations that were NaN or infinite, and were set aside.
      trace: `value`, `step_size`, `num_evaluations` and `params` at each step.
      stderr (Any): how far each coordinate may be from the true minimiser, shaped like `params`.
        NaN where it cannot be trusted, with the reason in `message`, and on a bound.
      hessian (Any): the curvature there, over the flattened parameters, and NaN likewise. None
        for more than 100 parameters, unless the optimiser's `dense_up_to` is given.
    """


class _FieldsWithAux(NamedTuple):
    params: Any
    converged: jax.Array
    status: jax.Array
    excess_loss: jax.Array
    num_evaluations: jax.Array
    num_steps: jax.Array
    num_nonfinite: jax.Array
    trace: Trace
    aux: Any


@jax.tree_util.register_pytree_with_keys_class
class MinimizeResultWithAux(_WithErrors, _FieldsWithAux):  # type: ignore[misc]
    """A class of its own, since programs may unpack a `MinimizeResult`."""


def _result(objective: Objective, found: Any, rows: Any, num_rows: Any, aux: Any = None) -> Any:
    course, (excess, stderr, hessian, doubt) = found
    counts = course.count + (aux is not None), num_rows, course.num_nonfinite
    fields = (
        course.params,
        course.status < Status.BUDGET,
        course.status,
        excess,
        *counts,
        Trace(*rows),
    )
    result = (
        MinimizeResultWithAux(*fields, aux and aux[0])
        if objective.has_aux
        else MinimizeResult(*fields)
    )
    return result.having(stderr, hessian, doubt)


def _under_trace(objective: Objective, plan: Plan, task: Task, budget: int) -> Any:
    if jax.sharding.get_abstract_mesh().manual_axes:
        task = task._replace(start=varying_like(task.start, objective.value(task.start, task.key)))

    def evaluate(params: Any, count: Any) -> Any:
        return objective.value_and_gradient(params, jax.random.fold_in(task.key, count))

    found = drivers.run(driver := drivers.Traced(plan, task, evaluate, budget))
    key = jax.random.fold_in(task.key, budget)
    aux = [objective.aux(found[0].params, key)] if objective.has_aux else None
    return _result(objective, found, driver.rows, driver.num_rows, aux)


@functools.lru_cache(maxsize=8)
def _compiled(objective: Objective) -> Any:
    def evaluate(params: Any, key: jax.Array, count: Any) -> Any:
        return objective.value_and_gradient(params, jax.random.fold_in(key, count))

    return jax.jit(evaluate)


class _Python:
    """Calls a plain function as its caller would, while the steps keep NumPy's precision."""

    def __init__(self, objective: Objective, key: jax.Array) -> None:
        self.objective, self.key, self.has_x64 = objective, key, jax.enable_x64.value

    def __call__(self, params: Any, count: Any) -> Any:
        with jax.enable_x64(self.has_x64):
            key = jax.random.fold_in(self.key, int(count)) if self.objective.takes_key else None
            return self.objective.in_python(params, key)

    def value(self, params: Any, key: jax.Array) -> jax.Array:
        def call(params: Any, words: Any) -> Any:
            return self(params, np.asarray(words)[0] >> 1)[0]

        like = jax.ShapeDtypeStruct((), Layout(params).dtype)
        return io_callback(call, like, params, jax.random.key_data(key))


def _from_host(
    objective: Objective,
    python: _Python | None,
    plan: Plan,
    task: Task,
    callback: Any,
    progress: Any,
) -> Any:
    def evaluate(params: Any, count: Any) -> Any:
        return (
            python(params, count)[:2] if python else _compiled(objective)(params, task.key, count)
        )

    def on_step(course: Course) -> None:
        bar.update()
        if callback is not None:
            estimate = course.state.average.params
            callback(
                objective.static.joined(jax.tree.map(np.array, estimate) if python else estimate)
            )

    def result(found: Any, aux: Any = None) -> Any:
        blank = drivers.Row(np.zeros(0), np.zeros(0), np.zeros(0, np.int32), None)
        rows = (
            jax.tree.map(lambda *a: np.array(list(map(np.asarray, a))), *driver.rows)
            if driver.rows
            else blank
        )
        plain = _result(objective, found, rows, np.int32(len(driver.rows)), aux and [None])
        plain = jax.tree.map(np.array if python else jnp.asarray, plain)
        return plain._replace(
            params=objective.static.joined(plain.params), **{"aux": aux[0]} if aux else {}
        )

    def so_far() -> Any:
        course = driver.course or Course._make([0] * len(Course._fields))
        params = course.state.average.params if driver.course else task.start
        course = course._replace(params=params, status=np.int32(Status.INTERRUPTED))
        return result((course, errors.none(jax.device_get(params), Doubt.NOT_CONVERGED, np.inf)))

    driver = drivers.OnHost(plan, task, evaluate, on_step)
    with progress_bar(progress, desc="minimising", unit=" evaluations", delay=1) as bar:
        try:
            found = drivers.run(driver)
            if not objective.has_aux:
                return result(found)
            if python:
                return result(found, [python(found[0].params, task.budget)[2]])
            return result(
                found, [objective.aux(found[0].params, jax.random.fold_in(task.key, task.budget))]
            )
        except (KeyboardInterrupt, StopIteration):
            return so_far()
        except Exception as error:
            if driver.rows:
                error.result = so_far()  # type: ignore[attr-defined]
                error.add_note("qn.minimize's estimate so far is this error's `result.params`.")
            raise


def _ends(method: QNGP, params: Any, bounds: Any) -> tuple[Any, Any] | None:
    bounding.check_pair(bounds)
    if bounds is not None and method.options.bounds is not None:
        raise ValueError("`bounds` are given to both `minimize` and its `optimizer`. Keep one.")
    bounds = method.options.bounds if bounds is None else bounds
    bounding.refuse_pairs(bounds, params)
    return bounds and bounding.ends(bounds, params)


def minimize(
    fun: Callable[..., Any],
    params: Any,
    *,
    key: jax.Array | None = None,
    max_evaluations: int = 2000,
    has_gradient: bool = False,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    tolerance: float | None = None,
    optimizer: optax.GradientTransformationExtraArgs | None = None,
    jit: bool = True,
    callback: Callable[[Any], Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Minimises the expected value of a noisy function with `qngp`.

    An interrupt returns the estimate so far. An exception from `fun` carries it as `result`.

    Args:
      fun: `fun(params, key)`, a JAX function that returns a noisy scalar, or `fun(params)`.
      params: the start: any pytree of arrays, or an Equinox module.
      key: a random key. Without one, every run draws the same noise.
      max_evaluations: the most calls of `fun`.
      has_gradient: whether `fun` returns (value, gradient), with the gradient as `jax.grad` would
        give it. Otherwise `fun` is differentiated.
      has_aux: whether (value, aux) stands in place of the value.
      bounds: (low, high), as in `qngp`. `fun` is never called outside them, and a start outside is
        moved onto them.
      tolerance: stop once the objective is estimated to lie within this much of its minimum.
      optimizer: a `qngp(...)` with options of your own.
      jit: False calls any Python function, with NumPy's arrays in and out. It needs `has_gradient`.
      callback: called with the estimate after each step. It may end the run with StopIteration.
      progress: whether to show a progress bar. By default, in a terminal or a notebook.

    Returns:
      A `MinimizeResult`, which with `has_aux` also has the `aux` at the estimate.

    Examples:
      >>> result = qn.minimize(lambda w: jnp.sum((w - 3) ** 2), jnp.zeros(2), bounds=(0, [1, 5]))
      >>> print(result.params.round(2), result.converged)
      [1. 3.] True
    """
    budget = _checks.positive_integer("max_evaluations", max_evaluations)
    if has_aux and budget < 2:
        raise ValueError("`has_aux` needs an evaluation of its own. Raise `max_evaluations`.")
    _checks.in_range("tolerance", tolerance, 0, math.inf, "()")
    if not (jit or has_gradient):
        raise ValueError(
            "With `jit=False` nothing can differentiate `fun`. Have it return (value, gradient), "
            "with `has_gradient=True`, or write it in JAX. For values alone, use a method that "
            'needs no gradient, such as scipy.optimize.minimize(method="COBYQA").'
        )
    params, static = split_static(params)
    objective = Objective.of(fun, static, key is not None, has_gradient, has_aux)
    key = jax.random.key(0) if key is None else _checks.typed_key(key)
    python = None if jit else _Python(objective, key)
    method = method_of(optimizer or _DEFAULT_OPTIMIZER)
    with contextlib.nullcontext() if jit else jax.enable_x64():
        params, is_traced = _checked_start(params), False
        ends = _ends(method, params, bounds)
        params = params if ends is None else bounding.clipped(params, *ends)
        if jit:
            objective, is_traced = objective.as_it_is_now(params, key)
        # Ordinarily the evaluation after a step is that step's trial.
        searches = not method.options.safeguards or method.options.search_until is not None
        plan, layout = (
            Plan(method, (python or objective).value if searches else None),
            Layout(params),
        )
        limit = jnp.asarray(np.nan if tolerance is None else tolerance, layout.dtype)
        task = Task(params, np.int32(min(budget, 2**31 - 1) - has_aux), limit, key, ends)
        if not (is_traced or _checks.is_traced(task) or staging.is_staging()):
            return _from_host(objective, python, plan, task, callback, progress)
    if python or callback:
        raise TypeError(
            "`jit=False` and `callback` cannot be used under jit or vmap. Use a Python loop."
        )
    _checks.fits_in_memory(
        f"A trace of {budget:,} evaluations",
        budget * (3 + min(layout.size, 100)) * 4,
        "Lower `max_evaluations`.",
    )
    result = _under_trace(objective, plan, task, budget)
    return result._replace(params=static.joined(result.params))


def _checked_start(params: Any) -> Any:
    params = float_tree(params)
    for path, leaf in jax.tree.leaves_with_path(params):
        if not _checks.is_traced(leaf) and not np.isfinite(np.asarray(leaf, complex)).all():
            name = jax.tree_util.keystr(path)
            raise ValueError(f"`params{name}` holds NaN or infinity. Start from finite values.")
    if Layout(params).size == 0:
        raise ValueError("`params` is empty. Give at least one number to optimise.")
    return params
