"""The optimiser: the GP direction, the line search, the safeguards and the average, joined."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax._arrays import all_finite, full_precision, select
from qngp_jax.hessian.kernels import Kernel
from qngp_jax.optimize import clock, flat, linesearch
from qngp_jax.optimize import safeguards as guards
from qngp_jax.optimize.averaging import Average, start_average, update_average
from qngp_jax.optimize.calibration import Calibration
from qngp_jax.optimize.direction import HessianModel

MAX_TRIALS = 8
SLACK_DEVIATIONS = 3.0


class ValueNoise(NamedTuple):
    variance: jax.Array
    expected: jax.Array  # an earlier evaluation at the point that comes next
    has_expected: jax.Array


class QNGPState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array  # the last step, as a multiple of the quasi-Newton step
    num_trials: jax.Array  # calls of `value_fn`
    num_nonfinite: jax.Array  # gradients, values and trials that were set aside
    calibration: Calibration
    guard: guards.Guard
    value_noise: ValueNoise
    average: Average


class _Proposal(NamedTuple):
    direction: jax.Array
    step_size: jax.Array
    may_move: jax.Array
    fallback: jax.Array  # the step to take otherwise


def _value_variance(noise: ValueNoise, value: jax.Array) -> jax.Array:
    sample = (value - noise.expected) ** 2 / 2
    updated = noise.variance + jnp.where(noise.variance == 0, 1, 0.3) * (sample - noise.variance)
    return jnp.where(noise.has_expected & jnp.isfinite(updated), updated, noise.variance)


def qngp(
    *,
    memory: int | None = None,
    prior_mean: Any = None,
    kernel: Kernel | None = None,
    gradient_noise: Any = None,
    min_curvature: float | None = None,
    observation: str = "line_integral",
    dense_up_to: int | None = None,
    sufficient_decrease: float = 1e-4,
    backtrack: float = 0.5,
    decay_after: float | None = None,
    search_until: int | None = None,
    safeguards: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """A stochastic quasi-Newton optimiser that needs no tuning.

    `update(grads, state, params)` works on gradients alone. Given `value=` and `value_fn=` too, it
    runs a line search while values can tell good steps from bad; `value_fn` receives the further
    keywords that it names, and `max_trials=` limits its calls. Read the estimate with
    `averaged_params(state)`. Now and then an update is zero, to measure the noise, or undoes the
    one before.

    The first seven options are those of `scale_by_gp_hessian` and the next four those of
    `scale_by_stochastic_linesearch`. Whatever is None is calibrated. With all of the paper's
    quantities given and `safeguards=False`, this is its Algorithm 2.

    Args:
      safeguards: whether to limit the growth of steps, undo those that went uphill, repeat
        evaluations to measure the noise, and allow for noise in the Armijo test.

    Reference:
      Wills and Schön, "Stochastic quasi-Newton with line-search regularization".
    """
    model = HessianModel(
        memory, prior_mean, kernel, gradient_noise, min_curvature, observation, dense_up_to
    )
    linesearch.check_search_options(sufficient_decrease, backtrack, decay_after, search_until)

    def init(params: optax.Params) -> QNGPState:
        size, dtype = flat.size_and_dtype(params)
        count, trials, nonfinite = (jnp.zeros((), jnp.int32) for _ in range(3))
        return QNGPState(
            count,
            jnp.zeros((), dtype),
            trials,
            nonfinite,
            model.init(params),
            guards.Guard.empty(size, dtype),
            ValueNoise(jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.array(False)),
            start_average(params),
        )

    def full_step(count: jax.Array, calibration: Calibration) -> jax.Array:
        age = calibration.clock.age
        if decay_after is None:
            return clock.step_size(age, calibration.clock.drift.size)
        return linesearch.harmonic_step_size(count, decay_after, age.dtype)

    @full_precision
    def propose(
        state: QNGPState, x: jax.Array, gradient: jax.Array, value: jax.Array, resolution: float
    ) -> tuple[_Proposal, QNGPState]:
        """Learns from the evaluation at x, and chooses where to search next."""
        before, guard = state.calibration, state.guard
        repeat = guards.is_repeat(guard, before, x, resolution)
        uphill = guards.overshot(before, x, gradient) & ~repeat & safeguards
        trusted = state.step_size / full_step(state.count, before)
        scaled, learned = model.advance(
            before,
            x,
            gradient,
            resolution=resolution,
            is_repeat=repeat,
            accept=~uphill,
            trusted=trusted,
        )
        finite = all_finite(x, gradient, value, scaled)
        learned = select(finite, learned, before)
        kept = finite & ~uphill
        # One non-finite evaluation may be a bad batch. A second means a bad place.
        failures = jnp.where(finite, 0, guard.num_failures + 1)
        retreat = jnp.where(finite, uphill, failures > 1) & (before.memory.count > 0)
        guard = select(kept & ~repeat, guards.after_success(guard, learned.frame, gradient), guard)
        cut = jnp.where(finite, jnp.where(uphill, 0.5, 1), jnp.where(failures == 2, 0.25, 1))
        guard = guard._replace(num_failures=failures, damping=cut * guard.damping)

        count = optax.safe_increment(state.count)
        step_size = full_step(count, learned)
        may_move = kept
        fallback = jnp.where(retreat & jnp.isfinite(x), before.memory.iterates[-1] - x, 0)
        if safeguards:
            step_size *= guards.trusted_share(guard, learned.frame, step_size * scaled)
            may_move &= ~guards.needs_pause(learned)
            guard = guards.check_for_stall(guard, learned, went_down=kept & ~repeat)
            guard = guard._replace(is_probing=guard.is_probing & may_move)
            may_move &= ~guard.is_probing
            fallback = jnp.where(
                guard.is_probing, -jnp.sign(gradient) * guards.rounding(x), fallback
            )
        average = update_average(state.average, x, gradient, learned.clock.age)
        return _Proposal(-scaled, step_size, may_move, fallback), state._replace(
            count=count,
            num_nonfinite=state.num_nonfinite + ~finite,
            calibration=learned,
            guard=guard,
            average=select(kept, average, state.average),
        )

    def update(
        updates: Any,
        state: QNGPState,
        params: Any = None,
        *,
        value: Any = None,
        value_fn: Callable[..., Any] | None = None,
        grad: Any = None,
        max_trials: Any = None,
        **extra: Any,
    ) -> tuple[Any, QNGPState]:
        del grad  # the updates are the gradient
        x, gradient = flat.flatten_pair(updates, params)
        if x.size == 0:
            return updates, state
        trial = linesearch.bind_trial(value, value_fn, params, extra)
        value = linesearch.scalar("`value`", 0 if value is None else value, x.dtype)
        proposal, new = propose(state, x, gradient, value, flat.resolution(params))

        variance = _value_variance(state.value_noise, value)
        deviation = jnp.sqrt(variance) + 4 * flat.resolution(params) * jnp.abs(value)
        slope = jnp.sum(gradient * proposal.direction)
        if search_until is None:
            informative = -proposal.step_size * slope > deviation
            allowed = jnp.where(informative & (new.calibration.clock.age < 1), MAX_TRIALS, 0)
        else:
            allowed = search_until - new.count
        if max_trials is not None:
            allowed = jnp.minimum(allowed, max_trials)
        search = linesearch.backtracking_search(
            trial,
            proposal.direction,
            proposal.step_size,
            ceiling=value + SLACK_DEVIATIONS * deviation if safeguards else value,
            slope=jnp.asarray(sufficient_decrease, x.dtype) * slope,
            backtrack=backtrack,
            max_trials=jnp.where(proposal.may_move, allowed, 0),
        )
        step_size = search.step_size
        if search_until is None:
            # If no length helps, the values disagree with the gradients, as when a chain adds
            # weight decay. The gradients decide.
            disagree = ~search.passed & (search.num_nonfinite == 0)
            step_size = jnp.where(disagree, proposal.step_size, step_size)
        step_size = jnp.where(proposal.may_move, step_size, 0)
        step = jnp.where(proposal.may_move, step_size * proposal.direction, proposal.fallback)
        blocked = ~jnp.isfinite(search.value)
        damping = new.guard.damping * jnp.where(blocked, search.num_trials**-2.0, 1)
        new = new._replace(
            step_size=step_size,
            num_trials=new.num_trials + search.num_trials,
            num_nonfinite=new.num_nonfinite + search.num_nonfinite,
            guard=new.guard._replace(last_step=step, damping=damping),
            value_noise=ValueNoise(
                variance,
                jnp.where(search.passed, search.value, jnp.where(jnp.isfinite(value), value, 0)),
                search.passed | (jnp.all(step == 0) & jnp.isfinite(value)),
            ),
        )
        return flat.unflatten(step, params), select(jnp.array(True), new, state)

    return optax.GradientTransformationExtraArgs(init, update)
