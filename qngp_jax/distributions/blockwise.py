"""Runs an elementwise function that has loops on about a thousand elements at a time.

Such a loop lasts as long as its slowest element needs. `vmap` would make that the slowest of all
the particles, so the function is a primitive, which sees the whole batch when it is compiled.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

BLOCK = 1024  # larger ones wait longer for their slowest, and smaller ones launch more kernels


def blockwise(function: Callable[..., jax.Array], dtype_of: Callable[[Any], Any]) -> Any:
    """The result has no slope. Its dtype is `dtype_of` the last argument's."""
    primitive = Primitive(f"qngp{function.__name__}")

    def by_blocks(*arrays: jax.Array) -> jax.Array:
        shape, size = arrays[0].shape, arrays[0].size
        if size <= BLOCK:
            return function(*(array.ravel() for array in arrays)).reshape(shape)
        count = -(-size // BLOCK)
        extra = -size % (32 * count)  # whole vector registers in each block
        rows = [jnp.pad(array.ravel(), (0, extra)).reshape(count, -1) for array in arrays]
        return jax.lax.map(lambda row: function(*row), rows).ravel()[:size].reshape(shape)

    def batched(arrays: Any, axes: Any) -> tuple[jax.Array, int]:
        pairs = zip(arrays, axes, strict=True)
        return call(*(a[None] if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs)), 0

    def call(*arrays: jax.Array) -> jax.Array:
        return primitive.bind(*jnp.broadcast_arrays(*jax.lax.stop_gradient(arrays)))

    compiled = jax.jit(primitive.bind)

    def eager(*arrays: jax.Array) -> jax.Array:
        with jax.disable_jit(False):  # or it would call itself
            return compiled(*arrays)

    primitive.def_impl(eager)
    primitive.def_abstract_eval(lambda *a: a[0].update(dtype=dtype_of(a[-1].dtype)))
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(by_blocks, multiple_results=False), "cpu")
    return call
