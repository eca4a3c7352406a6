"""One step of the optimiser, the same at every size:

    accept or roll back  →  learn the curvature  →  average  →  direction  →  step length

A run has an age: the number of steps for which its gradients have looked like noise. At zero it is
a trust-region quasi-Newton method. As the age grows, steps decay, gain momentum and are averaged.
A mean gradient that stands out from the noise turns the age back.
"""

import jax
import jax.numpy as jnp
import optax

from qngp_jax._arrays import all_finite, select, when
from qngp_jax.optimize import acceptance, learning, planning
from qngp_jax.optimize.acceptance import Outcome
from qngp_jax.optimize.bounds import Box
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.options import Options
from qngp_jax.optimize.solver_state import Point, Purpose, QNGPState
from qngp_jax.optimize.vector import Vector, where

BLOW_UP_AFTER = 3  # outliers in a row, each uphill of the average


def step(
    options: Options,
    layout: Layout,
    state: QNGPState,
    new: Point,
    hessian: jax.Array | None,
    box: Box | None,
    has_value: bool,
) -> tuple[Vector, QNGPState, jax.Array]:
    """The update from `new.x`, the new state, and the update's slope if a search may shorten it."""
    before, x, is_quiet = state, new.x, state.is_quiet
    is_finite = all_finite(new)
    is_first = ~state.has_begun & is_finite & new.gradient.any()
    base = select(state.has_begun | ~is_finite, state.base, new)
    new = select(is_finite, new, base)
    failures = jnp.where(is_finite, 0, state.alarms.nonfinite + 1)
    state = state._replace(count=optax.safe_increment(state.count), base=base)

    is_repeat = (state.plan.purpose == Purpose.REPEAT) | ~(new.x - base.x).any()
    is_repeat &= is_finite & state.has_begun
    is_uphill = jnp.array(False)
    if options.safeguards:
        is_uphill, state = acceptance.judged(options, layout, state, new, failures)
        is_uphill &= state.has_begun & ~is_repeat
        state = state._replace(
            noise=when(
                is_repeat, lambda noise: acceptance.after_repeat(noise, base, new), state.noise
            )
        )
    is_accepted = is_finite & ~is_uphill
    seen = Outcome(is_finite, is_first, is_repeat, is_accepted, is_accepted)
    state = learning.with_feedback(layout, state, new, seen)

    free = new.gradient
    if box is not None:
        assert state.pressure is not None
        aimed = where(state.plan.purpose == Purpose.STEP, base.x + state.plan.step, new.x)
        rate = 1 / (1 + state.average.age / 2)
        pressure = box.pressed(new.x, aimed, new.gradient, state.pressure, rate, layout.resolution)
        pressure = where(is_accepted, pressure, state.pressure)
        state, free = state._replace(pressure=pressure), where(pressure, free.zeros(), free)
    state, seen, believed = learning.learned(options, layout, state, new, free, seen, has_value)
    if hessian is not None:
        state = learning.with_hessian_scale(layout, before, state, hessian)
    # The point that the next step does not start from goes into the memory.
    lowered = base.gradient + (new.gradient - base.gradient) * believed
    memory = state.memory.stored(
        where(seen.is_kept, base.x, new.x),
        where(seen.is_kept, base.gradient, lowered),
        is_finite & before.has_begun & (believed > 0),
    )
    state = state._replace(
        base=select(seen.is_kept, new, base),
        memory=memory,
        curvature=state.curvature.refreshed(layout, state.average.age),
        num_nonfinite=state.num_nonfinite + ~is_finite,
        alarms=state.alarms._replace(nonfinite=failures),
    )
    blows_up = (state.alarms.outliers >= BLOW_UP_AFTER) | (failures == BLOW_UP_AFTER)
    blows_up &= ~is_quiet & options.safeguards
    state = when(blows_up, learning.rolled_back, state)
    state, is_told = learning.told(options, layout, state, hessian, seen)
    planned, step = planning.planned(options, layout, state, box, seen, is_told, has_value)

    # One evaluation that is not finite may be a bad batch, and changes nothing. Two are no chance.
    has_begun = before.has_begun | is_first
    waits = ~has_begun | (failures == 1)
    returns = blows_up | (~is_finite & ~(is_quiet & options.safeguards))
    stays = waits | returns
    purpose = jnp.where(waits, state.plan.purpose, Purpose.RETURN)
    state = state._replace(
        step_size=jnp.where(stays, 0, planned.step_size),
        plan=select(stays, state.plan._replace(purpose=purpose), planned.plan),
        noise=planned.noise._replace(loudness=jnp.where(has_begun, planned.noise.loudness, 0)),
    )
    back = (state.base.x - x).map(lambda gap: jnp.where(jnp.isfinite(gap), gap, 0))
    back = where((seen.is_accepted & ~blows_up) | waits, back.zeros(), back)
    step = where(stays, step.zeros(), step)
    may_search = seen.is_kept & ~stays & (state.plan.purpose == Purpose.STEP)
    # An average that lags gives way to the iterate, in proportion to their errors.
    estimate = state.base.x + state.average.offset / (1 + state.plan.lag)
    average = state.average._replace(params=layout.tree(estimate))
    slope = jnp.where(may_search, state.base.gradient @ step, jnp.nan)
    return back + step, state._replace(average=average), slope
