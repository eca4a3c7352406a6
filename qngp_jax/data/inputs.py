"""Inputs, from whatever form they come in to the one that the model was written for."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks, _narrowing
from qngp_jax.data import tables
from qngp_jax.data.tables import Table

T = TypeVar("T")


def first_row(flags: np.ndarray) -> int:
    return int(np.flatnonzero(flags.reshape(len(flags), -1).any(axis=1))[0])


def read(name: str, inputs: Any) -> Any:
    """None, a table or a dict of tables."""
    if inputs is None:
        return None
    if isinstance(inputs, Mapping) and not tables.is_flat_dataset(inputs):
        return {key: read(f"{name}[{key!r}]", item) for key, item in inputs.items()}
    is_number = isinstance(inputs, numbers.Number) or getattr(inputs, "shape", None) == ()
    table = tables.read(name, np.reshape(inputs, 1) if is_number else inputs)
    if is_number:
        table = dataclasses.replace(table, is_constant=True)
    if not _checks.is_traced(table.values) and not np.isfinite(table.values).all():
        row = first_row(~np.isfinite(table.values))
        bad = [key for key, column in (table.columns or {}).items() if not np.isfinite(column[row])]
        raise ValueError(
            f"`{name}` is NaN or infinite at index {row}{f' of {bad}' if bad else ''}. Only "
            "observations may be missing: fill or interpolate the inputs, and drop unused ones."
        )
    return table


def num_rows(inputs: Any) -> int | None:
    """None if they are all constant."""
    return max((len(t.values) for t in jax.tree.leaves(inputs) if not t.is_constant), default=None)


def _with_length(table: Table, length: int) -> Table:
    rows = len(table.values)
    if rows == length:
        return table
    if rows == 1 and (table.is_constant or table.values.shape[-1] != length):
        constant = dataclasses.replace(table, dates=None, is_constant=True)
        return constant.rows(np.zeros(length, int))
    hint = ""
    if table.values.shape[-1] == length:
        hint = " Transpose it."
    elif table.name.startswith("inputs") and rows > length:
        hint = " Keep missing observations in `y` as NaN."
    raise ValueError(
        f"`{table.name}` has {rows} rows for {length} time steps. Give one row for each step.{hint}"
    )


def with_length(inputs: Any, length: int) -> Any:
    """A number, or a single row, is repeated."""
    return jax.tree.map(lambda table: _with_length(table, length), inputs)


def with_constants(future: Any, past: Any) -> Any:
    """The future's inputs, with those that it leaves out and that were constant in the past."""
    if isinstance(past, dict) and isinstance(future, Table) and future.columns:
        future = _by_column(future)
    if isinstance(past, dict) and isinstance(future, dict | None):
        own = future or {}
        return own | {key: with_constants(own.get(key), item) for key, item in past.items()}
    if future is not None or past is None:
        return future
    if not past.is_constant:
        raise ValueError(
            f"`{past.name}` varies, so it needs `future_inputs`: a row for each step ahead."
        )
    return past.rows(np.zeros(1, int))


def _by_column(table: Table) -> dict[Any, Table]:
    columns = (table.columns or {}).items()
    return {
        name: Table(f"{table.name}[{name!r}]", column, None, table.dates, None, table.is_constant)
        for name, column in columns
    }


def _other_forms(inputs: Any) -> list[Any]:
    """A single input may be (T,) or (T, 1), and a frame an array or a dict of its columns."""
    if not isinstance(inputs, Table):
        return []
    forms: list[Any] = [_by_column(inputs)] if inputs.columns else []
    if (values := inputs.values).shape[1:] in ((), (1,)):
        forms.insert(0, Table(inputs.name, values[:, None] if values.ndim == 1 else values[:, 0]))
    return forms


def _in_form_of(like: Any, inputs: Any) -> Any:
    if isinstance(like, dict) and isinstance(inputs, Table) and inputs.columns:
        inputs = _by_column(inputs)
    if isinstance(like, dict) and isinstance(inputs, dict) and set(like) <= set(inputs):
        return {key: _in_form_of(like[key], inputs[key]) for key in like}
    if isinstance(like, dict) and (names := [table.name for table in jax.tree.leaves(inputs)]):
        raise ValueError(
            f"`{names[0]}` must be, or be part of, a frame or a dict with the names {list(like)}, "
            "by which the model reads its inputs."
        )
    if isinstance(like, Table) and isinstance(inputs, Table):
        shape, wanted = inputs.values.shape[1:], like.values.shape[1:]
        if shape == wanted or np.prod(shape) == np.prod(wanted) == 1:
            return Table(inputs.name, inputs.values.reshape(len(inputs.values), *wanted))
    if like is None and inputs is None:
        return None
    given, wanted = (
        {table.name: table.values.shape[1:] for table in jax.tree.leaves(tree)}
        for tree in (inputs, like)
    )
    raise ValueError(f"Rows of inputs have the shapes {given}, but also {wanted}. Make them agree.")


def _in_one_type(*same: Table) -> list[Any]:
    if _checks.is_traced([table.values for table in same]):
        arrays = [t.values if _checks.is_traced(t.values) else _in_one_type(t)[0] for t in same]
        return [jnp.asarray(array, jnp.result_type(*arrays)) for array in arrays]
    joined = _narrowing.covariates(same[0].name, np.concatenate([table.values for table in same]))
    return np.split(joined, np.cumsum([len(table.values) for table in same[:-1]], dtype=int))


def _arrays(like: Any, each: list[Any]) -> list[Any]:
    leaves = [jax.tree.leaves(_in_form_of(like, inputs)) for inputs in each]
    columns = [_in_one_type(*same) for same in zip(*leaves, strict=True)]
    structure: Any = jax.tree.structure(like)
    return [structure.unflatten([column[i] for column in columns]) for i in range(len(each))]


def _outline(table: Table) -> jax.ShapeDtypeStruct:
    is_integer = table.values.dtype.kind in "iu"
    return jax.ShapeDtypeStruct(table.values.shape, int if is_integer else table.values.dtype)


def form_for(trace: Callable[[Any], T], inputs: Any) -> tuple[T, Any]:
    """The result of `trace` on the first form of the inputs that it accepts, and that form."""
    try:
        return trace(jax.tree.map(_outline, inputs)), inputs
    except (TypeError, ValueError) as error:
        worth_showing = error
    for form in _other_forms(inputs):
        try:
            return trace(jax.tree.map(_outline, form)), form
        except (TypeError, ValueError) as error:
            reads_names = isinstance(form, dict) and "string indexing" in str(worth_showing)
            if reads_names or "asks for" in str(error):
                worth_showing = error
    raise worth_showing


def fitted(trace: Callable[[Any], T], each: list[Any]) -> tuple[T, list[Any]]:
    """Arrays for each series, in one form and one type, and the result of `trace` on them."""
    traced, form = form_for(trace, each[0])
    arrays = _arrays(form, each)
    pairs = zip(jax.tree.leaves(form), jax.tree.leaves(arrays[0]), strict=True)
    is_as_traced = all(jnp.result_type(_outline(table)) == array.dtype for table, array in pairs)
    return traced if is_as_traced else trace(arrays[0]), arrays
