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
    first = y[0] if isinstance(y, list) else y
    return isinstance(first, dict) or (isinstance(first, Table) and first.columns is not None)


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


def is_record(joint: Joint, item: Any) -> bool:
    """Whether it holds one time step, and not a series."""
    entries = (_entry_or_gap(item, path) for path in joint.names)
    return isinstance(item, dict) and all(
        not isinstance(entry, Table) or entry.values.ndim <= len(shape or ())
        for entry, shape in zip(entries, joint.shapes, strict=True)
    )


def _part(name: str, y: Any, path: tuple[Any, ...]) -> Table:
    entry, own = functools.partial(_entry, name), name + "".join(f"[{key!r}]" for key in path)
    if isinstance(y, Table):
        if path[0] not in y.cells:
            raise ValueError(f"`{name}` has no column {path[0]!r}, only {list(y.cells)}. Add it.")
        return functools.reduce(entry, path[1:], y.column(path[0]))
    if not isinstance(y, list):
        return tables.read(own, functools.reduce(entry, path, y))
    rows = [_entry_or_gap(record, path) for record in y]
    if all(row is None for row in rows):
        functools.reduce(entry, path, y[0])
    return tables.read(own, rows)


def as_table(name: str, joint: Joint, y: Any) -> tuple[Table, list[tuple[int, ...]]]:
    """A table of packed rows, and the shape of each part."""
    if not may_be_named(y):
        raise TypeError(
            "`observation` returns named parts, so `y` must be a dict or a data frame with those "
            "names, or a list of them for several series."
        )
    parts, shapes = [_part(name, y, path) for path in joint.names], []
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
    packed = module.hstack([column.astype(float) for column in columns])
    table = Table(name, packed, aligned.dates, parts[0].index, series=parts[0].series)
    # Back in the order given, beside which the inputs stand.
    return table if aligned.order is None else table.rows(np.argsort(aligned.order)), shapes
