"""The Hessian amid noise, by a regression of gradient on position over the averaged iterates.

An average of K iterates has the covariance H⁻¹RH⁻¹/K (Polyak and Juditsky, 1992).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import all_finite, select, when
from qngp_jax.optimize.average import LEAST_POWER
from qngp_jax.optimize.run.course import triangular_root
from qngp_jax.optimize.solver_state import QNGPState

REFRAME_EVERY = 8
# Squared t-statistics of a curvature. A random walk, which has none, shows about the first.
SPURIOUS, RESOLVED, BARELY_RESOLVED = 2.5, 4.0, 1.0


def is_held(state: QNGPState) -> jax.Array:
    return (state.base.x.zeros() if state.pressure is None else state.pressure).parts[0] != 0


class Estimate(NamedTuple):
    hessian: jax.Array
    stderr: jax.Array
    excess_loss: jax.Array
    significance: jax.Array  # the least squared t-statistic, where the gradient varies at all
    is_level: jax.Array  # along some direction it does not


class Regression(NamedTuple):
    """Moments are in a frame x = root z that follows the optimiser's, so float32 can hold them."""

    root: jax.Array
    inverse_root: jax.Array
    last: jax.Array
    offset: jax.Array  # of the mean position, from `last`
    gradient: jax.Array  # its mean
    positions: jax.Array
    cross: jax.Array
    gradients: jax.Array

    @classmethod
    def empty(cls, x: jax.Array) -> Self:
        identity, zero = jnp.eye(len(x), dtype=x.dtype), jnp.zeros_like(x)
        return cls(identity, identity, x, zero, zero, *[0 * identity] * 3)

    def _reframed(self, state: QNGPState) -> Self:
        curvature = state.curvature
        columns = curvature.frame()[0] * curvature.inverse.sqrt().parts[0]
        lengths, held = jnp.max(jnp.abs(columns), axis=1), is_held(state)
        root = triangular_root(
            columns, jnp.where(held, 1, jnp.finfo(columns.dtype).eps) * lengths, held
        )
        inverse = _linalg.solve_lower(root, jnp.eye(len(root), dtype=root.dtype))
        steps, slopes = (
            jnp.where(held[:, None], 0, a)
            for a in (inverse @ self.root, root.T @ self.inverse_root.T)
        )
        moments = (
            steps @ self.positions @ steps.T,
            steps @ self.cross @ slopes.T,
            slopes @ self.gradients @ slopes.T,
        )
        moments = select(all_finite(moments), moments, jax.tree.map(jnp.zeros_like, moments))
        return select(
            all_finite(root, inverse), type(self)(root, inverse, *self[2:5], *moments), self
        )

    def observed(self, state: QNGPState, is_kept: jax.Array) -> Self:
        """With the state's base, if that is new."""
        age, held = state.average.age, is_held(state)
        self = when(
            (age >= 1) & ((age < 3) | (state.count % REFRAME_EVERY == 0)),
            lambda r: r._reframed(state),
            self,
        )
        (x,), (gradient,) = state.base.x.parts, state.base.gradient.parts
        rate = jnp.where(age < 1, 1, LEAST_POWER / (age + LEAST_POWER))
        away = jnp.where(held, 0, x - self.last - self.offset)
        change = jnp.where(held, 0, gradient) - self.gradient
        step, slope = self.inverse_root @ away, jnp.where(held, 0, change) @ self.root
        samples = jnp.outer(step, step), jnp.outer(step, slope), jnp.outer(slope, slope)
        moments = (
            jnp.where(age < 1, 0, (1 - rate) * (moment + rate * sample))
            for moment, sample in zip(self[5:], samples, strict=True)
        )
        new = type(self)(*self[:2], x, (rate - 1) * away, self.gradient + rate * change, *moments)
        return select(is_kept, new, self)

    def estimate(self, state: QNGPState, gain: jax.Array) -> Estimate:
        size, age, held = len(self.root), state.average.age, is_held(state)
        eps = jnp.finfo(self.root.dtype).eps
        unit = jnp.max(self.gradients)
        values, axes = _linalg.eigh(self.gradients / unit)
        is_free = values > 30 * eps * values[-1]
        axes = jnp.where(is_free, axes, 0)
        # A free direction has unit noise in these coordinates, and the others are set apart.
        deviations = jnp.sqrt(jnp.where(is_free, values, 1))
        to_steps, to_slopes, rest = axes * deviations, axes / deviations, jnp.diag(~is_free)
        positions = to_steps.T @ self.positions @ to_steps / unit
        cross = to_steps.T @ self.cross @ to_slopes / unit

        # The iterates hold about λ · age / 2 independent positions, which may be too few for a
        # matrix. The frame makes it nearly diagonal, so that is what it is shrunk towards.
        shrinkage = size / (size + 2 * gain * age) * (size > 1)
        diagonal = to_steps.T @ jnp.diag(jnp.diag(self.positions)) @ to_steps / unit
        positions += shrinkage * (diagonal - positions)
        # The symmetric least-squares solution of ΣH = C, weighted in the optimiser's frame.
        scale = 1 / deviations
        spreads, turn = _linalg.eigh(positions * jnp.outer(scale, scale) + rest)
        spreads = jnp.maximum(spreads, eps * spreads[-1])
        both = turn.T @ (cross * jnp.outer(scale, deviations)) @ turn
        hessian = turn @ ((both + both.T) / (spreads[:, None] + spreads[None])) @ turn.T + rest
        curvatures, bends = _linalg.eigh(hessian)
        inverse = (bends / curvatures) @ bends.T * is_free * is_free[:, None]

        explained = (hessian @ turn * spreads) @ turn.T @ hessian * jnp.outer(scale, scale)
        shares, ways = _linalg.eigh(explained + rest)
        left = (ways * jnp.clip(1 - shares, 0.1, 1)) @ ways.T * jnp.outer(deviations, deviations)
        known = shares[0] * 0.75 * age
        slope = self.gradient @ self.root @ axes
        errors = inverse @ (left * unit * state.average.share + jnp.outer(slope, slope)) @ inverse
        # A curvature that chance has made too large must not make the errors too small.
        errors *= 1 + RESOLVED / known
        hessian /= 1 + (SPURIOUS + min(size, 4)) * jnp.sum(is_free) / (
            0.75 * age * (jnp.sum(shares) - jnp.sum(~is_free))
        )
        columns, rows = self.root @ axes, axes.T @ self.inverse_root
        return Estimate(
            rows.T @ hessian @ rows,
            jnp.sqrt(jnp.sum(columns * (columns @ errors), axis=1)),
            jnp.sum(hessian * errors) / 2,
            jnp.where(
                jnp.all(held), jnp.inf, jnp.where(curvatures[0] > 0, jnp.nan_to_num(known), 0)
            ),
            jnp.sum(is_free) < size - jnp.sum(held),
        )
