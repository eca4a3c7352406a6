"""Particles drawn from transitions that a guide tilts, with weights that undo the tilt.

The likelihood is unbiased for any guide. Time is cut into blocks, between which the particles may
be resampled, on weights that include ψ.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import finite_rows
from qngp_jax.distributions.bits import standard_normals
from qngp_jax.filters.bootstrap import resampling
from qngp_jax.filters.bootstrap.forward import Health
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.factors import SMALL, inner, product
from qngp_jax.filters.kalman import Belief
from qngp_jax.filters.lookahead.chain import Bent, Chain, num_substeps
from qngp_jax.filters.lookahead.guide import Guide, Leg, Lookout, steer, tilted
from qngp_jax.filters.lookahead.plan import Plan, overlap, seal_of
from qngp_jax.filters.timeline import Moment

BLOCK = 8
BULK_ELEMENTS = 2**21  # of noise, drawn at once if there are no more


class History(NamedTuple):
    """With the leading axis (blocks,). Within a block, particles keep their places."""

    states: jax.Array  # (blocks, BLOCK, particles, size)
    noise: jax.Array  # which moved each on
    ancestors: jax.Array  # at the block's start
    log_weights: jax.Array  # at the block's start, with ψ, before resampling
    resampled: jax.Array
    log_chances: jax.Array  # see `Plan`


class Run(NamedTuple):
    particles: jax.Array  # for the last state
    log_weights: jax.Array
    health: Health
    value_error: jax.Array
    first_noise: jax.Array  # or keys, for a first state that is not Gaussian
    history: History
    plan: Plan


def num_rows(num_steps: int) -> int:
    return num_steps + -num_steps % BLOCK


def _draw(
    law: Belief | Bent, leg: Leg, noise: jax.Array, own_tilt: bool
) -> tuple[jax.Array, jax.Array]:
    """A state, and the log of its density under `law` over that under the tilted law."""
    target, noise = leg.target, noise.astype(float)
    tilt = tilted(target.curvature, target.slope, law.factor, leg.noise) if own_tilt else leg.tilt
    x, z = steer(law, leg, tilt, tilt.offset + product(tilt.root.T, noise))
    log_width = jnp.sum(jnp.log(jnp.diagonal(tilt.root)))
    return x, inner(noise - z, noise + z) / 2 + log_width


def first_draws(chain: Chain, leg: Leg, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    if not chain.has_gaussian_start:
        return chain.first_draws(noise)
    return jax.vmap(lambda noise: _draw(chain.start(), leg, noise, False))(noise)


def moved(
    chain: Chain, leg: Leg, now: Moment, particles: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The next states, and the log of the factor that undoes the tilt of each."""
    own_tilt = not chain.estimator.structure.has_additive_noise
    own_tilt &= not chain.estimator.layout.transition.draws or len(leg.noise) <= SMALL
    return jax.vmap(lambda x, z: _draw(chain.move(x, now, leg.noise), leg, z, own_tilt))(
        particles, noise
    )


def log_observations(chain: Chain, rows: Moment, states: jax.Array) -> jax.Array:
    """For states with the axes (time, particles)."""
    return jax.vmap(jax.vmap(chain.log_observation, (0, None)))(states, rows)


def by_block(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, BLOCK, *leaf.shape[1:]), tree)


def _paired(noise: jax.Array, count: int, axis: int) -> jax.Array:
    """`count` antithetic draws from half as many."""
    return jax.lax.slice_in_dim(jnp.concatenate([noise, -noise], axis), 0, count, axis=axis)


