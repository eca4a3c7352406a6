"""The exact filter and smoother for a model that is linear and Gaussian, in square-root form.

The predicted state is `mean + factor @ w` for a standard normal w. The smoother follows each w
through the filter's own reflections, so it inverts nothing and allows singular noise. With a
diffuse first state, the leading elements of w have a flat law, and each observation that sees them
uses one up.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import inlined, live_if, select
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

MANY_STATES = 8  # from which it pays to keep each step's rotation for the score


def linearised(function: Callable[[jax.Array], Belief], x: jax.Array) -> tuple[jax.Array, Belief]:
    """The slope of a law's mean, and that law."""

    def mean(x: jax.Array) -> tuple[jax.Array, Belief]:
        return (law := function(x)).mean, law

    return factors.jacobian(mean, x)


@inlined
def _stacked(top: Belief, bottom: Belief) -> Belief:
    """Their joint law, where `top` has further noise of its own."""
    padding = [(0, 0), (0, top.factor.shape[1] - bottom.factor.shape[1])]
    return Belief(
        jnp.concatenate([top.mean, bottom.mean]),
        jnp.vstack([top.factor, jnp.pad(bottom.factor, padding)]),
    )


def _used_up(joint: Belief, flat: jax.Array, row: Any, y: Any, observed: Any) -> tuple[Any, ...]:
    """Conditions on a row that has a flat part. Also says whether it has, and gives its term."""
    column, rest = factors.split_off(flat, row)
    is_flat = observed & (column[row] > 0)
    length = jnp.where(is_flat, column[row], 1)
    gain, unit = jnp.where(is_flat, column / length, 0), jnp.abs(flat[row]) / length
    terms = jnp.abs(flat) + jnp.outer(product(jnp.abs(flat), unit), unit)
    joint = Belief(
        joint.mean + gain * (y - joint.mean[row]), joint.factor - jnp.outer(gain, joint.factor[row])
    )
    flat = jnp.where(is_flat, factors.without_rounding(rest, terms), flat)
    return joint, flat, is_flat, -jnp.log(length)


def _condition(joint: Belief, now: Moment, width: int, num_flat: int) -> tuple[Belief, Any, Any]:
    """Conditions on the leading rows in turn. Also gives their log densities and residuals."""
    count = now.y.size
    # Only a sensor without noise can be left with no variance but rounding.
    is_noiseless = ~joint.factor[:count, width:].any(axis=1)
    flat, joint = joint.factor[:, :num_flat], Belief(joint.mean, joint.factor[:, num_flat:])
    rounding = (
        8 * jnp.finfo(jnp.result_type(float)).eps * jnp.max(jnp.abs(joint.factor[:count]), axis=1)
    )

    @inlined
    def step(carry: tuple[Belief, Any], row: Any) -> Any:
        (joint, flat), (i, y, observed, least), own = carry, row, 0
        i = 0 if count == 1 else i
        if num_flat:
            joint, flat, is_flat, own = _used_up(joint, flat, i, y, observed)
            observed &= ~is_flat
        column, rest = factors.split_off(joint.factor, i)
        is_certain, gap = column[i] <= least, y - joint.mean[i]
        informs = observed & ~is_certain
        deviation = jnp.where(informs, column[i], 1)
        residual = jnp.where(informs, gap, 0) / deviation
        term = -(residual**2) / 2 - jnp.log(deviation) - LOG_ROOT_TWO_PI
        term = jnp.where(informs, term, jnp.where(observed & (gap != 0), -jnp.inf, own))
        joint = Belief(joint.mean + column * residual, jnp.where(informs, rest, joint.factor))
        return (joint, flat), (term, jnp.where(observed, residual, jnp.nan))

    least = jnp.where(is_noiseless, jax.lax.stop_gradient(rounding), 0)
    rows = (jnp.arange(count), now.y.ravel(), now.observed.ravel(), least)
    first: Any = joint, flat if num_flat else None
    (joint, flat), (terms, residuals) = loops.scan(step, first, rows)
    joint = Belief(joint.mean, jnp.hstack([flat, joint.factor])) if num_flat else joint
    return joint.rows(count), terms, residuals


