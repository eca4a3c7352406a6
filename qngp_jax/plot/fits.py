"""The course of an optimisation, and the shape of a likelihood."""

import statistics
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from qngp_jax import _checks
from qngp_jax.plot._axes import or_new
from qngp_jax.statespace.constraints import Names


def parameters(result: Any, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The estimate at each step of `fit` or `minimize`: all the parameters, or those in `names`."""
    if result.trace.params is None:
        raise ValueError("`result` has no trace of the parameters: there are too many to keep.")
    known = Names(result.params)
    rows = np.hstack(
        [np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(result.trace.params)]
    )
    names = [""] if names is None else [names] if isinstance(names, str) else names
    chosen = [i for name in names for i in known.find("names", name)]
    ax = or_new(ax)
    for i in chosen:
        ax.plot(rows[:, i], label=known.elements[i] or "value")
    ax.set(xlabel="step", ylabel="estimate")
    if len(chosen) <= 12:
        ax.legend(ncols=min(len(chosen), 4))
    return ax


def loss(result: Any, *, ax: Axes | None = None) -> Axes:
    """The noisy loss (for a fit, −log-likelihood) at each step, less its median at the end."""
    trace, ax = result.trace, or_new(ax)
    is_fit = hasattr(trace, "log_likelihood")
    values = np.asarray(-trace.log_likelihood if is_fit else trace.value, float)
    last = values[np.isfinite(values)][-max(1, len(values) // 4) :]
    level = np.median(last)
    ax.plot(values - level, lw=1)
    # Linear within the noise, and logarithmic beyond it.
    ax.set_yscale(
        "symlog", linthresh=10 ** np.ceil(np.log10(4 * np.median(np.abs(last - level)) or 1))
    )
    ax.set(xlabel="step", ylabel=f"loss above {level:.5g}")
    return ax


def profile(result: Any, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A `profile_likelihood`. Values above the dashed line form a confidence interval."""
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
