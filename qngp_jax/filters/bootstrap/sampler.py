"""A cloud of particles, weighed and moved by the model. As it stands, that is a tracker."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import finite_rows, once
from qngp_jax.distributions.families import log_density
from qngp_jax.filters import noise
from qngp_jax.filters.base import Basis, Term
from qngp_jax.filters.beliefs import Cloud
from qngp_jax.filters.bootstrap import resampling
from qngp_jax.filters.noise import Use, draw
from qngp_jax.filters.timeline import Moment
from qngp_jax.model.laws import Draws, Part


class Weighed(NamedTuple):
    log_weights: jax.Array  # normalised
    weights: jax.Array
    term: Term


class Swarm(NamedTuple):
    """A belief. With a proposal it keeps what the last step began from, to take that again."""

    cloud: Cloud
    seed: jax.Array
    origin: tuple[jax.Array, Moment] | None = None


def weighed(log_weights: jax.Array, is_valid: Any = True) -> Weighed:
    """After a collapse the likelihood is -inf, and equal weights keep the rest free of NaN."""
    is_valid &= log_weights < jnp.inf
    log_weights = once(jnp.where(is_valid, log_weights, -jnp.inf))
    peak = jnp.max(log_weights)
    log_weights = jnp.where(peak > -jnp.inf, log_weights - peak, 0)
    # Without the barrier, XLA squares the weights by a second exponential.
    weights = jax.lax.optimization_barrier(jnp.exp(log_weights))
    total = jnp.sum(weights)
    size, num_nan = total**2 / jnp.sum(weights**2), jnp.sum(~is_valid, dtype=jnp.int32)
    term = Term(peak + jnp.log(total), size, num_nan)
    return Weighed(log_weights - jnp.log(total), weights * (1 / total), term)


@dataclasses.dataclass(frozen=True)
class Sampler(Basis):
    """If it `is_guided`, each moment's `guide` holds a guess at the log-likelihood of the later
    observations, by which to resample, and the feedback for a simulator's draws."""

    num_particles: int
    resample_below: float = 0.5
    resampling: str = "systematic"
    is_guided: bool = False

    few_particles: ClassVar[int] = 64  # up to which resampling may cost their square

    @property
    def draws(self) -> Draws | None:
        """If the particles move by a law whose single draws can be replayed."""
        return self.layout.transition.draws if self.model.proposal is None else None

    @property
    def has_draws_alone(self) -> bool:
        """Whether a score must come from those draws, since the whole step has no density."""
        return self.draws is not None and not self.draws.is_dense

    def noise(self, part: Part, seed: Any, use: Use, t: Any) -> jax.Array:
        """With a row for each particle. Each normal one is followed by its opposite.

        Neighbours often share a parent, so their errors cancel, and each still has the right law.
        """
        count = self.num_particles
        if part.noise_shape is None:
            return noise.for_law(part, seed, use, t, count)
        half = noise.for_law(part, seed, use, t, (count + 1) // 2)
        return jnp.stack([half, -half], axis=1).reshape(-1, *half.shape[1:])[:count]

    def first_noise(self, seed: Any) -> jax.Array:
        return self.noise(self.layout.initial, seed, Use.START, 0)

    def move_noise(self, seed: Any, t: Any) -> tuple[Any, Any]:
        """Of the transition, and of any proposal."""
        proposal = self.layout.proposal
        guided = None if proposal is None else self.noise(proposal, seed, Use.PROPOSAL, t)
        return self.noise(self.layout.transition, seed, Use.MOVE, t), guided

    def start(self, params: Any, u: Any, seed: Any) -> Cloud:
        x = jax.vmap(lambda z: draw(self.model.initial(params, u), z))(self.first_noise(seed))
        count = self.num_particles
        return Cloud(x.astype(self.layout.state_dtype), jnp.full(count, -math.log(count), float))

    def move(
        self, params: Any, parents: jax.Array, noise: tuple[Any, Any], now: Moment
    ) -> tuple[jax.Array, jax.Array | None]:
        """The next states, and with a proposal and its `y_next`, their log importance ratios."""

        def one(x: jax.Array, plain: jax.Array, guided: Any) -> tuple[jax.Array, Any]:
            transition = self.model.transition(params, x, now.t, now.u)
            unguided = draw(transition, plain).astype(x.dtype)
            if self.model.proposal is None or now.y_next is None:
                return unguided, None
            proposal = self.model.proposal(params, x, now.t, now.u, now.y_next)
            new = draw(proposal, guided).astype(x.dtype)
            log_ratio = log_density(transition, new) - jnp.sum(proposal.log_prob(new))
            use = now.next_is_complete & now.moves
            return jnp.where(use, new, unguided), jnp.where(use, log_ratio, 0)

        return jax.vmap(one)(parents, *noise)

    def recorded_move(
        self, params: Any, parents: jax.Array, keys: jax.Array, now: Moment
    ) -> tuple[jax.Array, Any, jax.Array | None]:
        """As `move`, with a simulator's records between. Their axes are (substeps, particles)."""

        def one(x: jax.Array, key: jax.Array) -> Any:
            law = self.model.transition(params, x, now.t, now.u)
            if now.guide is None:
                return *law.recorded(key), None
            following, records, log_ratio = law.guided(key, now.guide[1])
            return following, records, jnp.where(now.moves, log_ratio, 0)

        return jax.vmap(one, 0, (0, 1, 0))(parents, keys)

    def log_transition(
        self, params: Any, parents: jax.Array, children: jax.Array, now: Moment
    ) -> jax.Array:
        return jax.vmap(
            lambda x, new: log_density(self.model.transition(params, x, now.t, now.u), new)
        )(parents, children)

    def log_observations(self, params: Any, particles: jax.Array, now: Moment) -> jax.Array:
        densities = jax.vmap(self.log_observation, (None, 0, None))(params, particles, now)
        return densities if now.power is None else now.power * densities

    def weigh(self, params: Any, cloud: Cloud, now: Moment) -> Weighed:
        log_weights = cloud.log_weights + self.log_observations(params, cloud.particles, now)
        return weighed(log_weights.astype(cloud.log_weights.dtype), finite_rows(cloud.particles))

    def ancestors(self, weights: jax.Array, seed: Any, row: Any) -> jax.Array:
        shape = resampling.uniform_shape(self.resampling, self.num_particles)
        uniforms = noise.integers(seed, Use.RESAMPLING, row, shape)
        by_pairs = self.num_particles <= self.few_particles
        return resampling.resample(self.resampling, weights, uniforms, by_pairs).astype(jnp.int32)

    def resampled(self, found: Weighed, seed: Any, now: Moment) -> tuple[Any, jax.Array, jax.Array]:
        """Whether it resamples, then each particle's ancestor and the weight that it carries."""
        count, is_due = self.num_particles, now.moves
        if self.resample_below < 1:
            # Dead particles are replaced at once, so that every parent is alive.
            is_uneven = found.term.effective_size < self.resample_below * count
            is_due &= is_uneven | jnp.any(found.log_weights == -jnp.inf)
        # The branch also keeps XLA from fusing the resampler into a gather, which is slow.
        ancestors = jax.lax.cond(
            is_due,
            lambda: self.ancestors(found.weights, seed, now.t),
            lambda: jnp.arange(count, dtype=jnp.int32),
        )
        return is_due, ancestors, jnp.where(is_due, -math.log(count), found.log_weights)

    def init(self, params: Any, u: Any, seed: Any) -> Swarm:
        cloud, none = self.start(params, u, seed), Moment(jnp.int32(0), u, moves=jnp.array(False))
        return Swarm(cloud, seed, None if self.model.proposal is None else (cloud.particles, none))

    def update(self, params: Any, belief: Swarm, now: Moment) -> tuple[Swarm, Term]:
        cloud = belief.cloud
        if belief.origin is not None:
            parents, before = belief.origin
            before = before._replace(y_next=now.y, next_is_complete=now.observed.all())
            x, ratios = self.move(params, parents, self.move_noise(belief.seed, before.t), before)
            log_weights = cloud.log_weights + jnp.asarray(ratios, cloud.log_weights.dtype)
            cloud = Cloud(jnp.where(before.moves, x, cloud.particles), log_weights)
        found = self.weigh(params, cloud, now)
        return belief._replace(cloud=Cloud(cloud.particles, found.log_weights)), found.term

    def predict(self, params: Any, belief: Swarm, now: Moment) -> Swarm:
        (x, log_weights), seed, _ = belief
        weights, now = jnp.exp(log_weights), Moment(now.t, now.u, moves=now.moves)
        found = Weighed(log_weights, weights, Term(0, 1 / jnp.sum(weights**2)))
        is_due, ancestors, carried = self.resampled(found, seed, now)
        # Zero, with the slope of the chance of being drawn (Ścibior and Wood, 2021).
        drawn = log_weights[ancestors]
        log_weights = carried + jnp.where(is_due, drawn - jax.lax.stop_gradient(drawn), 0)
        parents = x.at[ancestors].get(mode="promise_in_bounds")
        children = self.move(params, parents, self.move_noise(seed, now.t), now)[0]
        cloud = Cloud(jnp.where(now.moves, children, x), log_weights)
        return Swarm(cloud, seed, None if self.model.proposal is None else (parents, now))

    def law(self, belief: Swarm, for_draws: bool = False) -> Cloud:
        return belief.cloud
