"""Carries smoothing weights backwards in time.

Each particle shares its weight among some candidate parents, in proportion to how well each
explains it. Its own parent alone gives the ancestral paths, a few give backward sampling at
linear cost, and all of them give the O(N²) marginal smoother.

References:
  Poyiadjis, Doucet and Singh (2011), for the marginal form.
  Dau and Chopin (2023), for backward kernels that start from the ancestor.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.filters.bootstrap import audit, forward
from qngp_jax.filters.bootstrap.forward import Pass, Record
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.timeline import Moment

# A longer history is replayed chunk by chunk in place of being kept.
HISTORY_BYTES = 2**27


def keep_record(cloud: Any, record: Record, now: Moment) -> Record:
    """Indices are narrowed where they fit, since fresh memory is a fifth of a gradient's time."""
    fits, record = len(record.ancestors) <= 2**16, record._replace(draws=None)
    return record._replace(ancestors=record.ancestors.astype(jnp.uint16)) if fits else record


def _keep_with_draws(cloud: Any, record: Record, now: Moment) -> Record:
    return keep_record(cloud, record, now)._replace(draws=record.draws)


def history_bytes(sampler: Sampler, num_steps: int) -> int:
    state = jnp.dtype(sampler.layout.state_dtype).itemsize * sampler.layout.state_size
    return num_steps * sampler.num_particles * (state + 8)  # with a weight and an ancestor


def filter_for_sweep(
    sampler: Sampler, params: Any, series: Any, key: jax.Array, wants_draws: bool = False
) -> Pass:
    """Keeps whole records if they fit, and otherwise only what `sample_of_states` reads."""

    def keep_sample(cloud: Any, record: Record, now: Moment) -> jax.Array:
        return audit.thinned(record.particles, len(series.y))

    spare = HISTORY_BYTES - history_bytes(sampler, len(series.y))
    keep: forward.Watcher = keep_record if spare >= 0 else keep_sample
    if wants_draws and sampler.draws:
        size = len(series.y) * sampler.num_particles * sampler.draws.num_bytes
        # A guide's draws cannot be made again from their keys alone, but only with their chunk.
        keep = _keep_with_draws if size <= spare else keep_sample if sampler.is_guided else keep
    return forward.run_filter(sampler, params, series, key, keep)


def sample_of_states(run: Pass) -> jax.Array:
    """A few particles from every time step."""
    num_steps, sample = len(run.health.log_likelihood), run.watched
    if isinstance(sample, Record):
        sample = jax.vmap(jax.vmap(lambda x: audit.thinned(x, num_steps)))(sample.particles)
    return forward.unchunk(sample, num_steps)


def sweep(
    sampler: Sampler,
    params: Any,
    run: Pass,
    step: Callable[..., tuple[Any, Any]],
    carry: Any,
    num_candidates: int,
) -> tuple[Any, Any]:
    """Scans `step(carry, record, children, shifts, moment)` from the last time to the first.

    `children` are the next step's particles. Returns the last carry and the outputs.
    """
    count = sampler.num_particles

    def one_chunk(carry: Any, piece: Any) -> tuple[Any, Any]:
        chunk, start, records = piece
        if not isinstance(records, Record):
            keep = _keep_with_draws if sampler.is_guided else keep_record
            records = forward.run_chunk(sampler, params, start, chunk, keep)[1][1]
        records = records._replace(noise=forward.randomness(sampler, chunk)[0])
        shape = (len(chunk.moments.t), min(num_candidates, count) - 1)
        if num_candidates >= count:
            shifts = jnp.broadcast_to(jnp.arange(1, count, dtype=jnp.int32)[None], shape)
        else:
            shifts = jax.random.randint(
                jax.random.fold_in(chunk.key, 7), shape, 0, count, jnp.int32
            )

        def one_step(carry: Any, row: Any) -> tuple[Any, Any]:
            (inner, children), (record, shifts, now) = carry, row
            record = record._replace(ancestors=record.ancestors.astype(jnp.int32))
            inner, output = step(inner, record, children, shifts, now)
            return (inner, record.particles), output

        return jax.lax.scan(one_step, carry, (records, shifts, chunk.moments), reverse=True)

    pieces = (run.chunks, run.starts, run.watched)
    (carry, _), outputs = jax.lax.scan(one_chunk, (carry, run.last.particles), pieces, reverse=True)
    return carry, forward.unchunk(outputs, len(run.health.log_likelihood))


def _rotate(rows: jax.Array, shifts: jax.Array) -> jax.Array:
    """rows[k, (i + shifts[k]) % N] for rows of shape (K, N, ...) and 0 ≤ shift ≤ N."""

    def one(row: jax.Array, shift: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(jnp.concatenate([row, row]), shift, len(row))

    if len(shifts) > 1:
        return jax.vmap(one)(rows, shifts)
    # Two plain copies. XLA would fuse a concatenation into its users, and not vectorise them.
    count = rows.shape[1]
    buffer = jnp.zeros((1, 3 * count, *rows.shape[2:]), rows.dtype)
    for start in (count, 2 * count):
        buffer = jax.lax.dynamic_update_slice_in_dim(buffer, rows, start - shifts[0], axis=1)
    return buffer[:, count : 2 * count]


def rivals(rows: jax.Array, shifts: jax.Array) -> jax.Array:
    """(K, N, ...): for each particle, the rows of the other candidates for its parent."""
    return _rotate(jnp.broadcast_to(rows[None], (len(shifts), *rows.shape)), shifts)


def rival_shares(
    sampler: Sampler,
    params: Any,
    record: Record,
    children: jax.Array,
    shifts: jax.Array,
    now: Moment,
    has_atoms: Any,
) -> jax.Array:
    """(K, N): the probability that each rival is the parent. The ancestor has the rest."""
    if len(shifts) == 0:
        return jnp.zeros((0, sampler.num_particles))
    parents = record.particles[record.ancestors]

    def log_fit(candidates: jax.Array) -> jax.Array:
        return sampler.log_transition(params, candidates, children, now)

    log_odds = jax.vmap(log_fit)(rivals(parents, shifts)) - log_fit(parents)[None]
    log_odds = log_odds.astype(jnp.float32)
    if sampler.resample_below < 1:
        priors = jnp.where(record.resampled, 0, record.log_weights)
        log_odds += rivals(priors, shifts) - priors[None]
    # Where the transition has no density, only the ancestor is known to be possible.
    is_comparable = now.moves & ~has_atoms & jnp.isfinite(log_odds)
    odds = jnp.where(is_comparable, jnp.exp(jnp.minimum(log_odds, 60)), 0)
    return (odds / (1 + odds.sum(axis=0, keepdims=True))).astype(float)


def gather_weights(
    kept: jax.Array, given: jax.Array, ancestors: jax.Array, shifts: jax.Array
) -> jax.Array:
    """Sums onto the particles at time t what children keep for ancestors and give to rivals."""
    if len(shifts):
        kept += _rotate(given, len(kept) - shifts).sum(axis=0)
    return jnp.zeros_like(kept).at[ancestors].add(kept, mode="promise_in_bounds")
