"""Maps a function over independent jobs, on one device or across a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def check_mesh(mesh: Any) -> Mesh | None:
    """The same devices as one axis: jobs are spread over all of them."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            '`mesh` must be a mesh, such as jax.make_mesh((jax.device_count(),), ("i",)).'
        )
    return Mesh(mesh.devices.ravel(), ("jobs",))


def _map_locally(function: Callable[[Any], Any], jobs: Any) -> Any:
    if len(jax.tree.leaves(jobs)[0]) == 1:
        result = function(jax.tree.map(lambda leaf: leaf[0], jobs))
        return jax.tree.map(lambda leaf: leaf[None], result)
    # A CPU is fastest one job at a time, within its cache; an accelerator with all at once.
    if jax.default_backend() == "cpu":
        return jax.lax.map(function, jobs)
    return jax.vmap(function)(jobs)


def map_jobs(function: Callable[[Any, Any], Any], shared: Any, jobs: Any, mesh: Mesh | None) -> Any:
    """Stacks `function(shared, job)` over the leading axis of `jobs`; every device gets it all."""

    def local(shared: Any, jobs: Any) -> Any:
        return _map_locally(lambda job: function(shared, job), jobs)

    if mesh is None:
        return local(shared, jobs)
    count = len(jax.tree.leaves(jobs)[0])
    padded = jnp.arange(count + -count % mesh.size) % count
    whole, split = PartitionSpec(), PartitionSpec("jobs")
    results = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )(shared, jax.tree.map(lambda leaf: leaf[padded], jobs))
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
    return jax.tree.map(lambda leaf: leaf[:count], results)
