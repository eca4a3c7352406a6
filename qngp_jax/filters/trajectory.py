"""A model without process noise: the bootstrap filter is exact with a single particle."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import live_if
from qngp_jax.data.prepare import Series, stack
from qngp_jax.filters.base import Estimator, ExactEstimator
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.kalman import flat_gaussian
from qngp_jax.filters.timeline import Moment, moments, take
from qngp_jax.programs import kept


@dataclasses.dataclass(frozen=True)
class Trajectory(ExactEstimator):
    """Only values show that there is no noise, so every run looks again."""

    fallback: Estimator | None = dataclasses.field(default=None, compare=False)

    method: ClassVar[str] = "bootstrap"

    def terms(self, params: Any, rows: Moment) -> tuple[jax.Array, Any]:
        shape = self.layout.state_shape

        def step(x: jax.Array, now: Moment) -> tuple[jax.Array, Any]:
            own, state = live_if(now.moves, (now.own(params), x.reshape(shape)))
            mean, factor = flat_gaussian(self.model.transition(own, state, now.t, now.u))
            has_noise = now.moves & jnp.any(jnp.abs(factor) > 0)
            return jnp.where(now.moves, mean, x), (x.reshape(shape), has_noise)

        first = flat_gaussian(self.model.initial(params, take(rows.u, 0)))
        states, has_noise = jax.lax.scan(step, first.mean, rows)[1]
        terms = jax.vmap(lambda x, now: self.log_observation(now.own(params), x, now))(states, rows)
        return terms.astype(float), has_noise.any() | first.factor.any()

    def suits(self, params: Any, series: list[Series]) -> bool:
        """Whether the trajectories meet no noise. Traced values cannot tell."""
        sizes = self.layout.initial.noise_size, self.layout.transition.noise_size
        if None in sizes or _checks.is_traced(params, series):
            return False
        with jax.ensure_compile_time_eval():
            # Nearly every model shows its noise at once, which takes next to no compiling.
            if _starts_with_noise(self, params, take(series[0].inputs, 0)):
                return False
            return not _meets_noise(self, params, stack(series))

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        return self.fallback if diagnostics.is_unsound.any() else None

    def settings(self) -> dict[str, Any]:
        return {"method": self.method, "num_particles": 1, "score": "pathwise"}


@kept.jit(1)
def _starts_with_noise(trajectory: Trajectory, params: Any, u: Any) -> jax.Array:
    first = flat_gaussian(trajectory.model.initial(params, u))
    x = first.mean.reshape(trajectory.layout.state_shape)
    step = flat_gaussian(trajectory.model.transition(params, x, jnp.int32(0), u))
    return first.factor.any() | step.factor.any()


@kept.jit(1)
def _meets_noise(trajectory: Trajectory, params: Any, panel: Series) -> jax.Array:
    return jax.vmap(lambda one: trajectory.terms(params, moments(one, len(one.y)))[1])(panel).any()
