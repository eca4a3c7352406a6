"""Puts the tables of one series in the order of time, and says where their labels disagree."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax.data.dates import Dates, irregularity, shown
from qngp_jax.data.labels import concern_about
from qngp_jax.data.tables import Table


class Aligned(NamedTuple):
    tables: Any  # the same pytree
    dates: Dates | None
    order: np.ndarray | None  # of the rows as they were given
    concerns: list[str]


def check_label_order(kind: str, tables: list[Table]) -> None:
    """Without dates, data are matched by position, so labels in another order are a mistake."""
    seen: dict[tuple[Any, ...], str] = {}
    for table in tables:
        own = None if kind == "index" and table.dates else getattr(table, kind)
        if own is None or (labels := tuple(own)) in seen:
            continue
        for other, name in seen.items():
            if len(labels) == len(other) and set(labels) == set(other):
                raise ValueError(
                    f"`{table.name}` has the same {kind} as `{name}` in another order, but data "
                    "are matched by position. Put them in one order."
                )
        seen[labels] = table.name


def _carries_time(table: Table, dates: Dates) -> bool:
    """Whether a column holds the times or their intervals, so that the model can allow for them."""
    if _checks.is_traced(table.values) or len(dates) < 3:
        return False
    intervals = np.diff(dates.instants).astype(float)
    for column in table.values.reshape(len(dates), -1).T.astype(float):
        for steps in (column[:-1], column[1:], np.diff(column)):
            if steps.sum() > 0 and np.allclose(
                steps / steps.sum(), intervals / intervals.sum(), 0.05, 0
            ):
                return True
    return False


def mismatch(name: str, dates: np.ndarray, reference: str, expected: np.ndarray) -> list[str]:
    rows = np.flatnonzero(dates != expected) if dates.dtype == expected.dtype else np.array([0])
    return [
        f"`{name}` is dated {shown(dates[row])} at index {row}, where {reference} "
        f"{shown(expected[row])}. Rows are matched by position. Give them the same dates, as with "
        "reindex, or if the shift is meant, pass the values without their dates."
        for row in rows[:1]
    ]


def aligned(tree: Any) -> Aligned:
    """For tables of one length. The first with dates leads, and those without any follow it."""
    tables = jax.tree.leaves(tree)
    check_label_order("index", tables)
    lead = next((table for table in tables if table.dates is not None), None)
    if lead is None:
        labelled = [table for table in tables if table.index is not None][:1]
        return Aligned(
            tree, None, None, sum((concern_about(t.name, t.index) for t in labelled), [])
        )
    order, concerns = lead.dates.order(), []
    dates = lead.dates[order]

    def in_order(table: Table) -> Table:
        table = table.rows(order if table.dates is None else table.dates.order())
        # A naive date and one with a time zone may agree on the clock alone.
        if table.dates is not None and not np.array_equal(table.dates.instants, dates.instants):
            concerns.extend(
                mismatch(table.name, table.dates.local, f"`{lead.name}` has", dates.local)
            )
        return table

    tree = jax.tree.map(in_order, tree)
    concern = irregularity(lead.name, dates)
    if concern and not any(_carries_time(table, dates) for table in jax.tree.leaves(tree)):
        concerns.append(concern)
    return Aligned(tree, dates, order, concerns)
