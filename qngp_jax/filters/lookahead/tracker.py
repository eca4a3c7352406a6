"""The look-ahead filter's tracker: particles that the newest observation alone steers.

Each predicted particle is drawn towards the cloud's mean and blurred by a normal kernel, so that
the mean and covariance stay as they are. The observation then tilts the draw from each kernel. The
kernel is narrow where plain weights would do, and where they would not it takes over, until the
prediction is one normal law.

References:
  Liu and West (2001), for the kernel. Kotecha and Djurić (2003), for the Gaussian limit.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import all_finite, finite_rows, once, ratio, select, where_rows
from qngp_jax.filters import factors, noise
from qngp_jax.filters.base import Term
from qngp_jax.filters.beliefs import Belief, Cloud, flat_gaussian, matched
from qngp_jax.filters.bootstrap.sampler import Sampler, Swarm
from qngp_jax.filters.lookahead import laplace
from qngp_jax.filters.lookahead.guide import Leg, drawn, tilted
from qngp_jax.filters.lookahead.particles import Steered
from qngp_jax.filters.noise import Use
from qngp_jax.filters.timeline import Moment

SHAPELESS = 4  # dimensions, from which a cloud shows little more than its moments


class Vague(NamedTuple):
    """A wide normal that stands for the diffuse part of the first state."""

    centre: Any
    factor: Any
    num_rows: Any  # that it takes to determine it


def _moments(x: jax.Array, log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of each column. Measuring from one particle keeps a large offset out of the sums."""
    weights, gaps = jnp.exp(log_weights)[:, None], x - x[:1]
    shift = jnp.sum(weights * gaps, axis=0, keepdims=True)
    return x[:1] + shift, jnp.sum(weights * (gaps - shift) ** 2, axis=0, keepdims=True)


def _with_moments(cloud: Cloud, mean: jax.Array, variance: jax.Array, where: Any = True) -> Cloud:
    """The cloud, shifted and stretched to have these moments in each column."""
    particles, log_weights = cloud
    x = particles.reshape(len(particles), -1).astype(float)
    drawn_mean, drawn_variance = _moments(x, log_weights)
    scale = jnp.sqrt(ratio(variance, drawn_variance))
    x = jnp.where(where & jnp.isfinite(mean + scale), mean + scale * (x - drawn_mean), x)
    return Cloud(x.reshape(particles.shape).astype(particles.dtype), log_weights)


@dataclasses.dataclass(frozen=True)
class Blurred(Steered):
    few_particles: ClassVar[int] = Sampler.few_particles

    def _kernel_noise(self, seed: Any, t: Any) -> jax.Array:
        """With exactly the right moments, so that a state without noise does not drift.

        Neighbours get the same, and then opposite noise in the transition, so the two are apart.
        """
        count, size = self.num_particles, self.layout.state_size
        some = noise.normals(seed, Use.KERNEL, t, ((count + 3) // 4, size)).astype(float)
        if len(some) >= 4 * size:
            moments = jnp.mean(some**2, keepdims=True) if size == 1 else some.T @ some / len(some)
            some = factors.product(some, factors.inverse_root(moments).T)
        return once(noise.paired(jnp.repeat(some, 2, axis=0), count))

    def init(self, params: Any, u: Any, seed: Any) -> Swarm:
        belief = super().init(params, u, seed)
        if self.layout.initial.noise_size is None:
            return belief
        mean, factor = flat_gaussian(self.model.initial(params, u))
        variance = jnp.sum(factor**2, axis=1)
        return belief._replace(cloud=_with_moments(belief.cloud, mean[None], variance[None]))

    def widened(self, belief: Swarm, vague: Vague) -> Swarm:
        (x, log_weights), count = belief.cloud, self.num_particles
        z = noise.normals(belief.seed, Use.CHOICE, 0, ((count + 1) // 2, vague.factor.shape[1]))
        shifts = vague.centre[None] + noise.paired(z.astype(float), count) @ vague.factor.T
        return belief._replace(
            cloud=Cloud(x + shifts.reshape(x.shape).astype(x.dtype), log_weights)
        )

    def update(self, params: Any, belief: Swarm, now: Moment) -> tuple[Swarm, Term]:
        count, size, cloud = self.num_particles, self.layout.state_size, belief.cloud
        plain = self.weigh(params, cloud, now)
        # The kernel's share of the variance is at least what suits a density estimate.
        least = max((4 / (size + 2) / count) ** (2 / (size + 4)), (size - 1) / (SHAPELESS - 1))
        share = jnp.clip(1 - 2 * plain.term.effective_size / count, min(least, 1), 1)
        x = cloud.particles.reshape(count, size).astype(float)
        is_sound = finite_rows(x)
        log_weights = jnp.where(is_sound, cloud.log_weights, -jnp.inf)
        predicted = matched(x, jax.nn.softmax(log_weights))
        lookout = laplace.updated(self.chain, *jax.lax.stop_gradient((params, predicted, now)))[1]
        mean, factor = predicted.mean[None], jnp.sqrt(share) * predicted.factor
        still = jnp.zeros(size)
        leg = Leg(lookout, still, tilted(*lookout[1:], factor, still))
        centres = mean + jnp.sqrt(1 - share) * (where_rows(is_sound, x, mean) - mean)
        fresh = self._kernel_noise(belief.seed, now.t)
        x, log_ratios = jax.vmap(lambda x, z: drawn(Belief(x, factor), leg, z))(centres, fresh)
        log_weights = jnp.where(share == 1, -math.log(count), log_weights) + log_ratios
        x = x.reshape(cloud.particles.shape).astype(cloud.particles.dtype)
        steered = self.weigh(params, Cloud(x, log_weights), now)
        helps = now.observed.any() & all_finite(leg, steered.term.log_likelihood)
        cloud, term = select(
            helps,
            (Cloud(x, steered.log_weights), steered.term),
            (cloud._replace(log_weights=plain.log_weights), plain.term),
        )
        return belief._replace(cloud=cloud), term

    def predict(self, params: Any, belief: Swarm, now: Moment) -> Swarm:
        """Gaussian noise has known moments, so those of the cloud need no Monte Carlo error."""
        moved = super().predict(params, belief, now)
        if self.layout.transition.noise_size is None:
            return moved
        parents, before = belief.cloud
        laws = jax.vmap(lambda x: flat_gaussian(self.model.transition(params, x, now.t, now.u)))
        means, spreads = laws(parents)
        mean, variance = _moments(means, before)
        variance += jnp.sum(jnp.exp(before)[:, None, None] * spreads**2, axis=(0, 2))[None]
        return moved._replace(cloud=_with_moments(moved.cloud, mean, variance, now.moves))
