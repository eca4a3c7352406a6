"""Arrays, lists and the tables of pandas, polars, Arrow and xarray, as numbers with labels."""

import dataclasses
import datetime
import numbers
import re
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.data.dates import Dates

ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([ T]\d{2}:\d{2}(:\d{2}(\.\d+)?)?)?)?")
DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+(e[-+]?\d+)?\s*", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    name: str  # of the argument
    values: Any  # with NaN in every gap; in full precision, unless traced
    columns: dict[Any, np.ndarray] | None = None  # of a frame, each in its own type
    dates: Dates | None = None
    index: Any = None  # pandas' labels of the rows, where they are no dates
    is_constant: bool = False  # an input that was given once for all rows

    def rows(self, order: np.ndarray) -> "Table":
        columns = self.columns and {name: column[order] for name, column in self.columns.items()}
        dates = self.dates and self.dates[order]
        return Table(self.name, self.values[order], columns, dates, is_constant=self.is_constant)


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


def _numbers(where: str, value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        array = np.fromiter(value, object)
    if array.dtype.kind in "biu":
        return array
    if array.dtype.kind == "f" or (array.dtype.kind == "V" and array.dtype.names is None):
        return array.astype(float)
    items = np.asarray(value, object) if array.dtype.kind in "US" else array
    shapes = {np.shape(item) for item in items.flat}
    if len(shapes) == 1 and shapes != {()}:  # a column of rows
        return _numbers(where, items.tolist())
    is_gap = np.vectorize(_is_gap, otypes=[bool])(items)
    is_real = np.vectorize(
        lambda v: isinstance(v, numbers.Number | np.bool_) and not isinstance(v, complex),
        otypes=[bool],
    )(items) & (items.dtype.kind == "O")
    if not (is_gap | is_real).all():
        raise _refuse(where, items, ~(is_gap | is_real))
    is_whole = all(isinstance(v, numbers.Integral) and abs(int(v)) < 2**63 for v in items.flat)
    return np.where(is_gap, np.nan, items).astype(int if is_whole else float)


def _dates(name: str, column: Any) -> Dates | None:
    """From a narwhals series, if it holds dates."""
    nw = _narwhals()
    if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        local = column.dt.replace_time_zone(None).to_numpy()
    elif column.dtype in (nw.Datetime, nw.Date, nw.Object) and len(column):
        instants = local = column.to_numpy()
        if column.dtype == nw.Object and not all(isinstance(v, datetime.date) for v in local):
            return None
    else:
        return None
    return _checked(name, *(np.asarray(dates, "M8[us]") for dates in (instants, local)))


def _checked(name: str, instants: np.ndarray, local: np.ndarray) -> Dates:
    for row in np.flatnonzero(np.isnat(instants))[:1]:
        raise ValueError(f"`{name}` has no date at index {row}. Fill it in, or drop that row.")
    return Dates(instants, local)


def _index_dates(name: str, index: Any) -> Dates | None:
    if index.nlevels > 1 or not len(index):
        return None
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    if index.dtype.kind == "m":
        return _checked(name, *[np.asarray(index, "m8[us]")] * 2)
    if all(isinstance(label, str) and ISO_DATE.fullmatch(label) for label in index):
        return _checked(name, *[np.array(list(index), "M8[us]")] * 2)
    return _dates(name, _narwhals().from_native(index.to_series(), series_only=True))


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
        return value.set_axis(range(value.shape[1]), axis=1)
    return value


def is_frame(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array | list | tuple | dict | Table | numbers.Number):
        return False
    nw = _narwhals()
    frame = nw.from_native(_plainer(value), pass_through=True)
    return isinstance(frame, nw.DataFrame | nw.LazyFrame)


def _of_frame(name: str, frame: Any, dates: Dates | None, only: list[Any] | None) -> Table:
    for absent in (key for key in only or () if key not in frame.columns):
        raise ValueError(f"`{name}` has no column {absent!r}, only {frame.columns}. Add it.")
    columns = {}
    for column in frame.iter_columns():
        if dates is None and (dates := _dates(name, column)) is not None:
            continue
        if only is not None and column.name not in only:
            continue
        columns[column.name] = _numbers(f"Column {column.name!r} of `{name}`", column.to_numpy())
    if not columns:
        raise ValueError(f"`{name}` has no column of numbers. Give at least one.")
    return Table(name, np.column_stack(list(columns.values())), columns, dates)


def read(name: str, value: Any, only: list[Any] | None = None) -> Table:
    """A frame without a date index takes its first column of dates as one.

    Given `only`, its other columns are ignored.
    """
    if isinstance(value, Table):
        return value
    if _checks.is_traced(value):
        return Table(name, jnp.asarray(value))
    if isinstance(value, np.ndarray | jax.Array | list | tuple):
        return _of_array(name, value)
    nw = _narwhals()
    value = nw.from_native(_plainer(value), pass_through=True, allow_series=True)
    if isinstance(value, nw.LazyFrame):
        value = value.collect()
    if isinstance(value, nw.DataFrame | nw.Series):
        index = nw.maybe_get_index(value)
        dates = None if index is None else _index_dates(name, index)
        if isinstance(value, nw.DataFrame):
            table = _of_frame(name, value, dates, only)
        else:
            where = f"Column {value.name!r} of `{name}`" if value.name else f"`{name}`"
            table = Table(name, _numbers(where, value.to_numpy()), None, dates)
        return table if table.dates else dataclasses.replace(table, index=index)
    return _of_array(name, value)


def _of_array(name: str, value: Any) -> Table:
    values = _numbers(f"`{name}`", value)
    if values.ndim == 0:
        raise ValueError(f"`{name}` is a single number. Give one row for each time step.")
    return Table(name, values)


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    if isinstance(value, numbers.Number | str | np.generic) or _is_gap(value):
        return ()
    return (
        value.shape if isinstance(value, np.ndarray | jax.Array) else read(name, value).values.shape
    )
