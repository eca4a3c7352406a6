"""The look-ahead filter for a simulator that draws counts.

The guide comes from a copy of the model with real counts and normal noise. The particles still draw
exact counts, at rates that the guide leans on, and their weights undo that.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import all_finite, live_if
from qngp_jax.data.prepare import Series
from qngp_jax.filters import factors
from qngp_jax.filters.base import Estimator, Evidence
from qngp_jax.filters.bootstrap.estimator import Bootstrap
from qngp_jax.filters.factors import product
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.lookahead import guide as guides
from qngp_jax.filters.lookahead import mode as modes
from qngp_jax.filters.lookahead.chain import Bent, Chain, by_substep
from qngp_jax.filters.lookahead.guide import Lookout
from qngp_jax.filters.results import FilterResult
from qngp_jax.filters.timeline import Moment, moments, take
from qngp_jax.model.simulation import Feedback
from qngp_jax.programs.relaxing import relaxed


def _copy(estimator: Estimator) -> Estimator:
    """With one slot for each count, and a layout that says how much noise a substep takes."""
    model = estimator.model
    state = dataclasses.replace(model.state, keeps_integers_exact=False)
    laws = {
        name: getattr(model, name).packed(state)
        for name in ("initial", "transition", "observation")
    }
    model = dataclasses.replace(model, state=state, **laws)
    layout, part = model.layout, model.transition.part
    assert part.draws is not None
    part = part._replace(draws=part.draws._replace(noise_size=part.draws.relaxed_size))
    layout = layout._replace(transition=part, has_partial_gaps=estimator.layout.has_partial_gaps)
    return Estimator(model, layout, estimator.structure._replace(has_linear_observation=True))


@dataclasses.dataclass(frozen=True)
class _RelaxedChain(Chain):
    def step(self, x: jax.Array, now: Moment, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The next state, and the push that shifts each element of the noise by one."""

        def step(x: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
            law = self.estimator.model.transition(self.params, x, now.t, now.u)
            return law.advanced(x, noise, 0 if now.substep is None else now.substep)

        following, units = relaxed(step, *live_if(now.moves, (x.reshape(self.shape), noise)))
        return jnp.where(now.moves, following.ravel().astype(float), x), units

    def move(self, x: jax.Array, now: Moment, noise: jax.Array) -> Bent:
        def at(noise: jax.Array) -> jax.Array:
            return self.step(x, now, noise)[0]

        factor, reached = factors.guiding_jacobian(lambda noise: (at(noise),) * 2, noise)
        return Bent(reached, factor, at)

    def log_observation(self, x: jax.Array, now: Moment) -> jax.Array:
        return relaxed(lambda x: Chain.log_observation(self, x, now), x)


@dataclasses.dataclass(frozen=True)
class Tilted(Bootstrap):
    method: ClassVar[str] = "lookahead"
    can_be_tempered: ClassVar[bool] = False
    is_guided: ClassVar[bool] = True

    def check_memory(self, num_steps: int, keeps_history: bool) -> None:
        assert self.draws is not None
        size = self.layout.state_size + (self.draws.relaxed_size or 0)
        _checks.fits_in_memory(
            f'`method="lookahead"` with {num_steps * self.draws.num_substeps:,} substeps',
            8 * num_steps * self.draws.num_substeps * size**2 * jnp.result_type(float).itemsize,
            'Use `method="bootstrap"`.',
        )

    def guide(self, params: Any, series: Series) -> tuple[Lookout, Feedback]:
        """For each step, ψ beyond its own observation, and how to lean on its substeps."""
        copy, num_steps = _copy(self), len(series.y)
        self.check_memory(num_steps, False)
        chain = _RelaxedChain(copy, jax.lax.stop_gradient(params), take(series.inputs, 0))
        rows = by_substep(copy.layout, moments(series, num_steps))
        mode = modes.search(chain, modes.filtered_path(chain, rows), rows)
        path, expansion = mode.path, guides.expand(chain, mode.path, rows)
        own = expansion.curvature - jax.vmap(factors.negative_part)(expansion.curvature)
        guide = guides.build(chain, path, expansion._replace(curvature=own))
        units = jax.vmap(chain.step)(path.states, rows, path.noise)[1]
        tilt, ahead = guide.legs.tilt, guide.first.target
        ahead = jax.tree.map(
            lambda a, b: jnp.concatenate([a[None], b[:-1]]), ahead, guide.legs.target
        )
        gain = units[..., None] * jax.vmap(product)(tilt.gain, expansion.dynamics)
        feedback = Feedback(path.states, units * (path.noise + tilt.offset), gain)
        ahead = Lookout(path.states, ahead.curvature - own, ahead.slope - expansion.slope)
        is_usable = mode.is_usable & all_finite(ahead, feedback)
        ahead, feedback = jax.tree.map(
            lambda leaf: jnp.where(is_usable, leaf, 0).reshape(num_steps, -1, *leaf.shape[1:]),
            (ahead, feedback),
        )
        return take(ahead, (slice(None), 0)), feedback

    def look_ahead(self, x: jax.Array, now: Moment) -> jax.Array:
        state = self.layout.state
        values = jax.vmap(lambda x: now.guide[0].log_value(state.as_numbers(state.unpack(x))))(x)
        return jnp.where(now.moves, values, 0)

    def filter(
        self, params: Any, series: Series, key: jax.Array, level: Any
    ) -> tuple[FilterResult, Diagnostics]:
        """The past alone has nothing to look ahead to."""
        return self.unguided.filter(params, series, key, level)

    @property
    def unguided(self) -> Bootstrap:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return Bootstrap(**fields)

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        if has_failed and "method" in self.open_choices:
            return self.unguided
        return super().corrected(diagnostics, has_failed)

    def refined(self, evidence: Evidence) -> Estimator | None:
        if "method" in self.open_choices and self.is_beaten_by(self.unguided, evidence):
            return self.unguided
        return super().refined(evidence)
