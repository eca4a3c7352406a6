"""Inputs, from whatever form they come in to the one that the model was written for."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks, _narrowing
from qngp_jax.data import tables
from qngp_jax.data.tables import Table
from qngp_jax.model.traced import Draft


def first_row(flags: np.ndarray) -> int:
    return int(np.flatnonzero(flags.reshape(len(flags), -1).any(axis=1))[0])


def read(name: str, inputs: Any) -> Any:
    """From what `tables.opened` gives to None, a table or a dict of tables."""
    if isinstance(inputs, dict):
        return {key: read(f"{name}[{key!r}]", item) for key, item in inputs.items()}
    if inputs is None or not tables.is_single(inputs):
        return None if inputs is None else tables.read(name, inputs)
    return dataclasses.replace(tables.read(name, [inputs]), is_constant=True)


def num_rows(inputs: Any) -> int | None:
    """None if they are all constant."""
    return max((len(t) for t in jax.tree.leaves(inputs) if not t.is_constant), default=None)


def _with_length(table: Table, length: int) -> Table:
    rows = len(table)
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


def _outline(table: Table) -> jax.ShapeDtypeStruct:
    """What is no number is an error only once the model turns out to read it."""
    try:
        values = table.values
    except TypeError:
        return jax.ShapeDtypeStruct((1, *[len(table.columns or ())][: bool(table.columns)]), float)
    is_integer = values.dtype.kind in "iu"
    return jax.ShapeDtypeStruct(values.shape, int if is_integer else values.dtype)


class Form(NamedTuple):
    """The inputs as a model reads them."""

    drafted: Draft
    outline: Any
    is_read: Any  # for each leaf

    @classmethod
    def of(cls, trace: Callable[[Any], Draft], inputs: Any) -> "Form":
        """A single input may be (T,) or (T, 1), and a frame an array or a dict of its columns."""
        forms = [jax.tree.map(_outline, inputs)]
        if isinstance(inputs, Table) and (row := forms[0].shape[1:]) in ((), (1,)):
            forms.append(forms[0].update(shape=(1,) if row else (1, 1)))
        if isinstance(inputs, Table) and inputs.columns is not None:
            forms.append(jax.tree.map(_outline, inputs.by_column()))
        worth_showing: Any = None
        for form in forms:
            try:
                drafted = trace(form)
            except (TypeError, ValueError) as error:
                reads_names = isinstance(form, dict) and "string indexing" in str(worth_showing)
                if worth_showing is None or reads_names or "asks for" in str(error):
                    worth_showing = error
            else:
                return cls(drafted, form, drafted.reads(form))
        raise worth_showing

    def shaped(self, inputs: Any, past: Any = None) -> Any:
        """Tables in this form. Those of a future may leave out what was constant in the `past`."""
        return _shaped(self.outline, self.is_read, inputs, past)


def _shaped(like: Any, is_read: Any, inputs: Any, past: Any) -> Any:
    if isinstance(like, dict):
        own = inputs.by_column() if isinstance(inputs, Table) and inputs.columns else inputs or {}
        wanted = [key for key in like if any(jax.tree.leaves(is_read[key]))]
        if isinstance(own, dict) and (past is not None or set(wanted) <= set(own)):
            parts = {key: (own.get(key), past and past[key]) for key in like}
            return {key: _shaped(like[key], is_read[key], *parts[key]) for key in like}
        raise ValueError(
            f"`{next((t.name for t in jax.tree.leaves(inputs)), 'inputs')}` must be, or be part "
            f"of, a frame or a dict with the names {wanted}, by which the model reads its inputs."
        )
    if like is not None and not is_read:
        return Table("inputs", np.zeros((1, *like.shape[1:]), like.dtype), is_constant=True)
    if inputs is None and past is not None:
        if past.is_constant:
            return past.rows(np.zeros(1, int))
        raise ValueError(
            f"`{past.name}` varies, so it needs `future_inputs`: a row for each step ahead."
        )
    if like is None and inputs is None:
        return None
    if like is not None and isinstance(inputs, Table):
        shape, wanted = _checked(inputs).shape[1:], like.shape[1:]
        if shape == wanted:
            return inputs
        if np.prod(shape) == np.prod(wanted) == 1:
            return dataclasses.replace(inputs, cells=inputs.values.reshape(-1, *wanted))
    given = {table.name: _outline(table).shape[1:] for table in jax.tree.leaves(inputs)}
    raise ValueError(
        f"Rows of inputs have the shapes {given}, but also {like and like.shape[1:]}. "
        "Make them agree."
    )


def _checked(table: Table) -> Any:
    if _checks.is_traced(table.values) or np.isfinite(table.values).all():
        return table.values
    row = first_row(~np.isfinite(table.values))
    bad = [
        key for key in table.columns or () if not np.isfinite(table.column(key).values[row]).all()
    ]
    raise ValueError(
        f"`{table.name}` is NaN or infinite at index {row}{f' of {bad}' if bad else ''}. Only "
        "observations may be missing: fill or interpolate the inputs."
    )


def _in_one_type(*same: Table) -> list[Any]:
    if _checks.is_traced([table.values for table in same]):
        arrays = [t.values if _checks.is_traced(t.values) else _in_one_type(t)[0] for t in same]
        return [jnp.asarray(array, jnp.result_type(*arrays)) for array in arrays]
    joined = _narrowing.covariates(same[0].name, np.concatenate([table.values for table in same]))
    return np.split(joined, np.cumsum(list(map(len, same[:-1])), dtype=int))


def as_arrays(each: list[Any]) -> list[Any]:
    """The inputs of several series, which have one form, in one type."""
    columns = [_in_one_type(*same) for same in zip(*map(jax.tree.leaves, each), strict=True)]
    structure: Any = jax.tree.structure(each[0])
    return [structure.unflatten([column[i] for column in columns]) for i in range(len(each))]
