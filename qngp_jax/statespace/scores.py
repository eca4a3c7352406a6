"""Estimates of the score, the gradient of the log-likelihood, from one backward sweep."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import all_finite, ratio
from qngp_jax.statespace import backward
from qngp_jax.statespace.forward import Pass, Record
from qngp_jax.statespace.particles import Moment, Sampler, where_rows

SCORES = ("auto", "pathwise", "paths", "backward", "marginal")
BACKWARD_CANDIDATES = 2
# Below this share of the particles' variance, noise is too faint for Fisher's identity.
FAINT_NOISE = 1e-3


class Score(NamedTuple):
    total: Any
    by_time: Any  # with a leading time axis, and without the initial distribution's term


def differentiable_by(sampler: Sampler) -> tuple[str, ...]:
    """Those of "backward" and "pathwise" that the model allows."""
    layout = sampler.layout
    has_density = layout.transition.density_shape is not None
    if layout.is_discrete and not (has_density and layout.initial.density_shape is not None):
        raise TypeError(
            "A score for discrete states needs `log_prob` in `initial` and `transition`."
        )
    return ("backward",) * has_density + ("pathwise",) * (not layout.is_discrete)


def check_score(sampler: Sampler, score: str, discount: Any) -> None:
    _checks.one_of("score", score, SCORES)
    if _checks.is_traced(discount):
        raise TypeError("`discount` cannot be traced. Pass a Python number.")
    _checks.in_range("discount", discount, 0, 1)
    if score == "auto":
        return
    available = differentiable_by(sampler)
    if score == "pathwise" and score not in available:
        raise ValueError('`score="pathwise"` needs continuous states. Use "backward".')
    if score != "pathwise" and "backward" not in available:
        raise ValueError(
            f'`score="{score}"` needs `transition` to have `log_prob`. Use "pathwise".'
        )
    if score == "marginal":
        _checks.fits_in_memory(
            f'`score="marginal"` with {sampler.num_particles} particles',
            48 * sampler.num_particles**2 * math.prod(sampler.layout.initial.shape or ()),
            'Use fewer, or `score="backward"`, whose cost is linear.',
        )


def _starts_by_density(sampler: Sampler) -> bool:
    """A Gaussian start is always differentiated through its draw, as its noise may be zero."""
    initial = sampler.layout.initial
    return initial.density_shape is not None and (
        initial.noise_shape is None or sampler.layout.is_discrete
    )


class _Weighted(NamedTuple):
    """Smoothing weights, with the index of a live particle: one on a line that survives."""

    weights: jax.Array
    stand_in: jax.Array

    def sound(self, rows: jax.Array) -> jax.Array:
        """Replaces weightless rows, since zero times an overflow would spoil a gradient."""
        return where_rows(self.weights > 0, rows, rows[self.stand_in])


def _fisher_term(
    sampler: Sampler,
    params: Any,
    parents: jax.Array,
    children: jax.Array,
    weights: jax.Array,
    now: Moment,
) -> jax.Array:
    """Fisher's identity: the smoothed log density of the transition."""
    params, parents = _if_moving((params, parents), now)
    return jnp.sum(weights * sampler.log_transition(params, parents, children, now))


def _if_moving(tree: Any, now: Moment) -> Any:
    """Blocks the gradient after the last step, where an unused transition may overflow."""
    return jax.tree.map(lambda leaf: jnp.where(now.moves, leaf, jax.lax.stop_gradient(leaf)), tree)


def _with_observation(
    sampler: Sampler, params: Any, x: jax.Array, weights: jax.Array, onward: jax.Array, now: Moment
) -> jax.Array:
    """A function whose gradient is one time step's share of the score."""
    seen = jnp.sum(weights * sampler.log_observation(params, x, now))
    return seen + jnp.where(now.moves, onward, 0)


