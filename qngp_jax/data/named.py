"""Observations whose parts have names: a dict, a list of records or the columns of a frame."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.data import alignment, tables
from qngp_jax.data.tables import Table
from qngp_jax.model.joint import Joint


def may_be_named(y: Any) -> bool:
    first = y[0] if isinstance(y, list | tuple) and y else y
    return isinstance(first, Mapping) or tables.is_frame(first)


def _entry(name: str, value: Any, key: Any) -> Any:
    if not (isinstance(value, Mapping) and key in value):
        known = f"only {list(value)}" if isinstance(value, Mapping) else "no names"
        raise ValueError(
            f"`observation` has a part named {key!r}, but `{name}` has {known}. Pass a dict or a "
            "data frame with an entry for each part, and NaN where it was not observed."
        )
    return value[key]


def _entry_or_gap(record: Any, path: tuple[Any, ...]) -> Any:
    for key in path:
        record = record.get(key) if isinstance(record, Mapping) else None
    return record


def _is_record(joint: Joint, item: Any) -> bool:
    """Whether it holds one time step, and not a series."""
    if not isinstance(item, Mapping) or tables.is_frame(item):
        return False
    pairs = zip(joint.names, joint.shapes, strict=True)
    return all(
        len(tables.shape_of("y[0]", _entry_or_gap(item, path))) <= len(shape or ())
        for path, shape in pairs
    )


def _parts(name: str, joint: Joint, y: Any) -> list[Table]:
    entry = functools.partial(_entry, name)
    if tables.is_frame(y):
        frame = tables.read(name, y, only=[path[0] for path in joint.names])
        y, dates = frame.columns, frame.dates
        columns = {path: functools.reduce(entry, path, y) for path in joint.names}
        return [Table(f"{name}[{p[0]!r}]", column, None, dates) for p, column in columns.items()]

    def column(path: tuple[Any, ...]) -> Any:
        if isinstance(y, list | tuple) and may_be_named(y):
            given = [_entry_or_gap(record, path) for record in y]
            seen = next((value for value in given if value is not None), None)
            gap = np.full(
                np.shape(functools.reduce(entry, path, y[0]) if seen is None else seen), np.nan
            )
            return [gap if value is None else value for value in given]
        return functools.reduce(entry, path, y)

    return [tables.read(name + "".join(f"[{k!r}]" for k in p), column(p)) for p in joint.names]


def _as_table(name: str, joint: Joint, y: Any) -> tuple[Table, list[tuple[int, ...]]]:
    parts, shapes = _parts(name, joint, y), []
    for part, wanted in zip(parts, joint.shapes, strict=True):
        (length, *row), first = part.values.shape, parts[0]
        shapes.append((() if row == [1] else tuple(row)) if wanted is None else wanted)
        is_shaped = tuple(row) == shapes[-1] or math.prod(row) == math.prod(shapes[-1]) == 1
        if length != len(first.values) or not is_shaped:
            raise ValueError(
                f"`{part.name}` has shape {part.values.shape}, but should have shape "
                f"{(len(first.values), *shapes[-1])}, with NaN where it was not observed."
            )
    aligned = alignment.aligned(parts)
    for concern in aligned.concerns if any(p.dates is not parts[0].dates for p in parts) else ():
        _checks.warn(concern)
    pieces = zip(aligned.tables, shapes, strict=True)
    columns = [part.values.reshape(len(part.values), math.prod(shape)) for part, shape in pieces]
    module: Any = jnp if _checks.is_traced(columns) else np
    table = Table(
        name, module.hstack([column.astype(float) for column in columns]), None, aligned.dates
    )
    # Back in the order given, beside which the inputs stand.
    return table if aligned.order is None else table.rows(np.argsort(aligned.order)), shapes


def as_tables(joint: Joint, y: Any) -> tuple[Any, list[tuple[int, ...]]]:
    """A table of packed rows, or for several series a list of them, and the shape of each part."""
    if not (isinstance(y, list | tuple) and may_be_named(y)) or _is_record(joint, y[0]):
        return _as_table("y", joint, y)
    found = [_as_table(f"y[{i}]", joint, item) for i, item in enumerate(y)]
    return [table for table, _ in found], found[0][1]
