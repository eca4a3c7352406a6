"""A model without process noise: the bootstrap filter is exact with a single particle."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qngp_jax._arrays import live_if
from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.filters.base import Smoothed, Term
from qngp_jax.filters.beliefs import Cloud, flat_gaussian
from qngp_jax.filters.exact import Exact
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.readers import bands
from qngp_jax.filters.timeline import Moment, Rows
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
        law = self.model.observation(params, belief.reshape(self.layout.state_shape), now.t, now.u)
        if not isinstance(law, Gaussian):
            return belief, Term(term.astype(float))
        residuals = law.whiten(now.y, now.observed)[0].reshape(now.y.shape).astype(float)
        return belief, Term(
            term.astype(float), residuals=jnp.where(now.observed, residuals, jnp.nan)
        )

    def law(self, belief: jax.Array, for_draws: bool = False) -> Cloud:
        return Cloud(belief.reshape(1, *self.layout.state_shape), jnp.zeros(1))

    def move(self, params: Any, belief: jax.Array, now: Moment) -> tuple[jax.Array, jax.Array]:
        params, x = live_if(now.moves, (params, belief.reshape(self.layout.state_shape)))
        mean, factor = flat_gaussian(self.model.transition(params, x, now.t, now.u))
        return jnp.where(now.moves, mean, belief), now.moves & jnp.any(jnp.abs(factor) > 0)

    @staging.program
    def starts_with_noise(self, params: Any, u: Any) -> jax.Array:
        x, has_noise = self.start(params, u)
        return has_noise | self.move(params, x, Moment(jnp.int32(0), u))[1]

    def mode(self, params: Any, rows: Rows) -> Any:
        states = self.run(params, rows, None, None, True, False).trail
        return staging.numpy().asarray(states).reshape(rows.size, *self.layout.state_shape)

    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]:
        xp, states = staging.numpy(), self.mode(params, rows)[:, None]
        band = bands.of_clouds(self, states, xp.ones((rows.size, 1)), level)
        found = Smoothed(band, xp.repeat(states, num_paths, axis=1), xp.full(rows.size, xp.inf))
        return found, self.run(params, rows, seed, None, True, False).diagnostics
