"""The model as flat states that are driven by standard normal noise.

Each substep of a simulator is a row of its own, so that the guide can steer within an interval.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import live_if
from qngp_jax.filters import factors, noise
from qngp_jax.filters.base import Basis
from qngp_jax.filters.beliefs import Belief, flat_gaussian, matched
from qngp_jax.filters.noise import Use
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.model.simulation import Simulation, replayed
from qngp_jax.programs import staging

NUM_MOMENT_DRAWS = 256
# The guide works with precisions, in which a normal this wide is flat to the last digit.
DIFFUSE_WIDTH = 1e12


class Path(NamedTuple):
    """States, with the noise that gave the first and the noise that moves each on."""

    states: Any
    first_noise: Any
    noise: Any


class Bent(NamedTuple):
    """A step that need not be linear in its noise, with its expansion around one noise."""

    reached: jax.Array
    factor: jax.Array
    at: Callable[[jax.Array], jax.Array]


def reached_by(law: Belief | Bent, noise: jax.Array) -> jax.Array:
    """For the noise that the law was made with."""
    return law.reached if isinstance(law, Bent) else law.mean + factors.product(law.factor, noise)


@dataclasses.dataclass(frozen=True)
class Chain(Basis):
    is_rough: ClassVar[bool] = False  # so that its guide is always concave, and allows for no skew

    @property
    def source(self) -> Basis:
        """The model that the chain stands for."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.layout.state_shape

    @property
    def num_substeps(self) -> int:
        draws = self.layout.transition.draws
        return 1 if draws is None else draws.num_substeps

    @property
    def noise_size(self) -> int:
        """Of one row."""
        part = self.layout.transition
        return (part.draws or part).noise_size or 0

    @property
    def has_gaussian_start(self) -> bool:
        return self.layout.initial.noise_size is not None

    @property
    def is_linear(self) -> bool:
        """Whether the states are jointly normal before any is observed."""
        return self.structure.has_linear_transition and self.has_gaussian_start

    def by_substep(self, rows: Rows) -> Rows:
        """The observation stands at the first of each step's rows."""
        if (count := self.num_substeps) == 1:
            return rows
        xp, substep = staging.numpy(), np.tile(np.arange(count, dtype=np.int32), rows.size)
        moments = jax.tree.map(lambda leaf: xp.repeat(leaf, count, axis=0), rows.moments)
        is_first = (substep == 0).reshape(-1, *[1] * (moments.y.ndim - 1))
        return rows._replace(
            moments=moments._replace(observed=moments.observed & is_first, substep=substep),
            length=rows.length * np.int32(count),
            count=None if rows.count is None else rows.count * np.int32(count),
        )

    def start(self, params: Any, u: Any, width: Any = DIFFUSE_WIDTH) -> Belief:
        """For a first state that is not Gaussian, the normal with about the same moments."""
        if self.has_gaussian_start:
            mean, factor = flat_gaussian(self.source.model.initial(params, u))
            if is_flat := self.layout.initial.diffuse:
                factor *= jnp.where(np.array([is_flat]), width, 1).astype(factor.dtype)
            return Belief(mean, factor)
        keys = noise.keys(np.zeros(2, np.uint32), Use.START, 0, (NUM_MOMENT_DRAWS,))
        draws = self.first_draws(jax.lax.stop_gradient(params), u, keys)[0]
        return matched(draws, jnp.full(len(draws), 1 / len(draws)))

    def first_draws(self, params: Any, u: Any, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
        """With zeros, whose slopes are those of the log densities of any discrete draws."""
        law = self.source.model.initial(params, u)
        draws, terms = jax.vmap(lambda key: replayed(law, key, None, False))(keys)
        return draws.reshape(len(keys), -1).astype(float), terms - jax.lax.stop_gradient(terms)

    def move(self, params: Any, x: jax.Array, now: Moment, noise: jax.Array) -> Belief | Bent:
        """The law of the next state. After the series' end, the state stands still."""
        own, live = live_if(now.moves, (params, x.reshape(self.shape)))
        law = self.model.transition(own, live, now.t, now.u)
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

    def seen(self, params: Any, x: jax.Array, now: Moment, for_guide: bool = False) -> jax.Array:
        """The observation's log density."""
        own, x = live_if(now.observed.any(), (params, x.reshape(self.shape)))
        return self.source.log_observation(own, x, now, for_guide).astype(float)

    def quadratic(self, params: Any, x: jax.Array, now: Moment) -> tuple[jax.Array, jax.Array]:
        """The curvature and slope of the observation's log density: minus its Hessian, first."""

        def slope(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (jax.grad(self.seen, 1)(params, x, now, True),) * 2

        hessian, gradient = factors.guiding_jacobian(slope, x)
        return -factors.symmetric(hessian), gradient

    def linearised(
        self, params: Any, x: jax.Array, noise: jax.Array, now: Moment
    ) -> tuple[jax.Array, Belief]:
        """The slope of the next state by this one, and that state with its noise's factor."""

        def following(x: jax.Array) -> tuple[jax.Array, Belief]:
            law = self.move(params, x, now, noise)
            return (reached := reached_by(law, noise)), Belief(reached, law.factor)

        return factors.guiding_jacobian(following, x)