def _normalised(log_weights: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Also the log of their sum, and the effective count. After a collapse they are equal."""
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    peak = jnp.max(log_weights)
    log_weights = jnp.where(peak > -jnp.inf, log_weights - peak, 0)
    weights = jnp.exp(log_weights)
    total = jnp.sum(weights)
    return log_weights - jnp.log(total), peak + jnp.log(total), total**2 / jnp.sum(weights**2)


def run(
    sampler: Sampler,
    chain: Chain,
    guide: Guide,
    rows: Moment,
    key: jax.Array,
    plan: Plan | None = None,
) -> Run:
    """A `plan` from the same key is followed for as long as it suits the weights."""
    count, num_blocks = sampler.num_particles, len(rows.t) // BLOCK
    half, size = (count + 1) // 2, guide.legs.noise.shape[1]
    first_key, noise_key, uniform_key = jax.random.split(key, 3)
    is_bulk = len(rows.t) * half * size <= BULK_ELEMENTS

    def block(carry: Any, row: Any) -> Any:
        (x, log_weights, follows), (lookout, legs, moments, noise, uniforms, planned) = carry, row
        noise = _paired(
            noise if is_bulk else standard_normals(noise, (BLOCK, half, size)), count, 1
        )
        ahead = jax.vmap(lookout.log_value)(x)
        with_future, term, effective_size = _normalised(log_weights + ahead)
        resampled = moments.moves[0] & (effective_size < sampler.resample_below * count)
        if planned is not None:
            follows &= overlap(with_future, planned[2]) >= sampler.resample_below / 2
            resampled = jnp.where(follows, planned[0] != 0, resampled)

        def redraw() -> Any:
            drawn = resampling.resample(sampler.resampling, jnp.exp(with_future), uniforms)
            drawn, log_chances = drawn.astype(jnp.int32), with_future
            if planned is not None:
                drawn = jnp.where(follows, planned[1].astype(jnp.int32), drawn)
                log_chances = jnp.where(follows, planned[2], log_chances)
            left = (with_future - log_chances - ahead)[drawn] - math.log(count)
            return drawn, log_chances, x[drawn], left

        def keep() -> Any:
            equal = jnp.full_like(with_future, -math.log(count))
            return jnp.arange(count, dtype=jnp.int32), equal, x, with_future - ahead

        ancestors, log_chances, x, log_weights = jax.lax.cond(resampled, redraw, keep)

        def step(x: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
            return moved(chain, row[0], row[1], x, row[2])[0], x

        following, states = jax.lax.scan(step, x, (legs, moments, noise))
        # Outside the loop over time, the weights of a whole block vectorise.
        gains = jax.vmap(lambda *row: moved(chain, *row)[1])(legs, moments, states, noise)
        gains += log_observations(chain, moments, states)
        is_nan = ~(gains < jnp.inf) | ~jax.vmap(finite_rows)(states)
        steps = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
        deaths = jnp.min(jnp.where(is_nan | (gains == -jnp.inf), steps, BLOCK), axis=0)
        deaths = jnp.where(log_weights > -jnp.inf, deaths, -1)
        log_weights = jnp.where(deaths == BLOCK, log_weights + gains.sum(axis=0), -jnp.inf)
        num_nan = jnp.sum(is_nan & (steps == deaths[None]), axis=1, dtype=jnp.int32)
        history = History(states, noise, ancestors, with_future, resampled, log_chances)
        report = term, effective_size, num_nan, deaths.max(), history
        return (following, log_weights, follows), report

    if chain.has_gaussian_start:
        first_noise = _paired(standard_normals(first_key, (half, len(guide.first.noise))), count, 0)
    else:
        first_noise = jax.random.split(first_key, count)
    x, log_ratios = first_draws(chain, guide.first, first_noise)
    lookouts: Lookout = jax.tree.map(
        lambda first, later: jnp.concatenate([first[None], later[BLOCK - 1 : -1 : BLOCK]]),
        guide.first.target,
        guide.legs.target,
    )
    if is_bulk:
        noise = standard_normals(noise_key, (num_blocks, BLOCK, half, size))
    else:
        noise = jax.random.split(noise_key, num_blocks)
    shape = (num_blocks, *resampling.uniform_shape(sampler.resampling, count))
    blocks = (
        lookouts,
        *by_block((guide.legs, rows)),
        noise,
        jax.random.bits(uniform_key, shape, "uint32"),
        None if plan is None else plan[1:],
    )
    seal = seal_of(key)
    follows = None if plan is None else jnp.all(plan.seal == seal)
    (x, log_weights, _), (terms, sizes, num_nan, last_deaths, history) = jax.lax.scan(
        block, (x, log_ratios - math.log(count), follows), blocks
    )
    log_weights, term, last_size = _normalised(log_weights)
    # Each block is judged by the weights at its end.
    terms = jnp.append(terms[1:], term).at[0].add(terms[0])
    sizes, ends = jnp.append(sizes[1:], last_size), jnp.append(history.resampled[1:], True)
    places = jnp.arange(BLOCK)[None] == jnp.clip(last_deaths, 0, BLOCK - 1)[:, None]
    places = jnp.where((last_deaths < BLOCK)[:, None], places, jnp.arange(BLOCK)[None] == 0)
    health = Health(
        jnp.where(places, terms[:, None], 0).ravel(), jnp.repeat(sizes, BLOCK), num_nan.ravel()
    )
    error = jnp.sqrt(jnp.sum(jnp.where(ends, jnp.maximum(1 / sizes - 1 / count, 0), 0)))
    plan = Plan(seal, history.resampled, history.ancestors, history.log_chances)
    health = by_step(health, num_substeps(sampler.layout))
    return Run(x, log_weights, health, error, first_noise, history, plan)


def by_step(health: Health, count: int) -> Health:
    """From rows that are substeps, `count` to a step."""
    terms, sizes, num_nan = (leaf.reshape(-1, count) for leaf in health)
    return Health(terms.sum(axis=1), sizes.min(axis=1), num_nan.sum(axis=1, dtype=jnp.int32))


def ancestry(run: Run, last: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The places, at the start and in each block, of the forebears of the particles `last`."""
    return jax.lax.scan(
        lambda places, ancestors: (ancestors[places], places),
        last.astype(jnp.int32),
        run.history.ancestors,
        reverse=True,
    )


def along(rows: jax.Array, places: jax.Array) -> jax.Array:
    """(blocks, BLOCK, particles, ...) to (time, lines, ...)."""
    picked = jax.vmap(lambda block, places: block[:, places])(rows, places)
    return picked.reshape(-1, *picked.shape[2:])
