"""The particle filter's pass through time.

Time is cut into chunks. Each draws its noise in bulk, and can be replayed from its first cloud,
so that a backward pass never needs the whole history at once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import finite_rows
from qngp_jax.data.prepare import Series
from qngp_jax.filters.bootstrap import resampling
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.health import Diagnostics, first
from qngp_jax.filters.timeline import Moment, moments, take

CHUNK_ELEMENTS = 2**16
CHUNK_BYTES = 2**26  # of a guided simulator's draws


class Cloud(NamedTuple):
    """The particles for time t, before y[t] has weighed them."""

    particles: jax.Array
    log_weights: jax.Array


class Health(NamedTuple):
    """One entry for each time step."""

    log_likelihood: jax.Array
    effective_size: jax.Array
    num_nan: jax.Array

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(
            first(self.log_likelihood == -jnp.inf),
            first(self.num_nan > 0),
            jnp.argmin(self.effective_size).astype(jnp.int32),
            jnp.min(self.effective_size),
        )


class Record(NamedTuple):
    """What a backward pass needs from one step."""

    particles: jax.Array
    log_weights: jax.Array  # normalised, after y[t]
    ancestors: jax.Array  # of the particles at t + 1
    resampled: jax.Array
    noise: Any = None  # not stored: the backward sweep draws it again
    draws: Any = None  # a simulator's, which cost far more to draw again


class Chunk(NamedTuple):
    moments: Moment
    key: jax.Array


Watcher = Callable[[Cloud, Record, Moment], Any]


def chunks(sampler: Sampler, series: Series, key: jax.Array, guide: Any) -> Chunk:
    num_steps = len(series.y)
    target = max(CHUNK_ELEMENTS // sampler.num_particles, math.isqrt(num_steps) // 2, 1)
    if sampler.is_guided and sampler.draws:
        target = min(
            target, max(1, CHUNK_BYTES // sampler.num_particles // sampler.draws.num_bytes)
        )
    count = math.ceil(num_steps / target)
    length = math.ceil(num_steps / count)
    rows = moments(series, count * length)
    rows = rows._replace(guide=take(guide, rows.t))
    return Chunk(
        jax.tree.map(lambda leaf: leaf.reshape(count, length, *leaf.shape[1:]), rows),
        jax.random.split(key, count),
    )


def unchunk(tree: Any, num_steps: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:num_steps], tree)


def first_cloud(sampler: Sampler, params: Any, u: Any, key: jax.Array) -> Cloud:
    count = sampler.num_particles
    return Cloud(sampler.start(params, u, key), jnp.full(count, -math.log(count), float))


def _step(
    sampler: Sampler, params: Any, cloud: Cloud, now: Moment, noise: Any, uniforms: jax.Array
) -> tuple[Cloud, Health, Record]:
    count, x = sampler.num_particles, cloud.particles
    log_weights = cloud.log_weights + sampler.log_observations(params, x, now)
    if (ahead := sampler.look_ahead(x, now)) is not None:
        log_weights += ahead
    valid = (log_weights < jnp.inf) & finite_rows(x)
    log_weights = jnp.where(valid, log_weights, -jnp.inf).astype(cloud.log_weights.dtype)
    peak = jnp.max(log_weights)
    # After a collapse the likelihood is -inf, and equal weights keep the rest free of NaN.
    log_weights = jnp.where(peak > -jnp.inf, log_weights - peak, 0)
    # Without the barrier, XLA squares the weights by a second exponential.
    weights = jax.lax.optimization_barrier(jnp.exp(log_weights))
    total = jnp.sum(weights)
    health = Health(
        peak + jnp.log(total), total**2 / jnp.sum(weights**2), jnp.sum(~valid, dtype=jnp.int32)
    )
    log_weights -= jnp.log(total)
    identity = jnp.arange(count, dtype=jnp.int32)

    def redraw() -> jax.Array:
        shares = weights * (1 / total)
        return resampling.resample(sampler.resampling, shares, uniforms).astype(jnp.int32)

    resampled = now.moves
    if sampler.resample_below < 1:
        # Dead particles are replaced at once, so that every parent is alive.
        is_uneven = health.effective_size < sampler.resample_below * count
        resampled &= is_uneven | jnp.any(log_weights == -jnp.inf)
    # The branch also keeps XLA from fusing the resampler into a gather, which does not vectorise.
    ancestors = jax.lax.cond(resampled, redraw, lambda: identity)
    parents = x.at[ancestors].get(mode="promise_in_bounds")
    noise, draws = sampler.expand_move(noise), None
    if sampler.draws is None:
        children, log_ratio = sampler.move(params, parents, noise, now)
    else:
        children, draws, log_ratio = sampler.recorded_move(params, parents, noise[0], now)
    carried = jnp.where(resampled, -math.log(count), log_weights)
    if ahead is not None:
        carried -= ahead[ancestors].astype(carried.dtype)
    if log_ratio is not None:
        carried += log_ratio.astype(carried.dtype)
    record = Record(x, log_weights.astype(jnp.float32), ancestors, resampled, draws=draws)
    return Cloud(jnp.where(now.moves, children, x), carried), health, record


def randomness(sampler: Sampler, chunk: Chunk) -> tuple[tuple[Any, Any], jax.Array]:
    """The noise of the transition and of the proposal, and the resampler's uniforms."""
    length = len(chunk.moments.t)
    keys = jax.random.split(chunk.key, 3)
    noise = (
        sampler.noise(sampler.layout.transition, keys[0], length),
        sampler.noise(sampler.layout.proposal, keys[1], length),
    )
    shape = resampling.uniform_shape(sampler.resampling, sampler.num_particles)
    return noise, jax.random.bits(keys[2], (length, *shape), jnp.uint32)


def run_chunk(
    sampler: Sampler, params: Any, cloud: Cloud, chunk: Chunk, watch: Watcher | None
) -> tuple[Cloud, tuple[Health, Any]]:
    """`watch(cloud, record, moment)` says what to keep from each step."""
    noise, uniforms = randomness(sampler, chunk)

    def step(cloud: Cloud, row: Any) -> tuple[Cloud, tuple[Health, Any]]:
        following, health, record = _step(sampler, params, cloud, *row)
        return following, (health, watch and watch(cloud, record, row[0]))

    return jax.lax.scan(step, cloud, (chunk.moments, noise, uniforms))


class Pass(NamedTuple):
    last: Cloud  # at the last time step, weighed by its observation
    health: Health
    watched: Any  # with leading axes (chunks, steps in a chunk)
    starts: Cloud  # the first cloud of each chunk
    chunks: Chunk
    initial_key: jax.Array
    spare_key: jax.Array

    @property
    def first_moment(self) -> Moment:
        return take(self.chunks.moments, (0, 0))


def run_filter(
    sampler: Sampler, params: Any, series: Series, key: jax.Array, watch: Watcher | None = None
) -> Pass:
    initial_key, time_key, spare_key = jax.random.split(key, 3)
    pieces = chunks(sampler, series, time_key, sampler.guide(params, series))

    def advance(cloud: Cloud, chunk: Chunk) -> tuple[Cloud, Any]:
        following, (health, watched) = run_chunk(sampler, params, cloud, chunk, watch)
        return following, (health, watched, cloud)

    start = first_cloud(sampler, params, take(series.inputs, 0), initial_key)
    last, (health, watched, starts) = jax.lax.scan(advance, start, pieces)
    health = unchunk(health, len(series.y))
    return Pass(last, health, watched, starts, pieces, initial_key, spare_key)
