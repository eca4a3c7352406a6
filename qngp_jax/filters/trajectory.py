"""A model without process noise: the bootstrap filter is exact with a single particle."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qngp_jax._arrays import live_if
from qngp_jax.filters.base import Term
from qngp_jax.filters.beliefs import flat_gaussian
from qngp_jax.filters.exact import Exact
from qngp_jax.filters.timeline import Moment
from qngp_jax.programs import staging


@dataclasses.dataclass(frozen=True)
class Trajectory(Exact):
    """A belief is the flat state. Only values show that there is no noise, so every run looks."""

    method: ClassVar[str] = "bootstrap"

    def start(self, params: Any, u: Any) -> tuple[jax.Array, jax.Array]:
        mean, factor = flat_gaussian(self.model.initial(params, u))
        return mean, factor.any()

    def update(self, params: Any, belief: jax.Array, now: Moment) -> tuple[jax.Array, Term]:
        term = self.log_observation(params, belief.reshape(self.layout.state_shape), now)
        return belief, Term(term.astype(float))

    def move(self, params: Any, belief: jax.Array, now: Moment) -> tuple[jax.Array, jax.Array]:
        params, x = live_if(now.moves, (params, belief.reshape(self.layout.state_shape)))
        mean, factor = flat_gaussian(self.model.transition(params, x, now.t, now.u))
        return jnp.where(now.moves, mean, belief), now.moves & jnp.any(jnp.abs(factor) > 0)

    @staging.program
    def starts_with_noise(self, params: Any, u: Any) -> jax.Array:
        x, has_noise = self.start(params, u)
        return has_noise | self.move(params, x, Moment(jnp.int32(0), u))[1]