@dataclasses.dataclass(frozen=True)
class Kalman(Exact):
    """Rows of a belief beyond the state's are carried along, and conditioned with it."""

    method: ClassVar[str] = "kalman"

    @property
    def size(self) -> int:
        return self.layout.state_size

    def seeing(self, params: Any, x: jax.Array, now: Moment) -> tuple[jax.Array, Belief]:
        """The observation's slope by the flat state, and its law there."""
        shape, law = self.layout.state_shape, self.model.observation
        return linearised(lambda x: flat_gaussian(law(params, x.reshape(shape), *now[:2])), x)

    def moving(self, params: Any, x: jax.Array, now: Moment) -> tuple[jax.Array, Belief]:
        """The same for the transition."""
        shape, law = self.layout.state_shape, self.model.transition
        return linearised(lambda x: flat_gaussian(law(params, x.reshape(shape), *now[:2])), x)

    def _times(self, matrix: jax.Array, factor: jax.Array) -> jax.Array:
        found, count = product(matrix, factor), self.layout.num_diffuse
        if not count:
            return found
        terms = product(*jax.lax.stop_gradient((jnp.abs(matrix), jnp.abs(factor[:, :count]))))
        return jnp.hstack([factors.without_rounding(found[:, :count], terms), found[:, count:]])

    def _through(self, state: Belief, slope: jax.Array, law: Belief) -> Belief:
        """The law of a linear function's draw, with its own noise in the last columns."""
        return Belief(law.mean, jnp.hstack([self._times(slope, state.factor), law.factor]))

    def squared(self, belief: Belief) -> Belief:
        """With as many columns beyond the diffuse ones as it has rows."""
        if not (count := self.layout.num_diffuse):
            return belief.squared()
        rest = Belief(belief.mean, belief.factor[:, count:]).squared()
        return Belief(belief.mean, jnp.hstack([belief.factor[:, :count], rest.factor]))

    def law(self, belief: Belief, for_draws: bool = False) -> Belief:
        is_flat = (np.arange(belief.factor.shape[1]) < self.layout.num_diffuse)[None]
        if not is_flat.any():
            return belief
        return Belief(belief.mean, jnp.where(is_flat & (belief.factor != 0), np.inf, belief.factor))

    def is_undetermined(self, belief: Belief) -> Any:
        return self.layout.num_diffuse > 0 and belief.factor[:, : self.layout.num_diffuse].any()

    def first(self, law: Belief) -> Belief:
        """The belief for the first state's law."""
        if is_flat := self.layout.initial.diffuse:
            law = Belief(law.mean, law.factor[:, np.argsort(~np.array(is_flat), kind="stable")])
        return self.squared(law)

    def start(self, params: Any, u: Any) -> tuple[Belief, bool]:
        return self.first(flat_gaussian(self.model.initial(params, u))), False

    def _seen(self, params: Any, state: Belief, now: Moment) -> Belief:
        return self._through(state, *self.seeing(params, state.mean, now))

    def expected(self, params: Any, belief: Belief, now: Moment) -> Belief:
        """The law of the observation."""
        return self.law(self._seen(params, belief, now))

    def conditioned(self, params: Any, belief: Belief, now: Moment) -> tuple[Belief, Any, Any]:
        """With the log density and the residual of each flattened component."""
        joint = _stacked(self._seen(params, belief.rows(0, self.size), now), belief)
        return _condition(joint, now, belief.factor.shape[1], self.layout.num_diffuse)

    def update(self, params: Any, belief: Belief, now: Moment) -> tuple[Belief, Term]:
        belief, terms, residuals = self.conditioned(params, belief, now)
        return belief, Term(jnp.sum(terms), residuals=residuals.reshape(now.y.shape))

    def _spread(self, params: Any, belief: Belief, now: Moment) -> Belief:
        """After the move, with further columns for its noise."""
        params, state = live_if(now.moves, (params, belief.rows(0, self.size)))
        following = self._through(state, *self.moving(params, state.mean, now))
        still = _stacked(following.rows(0, 0), belief)
        return select(now.moves, _stacked(following, belief.rows(self.size)), still)

    def rotation(self, params: Any, belief: Belief, now: Moment) -> jax.Array | None:
        if self.size < MANY_STATES:
            return None
        factor = self._spread(params, belief, now).factor
        return factors.rotation(factor[:, self.layout.num_diffuse :])

    def _moved(self, params: Any, belief: Belief, now: Moment) -> tuple[Belief, Any]:
        """With a square factor for the state, and the columns that only the other rows have."""
        (mean, factor), count = self._spread(params, belief, now), self.layout.num_diffuse
        flat, factor = factor[:, :count], factor[:, count:]
        if now.rotation is None:
            columns, rest = factors.compress(factor, self.size)
        else:
            columns = factor @ now.rotation
            rest = factor - columns @ now.rotation.T
        return Belief(mean, jnp.hstack([flat, columns]) if count else columns), rest[self.size :]

    def move(self, params: Any, belief: Belief, now: Moment) -> tuple[Belief, bool]:
        return self._moved(params, belief, now)[0], False

    def backwards(
        self, params: Any, rows: Rows, predicted: Belief, seed: Any, num_paths: int
    ) -> tuple[Belief, jax.Array]:
        """Each row's smoothed law, and flat draws from it that make whole paths."""
        width = self.size + self.layout.num_diffuse
        standard = Belief(jnp.zeros(width), jnp.eye(width))

        def step(carry: tuple[Belief, jax.Array], row: tuple[Belief, Moment, jax.Array]) -> Any:
            (later, draws), ((centre, root), now, index) = carry, row
            joint = self.update(params, _stacked(row[0], standard), now)[0]
            # This row's w is `mean`, plus `link` times the next row's, plus noise through `rest`.
            joint, rest = self._moved(params, joint, now)
            mean, link = joint.rows(self.size)
            fresh = noise.normals(seed, Use.PATHS, index, (rest.shape[1], num_paths))
            draws = mean[:, None] + product(link, draws) + product(rest, fresh.astype(float))
            w = self._through(later, link, Belief(mean + product(link, later.mean), rest))
            w = self.squared(w)
            state = Belief(centre + product(root, w.mean), self._times(root, w.factor))
            carry = select(index < rows.length, (w, draws), carry)  # padding could turn w
            return carry, (self.law(state), (centre[:, None] + product(root, draws)).T)

        # Square, once the diffuse columns are set aside.
        last = Belief(standard.mean, jnp.pad(standard.factor, [(0, 0), (0, width - self.size)]))
        draws = noise.normals(seed, Use.START, 0, (width, num_paths)).astype(float)
        steps = predicted, rows.moments, jnp.arange(rows.size)
        return loops.scan(step, (last, draws), steps, rows.count, reverse=True)[1]

    @staging.program
    def _smoothed(
        self, params: Any, rows: Rows, predicted: Belief, seed: Any, level: Any, *, num_paths: int
    ) -> Smoothed:
        laws, paths = self.backwards(params, rows, predicted, seed, num_paths)
        bands = jax.vmap(lambda law: band_of(self, law, level))(laws)
        paths = paths.reshape(rows.size, num_paths, *self.layout.state_shape)
        return Smoothed(bands, paths, jnp.full(rows.size, jnp.inf))

    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]:
        run = self.run(params, rows, seed, None, True, False)
        rows = rows.having(rotation=run.rotations)
        found = self._smoothed(params, rows, run.trail, seed, level, num_paths=num_paths)
        return found, run.diagnostics

    def mode(self, params: Any, rows: Rows) -> Any:
        mean = self.smooth(params, rows, np.zeros(2, np.uint32), 0.95, 10)[0].band.mean
        leaves = [np.reshape(leaf, (rows.size, -1)) for leaf in jax.tree.leaves(mean)]
        return np.hstack(leaves).reshape(rows.size, *self.layout.state_shape)

    def check_memory(self, num_steps: int, keeps_history: bool) -> None:
        numbers = self.size * (self.size + self.layout.num_diffuse) * (2 + 2 * keeps_history)
        _checks.fits_in_memory(
            f"The Kalman filter with {self.size:,} states and {num_steps:,} rows",
            num_steps * numbers * jnp.result_type(float).itemsize,
            "Use fewer states, as with a few harmonics for a long season, or shorter series.",
        )
