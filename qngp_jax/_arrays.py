"""Small array and pytree helpers shared by every layer."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")
P = ParamSpec("P")


def as_float(value: Any) -> jax.Array:
    """A strongly typed array: integers become the default float, and floats keep their type."""
    array = jnp.asarray(value)
    return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)


def float_tree(tree: Any) -> Any:
    """A pytree of float arrays, in which a list of numbers counts as one array."""

    def is_numbers(node: Any) -> bool:
        if not isinstance(node, list) or not node:
            return False
        return all(isinstance(item, int | float) or is_numbers(item) for item in node)

    def convert(leaf: Any) -> jax.Array:
        try:
            return as_float(leaf)
        except (TypeError, ValueError):
            remedy = "Pass its `.params`." if hasattr(leaf, "params") else "Give only numbers."
            raise TypeError(f"`params` holds a {type(leaf).__name__}. {remedy}") from None

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def as_matrix(name: str, value: Any, size: int, dtype: Any) -> jax.Array:
    """A (size, size) matrix from a scalar (times the identity), a diagonal or a matrix."""
    array = jnp.asarray(value, dtype)
    if array.shape in ((), (size,)):
        return jnp.diag(jnp.broadcast_to(array, (size,)))
    if array.shape != (size, size):
        raise ValueError(
            f"`{name}` has shape {array.shape}. Give a scalar, a diagonal of shape ({size},) "
            f"or a matrix of shape ({size}, {size})."
        )
    return array


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """Picks one of two pytrees, in the dtypes of the second, so that a state keeps its types."""
    return jax.tree.map(
        lambda a, b: jnp.where(condition, jnp.asarray(a, b.dtype), b), if_true, if_false
    )


def all_finite(*trees: Any) -> jax.Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees)]))


def finite_rows(rows: jax.Array) -> jax.Array:
    return jnp.isfinite(rows).reshape(len(rows), -1).all(axis=1)


def where_rows(condition: jax.Array, if_true: jax.Array, if_false: jax.Array) -> jax.Array:
    """Picks whole rows. `if_false` may be a single one."""
    condition = jnp.broadcast_to(condition.reshape(-1, *[1] * (if_true.ndim - 1)), if_true.shape)
    return jax.lax.select(condition, if_true, jnp.broadcast_to(if_false, if_true.shape))


def squared_norm(vectors: jax.Array) -> jax.Array:
    return jnp.sum(vectors * vectors, axis=-1)


def ratio(numerator: Any, denominator: jax.Array) -> jax.Array:
    """Division that gives zero where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Accelerators round float32 matrix products to ten bits or fewer unless told otherwise."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
