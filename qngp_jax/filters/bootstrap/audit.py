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
from qngp_jax.distributions.bits import standard_normals
from qngp_jax.distributions.families import log_density
from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.filters.base import Estimator
from qngp_jax.filters.timeline import Moment, take
from qngp_jax.model.simulation import Simulation, recorded, replayed

NUM_STATES = 512  # over all the steps, each of which has at least one
NUDGES = (0.1, -0.1)  # relative changes of the parameters
NUM_SEGMENTS = 128
NUM_BISECTIONS = 14
HORIZON = 3  # steps, in which a jump in an unobserved component comes to show


class Supports(NamedTuple):
    transition_moves: Any  # or it has no density at all
    start_moves: Any
    has_atoms: Any  # some Gaussian noise is zero, so that densities cannot be compared


def thinned(particles: jax.Array, num_steps: int) -> jax.Array:
    count = min(len(particles), max(1, NUM_STATES // num_steps))
    return particles[:: len(particles) // count][:count]


def _nudged(estimator: Estimator, params: Any, amount: Any, index: Any = None) -> Any:
    """Each wanted element changed by a different share, in the `index`th of some fixed ways."""
    flat, unravel = ravel_pytree(params)
    random = np.random.default_rng(0)
    ways = random.uniform(0.3, 1, (8, flat.size)) * random.choice([-1, 1], (8, flat.size))
    ways[:, list(estimator.held)] = 0
    way = jnp.asarray(ways, flat.dtype)[0 if index is None else index % len(ways)]
    return unravel(flat + jnp.asarray(amount, flat.dtype) * way * jnp.where(flat == 0, 1, flat))


def _leaves_support(before: jax.Array, nudged: jax.Array) -> jax.Array:
    # A nudge beyond a parameter's range gives NaN, which says nothing.
    return (before == -jnp.inf) | (jnp.isfinite(before) & jnp.any(nudged == -jnp.inf))


def supports(
    estimator: Estimator, params: Any, states: jax.Array, rows: Moment, key: jax.Array
) -> Supports:
    """`states` has the axes (time, sample)."""
    model, layout, amounts = estimator.model, estimator.layout, jnp.array(NUDGES)
    start_moves: Any = True
    u, real = take(rows.u, 0), layout.state.real_slots
    if layout.initial.density_shape is not None:

        def try_start(key: jax.Array) -> jax.Array:
            x = model.initial(params, u).sample(key)
            densities = jax.vmap(
                lambda a: log_density(model.initial(_nudged(estimator, params, a), u), x)
            )(jnp.append(amounts, 0))
            return _leaves_support(densities[-1], densities[:-1])

        count = NUM_STATES if layout.initial.noise_size is None else 1
        start_moves = jax.vmap(try_start)(jax.random.split(key, count)).any()
    if layout.transition.density_shape is None:
        return Supports(True, start_moves, jnp.array(False))

    def try_step(x: jax.Array, noise: jax.Array, now: Moment) -> tuple[jax.Array, jax.Array]:
        law = model.transition(params, x, now.t, now.u)
        if isinstance(law, Gaussian):
            new = law.from_noise(noise.reshape(law.noise_shape))
        else:
            new = law.sample(noise)
        has_atom = law.has_atom() if isinstance(law, Gaussian | Simulation) else jnp.array(False)

        def density(amount: jax.Array) -> jax.Array:
            # A first state that is differentiated through its draw carries the parameters too.
            moved = x + (start_moves * amount * (x * real)).astype(x.dtype)
            nudged = _nudged(estimator, params, amount)
            return log_density(model.transition(nudged, moved, now.t, now.u), new)

        densities = jax.vmap(density)(jnp.append(amounts, 0))
        counts = now.moves & is_finite(x).all() & is_finite(new).all()
        return counts & _leaves_support(densities[-1], densities[:-1]), counts & has_atom

    shape, size = states.shape[:2], layout.transition.noise_size
    noise = jax.random.split(key, shape) if size is None else standard_normals(key, (*shape, size))
    moves, has_atoms = jax.vmap(jax.vmap(try_step, (0, 0, None)))(states, noise, rows)
    return Supports(moves.any(), start_moves, has_atoms.any())


def jumps(
    estimator: Estimator,
    params: Any,
    states: jax.Array,
    rows: Moment,
    key: jax.Array,
    holds: bool = False,
) -> Any:
    """Whether, with the random numbers held, the density of the next few observations jumps.

    The change over a segment is halved again and again. A jump is what does not shrink. A
    simulator's discrete draws are held too, and with `holds` all its draws.
    """
    model, layout = estimator.model, estimator.layout
    if layout.is_discrete or not estimator.structure.may_jump:
        return layout.is_discrete
    length, width = states.shape[:2]
    spread = jnp.nan_to_num(jnp.nanstd(states, axis=(0, 1))) * layout.state.real_slots

    def begin(index: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        keys = jax.random.split(jax.random.fold_in(key, index), 3 + HORIZON)
        t = jax.random.randint(keys[0], (), 0, length)
        return jnp.where(index % 8 == 0, 0, t), keys[1:3], keys[3:]

    def draw(law: Any, key: jax.Array, record: Any) -> tuple[jax.Array, Any, Any]:
        if record is None:
            return *recorded(law, key), 0.0
        x, term = replayed(law, key, record, holds)
        return x, None, term

    def walk(index: jax.Array, share: Any, drift: Any, records: Any) -> tuple[Any, Any, Any]:
        t, (start_key, drift_key), keys = begin(index)
        own = _nudged(estimator, params, 0.2 * share, index // 8)
        way = jax.random.uniform(drift_key, spread.shape, spread.dtype, -0.3, 0.3)
        first, made, term = draw(model.initial(own, take(rows.u, 0)), start_key, records[0])
        x = jnp.where(t == 0, first, states[t, index % width] + drift * share * way * spread)

        def step(x: jax.Array, row: Any) -> Any:
            now = take(rows, jnp.minimum(row[0], length - 1))
            new, made, term = draw(model.transition(own, x, now.t, now.u), *row[1:])
            seen = estimator.log_observation(own, x, now)
            return jnp.where(now.moves, new.astype(x.dtype), x), (seen, now.moves * term, made)

        steps = t + jnp.arange(HORIZON), keys, records[1]
        last, (seen, terms, later) = jax.lax.scan(step, x.astype(states.dtype), steps)
        # The held draws' densities change so much that they can hide a jump in the observations'.
        held = jnp.where(index % 3 == 0, (t == 0) * term + jnp.sum(terms), 0)
        return (jnp.sum(seen) + held).astype(float), last, (made, later)

    indices, ends, records = jnp.arange(NUM_SEGMENTS), jnp.array([0.01, 1]), (None, None)
    if layout.initial.draws or layout.transition.draws:
        records = jax.vmap(lambda index: walk(index, 0.0, 0.0, (None, None))[2])(indices)

    def run(index: jax.Array, share: jax.Array, drift: jax.Array) -> tuple[jax.Array, jax.Array]:
        return walk(index, share, drift, take(records, index))[:2]

    # The parameters act through the state only if they move it. Starting just off the state skips
    # a test for equality with a discrete value.
    both = jax.vmap(jax.vmap(run, (0, None, None)), (None, 0, None))

    drift = jnp.any(jnp.abs(jnp.diff(both(indices, ends, jnp.array(0.0))[1], axis=0)) > 0)
    first = both(indices, ends, drift)[0]

    def halve(carry: tuple[jax.Array, jax.Array], _: None) -> Any:
        (low, high), (left, right) = carry
        middle = (low + high) / 2
        value = jax.vmap(run, (0, 0, None))(indices, middle, drift)[0]
        goes_left = jnp.nan_to_num(abs(value - left)) > jnp.nan_to_num(abs(right - value))
        places = jnp.where(goes_left[None], jnp.stack([low, middle]), jnp.stack([middle, high]))
        values = jnp.where(goes_left[None], jnp.stack([left, value]), jnp.stack([value, right]))
        return (places, values), jnp.abs(values[1] - values[0])

    start = jnp.tile(ends[:, None], (1, NUM_SEGMENTS)), first
    (_, values), gaps = jax.lax.scan(halve, start, length=NUM_BISECTIONS)
    height = jnp.max(values, axis=0)
    rounding = 1e-3 + 1e3 * jnp.finfo(float).eps * jnp.abs(height)
    persists = (gaps[-1] > rounding) & (gaps[-1] > 0.7 * gaps[-5])
    # A density that fades to zero at the edge of its support does not jump there.
    is_cut_off = height > jnp.max(first, axis=0) - 3
    return jnp.any(jnp.where(jnp.isinf(gaps[-1]), is_cut_off, persists))
