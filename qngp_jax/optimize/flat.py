"""Any pytree of real or complex arrays as one real vector, in float32 or better."""

import math
from typing import Any

import jax
import jax.numpy as jnp


def _leaf_dtype(leaf: Any) -> Any:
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


def flatten(tree: Any, dtype: Any) -> jax.Array:
    """Complex gradients are taken as optax takes them: conjugated, so that -g points downhill."""
    parts = [jnp.zeros(0, dtype)]
    for leaf in jax.tree.leaves(tree):
        pieces = (jnp.real(leaf), jnp.imag(leaf)) if jnp.iscomplexobj(leaf) else (leaf,)
        parts += [jnp.ravel(piece).astype(dtype) for piece in pieces]
    return jnp.concatenate(parts)


def unflatten(vector: jax.Array, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    rebuilt, start = [], 0
    for leaf in leaves:
        piece = vector[start : start + _width(leaf)]
        start += _width(leaf)
        if jnp.iscomplexobj(leaf):
            piece = jax.lax.complex(*jnp.split(piece, 2))
        rebuilt.append(piece.reshape(jnp.shape(leaf)).astype(_leaf_dtype(leaf)))
    return jax.tree.unflatten(structure, rebuilt)


def flatten_pair(updates: Any, params: Any) -> tuple[jax.Array, jax.Array]:
    """The parameters and the updates as vectors."""
    if params is None:
        raise ValueError("`params` is missing: call update(grads, state, params).")
    shapes = [[jnp.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (updates, params)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"The gradients have leaves of shapes {shapes[0]} but `params` has {shapes[1]}. "
            "Pass the same tree that was differentiated (with Equinox, the filtered model)."
        )
    dtype = size_and_dtype(params)[1]
    return flatten(params, dtype), flatten(updates, dtype)
