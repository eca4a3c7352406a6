"""Estimates of the score, the gradient of the log-likelihood, from one backward sweep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import finite_rows, live_if, where_rows
from qngp_jax.distributions.families import log_density
from qngp_jax.filters import noise
from qngp_jax.filters.base import Basis, Score
from qngp_jax.filters.bootstrap import backward
from qngp_jax.filters.bootstrap.audit import Supports
from qngp_jax.filters.bootstrap.forward import Pass, Record
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.noise import Use
from qngp_jax.filters.timeline import Moment, Rows, take
from qngp_jax.model.simulation import replayed
from qngp_jax.programs import staging

SCORES = ("auto", "pathwise", "paths", "backward", "marginal")
BACKWARD_CANDIDATES = 2
# Below this share of the particles' variance, noise is too faint for Fisher's identity.
FAINT_NOISE = 1e-3
NUM_PARENTS = 1024  # from which that share is measured


class Weighted(NamedTuple):
    """Smoothing weights, with the index of a live particle: one on a line that survives."""

    weights: jax.Array
    stand_in: jax.Array

    @classmethod
    def at_end(cls, run: Pass) -> "Weighted":
        log_weights = run.last.log_weights
        return cls(jnp.exp(log_weights), jnp.argmax(log_weights).astype(jnp.int32))

    @classmethod
    def before(cls, record: Record, weights: jax.Array, live: Any, discount: float) -> "Weighted":
        """`live` is a child's index. A discount draws the weights towards the filter's own."""
        if discount < 1:
            weights = discount * weights + (1 - discount) * jnp.exp(record.log_weights)
        return cls(weights, record.ancestors[live])

    def sound(self, rows: jax.Array) -> jax.Array:
        """Replaces weightless rows, since zero times an overflow would spoil a gradient."""
        return where_rows(self.weights > 0, rows, rows[self.stand_in])


def less_baseline(weights: jax.Array, priors: jax.Array) -> jax.Array:
    """For terms with a mean of zero under `priors`. The scaling leaves out each one's own share."""
    baseline = jnp.minimum(priors, 0.5)
    return (weights - baseline) / (1 - baseline)


def _fisher_term(
    sampler: Sampler,
    params: Any,
    parents: jax.Array,
    children: jax.Array,
    weights: jax.Array,
    now: Moment,
) -> jax.Array:
    """Fisher's identity: the smoothed log density of the transition."""
    params, parents = live_if(now.moves, (params, parents))
    return jnp.sum(weights * sampler.log_transition(params, parents, children, now))


def with_observation(
    sampler: Sampler, params: Any, x: jax.Array, weights: jax.Array, onward: jax.Array, now: Moment
) -> jax.Array:
    """A function whose gradient is one time step's share of the score."""
    seen = jnp.sum(weights * sampler.log_observations(params, x, now))
    return seen + jnp.where(now.moves, onward, 0)


def summed(total: Any, term: Any, by_row: bool) -> tuple[Any, Any]:
    """The running total and the row's output. A term goes into one of them."""
    return (total, term) if by_row else (jax.tree.map(jnp.add, total, term), None)


