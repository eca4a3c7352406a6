"""Tries the assumptions behind the scores, on a few states from every time step.

Fisher's identity needs supports that stay put when the parameters change. A pathwise score needs
draws and observation densities that do not jump.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from qngp_jax._arrays import is_finite
from qngp_jax.distributions.families import log_density
from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.filters import noise
from qngp_jax.filters.base import Basis
from qngp_jax.filters.bootstrap.forward import NUM_SAMPLED
from qngp_jax.filters.noise import Use
from qngp_jax.filters.timeline import Moment, Rows, take
from qngp_jax.model.simulation import Simulation, recorded, replayed
from qngp_jax.programs import loops, staging

NUDGES = (0.1, -0.1, 0.0)  # relative changes of the parameters
NUM_SEGMENTS = 128
NUM_BISECTIONS = 14
HORIZON = 3  # steps, in which a jump in an unobserved component comes to show


class Supports(NamedTuple):
    transition_moves: Any  # or it has no density at all
    start_moves: Any
    has_atoms: Any  # some Gaussian noise is zero, so that densities cannot be compared


class Trial(NamedTuple):
    params: Any
    states: Any  # with the axes (time, sample)
    rows: Rows
    seed: Any

    def state(self, t: jax.Array, turn: jax.Array) -> jax.Array:
        """Another for each `turn`. Neighbours often share a parent, so it takes long strides."""
        return self.states[t, 37 * turn % self.states.shape[1]]

    def nudged(self, amount: Any, index: Any = 0) -> Any:
        """Each free element changed by a different share, in the `index`th of some fixed ways."""
        flat, unravel = ravel_pytree(self.params)
        random = np.random.default_rng(0)
        ways = random.uniform(0.3, 1, (8, flat.size)) * random.choice([-1, 1], (8, flat.size))
        way = jnp.asarray(ways, flat.dtype)[index % len(ways)]
        change = jnp.asarray(amount, flat.dtype) * way * jnp.where(flat == 0, 1, flat)
        return unravel(jnp.where(self.rows.is_free, flat + change, flat))


def _leaves_support(before: jax.Array, nudged: jax.Array) -> jax.Array:
    # A nudge beyond a parameter's range gives NaN, which says nothing.
    return (before == -jnp.inf) | (jnp.isfinite(before) & jnp.any(nudged == -jnp.inf))


@staging.program
def supports(basis: Basis, trial: Trial) -> Supports:
    (params, _, rows, seed), model, layout = trial, basis.model, basis.layout
    amounts, u, real = jnp.array(NUDGES), rows.first_input, layout.state.real_slots
    nudged = jax.vmap(trial.nudged)(amounts)
    start_moves: Any = True
    if layout.initial.density_shape is not None:

        def try_start(z: jax.Array) -> jax.Array:
            x = noise.draw(model.initial(params, u), z)
            densities = jax.vmap(lambda own: log_density(model.initial(own, u), x))(nudged)
            return _leaves_support(densities[-1], densities[:-1])

        count = NUM_SAMPLED if layout.initial.noise_size is None else 1
        fresh = noise.for_law(layout.initial, seed, Use.AUDIT_START, 0, count)
        start_moves = jax.vmap(try_start)(fresh).any()
    if layout.transition.density_shape is None:
        return Supports(True, start_moves, False)

    def try_step(x: jax.Array, z: jax.Array, now: Moment) -> tuple[jax.Array, jax.Array]:
        law = model.transition(params, x, now.t, now.u)
        new = noise.draw(law, z)
        has_atom = law.has_atom() if isinstance(law, Gaussian | Simulation) else jnp.array(False)

        def density(own: Any, amount: jax.Array) -> jax.Array:
            # A first state that is differentiated through its draw carries the parameters too.
            moved = x + (start_moves * amount * (x * real)).astype(x.dtype)
            return log_density(model.transition(own, moved, now.t, now.u), new)

        densities = jax.vmap(density)(nudged, amounts)
        counts = now.moves & is_finite(x).all() & is_finite(new).all()
        return counts & _leaves_support(densities[-1], densities[:-1]), counts & has_atom

    count = max(NUM_SAMPLED, loops.capacity(rows.size))
    index, length = jnp.arange(count, dtype=jnp.int32), jnp.asarray(rows.length, jnp.int32)
    t, turn = jax.lax.rem(index, length), jax.lax.div(index, length)
    fresh = noise.for_law(layout.transition, seed, Use.AUDIT_MOVE, 0, count)
    moves, has_atoms = jax.vmap(try_step)(trial.state(t, turn), fresh, take(rows.moments, t))
    return Supports(moves.any(), start_moves, has_atoms.any())


class _Segments(NamedTuple):
    """Each leads from one state and the parameters, in a direction of its own."""

    index: Any
    t: Any
    state: Any
    way: Any  # of the state
    first_noise: Any
    noise: Any  # for each step of the horizon
    records: Any = None, None  # of a simulator's first state and of its steps


def _walk(basis: Basis, trial: Trial, one: _Segments, share: Any, drift: Any, holds: bool) -> Any:
    """The density of the next few observations, the state after them, and the draws' records."""
    model, rows, own = basis.model, trial.rows, trial.nudged(0.2 * share, one.index // 8)

    def draw(law: Any, z: jax.Array, record: Any) -> tuple[jax.Array, Any, Any]:
        if isinstance(law, Gaussian):
            return law.from_noise(z), None, 0.0
        if record is None:
            return *recorded(law, z), 0.0
        x, term = replayed(law, z, record, holds)
        return x, None, term

    def step(x: jax.Array, row: Any) -> Any:
        now = take(rows.moments, jnp.minimum(row[0], rows.length - 1))
        new, made, term = draw(model.transition(own, x, now.t, now.u), *row[1:])
        seen = basis.log_observation(own, x, now)
        return jnp.where(now.moves, new.astype(x.dtype), x), (seen, now.moves * term, made)

    first, made, term = draw(model.initial(own, rows.first_input), one.first_noise, one.records[0])
    x = jnp.where(one.t == 0, first, one.state + drift * share * one.way)
    steps = one.t + jnp.arange(HORIZON), one.noise, one.records[1]
    last, (seen, terms, later) = jax.lax.scan(step, x.astype(one.state.dtype), steps)
    # The held draws' densities change so much that they can hide a jump in the observations'.
    held = jnp.where(one.index % 3 == 0, (one.t == 0) * term + jnp.sum(terms), 0)
    return (jnp.sum(seen) + held).astype(float), last, (made, later)


@staging.program
def _segments(basis: Basis, trial: Trial) -> _Segments:
    (_, states, rows, seed), layout = trial, basis.layout
    index, steps = jnp.arange(NUM_SEGMENTS, dtype=jnp.int32), jnp.arange(len(states))
    is_real = (steps < rows.length).reshape(-1, *[1] * (states.ndim - 1))
    spread = jnp.nanstd(jnp.where(is_real, states, jnp.nan), axis=(0, 1))
    uniforms = noise.uniforms(seed, Use.AUDIT, index, (1 + layout.state_size,))
    t = jnp.where(index % 8 == 0, 0, (uniforms[:, 0] * rows.length).astype(jnp.int32))
    way = (0.6 * uniforms[:, 1:] - 0.3).reshape(-1, *spread.shape)
    found = _Segments(
        index,
        t,
        trial.state(t, index),
        way * (jnp.nan_to_num(spread) * layout.state.real_slots)[None],
        noise.for_law(layout.initial, seed, Use.AUDIT_START, 1, NUM_SEGMENTS),
        noise.for_law(layout.transition, noise.varied(seed, 0), Use.AUDIT, index, HORIZON),
    )
    if not (layout.initial.draws or layout.transition.draws):
        return found
    records = jax.vmap(lambda one: _walk(basis, trial, one, 0.0, 0.0, False)[2])(found)
    return found._replace(records=records)


@staging.program
def _walks(
    basis: Basis, trial: Trial, segments: _Segments, shares: Any, drift: Any, *, holds: bool
) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda one, share: _walk(basis, trial, one, share, drift, holds)[:2])(
        segments, shares
    )


