"""Arrays, lists and the tables of pandas, polars, Arrow and xarray, as columns with labels.

This is the only module that sees what a user holds. A column becomes numbers when it is used.
"""

import dataclasses
import datetime
import functools
import numbers
import re
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.data import labels
from qngp_jax.data.dates import Dates

DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+(e[-+]?\d+)?\s*", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    name: str  # of the argument
    cells: Any  # an array, or for a frame a dict of its columns, each as it came
    dates: Dates | None = None
    index: Any = None  # pandas' labels of the rows
    is_constant: bool = False  # an input that was given once for all rows
    title: str | None = None  # for errors, if it is one column
    keys: tuple[Any, ...] = ()  # the columns that say which row this is, and are not in `values`
    series: Any = None  # its id, if it is a part of a long table

    @property
    def columns(self) -> list[Any] | None:
        if not isinstance(self.cells, dict):
            return None
        return [name for name in self.cells if name not in self.keys]

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())) if isinstance(self.cells, dict) else self.cells)

    @functools.cached_property
    def values(self) -> Any:
        """With NaN in every gap; in full precision, unless traced."""
        if self.columns is not None:
            return np.column_stack([self.column(name).values for name in self.columns])
        if _checks.is_traced(self.cells):
            return self.cells
        return _numbers(self.title or f"`{self.name}`", self.cells)

    def column(self, name: Any) -> "Table":
        title, own = f"Column {name!r} of `{self.name}`", f"{self.name}[{name!r}]"
        return dataclasses.replace(self, name=own, cells=self.cells[name], title=title)

    def by_column(self) -> dict[Any, "Table"]:
        return {name: self.column(name) for name in self.cells}

    def rows(self, order: np.ndarray) -> "Table":
        cells = self.cells
        cells = {k: v[order] for k, v in cells.items()} if isinstance(cells, dict) else cells[order]
        return dataclasses.replace(
            self, cells=cells, dates=self.dates and self.dates[order], index=None
        )


