"""Data that have been read, cut or made longer, in a form that can be read again."""

import dataclasses
from typing import Any

import jax
import numpy as np

from qngp_jax.data import dates, groups, panels, tables
from qngp_jax.data.dates import Dates
from qngp_jax.data.prepare import Prepared, read_series
from qngp_jax.data.tables import Table

Record = tuple[Table, Any]  # one series' observations and inputs


def as_given(data: Prepared, records: list[Record], is_panel: bool) -> dict[str, Any]:
    """The arguments `y`, `inputs` and `by` that give these series. Results store them."""

    def observed(y: Table) -> Any:
        values = np.asarray(y.values, float).reshape(len(y), *data.series[0].y.shape[1:])
        parts = data.layout.by_name(values)
        return jax.tree.map(lambda part: Table("y", part, y.dates, series=y.series), parts)

    def given(table: Table) -> Table:
        return Table("inputs", table.values, is_constant=table.is_constant)

    each = [(observed(y), jax.tree.map(given, inputs)) for y, inputs in records]
    y, inputs = map(list, zip(*each, strict=True)) if is_panel else each[0]
    return {"y": y, "inputs": None if each[0][1] is None else inputs, "by": None}


def first_rows(record: Record, count: int) -> Record:
    return jax.tree.map(lambda table: table.rows(np.arange(min(count, len(table)))), record)


def _dates_of_both(name: str, past: Dates | None, new: Dates | None, count: int) -> Dates | None:
    if past is None:
        return None
    expected = dates.following(past, count)
    if new is None and expected is None:
        raise ValueError(f"The data's dates follow no rule, so `{name}` needs dates of its own.")
    if new is None:
        assert expected is not None
        new = Dates(expected + (past.instants[-1] - past.local[-1]), expected, past.zone)
    if new.instants[0] <= past.instants[-1]:
        raise ValueError(
            f"`{name}` begins on {dates.shown(new.local[0])}, but the data already run to "
            f"{dates.shown(past.local[-1])}. Give only the rows that have come since."
        )
    if expected is not None and np.array_equal(expected, new.local):
        return dataclasses.replace(past.then(new), frequency=past.frequency)
    concern = dates.irregularity(name, past.then(new))
    if concern and not dates.irregularity(name, past):
        raise ValueError(concern)
    return past.then(new)


def _as_rows(value: Any, shape: tuple[int, ...]) -> Any:
    """One row may be given bare."""
    is_bare = isinstance(value, np.ndarray | jax.Array | list | tuple) or tables.is_single(value)
    is_row = is_bare and not any(map(tables.is_frame, value if isinstance(value, list) else ()))
    return (
        np.array([value], float) if is_row and np.shape(np.array(value, object)) == shape else value
    )


def _longer(data: Prepared, suffix: str, record: Record, y: Any, given: Any) -> Record:
    old, past = record
    if isinstance(y, dict) and all(map(tables.is_single, y.values())):
        y = [y]
    if isinstance(past, Table) and not isinstance(given, Table | dict | None):
        given = _as_rows(given, past.values.shape[1:])
    if given is None and any(not table.is_constant for table in jax.tree.leaves(past)):
        raise ValueError("The fit has inputs that vary. Give `inputs` for the new rows too.")
    y = y if data.layout.observed else _as_rows(y, data.series[0].y.shape[1:])
    y, given = tables.opened("y", y), tables.opened("inputs", given)
    (new, beside), new_dates, *_ = read_series(suffix, data.form, y, given, past)[0]
    if new.values.size != len(new) * old.values[0].size:
        raise ValueError(
            f"`y{suffix}` has rows of shape {new.values.shape[1:]}. Give those of the fit's data, "
            f"{data.series[0].y.shape[1:]}."
        )

    def joined(first: Table, second: Table) -> Table:
        values = np.concatenate([first.values, second.values.reshape(-1, *first.values.shape[1:])])
        is_constant = first.is_constant and bool((values == values[:1]).all())
        return Table(first.name, values, is_constant=is_constant, series=first.series)

    both = _dates_of_both(f"y{suffix}", old.dates, new_dates, len(new))
    return dataclasses.replace(joined(old, new), dates=both), jax.tree.map(joined, past, beside)


def extended(data: Prepared, y: Any, given: Any, by: Any) -> list[Record]:
    """With new rows for each series, or from a long table for those that it names."""
    if not data.is_panel:
        return [_longer(data, "", data.tables[0], y, given)]
    places: Any = range(len(data.series))
    if by is not None and not isinstance(y, list):
        y, given, _ = groups.grouped(
            by, tables.opened("y", y), tables.opened("inputs", given), None
        )
        labels = [jax.tree.leaves(own)[0].series for own in y]
        for label in (label for label in labels if label not in data.ids):
            raise ValueError(f"`y` has the series {label!r}, which the fit lacks. Call qn.fit.")
        places = list(map(data.ids.index, labels))
    if not isinstance(y, list | tuple) or len(y) != len(places):
        raise ValueError(f"The fit has {len(places)} series. Give `y` as a list with one for each.")
    is_each = isinstance(given, list) and (len(given) == len(y) or panels.is_nested(given))
    found = list(data.tables)
    for i, own, beside in zip(places, y, given if is_each else [given] * len(y), strict=True):
        if np.size(own) if isinstance(own, list | np.ndarray) else True:
            found[i] = _longer(data, f"[{i}]", found[i], own, beside)
    return found
