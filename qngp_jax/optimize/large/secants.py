"""Quasi-Newton steps for as long as gradients stand far above their noise.

They are L-BFGS's, from a diagonal that is updated as by Gilbert and Lemaréchal. The noise is
measured by evaluating a point again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import ratio, varying_like
from qngp_jax.optimize import probes
from qngp_jax.optimize.bounds import Box
from qngp_jax.optimize.flat import Parts
from qngp_jax.optimize.large import parts
from qngp_jax.optimize.large.parts import each, largest, total
from qngp_jax.optimize.safeguards import OVERSHOOT_DEVIATIONS, SLACK_DEVIATIONS
from qngp_jax.optimize.state import Evaluation

MOST_NOISE = 0.01  # of a gradient's energy
GROWTH = 10.0  # of a step over the recent ones
CUT = 0.3
FLATTEST = 1e-6  # the least curvature that a pair can show, as a share of the diagonal's
SOFTENING = 4.0  # after a step too short to show curvature
REPEAT_EVERY = (10, 200)  # with noise, and without


class Secants(NamedTuple):
    num_points: jax.Array  # kept so far, repeats included
    num_pairs: jax.Array
    point: Parts
    gradient: Parts
    value: jax.Array
    steps: Parts  # a ring
    changes: Parts
    metric: Parts  # the diagonal's inverse
    step: Parts  # the next one, from `point`
    share: jax.Array  # of the quasi-Newton step that it is
    damping: jax.Array
    noise: jax.Array  # a gradient's squared error
    loudest: jax.Array  # the largest squared gradient
    since_repeat: jax.Array  # negative when the next evaluation is one
    num_rejections: jax.Array  # in a row
    phase: jax.Array


class Advance(NamedTuple):
    state: Secants
    is_kept: jax.Array
    is_useful: jax.Array  # whether these steps should go on
    slope: jax.Array  # along the next step


def empty(x: Parts, num_pairs: int) -> Secants:
    def ring(part: jax.Array) -> jax.Array:
        return jnp.broadcast_to(jnp.zeros_like(part)[None], (num_pairs, *part.shape))

    def counter() -> jax.Array:
        return jnp.zeros((), jnp.int32)

    point, gradient, metric, step = (each(jnp.zeros_like, x) for _ in range(4))
    value, share, damping, noise, loudest = (jnp.zeros((), x[0].dtype) for _ in range(5))
    return Secants(
        counter(), counter(), point, gradient, value, each(ring, x), each(ring, x), metric, step,
        share, damping + 1, noise, loudest, counter(), counter(), counter(),
    )  # fmt: skip


def first_metric(x: Parts, gradient: Parts, resolution: float) -> Parts:
    """Makes the first step a short probe."""
    typical = jnp.sqrt(total(jnp.square, x) / parts.size(x))

    def scales(part: jax.Array) -> jax.Array:
        own = jnp.sqrt(parts.mean_square(part))
        return probes.scales_of(part, jnp.where(own > 0, own, typical))

    slope = jnp.sqrt(total(lambda x, g: (scales(x) * g) ** 2, x, gradient))
    return each(lambda x: scales(x) ** 2 * ratio(probes.probe_length(resolution), slope), x)


def _updated_metric(metric: Parts, step: Parts, change: Parts, noise: jax.Array) -> Parts:
    along = total(jnp.multiply, step, change)
    stretched = total(lambda d, y: d * y**2, metric, change)
    length = _length(metric, step)
    shows = (along > 0) & (total(jnp.square, change) > 10 * noise)

    def updated(d: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        unexplored = jnp.maximum(1 - s**2 / d / length, 1e-3)
        new = d * along / (stretched * unexplored + d * y**2)
        return jnp.where(shows & (new > 0) & jnp.isfinite(new), new, SOFTENING * d)

    return each(updated, metric, step, change)


def _newton_step(state: Secants, free: Parts) -> tuple[Parts, jax.Array, jax.Array]:
    """B g, its inner product with g, and the share of it that recent steps give reason to trust.

    Gradients are nearly exact here, so that the two loops of L-BFGS serve.
    """
    count = len(state.steps[0])
    known = jnp.minimum(state.num_pairs, count)

    def pair(age: jax.Array) -> tuple[Parts, Parts]:
        slot = (state.num_pairs - 1 - age) % count
        return each(lambda s: s[slot], state.steps), each(lambda y: y[slot], state.changes)

    def backward(age: jax.Array, carry: Any) -> Any:
        (rest, found), (step, change) = carry, pair(age)
        bend, length = total(jnp.multiply, step, change), _length(state.metric, step)
        inverse = jnp.where(bend > FLATTEST * length, 1 / bend, 0)
        share = inverse * total(jnp.multiply, step, rest)
        rest = each(lambda q, y: q - share * y, rest, change)
        return rest, found.at[age].set(jnp.stack([inverse, share, length]))

    def forward(turn: jax.Array, newton: Parts) -> Parts:
        (step, change), (inverse, share, _) = pair(known - 1 - turn), found[known - 1 - turn]
        share -= inverse * total(jnp.multiply, change, newton)
        return each(lambda p, s: p + share * s, newton, step)

    first = varying_like((free, jnp.zeros((count, 3), state.value.dtype)), state.value)
    rest, found = jax.lax.fori_loop(0, known, backward, first)
    newton = jax.lax.fori_loop(0, known, forward, each(jnp.multiply, state.metric, rest))
    trusted = GROWTH * jnp.sqrt(ratio(jnp.max(found[:, 2]), _length(state.metric, newton)))
    return (
        newton,
        total(jnp.multiply, newton, free),
        jnp.where(trusted > 0, jnp.minimum(trusted, 1), 1),
    )


def _length(metric: Parts, step: Parts) -> jax.Array:
    """Squared."""
    return total(lambda d, s: ratio(s**2, d), metric, step)


def _is_uphill(
    state: Secants, seen: Evaluation, step: Parts, rise: jax.Array, variance: jax.Array
) -> jax.Array:
    deviation = jnp.sqrt(state.noise * total(jnp.square, step) / parts.size(step))
    is_uphill = rise > OVERSHOOT_DEVIATIONS * deviation
    if seen.extent is None:
        return is_uphill
    is_short = total(lambda s, extent: ~probes.is_short(s, extent), step, seen.extent) == 0
    terms = total(lambda x, d: ratio(x**2, d), seen.x, state.metric)
    terms = jnp.abs(seen.value) + jnp.where(is_short, terms, 0)
    slack = SLACK_DEVIATIONS * (jnp.sqrt(2 * variance) + 4 * seen.resolution * terms)
    return jnp.where(jnp.abs(seen.value - state.value) > slack, seen.value > state.value, is_uphill)


def advance(
    state: Secants,
    seen: Evaluation,
    is_finite: jax.Array,
    variance: jax.Array,
    box: Box | None,
) -> Advance:
    """Judges and learns from the last step, and chooses the next."""
    step = each(jnp.subtract, seen.x, state.point)
    change = each(jnp.subtract, seen.gradient, state.gradient)
    is_first = state.num_points == 0
    is_repeat = ~is_first & ((state.since_repeat < 0) | (total(jnp.abs, step) == 0))
    is_step = ~is_first & ~is_repeat
    rise = total(lambda s, g, y: s * (g + y / 2), step, state.gradient, change)
    is_kept = is_finite & ~(is_step & _is_uphill(state, seen, step, rise, variance))
    is_pair, is_repeat = is_kept & is_step, is_kept & is_repeat
    noise = jnp.where(is_repeat, total(jnp.square, change) / 2, state.noise)
    if box is not None:  # the curvature that matters is among the coordinates that move
        change = each(lambda y, s: jnp.where(s == 0, 0, y), change, step)

    def remembered(ring: jax.Array, new: jax.Array) -> jax.Array:
        slot = state.num_pairs % len(ring)
        return jax.lax.dynamic_update_index_in_dim(
            ring, jnp.where(is_pair, new, ring[slot]), slot, 0
        )

    def kept(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(is_kept, new, old)

    is_unscaled = (state.num_pairs == 0) & is_kept & ~is_pair
    metric = each(
        lambda first, new, old: jnp.where(is_unscaled, first, jnp.where(is_pair, new, old)),
        first_metric(seen.x, seen.gradient, seen.resolution),
        _updated_metric(state.metric, step, change, noise),
        state.metric,
    )
    was_moving = state.phase == probes.MOVING
    damping = jnp.where(
        is_kept,
        jnp.where(is_pair, jnp.minimum(1, state.damping / CUT), state.damping),
        CUT * state.damping,
    )
    new = state._replace(
        num_points=state.num_points + is_kept,
        num_pairs=state.num_pairs + is_pair,
        point=each(kept, seen.x, state.point),
        gradient=each(kept, seen.gradient, state.gradient),
        value=kept(seen.value, state.value),
        steps=each(remembered, state.steps, step),
        changes=each(remembered, state.changes, change),
        metric=metric,
        damping=jnp.where(was_moving & ~is_first, damping, state.damping),
        noise=noise,
        num_rejections=jnp.where(is_kept | is_first, 0, state.num_rejections + 1),
    )

    free = new.gradient
    if box is not None:
        free = each(
            lambda g, x, a, b: jnp.where(jnp.where(g > 0, x <= a, x >= b), 0, g),
            free,
            new.point,
            box.low,
            box.high,
        )
    energy = total(jnp.square, free)
    newton, decrease, share = _newton_step(new, free)
    if box is not None:
        newton = each(lambda p, f, g: jnp.where(f == g, p, 0), newton, free, new.gradient)
    margins = each(probes.rounding, new.point, seen.extent or [None] * len(step))
    spanned = largest(lambda p, margin: jnp.where(p == 0, 0, jnp.abs(p) / margin), newton, margins)
    share *= new.damping
    loudest = jnp.maximum(state.loudest, energy)
    is_stalled = (share * spanned <= 1) | probes.is_negligible(decrease, new.value)
    is_stalled &= new.num_points > 1
    found_nothing = is_finite & (~is_kept | (-rise <= decrease))
    phase = probes.next_phase(state.phase, is_stalled, found_nothing)

    since = jnp.where(is_repeat, 0, jnp.maximum(state.since_repeat, 0) + 1)
    # Noise that has set in since the last repeat would show as steps that fail.
    is_due = (since >= jnp.where(noise > 0, *REPEAT_EVERY)) | (
        (new.num_rejections >= 3) & (since > 8)
    )
    pauses = (new.num_points <= 1) | is_due
    moves = each(
        lambda g, p, margin: jnp.where(
            pauses, 0, jnp.where(is_stalled, probes.probe(phase, g, p, margin, spanned), -share * p)
        ),
        free,
        newton,
        margins,
    )
    if box is not None:
        moves = each(
            lambda s, x, a, b: jnp.clip(s, a - x, b - x), moves, new.point, box.low, box.high
        )
    # Steps that stall on a steep slope have met a kink.
    is_jammed = (phase == probes.SETTLED) & (energy > seen.resolution * loudest) & (spanned > 1)
    is_useful = (noise <= MOST_NOISE * energy) & ~is_jammed & jnp.isfinite(decrease)
    is_plain = ~pauses & ~is_stalled
    new = new._replace(
        step=moves,
        share=jnp.where(is_plain, share, 0),
        loudest=loudest,
        since_repeat=jnp.where(pauses, -1, since),
        phase=jnp.where(pauses & is_stalled, state.phase, phase),
    )
    return Advance(new, is_kept, is_useful, jnp.where(is_plain, -share * decrease, 0))
