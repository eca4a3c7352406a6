"""The extended Kalman filter: a smooth model, taken as linear around each predicted mean."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qngp_jax.distributions.gaussian import Gaussian, Normal, joined
from qngp_jax.filters import factors
from qngp_jax.filters.beliefs import Belief, flat_gaussian
from qngp_jax.filters.kalman import Kalman, linearised
from qngp_jax.filters.timeline import Moment
from qngp_jax.model import tilts
from qngp_jax.model.joint import Independent
from qngp_jax.model.simulation import repeated


def _as_normal(law: Any) -> Gaussian:
    """With the same mean and variance."""
    if isinstance(law, Independent):
        return joined(list(map(_as_normal, law.parts)))
    if isinstance(law, Gaussian):
        return law
    mean, variance = tilts.moments(law)
    return Normal(mean, jnp.sqrt(variance))


@dataclasses.dataclass(frozen=True)
class Extended(Kalman):
    method: ClassVar[str] = "extended"

    def seeing(self, params: Any, x: jax.Array, now: Moment) -> tuple[jax.Array, Belief]:
        def law(x: jax.Array) -> Belief:
            state = x.reshape(self.layout.state_shape)
            return flat_gaussian(_as_normal(self.model.observation(params, state, now.t, now.u)))

        return linearised(law, x)

    def moving(self, params: Any, x: jax.Array, now: Moment) -> tuple[jax.Array, Belief]:
        if (draws := self.layout.transition.draws) is None:
            return super().moving(params, x, now)
        shape, size = self.layout.state_shape, self.size

        def advanced(both: jax.Array, index: Any) -> tuple[jax.Array, jax.Array]:
            state, noise = both[:size].reshape(shape), both[size:]
            law = self.model.transition(params, state, now.t, now.u)
            if draws.num_substeps == 1:
                following = law.driven(noise.reshape(law.law.num_steps, -1))
            else:
                following = law.advanced(state, noise, index)[0]
            return (following.ravel().astype(float),) * 2

        def substep(carry: tuple[jax.Array, Belief], index: Any) -> tuple[jax.Array, Belief]:
            slope, (mean, factor) = carry
            both = jnp.concatenate([mean, jnp.zeros(draws.noise_size)])
            slopes, mean = factors.jacobian(lambda both: advanced(both, index), both)
            factor = jnp.hstack([factors.product(slopes[:, :size], factor), slopes[:, size:]])
            return factors.product(slopes[:, :size], slope), Belief(mean, factor).squared()

        first = jnp.eye(size), Belief(x, jnp.zeros((size, size)))
        return repeated(substep, first, draws.num_substeps)
