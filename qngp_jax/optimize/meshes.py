"""On a mesh with explicit axes, the compiler shards a step, and its results are put in place.

All that is kept of a large leaf stays sharded as that leaf is. The rest is replicated.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import optax

from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.solver_state import QNGPState

T = TypeVar("T")


def _sharding(array: jax.Array) -> jax.NamedSharding:
    return jax.typeof(array).sharding


def _mesh(tree: Any) -> jax.sharding.Mesh | jax.sharding.AbstractMesh | None:
    meshes = (_sharding(leaf).mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _automatic(function: Callable[..., T], mesh: Any, specs: Any, *arguments: Any) -> T:
    shardings = jax.tree.map(lambda spec: jax.NamedSharding(mesh, spec), specs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=shardings)(*arguments)


def like(function: Callable[..., T], template: T, *arguments: Any) -> T:
    """Its results, sharded as the template is."""
    if (mesh := _mesh(arguments)) is None:
        return function(*arguments)
    return _automatic(
        function, mesh, jax.tree.map(lambda a: _sharding(a).spec, template), *arguments
    )


def placed(
    first_state: Callable[[optax.Params], QNGPState], layout: Layout, params: optax.Params
) -> QNGPState:
    if (mesh := _mesh(params)) is None:
        return first_state(params)
    own = jax.tree.map(lambda leaf: _sharding(leaf).spec, params)
    by_shape = {
        leaf.shape: [None, *_sharding(leaf).spec, *[None] * leaf.ndim][: leaf.ndim + 1]
        for leaf in jax.tree.leaves(params)
    }
    large = {}
    for block in layout.blocks:
        if not block.is_packed:
            axes = by_shape[layout.shapes[block.members[0]]]
            large[block.shape] = None, axes[1] if len(axes) > 2 else None, axes[-1]

    def spec(leaf: jax.ShapeDtypeStruct) -> jax.P:
        axes = large.get(leaf.shape[-3:])
        return jax.P() if axes is None else jax.P(*[None] * (leaf.ndim - 3), *axes)

    whole = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), params)
    specs = jax.tree.map(spec, jax.eval_shape(first_state, whole))
    specs = specs._replace(average=specs.average._replace(params=own))
    return _automatic(first_state, mesh, specs, params)
