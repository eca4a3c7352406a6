"""A whole run of `qngp` in one compiled loop."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qngp_jax import _checks
from qngp_jax._arrays import float_tree, select, split_static, varying_like
from qngp_jax.optimize import bounds as bounding
from qngp_jax.optimize import flat, stopping, verification
from qngp_jax.optimize.direction import DEFAULT_DENSE_UP_TO
from qngp_jax.optimize.objective import Objective
from qngp_jax.optimize.qngp import as_tree, numbers, qngp, unbounded, with_bounds
from qngp_jax.optimize.state import QNGPState

RUNNING, EXACT, TOLERANCE, NOISE_LIMITED, BUDGET, NONFINITE, UNAVERAGED, WORSE = range(8)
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
    WORSE: "Not converged: the run ended above its start, so the start is returned. Check that the "
    "gradient belongs to the value, and that the objective is smooth.",
}
MAX_FAILURES = 30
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
    """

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


class MinimizeResultWithAux(NamedTuple):
    """A class of its own, since programs may unpack a `MinimizeResult`."""

    params: Any
    converged: jax.Array
    status: jax.Array
    excess_loss: jax.Array
    num_evaluations: jax.Array
    num_steps: jax.Array
    num_nonfinite: jax.Array
    trace: Trace
    aux: Any

    @property
    def message(self) -> str:
        """Why the run stopped."""
        return MinimizeResult(*self[:-1]).message


class _Loop(NamedTuple):
    params: Any
    state: QNGPState
    short_average: Any  # over a window so short that a valley hardly bends within it
    extent: Any
    trace: Trace
    num_flat: jax.Array  # gradients that were exactly zero
    status: jax.Array


def _is_noisy(state: QNGPState) -> jax.Array:
    return (stopping.age(state) >= 1) | (state.value_noise.variance > 0)


def _status(loop: _Loop, budget: int, tolerance: jax.Array | None) -> jax.Array:
    state, box = unbounded(loop.state)
    if tolerance is None:
        precise = stopping.age(state) >= DEFAULT_AVERAGED
    else:
        precise = stopping.excess_loss(state, box) <= tolerance
    kept_back = jnp.where(_is_noisy(state), 3 * verification.num_checks(budget), 0)
    spent = state.count + state.num_trials >= budget - kept_back
    stationary = jax.lax.cond(
        precise | spent, lambda: stopping.is_stationary(state, box), lambda: precise & spent & False
    )
    # Many of them, because a minibatch can have a zero gradient by chance.
    is_flat = loop.num_flat == state.count
    outcomes = {
        EXACT: jnp.where(
            is_flat, state.count >= min(MAX_FAILURES, budget), stopping.is_settled(state)
        ),
        TOLERANCE: stationary & precise,
        NONFINITE: stopping.num_failures(state) >= min(MAX_FAILURES, budget),
        NOISE_LIMITED: spent & stationary & (tolerance is None),
        BUDGET: spent,
    }
    return jnp.select(list(outcomes.values()), list(outcomes), RUNNING).astype(jnp.int32)


def _descend(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    budget: int,
    state: QNGPState,
    start: Any,
    key: jax.Array,
    tolerance: jax.Array | None,
) -> _Loop:
    is_traced = flat.size_and_dtype(start)[0] <= DEFAULT_DENSE_UP_TO

    def row(state: QNGPState, value: jax.Array) -> Trace:
        estimate = state.average.params if is_traced else None
        return Trace(value, state.step_size, state.count + state.num_trials, estimate)

    def step(loop: _Loop) -> _Loop:
        index = loop.state.count
        gradient_key, trial_key = jax.random.split(jax.random.fold_in(key, index))
        value, gradient = objective.value_and_gradient(loop.params, gradient_key)
        updates, state = optimizer.update(
            gradient,
            loop.state,
            loop.params,
            value=value,
            value_fn=objective.value,
            key=trial_key,
            max_trials=budget - index - loop.state.num_trials - 1,
            _extent=loop.extent,
        )
        mean, x = numbers(state, state.average.params), numbers(state, loop.params)
        count = jnp.maximum(stopping.effective_count(state) / verification.SHORTENING, 1)
        rate = jnp.where(jnp.isfinite(value), 2 / (count + 1), 0)
        slopes = [jnp.any(leaf != 0) for leaf in jax.tree.leaves(gradient)]
        loop = _Loop(
            optax.apply_updates(loop.params, updates),
            state,
            jax.tree.map(lambda short, x: short + rate * (x - short), loop.short_average, x),
            jax.tree.map(lambda most, x: jnp.maximum(most, jnp.abs(x)), loop.extent, mean),
            jax.tree.map(lambda rows, new: rows.at[index].set(new), loop.trace, row(state, value)),
            loop.num_flat + (jnp.isfinite(value) & ~jnp.any(jnp.array(slopes))).astype(jnp.int32),
            loop.status,
        )
        return loop._replace(status=_status(loop, budget, tolerance))

    blank = jax.tree.map(
        lambda leaf: jnp.zeros((budget, *leaf.shape), leaf.dtype), row(state, state.step_size)
    )
    zero, x = jnp.zeros((), jnp.int32), numbers(state, start)
    first = _Loop(start, state, x, jax.tree.map(jnp.abs, x), blank, zero, zero)
    return jax.lax.while_loop(lambda loop: loop.status == RUNNING, step, varying_like(first))


