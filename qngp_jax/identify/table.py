"""Estimates with their errors, as text, HTML or a data frame."""

import html
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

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

    def _cells(self) -> list[list[str]]:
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

    def text(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        )

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        head, *body = self._cells()
        return f"<table>{row(head, 'th')}{''.join(row(cells, 'td') for cells in body)}</table>"

    def frame(self) -> "pandas.DataFrame":
        try:
            import pandas
        except ImportError as error:
            raise ImportError("`to_frame` needs pandas: pip install pandas") from error
        return pandas.DataFrame(self.columns, pandas.Index(self.names, name="parameter"))
