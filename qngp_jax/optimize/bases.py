"""For one block, the basis in which the moments of positions and of gradients are diagonal.

With x = T z, a step has the coordinates T⁻¹s and a gradient has Tᵀg. T includes each parameter's
scale, so z has no units. Each basis gathers the moments that are off its diagonal, and turns to
remove them when it is refreshed.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import all_finite, ratio, select


class Contents(NamedTuple):
    """What is held in a basis, and so must turn with it."""

    spread: jax.Array  # the variance of the positions along each direction
    variance: jax.Array  # that of the gradients
    steps: jax.Array  # rows that transform as steps
    gradients: jax.Array  # rows that transform as gradients


class Weights(NamedTuple):
    """How much a new sample counts in each kind of matrix. Zero leaves them as they are."""

    positions: jax.Array
    gradients: jax.Array
    factors: jax.Array


def _identities(count: int, side: int, like: jax.Array) -> jax.Array:
    return jnp.tile(jnp.eye(side, dtype=like.dtype), (count, 1, 1))


def _correlation_root(moment: jax.Array) -> jax.Array:
    scale, size = ratio(1, jnp.sqrt(jnp.diag(moment))), len(moment)
    shrunk = moment * jnp.outer(scale, scale) * (1 - 30 * jnp.finfo(moment.dtype).eps * size**0.5)
    return _linalg.cholesky(jnp.where(jnp.eye(size, dtype=bool), 1, shrunk))


class DenseBasis(NamedTuple):
    """Any invertible matrix, for each chunk. Its columns have unit length in the scales."""

    scale: jax.Array
    columns: jax.Array
    inverse: jax.Array
    positions: jax.Array  # second moments in this basis, of which only the correlations are used
    gradients: jax.Array
    mixed: jax.Array  # see `cancelled`

    @classmethod
    def identity(cls, scale: jax.Array) -> Self:
        a, b, c, d = (_identities(len(scale), scale.shape[1], scale) for _ in range(4))
        return cls(scale, a, b, c, d, 0 * scale)

    def of_steps(self, steps: jax.Array) -> jax.Array:
        return jnp.einsum("cij,...cj->...ci", self.inverse, steps / self.scale)

    def of_gradients(self, gradients: jax.Array) -> jax.Array:
        return jnp.einsum("cij,...ci->...cj", self.columns, gradients * self.scale)

    def step_from(self, coordinates: jax.Array) -> jax.Array:
        return self.scale * jnp.einsum("cij,cj->ci", self.columns, coordinates)

    def of_diagonal(self, diagonal: jax.Array) -> jax.Array:
        """The diagonal of Tᵀ diag(d) T."""
        return jnp.einsum("cij,ci->cj", self.columns**2, diagonal * self.scale**2)

    def squared_lengths(self, coordinates: jax.Array) -> jax.Array:
        """Entries whose mean is a step's squared length over that of the scales."""
        unit = jnp.max(self.scale, 1, keepdims=True)
        typical = jnp.mean((self.scale / unit) ** 2, 1, keepdims=True)
        return (self.step_from(coordinates) / unit) ** 2 / typical

    def observed(self, step: jax.Array, change: jax.Array, weights: Weights) -> Self:
        def moved(moment: jax.Array, sample: jax.Array, weight: jax.Array) -> jax.Array:
            return (1 - weight) * moment + (weight * sample)[:, :, None] * sample[:, None]

        return self._replace(
            positions=moved(self.positions, step, weights.positions),
            gradients=moved(self.gradients, change, weights.gradients),
        )

    def with_moments(self, spread: jax.Array, variance: jax.Array) -> Self:
        diagonal = jax.vmap(jnp.diag)
        own = jnp.einsum("cij,ci->cj", self.inverse**2, variance)
        mixed = jnp.einsum("cij,ci->cj", self.columns**2, own)
        return self._replace(positions=diagonal(spread), gradients=diagonal(variance), mixed=mixed)

    def cancelled(self, variance: jax.Array) -> jax.Array:
        """The squared size of the terms that cancel in each of a gradient's coordinates."""
        return self.mixed

    def turned(self, change: jax.Array, held: Contents) -> tuple[Self, Contents]:
        """To the columns T `change`, along which the moments are those in `held`."""
        columns = self.columns @ change
        lengths = jnp.linalg.norm(columns, axis=1)
        columns, change = columns / lengths[:, None], change / lengths[:, None]
        inverse = jax.vmap(_linalg.inv)(columns)
        steps = jnp.einsum("cij,kcj->kci", self.columns, held.steps)
        found = Contents(
            held.spread * lengths**2,
            held.variance / lengths**2,
            jnp.einsum("cij,kcj->kci", inverse, steps),
            jnp.einsum("cij,kci->kcj", change, held.gradients),
        )
        return self._replace(columns=columns, inverse=inverse), found

    def refreshed(self, held: Contents) -> tuple[Self, Contents]:
        """Solves the generalised eigenproblem of the two moments."""

        def solved(*moments: jax.Array) -> tuple[jax.Array, jax.Array]:
            positions, gradients = map(_correlation_root, moments[:2])
            spread, deviation = map(jnp.sqrt, moments[2:])
            weights = spread * deviation
            root = gradients.T @ ((weights / weights.max())[:, None] * positions)
            vectors = _linalg.eigh(root.T @ root)[1][:, ::-1]
            variance = weights.max() ** 2 * jnp.sum((root @ vectors) ** 2, axis=0)
            return spread[:, None] * (positions @ vectors), variance

        change, variance = jax.vmap(solved)(self.positions, self.gradients, *held[:2])
        diagonal = held._replace(spread=jnp.ones_like(variance), variance=variance)
        new = self.turned(change, diagonal)
        basis, held = select(all_finite(new) & jnp.all(new[1].variance > 0), new, (self, held))
        return basis.with_moments(held.spread, held.variance), held


