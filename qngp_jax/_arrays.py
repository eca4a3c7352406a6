"""Small array and pytree helpers shared by every layer."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
P = ParamSpec("P")


def inlined(function: Callable[P, T]) -> Callable[P, T]:
    """`jnp.where` and its like are nested programs, which each transformation goes through anew.

    Only for plain arithmetic: within this, a `lax.scan` would be unrolled.
    """
    return jax.disable_jit()(function)


def as_float(value: Any) -> jax.Array:
    """A strongly typed array: integers become the default float, and floats keep their type."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        value = np.asarray(value)
        # JAX would wrap a large integer around before converting it.
        if value.dtype.kind in "iu" or all(isinstance(v, int | Decimal) for v in value.flat):
            value = value.astype(float)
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


@dataclasses.dataclass(frozen=True)
class Static:
    """The leaves of Equinox modules that are no parameters, like activations, and their places."""

    structure: Any = None
    leaves: tuple[Any, ...] = ()

    def joined(self, params: Any) -> Any:
        if self.structure is None:
            return params
        moving = iter(jax.tree.leaves(params))
        leaves = [next(moving) if leaf is None else leaf.value for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


class _Constant:
    """Hashable, whatever it holds: arrays compare by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.key = (type(value), id(value) if hasattr(value, "shape") else value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.key == other.key


def split_static(tree: Any) -> tuple[Any, Static]:
    """Within an Equinox module only floating-point arrays are parameters. The rest become None."""
    equinox = sys.modules.get("equinox")
    if equinox is None:
        return tree, Static()

    def is_module(node: Any) -> bool:
        return isinstance(node, equinox.Module)

    flags = [
        is_module(node) and not equinox.is_inexact_array(leaf)
        for node in jax.tree.leaves(tree, is_leaf=is_module)
        for leaf in jax.tree.leaves(node)
    ]
    if not any(flags):
        return tree, Static()
    leaves, structure = jax.tree.flatten(tree)
    pairs = list(zip(leaves, flags, strict=True))
    moving = jax.tree.unflatten(structure, [None if flag else leaf for leaf, flag in pairs])
    return moving, Static(structure, tuple(_Constant(x) if flag else None for x, flag in pairs))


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


@inlined
def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """Picks one of two pytrees, in the dtypes of the second, so that a state keeps its types."""

    def pick(a: Any, b: Any) -> jax.Array:
        return jnp.where(condition, jnp.asarray(a, jnp.asarray(b).dtype), b)

    return jax.tree.map(pick, if_true, if_false)


@inlined
def live_if(condition: jax.Array, tree: T) -> T:
    """Blocks the gradient of an unused result, where zero times an overflow would spoil it."""
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, jax.lax.stop_gradient(leaf)), tree)


def all_finite(*trees: Any) -> jax.Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees)]))


def missing(dtype: Any) -> Any:
    """NaN, or for integers the lowest one."""
    dtype = jnp.result_type(dtype)
    return dtype.type(jnp.iinfo(dtype).min if jnp.issubdtype(dtype, jnp.integer) else np.nan)


def is_finite(values: jax.Array) -> jax.Array:
    if jnp.issubdtype(values.dtype, jnp.signedinteger):
        return values != missing(values.dtype)
    return jnp.isfinite(values)


def finite_rows(rows: jax.Array) -> jax.Array:
    return is_finite(rows).reshape(len(rows), -1).all(axis=1)


def where_rows(condition: jax.Array, if_true: jax.Array, if_false: jax.Array) -> jax.Array:
    """Picks whole rows. `if_false` may be a single one."""
    condition = jnp.broadcast_to(condition.reshape(-1, *[1] * (if_true.ndim - 1)), if_true.shape)
    return jax.lax.select(condition, if_true, jnp.broadcast_to(if_false, if_true.shape))


def once(values: jax.Array) -> jax.Array:
    """The same floats, which XLA then computes once and does not copy into each of their users.

    It copies all that it takes to be cheap, however long the chain, but never a division.
    """
    return values / jax.lax.optimization_barrier(jnp.ones(values.shape, values.dtype))


@inlined
def ratio(numerator: Any, denominator: Any) -> jax.Array:
    """Division that gives zero where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def varying_like(tree: T, *references: Any) -> T:
    """Under `shard_map`, a loop's first carry must vary over the same axes as its later ones."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    either = all_finite(tree, *references)  # only its type matters, so it is never computed
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), tree)


def branch(index: Any, changes: Sequence[Callable[[], T]], like: T) -> T:
    """The result of one of `changes`, in the types of `like`. Only that one runs."""

    def typed(change: Callable[[], T]) -> Callable[[], T]:
        def run() -> T:
            found = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), change(), like)
            return varying_like(found, like, index)

        return run

    if not isinstance(index, jax.core.Tracer):  # a switch would be compiled afresh for each call
        return typed(changes[int(index)])()
    return jax.lax.switch(index.astype(jnp.int32), list(map(typed, changes)))


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Accelerators round float32 matrix products to ten bits or fewer unless told otherwise."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def when(condition: jax.Array, change: Callable[[T], T], tree: T) -> T:
    """The tree, changed if the condition holds.

    A loop of at most one turn: a conditional would copy the tree, and under `vmap` always run.
    """

    def turn(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        changed = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), change(carry[1]), carry[1])
        return varying_like((jnp.zeros_like(carry[0]), changed), carry)

    return jax.lax.while_loop(lambda carry: carry[0], turn, varying_like((condition, tree)))[1]


@jax.custom_batching.custom_vmap
def _anywhere(condition: jax.Array) -> jax.Array:
    """The condition. Under `vmap`, whether it holds anywhere, so that a branch stays a branch."""
    return condition


@_anywhere.def_vmap
def _in_any_lane(_: int, __: Any, conditions: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere(conditions.any()), False


def sometimes(condition: jax.Array, compute: Callable[[], T], default: T) -> T:
    """What `compute` gives if the condition holds. Otherwise it is not run."""
    if jax.default_backend() == "cpu" and jax.device_count() > 1:
        # There XLA runs a conditional's sums over devices beside others, and they deadlock.
        return when(condition, lambda _: compute(), default)
    ways = [lambda: default, lambda: select(condition, compute(), default)]
    return branch(_anywhere(condition), ways, default)
