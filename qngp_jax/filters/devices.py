"""Runs a filter for several parameters and series: from the host, in a batch, or across a mesh."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qngp_jax.filters.base import Filter, Score
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.noise import varied
from qngp_jax.filters.timeline import Rows, take
from qngp_jax.programs import loops, staging

LARGEST_LAUNCH = 64  # in sets of parameters, which bounds the memory
HOST_LAUNCH = 16  # whose results are then summed up together
# The host takes about a millisecond for each run, so many short series share one program.
FEW_SERIES = 8
LONG_SERIES = 256
BRIEF = 1024  # rows times squared states, up to which an exact filter is not worth a thread

# The log-likelihood alone, with its score, or with the score's terms by row as well.
Detail = Literal["value", "score", "terms"]
Job = Callable[..., Any]  # from (filter, params, rows, seed, warm, **sizes) to a result and a warm


class Evaluation(NamedTuple):
    terms: Any
    diagnostics: Diagnostics
    score: Score | None
    residuals: Any


def evaluate(
    filter: Filter, params: Any, rows: Rows, seed: Any, warm: Any, *, detail: Detail, audited: bool
) -> tuple[Evaluation, Any]:
    run, score = filter.run(params, rows, seed, warm, detail != "value", audited), None
    if detail != "value":
        xp, by_row = staging.numpy(), detail == "terms"

        def zeros(*rows: int) -> Any:
            return jax.tree.map(lambda leaf: xp.zeros((*rows, *leaf.shape), leaf.dtype), params)

        def found() -> Score:
            own = filter.score(params, rows, run, by_row)
            if by_row or own.by_row is None:
                return own
            return Score(
                None, jax.tree.map(lambda a, b: xp.asarray(a).sum(axis=0) + xp.asarray(b), *own)
            )

        # A likelihood of -inf has no slope to speak of.
        score = staging.either(
            xp.isfinite(xp.asarray(run.terms)).all(),
            found,
            lambda: Score(zeros(rows.size) if by_row else None, zeros()),
        )
    return Evaluation(
        run.terms, run.diagnostics, score, run.residuals
    ), None if warm is None else run.warm


def warm_start(filter: Filter, params: Any, rows: Rows, seed: Any, warm: None) -> Any:
    return None, filter.warm_start(params, rows)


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
    return (
        HOST_LAUNCH if mesh is None else max(LARGEST_LAUNCH, mesh.size)
    )  # unused ones are skipped


def _map_locally(function: Callable[[jax.Array], Any], jobs: jax.Array, limit: Any) -> Any:
    """`jobs` are in increasing order. Results from `limit` on are not wanted."""
    if len(jobs) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jobs[0]))
    if runs_in_batches():
        return jax.vmap(function)(jobs)
    count = None if limit is None else jnp.sum(jobs < limit)
    return loops.scan(lambda _, job: (None, function(job)), None, jobs, count)[1]


@staging.program
def _launch(
    filter: Filter, *shared: Any, job: Job, count: int, mesh: Mesh | None, sizes: Any
) -> Any:
    """Stacks the results of `count` jobs. Every device gets them all."""

    def local(shared: Any, jobs: Any) -> Any:
        params, panel, seeds, warm, num_series, limit = shared

        def one(index: jax.Array) -> Any:
            row, column = jax.lax.div(index, num_series), jax.lax.rem(index, num_series)
            own = loops.at(params, row), loops.at(panel, column), varied(seeds[row], 0, column)
            return jax.tree.map(
                jnp.asarray, job(filter, *own, loops.at(warm, index), **dict(sizes))
            )

        return _map_locally(one, jobs, limit)

    if mesh is None:
        return local(shared, jnp.arange(count, dtype=jnp.int32))
    # Dealt like cards, so that the wanted jobs are spread evenly.
    dealt = np.arange(count + -count % mesh.size, dtype=np.int32).reshape(-1, mesh.size).T.ravel()
    whole, split = PartitionSpec(), PartitionSpec("jobs")
    results = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )(shared, dealt)
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
    return take(results, np.argsort(dealt)[:count])


def _local_copy(array: Any) -> np.ndarray:
    is_whole = getattr(array, "is_fully_addressable", True)
    return np.asarray(array if is_whole else array.addressable_data(0))


def _padded(tree: Any, size: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(size), len(leaf) - 1)], tree)


def _from_host(
    job: Any, params: Any, panel: Rows, seeds: Any, warm: Any, is_brief: bool
) -> tuple[Any, list[Any]]:
    series = [take(panel, column) for column in range(len(panel.length))]
    each = [take(params, row) for row in range(len(seeds))]

    def one(place: tuple[int, ...]) -> Any:
        row, column = place
        start, seed = warm and warm[row][column], varied(seeds[row], 0, column)
        with np.errstate(all="ignore"):
            return job(each[row], series[column], seed, start)

    places = list(np.ndindex(len(each), len(series)))
    found, starts = zip(*(map if is_brief else staging.side_by_side)(one, places), strict=True)
    shape, width = (len(each), len(series)), len(series)
    return (
        jax.tree.map(
            lambda *leaves: np.array(list(map(np.asarray, leaves))).reshape(
                *shape, *np.shape(leaves[0])
            ),
            *found,
        ),
        [list(starts[first : first + width]) for first in range(0, len(starts), width)],
    )


def _in_one_program(
    launch: Any, params: Any, panel: Rows, seeds: Any, warm: Any, height: int
) -> Any:
    """Padded to `height` rows, and to one of a few numbers of series."""
    shape = num_rows, num_series = len(seeds), len(panel.length)
    width = loops.capacity(num_series, FEW_SERIES) if num_series > FEW_SERIES else num_series
    warm = warm and jax.tree.map(lambda *leaves: np.concatenate(leaves), *warm)
    (params, seeds), panel = _padded((params, seeds), height), _padded(panel, width)
    counts = np.int32(num_series), np.int32(num_rows * num_series)
    results = launch(
        params, panel, seeds, _padded(warm, height * width), *counts, count=height * width
    )
    found, starts = jax.tree.map(
        lambda leaf: _local_copy(leaf)[: counts[1]].reshape(*shape, *leaf.shape[1:]), results
    )
    return found, [take(starts, row) for row in range(num_rows)]


def is_driven(panel: Rows, mesh: Mesh | None) -> bool:
    """Whether the host launches a filter's programs one by one, or all of them make one."""
    is_worth_it = len(panel.length) <= FEW_SERIES or panel.size >= LONG_SERIES
    return is_worth_it and mesh is None and not runs_in_batches()


