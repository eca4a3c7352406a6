"""A pytree of real or complex arrays as one real vector, or real parts, in float32 or better."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.optimize.arguments import differentiated

Parts = tuple[jax.Array, ...]


def _leaf_dtype(leaf: Any) -> Any:
    if callable(leaf) or isinstance(leaf, str):
        raise TypeError(
            f"`params` holds a {type(leaf).__name__}. Give `init` the arrays alone, as "
            "equinox.filter(model, equinox.is_inexact_array) does."
        )
    dtype = jnp.result_type(leaf)
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(
            f"`params` has a leaf of dtype {dtype}. Convert it to floating point, "
            "or leave it out of the optimiser with optax.masked or equinox.filter."
        )
    return dtype


def _width(leaf: Any) -> int:
    complex_leaf = jnp.issubdtype(_leaf_dtype(leaf), jnp.complexfloating)
    return math.prod(getattr(leaf, "shape", ())) * (2 if complex_leaf else 1)


def size_and_dtype(tree: Any) -> tuple[int, Any]:
    """Reads shapes and dtypes only, so abstract arrays will do."""
    leaves = jax.tree.leaves(tree)
    double = any(jnp.finfo(_leaf_dtype(leaf)).bits == 64 for leaf in leaves)
    return sum(map(_width, leaves)), jnp.float64 if double else jnp.float32


def resolution(tree: Any) -> float:
    """The relative spacing of numbers in the coarsest leaf."""
    return max(float(jnp.finfo(_leaf_dtype(leaf)).eps) for leaf in jax.tree.leaves(tree))


def _placed(array: jax.Array, like: Any = None) -> jax.Array:
    """On a mesh with explicit axes: sharded as `like` is, or else whole on every device."""
    sharding = jax.typeof(array if like is None else like).sharding
    if not any(sharding.spec):
        return array
    spec = jax.P() if like is None else sharding.spec
    return jax.sharding.reshard(array, jax.NamedSharding(sharding.mesh, spec))


def flatten(tree: Any, dtype: Any) -> jax.Array:
    """Complex gradients are taken as optax takes them: conjugated, so that -g points downhill."""
    parts = [jnp.zeros(0, dtype)]
    for leaf in jax.tree.leaves(tree):
        pieces = (jnp.real(leaf), jnp.imag(leaf)) if jnp.iscomplexobj(leaf) else (leaf,)
        parts += [jnp.ravel(_placed(piece)).astype(dtype) for piece in pieces]
    return jnp.concatenate(parts)


def unflatten(vector: jax.Array, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    rebuilt, start = [], 0
    for leaf in leaves:
        piece = vector[start : start + _width(leaf)]
        start += _width(leaf)
        if jnp.iscomplexobj(leaf):
            piece = jax.lax.complex(*jnp.split(piece, 2))
        rebuilt.append(_placed(piece.reshape(jnp.shape(leaf)).astype(_leaf_dtype(leaf)), leaf))
    return jax.tree.unflatten(structure, rebuilt)


def parts(tree: Any, dtype: Any) -> Parts:
    """As `flatten`, but each piece keeps its shape, and so its place on a mesh."""
    return tuple(
        jnp.asarray(piece, dtype)
        for leaf in jax.tree.leaves(tree)
        for piece in ((jnp.real(leaf), jnp.imag(leaf)) if jnp.iscomplexobj(leaf) else (leaf,))
    )


def from_parts(pieces: Parts, like: Any) -> Any:
    remaining = iter(pieces)

    def rebuilt(leaf: Any) -> jax.Array:
        piece = next(remaining)
        if jnp.iscomplexobj(leaf):
            piece = jax.lax.complex(piece, next(remaining))
        return piece.astype(_leaf_dtype(leaf))

    return jax.tree.map(rebuilt, like)


def flatten_pair(updates: Any, params: Any) -> tuple[jax.Array, jax.Array]:
    """The parameters and the updates as vectors."""
    params = differentiated(updates, params)[0]
    dtype = size_and_dtype(params)[1]
    return flatten(params, dtype), flatten(updates, dtype)
