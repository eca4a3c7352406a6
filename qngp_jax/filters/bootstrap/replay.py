"""The score of a simulator, from its single draws along the particles' ancestral lines.

The slopes of the held draws' log densities have mean zero before any observation has weighed them.
So each is weighed by its smoothing weight less that earlier weight, which is a baseline.

References:
  Schulman, Heess, Weber and Abbeel (2015), for mixing followed and held draws.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax._arrays import finite_rows, live_if, ratio
from qngp_jax.filters.base import Score
from qngp_jax.filters.bootstrap import backward
from qngp_jax.filters.bootstrap.audit import Supports
from qngp_jax.filters.bootstrap.forward import Pass, Record
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.bootstrap.scores import (
    Weighted,
    initial_score,
    less_baseline,
    summed,
    with_observation,
)
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import staging

_MIXER = 0x9E3779B1


def twins(particles: jax.Array) -> jax.Array:
    """For each particle, one with the same state. A few that collide in the hash stand alone."""
    count, rows = len(particles), particles.reshape(len(particles), -1)
    words = jax.lax.bitcast_convert_type(rows.astype(jnp.float32), jnp.uint32)
    digest = jnp.zeros(count, jnp.uint32)
    for word in jnp.unstack(words[:, :64], axis=1):
        digest = (digest ^ word ^ (word >> 16) ^ (digest >> 15)) * jnp.uint32(_MIXER)
    bits, own = count.bit_length() + 1, jnp.arange(count, dtype=jnp.int32)
    slots = (digest >> (32 - bits)).astype(jnp.int32)
    found = jnp.zeros(2**bits, jnp.int32).at[slots].max(own)[slots]
    return jnp.where(jnp.all(rows[found] == rows, axis=1), found, own)


def shared(values: jax.Array, groups: jax.Array, priors: jax.Array) -> jax.Array:
    """Twins have the same future, so they share what it gave them, as their `priors` say."""
    share = ratio(priors, jnp.zeros_like(priors).at[groups].add(priors)[groups])
    totals = jnp.zeros_like(values).at[groups].add(values)[groups]
    return totals * share.reshape(-1, *[1] * (values.ndim - 1)).astype(values.dtype)


@staging.program
def replayed_score(
    sampler: Sampler,
    params: Any,
    rows: Rows,
    run: Pass,
    supports: Supports,
    *,
    score: str,
    discount: float,
    by_row: bool,
) -> Score:
    """As `swept_score`. The score "paths" holds every draw that it can."""
    assert sampler.draws is not None
    holds, count = score != "pathwise", sampler.num_particles
    # A guide's draws have other chances than the model's, which the priors below leave out.
    has_twins, own = sampler.draws.has_discrete and not sampler.is_guided, jnp.arange(count)
    wants_baseline = (holds or sampler.draws.has_discrete) and not sampler.is_guided

    def step(carry: Any, record: Record, children: jax.Array, _: Any, now: Moment) -> Any:
        (later, stand_in), pull, total = carry
        priors = jnp.where(record.resampled, -math.log(count), record.log_weights)
        priors, is_valid = jnp.exp(priors.astype(later.dtype)), finite_rows(children)
        if has_twins:
            groups = twins(children)
            later, pull = (shared(values, groups, priors) for values in (later, pull))
        weights = jnp.zeros_like(later).at[record.ancestors].add(later, mode="promise_in_bounds")
        current = Weighted.before(record, weights, stand_in, discount)
        # Without the invalid draws the others have no mean of zero.
        has_baseline = is_valid.all() & wants_baseline
        is_used = is_valid & (has_baseline | (later > 0) | pull.reshape(count, -1).any(axis=1))
        used = jnp.where(is_used, own, stand_in)
        draws = jax.lax.cond(
            is_used.all(),
            lambda: record.draws,
            lambda: jax.tree.map(lambda leaf: leaf[:, used], record.draws),
        )
        keys = sampler.move_noise(run.seed, now.t)[0][used]

        def term(params: Any, x: jax.Array) -> jax.Array:
            moving, parents = live_if(now.moves, (params, x[record.ancestors[used]]))

            def one(x: jax.Array, key: jax.Array, draws: Any) -> tuple[jax.Array, jax.Array]:
                return sampler.model.transition(moving, x, now.t, now.u).replayed(key, draws, holds)

            moved, held = jax.vmap(one, (0, 0, 1))(parents, keys, draws)
            onward = jnp.sum(pull * moved) + jnp.sum(
                less_baseline(later, has_baseline * priors) * held
            )
            return with_observation(sampler, params, current.sound(x), current.weights, onward, now)

        found, pull = jax.grad(term, (0, 1))(params, record.particles)
        total, output = summed(total, found, by_row)
        return (current, pull, total), output

    last = Weighted.at_end(run)
    start = last, jnp.zeros_like(run.last.particles), jax.tree.map(jnp.zeros_like, params)
    (first, pull, total), terms = backward.sweep(sampler, params, rows, run, step, start, 1)
    initial = initial_score(sampler, params, rows, run, first, pull, supports, not holds)
    return Score(terms, jax.tree.map(jnp.add, total, initial))
