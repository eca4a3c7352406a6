"""Results that have one row for each time step. The axis shows `time`, or else their dates."""

import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter
from matplotlib.pyplot import subplots

from qngp_jax import _checks
from qngp_jax.data import dates, tables
from qngp_jax.model.constraints import Names
from qngp_jax.plot._axes import or_new

MOST_VALUES = 10  # as many as there are colours


def _field(result: Any, name: str) -> Any:
    if isinstance(result, list):
        raise TypeError("`result` holds several series. Pass one of them.")
    if getattr(result, name, None) is None:
        remedy = (
            "Give the model's observation a `sample` method."
            if name == "residuals" and hasattr(result, name)
            else "Pass the result of qn.particle_filter."
        )
        raise TypeError(f"`result` has no `{name}`. {remedy}")
    return getattr(result, name)


class _Place(NamedTuple):
    """Of one component, in a field that may be a pytree."""

    leaf: int
    column: int
    name: str  # empty for a plain array

    def of(self, tree: Any) -> np.ndarray:
        values = np.asarray(jax.tree.leaves(tree)[self.leaf])
        return values.reshape(len(values), -1)[:, self.column]


def _place(tree: Any, component: int | str) -> _Place:
    row = jax.tree.map(lambda leaf: np.asarray(leaf)[0], tree)
    names, leaves = Names(row), jax.tree.leaves(row)
    places = [(i, column) for i, leaf in enumerate(leaves) for column in range(leaf.size)]
    if isinstance(component, str):
        if (wanted := component.replace(" ", "")) not in names.elements:
            raise ValueError(f"`component` must be one of {names.elements}, not {component!r}.")
        component = names.elements.index(wanted)
    if not 0 <= component < len(places):
        raise ValueError(f"`component` must lie in [0, {len(places) - 1}], not {component}.")
    return _Place(*places[component], "" if "" in names.shapes else names.elements[component])


def _axis(time: Any, length: int, result: Any = None) -> np.ndarray:
    time = getattr(result, "time", None) if time is None else time
    time = np.arange(length) if time is None else np.asarray(time)
    if time.dtype.kind == "m":  # matplotlib has no axis for durations
        time = time / np.timedelta64(1, "s")
    if len(time) != length:
        raise ValueError(f"`time` has {len(time)} entries. Give one for each of {length} steps.")
    return time


def _label(ax: Axes, **settings: Any) -> None:
    """Full dates would run into each other."""
    if ax.xaxis.isDefault_majfmt and isinstance(ax.xaxis.get_major_formatter(), AutoDateFormatter):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel="time", **settings)


