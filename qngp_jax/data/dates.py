"""The dates of a series' rows: their order, those that are absent, and those that come next."""

import dataclasses
import datetime
import functools
import sys
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
# Counted from Monday, each with the days of data that it takes to be sure of it.
WEEKENDS = (((5, 6), 0), ((4, 5), 21), ((6,), 21))
LONGEST_HOLIDAY = 7  # trading days
HOLIDAY_SHARE = 0.1
LARGEST_GRID = 10**7


@dataclasses.dataclass(frozen=True, eq=False)
class Dates:
    instants: np.ndarray
    local: np.ndarray  # as a clock on the wall shows them, in their time zone
    zone: datetime.tzinfo | None = None
    frequency: Any = None  # that a pandas index has declared

    def __getitem__(self, index: Any) -> "Dates":
        return dataclasses.replace(self, instants=self.instants[index], local=self.local[index])

    def __len__(self) -> int:
        return len(self.instants)

    def then(self, later: "Dates") -> "Dates":
        instants, local = (
            np.append(self.instants, later.instants),
            np.append(self.local, later.local),
        )
        return Dates(instants, local, self.zone)

    def order(self) -> np.ndarray:
        """Oldest first. Rows with the same date keep the direction of the rest."""
        steps = np.diff(self.instants).astype(np.int64)
        if (steps <= 0).all() and steps.any():
            return np.arange(len(self))[::-1]
        return np.argsort(self.instants, kind="stable")


def shown(date: Any) -> str:
    if isinstance(date, np.timedelta64):
        return str(date.item())
    return str(np.datetime_as_string(date, unit="auto")).replace("T", " ")


class Calendar(NamedTuple):
    """The rule that a regular series of dates follows."""

    absent: list[Any]  # the first date of each gap
    num_absent: int
    following: Callable[[int], np.ndarray]
    step: Any = None  # if all are equal


def _usual_step(steps: np.ndarray) -> int | None:
    """The shortest common step, if nearly all are multiples of it."""
    is_near = np.abs(steps / np.quantile(steps, 1 / 8, method="lower") - 1) < 0.1
    step = int(np.quantile(steps[is_near], 0.5, method="lower"))
    multiples = steps / step
    fits = (np.abs(multiples - np.rint(multiples)) < 0.15) & (multiples > 0.5)
    return step if is_near.mean() >= 1 / 4 and fits.mean() >= 0.9 else None


def _monthly(dates: np.ndarray, slack: int) -> Calendar | None:
    """Months, quarters or years, each within `slack` days of one place in its month."""
    if dates.dtype.kind != "M":
        return None
    months = dates.astype("M8[M]")
    from_start, from_end = dates - months, (months + MONTH) - dates
    steps, spreads = np.diff(months).astype(int), (np.ptp(from_start), np.ptp(from_end))
    if not steps.all() or min(spreads) > slack * DAY or (step := _usual_step(steps)) is None:
        return None

    def trading_day(months: np.ndarray) -> np.ndarray:
        """The first or the last weekday of each."""
        if spreads[1] < spreads[0] or from_end.max() < from_start.min():
            day = np.busday_offset((months + MONTH) - DAY, 0, "backward")
        else:
            day = np.busday_offset(months, 0, "forward")
        return day + _time_of_day(dates[-1:])

    def within(months: np.ndarray) -> np.ndarray:
        if min(spreads) and np.mean(trading_day(dates.astype("M8[M]")) == dates) > 0.7:
            return trading_day(months)
        if spreads[1] < spreads[0] or (from_end <= DAY).all():
            return (months + MONTH) - from_end.min()
        return np.minimum(months + from_start.min(), (months + MONTH) - DAY)

    skipped = np.rint(steps / step).astype(int) - 1
    return Calendar(
        list(within(months[:-1][skipped > 0] + step * MONTH)),
        int(skipped.clip(0).sum()),
        lambda count: within(months[-1] + step * MONTH * np.arange(1, count + 1)),
    )


def _weekday(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("M8[D]").astype(int) + 3) % 7


def _time_of_day(dates: np.ndarray) -> np.ndarray:
    return dates - dates.astype("M8[D]")