def _verified(
    objective: Objective, budget: int, end: _Loop, start: Any, key: jax.Array
) -> tuple[Any, verification.Verification]:
    """The point to return, and what fresh evaluations say of it."""
    (state, box), checks = unbounded(end.state), verification.num_checks(budget)
    first_value, variance = end.trace.value[0], state.value_noise.variance

    def point(which: jax.Array) -> Any:
        short = as_tree(state, end.short_average, start)
        chosen = select(which == verification.SHORT, short, state.average.params)
        if box is not None:
            chosen = bounding.clipped(chosen, end.state.guard.low, end.state.guard.high)
        return select(which == verification.START, start, chosen)

    def sample_at(which: jax.Array) -> verification.Sample:
        def evaluate(key: jax.Array) -> tuple[jax.Array, Any]:
            value, gradient = objective.value_and_gradient(point(which), key)
            gradient = numbers(state, gradient)
            if box is not None:
                held = stopping.is_held(state, box)
                gradient = jax.tree.map(lambda g, held: jnp.where(held, 0, g), gradient, held)
            return value, gradient

        keys = jax.random.split(jax.random.fold_in(key, budget + which), max(checks, 1))
        return verification.sample(evaluate, keys, variance)

    is_due = _is_noisy(state) & (end.status != NONFINITE) & (end.status != EXACT) & (checks > 0)
    is_due &= state.count + state.num_trials + 3 * checks <= budget
    found = verification.verify(sample_at, first_value, checks, is_due)
    # Untested, the last value that was kept must serve.
    last = jnp.where(stopping.age(state) < 1, state.value_noise.expected, first_value)
    is_worse = last - first_value > verification.DEVIATIONS * jnp.sqrt(2 * variance)
    rise = jnp.where(is_due, found.rise, jnp.where(is_worse, last - first_value, 0))
    which = jnp.where(found.is_short, verification.SHORT, verification.LONG)
    return point(jnp.where(rise > 0, verification.START, which)), found._replace(rise=rise)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    budget: int,
    start: Any,
    key: jax.Array,
    tolerance: jax.Array | None,
    ends: tuple[Any, Any] | None,
) -> MinimizeResult | MinimizeResultWithAux:
    state = optimizer.init(start)
    if not isinstance(state, QNGPState):
        raise TypeError("`optimizer` must come from qn.qngp(...). Run others in your own loop.")
    if isinstance(state.guard, bounding.Bounded):
        if ends is not None:
            raise ValueError("`bounds` are given to both `minimize` and its `optimizer`. Keep one.")
        ends = state.guard.low, state.guard.high
    if ends is not None:
        start = bounding.clipped(start, *ends)
        state = with_bounds(optimizer.init(start), *ends)
    if jax.sharding.get_abstract_mesh().manual_axes:
        start = varying_like(start, objective.value(start, key))

    budget -= objective.has_aux
    end = _descend(objective, optimizer, budget, state, start, key, tolerance)
    params, found = _verified(objective, budget, end, start, key)
    excess = stopping.excess_loss(*unbounded(end.state))
    excess *= jnp.where(found.is_short, verification.SHORTENING, 1)
    is_rough = found.is_short & (False if tolerance is None else excess > tolerance)
    status = jnp.where(
        (end.status < BUDGET) & (found.has_failed | is_rough), UNAVERAGED, end.status
    )
    # A start that was already at the minimum beats any average, by about the average's error.
    slack = 10 * excess + 16 * flat.resolution(start) * jnp.abs(end.trace.value[0])
    status = jnp.where(found.rise > jnp.where(status < BUDGET, slack, 0), WORSE, status)
    spent = end.state.count + end.state.num_trials + objective.has_aux
    result = MinimizeResult(
        params=params,
        converged=status < BUDGET,
        status=status,
        excess_loss=jnp.where((status == NONFINITE) | (status == WORSE), jnp.inf, excess),
        num_evaluations=spent + found.num_tested * verification.num_checks(budget),
        num_steps=end.state.count,
        num_nonfinite=end.state.num_nonfinite + found.num_nonfinite,
        trace=end.trace,
    )
    if not objective.has_aux:
        return result
    return MinimizeResultWithAux(
        *result, objective.aux(params, jax.random.fold_in(key, budget + 3))
    )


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
) -> Any:
    """Minimises the expected value of a noisy function with `qngp`.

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
    bounding.check_pair(bounds)
    params, static = split_static(params)
    params = float_tree(params)
    for path, leaf in jax.tree.leaves_with_path(params):
        if not _checks.is_traced(leaf) and not np.isfinite(np.asarray(leaf, complex)).all():
            name = jax.tree_util.keystr(path)
            raise ValueError(f"`params{name}` holds NaN or infinity. Start from finite values.")
    if flat.size_and_dtype(params)[0] == 0:
        raise ValueError("`params` is empty. Give at least one number to optimise.")
    objective = Objective.of(fun, static, key is not None, has_gradient, has_aux)
    key = jax.random.key(0) if key is None else _checks.typed_key(key)
    result = _run(
        objective.as_it_is_now(params, key),
        optimizer or _DEFAULT_OPTIMIZER,
        budget,
        params,
        key,
        tolerance,
        None if bounds is None else bounding.ends(bounds, params),
    )
    if not _checks.is_traced(result):
        count = int(result.num_steps)
        result = result._replace(trace=jax.tree.map(lambda rows: rows[:count], result.trace))
    return result._replace(params=static.joined(result.params))