def _band(ax: Axes, time: np.ndarray, result: Any, place: _Place, label: str | None) -> None:
    mean, lower, upper = (place.of(_field(result, name)) for name in ("mean", "lower", "upper"))
    (line,) = ax.plot(time, mean, lw=1.2, label=label)
    ax.fill_between(time, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
    if label:
        ax.legend()


def _probabilities(result: Any, place: _Place) -> np.ndarray | None:
    """(time, values), for a component with few enough of them to tell apart."""
    leaves = jax.tree.leaves(getattr(result, "probabilities", None), lambda leaf: leaf is None)
    if len(leaves) <= place.leaf or (chances := leaves[place.leaf]) is None:
        return None
    chances = np.reshape(chances, (len(chances), -1, chances.shape[-1]))[:, place.column]
    return chances if chances.shape[1] <= MOST_VALUES else None


def _decomposition(result: Any) -> list[str]:
    """Components are told by their workings, under names with a _, or by a level among numbers."""
    if not isinstance(mean := result.mean, dict) or not all(isinstance(n, str) for n in mean):
        return []
    is_number = {name: getattr(leaf, "ndim", None) == 1 for name, leaf in mean.items()}
    has_regimes = bool(jax.tree.leaves(getattr(result, "probabilities", None)))
    is_sum = "level" in mean and len(mean) > 1 and all(is_number.values()) and not has_regimes
    if not (is_sum or any(name.startswith("_") for name in mean)):
        return []
    return [name for name in mean if not name.startswith("_") and is_number[name]]


def states(
    result: Any,
    *,
    component: int | str | None = None,
    time: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One component of the state as a mean and a band, or a regime as each value's probability.

    Args:
      result: of `particle_filter`, `smooth` or `forecast`.
      component: by position, or by a name such as "I" or "I[2]". By default the first, and for
        a model of `components` on a new figure each of them, one above another.
      time: a value for each step. By default, the data's dates or the steps' numbers.
      label: for a legend, where several share the axes.
      ax: where to draw. By default, a new figure.

    Returns:
      The axes, or the first of them.

    Examples:
      >>> ax = plot.states(fit.filter(), label="filtered")
      >>> ax = plot.states(fit.smooth(), label="smoothed", ax=ax)
    """
    mean = _field(result := getattr(result, "states", result), "mean")
    if component is None and (names := _decomposition(result)):
        if ax is None:
            size = 7, 0.8 + 1.5 * len(names)
            _, axes = subplots(len(names), sharex=True, squeeze=False, figsize=size, layout="tight")
            for name, own in zip(names, axes[:, 0], strict=True):
                states(result, component=name, time=time, label=label, ax=own).label_outer()
            return axes[0, 0]
        component = names[0]
    ax, place = or_new(ax), _place(mean, component or 0)
    time, name = _axis(time, len(place.of(mean)), result), place.name or "state"
    if (chances := _probabilities(result, place)) is None:
        _band(ax, time, result, place, label)
        _label(ax, ylabel=name)
        return ax
    for value, chance in enumerate(chances.T):
        ax.plot(time, chance, lw=1.2, label=f"{label or name} = {value}")
    ax.legend()
    _label(ax, ylabel="probability", ylim=(-0.03, 1.03))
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
    result: Any, y: Any = (), *, component: int | str = 0, time: Any = None, ax: Axes | None = None
) -> Axes:
    """A forecast with its band, after the observations.

    Args:
      result: of `forecast`.
      y: the observations, or the last few of them.
      component: by position, or by a name such as "I" or "I[2]".
      time: a value for each step of both. By default, the data's dates or their numbers.
      ax: where to draw. By default, a new figure.

    Returns:
      The axes.

    Examples:
      >>> ax = plot.forecast(fit.forecast(num_steps=20), y)
    """
    place = _place(mean := _field(result, "mean"), component)
    ax, count, own = or_new(ax), len(place.of(mean)), place
    if place.name:
        path = [entry.key for entry in jax.tree.leaves_with_path(mean)[place.leaf][0]]
        own = place._replace(leaf=0)
        if tables.is_frame(y):
            y = tables.read("y", y).column(path[0])
        elif isinstance(y, Mapping):
            y = functools.reduce(operator.getitem, path, y)
    table = tables.read("y", y)
    if table.dates is not None:
        table = table.rows(table.dates.order())
    past = len(table.values)
    time = _axis(_dates_of_both(table, result, count) if time is None else time, past + count)
    if past:
        ax.plot(time[:past], own.of(table.values), "k", lw=0.8, label="observed")
    _band(ax, time[past:], result, place, "forecast")
    _label(ax, ylabel=place.name or "observation")
    return ax


def backtest(
    result: Any, *, horizon: int = 1, component: int | str = 0, ax: Axes | None = None
) -> Axes:
    """The forecasts of a backtest with their band, and what came. Of a panel, the first series.

    Args:
      result: of `FitResult.backtest`.
      horizon: how many steps ahead they were made.
      component: of the observation, by position or by name.
      ax: where to draw. By default, a new figure.

    Returns:
      The axes.

    Examples:
      >>> ax = plot.backtest(fit.backtest(horizon=3), horizon=3)
    """
    if (shown := getattr(result, "_first_series", None)) is None:
        raise TypeError("`result` must be that of fit.backtest().")
    _checks.in_range("horizon", horizon, 1, len(result.count), "[]")
    names, length = shown["names"], len(shown["y"])
    if component not in (*names, *range(len(names))):
        raise ValueError(f"`component` must be one of {names} or its place, not {component!r}.")
    column = names.index(component) if isinstance(component, str) else component
    mean, lower, upper = (
        shown[name][: length - horizon + 1, horizon - 1, column]
        for name in ("mean", "lower", "upper")
    )
    ax, time = or_new(ax), _axis(shown["time"], length)
    ax.plot(
        time, y := np.reshape(shown["y"], (length, -1))[:, column], "k", lw=0.8, label="observed"
    )
    time, y = time[horizon - 1 :], y[horizon - 1 :]
    (line,) = ax.plot(time, mean, lw=1.2, label=f"forecast, {horizon} ahead")
    ax.fill_between(time, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
    is_outside = (y < lower) | (y > upper)
    ax.plot(time[is_outside], y[is_outside], "o", color="C3", ms=3, label="outside the band")
    ax.legend()
    _label(ax, ylabel=names[column])
    return ax


def effective_sample_size(result: Any, *, time: Any = None, ax: Axes | None = None) -> Axes:
    """How many particles carry weight. Dips towards one show where a result is unreliable.

    Args:
      result: of `particle_filter` or `smooth`, with a method that is not exact.
      time: a value for each step. By default, the data's dates or the steps' numbers.
      ax: where to draw. By default, a new figure.

    Returns:
      The axes.

    Examples:
      >>> ax = plot.effective_sample_size(qn.particle_filter(model, fit.params, y, key=key))
    """
    ax, sizes = or_new(ax), np.asarray(_field(result, "effective_sample_size"))
    ax.semilogy(_axis(time, len(sizes), result), sizes, lw=1)
    ax.set_ylim(1, max(ax.get_ylim()[1], 1.5 * np.max(sizes, where=np.isfinite(sizes), initial=1)))
    _label(ax, ylabel="effective sample size")
    return ax


def residuals_of(result: Any, component: int | str) -> tuple[np.ndarray, str]:
    """With the component's name, which is empty if it has none."""
    place = _place(found := _field(result, "residuals"), component)
    return place.of(found), place.name


def residuals(
    result: Any, *, component: int | str = 0, time: Any = None, ax: Axes | None = None
) -> Axes:
    """One-step residuals. Under the right model they show no pattern, and 95% lie within the lines.

    Args:
      result: of `particle_filter`.
      component: by position, or by a name such as "I" or "I[2]".
      time: a value for each step. By default, the data's dates or the steps' numbers.
      ax: where to draw. By default, a new figure.

    Returns:
      The axes.

    Examples:
      >>> ax = plot.residuals(fit.filter())
    """
    (values, name), ax = residuals_of(result, component), or_new(ax)
    ax.plot(_axis(time, len(values), result), values, ".", ms=4)
    for limit in (-1.96, 1.96):
        ax.axhline(limit, color="0.4", ls="--", lw=1)
    _label(ax, ylabel="one-step residual" + f" of {name}" * bool(name))
    return ax
