"""A call's model, parameters and data, read, checked and matched to each other."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from qngp_jax import _checks, _narrowing
from qngp_jax._arrays import Static, float_tree, split_static
from qngp_jax.data import alignment, inputs, named, tables
from qngp_jax.data.dates import Dates
from qngp_jax.data.tables import Table
from qngp_jax.distributions.gaussian import MultivariateNormal
from qngp_jax.model.constraints import check_params
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.joint import Joint
from qngp_jax.model.laws import BuiltIn, Law
from qngp_jax.model.pinned import Pinned
from qngp_jax.model.traced import Draft, Layout, TracedModel, abstract_arguments, draft
from qngp_jax.programs import kept

Trace = Callable[[Any], Draft]  # from the inputs


class Series(NamedTuple):
    """One series, with time along the first axis."""

    y: Any  # NaN where missing
    inputs: Any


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
    if tables.is_frame(params):
        raise TypeError("`params` is a data frame. The order of the arguments is model, params, y.")
    params, static = split_static(params)
    _narrowing.check_params(params)
    params = float_tree(params)
    check_params(params, model.constraints)
    return params, static


def tracer(model: StateSpaceModel, static: Static, params: Any, is_strict: bool) -> Trace:
    """Traces once for each form of the inputs."""
    drafts: dict[Any, Draft] = model.drafts if isinstance(model, Pinned) else {}

    def trace(given: Any) -> Draft:
        leaves, structure = jax.tree.flatten(abstract_arguments(params, given))
        if (form := (structure, *leaves)) not in drafts:
            drafts[form] = draft(model, static, params, given, is_strict)
        return drafts[form]

    return trace


def finished(model: StateSpaceModel, drafted: Draft, shape: tuple[int, ...]) -> TracedModel:
    traced = drafted.finished(shape)
    if isinstance(model, Pinned):
        traced = model.finished.setdefault((drafted.model.transition, shape), traced)
        model = model.original
    kept.keep(traced, model)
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
    return _narrowing.floats(name, array, must_resolve=True)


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


def _joint_for(trace: Trace, y: Any, given: Any) -> Joint | None:
    """The model's observation, if `y` may have named parts and the model names them."""
    if not named.may_be_named(y):
        return None
    is_listed = isinstance(y, list | tuple) and _is_nested("inputs[0]", given)
    for form in [given[0], given] if is_listed else [given]:
        try:
            observation = inputs.form_for(trace, inputs.read("inputs", form))[0].model.observation
        except (TypeError, ValueError):
            if form is given:
                raise
        else:
            break
    if isinstance(observation, Joint):
        return observation
    if not tables.is_frame(y[0] if isinstance(y, list | tuple) else y):
        raise TypeError(
            "`y` has named parts, but `observation` returns one distribution. Return a dict of "
            "distributions with the same names, or pass an array."
        )
    return None


def _split(trace: Trace, y: Any, given: Any) -> tuple[bool, list[Any], list[Any]]:
    """Whether `y` is a list of series, then the observations and the inputs of each."""
    if not _is_nested("y[0]", y):
        return False, [y], [given]
    shapes = {tables.shape_of(f"y[{i}]", item) for i, item in enumerate(y)}
    if () in shapes:
        return False, [y], [given]

    def is_panel(given: Any) -> bool:
        drafted = inputs.form_for(trace, inputs.read("inputs", given))[0]
        is_certain = len(shapes) > 1 or isinstance(y[0], Table)
        return is_certain or _holds_series(min(shapes), len(y), drafted)

    try:
        has_own_inputs = _is_nested("inputs[0]", given) and is_panel(given[0])
    except (TypeError, ValueError):
        if len(shapes) > 1 or not isinstance(given[0], np.ndarray | list | tuple | jax.Array):
            raise
        has_own_inputs = False
    # One constant for each series, where it cannot be one row for each step.
    is_by_series = isinstance(given, list | tuple) and len(given) == len(y)
    is_by_series &= any(shape[0] != len(y) for shape in shapes)
    if not has_own_inputs and is_by_series and is_panel(given):
        return True, list(y), [item if np.ndim(item) == 0 else [item] for item in given]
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
        if rows not in (1, len(table.values)) and table.values.shape[1:] == (rows,):
            raise ValueError(f"`y{suffix}` has a column for each row of `inputs`. Transpose it.")
    return alignment.aligned((table, inputs.with_length(given, len(table.values))))


