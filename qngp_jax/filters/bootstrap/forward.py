"""The particle filter's pass through time.

A history that is too long to keep is cut into chunks. Each can be replayed from its first cloud.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.filters.beliefs import Cloud
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.health import Health
from qngp_jax.filters.timeline import Moment, Rows, take
from qngp_jax.programs import loops, staging

HISTORY_BYTES = 2**27
CHUNK_BYTES = 2**26  # of a guided simulator's draws
NUM_SAMPLED = 512  # states for the audits, over all the steps, each of which has at least one


class Record(NamedTuple):
    """What a backward pass needs from one step."""

    particles: jax.Array
    log_weights: jax.Array  # normalised, after y[t]
    ancestors: jax.Array  # of the particles at t + 1
    resampled: jax.Array
    draws: Any = None  # a simulator's, which cost far more to draw again than normal noise

    def kept(self, with_draws: bool) -> "Record":
        """Indices are narrowed where they fit: fresh memory is a fifth of a gradient's time."""
        dtype = jnp.uint16 if len(self.ancestors) <= 2**16 else jnp.int32
        draws = self.draws if with_draws else None
        return self._replace(ancestors=self.ancestors.astype(dtype), draws=draws)


class Pass(NamedTuple):
    last: Cloud  # at the last time step, weighed by its observation
    health: Health
    records: Record | None  # if they fit
    starts: Cloud  # the first cloud of each chunk
    sample: jax.Array | None  # a few particles from every time step
    seed: jax.Array

    @property
    def first_particles(self) -> jax.Array:
        return self.starts.particles[0]


def _step(
    sampler: Sampler, params: Any, seed: Any, cloud: Cloud, now: Moment
) -> tuple[Cloud, Health, Record]:
    x, ahead = cloud.particles, None
    if now.guide is not None:
        state, lookout = sampler.layout.state, now.guide[0]
        ahead = jax.vmap(lambda x: lookout.log_value(state.as_numbers(state.unpack(x))))(x)
        ahead = jnp.where(now.moves, ahead, 0).astype(cloud.log_weights.dtype)
        cloud = Cloud(x, cloud.log_weights + ahead)
    found = sampler.weigh(params, cloud, now)
    resampled, ancestors, carried = sampler.resampled(found, seed, now)
    parents = x.at[ancestors].get(mode="promise_in_bounds")
    noise, draws = sampler.move_noise(seed, now.t), None
    if sampler.draws is None:
        children, log_ratio = sampler.move(params, parents, noise, now)
    else:
        children, draws, log_ratio = sampler.recorded_move(params, parents, noise[0], now)
    if ahead is not None:
        carried -= ahead[ancestors]
    if log_ratio is not None:
        carried += log_ratio.astype(carried.dtype)
    record = Record(x, found.log_weights.astype(jnp.float32), ancestors, resampled, draws)
    return Cloud(jnp.where(now.moves, children, x), carried), Health(*found.term[:3]), record


def _spare_bytes(sampler: Sampler, size: int, with_draws: bool) -> int:
    each = jnp.dtype(sampler.layout.state_dtype).itemsize * sampler.layout.state_size + 8
    each += sampler.draws.num_bytes if with_draws and sampler.draws else 0
    return HISTORY_BYTES - size * sampler.num_particles * each


def chunks(sampler: Sampler, rows: Rows) -> tuple[Moment, Any, Any]:
    """The moments with a leading axis for the chunks, then the `count` in each and of them all."""
    size, length = rows.size, rows.size
    # A guide's draws cannot be made again from their keys alone, but only with their chunk.
    if _spare_bytes(sampler, size, sampler.is_guided) < 0:
        length = max(1, math.isqrt(size) // 2)
        if sampler.is_guided and sampler.draws:
            most = CHUNK_BYTES // sampler.num_particles // sampler.draws.num_bytes
            length = min(length, max(1, most))
    number = -(-size // length)
    moments = rows.moments._replace(power=jnp.full(size, rows.power))
    if number * length > size:
        steps = jnp.arange(number * length)
        moments = take(moments, jnp.minimum(steps, size - 1))
        is_real = (steps < size).reshape(-1, *[1] * (moments.y.ndim - 1))
        moments = moments._replace(observed=moments.observed & is_real)
    moments = jax.tree.map(lambda leaf: leaf.reshape(number, length, *leaf.shape[1:]), moments)
    if rows.count is None:
        return moments, None, None
    counts = jnp.clip(rows.count - length * jnp.arange(number, dtype=jnp.int32), 0, length)
    return moments, counts, None if number == 1 else -(-rows.count // length)


def unchunk(tree: Any, size: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], tree)


def run_chunk(
    sampler: Sampler,
    params: Any,
    seed: Any,
    cloud: Cloud,
    chunk: tuple[Moment, Any],
    keep: Callable[[Record], Any],
) -> tuple[Cloud, tuple[Health, Any]]:
    def step(cloud: Cloud, now: Moment) -> tuple[Cloud, tuple[Health, Any]]:
        following, health, record = _step(sampler, params, seed, cloud, now)
        return following, (health, keep(record))

    return loops.scan(step, cloud, *chunk)


def thinned(particles: jax.Array, size: int) -> jax.Array:
    """Enough of one step's particles for the shortest series that is padded to this size."""
    padded = loops.capacity(size)
    count = min(
        len(particles),
        NUM_SAMPLED if padded == loops.FEWEST_ROWS else -(-2 * NUM_SAMPLED // padded),
    )
    return particles[:: len(particles) // count][:count]


@staging.program
def run_filter(
    sampler: Sampler, params: Any, rows: Rows, seed: Any, *, keeps: bool, wants_draws: bool
) -> Pass:
    """`keeps` is for a backward pass, or an audit."""
    moments, counts, number = chunks(sampler, rows)
    with_draws = wants_draws and _spare_bytes(sampler, rows.size, True) >= 0
    is_whole = len(moments.t) == 1

    def keep(record: Record) -> Any:
        if not keeps:
            return None, None
        return record.kept(with_draws) if is_whole else None, thinned(record.particles, rows.size)

    def advance(cloud: Cloud, chunk: Any) -> tuple[Cloud, Any]:
        following, (health, (records, sample)) = run_chunk(
            sampler, params, seed, cloud, chunk, keep
        )
        return following, (health, sample, records, cloud)

    first = sampler.start(params, rows.first_input, seed)
    last, (*by_row, records, starts) = loops.scan(advance, first, (moments, counts), number)
    health, sample = unchunk(by_row, rows.size)
    return Pass(last, health, records, starts, sample, seed)
