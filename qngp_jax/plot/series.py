"""Results that have one row for each time step. `time` replaces the index on the axis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qngp_jax.plot._axes import or_new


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


def _axis(time: Any, length: int) -> np.ndarray:
    time = np.arange(length) if time is None else np.asarray(time)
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
    _band(ax, _axis(time, len(_field(result, "mean"))), result, component, label)
    ax.set(xlabel="time", ylabel="state")
    return ax


def forecast(
    result: Any, y: Any = (), *, component: int = 0, time: Any = None, ax: Axes | None = None
) -> Axes:
    """A `forecast` after the observations `y`. `time` covers both."""
    ax, past = or_new(ax), len(y)
    time = _axis(time, past + len(_field(result, "mean")))
    if past:
        ax.plot(
            time[:past], _column(np.asarray(y, float), component), "k", lw=0.8, label="observed"
        )
    _band(ax, time[past:], result, component, "forecast")
    ax.set(xlabel="time", ylabel="observation")
    return ax


def effective_sample_size(result: Any, *, time: Any = None, ax: Axes | None = None) -> Axes:
    """Dips towards one show where the filter or smoother rests on few particles."""
    ax, sizes = or_new(ax), _field(result, "effective_sample_size")
    ax.semilogy(_axis(time, len(sizes)), sizes, lw=1)
    ax.set_ylim(bottom=1)
    ax.set(xlabel="time", ylabel="effective sample size")
    return ax


def residuals(result: Any, *, component: int = 0, time: Any = None, ax: Axes | None = None) -> Axes:
    """Under the right model they show no pattern, and 95% lie between the dashed lines."""
    ax, values = or_new(ax), _column(_field(result, "residuals"), component)
    ax.plot(_axis(time, len(values)), values, ".", ms=4)
    for limit in (-1.96, 1.96):
        ax.axhline(limit, color="0.4", ls="--", lw=1)
    ax.set(xlabel="time", ylabel="one-step residual")
    return ax
