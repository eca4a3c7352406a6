"""The exact filter and smoother for a model that is linear and Gaussian, in square-root form.

The predicted state is `mean + factor @ w` for a standard normal w. The smoother follows each w
through the filter's own reflections, so it inverts nothing and allows singular noise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from qngp_jax._arrays import live_if, select
from qngp_jax.distributions.logarithm import LOG_ROOT_TWO_PI
from qngp_jax.filters import factors, noise
from qngp_jax.filters.base import Smoothed, Term
from qngp_jax.filters.beliefs import Belief, flat_gaussian
from qngp_jax.filters.exact import Exact
from qngp_jax.filters.factors import product
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.noise import Use
from qngp_jax.filters.readers.bands import band_of
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops, staging


def _through(function: Callable[[jax.Array], Any], state: Belief) -> Belief:
    """The law of a linear function's draw, with its own noise in the last columns."""

    def mean(x: jax.Array) -> tuple[jax.Array, Belief]:
        law = flat_gaussian(function(x))
        return law.mean, law

    slope, law = factors.jacobian(mean, state.mean)
    return Belief(law.mean, jnp.hstack([product(slope, state.factor), law.factor]))


def _stacked(top: Belief, bottom: Belief) -> Belief:
    """Their joint law, where `top` has further noise of its own."""
    padding = [(0, 0), (0, top.factor.shape[1] - bottom.factor.shape[1])]
    return Belief(
        jnp.concatenate([top.mean, bottom.mean]),
        jnp.vstack([top.factor, jnp.pad(bottom.factor, padding)]),
    )


def _condition(joint: Belief, now: Moment, size: int) -> tuple[Belief, jax.Array, jax.Array]:
    """Conditions on the leading rows in turn. Also gives the log density and the residuals."""
    count = now.y.size
    # Only a sensor without noise can be left with no variance but rounding.
    is_noiseless = ~joint.factor[:count, size:].any(axis=1)
    rounding = 8 * jnp.finfo(float).eps * jnp.max(jnp.abs(joint.factor[:count]), axis=1)

    def step(joint: Belief, row: Any) -> tuple[Belief, Any]:
        i, y, observed, least = row
        column, rest = factors.split_off(joint.factor, 0 if count == 1 else i)
        is_certain, gap = column[i] <= least, y - joint.mean[i]
        informs = observed & ~is_certain
        deviation = jnp.where(informs, column[i], 1)
        residual = jnp.where(informs, gap, 0) / deviation
        term = -(residual**2) / 2 - jnp.log(deviation) - LOG_ROOT_TWO_PI
        term = jnp.where(informs, term, jnp.where(observed & (gap != 0), -jnp.inf, 0))
        joint = Belief(joint.mean + column * residual, jnp.where(informs, rest, joint.factor))
        return joint, (term, jnp.where(observed, residual, jnp.nan))

    least = jnp.where(is_noiseless, jax.lax.stop_gradient(rounding), 0)
    rows = (jnp.arange(count), now.y.ravel(), now.observed.ravel(), least)
    joint, (terms, residuals) = jax.lax.scan(step, joint, rows)
    return joint.rows(count), jnp.sum(terms), residuals.reshape(now.y.shape)


@dataclasses.dataclass(frozen=True)
class Kalman(Exact):
    """Rows of a belief beyond the state's are carried along, and conditioned with it."""

    method: ClassVar[str] = "kalman"

    def law(self, belief: Belief, for_draws: bool = False) -> Belief:
        return belief

    def start(self, params: Any, u: Any) -> tuple[Belief, bool]:
        return flat_gaussian(self.model.initial(params, u)).squared(), False

    def expected(self, params: Any, state: Belief, now: Moment) -> Belief:
        """The law of the observation."""
        shape = self.layout.state_shape
        return _through(lambda x: self.model.observation(params, x.reshape(shape), *now[:2]), state)

    def update(self, params: Any, belief: Belief, now: Moment) -> tuple[Belief, Term]:
        size = self.layout.state_size
        joint = _stacked(self.expected(params, belief.rows(0, size), now), belief)
        belief, term, residuals = _condition(joint, now, size)
        return belief, Term(term, residuals=residuals)

    def _moved(self, params: Any, belief: Belief, now: Moment) -> tuple[Belief, jax.Array]:
        """With a square factor for the state, and the columns that only the other rows have."""
        shape, size = self.layout.state_shape, self.layout.state_size
        params, state = live_if(now.moves, (params, belief.rows(0, size)))
        following = _through(
            lambda x: self.model.transition(params, x.reshape(shape), now.t, now.u), state
        )
        still = _stacked(following.rows(0, 0), belief)
        mean, factor = select(now.moves, _stacked(following, belief.rows(size)), still)
        columns, rest = factors.compress(factor, size)
        return Belief(mean, columns), rest[size:]

    def move(self, params: Any, belief: Belief, now: Moment) -> tuple[Belief, bool]:
        return self._moved(params, belief, now)[0], False

    @staging.program
    def _smoothed(
        self, params: Any, rows: Rows, predicted: Belief, seed: Any, level: Any, *, num_paths: int
    ) -> Smoothed:
        size = self.layout.state_size
        standard = Belief(jnp.zeros(size), jnp.eye(size))

        def step(carry: tuple[Belief, jax.Array], row: tuple[Belief, Moment, jax.Array]) -> Any:
            (later, draws), ((centre, root), now, index) = carry, row
            joint = self.update(params, _stacked(row[0], standard), now)[0]
            # This row's w is `mean`, plus `link` times the next row's, plus noise through `rest`.
            joint, rest = self._moved(params, joint, now)
            mean, link = joint.rows(size)
            fresh = noise.normals(seed, Use.PATHS, index, (rest.shape[1], num_paths))
            draws = mean[:, None] + product(link, draws) + product(rest, fresh.astype(float))
            spread = jnp.hstack([product(link, later.factor), rest])
            w = Belief(mean + product(link, later.mean), spread).squared()
            state = Belief(centre + product(root, w.mean), product(root, w.factor))
            paths = (centre[:, None] + product(root, draws)).T.reshape(-1, *self.layout.state_shape)
            carry = select(index < rows.length, (w, draws), carry)  # padding could turn w
            return carry, Smoothed(band_of(self, state, level), paths, jnp.inf)

        last = standard, noise.normals(seed, Use.START, 0, (size, num_paths)).astype(float)
        steps = predicted, rows.moments, jnp.arange(rows.size)
        return loops.scan(step, last, steps, rows.count, reverse=True)[1]

    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]:
        run = self.run(params, rows, seed, None, True, False)
        found = self._smoothed(params, rows, run.trail, seed, level, num_paths=num_paths)
        return found, run.diagnostics
