"""Results that have one row for each time step. The axis shows `time`, or else their dates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qngp_jax.plot._axes import or_new
from qngp_jax.statespace import dates, tables


def _field(result: Any, name: str) -> np.ndarray:
    if isinstance(result, list):
        raise TypeError("`result` holds several series. Pass one of them.")
    if getattr(result, name, None) is None:
        remedy = (
            "Give the model's observation a `sample` method."
            if name == "residuals" and hasattr(result, name)
            else "Pass the result of qn.particle_filter."
        )
        raise TypeError(f"`result` has no `{name}`. {remedy}")
    return np.asarray(getattr(result, name))


def _column(values: np.ndarray, component: int) -> np.ndarray:
    columns = values.reshape(len(values), -1)
    if not 0 <= component < columns.shape[1]:
        raise ValueError(f"`component` must lie in [0, {columns.shape[1] - 1}], not {component}.")
    return columns[:, component]


def _axis(time: Any, length: int, result: Any = None) -> np.ndarray:
    time = getattr(result, "time", None) if time is None else time
    time = np.arange(length) if time is None else np.asarray(time)
    if time.dtype.kind == "m":  # matplotlib has no axis for durations
        time = time / np.timedelta64(1, "s")
    if len(time) != length:
        raise ValueError(f"`time` has {len(time)} entries. Give one for each of {length} steps.")
    return time


def _band(ax: Axes, time: np.ndarray, result: Any, component: int, label: str | None) -> None:
    mean, lower, upper = (
        _column(_field(result, name), component) for name in ("mean", "lower", "upper")
    )
    (line,) = ax.plot(time, mean, lw=1.2, label=label)
    ax.fill_between(time, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
    if label:
        ax.legend()


def states(
    result: Any,
    *,
    component: int = 0,
    time: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean and band of one component, from `particle_filter`, `smooth` or `forecast`."""
    ax, result = or_new(ax), getattr(result, "states", result)
    _band(ax, _axis(time, len(_field(result, "mean")), result), result, component, label)
    ax.set(xlabel="time", ylabel="state")
    return ax


def _dates_of_both(observed: tables.Table, result: Any, count: int) -> np.ndarray | None:
    before, after = getattr(result, "past_time", None), getattr(result, "time", None)
    if observed.dates is not None:
        before = observed.dates.local
        after = dates.following(observed.dates, count) if after is None else after
    if before is None or after is None or len(before) < len(observed.values):
        return None
    return np.append(before[len(before) - len(observed.values) :], after)


def forecast(
    result: Any, y: Any = (), *, component: int = 0, time: Any = None, ax: Axes | None = None
) -> Axes:
    """A `forecast` after the observations `y`. `time` covers both."""
    ax, table, count = or_new(ax), tables.read("y", y), len(_field(result, "mean"))
    if table.dates is not None:
        table = table.rows(table.dates.order())
    past = len(table.values)
    time = _axis(_dates_of_both(table, result, count) if time is None else time, past + count)
    if past:
        ax.plot(time[:past], _column(table.values, component), "k", lw=0.8, label="observed")
    _band(ax, time[past:], result, component, "forecast")
    ax.set(xlabel="time", ylabel="observation")
    return ax


def effective_sample_size(result: Any, *, time: Any = None, ax: Axes | None = None) -> Axes:
    """Dips towards one show where the filter or smoother rests on few particles."""
    ax, sizes = or_new(ax), _field(result, "effective_sample_size")
    ax.semilogy(_axis(time, len(sizes), result), sizes, lw=1)
    ax.set_ylim(bottom=1)
    ax.set(xlabel="time", ylabel="effective sample size")
    return ax


def residuals(result: Any, *, component: int = 0, time: Any = None, ax: Axes | None = None) -> Axes:
    """Under the right model they show no pattern, and 95% lie between the dashed lines."""
    ax, values = or_new(ax), _column(_field(result, "residuals"), component)
    ax.plot(_axis(time, len(values), result), values, ".", ms=4)
    for limit in (-1.96, 1.96):
        ax.axhline(limit, color="0.4", ls="--", lw=1)
    ax.set(xlabel="time", ylabel="one-step residual")
    return ax
