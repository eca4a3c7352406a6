"""A whole run of `qngp` in one compiled loop."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax import _checks
from qngp_jax._arrays import all_finite, float_tree, select
from qngp_jax.optimize import flat, stopping, verification
from qngp_jax.optimize.averaging import averaged_params
from qngp_jax.optimize.direction import DEFAULT_DENSE_UP_TO
from qngp_jax.optimize.linesearch import scalar
from qngp_jax.optimize.qngp import QNGPState, qngp

RUNNING, EXACT, TOLERANCE, NOISE_LIMITED, BUDGET, NONFINITE, UNAVERAGED = range(7)
MESSAGES = {
    EXACT: "Converged: the gradient is zero to working precision.",
    TOLERANCE: "Converged: the gradient is zero within its noise, and the tolerance is met.",
    NOISE_LIMITED: "Converged: the gradient is zero within its noise. The evaluations ran out, "
    "and more of them would sharpen the estimate.",
    BUDGET: "Not converged: the evaluations ran out. Raise `max_evaluations`, and check that the "
    "objective has a minimum.",
    NONFINITE: "Not converged: the objective or its gradient stayed NaN or infinite. Start where "
    "both are finite.",
    UNAVERAGED: "Not converged: the iterates drift, and their average is not close enough to a "
    "minimum. Fix a redundant parameter, or raise `max_evaluations`.",
}
MAX_FAILURES = 30
EXACT_STREAK = 4
# Without a tolerance, averaging stops once the error is a hundredth of one evaluation's.
DEFAULT_AVERAGED = 10_000

_DEFAULT_OPTIMIZER = qngp()


class Trace(NamedTuple):
    """One row for each step. Under `jit` or `vmap`, rows from `num_steps` on are zero."""

    value: jax.Array
    step_size: jax.Array
    num_evaluations: jax.Array
    params: Any  # the estimate so far; None for more than 100 parameters


class MinimizeResult(NamedTuple):
    params: Any
    converged: jax.Array
    status: jax.Array
    excess_loss: jax.Array
    num_evaluations: jax.Array
    num_steps: jax.Array
    num_nonfinite: jax.Array
    trace: Trace

    @property
    def message(self) -> str:
        """Why the run stopped."""
        return "\n".join(MESSAGES[int(status)] for status in jnp.ravel(self.status))


class _Loop(NamedTuple):
    params: Any
    state: QNGPState
    short_average: jax.Array
    trace: Trace
    streak: jax.Array
    status: jax.Array


def _evaluators(fun: Callable[..., Any], has_gradient: bool, dtype: Any) -> tuple[Any, Any]:
    """The value alone, and the value with the gradient in optax's convention."""

    def pair(params: Any, key: jax.Array) -> tuple[jax.Array, Any]:
        result = fun(params, key)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("With `has_gradient=True`, `fun` must return (value, gradient).")
        return scalar("The value of `fun`", result[0], dtype), result[1]

    def value_fn(params: Any, key: jax.Array) -> jax.Array:
        if has_gradient:
            return pair(params, key)[0]
        result = fun(params, key)
        if isinstance(result, tuple):
            raise TypeError(
                "`fun` returned a tuple. For (value, gradient), set `has_gradient=True`."
            )
        return scalar("The result of `fun`", result, dtype)

    def evaluate(params: Any, key: jax.Array) -> tuple[jax.Array, Any]:
        value, gradient = (pair if has_gradient else jax.value_and_grad(value_fn))(params, key)
        return value, jax.tree.map(jnp.conj, gradient)

    return value_fn, evaluate


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run(
    fun: Callable[..., Any],
    optimizer: optax.GradientTransformationExtraArgs,
    has_gradient: bool,
    budget: int,
    start: Any,
    key: jax.Array,
    tolerance: jax.Array | None,
) -> MinimizeResult:
    size, dtype = flat.size_and_dtype(start)
    value_fn, evaluate = _evaluators(fun, has_gradient, dtype)
    num_checks = verification.num_checks(budget)

    def row(state: QNGPState, value: jax.Array) -> Trace:
        estimate = averaged_params(state) if size <= DEFAULT_DENSE_UP_TO else None
        return Trace(value, state.step_size, state.count + state.num_trials, estimate)

    def step(loop: _Loop) -> _Loop:
        index = loop.state.count
        gradient_key, trial_key = jax.random.split(jax.random.fold_in(key, index))
        value, gradient = evaluate(loop.params, gradient_key)
        updates, state = optimizer.update(
            gradient,
            loop.state,
            loop.params,
            value=value,
            value_fn=value_fn,
            key=trial_key,
            max_trials=budget - index - loop.state.num_trials - 1,
        )
        never_moved = (state.calibration.memory.count == 0) & all_finite(value)
        exact = stopping.is_exact(state, flat.flatten(start, dtype)) | (
            never_moved & jnp.all(flat.flatten(gradient, dtype) == 0)
        )
        streak = jnp.where(exact, loop.streak + 1, 0)
        if tolerance is None:
            precise = state.calibration.clock.age >= DEFAULT_AVERAGED
        else:
            precise = stopping.excess_loss(state) <= tolerance
        kept_back = jnp.where(stopping.has_averaged(state.calibration), 2 * num_checks, 0)
        spent = state.count + state.num_trials >= budget - kept_back
        stationary = jax.lax.cond(precise | spent, stopping.is_stationary, lambda _: False, state)
        # A streak, because a minibatch can have a zero gradient by chance.
        outcomes = {
            EXACT: streak >= jnp.where(never_moved, MAX_FAILURES, EXACT_STREAK),
            TOLERANCE: stationary & precise,
            NONFINITE: state.guard.num_failures >= jnp.minimum(MAX_FAILURES, budget),
            NOISE_LIMITED: spent & stationary & (tolerance is None),
            BUDGET: spent,
        }
        return _Loop(
            optax.apply_updates(loop.params, updates),
            state,
            verification.update_short_average(loop.short_average, state),
            jax.tree.map(lambda rows, new: rows.at[index].set(new), loop.trace, row(state, value)),
            streak,
            jnp.select(list(outcomes.values()), list(outcomes), RUNNING).astype(jnp.int32),
        )

    state = optimizer.init(start)
    if not isinstance(state, QNGPState):
        raise TypeError("`optimizer` must come from qn.qngp(...). Run others in your own loop.")
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((budget, *leaf.shape), leaf.dtype), row(state, state.step_size)
    )
    zero = jnp.zeros((), jnp.int32)
    end = jax.lax.while_loop(
        lambda loop: loop.status == RUNNING,
        step,
        _Loop(start, state, flat.flatten(start, dtype), blank, zero, zero),
    )
    result = MinimizeResult(
        params=averaged_params(end.state),
        converged=end.status < BUDGET,
        status=end.status,
        excess_loss=jnp.where(end.status == NONFINITE, jnp.inf, stopping.excess_loss(end.state)),
        num_evaluations=end.state.count + end.state.num_trials,
        num_steps=end.state.count,
        num_nonfinite=end.state.num_nonfinite,
        trace=end.trace,
    )

    if not num_checks:
        return result

    def gradient_fn(x: jax.Array, key: jax.Array) -> jax.Array:
        return flat.flatten(evaluate(flat.unflatten(x, start), key)[1], dtype)

    is_due = stopping.has_averaged(end.state.calibration)
    is_due &= (end.status != NONFINITE) & (end.status != EXACT)
    found = verification.verify(
        gradient_fn,
        jnp.stack([flat.flatten(result.params, dtype), end.short_average]),
        jax.random.split(jax.random.fold_in(key, budget), (2, num_checks)),
        is_due & (result.num_evaluations + 2 * num_checks <= budget),
    )
    return _amended(result, found, flat.unflatten(end.short_average, start), num_checks, tolerance)


