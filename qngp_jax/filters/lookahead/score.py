"""The look-ahead filter's score: the gradient of its weighted lines, with their noise held.

The lines move with the guide, the guide with the expansion, and the expansion with the mode. Any
such motion leaves the score right, and the true one makes it nearly free of noise.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax._arrays import once, where_rows
from qngp_jax.filters import noise
from qngp_jax.filters.base import Score
from qngp_jax.filters.beliefs import Belief
from qngp_jax.filters.bootstrap.scores import summed
from qngp_jax.filters.factors import product
from qngp_jax.filters.lookahead import guide as guides
from qngp_jax.filters.lookahead.chain import Chain, Path
from qngp_jax.filters.lookahead.guide import Expansion, Guide, Leg, Tilt
from qngp_jax.filters.lookahead.mode import Findings, Mode
from qngp_jax.filters.lookahead.particles import BLOCK, Pass, Steered
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops, staging

# The gradient by the first tilt, and by each later tilt or else by the ψ that it is made from.
Pulls = tuple[Tilt, Any]


def _along_lines(
    sampler: Steered, params: Any, guide: Guide, rows: Rows, seed: Any, run: Pass, by_row: bool
) -> tuple[Score, Pulls]:
    """With the guide held."""
    weights, blocks, count = jnp.exp(run.log_weights), run.blocks, sampler.num_particles
    states = blocks.states.reshape(rows.size, *run.particles.shape)

    def picked(leaf: jax.Array, places: jax.Array) -> jax.Array:
        return leaf.at[places].get(mode="promise_in_bounds")

    def step(carry: Any, row: tuple[Leg, Moment, jax.Array, jax.Array, jax.Array]) -> Any:
        (pull, total, places), (leg, now, x, half, index) = carry, row
        x, fresh = (once(picked(leaf, places)) for leaf in (x, noise.paired(half, count)))

        def advanced(params: Any, steering: Any, x: jax.Array) -> Any:
            if sampler.tilts_each:
                own = leg._replace(target=guides.Lookout(leg.target.centre, *steering))
            else:
                own = leg._replace(tilt=steering)
            return sampler.advanced(params, own, now, x, fresh)

        steering = leg.target[1:] if sampler.tilts_each else leg.tilt
        term, by_steering, pull = jax.vjp(advanced, params, steering, x)[1]((pull, weights))
        total, output = summed(total, term, by_row)
        places = jax.lax.cond(
            jax.lax.rem(index, jnp.int32(BLOCK)) == 0,
            lambda: picked(
                loops.at(blocks.ancestors, jax.lax.div(index, jnp.int32(BLOCK))), places
            ),
            lambda: places,
        )
        return (pull, total, places), (output, by_steering)

    # Zero times an overflow would spoil the gradient, so weightless lines copy the best one.
    places = where_rows(weights > 0, jnp.arange(count), jnp.argmax(weights)).astype(jnp.int32)
    last = jnp.zeros_like(run.particles), jax.tree.map(jnp.zeros_like, params), places
    steps = guide.legs, rows.moments, states, run.normals[1], jnp.arange(rows.size, dtype=jnp.int32)
    (pull, total, places), (terms, by_steering) = loops.scan(step, last, steps, rows.count, True)

    def first(params: Any, tilt: Tilt) -> Any:
        leg = guide.first._replace(tilt=tilt)
        return sampler.first_draws(params, rows.first_input, leg, run.normals[0], seed, places)

    own, by_first = jax.vjp(first, params, guide.first.tilt)[1]((pull, weights))
    return Score(terms, jax.tree.map(jnp.add, total, own)), (by_first, by_steering)


def _by_expansion(expansion: Expansion, guide: Guide, pulls: Pulls, count: Any) -> Expansion:
    """The guide's recursion, differentiated. That runs forwards in time."""

    def step(pull: Any, row: Any) -> Any:
        dynamics, (reached, factor), leg, direct = row
        found, pull_back = jax.vjp(
            functools.partial(guides.step_back, noise=leg.noise),
            *(leg.target[1:], dynamics, factor, reached - leg.target.centre),
        )
        is_tilt = isinstance(direct, Tilt)
        by_tilt = direct if is_tilt else jax.tree.map(jnp.zeros_like, found[1])
        later, dynamics, factor, defect = pull_back((pull, by_tilt))
        later = later if is_tilt else jax.tree.map(jnp.add, later, direct)
        return later, (*pull, dynamics, Belief(defect, factor))

    first = guide.first
    *pull, by_factor = jax.vjp(
        functools.partial(guides.tilted, noise=first.noise),
        *first.target[1:],
        expansion.first.factor,
    )[1](pulls[0])
    steps = expansion.dynamics, expansion.reached, guide.legs, pulls[1]
    curvature, slope, dynamics, reached = loops.scan(step, tuple(pull), steps, count)[1]
    by_first = Belief(jnp.zeros_like(expansion.first.mean), by_factor)
    return Expansion(curvature, slope, dynamics, reached, by_first)


