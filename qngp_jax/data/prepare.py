"""A call's model, parameters and data, read, checked and matched to each other."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qngp_jax import _checks, _narrowing
from qngp_jax._arrays import Static, float_tree, split_static
from qngp_jax.data import alignment, groups, inputs, named, panels, tables
from qngp_jax.data.dates import Dates
from qngp_jax.data.inputs import Form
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
    length: int


class Prepared(NamedTuple):
    model: TracedModel
    params: Any
    static: Static  # the rest of the user's parameters
    layout: Layout
    series: list[Series]
    dates: list[Dates | None]
    futures: list[Future]
    is_panel: bool
    ids: list[Any]  # of the series in a long table, and otherwise None
    tables: list[tuple[Table, Any]]  # of each series' observations and inputs, in the order of time
    form: Form

    def with_mean_effects(self, params: Any) -> Any:
        """The parameters as the first series' functions would see them."""
        first = jax.tree.map(lambda rows: rows[0], self.series[0].inputs)
        return params | self.model.effects.at(params, first) if self.model.effects else params


def read_params(model: StateSpaceModel, params: Any) -> tuple[Any, Static]:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"`model` must be a qn.StateSpaceModel, not {type(model).__name__}.")
    if params is None:
        raise TypeError("`params` is None. Give values, which only `fit` can work out for itself.")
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


def read_series(
    suffix: str, form: Form, y: Any, given: Any, past: Any = None
) -> tuple[alignment.Aligned, Any]:
    """Also gives the shapes of the observation's parts, if it has any."""
    name, shapes = f"y{suffix}", None
    concerns = groups.concern_about_order(name, y)
    if isinstance(joint := form.drafted.model.observation, Joint):
        y, shapes = named.as_table(name, joint, y)
    elif isinstance(y[0] if isinstance(y, list) else y, dict):
        raise TypeError(
            "`y` has named parts, but `observation` returns one distribution. Return a dict of "
            "distributions with the same names, or pass an array."
        )
    table, given = tables.read(name, y), form.shaped(inputs.read(f"inputs{suffix}", given), past)
    if table.values.size == 0:
        raise ValueError(f"`{name}` is empty. Give at least one observation.")
    for rows in map(len, jax.tree.leaves(given)[:1]):
        if rows not in (1, len(table)) and table.values.shape[1:] == (rows,):
            raise ValueError(f"`{name}` has a column for each row of `inputs`. Transpose it.")
    found = alignment.aligned((table, inputs.with_length(given, len(table))))
    return found._replace(concerns=found.concerns or concerns * (found.dates is None)), shapes


def read_alone(
    name: str, form: Form, given: Any, num_steps: int | None, past: Any = None
) -> tuple[alignment.Aligned, int]:
    """Inputs that have no observations beside them, and their number of rows."""
    shaped = form.shaped(given := inputs.read(name, given), past)
    if (length := num_steps or inputs.num_rows(shaped) or inputs.num_rows(given)) is None:
        raise ValueError(f"Give `num_steps`, or `{name}` with one row for each step.")
    return alignment.aligned(inputs.with_length(shaped, length)), length


def _read_futures(
    form: Form, future: Any, past: dict[str, Any], num_steps: int | None
) -> list[tuple[alignment.Aligned, int]]:
    """`past` has each series' inputs, under its suffix."""
    each, names = [future] * len(past), ["future_inputs"] * len(past)
    if "" not in past and panels.is_nested(future):
        each, names = future, [f"future_inputs{suffix}" for suffix in past]
    if len(each) != len(past):
        raise ValueError(
            f"`y` holds {len(past)} series but `future_inputs` {len(future)}. Give one for each."
        )
    rows = zip(names, each, past.values(), strict=True)
    return [read_alone(name, form, item, num_steps, before) for name, item, before in rows]


def prepare(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    given: Any,
    *,
    by: Any = None,
    future: Any = None,
    num_steps: int | None = None,
    is_strict: bool = True,
) -> Prepared:
    """Reads and checks what every function of a model and data is given.

    Unless `is_strict`, an asymmetric covariance is taken as the mean of its two triangles.
    """
    params, static = read_params(model, params)
    trace = tracer(model, static, params, is_strict)
    y, given, future = map(tables.opened, ("y", "inputs", "future_inputs"), (y, given, future))
    if by is not None:
        y, given, future = groups.grouped(by, y, given, future)
    form, is_panel, each_y, each_given = panels.split(trace, y, given)
    suffixes = [f"[{i}]" if is_panel else "" for i in range(len(each_y))]
    rows = zip(suffixes, each_y, each_given, strict=True)
    past, shapes = zip(*(read_series(suffix, form, *own) for suffix, *own in rows), strict=True)
    observed, before = zip(*(item.tables for item in past), strict=True)
    ahead = []
    if future is not None or num_steps is not None:
        ahead = _read_futures(form, future, dict(zip(suffixes, before, strict=True)), num_steps)
    each_given = [*before, *(item.tables for item, _ in ahead)]
    alignment.check_label_order("columns", list(observed))
    alignment.check_label_order("columns", jax.tree.leaves(each_given))
    arrays = inputs.as_arrays(each_given)
    drafted, series = trace(arrays[0]), []
    if shapes[0] is not None:
        drafted = drafted.with_part_shapes(shapes[0])
    shape = observed[0].values.shape[1:] if shapes[0] else drafted.model.observation.part.shape
    for table, array in zip(observed, arrays, strict=False):
        series.append(Series(_observations(table, shape), array))
        shape = series[0].y.shape[1:]
    traced = finished(model, drafted, series[0].y.shape[1:])
    for concern in next((item.concerns for item in past if item.concerns), []):
        _checks.warn(concern)
    has_gaps = _has_partial_gaps(series, traced) and _is_correlated(traced.observation)
    layout = traced.layout._replace(has_partial_gaps=has_gaps)
    pairs = zip(arrays[len(past) :], ahead, strict=True)
    futures = [Future(array, item.dates, length) for array, (item, length) in pairs]
    dates, ids = [item.dates for item in past], [table.series for table in observed]
    held = [item.tables for item in past]
    return Prepared(
        traced, params, static, layout, series, dates, futures, is_panel, ids, held, form
    )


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