def for_each(
    job: Job,
    filter: Filter,
    params: Any,
    panel: Rows,
    seeds: Any,
    warm: list[Any] | None,
    mesh: Mesh | None,
    **sizes: Hashable,
) -> tuple[Any, Any]:
    """Runs `job` for each row of `params` and `seeds` on each series.

    The first result has the axes (rows, series). The second is the next `warm`: a list with an
    item for each row, which only this function reads.
    """
    shape = num_rows, num_series = len(seeds), len(panel.length)
    launch = functools.partial(_launch, filter, job=job, mesh=mesh, sizes=tuple(sizes.items()))
    if not staging.is_on_host():
        found = launch(
            params, panel, seeds, None, np.int32(num_series), None, count=num_rows * num_series
        )
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found)
    if mesh is not None or runs_in_batches():
        height = max(num_rows, launch_size(num_rows, mesh))
        return _in_one_program(launch, params, panel, seeds, warm, height)
    if is_driven(panel, mesh):
        is_brief = filter.is_exact and panel.size * filter.layout.state_size**2 <= BRIEF
        return _from_host(
            functools.partial(job, filter, **sizes), params, panel, seeds, warm, is_brief
        )

    def one(row: int) -> Any:
        own = slice(row, row + 1)
        return _in_one_program(launch, take(params, own), panel, seeds[own], warm and warm[own], 1)

    found, starts = zip(*staging.side_by_side(one, range(num_rows)), strict=True)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *found), sum(starts, [])
