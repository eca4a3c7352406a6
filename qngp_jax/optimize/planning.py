"""What to evaluate next: a quasi-Newton step, a repeat that measures the noise, or a probe."""

import jax
import jax.numpy as jnp

from qngp_jax._arrays import all_finite, ratio, sometimes
from qngp_jax.optimize import directions
from qngp_jax.optimize.acceptance import Outcome
from qngp_jax.optimize.bounds import Box
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.options import Options
from qngp_jax.optimize.solver_state import Purpose, QNGPState
from qngp_jax.optimize.vector import Vector, where

REPEAT_EVERY = 10.0
MOST_PROBED = 16  # parameters, beyond which a probe of each would use up a small budget
PROBE = 0.5  # of each parameter's scale
PROBED_REACH = 8.0


def first_reach(size: int, has_value: bool) -> float:
    """The share of each scale that the first steps may cover.

    Only values can tell that a long step has left the basin. In many directions it seldom pays.
    """
    return max(0.1, has_value * min(1, MOST_PROBED / size) ** 0.5)


def _probe(state: QNGPState, box: Box | None, index: jax.Array) -> tuple[jax.Array, Vector]:
    """The next coordinate from `index` on that is worth a probe, or the size if none is, and that.

    Amid noise, short steps show no curvature, and one long one along each coordinate shows it all.
    A coordinate without noise needs none. Noise along the gradient alone suggests that all other
    directions are flat, and probes would make up slopes there.
    """
    scale, size = state.curvature.bases[0].scale[0], state.base.x.parts[0].size
    gradient, noise = (v.parts[0] * scale for v in (state.base.gradient, state.noise.newer))
    first, second = (ratio(v, jnp.max(jnp.abs(v))) for v in (gradient, noise))
    is_parallel = (first @ second) ** 2 > (1 - 30 * jnp.finfo(scale.dtype).eps) * (
        first @ first
    ) * (second @ second)
    is_due = (jnp.arange(size) >= index) & (noise != 0) & ~(is_parallel & (size > 1))
    found = jnp.where(is_due.any(), jnp.argmax(is_due), size)
    lengths = PROBE * scale * jnp.where(gradient > 0, -1, 1)
    probe = Vector((jnp.where(jnp.arange(size) == found, lengths, 0),))
    if box is None:
        return found, probe
    down, up = (box.limited(state.base.x, way) for way in (probe, -probe))
    return found, where(2 * abs(down).max() >= abs(up).max(), down, up)


def planned(
    options: Options,
    layout: Layout,
    state: QNGPState,
    box: Box | None,
    seen: Outcome,
    is_told: jax.Array,
    has_value: bool,
) -> tuple[QNGPState, Vector]:
    """The step from the base: a quasi-Newton one, none to measure the noise, or a probe."""
    plan, noise, base = state.plan, state.noise, state.base
    is_held = None if state.pressure is None else state.pressure.map(lambda p: p != 0)
    is_local = state.is_quiet | (options.kernel is not None)
    found = directions.amid_noise(options, layout, state)

    def local() -> directions.Direction:
        given = is_held, ~is_told, first_reach(layout.size, has_value)
        return directions.by_gaussian_process(options, layout, state, *given)

    found = sometimes(is_local, local, found)
    step = state.curvature.step_from(layout, found.coordinates)
    step, reach = where(all_finite(found.reach, step), step, 0), jnp.nan_to_num(found.reach, nan=1)
    if box is not None:
        assert state.pressure is not None
        is_wary = is_local & ~seen.is_kept
        step = box.feasible(base.x, step, base.gradient, state.pressure, is_local, is_wary)

    purpose = jnp.where(seen.is_accepted & ~seen.is_kept, Purpose.RETURN, Purpose.STEP)
    is_noisy = (found.loudness > 0) | (noise.value_variance > 0)
    has_failed = ~seen.is_kept & (plan.purpose != Purpose.PROBE)
    # An objective that has shown no noise is rarely worth checking again.
    staleness = noise.staleness + jnp.where(is_noisy, 1.0 + has_failed, 0.02 + 0.2 * has_failed)
    num_probes = plan.num_probes + (plan.purpose == Purpose.PROBE)
    if options.safeguards:
        # Known noise leaves only the values' to be measured.
        may_repeat = state.is_quiet & (options.gradient_noise is None or has_value)
        repeats = may_repeat & (staleness > REPEAT_EVERY) & (seen.is_kept | is_noisy)
        if has_value and layout.is_dense and layout.size <= MOST_PROBED and options.kernel is None:
            num_probes, probe = _probe(state, box, jnp.where(is_told, layout.size, num_probes))
            probes = num_probes < layout.size
            step, purpose = where(probes, probe, step), jnp.where(probes, Purpose.PROBE, purpose)
            reach = jnp.where(probes, PROBED_REACH * layout.size**0.5, reach)
        # A step of the caller's own curvature comes first.
        purpose = jnp.where(repeats & ~(seen.is_first & is_told), Purpose.REPEAT, purpose)
    moves = purpose != Purpose.REPEAT
    plan = plan._replace(
        step=where(moves, step, plan.step),
        purpose=purpose,
        num_probes=jnp.where(moves, num_probes, plan.num_probes + (plan.purpose == Purpose.PROBE)),
        reach=jnp.where(moves, reach, plan.reach),
        ripple=found.ripple,
        lag=found.lag,
        usual_slope=jnp.nan_to_num(found.usual_slope),
    )
    state = state._replace(
        step_size=jnp.where(moves, jnp.nan_to_num(found.step_size), 0),
        plan=plan,
        noise=noise._replace(staleness=staleness, loudness=jnp.nan_to_num(found.loudness)),
    )
    return state, where(moves, step, 0)
