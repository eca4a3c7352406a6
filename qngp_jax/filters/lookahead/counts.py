"""The look-ahead filter for a simulator that draws counts.

The guide comes from a copy of the model with real counts and normal noise. The particles still draw
exact counts, at rates that the guide leans on, and their weights undo that.
"""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import all_finite, live_if
from qngp_jax.filters import factors
from qngp_jax.filters.base import Basis
from qngp_jax.filters.bootstrap.filter import Bootstrap
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.factors import product
from qngp_jax.filters.lookahead import mode as modes
from qngp_jax.filters.lookahead.chain import Bent, Chain
from qngp_jax.filters.lookahead.guide import Lookout
from qngp_jax.filters.timeline import Moment, Rows, take
from qngp_jax.model.simulation import Feedback
from qngp_jax.programs import staging
from qngp_jax.programs.relaxing import relaxed


@dataclasses.dataclass(frozen=True)
class _Relaxed(Chain):
    is_rough: ClassVar[bool] = True

    @functools.cached_property
    def source(self) -> Basis:
        model = self.model.with_real_counts()
        return Basis(model, self.layout._replace(state=model.state), self.structure)

    @property
    def noise_size(self) -> int:
        draws = self.layout.transition.draws
        return (draws and draws.relaxed_size) or 0

    def step(self, params: Any, x: jax.Array, now: Moment, noise: jax.Array) -> tuple[Any, Any]:
        """The next state, and the push that shifts each element of the noise by one."""

        def step(x: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
            law = self.source.model.transition(params, x, now.t, now.u)
            return law.advanced(x, noise, 0 if now.substep is None else now.substep)

        following, units = relaxed(step, *live_if(now.moves, (x.reshape(self.shape), noise)))
        return jnp.where(now.moves, following.ravel().astype(float), x), units

    def move(self, params: Any, x: jax.Array, now: Moment, noise: jax.Array) -> Bent:
        def at(noise: jax.Array) -> jax.Array:
            return self.step(params, x, now, noise)[0]

        factor, reached = factors.guiding_jacobian(lambda noise: (at(noise),) * 2, noise)
        return Bent(reached, factor, at)

    def seen(self, params: Any, x: jax.Array, now: Moment, for_guide: bool = False) -> jax.Array:
        return relaxed(lambda x: Chain.seen(self, params, x, now, for_guide), x)


@staging.program
def _leaning(
    chain: _Relaxed, params: Any, rows: Rows, mode: modes.Mode
) -> tuple[Lookout, Feedback]:
    """For each step, ψ beyond its own observation, and how to lean on its substeps."""
    (path, own, guide, _), has_mode = mode, modes.Findings.of(mode).is_usable
    units = jax.vmap(chain.step, (None, 0, 0, 0))(params, path.states, rows.moments, path.noise)[1]
    tilt, targets = guide.legs.tilt, (guide.first.target, guide.legs.target)
    ahead = jax.tree.map(lambda first, later: jnp.concatenate([first[None], later[:-1]]), *targets)
    gain = units[..., None] * jax.vmap(product)(tilt.gain, own.dynamics)
    feedback = Feedback(path.states, units * (path.noise + tilt.offset), gain)
    ahead = Lookout(path.states, ahead.curvature - own.curvature, ahead.slope - own.slope)

    def where(wanted: jax.Array, leaf: jax.Array) -> jax.Array:
        return jnp.where(jnp.reshape(wanted, (-1, *[1] * (leaf.ndim - 1))), leaf, 0)

    found = jax.tree.map(functools.partial(where, rows.moments.moves), (ahead, feedback))
    found = jax.tree.map(functools.partial(where, has_mode & all_finite(found)), found)
    ahead, feedback = jax.tree.map(
        lambda leaf: leaf.reshape(-1, chain.num_substeps, *leaf.shape[1:]), found
    )
    return take(ahead, (slice(None), 0)), feedback


@dataclasses.dataclass(frozen=True)
class Tilted(Bootstrap):
    """Its tracker is the bootstrap filter: the past alone has nothing to look ahead to."""

    method: ClassVar[str] = "lookahead"
    can_be_tempered: ClassVar[bool] = False

    @functools.cached_property
    def sampler(self) -> Sampler:
        return dataclasses.replace(self.tracker, is_guided=True)

    @functools.cached_property
    def chain(self) -> _Relaxed:
        return _Relaxed(self.model, self.layout, self.structure)

    def check_memory(self, num_steps: int, keeps_history: bool) -> None:
        size, count = self.layout.state_size + self.chain.noise_size, self.chain.num_substeps
        _checks.fits_in_memory(
            f'`method="lookahead"` with {num_steps * count:,} substeps',
            8 * num_steps * count * size**2 * jnp.result_type(float).itemsize,
            'Use `method="bootstrap"`.',
        )

    def guided(self, params: Any, rows: Rows) -> Rows:
        steps = self.chain.by_substep(rows)
        mode = modes.search_afresh(self.chain, params, steps)
        found = _leaning(self.chain, params, steps, mode)
        return rows.having(guide=found)
