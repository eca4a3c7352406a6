"""Loops over the rows that exist, in arrays that are padded to one of a few lengths."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from qngp_jax._arrays import inlined

T = TypeVar("T")
FEWEST_ROWS = 32
ROUNDED_TO = 8


def skips_padding() -> bool:
    """An accelerator would wait for the host at each turn of a loop of unknown length."""
    return jax.default_backend() == "cpu"


def capacity(length: int, fewest: int = FEWEST_ROWS) -> int:
    """The padded length: one of two in each doubling, or of four where padding is not skipped."""
    per_doubling, size, index = 2 if skips_padding() else 4, fewest, 0
    while size < length:
        index += 1
        size = ROUNDED_TO * math.ceil(fewest * 2 ** (index / per_doubling) / ROUNDED_TO)
    return size


@inlined
def at(rows: T, index: Any) -> T:
    """One row of each array, for an index that is not negative."""
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        rows,
    )


def scan(
    step: Callable[[T, Any], tuple[T, Any]],
    carry: T,
    xs: Any,
    count: Any = None,
    reverse: bool = False,
    length: int | None = None,
) -> tuple[T, Any]:
    """As `lax.scan` over the first `count` rows. The other rows' outputs are zero.

    Only with a `count` of None, for all the rows, does it have a gradient.
    """
    size = len(jax.tree.leaves(xs)[0]) if length is None else length
    if count is None and size == 1:  # a loop takes far longer to trace than its body
        carry, output = step(carry, jax.tree.map(lambda leaf: leaf[0], xs))
        return carry, jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], output)
    if count is None:
        return jax.lax.scan(step, carry, xs, length, reverse)
    carry = jax.tree.map(jnp.asarray, carry)
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), xs)
    traced, results = jax.make_jaxpr(step, return_shape=True)(carry, row)

    @inlined
    def put(rows: jax.Array, row: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(
            rows, row, index, 0, allow_negative_indices=False
        )

    used = {id(atom) for item in traced.eqns for atom in item.invars}
    used |= set(map(id, traced.jaxpr.outvars))
    columns = jax.tree.leaves(xs)
    is_read = [id(var) in used for var in traced.jaxpr.invars[len(jax.tree.leaves(carry)) :]]

    def turn(state: Any) -> Any:
        index, carry, outputs = state
        row = [at(x, index) if reads else None for x, reads in zip(columns, is_read, strict=True)]
        leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(carry), *row)
        carry, output = jax.tree.unflatten(jax.tree.structure(results), leaves)
        outputs = jax.tree.map(lambda rows, row: put(rows, row, index), outputs, output)
        return index - 1 if reverse else index + 1, carry, outputs

    outputs = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), results[1])
    count = jnp.asarray(count, jnp.int32)
    return jax.lax.while_loop(
        lambda state: state[0] >= 0 if reverse else state[0] < count,
        turn,
        (count - 1 if reverse else jnp.int32(0), carry, outputs),
    )[1:]