def _is_gap(item: Any) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _refuse(where: str, items: np.ndarray, is_bad: np.ndarray) -> TypeError:
    places = [tuple(place) for place in np.argwhere(is_bad)]
    is_text = [isinstance(items[at], str) and _reads_as_number(items[at]) for at in places]
    place = places[int(np.argmin(is_text))]
    item = items[place]
    if isinstance(item, str) and DECIMAL_COMMA.fullmatch(item):
        remedy = 'That is text with a comma. Read the file with decimal="," (or thousands=",").'
    elif isinstance(item, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        remedy = "Make dates the index, or convert them to numbers, such as days since the first."
    elif isinstance(item, list | tuple | np.ndarray):
        remedy = "Give rows of one length, with time along the first axis."
    else:
        remedy = "Leave it out, convert it to numbers, or mark gaps with NaN."
    at = f" at index {place[0]}" if place else ""
    return TypeError(f"{where} must hold real numbers, but has {item!r}{at}. {remedy}")


def _unmasked(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return list(map(_unmasked, value)) if isinstance(value, list | tuple) else value


def _cells(value: Any) -> np.ndarray:
    try:
        array = np.asarray(value := _unmasked(value))
    except ValueError:  # ragged
        return np.fromiter(value, object)
    return np.asarray(value, object) if array.dtype.kind in "US" else array


def _numbers(where: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "biu":
        return array
    if array.dtype.kind == "f" or (array.dtype.kind == "V" and array.dtype.names is None):
        return array.astype(float)
    items, shapes = array, {np.shape(item) for item in array.flat if not _is_gap(item)}
    if len(shapes) == 1 and shapes != {()}:  # a column of rows
        gap = np.full(shapes.pop(), np.nan)
        return _numbers(where, _cells([gap if _is_gap(row) else row for row in items]))
    is_gap = np.vectorize(_is_gap, otypes=[bool])(items)
    is_real = np.vectorize(
        lambda v: isinstance(v, numbers.Number | np.bool_) and not isinstance(v, complex),
        otypes=[bool],
    )(items) & (items.dtype.kind == "O")
    if not (is_gap | is_real).all():
        raise _refuse(where, items, ~(is_gap | is_real))
    is_whole = all(isinstance(v, numbers.Integral) and abs(int(v)) < 2**63 for v in items.flat)
    return np.where(is_gap, np.nan, items).astype(int if is_whole else float)


def is_flat_dataset(value: Any) -> bool:
    """An xarray Dataset along time alone is a frame."""
    return hasattr(value, "data_vars") and len(value.sizes) == 1


def _narwhals() -> Any:
    import narwhals.stable.v2  # slow to import, and not needed for plain arrays

    return narwhals.stable.v2


def _plainer(value: Any) -> Any:
    """The objects that narwhals does not take, as ones that it or NumPy does."""
    library, kind = type(value).__module__.split(".")[0], type(value).__name__
    if is_flat_dataset(value):
        return value.reset_coords(drop=True).to_dataframe()
    if library == "xarray":
        if kind == "Dataset":
            value = value.to_dataarray(name="values").transpose(..., "variable")
        times = [dim for dim in value.dims if value[dim].dtype.kind in "Mm"]
        value = value.transpose(*times[:1], ...)
        return value.to_pandas() if value.ndim in (1, 2) else value.to_numpy()
    if library == "pyarrow" and kind == "RecordBatch":
        return sys.modules[library].table(value)
    if library == "pyarrow" and kind.endswith("Array") and kind != "ChunkedArray":
        return sys.modules[library].chunked_array([value])
    if library == "pandas" and kind == "DataFrame" and not value.columns.is_unique:
        repeats = value.columns.duplicated(keep=False)
        names = [f"{name} ({i})" if repeats[i] else name for i, name in enumerate(value.columns)]
        return value.set_axis(names, axis=1)
    return value


def is_frame(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array | list | tuple | dict | numbers.Number):
        return False
    nw = _narwhals()
    frame = nw.from_native(_plainer(value), pass_through=True)
    return isinstance(frame, nw.DataFrame | nw.LazyFrame)


def _column_cells(column: Any) -> np.ndarray:
    """NumPy is not told of every kind of gap, such as one in an Arrow dictionary."""
    cells, is_gap = _cells(column.to_numpy()), column.is_null().to_numpy()
    if not is_gap.any() or cells.ndim > 1 or cells.dtype.kind in "Mm":
        return cells
    return np.where(is_gap, np.nan if cells.dtype.kind in "biuf" else np.array(None), cells)


def _of_columns(name: str, value: Any) -> Table:
    """A frame without a date index takes its first column of dates as one."""
    nw, cells = _narwhals(), {}
    index, is_series = nw.maybe_get_index(value), isinstance(value, nw.Series)
    dates, is_empty = None if index is None else labels.of_index(name, index), True
    for column in [value] if is_series else value.iter_columns():
        if dates is None and not is_series and (dates := labels.of_column(name, column)):
            continue
        cells[column.name], is_empty = _column_cells(column), is_empty & column.is_null().to_numpy()
    if not cells:
        raise ValueError(f"`{name}` has no column of numbers. Give at least one.")
    title = f"Column {value.name!r} of `{name}`" if is_series and value.name else None
    table = Table(name, cells[value.name] if is_series else cells, dates, index, title=title)
    if dates is None or not (is_undated := np.isnat(dates.instants)).any():
        return table
    for row in np.flatnonzero(is_undated & ~np.asarray(is_empty))[:1]:
        raise ValueError(f"`{name}` has no date at index {row}. Fill it in, or drop that row.")
    # Wholly empty rows, as a spreadsheet leaves at the end of a file.
    kept = np.flatnonzero(~is_undated)
    return dataclasses.replace(table.rows(kept), index=None if index is None else index[kept])


def is_single(value: Any) -> bool:
    """Whether it is one cell."""
    is_cell = isinstance(value, numbers.Number | str | np.generic) or _is_gap(value)
    return is_cell or getattr(value, "shape", None) == ()


def read(name: str, value: Any) -> Table:
    if isinstance(value, Table):
        return value
    if isinstance(value, list | tuple):
        value = [item.values if isinstance(item, Table) else item for item in value]
    if _checks.is_traced(value):
        return Table(name, jnp.asarray(value))
    if not isinstance(value, np.ndarray | jax.Array | list | tuple):
        nw = _narwhals()
        value = nw.from_native(_plainer(value), pass_through=True, allow_series=True)
        value = value.collect() if isinstance(value, nw.LazyFrame) else value
        if isinstance(value, nw.DataFrame | nw.Series):
            return _of_columns(name, value)
    if (cells := _cells(value)).ndim == 0:
        _numbers(f"`{name}`", cells)
        raise ValueError(f"`{name}` is a single number. Give one row for each time step.")
    return Table(name, cells)


def _opened(name: str, value: Any) -> Any:
    if isinstance(value, Mapping) and not is_flat_dataset(value):
        return {key: _opened(f"{name}[{key!r}]", item) for key, item in value.items()}
    return value if is_single(value) else read(name, value)


def opened(name: str, value: Any) -> Any:
    """One cell, a table or a dict of those. Or a list of them, which only a model can interpret."""
    if not isinstance(value, list | tuple) or not value:
        return _opened(name, value)
    return [_opened(f"{name}[{i}]", item) for i, item in enumerate(value)]
