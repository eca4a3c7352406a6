"""A long table as one series for each value of a column."""

import dataclasses
from typing import Any

import jax
import numpy as np

from qngp_jax.data import inputs, tables
from qngp_jax.data.labels import AS_GIVEN
from qngp_jax.data.tables import Table

TIME = "time"  # the column, in any case, that orders each series' rows where there are no dates


def _labels(held: Any, name: Any) -> np.ndarray | None:
    """A column, an entry or a level of the index."""
    if isinstance(held, dict) and isinstance(held.get(name), Table):
        return held[name].cells
    for table in (leaf for leaf in jax.tree.leaves(held) if isinstance(leaf, Table)):
        if isinstance(table.cells, dict) and name in table.cells:
            return table.cells[name]
        if table.index is not None and name in table.index.names:
            return np.asarray(table.index.get_level_values(name))
    return None


def _names(held: Any) -> list[Any]:
    if not isinstance(held, Table):
        return list(held) if isinstance(held, dict) else []
    levels = [] if held.index is None else list(filter(None, held.index.names))
    return [*(held.cells if isinstance(held.cells, dict) else ()), *levels]


def _clock(held: Any) -> Any:
    """The name of its column of times, if it has one."""
    return next((own for own in _names(held) if str(own).lower() == TIME), None)


def _times(held: Any) -> np.ndarray | None:
    return None if (clock := _clock(held)) is None else _labels(held, clock)


def _rows_by_id(name: str, held: Any, ids: np.ndarray) -> dict[Any, np.ndarray]:
    """In the order of the ids if they have one, so that the rows' own order cannot matter."""
    found: dict[Any, list[int]] = {}
    for row, label in enumerate(ids.tolist()):
        if label is None or label != label:
            raise ValueError(
                f"`by` has no id at index {row} of `{name}`. Fill it in, or drop that row."
            )
        found.setdefault(label, []).append(row)
    try:
        order = sorted(found)
    except TypeError:
        order = sorted(found, key=repr)
    each, times = {label: np.array(found[label]) for label in order}, _times(held)
    if times is None or times.dtype.kind not in "iufm":
        return each
    return {label: rows[np.argsort(times[rows], kind="stable")] for label, rows in each.items()}


def _piece(held: Any, rows: np.ndarray, label: Any, keys: tuple[Any, ...]) -> Any:
    def one(table: Any) -> Any:
        if not isinstance(table, Table) or table.is_constant:
            return table
        return dataclasses.replace(table.rows(rows), keys=keys, series=label)

    return jax.tree.map(one, held)


def _beside(name: str, held: Any, by: Any, each: dict[Any, np.ndarray], ids: Any) -> Any:
    """Inputs whose rows stand beside those with these `ids`, or that have their own."""
    if (held := inputs.read(name, held)) is None:
        return None
    own = None if by is None else _labels(held, by)
    if own is not None and (ids is None or own.tolist() != ids.tolist()):
        rows = _rows_by_id(name, held, own)
        for absent in (label for label in each if label not in rows):
            raise ValueError(f"`{name}` has no row for the series {absent!r}. Add one.")
        each = {label: rows[label] for label in each}
    elif ids is None:
        return held
    else:
        held = inputs.with_length(held, len(ids))
    return [_piece(held, rows, label, (by,)) for label, rows in each.items()]


def grouped(by: Any, y: Any, given: Any, future: Any) -> tuple[list[Any], Any, Any]:
    """Each series' observations, inputs and future inputs, from what `tables.opened` gives."""
    if isinstance(y, list):
        y = tables.read("y", y)
    name = by if tables.is_single(by) or isinstance(by, tuple) else None
    if name is None:
        ids = tables.read("by", by).cells
    elif (ids := _labels(y, name)) is None and (ids := _labels(given, name)) is None:
        raise ValueError(
            f"`by` names the column {name!r}, but the data have only {_names(y) + _names(given)}. "
            "Pass a data frame with that column, or give `by` an id for each row."
        )
    for table in jax.tree.leaves(y):
        if not isinstance(table, Table) or np.shape(ids) != (len(table),):
            raise ValueError("`by` must give one id for each row of `y`.")
    is_beside = not isinstance(given, list) and inputs.num_rows(
        inputs.read("inputs", given)
    ) == len(ids)
    own_ids = None if name is None else _labels(given, name)
    is_beside &= own_ids is None or own_ids.tolist() == ids.tolist()
    each = _rows_by_id("y", given if is_beside and not _clock(y) else y, ids)
    keys = (name, *filter(None, [_clock(y)]))
    return (
        [_piece(y, rows, label, keys) for label, rows in each.items()],
        _beside("inputs", given, name, each, ids),
        _beside("future_inputs", future, name, each, None),
    )


def spans(by: Any, y: Any, given: Any) -> dict[Any, tuple[Any, Any]]:
    """The first and last `time` of each series of a long table, if it has such a column."""
    if by is None or isinstance(y, list):
        return {}
    each, beside, _ = grouped(by, tables.opened("y", y), tables.opened("inputs", given), None)
    found = {}
    for own in zip(each, beside or each, strict=True):
        times = _times(own[0] if _clock(own[0]) else own[1])
        if times is not None and times.dtype.kind in "iuf":
            found[jax.tree.leaves(own[0])[0].series] = times.min().item(), times.max().item()
    return found


def concern_about_order(name: str, held: Any) -> list[str]:
    """For a table without dates, whose rows are taken as they come."""
    for column in (own for own in _names(held) if str(own).lower() in (TIME, "date", "year")):
        times = _labels(held, column)
        is_numbers = isinstance(times, np.ndarray) and times.dtype.kind in "iuf" and times.ndim == 1
        if is_numbers and len(times) > 2 and (times[1:] < times[:-1]).all():  # type: ignore
            return [
                f"The column {column!r} of `{name}` runs backwards, and holds no dates that can be "
                f"read, {AS_GIVEN}. If it is the time, sort by it; if not, rename it."
            ]
    return []