def _trading(dates: np.ndarray, step: Any) -> Calendar | None:
    """Closed at weekends, and perhaps at night. Holidays are no gaps."""
    if dates.dtype.kind != "M" or DAY % step or np.ptp(dates) / step > LARGEST_GRID:
        return None
    days, weekdays = np.unique(dates.astype("M8[D]")), _weekday(dates)
    span = np.ptp(days) / DAY
    closed = [end for end, least in WEEKENDS if span >= least and not np.isin(weekdays, end).any()]
    if not closed or len(days) < 2:
        return None

    def is_open(grid: np.ndarray) -> np.ndarray:
        is_weekday = ~np.isin(_weekday(grid), closed[0])
        return is_weekday & np.isin(_time_of_day(grid), _time_of_day(dates))

    grid = np.arange(dates[0], dates[-1], step)
    opened = grid[is_open(grid)]
    absent = np.setdiff1d(opened, dates)
    if len(opened) == len(grid) and len(absent):  # no weekend lies within, to show the rule
        return None
    week = [int(day not in closed[0]) for day in range(7)]
    skipped = np.busday_count(days[:-1], days[1:], week) - 1
    if skipped.max() <= LONGEST_HOLIDAY and skipped.sum() <= 3 + HOLIDAY_SHARE * len(days):
        after = np.searchsorted(dates, absent)
        absent = absent[dates[after].astype("M8[D]") == dates[after - 1].astype("M8[D]")]

    def following(count: int) -> np.ndarray:
        each_day = len(np.unique(_time_of_day(dates)))
        grid = np.arange(dates[-1] + step, dates[-1] + (2 * count // each_day + 7) * DAY, step)
        return grid[is_open(grid)][:count]

    return Calendar(list(absent), len(absent), following)


def _even(dates: np.ndarray, shift: Any) -> list[Calendar | None]:
    """Equal steps, at all hours or in trading hours. `shift` makes the dates local."""
    steps = np.diff(dates)
    if (length := _usual_step(steps.astype(np.int64))) is None:
        return []
    step, local = np.array(length).astype(steps.dtype)[()], dates + shift
    skipped = np.rint(steps / step).astype(int) - 1
    always = Calendar(
        list(local[:-1][skipped > 0] + step),
        int(skipped.clip(0).sum()),
        lambda count: local[-1] + step * np.arange(1, count + 1),
        step,
    )
    return [always, _trading(local, step) if always.num_absent else None]


def calendar_of(dates: Dates) -> Calendar | None:
    """The rule that leaves the fewest of the sorted dates absent, or None if they are irregular."""
    instants, local = np.unique(dates.instants), np.unique(dates.local)
    if len(local) < 2:
        return None
    offsets = dates.local - dates.instants
    rules = [_monthly(local, 0), *_even(local, 0 * offsets[0])]
    if np.ptp(offsets):  # clocks were changed, so hours are even where days are not
        rules += _even(instants, offsets[np.searchsorted(dates.instants, instants)])
    # Month ends that avoid weekends would pass for even steps too.
    rules.insert(1 if np.ptp(np.diff(local)) > DAY else len(rules), _monthly(local, 4))
    found = [rule for rule in rules if rule is not None]
    return min(found, key=lambda rule: rule.num_absent, default=None)


def _in_zone(instant: np.datetime64, zone: datetime.tzinfo) -> datetime.datetime:
    return instant.astype("M8[us]").item().replace(tzinfo=datetime.UTC).astimezone(zone)


@functools.cache
def _zones() -> list[zoneinfo.ZoneInfo]:
    return list(map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())))


def _zone_like(dates: Dates) -> datetime.tzinfo | None:
    """Offsets that change name no zone, but one that changed with them foretells the next."""
    changes = np.flatnonzero(np.diff(dates.local - dates.instants))[-4:]
    around = dates[np.append(changes, [*(changes + 1), -1])]
    for zone in _zones() if len(changes) else ():
        clocks = [_in_zone(instant, zone).replace(tzinfo=None) for instant in around.instants]
        if clocks == around.local.tolist():
            return zone
    return None


def following(dates: Dates | None, count: int) -> np.ndarray | None:
    """The next local dates, if there is a rule for them."""
    if dates is not None and dates.frequency is not None:
        last = _in_zone(dates.instants[-1], dates.zone) if dates.zone else dates.local[-1]
        ahead = sys.modules["pandas"].date_range(last, periods=count + 1, freq=dates.frequency)
        return np.asarray(ahead.tz_localize(None), "M8[us]")[1:]
    if dates is None or (calendar := calendar_of(dates)) is None:
        return None
    # Hours pass evenly when the clocks change, unless the past shows that they go by the clock.
    kinds = [len(np.unique(np.diff(times))) for times in (dates.local, dates.instants)]
    is_even = calendar.step and calendar.step % DAY and kinds[0] >= kinds[1]
    if not is_even or not (zone := dates.zone or _zone_like(dates)):
        return calendar.following(count)
    instants = dates.instants[-1] + calendar.step * np.arange(1, count + 1)
    return np.array([_in_zone(t, zone).replace(tzinfo=None) for t in instants], "M8[us]")


def irregularity(name: str, dates: Dates) -> str | None:
    """What is absent or repeated in sorted dates that are otherwise regular."""
    calendar, repeats = (
        calendar_of(dates),
        dates.local[1:][dates.instants[1:] == dates.instants[:-1]],
    )
    if calendar is None or dates.frequency is not None:
        return None
    rule = "The model takes one step for each row."
    otherwise = "If it allows for uneven steps, pass the values without their dates."
    if len(repeats):
        return (
            f"`{name}` repeats the date {shown(repeats[0])} ({len(repeats)} in all). {rule} "
            f"Drop or combine those rows, or pass several series as a list. {otherwise}"
        )
    if calendar.num_absent:
        return (
            f"`{name}` has no row for {shown(calendar.absent[0])} ({calendar.num_absent} absent in "
            f"all). {rule} Add those dates with NaN, as pandas' asfreq or reindex does. {otherwise}"
        )
    return None