class Factor(NamedTuple):
    """For one side of each matrix."""

    vectors: jax.Array
    moment: jax.Array  # of the gradients, in the basis of `vectors`


class KroneckerBasis(NamedTuple):
    """The eigenvectors of the gradients' second moment along each side, as in SOAP.

    Vyas and others (2024). A side without a factor keeps its own coordinates.
    """

    scale: jax.Array
    left: Factor | None
    right: Factor | None

    @classmethod
    def identity(cls, scale: jax.Array, longest_side: int) -> Self:
        def factor(side: int) -> Factor | None:
            if not 1 < side <= longest_side:
                return None
            vectors = _identities(len(scale), side, scale)
            return Factor(vectors, jnp.zeros_like(vectors))

        return cls(jnp.max(scale, (1, 2), keepdims=True), *map(factor, scale.shape[1:]))

    def _rotated(self, matrices: jax.Array, is_back: bool = False, power: int = 1) -> jax.Array:
        if self.left is not None:
            rule = "cij,...cjk->...cik" if is_back else "cji,...cjk->...cik"
            matrices = jnp.einsum(rule, self.left.vectors**power, matrices)
        if self.right is not None:
            rule = "...cij,ckj->...cik" if is_back else "...cij,cjk->...cik"
            matrices = jnp.einsum(rule, matrices, self.right.vectors**power)
        return matrices

    def of_steps(self, steps: jax.Array) -> jax.Array:
        return self._rotated(steps / self.scale)

    def of_gradients(self, gradients: jax.Array) -> jax.Array:
        return self._rotated(gradients * self.scale)

    def step_from(self, coordinates: jax.Array) -> jax.Array:
        return self.scale * self._rotated(coordinates, is_back=True)

    def of_diagonal(self, diagonal: jax.Array) -> jax.Array:
        return self._rotated(diagonal * self.scale**2, power=2)

    def squared_lengths(self, coordinates: jax.Array) -> jax.Array:
        return coordinates**2

    def observed(self, step: jax.Array, change: jax.Array, weights: Weights) -> Self:
        def moved(factor: Factor | None, rule: str) -> Factor | None:
            if factor is None:
                return None
            gap = jnp.einsum(rule, change, change) - factor.moment
            return factor._replace(moment=factor.moment + weights.factors * gap)

        return self._replace(
            left=moved(self.left, "cik,cjk->cij"), right=moved(self.right, "cki,ckj->cij")
        )

    def with_moments(self, spread: jax.Array, variance: jax.Array) -> Self:
        return self

    def cancelled(self, variance: jax.Array) -> jax.Array:
        axes = tuple(axis for axis, factor in ((1, self.left), (2, self.right)) if factor)
        return jnp.broadcast_to(jnp.mean(variance, axes, keepdims=True), variance.shape)

    def refreshed(self, held: Contents) -> tuple[Self, Contents]:
        def solved(factor: Factor | None) -> Factor | None:
            if factor is None:
                return None
            unit = jnp.max(factor.moment, (1, 2), keepdims=True)
            # Among directions that it has not seen, this keeps the old ones whatever the rounding.
            ramp = jnp.linspace(
                0,
                max(1e-8, float(jnp.finfo(unit.dtype).eps)),
                factor.moment.shape[1],
                dtype=unit.dtype,
            )
            values, vectors = jax.vmap(_linalg.eigh)(ratio(factor.moment, unit) + jnp.diag(ramp))
            return Factor(vectors, unit * jax.vmap(jnp.diag)(jnp.abs(values)))

        def composed(old: Factor | None, turn: Factor | None) -> Factor | None:
            return old and turn and turn._replace(vectors=old.vectors @ turn.vectors)

        turn = self._replace(left=solved(self.left), right=solved(self.right))
        moments = turn._rotated(jnp.stack(held[:2]), power=2)
        rows = jnp.split(turn._rotated(jnp.concatenate(held[2:])), [len(held.steps)])
        basis = self._replace(
            left=composed(self.left, turn.left), right=composed(self.right, turn.right)
        )
        return basis, Contents(*moments, *rows)


Basis = DenseBasis | KroneckerBasis
