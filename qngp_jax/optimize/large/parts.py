"""Arithmetic on tuples of arrays, which may be sharded."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import varying_like
from qngp_jax.optimize.flat import Parts

T = TypeVar("T")


def each(function: Callable[..., jax.Array], *parts: Any) -> Parts:
    return tuple(function(*pieces) for pieces in zip(*parts, strict=True))


def total(function: Callable[..., jax.Array], *parts: Any) -> jax.Array:
    return functools.reduce(operator.add, map(jnp.sum, each(function, *parts)))


def largest(function: Callable[..., jax.Array], *parts: Any) -> jax.Array:
    return jnp.max(jnp.stack([jnp.max(piece, initial=0) for piece in each(function, *parts)]))


def size(parts: Parts) -> int:
    return sum(part.size for part in parts)


def mean_square(part: jax.Array) -> jax.Array:
    return jnp.sum(part**2) / max(part.size, 1)


def when(condition: jax.Array, change: Callable[[T], T], value: T, *references: Any) -> T:
    """A loop of one pass or none. Unlike a branch, it never copies what it leaves alone."""

    def once(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), change(carry[1]), carry[1])
        return carry[0] & False, new

    if not _checks.is_traced(condition):  # a loop would be compiled afresh for each call
        return change(value) if condition else value
    start = varying_like((condition, value), *references)
    return jax.lax.while_loop(lambda carry: carry[0], once, start)[1]
