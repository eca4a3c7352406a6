"""Factorisations that run one at a time under `vmap` on a CPU.

jaxlib shares a batch among its worker threads and blocks one of them to wait. When as many batches
run side by side as there are threads, which happens on two cores, the program hangs for ever.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular


def _unbatched_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = jax.custom_batching.custom_vmap(lambda *arrays: function(*arrays))

    @wrapped.def_vmap
    def batched(size: int, is_batched: Any, *arrays: jax.Array) -> Any:
        rows = [
            array if flag else jnp.broadcast_to(array, (size, *array.shape))
            for array, flag in zip(arrays, is_batched, strict=True)
        ]
        result = jax.lax.platform_dependent(
            *rows,
            cpu=lambda *rows: jax.lax.map(lambda row: wrapped(*row), rows),
            default=jax.vmap(function),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


cholesky = _unbatched_on_cpu(jnp.linalg.cholesky)
eigh = _unbatched_on_cpu(jnp.linalg.eigh)
inv = _unbatched_on_cpu(jnp.linalg.inv)
log_determinant = _unbatched_on_cpu(lambda a: jnp.linalg.slogdet(a)[1])
pivoted_basis = _unbatched_on_cpu(
    lambda a: jax.lax.linalg.qr(a, pivoting=True, full_matrices=False)[0]
)
triangular_factor = _unbatched_on_cpu(functools.partial(jnp.linalg.qr, mode="r"))
solve = _unbatched_on_cpu(jnp.linalg.solve)
solve_lower = _unbatched_on_cpu(functools.partial(solve_triangular, lower=True))
solve_upper = _unbatched_on_cpu(solve_triangular)
