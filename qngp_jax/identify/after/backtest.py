"""How well a fitted model would have forecast its own record."""

import dataclasses
import math
import numbers
import statistics
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import split_static
from qngp_jax.data import labels, records
from qngp_jax.data.prepare import Prepared
from qngp_jax.filters import frames, noise
from qngp_jax.filters.readers import scoring
from qngp_jax.filters.readers.scoring import Scored
from qngp_jax.filters.timeline import take
from qngp_jax.identify import fitting
from qngp_jax.identify.after.pooling import data_of, options_of
from qngp_jax.identify.estimate import Estimate
from qngp_jax.identify.parameterisation import flat_values
from qngp_jax.identify.table import as_html, as_text
from qngp_jax.inference._running import checked_level
from qngp_jax.inference.simulation import drawn_shape
from qngp_jax.policy import choose
from qngp_jax.programs import loops, staging

if TYPE_CHECKING:
    import pandas

FLATTERED = (
    "The parameters have seen the whole record, which flatters these scores. Use `refit_every`."
)
SCORES = "log_score", "crps", "rmse", "coverage"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """Mean scores, with a row for each horizon from one step on. It prints as a table.

    All but `log_score` have the observation's shape and names.

    Attributes:
      log_score: the log of the density that the forecast gave to what came. Higher is better.
      crps: the continuous ranked probability score, in the data's units. Lower is better.
      rmse: the root mean square error of the forecast's mean.
      coverage: the share of the observations within the band.
      count: of the forecasts.
      naive: the same for the last observed value, with a normal band from its earlier errors.
      note: what the parameters have seen.
    """

    log_score: np.ndarray
    crps: Any
    rmse: Any
    coverage: Any
    count: np.ndarray
    naive: "Backtest | None"
    note: str
    _first_series: dict[str, Any]  # by the row that is forecast and the horizon, for a plot

    def _columns(self) -> dict[str, np.ndarray]:
        return {
            f"{prefix}{score}_{name}".rstrip("_").replace("_[", "["): column
            for score in SCORES
            for prefix, own in (("", self), ("naive_", self.naive))
            for name, column in frames.columns(own and getattr(own, score)).items()
        }

    def to_frame(self) -> "pandas.DataFrame":
        """The table, in pandas."""
        horizons = np.arange(1, len(self.count) + 1)
        return frames.frame(self._columns() | {"count": self.count}, horizons, "horizon")

    def _cells(self) -> list[list[str]]:
        rows = enumerate(zip(*(found := self._columns()).values(), strict=True), 1)
        return [["horizon", *found], *([str(i), *(f"{x:.4g}" for x in row)] for i, row in rows)]

    def __repr__(self) -> str:
        return as_text(self._cells(), [self.note])

    def _repr_html_(self) -> str:
        return as_html(self._cells(), [self.note])


