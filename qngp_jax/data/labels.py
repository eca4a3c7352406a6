"""Dates from the labels of rows: any kind of index, any ordinary spelling, any time zone."""

import contextlib
import contextvars
import datetime
import re
import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np

from qngp_jax import _checks
from qngp_jax.data.dates import Dates, calendar_of

# Without these a label is no date, whatever a parser would make of it: "1-2", "10.5", "May".
DATE_LIKE = re.compile(
    r"\d{4}[-/.]\d\d?(?![\d.])|\d\d?([-/.])\d\d?\1\d\d|\d{4}\.\d\d?\.\d|\d\d?[-/]\d{4}$"
    r"|^\d{8}(T|$)|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d",
    re.IGNORECASE,
)
DAY_AND_MONTH = re.compile(r"(?<![\d:/.-])(\d\d?)([-/.])(\d\d?)\2(\d\d+)")
PERIODS = (  # which are rewritten in ISO's own spelling
    (r"(\d{4})[- ]?Q([1-4])", lambda m: f"{m[1]}-{3 * int(m[2]) - 2:02}-01"),
    (r"Q([1-4])[- ]?(\d{4})", lambda m: f"{m[2]}-{3 * int(m[1]) - 2:02}-01"),
    (r"(\d{4})[-/M](\d\d?)", lambda m: f"{m[1]}-{int(m[2]):02}-01"),
)
YEARS = range(1000, 2500)
AS_GIVEN = "so the rows are taken in the order given"
_NEAR = contextvars.ContextVar[Any]("near", default=None)


@contextlib.contextmanager
def near(known: Dates | None) -> Iterator[None]:
    """Where text leaves day and month open, it is read as the dates nearest to the end of these."""
    token = _NEAR.set(known.local[-1] if known and known.local.dtype.kind == "M" else None)
    try:
        yield
    finally:
        _NEAR.reset(token)


def _is_gap(label: Any) -> bool:
    if isinstance(label, str):
        return not label.strip()
    return label is None or type(label).__name__ == "NAType" or label != label


def _of_moments(moments: list[Any]) -> Dates:
    """Python's dates or times, with None in gaps."""
    local = [m.replace(tzinfo=None) if getattr(m, "tzinfo", None) else m for m in moments]
    offsets = [m.utcoffset() if getattr(m, "tzinfo", None) else 0 for m in moments]
    zones, clock = {getattr(m, "tzinfo", None) for m in moments if m}, np.array(local, "M8[us]")
    return Dates(
        clock - np.array(offsets, "m8[us]"), clock, zones.pop() if len(zones) == 1 else None
    )


def _parsed(text: str, first: str = "month") -> datetime.datetime | None:
    """`first` says what the first of three short numbers is."""
    from dateutil import parser, tz  # slow to import, and seldom needed

    for pattern, rewritten in PERIODS:
        if match := re.fullmatch(pattern, text):
            text = rewritten(match)
    try:
        if re.match(r"\d{4}(-\d\d-|-?W|\d{4})", text):
            try:
                return datetime.datetime.fromisoformat(text)
            except ValueError:
                pass
        if not DATE_LIKE.search(text) or re.fullmatch(r"\d{4}-\d\d-\d\d|\d+", text):
            return None
        # "Jan-20" is a month, and a zone's name alone does not give its offset.
        text = re.sub(r"^([A-Za-z]{3,9})[- ](\d\d)$", r"1 \1 \2", text)
        options: dict[str, Any] = {
            "dayfirst": first == "day",
            "yearfirst": first == "year",
            "tzinfos": lambda name, offset: None if offset is None else tz.tzoffset(None, offset),
        }
        one, other = (
            parser.parse(text, default=datetime.datetime(year, 1, 1), **options) for year in (4, 8)
        )
    except (ValueError, OverflowError):
        return None
    return one if one == other else None


def _readings(name: str, texts: list[Any], pairs: list[re.Match[str]]) -> dict[str, Dates]:
    """By what comes first, for each order in which every number fits its place."""
    fits = {
        "month": all(int(match[1]) <= 12 for match in pairs),
        "day": pairs and all(int(match[3]) <= 12 for match in pairs),
        "year": pairs and all(int(m[3]) <= 12 and len(m[1]) == 2 == len(m[4]) for m in pairs),
    }
    found, unread = {}, dict[str, list[str]]()
    for first in filter(fits.get, fits):
        moments = [_parsed(text, first) if text else None for text in texts]
        read = zip(texts, moments, strict=True)
        unread[first] = [text for text, own in read if text and not (own and own.year in YEARS)]
        if not unread[first]:
            found[first] = _of_moments(moments)
    if 0 < len(fewest := min(unread.values(), key=len, default=[])) < len(texts) / 10:
        _checks.warn(
            f"`{name}` has dates among its labels, but {fewest[0]!r} is none, {AS_GIVEN}. "
            "Correct that label, or drop its row."
        )
    return found


def _share_absent(dates: Dates) -> float:
    calendar = calendar_of(dates[~np.isnat(dates.instants)])
    return np.inf if calendar is None else calendar.num_absent / len(np.unique(dates.instants))


