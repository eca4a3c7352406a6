"""The model's distributions applied to a whole cloud of particles."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qngp_jax.data.prepare import Series
from qngp_jax.distributions.bits import standard_normals
from qngp_jax.distributions.families import log_density
from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.filters.base import Estimator
from qngp_jax.filters.forecasts import FEWEST_PATHS, simulate_ahead
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.results import Forecast
from qngp_jax.filters.timeline import Moment
from qngp_jax.model.laws import Draws, Part


def antithetic(noise: jax.Array, count: int) -> jax.Array:
    """`count` rows from half as many: each followed by its opposite.

    Neighbours often share a parent, so their errors cancel, and each still has the right law.
    """
    return jnp.stack([noise, -noise], axis=1).reshape(-1, *noise.shape[1:])[:count]


def draw(distribution: Any, noise: jax.Array) -> jax.Array:
    """`noise` is standard normal for a Gaussian, and a key for anything else."""
    if isinstance(distribution, Gaussian):
        return distribution.from_noise(noise)
    return distribution.sample(noise)


@dataclasses.dataclass(frozen=True)
class Sampler(Estimator):
    """An estimator that has particles."""

    num_particles: int
    resample_below: float = 0.5
    resampling: str = "systematic"

    is_guided: ClassVar[bool] = False

    def guide(self, params: Any, series: Series) -> Any:
        """For each step, what `look_ahead` reads and the feedback for a simulator's draws."""
        return None

    def look_ahead(self, x: jax.Array, now: Moment) -> jax.Array | None:
        """A guess at the log-likelihood of the later observations, by which to resample."""
        return None

    def forecast(
        self, params: Any, series: Series, key: jax.Array, level: Any, future: Any, num_steps: int
    ) -> tuple[Forecast, Diagnostics]:
        end, diagnostics = self.ending(params, series, key)
        ahead = jax.random.fold_in(key, 3), level, future, num_steps
        copies = -(-FEWEST_PATHS // len(end.weights))
        particles, weights = (jnp.repeat(rows, copies, axis=0) for rows in end[:2])
        result = simulate_ahead(self, params, series, *ahead, particles, weights / copies)
        return result, diagnostics

    @property
    def draws(self) -> Draws | None:
        """If the particles move by a law whose single draws can be replayed."""
        return self.layout.transition.draws if self.model.proposal is None else None

    @property
    def has_draws_alone(self) -> bool:
        """Whether a score must come from those draws, since the whole step has no density."""
        return self.draws is not None and not self.draws.is_dense

    def noise(self, part: Part | None, key: jax.Array, num_steps: int) -> jax.Array | None:
        """Randomness for several steps at once, in the compact form that `expand` reads."""
        if part is None:
            return None
        if part.noise_shape is None:
            return jax.random.split(key, num_steps)
        half = (self.num_particles + 1) // 2
        return standard_normals(key, (num_steps, half, *part.noise_shape))

    def expand(self, part: Part, noise: jax.Array) -> jax.Array:
        """One step's noise, with a row for each particle."""
        if part.noise_shape is None:
            return jax.random.split(noise, self.num_particles)
        return antithetic(noise, self.num_particles)

    def first_noise(self, key: jax.Array) -> jax.Array:
        part = self.layout.initial
        return self.expand(part, self.noise(part, key, 1)[0])  # type: ignore[index]

    def start(self, params: Any, u: Any, key: jax.Array) -> jax.Array:
        x = jax.vmap(lambda z: draw(self.model.initial(params, u), z))(self.first_noise(key))
        return x.astype(self.layout.state_dtype)

    def expand_move(self, noise: tuple[Any, Any]) -> tuple[Any, Any]:
        proposal = self.layout.proposal
        guided = None if proposal is None else self.expand(proposal, noise[1])
        return self.expand(self.layout.transition, noise[0]), guided

    def move(
        self, params: Any, parents: jax.Array, noise: tuple[Any, Any], now: Moment
    ) -> tuple[jax.Array, jax.Array | None]:
        """The next states, and with a proposal their log importance ratios."""

        def one(x: jax.Array, plain: jax.Array, guided: Any) -> tuple[jax.Array, Any]:
            transition = self.model.transition(params, x, now.t, now.u)
            unguided = draw(transition, plain).astype(x.dtype)
            if self.model.proposal is None:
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