def _first_row(start: Any, length: int, dates: Any) -> int:
    if start is None:
        return max(1, length // 2)
    if isinstance(start, numbers.Real):
        return _checks.positive_integer("start", start + length * (start < 0))
    if dates is None:
        raise TypeError(f"`start` is {start!r}, but the data have no dates. Give a row's number.")
    try:
        date = labels.of_value("start", start)
    except ValueError:
        raise ValueError(
            f'`start` must be a row\'s number, or a date such as "2020-03-01", not {start!r}.'
        ) from None
    return max(1, int(np.searchsorted(dates.local, date)))


def _naive(y: np.ndarray, horizon: int, level: float) -> Scored:
    from scipy.special import erf  # slow to import, and seldom needed

    rows = np.arange(len(y))[:, None]
    seen = np.maximum.accumulate(np.where(np.isnan(y), 0, rows), axis=0)
    last = np.vstack([np.nan * y[:1], np.take_along_axis(y, seen, axis=0)[:-1]])[:, None]
    errors = _targets(y, horizon) - last
    sums, counts = (np.cumsum(a, axis=0) for a in (np.nan_to_num(errors**2), np.isfinite(errors)))
    known = rows - 1 - np.arange(horizon)[None]  # the last origin whose error has been seen
    places = known.clip(0), np.arange(horizon)[None]
    std = np.where(known[..., None] >= 0, np.sqrt(sums[places] / counts[places]), np.nan)
    z, margin = errors / std, statistics.NormalDist().inv_cdf((1 + level) / 2) * std
    density = -(z**2) / 2 - np.log(std * math.sqrt(2 * math.pi))
    crps = errors * erf(z / 2**0.5) + std * (2**0.5 * np.exp(-(z**2) / 2) - 1) / math.pi**0.5
    log_score = np.where(np.isnan(errors), 0, density).sum(axis=2)
    return Scored(log_score, last + 0 * errors, last - margin, last + margin, crps)


def _targets(y: np.ndarray, horizon: int) -> np.ndarray:
    padded = np.vstack([y, np.full((horizon, y.shape[1]), np.nan)])
    return padded[np.add.outer(np.arange(len(y)), np.arange(horizon))]


def _summarised(data: Prepared, each: list[Scored], targets: list[Any], **others: Any) -> Backtest:
    """`targets` are NaN wherever nothing is to be scored."""
    found, y = jax.tree.map(lambda *own: np.concatenate(own), *each), np.concatenate(targets)
    is_scored = np.isfinite(y) & np.isfinite(found.mean)

    def mean(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        wanted = wanted & ~np.isnan(values)
        return np.where(wanted, values, 0).sum(axis=0) / wanted.sum(axis=0)

    def named(values: np.ndarray) -> Any:
        return data.layout.by_name(values.reshape(len(values), *data.series[0].y.shape[1:]))

    is_covered = np.where(np.isnan(found.lower), np.nan, (found.lower <= y) & (y <= found.upper))
    squares, crps = mean((found.mean - y) ** 2, is_scored), mean(found.crps, is_scored)
    shown = {
        name: np.where(np.isnan(targets[0]), np.nan, getattr(each[0], name))
        for name in ("mean", "lower", "upper")
    }
    time, names = data.dates[0] and data.dates[0].local, list(frames.columns(named(y[0]), "y"))
    return Backtest(
        log_score=mean(found.log_score, is_scored.any(axis=2)),
        crps=named(crps),
        rmse=named(np.sqrt(squares)),
        coverage=named(mean(is_covered, is_scored)),
        count=is_scored.any(axis=2).sum(axis=0),
        _first_series=shown | {"y": data.series[0].y, "time": time, "names": names},
        **others,
    )


def _refits(fit: Estimate, call: dict[str, Any], data: Prepared, firsts: Any, every: int) -> Any:
    """Each stretch's offset and parameters. The first climbs from the user's own start."""
    start, static = (
        (fit._options or {}).get("start", flat_values(fit.params)),
        split_static(fit.params)[1],
    )
    params = None if start is None else static.joined(fit._layout.to_tree(start))
    held = dict(zip(fit.names, flat_values(fit.params), strict=True))
    fixed, failures = {name: held[name] for name in fit._held_names}, 0
    longest = max(len(one.y) - first for one, first in zip(data.series, firsts, strict=True))
    for offset in range(0, longest, every):
        cut = [records.first_rows(*pair) for pair in zip(data.tables, firsts + offset, strict=True)]
        given = records.as_given(data, cut, data.is_panel)
        own = fitting.again(fit, call | given, params=params, fixed=fixed, stderr=False)
        params, failures = fitting.inside(own), failures + (not own.converged)
        yield offset, split_static(own.params)[0]
    if failures:
        _checks.warn(f"{failures} of the backtest's fits did not converge. Try a later `start`.")


def of(
    fit: Estimate,
    horizon: int,
    start: Any,
    every: Any,
    level: float,
    key: Any,
    count: Any,
    model: Any,
) -> Backtest:
    horizon, level = _checks.positive_integer("horizon", horizon), checked_level(level)
    every = None if every is None else _checks.positive_integer("refit_every", every)
    with fit._precision(), np.errstate(all="ignore"):
        call = fit._call("backtest", model, key, count)
        data, seed = data_of(call), noise.seed_of(call["key"])
        lengths, filter = (
            np.array([len(one.y) for one in data.series]),
            choose.for_call(data, options_of(call)).filter,
        )
        firsts = np.array(
            [_first_row(start, *own) for own in zip(lengths, data.dates, strict=True)]
        )
        if (firsts + horizon > lengths).all():
            raise ValueError(
                f"From the row {firsts.min()} of {lengths.max()}, nothing is left to forecast "
                f"{horizon} steps ahead. Lower `start` or `horizon`."
            )
        size, width = loops.capacity(horizon, 8), math.prod(drawn_shape(data.model))
        _checks.fits_in_memory(
            "This backtest", 100 * lengths.sum() * size * width, "Lower `horizon`."
        )
        found: list[Any] = [None] * len(lengths)
        stretches = _refits(fit, call, data, firsts, every) if every else [(0, data.params)]
        for offset, params in stretches:
            with staging.on_host():
                for i, first in enumerate(firsts + offset):
                    rows = take(filter.panel(data.series[i : i + 1], params), 0)
                    span = np.array([first, first + (every or lengths[i]) - 1, horizon], np.int32)
                    given = (
                        rows,
                        noise.varied(seed, i),
                        filter.vague_start(params, rows),
                        span,
                        level,
                    )
                    new = scoring.from_each_row(filter.tracker, params, *given, size=size)
                    new = Scored(*(np.array(part, float)[: lengths[i], :horizon] for part in new))
                    for part, old in zip(new, found[i] or (), strict=False):
                        part[:first] = old[:first]
                    found[i] = new
        ys = [np.asarray(one.y, float).reshape(len(one.y), -1) for one in data.series]
        targets = [_targets(y, horizon) for y in ys]
        for own, first, scored in zip(targets, firsts, found, strict=True):
            own[:first], own[np.isinf(scored.upper)] = np.nan, np.nan
        note = f"The parameters were fitted to earlier rows alone, every {every} rows."
        note = note if every else FLATTERED
        naive = [_naive(y, horizon, level) for y in ys]
        plain = _summarised(data, naive, targets, naive=None, note="The last observed value.")
        return _summarised(data, found, targets, naive=plain, note=note)