def _swept_score(
    sampler: Sampler, params: Any, run: Pass, score: str, discount: float, by_time: bool
) -> Score:
    pathwise = score == "pathwise"
    num_candidates = {"backward": BACKWARD_CANDIDATES, "marginal": sampler.num_particles}

    def step(
        carry: Any, record: Record, children: jax.Array, shifts: jax.Array, now: Moment
    ) -> Any:
        later, pull, total, _ = carry
        shares = backward.rival_shares(sampler, params, record, children, shifts, now)
        given = later.weights[None] * shares
        kept = later.weights - given.sum(axis=0)
        weights = backward.gather_weights(kept, given, record.ancestors, shifts)
        if discount < 1:
            weights = discount * weights + (1 - discount) * jnp.exp(record.log_weights)
        current = _Weighted(weights, record.ancestors[later.stand_in])

        def by_draws(params: Any, x: jax.Array) -> jax.Array:
            """`pull` is the gradient, by the next state, of everything that comes later."""
            noise = jax.tree.map(later.sound, sampler.expand_move(record.noise))
            moving = _if_moving((params, x[later.sound(record.ancestors)]), now)
            moved, log_ratio = sampler.move(moving[0], moving[1], noise, now)
            onward = jnp.sum(pull * moved)
            if log_ratio is not None:
                onward += jnp.sum(later.weights * log_ratio)
            return _with_observation(sampler, params, x, weights, onward, now)

        def by_density(params: Any, x: jax.Array) -> jax.Array:
            parents = record.particles[record.ancestors]
            own, arrived = later.sound(parents), later.sound(children)
            onward = _fisher_term(sampler, params, own, arrived, kept, now)

            def rival_term(rivals: jax.Array, share: jax.Array) -> jax.Array:
                rivals = where_rows(share > 0, rivals, own)
                return _fisher_term(sampler, params, rivals, arrived, share, now)

            if len(shifts):
                onward += jax.vmap(rival_term)(backward.rivals(parents, shifts), given).sum()
            return _with_observation(sampler, params, x, weights, onward, now)

        if pathwise:
            term, pull = jax.grad(by_draws, (0, 1))(params, current.sound(record.particles))
        else:
            term = jax.grad(by_density)(params, current.sound(record.particles))
        total = jax.tree.map(jnp.add, total, term)
        return (
            current,
            pull,
            total,
            (later, record.ancestors, children),
        ), term if by_time else None

    last = _Weighted(
        jnp.exp(run.last.log_weights), jnp.argmax(run.last.log_weights).astype(jnp.int32)
    )
    family = (last, jnp.zeros(sampler.num_particles, jnp.int32), run.last.particles)
    start = (last, jnp.zeros_like(run.last.particles), jax.tree.map(jnp.zeros_like, params), family)
    (first, pull, total, family), terms = backward.sweep(
        sampler, params, run, step, start, num_candidates.get(score, 1)
    )
    if not pathwise and not _starts_by_density(sampler):
        pull = _first_pull(sampler, params, run, first, *family)
    initial = jax.grad(_initial_term, 1)(sampler, params, run, first, pull)
    return Score(jax.tree.map(jnp.add, total, initial), terms)


def _first_pull(
    sampler: Sampler,
    params: Any,
    run: Pass,
    first: _Weighted,
    second: _Weighted,
    ancestors: jax.Array,
    children: jax.Array,
) -> jax.Array:
    """The gradient, by the first states, of the densities that they enter."""
    now = jax.tree.map(lambda leaf: leaf[0, 0], run.chunks.moments)

    def term(x: jax.Array) -> jax.Array:
        pairs = x[second.sound(ancestors)], second.sound(children)
        onward = _fisher_term(sampler, params, *pairs, second.weights, now)
        return _with_observation(sampler, params, x, first.weights, onward, now)

    return jax.grad(term)(first.sound(run.starts.particles[0]))


def _initial_term(
    sampler: Sampler, params: Any, run: Pass, first: _Weighted, pull: jax.Array
) -> jax.Array:
    if _starts_by_density(sampler):
        density = sampler.model.initial(params).log_prob
        terms = jax.vmap(lambda x: jnp.sum(density(x)))(first.sound(run.starts.particles[0]))
        return jnp.sum(first.weights * terms)
    return jnp.sum(pull * sampler.start(params, run.initial_key)).astype(float)


def noise_share(sampler: Sampler, params: Any, run: Pass) -> jax.Array:
    """The share of the particles' variance that one transition adds, where it adds least."""
    count = sampler.num_particles
    now = jax.tree.map(lambda leaf: leaf[0, 0], run.chunks.moments)._replace(moves=jnp.array(False))
    parents = run.last.particles[jnp.arange(max(count, 64)) % count]
    parents = where_rows(
        jnp.isfinite(parents).reshape(len(parents), -1).all(1), parents, run.starts.particles[0, 0]
    )

    def successors(key: jax.Array) -> jax.Array:
        def one(x: jax.Array, key: jax.Array) -> jax.Array:
            return sampler.model.transition(params, x, now.t, now.u).sample(key).ravel()

        return jax.vmap(one)(parents, jax.random.split(key, len(parents)))

    first, second = jax.vmap(successors)(jax.random.split(run.spare_key))
    gaps = ratio(first - second, jnp.std(first, axis=0, keepdims=True))
    least = jnp.linalg.eigvalsh(gaps.T @ gaps / (2 * len(gaps)))[0]
    # Weights that never differ mean that the observations cannot see the noise at all.
    unseen = jnp.min(run.health.effective_size) >= (1 - FAINT_NOISE) * count
    are_counts = jnp.all(first == jnp.round(first)) & jnp.any(parents != parents[:1])
    least = jnp.where(unseen, jnp.minimum(least, FAINT_NOISE / 10), least)
    return jnp.where(are_counts, 1, jnp.nan_to_num(least))


def estimate_score(
    sampler: Sampler, params: Any, run: Pass, score: str, discount: float, by_time: bool = False
) -> Score:
    """`run` comes from `backward.filter_for_sweep`."""

    def using(score: str) -> Score:
        return _swept_score(sampler, params, run, score, discount, by_time)

    available = differentiable_by(sampler)
    if score != "auto":
        result = using(score)
    elif len(available) == 1:
        result = using(available[0])
    else:
        faint = noise_share(sampler, params, run) < FAINT_NOISE
        result = jax.lax.cond(faint, lambda: using("pathwise"), lambda: using("backward"))
    # A likelihood of -inf has no slope to speak of.
    possible = all_finite(run.health.log_likelihood)
    return jax.tree.map(lambda leaf: jnp.where(possible, leaf, 0), result)
