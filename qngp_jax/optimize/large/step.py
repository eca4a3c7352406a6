"""One step for many parameters: by secants while the noise allows, and adaptive from then on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax.optimize import flat
from qngp_jax.optimize.averaging import update_average
from qngp_jax.optimize.bounds import Box
from qngp_jax.optimize.flat import Parts
from qngp_jax.optimize.large import adaptive, secants
from qngp_jax.optimize.large.parts import each, mean_square, total, when
from qngp_jax.optimize.state import Evaluation, Options, QNGPState, ValueNoise, search_along

HELD_DEVIATIONS = 2.0


class Large(NamedTuple):
    is_noisy: jax.Array
    num_failures: jax.Array  # non-finite evaluations in a row
    secants: secants.Secants
    adaptive: adaptive.Adaptive

    @classmethod
    def empty(cls, x: Parts, num_pairs: int) -> "Large":
        is_noisy, num_failures = (jnp.zeros((), jnp.int32) for _ in range(2))
        return cls(is_noisy, num_failures, secants.empty(x, num_pairs), adaptive.empty(x))


def is_pressed(state: QNGPState, x: Parts, box: Box) -> Parts:
    """Which coordinates lie on a bound that the mean gradient clearly pushes them against."""
    steps = state.calibration.adaptive
    chance = HELD_DEVIATIONS**2 / adaptive.effective_count(steps.age)
    return each(
        lambda g, v, x, a, b: jnp.where(g > 0, x <= a, x >= b) & (g**2 > chance * v),
        state.average.gradient,
        steps.energy,
        x,
        box.low,
        box.high,
    )


def _by_secants(
    options: Options, state: QNGPState, seen: Evaluation, is_finite: jax.Array, box: Box | None
) -> tuple[Parts, QNGPState, jax.Array]:
    large = state.calibration
    variance = state.value_noise.variance_given(seen.value)
    new, is_kept, is_useful, slope = secants.advance(large.secants, seen, is_finite, variance, box)
    may_search = is_kept & is_useful & (slope < 0)
    size, search = search_along(
        options, seen, new.step, jnp.ones_like(slope), slope, variance, may_search, state.count
    )
    has_begun = new.num_points > 0
    update = each(
        lambda s, point, x: jnp.where(has_begun & jnp.isfinite(x), point - x + size * s, 0),
        new.step,
        new.point,
        seen.x,
    )
    # Adaptive steps begin no longer than the last of these.
    floors = adaptive.floors_at(new.point)
    last = jnp.stack(each(mean_square, new.step)) / adaptive.FIRST_LEVEL**2
    floors = jnp.where((new.num_pairs > 0) & (last > 0), jnp.minimum(floors, last), floors)
    large = large._replace(
        is_noisy=~is_useful & is_kept,
        secants=new._replace(damping=new.damping * jnp.where(size > 0, 1, search.step_size)),
        adaptive=large.adaptive._replace(floors=floors),
    )
    new_state = state._replace(
        step_size=size * new.share,
        num_trials=state.num_trials + search.num_trials,
        num_nonfinite=state.num_nonfinite + search.num_nonfinite,
        calibration=large,
        value_noise=ValueNoise(variance, new.value, has_begun & (new.since_repeat < 0)),
    )
    return update, new_state, is_kept.astype(slope.dtype)


def _scalars(state: Any) -> QNGPState:
    return state._replace(calibration=None, average=None)


def step(
    options: Options, state: QNGPState, seen: Evaluation, box: Box | None
) -> tuple[Parts, QNGPState, Box | None]:
    """As `dense.step`."""
    dtype = seen.value.dtype
    is_finite = jnp.isfinite(total(lambda x, g: g**2 + 0 * x, seen.x, seen.gradient) + seen.value)
    failures = jnp.where(is_finite, 0, state.calibration.num_failures + 1)
    # One non-finite evaluation may be a bad batch, and changes nothing. Two mean a bad place.
    waits = failures == 1

    def by_secants(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        update, new, rate = _by_secants(
            options, state._replace(calibration=carry[1]), seen, is_finite, box
        )
        return update, new.calibration, rate, _scalars(new)

    def adaptively(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        large, mean = carry[1], flat.parts(state.average.params, dtype)
        new, is_usual = adaptive.step(large.adaptive, seen.x, seen.gradient, mean, ~is_finite)
        if box is not None:
            steps = each(
                lambda s, held, x, a, b: jnp.where(held, 0, jnp.clip(s, a - x, b - x)),
                new.last_step,
                is_pressed(state, seen.x, box),
                seen.x,
                box.low,
                box.high,
            )
            new = new._replace(last_step=steps)
        rate = jnp.where(is_usual, adaptive.averaging_rate(new.age), 0)
        return (
            new.last_step,
            large._replace(adaptive=new),
            rate,
            carry[3]._replace(step_size=new.level),
        )

    rest = _scalars(state._replace(step_size=0 * state.step_size))
    carry = (each(jnp.zeros_like, seen.x), state.calibration, jnp.zeros((), dtype), rest)
    given = (seen.x, seen.gradient, seen.value)
    carry = when((carry[1].is_noisy == 0) & ~waits, by_secants, carry, given)
    update, large, rate, rest = when((carry[1].is_noisy != 0) & ~waits, adaptively, carry, given)
    new = rest._replace(
        count=optax.safe_increment(state.count),
        num_nonfinite=rest.num_nonfinite + ~is_finite,
        calibration=large._replace(num_failures=failures),
        average=update_average(state.average, seen.x, seen.gradient, rate),
    )
    return update, new, box
