"""The stochastic Armijo search: the paper's Algorithm 1."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax import _checks
from qngp_jax._arrays import all_finite, varying_like
from qngp_jax.optimize.arguments import bind_value_fn, differentiated, scalar
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.vector import where

Trial = Callable[[jax.Array, jax.Array], jax.Array]  # from a step size and the trial's number


class Search(NamedTuple):
    step_size: jax.Array
    passed: jax.Array
    value: jax.Array  # at the last trial
    earlier_value: jax.Array  # at the one before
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


def backtracking_search(
    trial: Trial | None,
    step_size: jax.Array,
    *,
    ceiling: jax.Array,
    slope: jax.Array,
    backtrack: Any,
    max_trials: jax.Array,
) -> Search:
    """Shrinks α until f(x + α p) ≤ ceiling + α slope, or the trials run out."""
    none, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(step_size)
    start = Search(step_size, jnp.array(False), zero, zero, none, none)
    if trial is None:
        return start

    def attempt(search: Search) -> Search:
        value = trial(search.step_size, search.num_trials)
        finite = jnp.isfinite(value)
        passed = finite & (value <= ceiling + search.step_size * slope)
        return Search(
            search.step_size * jnp.where(passed, 1, jnp.asarray(backtrack, step_size.dtype)),
            passed,
            value,
            search.value,
            search.num_trials + 1,
            search.num_nonfinite + ~finite,
        )

    return jax.lax.while_loop(
        lambda search: ~search.passed & (search.num_trials < max_trials),
        attempt,
        varying_like(start, ceiling, slope, max_trials),
    )


def finite_step_size(search: Search) -> jax.Array:
    return jnp.where(jnp.isfinite(search.value), search.step_size, 0)


def disagrees(search: Search, value: jax.Array, backtrack: Any) -> jax.Array:
    """Whether the values rise in proportion to the step, where the gradients promise a fall.

    They do when a chain adds weight decay. Beyond an overshoot the rise shrinks faster than that.
    """
    share = (search.value - value) / (search.earlier_value - value)
    is_linear = (share > backtrack**1.5) & (share < backtrack**0.5)
    return ~search.passed & (search.num_trials > 1) & is_linear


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
      sufficient_decrease: c, the share of the predicted decrease that a step must achieve.
      backtrack: ρ, the factor by which a failed step is shortened.
      decay_after: ξ, the step from which step sizes fall.
      search_until: τ, the step at which the search ends.

    Returns:
      An optax transformation.

    Examples:
      >>> search, w, loss = qn.scale_by_stochastic_linesearch(), jnp.ones(1), lambda w: w @ w
      >>> step, _ = search.update(-4 * w, search.init(w), w, value=1.0, grad=2 * w, value_fn=loss)
      >>> print(step)
      [-1.]
    """
    check_search_options(sufficient_decrease, backtrack, decay_after, search_until)

    def init(params: optax.Params) -> StochasticLinesearchState:
        count, trials, nonfinite = (jnp.zeros((), jnp.int32) for _ in range(3))
        step_size = jnp.ones((), Layout(params).dtype)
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
        like, whole = differentiated(updates, like)
        layout = Layout(like, 0)
        dtype, direction = layout.dtype, layout.vector(updates)
        value_after = bind_value_fn(value, value_fn, like, whole, extra, dtype)

        def trial(step_size: jax.Array, index: jax.Array) -> jax.Array:
            assert value_after is not None
            return value_after(layout.tree(direction * step_size), index)

        count = optax.safe_increment(state.count)
        slope = jnp.zeros((), dtype) if grad is None else layout.vector(grad) @ direction
        ceiling = scalar("`value`", 0 if value is None else value, dtype)
        finite = all_finite(direction, slope, ceiling)
        search = backtracking_search(
            None if value_after is None else trial,
            harmonic_step_size(count, decay_after, dtype),
            ceiling=ceiling,
            slope=jnp.asarray(sufficient_decrease, dtype) * slope,
            backtrack=backtrack,
            max_trials=jnp.where(finite, search_until - count, 0),
        )
        step = where(finite, direction * finite_step_size(search), 0)
        return layout.tree(step), StochasticLinesearchState(
            count,
            finite_step_size(search),
            state.num_trials + search.num_trials,
            state.num_nonfinite + search.num_nonfinite + ~finite,
        )

    return optax.GradientTransformationExtraArgs(init, update)
