"""The model as flat states that are driven by standard normal noise."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.filters import factors
from qngp_jax.filters.base import Estimator
from qngp_jax.filters.kalman import Belief, flat_gaussian
from qngp_jax.filters.timeline import Moment, live_if

NUM_MOMENT_DRAWS = 256


class Path(NamedTuple):
    """States, with the noise that gave the first and the noise that moves each on."""

    states: jax.Array
    first_noise: jax.Array
    noise: jax.Array


@dataclasses.dataclass(frozen=True)
class Chain:
    """Lives within one trace. `given_start` replaces the model's own law of the first state."""

    estimator: Estimator
    params: Any
    given_start: Belief | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.estimator.layout.state_shape

    @property
    def has_gaussian_start(self) -> bool:
        return self.given_start is not None or self.estimator.layout.initial.noise_size is not None

    def start(self) -> Belief:
        """For a first state that is not Gaussian, the normal with about the same moments."""
        if self.given_start is not None:
            return self.given_start
        if self.has_gaussian_start:
            return flat_gaussian(self.estimator.model.initial(self.params))
        draws = self.first_draws(jax.random.split(jax.random.key(0), NUM_MOMENT_DRAWS))
        return matched(jax.lax.stop_gradient(draws), jnp.full(len(draws), 1 / len(draws)))

    def first_draws(self, keys: jax.Array) -> jax.Array:
        draws = jax.vmap(self.estimator.model.initial(self.params).sample)(keys)
        return draws.reshape(len(keys), -1).astype(float)

    def move(self, x: jax.Array, now: Moment) -> Belief:
        """The law of the next state. After the series' end, the state stands still."""
        own, live = live_if(now.moves, (now.own(self.params), x.reshape(self.shape)))
        mean, factor = flat_gaussian(self.estimator.model.transition(own, live, now.t, now.u))
        return Belief(jnp.where(now.moves, mean, x), jnp.where(now.moves, factor, 0))

    def log_observation(self, x: jax.Array, now: Moment) -> jax.Array:
        own, x = live_if(now.observed.any(), (now.own(self.params), x.reshape(self.shape)))
        return self.estimator.log_observation(own, x, now).astype(float)

    def quadratic(self, x: jax.Array, now: Moment) -> tuple[jax.Array, jax.Array]:
        """The curvature and slope of the observation's log density: minus its Hessian, first."""

        def slope(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (jax.grad(self.log_observation)(x, now),) * 2

        hessian, gradient = factors.jacobian(slope, x)
        return -(hessian + hessian.T) / 2, gradient

    def linearised(self, x: jax.Array, noise: jax.Array, now: Moment) -> tuple[jax.Array, Belief]:
        """The slope of the next state by this one, and that state with its noise's factor."""

        def following(x: jax.Array) -> tuple[jax.Array, Belief]:
            mean, factor = self.move(x, now)
            reached = mean + factors.product(factor, noise)
            return reached, Belief(reached, factor)

        return factors.jacobian(following, x)


def matched(particles: jax.Array, weights: jax.Array) -> Belief:
    """The normal with the moments of a weighted cloud."""
    best = particles[jnp.argmax(weights)]
    gaps = jnp.where(weights[:, None] > 0, particles - best[None], 0)
    shift = weights @ gaps
    spread = jnp.sqrt(weights)[:, None] * (gaps - shift[None])
    return Belief(best + shift, factors.compress(spread.T, len(best))[0])
