"""Particles drawn from transitions that a guide tilts, with weights that undo the tilt.

The likelihood is unbiased for any guide. Time is cut into blocks, between which the particles may
be resampled, on weights that include ψ.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import finite_rows, once, select
from qngp_jax.distributions.logarithm import LOG_ROOT_TWO_PI
from qngp_jax.filters import noise
from qngp_jax.filters.bootstrap.sampler import Sampler, weighed
from qngp_jax.filters.factors import SMALL
from qngp_jax.filters.health import Health
from qngp_jax.filters.lookahead.chain import DIFFUSE_WIDTH, Chain
from qngp_jax.filters.lookahead.guide import Guide, Leg, drawn, tilted
from qngp_jax.filters.lookahead.plan import overlap
from qngp_jax.filters.noise import Use
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops, staging

BLOCK = 8


class Blocks(NamedTuple):
    """With the leading axis (blocks,). Within a block, particles keep their places."""

    resampled: Any  # at the block's start
    ancestors: Any
    log_chances: Any  # see `Plan`
    report: Any  # the term and the effective size of the weights at its start
    lived: Any  # how many of its rows each particle began alive, negated if it ended as NaN
    states: Any  # (blocks, BLOCK, particles, size), if they are kept


class Pass(NamedTuple):
    particles: Any  # for the last state
    log_weights: Any
    blocks: Blocks
    normals: Any  # see `Steered.normals`


@dataclasses.dataclass(frozen=True)
class Steered(Sampler):
    few_particles: ClassVar[int] = 1024  # since it seldom resamples

    @functools.cached_property
    def chain(self) -> Chain:
        return Chain(self.model, self.layout, self.structure)

    @property
    def tilts_each(self) -> bool:
        """Whether each particle has a tilt of its own, for noise that depends on the state."""
        is_cheap = not self.layout.transition.draws or self.chain.noise_size <= SMALL
        return is_cheap and not self.structure.has_additive_noise

    def normals(self, seed: Any, size: int) -> tuple[jax.Array, jax.Array]:
        """For the first state and for each row, with one for each pair of particles."""
        half, width = (self.num_particles + 1) // 2, self.layout.initial.noise_size or 0
        flat = noise.normals(seed, Use.MOVE, 0, (half * (width + size * self.chain.noise_size),))
        first, later = flat[: half * width], flat[half * width :]
        return first.reshape(half, width), later.reshape(size, half, self.chain.noise_size)

    def first_draws(
        self, params: Any, u: Any, leg: Leg, fresh: Any, seed: Any, places: Any = slice(None)
    ) -> tuple[jax.Array, jax.Array]:
        """The states, and the log of the factor that undoes the tilt of each."""
        count, chain = self.num_particles, self.chain
        if not chain.has_gaussian_start:
            return chain.first_draws(params, u, noise.keys(seed, Use.START, 0, (count,))[places])
        fresh = noise.paired(fresh, count)[places]
        x, log_ratios = jax.vmap(lambda z: drawn(chain.start(params, u), leg, z))(fresh)
        return x, log_ratios + self.layout.num_diffuse * (math.log(DIFFUSE_WIDTH) + LOG_ROOT_TWO_PI)

    def advanced(
        self, params: Any, leg: Leg, now: Moment, particles: jax.Array, fresh: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The next states, and what the observation and the move add to each log weight."""

        def one(x: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
            law, own = self.chain.move(params, x, now, leg.noise), leg
            if self.tilts_each:
                own = leg._replace(tilt=tilted(*leg.target[1:], law.factor, leg.noise))
            following, log_ratio = drawn(law, own, z)
            return following, log_ratio + self.chain.seen(params, x, now)

        return jax.vmap(one)(particles, fresh)


def num_blocks(rows: Rows) -> Any:
    return None if rows.count is None else rows.count // BLOCK


@staging.program
def run(
    sampler: Steered, params: Any, guide: Guide, rows: Rows, seed: Any, plan: Any, *, keeps: bool
) -> Pass:
    """A `plan` from the same seed is followed for as long as it suits the weights."""
    count, below = sampler.num_particles, sampler.resample_below
    normals = sampler.normals(seed, rows.size)

    def step(carry: Any, _: None) -> Any:
        index, x, log_weights, lived = carry
        leg, now, half = loops.at((guide.legs, rows.moments, normals[1]), index)
        following, gains = sampler.advanced(params, leg, now, x, once(noise.paired(half, count)))
        gains = jnp.where((gains < jnp.inf) & finite_rows(x), gains, jnp.nan)
        is_alive = log_weights > -jnp.inf
        log_weights = jnp.where(is_alive, log_weights + gains, log_weights)
        return (index + 1, following, log_weights, lived + is_alive), x if keeps else None

    def block(carry: Any, planned: Any) -> Any:
        index, x, log_weights, follows = carry
        later = loops.at(guide.legs.target, jnp.maximum(index - 1, 0))
        ahead = once(jax.vmap(select(index == 0, guide.first.target, later).log_value)(x))
        log_weights, weights, term = weighed(log_weights + ahead)
        resampled = loops.at(rows.moments.moves, index) & (term.effective_size < below * count)
        ancestors = jax.lax.cond(
            resampled,
            lambda: sampler.ancestors(weights, seed, index),
            lambda: jnp.arange(count, dtype=jnp.int32),
        )
        chosen = resampled, ancestors, jnp.where(resampled, log_weights, -math.log(count))
        if planned is not None:
            follows &= overlap(log_weights, planned[2]) >= below / 2
            chosen = jax.tree.map(functools.partial(jnp.where, follows), planned, chosen)
        left = log_weights - chosen[2] - jnp.where(jnp.isfinite(ahead), ahead, 0) - math.log(count)
        x, left = (leaf.at[chosen[1]].get(mode="promise_in_bounds") for leaf in (x, left))
        start = index, x, left, jnp.zeros(count, jnp.int32)
        (*carry, lived), states = jax.lax.scan(step, start, length=BLOCK)
        lived = jnp.where(jnp.isnan(carry[2]), -lived, lived).astype(jnp.int8)
        return (*carry, follows), Blocks(*chosen, jnp.stack(term[:2]), lived, states)

    x, log_ratios = sampler.first_draws(params, rows.first_input, guide.first, normals[0], seed)
    first = jnp.int32(0), x, log_ratios - math.log(count), plan and jnp.all(plan.seed == seed)
    number = rows.size // BLOCK
    last, blocks = loops.scan(block, first, plan and plan[1:], num_blocks(rows), length=number)
    return Pass(last[1], last[2], blocks, normals)


def ending(found: Pass, rows: Rows, num_substeps: int) -> tuple[Any, Health, Any]:
    """The last log weights, each step's health, and the run's own guess at its value's deviation.

    A block is judged by the weights at its end, and its term stands where its last particle died.
    """
    xp, blocks = staging.numpy(), found.blocks
    log_weights, lived, report = map(xp.asarray, (found.log_weights, blocks.lived, blocks.report))
    log_weights = xp.where(log_weights < np.inf, log_weights, -np.inf)
    peak = log_weights.max()
    log_weights = xp.where(peak > -np.inf, log_weights - peak, 0)
    weights = xp.exp(log_weights)
    total, order = weights.sum(), np.arange(len(lived))
    is_last = order == (len(lived) if rows.count is None else num_blocks(rows)) - 1
    last = xp.asarray([[peak + xp.log(total), total**2 / (weights**2).sum()]])
    terms, sizes = xp.where(
        is_last[:, None], last, xp.concatenate([report[1:], xp.zeros_like(last)])
    ).T
    terms, steps = terms + xp.where(order == 0, report[0, 0], 0), np.arange(BLOCK)[None]

    def located() -> tuple[Any, Any]:
        places = xp.where(terms == -np.inf, xp.maximum(abs(lived).max(axis=1) - 1, 0), 0)
        return places.astype(np.int32), (lived[:, None] == -1 - steps[..., None]).sum(2, np.int32)

    places, num_nan = staging.either(
        (lived.min() < 0) | (terms.min() == -np.inf),
        located,
        lambda: (xp.zeros(len(lived), np.int32), xp.zeros((len(lived), BLOCK), np.int32)),
    )
    resampled = xp.asarray(blocks.resampled)
    is_end = is_last | xp.concatenate([resampled[1:], resampled[:1] & False])
    error = xp.sqrt(xp.where(is_end, xp.maximum(1 / sizes - 1 / len(weights), 0), 0).sum())
    terms = xp.where(steps == places[:, None], terms[:, None], 0)
    health = Health(terms.ravel(), sizes.repeat(BLOCK), num_nan.ravel())
    if num_substeps > 1:
        terms, sizes, num_nan = (leaf.reshape(-1, num_substeps) for leaf in health)
        health = Health(terms.sum(axis=1), sizes.min(axis=1), num_nan.sum(axis=1, dtype=np.int32))
    return log_weights - xp.log(total), health, error