@staging.program
def swept_score(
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
    pathwise = score == "pathwise"
    num_candidates = {"backward": BACKWARD_CANDIDATES, "marginal": sampler.num_particles}

    def step(
        carry: Any, record: Record, children: jax.Array, shifts: jax.Array, now: Moment
    ) -> Any:
        later, pull, total, _ = carry
        shares = backward.rival_shares(
            sampler, params, record, children, shifts, now, supports.has_atoms
        )
        given = later.weights[None] * shares
        kept = later.weights - given.sum(axis=0)
        weights = backward.gather_weights(kept, given, record.ancestors, shifts)
        current = Weighted.before(record, weights, later.stand_in, discount)

        def by_draws(params: Any, x: jax.Array) -> jax.Array:
            """`pull` is the gradient, by the next state, of everything that comes later."""
            fresh = jax.tree.map(later.sound, sampler.move_noise(run.seed, now.t))
            moving = live_if(now.moves, (params, x[later.sound(record.ancestors)]))
            moved, log_ratio = sampler.move(moving[0], moving[1], fresh, now)
            onward = jnp.sum(pull * moved)
            if log_ratio is not None:
                onward += jnp.sum(later.weights * log_ratio)
            return with_observation(sampler, params, x, current.weights, onward, now)

        def by_density(params: Any, x: jax.Array) -> jax.Array:
            parents = record.particles[record.ancestors]
            own, arrived = later.sound(parents), later.sound(children)
            onward = _fisher_term(sampler, params, own, arrived, kept, now)

            def rival_term(rivals: jax.Array, share: jax.Array) -> jax.Array:
                rivals = where_rows(share > 0, rivals, own)
                return _fisher_term(sampler, params, rivals, arrived, share, now)

            if len(shifts):
                onward += jax.vmap(rival_term)(backward.rivals(parents, shifts), given).sum()
            return with_observation(sampler, params, x, current.weights, onward, now)

        if pathwise:
            term, pull = jax.grad(by_draws, (0, 1))(params, current.sound(record.particles))
        else:
            term = jax.grad(by_density)(params, current.sound(record.particles))
        total, output = summed(total, term, by_row)
        return (current, pull, total, (later, record.ancestors, children)), output

    last = Weighted.at_end(run)
    family = (last, jnp.zeros(sampler.num_particles, jnp.int32), run.last.particles)
    start = (last, jnp.zeros_like(run.last.particles), jax.tree.map(jnp.zeros_like, params), family)
    (first, pull, total, family), terms = backward.sweep(
        sampler, params, rows, run, step, start, num_candidates.get(score, 1)
    )
    if not pathwise and not sampler.layout.is_discrete:
        pull = _first_pull(sampler, params, rows, run, first, *family)
    initial = initial_score(sampler, params, rows, run, first, pull, supports, pathwise)
    return Score(terms, jax.tree.map(jnp.add, total, initial))


def _first_pull(
    sampler: Sampler,
    params: Any,
    rows: Rows,
    run: Pass,
    first: Weighted,
    second: Weighted,
    ancestors: jax.Array,
    children: jax.Array,
) -> jax.Array:
    """The gradient, by the first states, of the densities that they enter."""
    now = take(rows.moments, 0)._replace(power=rows.power)

    def term(x: jax.Array) -> jax.Array:
        pairs = x[second.sound(ancestors)], second.sound(children)
        onward = _fisher_term(sampler, params, *pairs, second.weights, now)
        return with_observation(sampler, params, x, first.weights, onward, now)

    return jax.grad(term)(first.sound(run.first_particles))


def initial_score(
    sampler: Sampler,
    params: Any,
    rows: Rows,
    run: Pass,
    first: Weighted,
    pull: jax.Array,
    supports: Supports,
    pathwise: bool,
) -> Any:
    """Through the first state's draw where that is right and quieter, or else its density."""
    u = rows.first_input

    def by_replay(params: Any) -> jax.Array:
        holds = sampler.structure.may_jump and not pathwise
        keys, law = sampler.first_noise(run.seed), sampler.model.initial(params, u)
        is_valid = finite_rows(run.first_particles)
        keys = keys[jnp.where(is_valid, jnp.arange(len(keys)), first.stand_in)]
        x, terms = jax.vmap(lambda key: replayed(law, key, None, holds))(keys)
        baseline = is_valid.all() / len(keys)
        return jnp.sum(pull * x) + jnp.sum(less_baseline(first.weights, baseline) * terms)

    def by_density(params: Any) -> jax.Array:
        states = first.sound(run.first_particles)
        terms = jax.vmap(lambda x: log_density(sampler.model.initial(params, u), x))(states)
        return jnp.sum(first.weights * terms)

    def by_draws(params: Any) -> jax.Array:
        return jnp.sum(pull * sampler.start(params, u, run.seed).particles).astype(float)

    layout = sampler.layout
    if layout.initial.draws:
        return jax.grad(by_replay)(params)
    if layout.is_discrete:
        return jax.grad(by_density)(params)
    is_gaussian = layout.initial.noise_size is not None
    if layout.initial.density_shape is None or (is_gaussian and pathwise):
        return jax.grad(by_draws)(params)
    draws = supports.start_moves
    if is_gaussian and layout.transition.noise_size is not None and not sampler.structure.may_jump:
        draws |= ~supports.has_atoms
    return jax.tree.map(
        lambda a, b: jnp.where(draws, a, b),
        jax.grad(by_draws)(params),
        jax.grad(by_density)(params),
    )


@staging.program
def _two_steps(basis: Basis, params: Any, now: Moment, parents: jax.Array, seed: Any) -> jax.Array:
    def one(x: jax.Array, z: jax.Array) -> jax.Array:
        return noise.draw(basis.model.transition(params, x, now.t, now.u), z).ravel()

    fresh = noise.for_law(basis.layout.transition, seed, Use.CHOICE, jnp.arange(2), len(parents))
    return jax.vmap(jax.vmap(one), (None, 0))(parents, fresh)


def noise_share(sampler: Sampler, params: Any, rows: Rows, run: Pass) -> Any:
    """The share of the particles' variance that one transition adds, where it adds least."""
    xp, count, dtype = staging.numpy(), sampler.num_particles, jnp.result_type(float)
    has_counts = not (sampler.layout.state.is_real or sampler.layout.is_discrete)
    if has_counts or sampler.has_draws_alone:
        return xp.ones((), dtype)
    parents = xp.asarray(run.last.particles)[np.arange(NUM_PARENTS) * count // NUM_PARENTS]
    is_sound = xp.isfinite(parents).reshape(NUM_PARENTS, -1).all(axis=1)
    spare = xp.asarray(run.starts.particles)[0, :1]
    parents = xp.where(is_sound.reshape(-1, *[1] * (parents.ndim - 1)), parents, spare)
    now = Moment(np.int32(0), rows.first_input)
    first, second = xp.asarray(_two_steps(sampler.basis, params, now, parents, run.seed))
    spread = xp.std(first, axis=0, keepdims=True)
    gaps = xp.where(spread == 0, 0, (first - second) / xp.where(spread == 0, 1, spread))
    shares = xp.nan_to_num(gaps.T @ gaps / (2 * NUM_PARENTS), posinf=0, neginf=0)
    least = xp.linalg.eigvalsh(shares)[0]
    # Weights that never differ mean that the observations cannot see the noise at all.
    unseen = run.health.diagnostics(rows.length).least_effective_size >= (1 - FAINT_NOISE) * count
    are_counts = xp.all(first == xp.round(first)) & xp.any(parents != parents[:1])
    least = xp.where(unseen, xp.minimum(least, FAINT_NOISE / 10), least)
    return xp.where(are_counts, 1, least).astype(dtype)