def read_alone(name: str, given: Any, num_steps: int | None, past: Any = None) -> alignment.Aligned:
    """Inputs that have no observations beside them."""
    given = inputs.with_constants(inputs.read(name, given), past)
    if (length := num_steps or inputs.num_rows(given)) is None:
        raise ValueError(f"Give `num_steps`, or `{name}` with one row for each step.")
    return alignment.aligned(inputs.with_length(given, length))


def _read_futures(future: Any, past: dict[str, Any], num_steps: int | None) -> list[Any]:
    """`past` has each series' inputs, under its suffix."""
    each, names = [future] * len(past), ["future_inputs"] * len(past)
    if "" not in past and _is_nested("future_inputs[0]", future):
        each, names = future, [f"future_inputs{suffix}" for suffix in past]
    if len(each) != len(past):
        raise ValueError(
            f"`y` holds {len(past)} series but `future_inputs` {len(future)}. Give one for each."
        )
    rows = zip(names, each, past.values(), strict=True)
    return [read_alone(name, item, num_steps, before) for name, item, before in rows]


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
    trace, part_shapes = tracer(model, static, params, is_strict), None
    if (joint := _joint_for(trace, y, given)) is not None:
        y, part_shapes = named.as_tables(joint, y)
    is_panel, each_y, each_given = _split(trace, y, given)
    suffixes = [f"[{i}]" if is_panel else "" for i in range(len(each_y))]
    past = list(map(_read_series, suffixes, each_y, each_given))
    ahead = []
    if future is not None or num_steps is not None:
        before = {suffix: item.tables[1] for suffix, item in zip(suffixes, past, strict=True)}
        ahead = _read_futures(future, before, num_steps)
    observed = [item.tables[0] for item in past]
    each_given = [*(item.tables[1] for item in past), *(item.tables for item in ahead)]
    alignment.check_label_order("columns", observed)
    alignment.check_label_order("columns", jax.tree.leaves(each_given))
    drafted, arrays = inputs.fitted(trace, each_given)
    if part_shapes is not None:
        drafted = drafted.with_part_shapes(part_shapes)
    elif isinstance(drafted.model.observation, Joint):
        raise TypeError(
            "`observation` returns named parts, so `y` must be a dict or a data frame with those "
            "names, or a list of them for several series."
        )

    shape, series = (
        observed[0].values.shape[1:] if joint else drafted.model.observation.part.shape,
        [],
    )
    for table, array in zip(observed, arrays, strict=False):
        series.append(Series(_observations(table, shape), array))
        shape = series[0].y.shape[1:]
    traced = finished(model, drafted, series[0].y.shape[1:])
    for concern in next((item.concerns for item in past if item.concerns), []):
        _checks.warn(concern)
    has_gaps = _has_partial_gaps(series, traced) and _is_correlated(traced.observation)
    layout = traced.layout._replace(has_partial_gaps=has_gaps)
    futures = [Future(a, item.dates) for a, item in zip(arrays[len(past) :], ahead, strict=True)]
    dates = [item.dates for item in past]
    return Prepared(traced, params, static, layout, series, dates, futures, is_panel)


def _is_correlated(law: Law) -> bool:
    """Only such an observation has other code for partial gaps."""
    if isinstance(law, Joint):
        return any(map(_is_correlated, law.laws))
    return isinstance(law, BuiltIn) and law.kind is MultivariateNormal


def _partial_rows(y: np.ndarray) -> np.ndarray:
    gaps = np.isnan(y).reshape(len(y), -1)
    return gaps.any(axis=1) & ~gaps.all(axis=1)


def _has_partial_gaps(series: list[Series], model: TracedModel) -> bool:
    """Whether some, but not all, components of an observation are or may be missing."""
    if _checks.is_traced([item.y for item in series]):
        return math.prod(series[0].y.shape[1:]) > 1
    law, layout = model.observation, model.layout
    parts = [own.part for own in law.laws] if isinstance(law, Joint) else [law.part]
    for item in series:
        for part, y in zip(parts, jax.tree.leaves(layout.by_name(item.y)), strict=True):
            is_joint = part.noise_size is None and part.density_shape != y.shape[1:]
            if is_joint and (partial := _partial_rows(y)).any():
                raise ValueError(
                    f"`y` is partly missing at index {inputs.first_row(partial)}, but "
                    "`observation` gives one joint density. Use qn.MultivariateNormal or a "
                    "distribution with one term for each component, or mark the whole row missing."
                )
    return any(_partial_rows(item.y).any() for item in series)
