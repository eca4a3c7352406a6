"""One long vector that is held in parts, so that a large leaf keeps its place on a mesh."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

CHUNK = 4000


class Vector(NamedTuple):
    """Arithmetic is entry by entry. With a leading axis on each part, it is a stack of rows."""

    parts: tuple[jax.Array, ...]

    def map(self, function: Callable[..., jax.Array], *others: "Operand") -> "Vector":
        columns = (o.parts if isinstance(o, Vector) else [o] * len(self.parts) for o in others)
        return Vector(tuple(map(function, self.parts, *columns)))

    def __add__(self, other: "Operand") -> "Vector":  # type: ignore[override]
        return self.map(operator.add, other)

    def __sub__(self, other: "Operand") -> "Vector":
        return self.map(operator.sub, other)

    def __mul__(self, other: "Operand") -> "Vector":  # type: ignore[override]
        return self.map(operator.mul, other)

    def __truediv__(self, other: "Operand") -> "Vector":
        return self.map(operator.truediv, other)

    def __pow__(self, power: int) -> "Vector":
        return self.map(lambda part: part**power)

    def __neg__(self) -> "Vector":
        return self.map(operator.neg)

    def __abs__(self) -> "Vector":
        return self.map(jnp.abs)

    def __matmul__(self, other: "Vector") -> jax.Array:
        return (self * other).sum()

    def sum(self) -> jax.Array:
        return functools.reduce(operator.add, map(jnp.sum, self.parts))

    def max(self) -> jax.Array:
        return functools.reduce(jnp.maximum, map(jnp.max, self.parts))

    def any(self) -> jax.Array:
        return functools.reduce(operator.or_, map(jnp.any, self.parts))

    def sqrt(self) -> "Vector":
        return self.map(jnp.sqrt)

    def zeros(self, *rows: int) -> "Vector":
        return self.map(lambda part: jnp.zeros_like(jnp.broadcast_to(part, (*rows, *part.shape))))

    def row(self, index: int | None) -> "Vector":
        return self.map(lambda part: part[index])

    def combination(self, weights: jax.Array) -> "Vector":
        """Of its rows."""
        return self.map(lambda part: jnp.tensordot(weights, part, 1))


Operand = Vector | ArrayLike


def where(condition: Operand, if_true: Vector, if_false: Operand) -> Vector:
    return if_true.map(lambda a, flag, b: jnp.where(flag, a, b), condition, if_false)


def stacked(rows: Vector, more: Sequence[Vector]) -> Vector:
    """The rows, and below them one more for each vector."""
    return rows.map(lambda top, *parts: jnp.concatenate([top, jnp.stack(parts)]), *more)


def _gram(*stacks: jax.Array) -> jax.Array:
    def whole(*stacks: jax.Array) -> jax.Array:
        rows = jnp.concatenate(stacks)
        return jnp.tensordot(rows, rows, [list(range(1, rows.ndim))] * 2)

    count = stacks[0][0].size // CHUNK
    if count < 2 or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return whole(*stacks)
    # XLA's product of a few very long rows is ten times as fast in pieces that fit the cache.
    flat = [stack.reshape(len(stack), -1) for stack in stacks]

    def added(index: jax.Array, total: jax.Array) -> jax.Array:
        return total + whole(
            *(jax.lax.dynamic_slice_in_dim(a, index * CHUNK, CHUNK, 1) for a in flat)
        )

    return jax.lax.fori_loop(0, count, added, whole(*(a[:, count * CHUNK :] for a in flat)))


def gram(top: Vector, bottom: Vector) -> jax.Array:
    """The inner products of all their rows."""
    return functools.reduce(operator.add, top.map(_gram, bottom).parts)
