"""The stochastic Armijo search: the paper's Algorithm 1."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax import _checks
from qngp_jax._arrays import all_finite
from qngp_jax.optimize import flat

Trial = Callable[[jax.Array, jax.Array], jax.Array]


class Search(NamedTuple):
    step_size: jax.Array
    passed: jax.Array
    value: jax.Array  # at the last trial
    num_trials: jax.Array
    num_nonfinite: jax.Array


def check_search_options(
    sufficient_decrease: Any, backtrack: Any, decay_after: Any, search_until: Any
) -> None:
    _checks.in_range("sufficient_decrease", sufficient_decrease, 0, 1, "()")
    _checks.in_range("backtrack", backtrack, 0, 1, "()")
    _checks.in_range("decay_after", decay_after, 0, math.inf, "(]")
    _checks.in_range("search_until", search_until, 0, math.inf, "[)")


def harmonic_step_size(count: jax.Array, decay_after: Any, dtype: Any) -> jax.Array:
    """min(1, ξ / k), with k counted from one."""
    return jnp.minimum(1, jnp.asarray(decay_after, dtype) / count.astype(dtype))


def scalar(name: str, value: Any, dtype: Any) -> jax.Array:
    if isinstance(value, tuple) or jnp.size(value) != 1:
        raise ValueError(
            f"{name} must be one real number. Return the loss alone, summed or averaged."
        )
    return jnp.asarray(value, dtype).reshape(())


def bind_trial(
    value: Any, value_fn: Callable[..., Any] | None, params: Any, extra: dict[str, Any]
) -> Trial | None:
    """`trial(step, index)`: the objective after a flat step. None where there is no search."""
    if value_fn is None:
        return None
    if value is None:
        raise ValueError(
            "`value_fn` needs `value`, the objective at `params`. Pass both or neither."
        )
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):
        raise ValueError(
            "Inside optax.masked or optax.partition the line search sees only some parameters, "
            "so it cannot call `value_fn`. Leave `value_fn` out: gradients alone are enough."
        )
    signature = inspect.signature(value_fn)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        names = list(signature.parameters)[1:]
        extra = {name: item for name, item in extra.items() if name in names}
    try:
        signature.bind(params, **extra)
    except TypeError as error:
        raise TypeError(
            f"`value_fn` cannot be called: {error}. Pass its other arguments to `update` by name."
        ) from None

    def trial(step: jax.Array, index: jax.Array) -> jax.Array:
        arguments = dict(extra)
        if arguments.get("key") is not None:
            # Far from the small numbers that a caller's own split or fold_in would use.
            arguments["key"] = jax.random.fold_in(arguments["key"], index + 0x51A7E000)
        moved = optax.apply_updates(params, flat.unflatten(step, params))
        return scalar("The result of `value_fn`", value_fn(moved, **arguments), step.dtype)

    return trial


def backtracking_search(
    trial: Trial | None,
    direction: jax.Array,
    step_size: jax.Array,
    *,
    ceiling: jax.Array,
    slope: jax.Array,
    backtrack: Any,
    max_trials: jax.Array,
) -> Search:
    """Shrinks α until f(x + α p) ≤ ceiling + α slope, or the trials run out."""
    none = jnp.zeros((), jnp.int32)
    start = Search(step_size, jnp.array(False), jnp.zeros_like(step_size), none, none)
    if trial is None:
        return start

    def attempt(search: Search) -> Search:
        value = trial(search.step_size * direction, search.num_trials)
        finite = jnp.isfinite(value)
        passed = finite & (value <= ceiling + search.step_size * slope)
        return Search(
            search.step_size * jnp.where(passed, 1, jnp.asarray(backtrack, step_size.dtype)),
            passed,
            value,
            search.num_trials + 1,
            search.num_nonfinite + ~finite,
        )

    search = jax.lax.while_loop(lambda s: ~s.passed & (s.num_trials < max_trials), attempt, start)
    return search._replace(step_size=jnp.where(jnp.isfinite(search.value), search.step_size, 0))


class StochasticLinesearchState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array
    num_trials: jax.Array
    num_nonfinite: jax.Array


def scale_by_stochastic_linesearch(
    *,
    sufficient_decrease: float = 1e-4,
    backtrack: float = 0.5,
    decay_after: float = 50.0,
    search_until: int = 100,
) -> optax.GradientTransformationExtraArgs:
    """Scales a downhill direction p by a step size α from the paper's Algorithm 1.

    At step k = 1, 2, ..., α starts at min(1, ξ / k) and is multiplied by ρ, at most τ - k times,
    while f(x + α p) > f(x) + c α gᵀp.

    Call `update(p, state, params, value=, value_fn=, grad=, **kwargs)`. `value_fn` receives those
    of the `kwargs` that it names, and one named `key` is made fresh for each trial. Without
    `value_fn` there is no search, and without `grad` any decrease passes. If the last trial is
    not finite the step is zero.

    Args:
      sufficient_decrease: c.
      backtrack: ρ.
      decay_after: ξ.
      search_until: τ.
    """
    check_search_options(sufficient_decrease, backtrack, decay_after, search_until)

    def init(params: optax.Params) -> StochasticLinesearchState:
        count, trials, nonfinite = (jnp.zeros((), jnp.int32) for _ in range(3))
        step_size = jnp.ones((), flat.size_and_dtype(params)[1])
        return StochasticLinesearchState(count, step_size, trials, nonfinite)

    def update(
        updates: Any,
        state: StochasticLinesearchState,
        params: Any = None,
        *,
        value: Any = None,
        value_fn: Callable[..., Any] | None = None,
        grad: Any = None,
        **extra: Any,
    ) -> tuple[Any, StochasticLinesearchState]:
        like = updates if params is None and value_fn is None else params
        direction = flat.flatten_pair(updates, like)[1]
        dtype = direction.dtype
        count = optax.safe_increment(state.count)
        slope = jnp.zeros((), dtype) if grad is None else flat.flatten(grad, dtype) @ direction
        ceiling = scalar("`value`", 0 if value is None else value, dtype)
        finite = all_finite(direction, slope, ceiling)
        search = backtracking_search(
            bind_trial(value, value_fn, params, extra),
            direction,
            harmonic_step_size(count, decay_after, dtype),
            ceiling=ceiling,
            slope=jnp.asarray(sufficient_decrease, dtype) * slope,
            backtrack=backtrack,
            max_trials=jnp.where(finite, search_until - count, 0),
        )
        step = jnp.where(finite, search.step_size * direction, 0)
        return flat.unflatten(step, like), StochasticLinesearchState(
            count,
            search.step_size,
            state.num_trials + search.num_trials,
            state.num_nonfinite + search.num_nonfinite + ~finite,
        )

    return optax.GradientTransformationExtraArgs(init, update)
