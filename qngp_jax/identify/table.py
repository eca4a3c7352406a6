"""Estimates with their errors, as text, HTML or a data frame."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qngp_jax.filters import frames
from qngp_jax.identify.parameterisation import flat_values

if TYPE_CHECKING:
    import pandas


class Table(NamedTuple):
    names: Sequence[str]
    columns: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, names: Sequence[str], level: float, value: Any, stderr: Any, limits: Any, noise: Any
    ) -> "Table":
        """Of pytrees. Without `noise` there is no column for the Monte Carlo error."""
        lower, upper = (f"{50 + sign * 50 * level:.6g}%" for sign in (-1, 1))
        trees = {"estimate": value, "std. error": stderr, lower: limits[0], upper: limits[1]}
        trees |= {} if noise is None else {"MC error": noise}
        columns = {title: flat_values(tree) for title, tree in trees.items()}
        return cls([name or "value" for name in names], columns)

    def cells(self) -> list[list[str]]:
        rows = [["", *self.columns]]
        for name, value, error, *others in zip(self.names, *self.columns.values(), strict=True):
            digits = 4
            if math.isfinite(value) and 0 < error < abs(value):
                digits = max(4, 2 + int(math.log10(abs(value) / error)))
            cells = [f"{error:.3g}", *(f"{limit:.{digits}g}" for limit in others[:2])]
            cells += [f"{noise:.2g}" for noise in others[2:]]
            if not 0 < error < math.inf:
                cells = ["fixed" if error == 0 else "none", *[""] * len(others)]
            rows.append([name, f"{value:.{digits}g}", *cells])
        return rows

    def frame(self) -> "pandas.DataFrame":
        return frames.frame(self.columns, self.names, "parameter")


def as_text(rows: list[list[str]], notes: Sequence[str] = ()) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    wrapped = [textwrap.fill(note, 100, subsequent_indent="  ") for note in notes]
    return "\n".join(lines + [""] * bool(notes) + wrapped)


def as_html(rows: list[list[str]], notes: Sequence[str] = ()) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    table = f"<table>{row(rows[0], 'th')}{''.join(row(cells, 'td') for cells in rows[1:])}</table>"
    return table + f"<p>{'<br>'.join(map(html.escape, notes))}</p>" * bool(notes)
