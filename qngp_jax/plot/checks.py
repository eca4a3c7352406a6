"""One figure that shows whether a fit can be trusted."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from qngp_jax.plot import fits
from qngp_jax.plot import series as over_time
from qngp_jax.statespace.model import StateSpaceModel

MOST_LAGS = 24


def _normal_quantiles(ax: Axes, values: np.ndarray) -> None:
    """The band holds each order statistic of a normal sample 95% of the time."""
    values = np.sort(values[np.isfinite(values)])
    ranks = np.arange(1, len(values) + 1)
    low, middle, high = (
        stats.norm.ppf(stats.beta.ppf(share, ranks, ranks[::-1])) for share in (0.025, 0.5, 0.975)
    )
    ax.fill_between(middle, low, high, color="0.88", lw=0)
    ax.plot(middle, values, ".", ms=4)
    ax.set(xlabel="normal quantile", ylabel="residual")


def _autocorrelations(ax: Axes, each: list[np.ndarray], quantity: str) -> None:
    """Pairs lie within one series, and skip its gaps."""
    count = int(np.clip(max(map(len, each)) // 4, 1, MOST_LAGS))
    values = np.concatenate([np.append(own, np.full(count, np.nan)) for own in each])
    values = (values - np.nanmean(values)) / (np.nanstd(values) or 1)
    lags = np.arange(1, count + 1)
    products = [values[lag:] * values[:-lag] for lag in lags]
    pairs = np.maximum([np.isfinite(row).sum() for row in products], 1)
    ax.fill_between(lags, -1.96 / pairs**0.5, 1.96 / pairs**0.5, color="0.88", lw=0, step="mid")
    ax.vlines(lags, 0, np.array([np.nansum(row) for row in products]) / pairs, lw=2)
    ax.axhline(0, color="0.4", lw=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="lag", ylabel=f"autocorrelation of {quantity}")


def diagnostics(
    fit: Any, *, component: int | str = 0, model: StateSpaceModel | None = None
) -> Figure:
    """Six panels that check a fit, each titled with what it should show.

    Four are about the one-step residuals, which under the right model are independent standard
    normals. Several series are pooled. The others show the climb and the filter's health.

    Args:
      fit: the result of `fit`.
      component: of the observation, by position or name.
      model: needed only after the result has been loaded from a pickle.

    Returns:
      A new figure.

    Examples:
      >>> len(plot.diagnostics(fit).axes)
      6
    """
    if not hasattr(fit, "filter"):
        raise TypeError("`fit` must be the result of qn.fit.")
    found = fit.filter(model=model)
    results = found if isinstance(found, list) else [found]
    each = [over_time.residuals_of(result, component) for result in results]
    figure, axes = plt.subplots(3, 2, figsize=(10, 8), layout="constrained")
    spread, shape, memory, size, climb, health = axes.flat
    for result in results:
        over_time.residuals(result, component=component, ax=spread)
    _normal_quantiles(shape, np.concatenate(each))
    _autocorrelations(memory, each, "residuals")
    _autocorrelations(size, [np.abs(own) for own in each], "their sizes")
    fits.loss(fit, ax=climb)
    if np.isinf(results[0].effective_sample_size).all():
        health.text(0.5, 0.5, "The filter is exact.", ha="center", transform=health.transAxes)
        health.set(xticks=[], yticks=[])
    else:
        for result in results:
            over_time.effective_sample_size(result, ax=health)
    titles = (
        "No pattern, and 95% between the lines",
        "Normal residuals stay in the band",
        "No memory: bars stay in the band",
        "No calm or wild spells: likewise",
        "The climb levels off" if fit.converged else "The climb levels off (NOT CONVERGED)",
        "The filter never rests on a few particles",
    )
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set_title(title, loc="left", fontsize="medium")
    return figure