def _plausibility(dates: Dates) -> tuple[bool, bool, bool, int]:
    """Dates that are misread skip, go to and fro, and sprawl."""
    absent = _share_absent(dates)
    instants = dates.instants[~np.isnat(dates.instants)].astype(np.int64)
    is_sorted = bool((np.diff(instants) >= 0).all() or (np.diff(instants) <= 0).all())
    return not absent, is_sorted, absent < 0.5, 0 if is_sorted else -np.ptp(instants)


def _of_text(name: str, labels: list[Any]) -> Dates | None:
    texts = [label and label.strip() for label in labels]
    if not any(map(_parsed, filter(None, texts[:3] + texts[-3:]))):
        return None
    pairs = [m for text in filter(None, texts) if (m := DAY_AND_MONTH.search(text))]
    if not (found := _readings(name, texts, pairs)):
        return None
    if (known := _NEAR.get()) is not None:
        return min(found.values(), key=lambda own: np.nanmax(np.abs(own.local - known)))
    # A short year seldom comes first, so that reading must be the better one outright.
    if (rare := found.pop("year", None)) and all(
        _plausibility(rare) > _plausibility(own) for own in found.values()
    ):
        return rare
    readings = list(found.values())
    if np.array_equal(readings[0].local, readings[-1].local, equal_nan=True):
        return readings[0]
    if len(readings := [own for own in readings if not _share_absent(own)]) == 1:
        return readings[0]
    _checks.warn(
        f"The dates of `{name}`, such as {pairs[0].string!r}, do not show which number is the day "
        f"and which the month, {AS_GIVEN}. Convert them, as with pandas.to_datetime(dayfirst=True)."
    )
    return None


def _zone(name: str) -> datetime.tzinfo | None:
    try:
        return zoneinfo.ZoneInfo(name)
    except (ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):  # a fixed offset
        return None


def of_column(name: str, column: Any) -> Dates | None:
    """From a narwhals series, if it holds dates. Gaps are NaT."""
    import narwhals.stable.v2 as nw

    if not len(column) or column.dtype.is_numeric():
        return None
    if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        local = column.dt.replace_time_zone(None).to_numpy()
        both = (np.asarray(dates, "M8[us]") for dates in (instants, local))
        return Dates(next(both), next(both), _zone(column.dtype.time_zone))
    if column.dtype == nw.Datetime:
        return Dates(dates := np.asarray(column.to_numpy(), "M8[us]"), dates)
    items = column.to_list()
    if isinstance(items[0], list | tuple | np.ndarray):
        return None
    items = [None if _is_gap(item) else item for item in items]
    items = [item.to_timestamp() if hasattr(item, "asfreq") else item for item in items]
    kinds = {type(item) for item in items if item is not None}
    if kinds and all(issubclass(kind, datetime.date) for kind in kinds):
        return _of_moments(items)
    return _of_text(name, items) if kinds and all(issubclass(k, str) for k in kinds) else None


def of_index(name: str, index: Any) -> Dates | None:
    """From a pandas index. One with several levels has the dates of the first that holds any."""
    import narwhals.stable.v2 as nw

    if index.nlevels > 1:
        levels = map(index.get_level_values, range(index.nlevels))
        return next(filter(None, (of_index(name, level) for level in levels)), None)
    if not len(index):
        return None
    if hasattr(index, "categories"):
        index = index.categories.take(index.codes, allow_fill=True).where(index.codes >= 0)
    if hasattr(index, "left"):  # intervals
        index = index.left
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    if index.dtype.kind == "m":
        return Dates(times := np.asarray(index, "m8[us]"), times)
    dates = of_column(name, nw.from_native(index.to_series(), series_only=True))
    if dates is None or not hasattr(index, "tz"):
        return dates
    frequency = index.freq and index.freq * int(np.sign(index.freq.n))
    return Dates(dates.instants, dates.local, index.tz, frequency)


def concern_about(name: str, index: Any) -> list[str]:
    """For an index without dates. Row numbers have no name, and reversing those is deliberate."""
    first = index[0] if len(index) > 2 else None
    is_years = isinstance(first, int | np.integer) and index.min() in YEARS and index.max() in YEARS
    is_number = isinstance(first, int | float | np.number)
    is_foreign = hasattr(first, "calendar") or isinstance(first, datetime.time)
    is_time = is_years or is_foreign or isinstance(first, tuple) or (is_number and index.name)
    if not is_time or index.is_monotonic_increasing:
        return []
    return [
        f"The index of `{name}` holds no dates that can be read, and is not in increasing order, "
        f"{AS_GIVEN}. If it is the time, sort by it; if not, drop it with reset_index(drop=True)."
    ]


def of_value(name: str, value: Any) -> np.datetime64:
    """One date, in any form that a label may have, as a clock on the wall shows it."""
    if isinstance(value, str):
        found = _of_text(name, [value])
        if found is None:
            raise ValueError(f"{value!r} is no date")
        return found.local[0]
    value = value.start_time if hasattr(value, "start_time") else value  # a pandas period
    return np.datetime64(value.replace(tzinfo=None) if hasattr(value, "tzinfo") else value)
