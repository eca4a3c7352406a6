"""The look-ahead filter's score: the gradient of its weighted lines, with their noise held."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax._arrays import where_rows
from qngp_jax.filters.lookahead import particles
from qngp_jax.filters.lookahead.chain import Chain
from qngp_jax.filters.lookahead.guide import Guide, Leg
from qngp_jax.filters.timeline import Moment


def surrogate(chain: Chain, guide: Guide, rows: Moment, run: particles.Run) -> jax.Array:
    """A scalar whose gradient is the score. It sweeps back by blocks, which stay in the cache."""
    weights = jnp.exp(run.log_weights)
    # Zero times an overflow would spoil the gradient, so weightless lines copy the best one.
    places = where_rows(weights > 0, jnp.arange(len(weights)), jnp.argmax(weights))
    live = chain.params, rows.shift, guide.legs
    params, _, legs = jax.lax.stop_gradient(live)

    def at(params: Any) -> Chain:
        return dataclasses.replace(chain, params=params)

    def share(params: Any, leg: Leg, now: Moment, x: Any, noise: Any, pull: Any) -> jax.Array:
        following, log_ratios = particles.moved(at(params), leg, now, x, noise)
        return jnp.sum(weights * log_ratios) + jnp.sum(pull * following)

    def block(carry: Any, row: Any) -> Any:
        (pull, places, total), (legs, rows, history) = carry, row
        states, noise = history.states[:, places], history.noise[:, places]

        def observed(params: Any, shift: Any, states: jax.Array) -> jax.Array:
            values = particles.log_observations(at(params), rows._replace(shift=shift), states)
            return jnp.sum(weights[None] * values)

        *seen, pushes = jax.grad(observed, (0, 1, 2))(params, rows.shift, states)

        def step(pull: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
            return row[0] + jax.grad(share, 3)(params, *row[1:], pull), pull

        held = pushes, legs, rows._replace(shift=None), states, noise
        pull, pulls = jax.lax.scan(step, pull, held, reverse=True)

        def moved(params: Any, shift: Any, legs: Leg) -> jax.Array:
            parts = legs, rows._replace(shift=shift), states, noise, pulls
            return jnp.sum(jax.vmap(share, (None, 0, 0, 0, 0, 0))(params, *parts))

        *drawn, by_legs = jax.grad(moved, (0, 1, 2))(params, rows.shift, legs)
        own, by_shift = jax.tree.map(jnp.add, seen, drawn)
        total = jax.tree.map(jnp.add, total, own)
        return (pull, history.ancestors[places], total), (by_shift, by_legs)

    last = (
        jnp.zeros_like(run.particles),
        places.astype(jnp.int32),
        jax.tree.map(jnp.zeros_like, params),
    )
    blocks = *particles.by_block((legs, jax.lax.stop_gradient(rows))), run.history
    (pull, places, total), by_time = jax.lax.scan(block, last, blocks, reverse=True)
    pairs = zip(jax.tree.leaves((total, *by_time)), jax.tree.leaves(live), strict=True)
    later = sum(jnp.sum(slope.reshape(leaf.shape) * leaf) for slope, leaf in pairs)
    x, log_ratios = particles.first_draws(chain, guide.first, run.first_noise[places])
    return later + jnp.sum(weights * log_ratios) + jnp.sum(pull * x)
