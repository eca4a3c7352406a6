"""Estimates of the score, the gradient of the log-likelihood, from one backward sweep."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import all_finite, ratio
from qngp_jax.statespace import backward
from qngp_jax.statespace.backward import Family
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


def _pathwise_term(
    sampler: Sampler,
    params: Any,
    x: jax.Array,
    weights: jax.Array,
    pull: jax.Array,
    record: Record,
    family: Family,
    now: Moment,
) -> jax.Array:
    """Follows the draw itself: `pull` is the gradient of what comes later, by next state."""
    noise = jax.tree.map(
        lambda rows: where_rows(family.is_sound, rows, rows[family.stand_in]),
        sampler.expand_move(record.noise),
    )
    children, log_ratio = sampler.move(params, x[family.ancestors], noise, now)
    term = jnp.sum(pull * children)
    return term if log_ratio is None else term + jnp.sum(weights * log_ratio)


def _fisher_term(
    sampler: Sampler,
    params: Any,
    parents: jax.Array,
    weights: jax.Array,
    family: Family,
    now: Moment,
) -> jax.Array:
    """Fisher's identity: the smoothed log density of the transition."""
    return jnp.sum(weights * sampler.log_transition(params, parents, family.children, now))


def _living(record: Record) -> jax.Array:
    """The particles, with a live one in place of any whose gradient could be NaN."""
    alive = record.log_weights > -jnp.inf
    return where_rows(alive, record.particles, record.particles[backward.any_index(alive)])


def _swept_score(
    sampler: Sampler, params: Any, run: Pass, score: str, discount: float, by_time: bool
) -> Score:
    pathwise = score == "pathwise"
    num_candidates = {"backward": BACKWARD_CANDIDATES, "marginal": sampler.num_particles}

    def surrogate(
        params: Any, x: jax.Array, weights: jax.Array, onward: jax.Array, now: Moment
    ) -> jax.Array:
        """Its gradient is this time step's share of the score."""
        seen = jnp.sum(weights * sampler.log_observation(params, x, now))
        return seen + jnp.where(now.moves, onward, 0)

    def step(carry: Any, record: Record, family: Family, shifts: jax.Array, now: Moment) -> Any:
        later, _, pull, total = carry
        given = later[None] * backward.rival_shares(sampler, params, record, family, shifts, now)
        kept = later - given.sum(axis=0)
        weights = backward.gather_weights(kept, given, family, shifts)
        if discount < 1:
            weights = discount * weights + (1 - discount) * jnp.exp(record.log_weights)

        def term_of(params: Any, x: jax.Array) -> jax.Array:
            if pathwise:
                onward = _pathwise_term(sampler, params, x, later, pull, record, family, now)
            else:
                own = record.particles[family.ancestors]
                onward = _fisher_term(sampler, params, own, kept, family, now)

                def rival_term(parents: jax.Array, share: jax.Array) -> jax.Array:
                    parents = where_rows(share > 0, parents, own)
                    return _fisher_term(sampler, params, parents, share, family, now)

                if len(shifts):
                    onward += jax.vmap(rival_term)(backward.rivals(own, shifts), given).sum()
            return surrogate(params, x, weights, onward, now)

        if pathwise:
            term, pull = jax.grad(term_of, (0, 1))(params, _living(record))
        else:
            term = jax.grad(term_of)(params, _living(record))
        return (weights, later, pull, jax.tree.map(jnp.add, total, term)), term if by_time else None

    last = jnp.exp(run.last.log_weights)
    start = (last, last, jnp.zeros_like(run.last.particles), jax.tree.map(jnp.zeros_like, params))
    (weights, later, pull, total), terms, family = backward.sweep(
        sampler, params, run, step, start, num_candidates.get(score, 1)
    )

    def initial_term(params: Any) -> jax.Array:
        if _starts_by_density(sampler):
            density = sampler.model.initial(params).log_prob
            first = run.starts.particles[0]
            return jnp.sum(weights * jax.vmap(lambda x: jnp.sum(density(x)))(first))
        x = sampler.start(params, run.initial_key)
        if pathwise:
            return jnp.sum(pull * x).astype(float)
        now = jax.tree.map(lambda leaf: leaf[0, 0], run.chunks.moments)
        fixed = jax.lax.stop_gradient(params)
        onward = _fisher_term(sampler, fixed, x[family.ancestors], later, family, now)
        x = where_rows(weights > 0, x, x[backward.any_index(weights > 0)])
        return surrogate(fixed, x, weights, onward, now)

    return Score(jax.tree.map(jnp.add, total, jax.grad(initial_term)(params)), terms)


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