def _through_mode(expansion: Expansion, guide: Guide, pull: Path, count: Any) -> Expansion:
    """From a gradient by the mode to one by the expansion, whose Newton step moves the mode.

    That step is symmetric, so this is the step itself for the slopes `pull`. The same recursion
    for the model's own slopes gives the multipliers of the dynamics.
    """

    def aimed(later: Any, factor: Any, leg: Leg, by_noise: Any) -> tuple[jax.Array, ...]:
        """`later` has a column for `pull`, and one for the multiplier."""
        excess = product(factor.T, later) + jnp.stack([by_noise, -leg.noise], axis=1)
        offset = product(leg.tilt.root.T, product(leg.tilt.root, excess[:, 0]))
        return later - product(leg.tilt.gain.T, excess), offset

    def back(later: jax.Array, row: Any) -> Any:
        by_state, slope, dynamics, *others = row
        found = aimed(later, *others)
        return jnp.stack([by_state, slope], axis=1) + product(dynamics.T, found[0]), found

    def moved(miss: jax.Array, factor: Any, leg: Leg, aim: Any) -> Any:
        """The change of the next state, and the gradient by how it is reached."""
        (by_mean, multiplier), held_back = aim[0].T, product(leg.tilt.gain, miss)
        by_mean -= product(leg.target.curvature, miss - product(factor, held_back))
        by_reached = Belief(by_mean, jnp.outer(multiplier, aim[1] - held_back))
        return miss + product(factor, aim[1] - held_back), by_reached

    def forth(change: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        return moved(product(row[0], change), *row[1:])[0], change

    dynamics, factors, first = expansion.dynamics, expansion.reached.factor, expansion.first
    steps: Any = pull.states, expansion.slope, dynamics, factors, guide.legs, pull.noise
    slopes, aims = loops.scan(back, jnp.zeros((len(first.mean), 2)), steps, count, reverse=True)
    aim = aimed(slopes, first.factor, guide.first, jnp.zeros_like(guide.first.noise))
    change, by_first = moved(jnp.zeros_like(first.mean), first.factor, guide.first, aim)
    changes = loops.scan(forth, change, (dynamics, factors, guide.legs, aims), count)[1]
    by_reached = jax.vmap(moved)(jax.vmap(product)(dynamics, changes), factors, guide.legs, aims)[1]
    by_dynamics = jax.vmap(jnp.outer)(aims[0][..., 1], changes)
    return Expansion(jnp.zeros_like(dynamics), changes, by_dynamics, by_reached, by_first)


def _through_guide(
    chain: Chain, params: Any, rows: Rows, mode: Mode, pulls: Pulls, by_row: bool
) -> Score:
    """What the guide's motion adds."""
    path, expansion, guide, _ = mode
    pull = _by_expansion(expansion, guide, pulls, rows.count)
    own = jax.tree.map(lambda p: jnp.broadcast_to(p, (rows.size, *p.shape)), params)
    pull_back = jax.vjp(
        lambda params, path, own: guides.expand(chain, params, path, rows, own),
        *(params, path, own if by_row else None),
    )[1]
    if not (chain.structure.has_linear_transition and chain.structure.has_linear_observation):
        # As the path moves, the quadratic model changes only in its highest terms.
        zeros = jax.tree.map(jnp.zeros_like, pull)
        reached = Belief(zeros.reached.mean, pull.reached.factor)
        highest = zeros._replace(curvature=pull.curvature, dynamics=pull.dynamics, reached=reached)
        more = _through_mode(expansion, guide, pull_back(highest)[1], rows.count)
        pull = jax.tree.map(jnp.add, pull, more)
    rest, _, terms = pull_back(pull)
    return Score(terms, rest)


@staging.program
def score(
    sampler: Steered, params: Any, rows: Rows, seed: Any, mode: Mode, run: Pass, *, by_row: bool
) -> Score:
    """`run` has normalised weights."""
    held, pulls = _along_lines(sampler, params, mode.guide, rows, seed, run, by_row)
    more = _through_guide(sampler.chain, params, rows, mode, pulls, by_row)
    is_guided, each = Findings.of(mode).is_usable, sampler.chain.num_substeps
    terms, rest = jax.tree.map(lambda a, b: a + jnp.where(is_guided, b, 0), held, more)
    by_step = jax.tree.map(lambda a: a.reshape(rows.size // each, each, *a.shape[1:]).sum(1), terms)
    return Score(by_step, rest)