def jumps(basis: Basis, trial: Trial, holds: bool = False) -> Any:
    """Whether, with the random numbers held, the density of the next few observations jumps.

    The change over a segment is halved again and again. A jump is what does not shrink. A
    simulator's discrete draws are held too, and with `holds` all its draws.
    """
    if basis.layout.is_discrete or not basis.structure.may_jump:
        return basis.layout.is_discrete
    xp, dtype, segments = staging.numpy(), jnp.result_type(float), _segments(basis, trial)

    def walked(shares: Any, drift: Any) -> Any:
        found = _walks(basis, trial, segments, shares, xp.asarray(drift, dtype), holds=holds)
        return tuple(map(xp.asarray, found))

    # The parameters act through the state only if they move it. Starting just off the state skips
    # a test for equality with a discrete value.
    ends = np.repeat(np.array([[0.01], [1]], dtype), NUM_SEGMENTS, axis=1)
    twice = np.tile(ends, (2, 1)), np.array([0, 0, 1, 1], dtype)
    values, lasts = staging.repeat(lambda _, row: (None, walked(*row)), None, twice)[1]
    drift = xp.any(xp.abs(lasts[1] - lasts[0]) > 0)
    first = xp.where(drift, values[2:], values[:2])

    def halve(carry: Any, _: Any) -> Any:
        (low, high), (left, right) = carry
        middle = (low + high) / 2
        value = walked(middle, drift)[0]
        goes_left = (xp.nan_to_num(abs(value - left)) > xp.nan_to_num(abs(right - value)))[None]
        places = xp.where(goes_left, xp.stack([low, middle]), xp.stack([middle, high]))
        values = xp.where(goes_left, xp.stack([left, value]), xp.stack([value, right]))
        return (places, values), xp.abs(values[1] - values[0])

    (_, values), gaps = staging.repeat(halve, (ends, first), np.arange(NUM_BISECTIONS))
    height = xp.max(values, axis=0)
    rounding = 1e-3 + 1e3 * np.finfo(dtype).eps * xp.abs(height)
    persists = (gaps[-1] > rounding) & (gaps[-1] > 0.7 * gaps[-5])
    # A density that fades to zero at the edge of its support does not jump there.
    is_cut_off = height > xp.max(first, axis=0) - 3
    return xp.any(xp.where(xp.isinf(gaps[-1]), is_cut_off, persists))
