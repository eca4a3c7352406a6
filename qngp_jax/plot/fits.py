"""The course of an optimisation, and the shape of a likelihood."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Affine2D

from qngp_jax import _checks
from qngp_jax.model.constraints import Names
from qngp_jax.plot._axes import or_new

MOST_LABELS = 24
MARGIN = 0.18  # above and below each course, as a share of its lane


def _in_lanes(ax: Axes, courses: np.ndarray, labels: list[str]) -> None:
    """One below the other, each stretched to fill its lane. The lines keep their true values."""
    count, ticks = len(labels), {}
    for i, (course, label) in enumerate(zip(courses, labels, strict=True)):
        floor, finite = count - 1 - i, course[np.isfinite(course)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0, 0)
        stretch = (1 - 2 * MARGIN) / (high - low or 1)
        lane = (
            Affine2D().translate(0, -(low + high) / 2).scale(1, stretch).translate(0, floor + 0.5)
        )
        ax.plot(course, label=label, transform=lane + ax.transData)
        if count <= MOST_LABELS:
            digits = (
                3 + max(0, int(np.log10(abs(high) / (high - low)))) if high > low and high else 3
            )
            for value in {low, high}:
                ticks[lane.transform((0, value))[1]] = f"{value:.{digits}g}"
            ax.text(1.01, floor + 0.5, label, va="center", transform=ax.get_yaxis_transform())
    ax.hlines(range(1, count), 0, 1, "0.85", lw=0.8, transform=ax.get_yaxis_transform())
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    ax.set_ylim(0, count)


def parameters(result: Any, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The estimate at each step. Each parameter has a lane, with a scale of its own.

    Args:
      result: of `fit` or `minimize`.
      names: the parameters to show. By default, all.
      ax: where to draw. By default, a new figure.

    Returns:
      The axes.

    Examples:
      >>> [line.get_label() for line in plot.parameters(fit).lines]
      ['q', 'r']
    """
    if result.trace.params is None:
        raise ValueError("`result` has no trace of the parameters: there are too many to keep.")
    known = Names(result.params)
    rows = np.hstack(
        [
            np.reshape(leaf, (len(leaf), math.prod(leaf.shape[1:])))
            for leaf in jax.tree.leaves(result.trace.params)
        ]
    )
    names = [""] if names is None else [names] if isinstance(names, str) else names
    chosen = [i for name in names for i in known.find("names", name)]
    labels = [known.elements[i] or "value" for i in chosen]
    ax = or_new(ax, float(np.clip(0.6 * len(chosen), 3, 12)))
    if len(chosen) == 1:
        ax.plot(rows[:, chosen[0]], label=labels[0])
    else:
        _in_lanes(ax, rows[:, chosen].T.astype(float), labels)
    ax.set(xlabel="step", ylabel=labels[0] if len(chosen) == 1 else "estimate")
    return ax


def loss(result: Any, *, ax: Axes | None = None) -> Axes:
    """The noisy loss (for a fit, −log-likelihood) at each step, less its median at the end.

    Args:
      result: of `fit` or `minimize`.
      ax: where to draw. By default, a new figure.

    Returns:
      The axes.

    Examples:
      >>> len(plot.loss(fit).lines[0].get_ydata()) == fit.num_iterations
      True
    """
    trace, ax = result.trace, or_new(ax)
    is_fit = hasattr(trace, "log_likelihood")
    values = np.asarray(-trace.log_likelihood if is_fit else trace.value, float)
    last = values[np.isfinite(values)][-max(1, len(values) // 4) :]
    last = last if len(last) else np.zeros(1)  # as when every parameter is fixed
    level = np.median(last)
    ax.plot(values - level, lw=1)
    # Linear within the noise, and logarithmic beyond it.
    ax.set_yscale(
        "symlog", linthresh=10 ** np.ceil(np.log10(4 * np.median(np.abs(last - level)) or 1))
    )
    ax.set(xlabel="step", ylabel=f"loss above {level:.5g}")
    return ax


def profile(result: Any, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A profile likelihood. Values above the dashed line form a confidence interval.

    Args:
      result: of `profile_likelihood`.
      level: the interval's confidence level.
      ax: where to draw. By default, a new figure.

    Returns:
      The axes.

    Examples:
      >>> found = qn.profile_likelihood(model, fit.params, y, name="q", values=[0.3, 0.7], key=key)
      >>> plot.profile(found).get_xlabel()
      'q'
    """
    _checks.in_range("level", level, 0, 1, "()")
    ax, order = or_new(ax), np.argsort(result.values)
    values, heights, errors = (
        part[order] for part in (result.values, result.log_likelihood, result.log_likelihood_error)
    )
    ax.errorbar(values, heights, 2 * errors, marker="o", ms=4)
    drop = statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    ax.axhline(result.maximum - drop, color="0.4", ls="--", label=f"{level:.0%} limit")
    ax.set(xlabel=result.name, ylabel="profile log-likelihood")
    ax.legend()
    return ax
