"""Carries smoothing weights backwards in time.

Each particle shares its weight among some candidate parents, in proportion to how well each
explains it. Its own parent alone gives the ancestral paths, a few give backward sampling at
linear cost, and all of them give the O(N²) marginal smoother.

References:
  Poyiadjis, Doucet and Singh (2011), for the marginal form.
  Dau and Chopin (2023), for backward kernels that start from the ancestor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.statespace import forward
from qngp_jax.statespace.forward import Pass, Record
from qngp_jax.statespace.particles import Moment, Sampler, where_rows

# A longer history is replayed chunk by chunk in place of being kept.
HISTORY_BYTES = 2**27


class Family(NamedTuple):
    """One step's parents and children, with each broken pair replaced by a sound one.

    Broken pairs have no weight, but zero times NaN would still spoil a gradient.
    """

    ancestors: jax.Array
    children: jax.Array
    is_sound: jax.Array
    stand_in: jax.Array


def keep_record(cloud: Any, record: Record, now: Moment) -> Record:
    return record


def history_bytes(sampler: Sampler, num_steps: int) -> int:
    state = jnp.dtype(sampler.layout.state_dtype).itemsize + 2
    for extent in sampler.layout.initial.shape or ():
        state *= extent
    return num_steps * sampler.num_particles * (state + 8)


def filter_for_sweep(sampler: Sampler, params: Any, series: Any, key: jax.Array) -> Pass:
    keep = history_bytes(sampler, len(series.y)) <= HISTORY_BYTES
    return forward.run_filter(sampler, params, series, key, keep_record if keep else None)


def sweep(
    sampler: Sampler,
    params: Any,
    run: Pass,
    step: Callable[..., tuple[Any, Any]],
    carry: Any,
    num_candidates: int,
) -> tuple[Any, Any, Family]:
    """Scans `step(carry, record, family, shifts, moment)` from the last time to the first.

    Returns the carry, the outputs and the first step's family.
    """
    count = sampler.num_particles

    def one_chunk(carry: Any, piece: Any) -> tuple[Any, Any]:
        chunk, start, records = piece
        if records is None:
            records = forward.run_chunk(sampler, params, start, chunk, keep_record)[1][1]
        shape = (len(chunk.moments.t), min(num_candidates, count) - 1)
        if num_candidates >= count:
            shifts = jnp.broadcast_to(jnp.arange(1, count, dtype=jnp.int32)[None], shape)
        else:
            shifts = jax.random.randint(
                jax.random.fold_in(chunk.key, 7), shape, 0, count, jnp.int32
            )

        def one_step(carry: Any, row: Any) -> tuple[Any, Any]:
            (inner, children, _), (record, shifts, now) = carry, row
            family = _family(record.ancestors, children)
            inner, output = step(inner, record, family, shifts, now)
            return (inner, record.particles, family), output

        return jax.lax.scan(one_step, carry, (records, shifts, chunk.moments), reverse=True)

    last = run.last.particles
    carry = (carry, last, _family(jnp.arange(count, dtype=jnp.int32), last))
    pieces = (run.chunks, run.starts, run.watched)
    (carry, _, family), outputs = jax.lax.scan(one_chunk, carry, pieces, reverse=True)
    return carry, forward.unchunk(outputs, len(run.health.log_likelihood)), family


def any_index(flags: jax.Array) -> jax.Array:
    """The index of some true flag. A plain maximum is much faster than argmax on a CPU."""
    return jnp.max(jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), 0))


def _family(ancestors: jax.Array, children: jax.Array) -> Family:
    is_sound = jnp.isfinite(children).reshape(len(children), -1).all(axis=1)
    stand_in = any_index(is_sound)
    return Family(
        jnp.where(is_sound, ancestors, ancestors[stand_in]),
        where_rows(is_sound, children, children[stand_in]),
        is_sound,
        stand_in,
    )


def _rotate(rows: jax.Array, shifts: jax.Array) -> jax.Array:
    """rows[k, (i + shifts[k]) % N] for rows of shape (K, N, ...) and 0 ≤ shift ≤ N."""

    def one(row: jax.Array, shift: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(jnp.concatenate([row, row]), shift, len(row))

    # A single slice is a plain copy, where a batch of them is a gather.
    return one(rows[0], shifts[0])[None] if len(shifts) == 1 else jax.vmap(one)(rows, shifts)


def rivals(rows: jax.Array, shifts: jax.Array) -> jax.Array:
    """(K, N, ...): for each particle, the rows of the other candidates for its parent."""
    return _rotate(jnp.broadcast_to(rows[None], (len(shifts), *rows.shape)), shifts)


def rival_shares(
    sampler: Sampler, params: Any, record: Record, family: Family, shifts: jax.Array, now: Moment
) -> jax.Array:
    """(K, N): the probability that each rival is the parent. The ancestor has the rest."""
    if len(shifts) == 0:
        return jnp.zeros((0, sampler.num_particles))
    parents = record.particles[family.ancestors]

    def log_fit(candidates: jax.Array) -> jax.Array:
        return sampler.log_transition(params, candidates, family.children, now)

    priors = jnp.where(record.resampled, 0, record.log_weights)
    priors = jnp.where(family.is_sound, priors, -jnp.inf)
    log_odds = jax.vmap(log_fit)(rivals(parents, shifts)) - log_fit(parents)[None]
    log_odds = log_odds.astype(jnp.float32) + rivals(priors, shifts) - priors[None]
    # Where the transition has no density, only the ancestor is known to be possible.
    odds = jnp.where(now.moves & jnp.isfinite(log_odds), jnp.exp(jnp.minimum(log_odds, 60)), 0)
    return (odds / (1 + odds.sum(axis=0, keepdims=True))).astype(float)


def gather_weights(
    kept: jax.Array, given: jax.Array, family: Family, shifts: jax.Array
) -> jax.Array:
    """Sums onto the particles at time t what children keep for ancestors and give to rivals."""
    if len(shifts):
        kept += _rotate(given, len(kept) - shifts).sum(axis=0)
    return jnp.zeros_like(kept).at[family.ancestors].add(kept, mode="promise_in_bounds")
