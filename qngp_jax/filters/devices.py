"""Runs independent filters, on one device or across a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qngp_jax._arrays import full_precision
from qngp_jax.data.prepare import Series
from qngp_jax.filters.base import Detail, Estimator, Evaluation
from qngp_jax.filters.timeline import take

LARGEST_LAUNCH = 64  # in sets of parameters, which bounds the memory


def check_mesh(mesh: Any) -> Mesh | None:
    """The same devices as one axis: jobs are spread over all of them."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            '`mesh` must be a mesh, such as jax.make_mesh((jax.device_count(),), ("i",)).'
        )
    return Mesh(mesh.devices.ravel(), ("jobs",))


def runs_in_batches() -> bool:
    """A CPU is fastest one job at a time, within its cache; an accelerator with all at once."""
    return jax.default_backend() != "cpu"


def launch_size(count: int, mesh: Mesh | None) -> int:
    """Rows in a launch for `count` sets of parameters. Each size compiles, so there are few."""
    if runs_in_batches():
        return next(size for size in (1, 16, LARGEST_LAUNCH) if size >= min(count, LARGEST_LAUNCH))
    return 1 if mesh is None else max(LARGEST_LAUNCH, mesh.size)  # a CPU skips unused rows


def _map_locally(function: Callable[[jax.Array], Any], jobs: jax.Array, limit: Any) -> Any:
    if len(jobs) == 1 and limit is None:
        return jax.tree.map(lambda leaf: leaf[None], function(jobs[0]))
    if runs_in_batches():
        return jax.vmap(function)(jobs)
    if limit is None:
        return jax.lax.map(function, jobs)
    function = jax.jit(function)  # traced once for both uses

    def skip(job: jax.Array) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, job))

    return jax.lax.map(lambda job: jax.lax.cond(job < limit, function, skip, job), jobs)


def map_jobs(
    function: Callable[[Any, jax.Array], Any],
    shared: Any,
    count: int,
    mesh: Mesh | None,
    limit: Any = None,
) -> Any:
    """Stacks `function(shared, i)` for i below `count`; every device gets it all.

    Results from `limit` on are not wanted, and may be anything.
    """

    def local(shared: Any, limit: Any, jobs: Any) -> Any:
        return _map_locally(lambda job: function(shared, job), jobs, limit)

    if mesh is None:
        return local(shared, None, jnp.arange(count))
    # Dealt like cards, so that the wanted jobs are spread evenly.
    dealt = np.arange(count + -count % mesh.size).reshape(-1, mesh.size).T.ravel()
    whole, split = PartitionSpec(), PartitionSpec("jobs")
    results = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )(shared, limit, np.minimum(dealt, count - 1))
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
    return take(results, np.argsort(dealt)[:count])


def series_key(key: jax.Array, index: Any) -> jax.Array:
    return jax.random.fold_in(key, index)


@full_precision
def evaluate(
    estimator: Estimator,
    detail: Detail,
    mesh: Mesh | None,
    params: Any,
    panel: Series,
    keys: jax.Array,
    start: Any = None,
    num_wanted: Any = None,
) -> Evaluation:
    """Runs a filter for each row of `params` and `keys` on each series.

    The result and `start` have the axes (rows, series).
    """
    rows, count = len(keys), len(panel.y)

    def job(shared: Any, index: jax.Array) -> Evaluation:
        params, panel, key_data, start = shared
        row, column = jnp.divmod(index, count)
        key = jax.random.wrap_key_data(key_data[row], impl=jax.random.key_impl(keys))
        result = estimator.evaluate(
            take(params, row),
            take(panel, column),
            series_key(key, column),
            detail,
            take(start, (row, column)),
        )
        return jax.tree.map(jnp.asarray, result)

    shared = (params, panel, jax.random.key_data(keys), start)
    limit = None if num_wanted is None else num_wanted * count
    results = map_jobs(job, shared, rows * count, mesh, limit)
    return jax.tree.map(lambda leaf: leaf.reshape(rows, count, *leaf.shape[1:]), results)
