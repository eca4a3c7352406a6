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

from qngp_jax.filters import noise
from qngp_jax.filters.bootstrap import forward
from qngp_jax.filters.bootstrap.forward import Pass, Record
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.noise import Use
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops


def sweep(
    sampler: Sampler,
    params: Any,
    rows: Rows,
    run: Pass,
    step: Callable[..., tuple[Any, Any]],
    carry: Any,
    num_candidates: int,
) -> tuple[Any, Any]:
    """Scans `step(carry, record, children, shifts, moment)` from the last time to the first.

    `children` are the next step's particles. Returns the last carry and the outputs.
    """
    count = sampler.num_particles

    def one_step(carry: Any, row: tuple[Record, Moment]) -> tuple[Any, Any]:
        (inner, children), (record, now) = carry, row
        shifts = jnp.arange(1, count, dtype=jnp.int32)
        if num_candidates < count:
            shifts = noise.integers(run.seed, Use.RIVALS, now.t, (num_candidates - 1,)) % count
        record = record._replace(ancestors=record.ancestors.astype(jnp.int32))
        inner, output = step(inner, record, children, shifts.astype(jnp.int32), now)
        return (inner, record.particles), output

    def one_chunk(carry: Any, piece: Any) -> tuple[Any, Any]:
        (moments, length), start, records = piece
        if records is None:
            records = forward.run_chunk(
                sampler, params, run.seed, start, piece[0], lambda r: r.kept(sampler.is_guided)
            )[1][1]
        return loops.scan(one_step, carry, (records, moments), length, reverse=True)

    moments, counts, number = forward.chunks(sampler, rows)
    pieces, last = ((moments, counts), run.starts, run.records), (carry, run.last.particles)
    (carry, _), outputs = loops.scan(one_chunk, last, pieces, number, reverse=True)
    return carry, forward.unchunk(outputs, rows.size)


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