def _amended(
    result: MinimizeResult,
    found: verification.Verification,
    short_average: Any,
    num_checks: int,
    tolerance: jax.Array | None,
) -> MinimizeResult:
    is_short = found.num_tested == 2
    excess = jnp.where(is_short, verification.SHORTENING, 1) * result.excess_loss
    is_rough = False if tolerance is None else excess > tolerance
    is_unaveraged = result.converged & (found.has_failed | is_rough)
    return result._replace(
        params=select(is_short, short_average, result.params),
        converged=result.converged & ~is_unaveraged,
        status=jnp.where(is_unaveraged, UNAVERAGED, result.status),
        excess_loss=excess,
        num_evaluations=result.num_evaluations + found.num_tested * num_checks,
        num_nonfinite=result.num_nonfinite + found.num_nonfinite,
    )


def minimize(
    fun: Callable[[Any, jax.Array], Any],
    params: Any,
    *,
    key: jax.Array,
    max_evaluations: int = 2000,
    has_gradient: bool = False,
    tolerance: float | None = None,
    optimizer: optax.GradientTransformationExtraArgs | None = None,
) -> MinimizeResult:
    """Minimises the expected value of a noisy function with `qngp`.

    Args:
      fun: `fun(params, key)`, a JAX function that returns a noisy scalar.
      params: the start: any pytree of arrays.
      key: a random key.
      max_evaluations: the most calls of `fun`, line-search trials included.
      has_gradient: whether `fun` returns (value, gradient), with the gradient as `jax.grad` would
        give it. Otherwise `fun` is differentiated.
      tolerance: stop once the objective is estimated to lie within this much of its minimum.
      optimizer: a `qngp(...)` with options of your own.

    Returns:
      `params` (the averaged estimate), `converged`, `message` (why it stopped), `excess_loss` (the
      estimated height above the minimum), `num_evaluations`, `num_steps`, `num_nonfinite` and a
      `trace` of the steps.
    """
    budget = _checks.positive_integer("max_evaluations", max_evaluations)
    _checks.in_range("tolerance", tolerance, 0, math.inf, "()")
    params = float_tree(params)
    if flat.size_and_dtype(params)[0] == 0:
        raise ValueError("`params` is empty. Give at least one number to optimise.")
    for path, leaf in jax.tree.leaves_with_path(params):
        if not _checks.is_traced(leaf) and not jnp.isfinite(leaf).all().item():
            name = jax.tree_util.keystr(path)
            raise ValueError(f"`params{name}` holds NaN or infinity. Start from finite values.")
    result = _run(
        fun if _is_hashable(fun) else functools.partial(fun),
        optimizer or _DEFAULT_OPTIMIZER,
        has_gradient,
        budget,
        params,
        _checks.typed_key(key),
        tolerance,
    )
    if _checks.is_traced(result):
        return result
    return result._replace(trace=jax.tree.map(lambda rows: rows[: result.num_steps], result.trace))


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
