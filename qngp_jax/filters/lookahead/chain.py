"""The model as flat states that are driven by standard normal noise.

Each substep of a simulator is a row of its own, so that the guide can steer within an interval.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import live_if
from qngp_jax.filters import factors
from qngp_jax.filters.base import Estimator
from qngp_jax.filters.kalman import Belief, flat_gaussian
from qngp_jax.filters.timeline import Moment
from qngp_jax.model.simulation import Simulation, replayed
from qngp_jax.model.traced import Layout

NUM_MOMENT_DRAWS = 256


class Path(NamedTuple):
    """States, with the noise that gave the first and the noise that moves each on."""

    states: jax.Array
    first_noise: jax.Array
    noise: jax.Array


class Bent(NamedTuple):
    """A step that need not be linear in its noise, with its expansion around one noise."""

    reached: jax.Array
    factor: jax.Array
    at: Callable[[jax.Array], jax.Array]


def reached_by(law: Belief | Bent, noise: jax.Array) -> jax.Array:
    """For the noise that the law was made with."""
    return law.reached if isinstance(law, Bent) else law.mean + factors.product(law.factor, noise)


def num_substeps(layout: Layout) -> int:
    draws = layout.transition.draws
    return 1 if draws is None else draws.num_substeps


def noise_size(layout: Layout) -> int:
    """Of one row."""
    return (layout.transition.draws or layout.transition).noise_size or 0


def by_substep(layout: Layout, rows: Moment) -> Moment:
    """The observation stands at the first of each step's rows."""
    if (count := num_substeps(layout)) == 1:
        return rows
    substep = jnp.tile(jnp.arange(count, dtype=jnp.int32), len(rows.t))
    rows = jax.tree.map(lambda leaf: jnp.repeat(leaf, count, axis=0), rows)
    is_first = (substep == 0).reshape(-1, *[1] * (rows.y.ndim - 1))
    return rows._replace(observed=rows.observed & is_first, substep=substep)


@dataclasses.dataclass(frozen=True)
class Chain:
    """Lives within one trace. `given_start` replaces the model's own law of the first state."""

    estimator: Estimator
    params: Any
    first_input: Any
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
            return flat_gaussian(self.estimator.model.initial(self.params, self.first_input))
        draws = self.first_draws(jax.random.split(jax.random.key(0), NUM_MOMENT_DRAWS))[0]
        return matched(jax.lax.stop_gradient(draws), jnp.full(len(draws), 1 / len(draws)))

    def first_draws(self, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
        """With zeros, whose slopes are those of the log densities of any discrete draws."""
        law = self.estimator.model.initial(self.params, self.first_input)
        draws, terms = jax.vmap(lambda key: replayed(law, key, None, False))(keys)
        return draws.reshape(len(keys), -1).astype(float), terms - jax.lax.stop_gradient(terms)

    def move(self, x: jax.Array, now: Moment, noise: jax.Array) -> Belief | Bent:
        """The law of the next state. After the series' end, the state stands still."""
        own, live = live_if(now.moves, (now.own(self.params), x.reshape(self.shape)))
        law = self.estimator.model.transition(own, live, now.t, now.u)
        if not isinstance(law, Simulation):
            mean, factor = flat_gaussian(law)
            return Belief(jnp.where(now.moves, mean, x), jnp.where(now.moves, factor, 0))

        def at(noise: jax.Array) -> jax.Array:
            noise = live_if(now.moves, noise)
            if now.substep is None:
                following = law.driven(noise.reshape(law.law.num_steps, -1))
            else:
                following = law.advanced(live, noise, now.substep)[0]
            return jnp.where(now.moves, following.ravel().astype(float), x)

        factor, reached = factors.guiding_jacobian(lambda noise: (at(noise),) * 2, noise)
        return Bent(reached, factor, at)

    def log_observation(self, x: jax.Array, now: Moment) -> jax.Array:
        own, x = live_if(now.observed.any(), (now.own(self.params), x.reshape(self.shape)))
        return self.estimator.log_observation(own, x, now).astype(float)

    def quadratic(self, x: jax.Array, now: Moment) -> tuple[jax.Array, jax.Array]:
        """The curvature and slope of the observation's log density: minus its Hessian, first."""

        def slope(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (jax.grad(self.log_observation)(x, now),) * 2

        hessian, gradient = factors.guiding_jacobian(slope, x)
        return -(hessian + hessian.T) / 2, gradient

    def linearised(self, x: jax.Array, noise: jax.Array, now: Moment) -> tuple[jax.Array, Belief]:
        """The slope of the next state by this one, and that state with its noise's factor."""

        def following(x: jax.Array) -> tuple[jax.Array, Belief]:
            law = self.move(x, now, noise)
            return (reached := reached_by(law, noise)), Belief(reached, law.factor)

        return factors.guiding_jacobian(following, x)


def matched(particles: jax.Array, weights: jax.Array) -> Belief:
    """The normal with the moments of a weighted cloud."""
    best = particles[jnp.argmax(weights)]
    gaps = jnp.where(weights[:, None] > 0, particles - best[None], 0)
    shift = weights @ gaps
    spread = jnp.sqrt(weights)[:, None] * (gaps - shift[None])
    return Belief(best + shift, factors.compress(spread.T, len(best))[0])
