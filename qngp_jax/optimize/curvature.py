"""The prior mean of the Hessian, learned from the whole run.

Let Σ be the covariance of recent positions and G that of their gradients. On a quadratic without
noise G = HΣH, so the geometric mean of Σ and G⁻¹ is H⁻¹. In a basis that makes both diagonal it is
√(Σ/G), which is positive whatever the data. Noise only adds to G, so it can only shorten steps.

Where noise rules, steps that close a share λ of the gap scatter with Σ = λG / ((2 + λ) h²). The
same ratio then gives the step λ/h. A direction whose curvature does not show yet is a random walk:
its Σ grows and its steps lengthen, until they meet the curvature or a share of the distance that
the run has travelled. At that limit a step is Adam's, in the eigenbasis of G.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import all_finite, select, when
from qngp_jax.optimize.bases import Basis, Contents, DenseBasis, KroneckerBasis, Weights
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.vector import Vector, stacked, where

QUIET_AGE = 6.0  # up to which differences of gradients still show the curvature
FIRST_STEP = 0.2  # as a share of the scales that the run dares to cover
UNKNOWN_SCALE = 0.1  # of a parameter that starts at zero, beside the others
WINDOW_SHARE = 0.1  # of the age, over which the moments are taken
LONGEST_WINDOW = 500.0
LEVEL_WINDOW = 20.0  # over which they follow the overall size of the samples
SOFTENING = 0.2  # in logarithms, of a direction whose slope a step has left much as it was
KRONECKER_PERIOD = 20


def manyness(size: int) -> float:
    """From zero for few parameters to one for many. Whatever depends on size does so smoothly."""
    return size / (size + 50)


def _scales(layout: Layout, x: Vector) -> Vector:
    """A guess at each parameter's scale, from its start.

    That is its leaf's typical size, unless it is smaller than the least of so many random draws.
    """
    typical = jnp.sqrt(jnp.max(layout.group_means(x**2)))
    has_matrices = not all(block.is_dense for block in layout.blocks)
    unknown = jnp.minimum(typical, 1) * (UNKNOWN_SCALE if has_matrices else 1)
    unknown = jnp.where(typical > 0, unknown, UNKNOWN_SCALE)
    arrays, found = layout.to_arrays(x), []
    for block, entries in zip(layout.blocks, layout.split(x), strict=True):
        if block.is_dense:
            own = [
                jnp.minimum(jnp.sqrt(jnp.mean(a**2)), max(1, a.size / 2) * jnp.abs(a)).ravel()
                for a in (arrays[i] for i in block.members)
            ]
            joined = jnp.concatenate(own)
            scale = jnp.pad(joined, (0, entries.size - len(joined))).reshape(block.shape)
        else:
            scale = jnp.sqrt(jnp.mean(entries**2, (1, 2), keepdims=True)) + 0 * entries
        scale = jnp.where(scale > 0, scale, unknown)
        if block.is_dense:  # slightly uneven, or a symmetric start would end on a symmetric saddle
            scale *= 1 + 1e-3 * jnp.sin(jnp.arange(block.shape[1], dtype=layout.dtype))
        found.append(scale)
    return layout.join(found)


class Curvature(NamedTuple):
    """Vectors are in the bases. The moments are over the units squared, to stay within range."""

    bases: tuple[Basis, ...]
    spread: Vector  # Σ
    variance: Vector  # G
    step_unit: jax.Array
    gradient_unit: jax.Array
    centre: Vector  # the mean position, from the averaged parameters
    recent: Vector  # likewise, over the last 1/λ steps
    swing: Vector  # the last position, from `recent`
    mean_gradient: Vector
    travel: Vector  # of the averaged parameters, from the start
    momentum: Vector
    num_samples: jax.Array
    next_refresh: jax.Array

    @classmethod
    def at(cls, layout: Layout, x: Vector) -> Self:
        bases = tuple(
            DenseBasis.identity(scale)
            if block.is_dense
            else KroneckerBasis.identity(scale, layout.longest_side)
            for block, scale in zip(layout.blocks, layout.split(_scales(layout, x)), strict=True)
        )
        number = functools.partial(jnp.full, (), dtype=layout.dtype)
        return cls(
            bases=bases,
            spread=x.zeros() + 1,
            variance=x.zeros() + 1,
            step_unit=number(1),
            gradient_unit=number(1),
            centre=x.zeros(),
            recent=x.zeros(),
            swing=x.zeros(),
            mean_gradient=x.zeros(),
            travel=x.zeros(),
            momentum=x.zeros(),
            num_samples=number(0),
            next_refresh=number(3),
        )

    def _each(self, layout: Layout, method: str, vector: Vector) -> Vector:
        pairs = zip(self.bases, layout.split(vector), strict=True)
        return layout.join([getattr(basis, method)(entries) for basis, entries in pairs])

    def of_steps(self, layout: Layout, steps: Vector) -> Vector:
        return self._each(layout, "of_steps", steps)

    def of_gradients(self, layout: Layout, gradients: Vector) -> Vector:
        return self._each(layout, "of_gradients", gradients)

    def step_from(self, layout: Layout, coordinates: Vector) -> Vector:
        return self._each(layout, "step_from", coordinates)

    def squared_distances(self, layout: Layout, coordinates: Vector) -> jax.Array:
        """For each group, the mean square of a step in its scales."""
        return layout.group_means(self._each(layout, "squared_lengths", coordinates))

    def diagonal_of(self, layout: Layout, matrix: jax.Array) -> Vector:
        """In the bases, of a Hessian or of a gradient's covariance: a matrix or its diagonal."""
        if matrix.ndim == 1:
            return self._each(layout, "of_diagonal", layout.from_flat(matrix))
        columns = self.frame()[0]
        return Vector((jnp.sum(columns * (matrix @ columns), axis=0),))

    def variance_floor(self, layout: Layout) -> Vector:
        """Above what rounding leaks into a direction without a gradient, which must not move it."""
        return self._each(layout, "cancelled", self.variance) * (100 * layout.eps) ** 2

    def frame(self) -> tuple[jax.Array, jax.Array]:
        """T and T⁻¹, where the curvature is one full matrix."""
        (basis,) = self.bases
        assert isinstance(basis, DenseBasis)
        return basis.scale.T * basis.columns[0], basis.inverse[0] / basis.scale

    @property
    def ratio(self) -> Vector:
        """√(Σ/G), without the units."""
        # The sum keeps XLA from a reciprocal root, which is five times as slow on a CPU.
        return self.spread.sqrt() / (self.variance.sqrt() + jnp.finfo(self.step_unit.dtype).tiny)

    @property
    def inverse(self) -> Vector:
        """√(Σ/G): the inverse curvature along each direction, until noise rules."""
        return self.ratio * (self.step_unit / self.gradient_unit)

    def begun(self, layout: Layout, gradient: Vector, boldness: float) -> Self:
        """As if a step of a modest length had changed the gradient by its own size."""
        unit = jnp.maximum(abs(gradient).max(), jnp.finfo(layout.dtype).tiny ** 0.5)
        squares = (gradient / unit) ** 2
        variance = squares + layout.per_group(layout.group_means(squares)) + layout.eps**2
        moments = zip(self.bases, layout.split(self.spread), layout.split(variance), strict=True)
        return self._replace(
            bases=tuple(basis.with_moments(*own) for basis, *own in moments),
            variance=variance,
            step_unit=jnp.full_like(unit, FIRST_STEP * boldness),
            gradient_unit=unit,
            mean_gradient=gradient,
        )

    def softened(self, factor: jax.Array) -> Self:
        """With steps that much longer."""
        root = jnp.sqrt(factor)
        return self._replace(
            step_unit=self.step_unit * root, gradient_unit=self.gradient_unit / root
        )

    def sizes(self, step: Vector, change: Vector) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The squared lengths of a step, of a change of gradient, and of either as usual."""
        root = self.ratio
        return (
            ((step / self.step_unit) ** 2 / root).sum(),
            root @ (change / self.gradient_unit) ** 2,
            root @ self.variance,
        )

    def observed(
        self,
        layout: Layout,
        step: Vector,
        change: Vector,
        size: jax.Array,
        age: jax.Array,
        gain: jax.Array,
        has_slack: Vector,
    ) -> Self:
        """Learns from how far a position and its gradient lie from their means.

        `size` is that sample's squared length over the usual one, or zero to learn nothing. Old
        samples are scaled to match it, or the long steps of the approach would drown later ones.
        `gain` is λ. Along directions that `has_slack` marks, steps have proved too short.
        """
        is_used = size > 0
        # Amid noise a loud gradient must not scale up Σ, and with it the steps.
        size = jnp.minimum(size, jnp.where(age < QUIET_AGE, jnp.inf, 4))
        level = 1 + (size - 1) / (1 + jnp.minimum(0.8 * age, LEVEL_WINDOW))
        level = jnp.sqrt(jnp.where(is_used, jnp.maximum(level, layout.eps), 1))
        step_unit, gradient_unit = level * self.step_unit, level * self.gradient_unit
        step = where(is_used, step / step_unit, 0)
        change = where(is_used, change / gradient_unit, 0)
        window = self.window(layout, age)
        weight = is_used / window

        # Amid noise a correlation needs as many independent samples as there are directions, and
        # positions stay correlated for 1/λ steps.
        needed = jnp.minimum(1, age / QUIET_AGE) * layout.blocks[0].shape[-1]
        weights = Weights(
            is_used / (window + 2 * needed / gain),
            is_used / (window + 0.3 * needed),
            is_used / jnp.minimum(self.num_samples + 2, 20 + self.num_samples / 2),
        )
        samples = zip(self.bases, layout.split(step), layout.split(change), strict=True)
        growth = where(has_slack, step.zeros() + math.exp(SOFTENING), 1)
        # Without this ridge, a direction that never moves would decay to 0/0.
        ridge, root = layout.eps**2, self.ratio
        spread = self.spread * (1 - weight) + (step**2 + root * ridge) * weight
        variance = self.variance * (1 - weight) + (change**2 + root**-1 * ridge) * weight
        return self._replace(
            bases=tuple(basis.observed(d, e, weights) for basis, d, e in samples),
            spread=spread * growth,
            variance=variance / growth,
            step_unit=step_unit,
            gradient_unit=gradient_unit,
            num_samples=self.num_samples + is_used,
        )

    @staticmethod
    def window(layout: Layout, age: jax.Array) -> jax.Array:
        """The number of samples behind the moments."""
        shortest = 2.2 + 6 * manyness(layout.size)
        return jnp.minimum(shortest + WINDOW_SHARE * age, LONGEST_WINDOW)

    def _contents(self, layout: Layout) -> list[Contents]:
        steps = stacked(self.centre.row(None), [self.travel, self.recent, self.swing])
        gradients = stacked(self.mean_gradient.row(None), [self.momentum])
        columns = map(layout.split, (self.spread, self.variance, steps, gradients))
        return list(map(Contents, *columns))

    def _holding(self, layout: Layout, found: Sequence[tuple[Basis, Contents]]) -> Self:
        bases, contents = zip(*found, strict=True)
        spread, variance, steps, gradients = map(layout.join, zip(*contents, strict=True))
        return self._replace(
            bases=bases,
            spread=spread,
            variance=variance,
            centre=steps.row(0),
            recent=steps.row(2),
            swing=steps.row(3),
            travel=steps.row(1),
            mean_gradient=gradients.row(0),
            momentum=gradients.row(1),
        )

    def refreshed(self, layout: Layout, age: jax.Array) -> Self:
        """Turns the bases when that is due. It is cubic in their widths, so wide ones wait."""
        periods = [
            max(basis.scale.shape[1] // 4, len(basis.scale))
            if isinstance(basis, DenseBasis)
            else KRONECKER_PERIOD
            for basis in self.bases
            if isinstance(basis, DenseBasis) or basis.left or basis.right
        ]
        if not periods:
            return self

        def turned(old: Self) -> Self:
            pairs = zip(old.bases, old._contents(layout), strict=True)
            new = old._holding(layout, [basis.refreshed(held) for basis, held in pairs])
            wait = jnp.clip(old.num_samples // 2, max(periods) // 3, max(periods) + age // 20)
            return new._replace(next_refresh=old.num_samples + jnp.maximum(wait, 1))

        return when(self.num_samples + 1 >= self.next_refresh, turned, self)

    def told(
        self, layout: Layout, hessian: jax.Array, weight: jax.Array, scatter: jax.Array
    ) -> Self:
        """Moves the curvature a share `weight` of the way to a given matrix or diagonal.

        `scatter` is h √(Σ/G), which is one until noise rules.
        """
        inverse = self.inverse / scatter
        # Until it is all that is known, no single measurement may stiffen a direction by much.
        most = jnp.where(weight < 1, 4, jnp.inf)

        def blended(values: jax.Array, top: jax.Array) -> jax.Array:
            values = jnp.where(values == 0, 1, jnp.maximum(jnp.abs(values), layout.eps * top))
            return 1 - weight + weight * jnp.minimum(values, most)

        def rescaled(new: Self, factor: jax.Array) -> Self:
            new = new.softened(1 / factor)
            return select(all_finite(new), new, self)

        if hessian.ndim == 1:
            relative = self.diagonal_of(layout, hessian) * inverse
            each = relative.map(blended, 0.0)
            shape = each / each.max()
            new = self._replace(spread=self.spread / shape, variance=self.variance * shape)
            return rescaled(new, each.max())
        (basis,), (held,), root = self.bases, self._contents(layout), inverse.sqrt().parts[0]
        assert isinstance(basis, DenseBasis)
        columns = self.frame()[0] * root
        # Scaled to a unit diagonal first, or small eigenvalues would be lost beside large ones.
        diagonal = jnp.abs(jnp.sum(columns * (hessian @ columns), axis=0))
        own = jax.lax.rsqrt(jnp.where((weight < 1) | (diagonal == 0), 1, diagonal))
        whitened = (columns * own).T @ hessian @ (columns * own)
        values, vectors = _linalg.eigh(whitened + jnp.diag((diagonal == 0).astype(own.dtype)))
        factors = blended(values, jnp.max(jnp.abs(values)))
        change = (root * own)[:, None] * (vectors * jax.lax.rsqrt(factors)) @ vectors.T / root
        factor = jnp.exp(jnp.mean(jnp.log(factors) - 2 * jnp.log(own)))
        # The moments stay as they are, so Σ grows and G shrinks by the same change.
        basis, held = basis.turned(change[None] * jnp.sqrt(factor), held)
        basis = select(weight < 1, basis, basis.with_moments(held.spread, held.variance))
        return rescaled(self._holding(layout, [(basis, held)]), factor)
