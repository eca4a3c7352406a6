"""A call's model, parameters and data, read, checked and matched to each other."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks, _kept
from qngp_jax._arrays import Static, float_tree, split_static
from qngp_jax.statespace import alignment, inputs, narrowing, tables
from qngp_jax.statespace.constraints import check_params
from qngp_jax.statespace.dates import Dates
from qngp_jax.statespace.model import StateSpaceModel
from qngp_jax.statespace.tables import Table
from qngp_jax.statespace.traced import Draft, Layout, TracedModel, draft

Trace = Callable[[Any], Draft]  # from the inputs


class Series(NamedTuple):
    """One series, or several along a leading axis. Rows from `length` on are padding."""

    y: Any  # NaN where missing
    inputs: Any
    length: Any
    power: Any = None  # tempers the observation density


class Future(NamedTuple):
    inputs: Any
    dates: Dates | None


class Prepared(NamedTuple):
    model: TracedModel
    params: Any
    static: Static  # the rest of the user's parameters
    layout: Layout
    series: list[Series]
    dates: list[Dates | None]
    futures: list[Future]
    is_panel: bool


def read_params(model: StateSpaceModel, params: Any) -> tuple[Any, Static]:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"`model` must be a qn.StateSpaceModel, not {type(model).__name__}.")
    params, static = split_static(params)
    narrowing.check_params(params)
    params = float_tree(params)
    check_params(params, model.constraints)
    return params, static


def finished(model: StateSpaceModel, drafted: Draft, shape: tuple[int, ...]) -> TracedModel:
    traced = drafted.finished(shape)
    if not traced.holds_tracers:
        _kept.keep(traced, model)
    return traced


def _observations(table: Table, shape: tuple[int, ...] | None) -> Any:
    name, array = table.name, table.values
    if shape is None:  # a density alone does not show its shape
        shape = () if array.shape[1:] == (1,) else array.shape[1:]
    if array.shape[1:] != shape and not np.prod(array.shape[1:]) == np.prod(shape) == 1:
        transposed = array.ndim == 2 and array.shape[0] == np.prod(shape)
        remedy = "Transpose it." if transposed else "Pass several series as a list of arrays."
        raise ValueError(
            f"`{name}` has shape {array.shape}, but `observation` describes values of shape "
            f"{shape}, so it should have shape {('T', *shape)}. {remedy}".replace("'", "")
        )
    array = array.reshape(len(array), *shape)
    if _checks.is_traced(array):
        return array.astype(float)
    if np.isinf(array).any():
        row = inputs.first_row(np.isinf(array))
        raise ValueError(f"`{name}` is infinite at index {row}. Mark it missing with NaN.")
    if np.isnan(array).all():
        raise ValueError(f"`{name}` is wholly missing. Give at least one observation.")
    return narrowing.floats(name, array, must_resolve=True)


def _holds_series(shape: tuple[int, ...], count: int, drafted: Draft) -> bool:
    """Whether `count` items of one shape are each a series, and not each one observation."""
    wanted = drafted.model.observation.part.shape
    if wanted is not None:
        return shape != wanted and (math.prod(shape) > 1 or len(shape) > max(1, len(wanted)))
    row = () if shape[1:] == (1,) else shape[1:]
    if shape == (1,) or drafted.density_shape(row) is None:
        return False
    if (terms := drafted.density_shape(shape)) is None:
        return True
    if drafted.density_shape((shape[0] + 1, *shape[1:])) is None:
        return False
    if len(shape) == 1 and (terms == () or count > shape[0]):
        _checks.warn(
            f"`y` is taken as {count} series of {shape[0]} steps, but `observation` could read "
            f"it as one series of {count} steps. For that, pass np.array(y). To say that they are "
            f"series, give each the shape ({shape[0]}, 1)."
        )
    return True


def _is_nested(name: str, items: Any) -> bool:
    if not isinstance(items, list | tuple) or not items:
        return False
    return isinstance(items[0], Mapping) or bool(tables.shape_of(name, items[0]))


def _split(trace: Trace, y: Any, given: Any) -> tuple[bool, list[Any], list[Any]]:
    """Whether `y` is a list of series, then the observations and the inputs of each."""
    if not _is_nested("y[0]", y):
        return False, [y], [given]
    shapes = {tables.shape_of(f"y[{i}]", item) for i, item in enumerate(y)}
    if () in shapes:
        return False, [y], [given]

    def is_panel(given: Any) -> bool:
        drafted = inputs.form_for(trace, inputs.read("inputs", given))[0]
        return len(shapes) > 1 or _holds_series(min(shapes), len(y), drafted)

    try:
        has_own_inputs = _is_nested("inputs[0]", given) and is_panel(given[0])
    except (TypeError, ValueError):
        if len(shapes) > 1 or not isinstance(given[0], np.ndarray | list | tuple | jax.Array):
            raise
        has_own_inputs = False
    if not has_own_inputs:
        return (True, list(y), [given] * len(y)) if is_panel(given) else (False, [y], [given])
    if len(given) != len(y):
        raise ValueError(f"`y` holds {len(y)} series but `inputs` {len(given)}. Give one for each.")
    return True, list(y), list(given)


def _read_series(suffix: str, y: Any, given: Any) -> alignment.Aligned:
    table, given = tables.read(f"y{suffix}", y), inputs.read(f"inputs{suffix}", given)
    if table.values.size == 0:
        raise ValueError(f"`y{suffix}` is empty. Give at least one observation.")
    for rows in (len(other.values) for other in jax.tree.leaves(given)[:1]):
        if rows != len(table.values) and table.values.shape[1:] == (rows,):
            raise ValueError(f"`y{suffix}` has a column for each row of `inputs`. Transpose it.")
    inputs.check_length(given, len(table.values))
    return alignment.aligned((table, given))


def read_alone(name: str, given: Any, num_steps: int | None) -> alignment.Aligned:
    """Inputs that have no observations beside them."""
    given = inputs.read(name, given)
    for table in jax.tree.leaves(given)[:1]:
        inputs.check_length(given, num_steps or len(table.values))
    return alignment.aligned(given)


def _read_futures(future: Any, suffixes: list[str], num_steps: int | None) -> list[Any]:
    if future is None:
        return []
    if not (suffixes[0] and _is_nested("future_inputs[0]", future)):
        return [read_alone("future_inputs", future, num_steps)] * len(suffixes)
    if len(future) != len(suffixes):
        raise ValueError(
            f"`y` holds {len(suffixes)} series but `future_inputs` {len(future)}. "
            "Give one for each."
        )
    pairs = zip(suffixes, future, strict=True)
    return [read_alone(f"future_inputs{suffix}", item, num_steps) for suffix, item in pairs]


def prepare(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    given: Any,
    *,
    future: Any = None,
    num_steps: int | None = None,
    is_strict: bool = True,
) -> Prepared:
    """Reads and checks what every function of a model and data is given.

    Unless `is_strict`, an asymmetric covariance is taken as the mean of its two triangles.
    """
    params, static = read_params(model, params)
    trace = functools.partial(draft, model, static, params, is_strict=is_strict)
    is_panel, each_y, each_given = _split(trace, y, given)
    suffixes = [f"[{i}]" if is_panel else "" for i in range(len(each_y))]
    past = list(map(_read_series, suffixes, each_y, each_given))
    ahead = _read_futures(future, suffixes, num_steps)
    observed = [item.tables[0] for item in past]
    each_given = [*(item.tables[1] for item in past), *(item.tables for item in ahead)]
    alignment.check_label_order("columns", observed)
    alignment.check_label_order("columns", jax.tree.leaves(each_given))
    drafted, arrays = inputs.fitted(trace, each_given)

    shape, series = drafted.model.observation.part.shape, []
    for table, array in zip(observed, arrays, strict=False):
        series.append(Series(_observations(table, shape), array, np.int32(len(table.values))))
        shape = series[0].y.shape[1:]
    traced = finished(model, drafted, series[0].y.shape[1:])
    for concern in next((item.concerns for item in past if item.concerns), []):
        _checks.warn(concern)
    layout = traced.layout._replace(has_partial_gaps=_has_partial_gaps(series, traced.layout))
    futures = [Future(a, item.dates) for a, item in zip(arrays[len(past) :], ahead, strict=True)]
    dates = [item.dates for item in past]
    return Prepared(traced, params, static, layout, series, dates, futures, is_panel)


def _has_partial_gaps(series: list[Series], layout: Layout) -> bool:
    """Whether some, but not all, components of an observation are or may be missing."""
    if _checks.is_traced([item.y for item in series]):
        return math.prod(series[0].y.shape[1:]) > 1
    for item in series:
        gaps = np.isnan(item.y).reshape(len(item.y), -1)
        partial = gaps.any(axis=1) & ~gaps.all(axis=1)
        if not partial.any():
            continue
        part = layout.observation
        if part.noise_size is None and part.density_shape != item.y.shape[1:]:
            raise ValueError(
                f"`y` is partly missing at index {inputs.first_row(partial)}, but `observation` "
                "gives one joint density. Use qn.MultivariateNormal or a distribution with one "
                "term for each component, or mark the whole row missing."
            )
        return True
    return False


def stack(series: list[Series]) -> Series:
    """Pads to the longest series by repeating the last row."""
    longest = max(len(item.y) for item in series)
    module: Any = jnp if _checks.is_traced(series) else np

    def pad(leaf: Any) -> Any:
        return leaf[np.minimum(np.arange(longest), len(leaf) - 1)] if leaf.ndim else leaf

    return jax.tree.map(lambda *leaves: module.stack([pad(leaf) for leaf in leaves]), *series)


def unstack(panel: Series) -> list[Series]:
    return [jax.tree.map(operator.itemgetter(i), panel) for i in range(len(panel.y))]
