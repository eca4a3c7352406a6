"""One figure that shows whether a fit can be trusted."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.plot import fits
from qngp_jax.plot import series as over_time

MOST_LAGS = 24


def _normal_quantiles(ax: Axes, values: np.ndarray, colour: str) -> None:
    """The band holds each order statistic of a normal sample 95% of the time."""
    values = np.sort(values[np.isfinite(values)])
    ranks = np.arange(1, len(values) + 1)
    low, middle, high = (
        stats.norm.ppf(stats.beta.ppf(share, ranks, ranks[::-1])) for share in (0.025, 0.5, 0.975)
    )
    ax.fill_between(middle, low, high, color="0.88", lw=0)
    ax.plot(middle, values, ".", ms=4, color=colour)
    ax.set(xlabel="normal quantile", ylabel="residual")


def _autocorrelations(ax: Axes, each: list[np.ndarray], colour: str, shift: float) -> None:
    """Pairs lie within one series, and skip its gaps."""
    count = int(np.clip(max(map(len, each)) // 4, 1, MOST_LAGS))
    values = np.concatenate([np.append(own, np.full(count, np.nan)) for own in each])
    values = (values - np.nanmean(values)) / (np.nanstd(values) or 1)
    lags = np.arange(1, count + 1)
    products = [values[lag:] * values[:-lag] for lag in lags]
    pairs = np.maximum([np.isfinite(row).sum() for row in products], 1)
    ax.fill_between(lags, -1.96 / pairs**0.5, 1.96 / pairs**0.5, color="0.88", lw=0, step="mid")
    means = np.array(list(map(np.nansum, products))) / pairs
    ax.vlines(lags + shift, 0, means, colour, lw=1.5, zorder=3)
    ax.axhline(0, color="0.4", lw=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="steps apart", ylabel="correlation")


def diagnostics(
    fit: Any, *, component: int | str | None = None, model: StateSpaceModel | None = None
) -> Figure:
    """Six panels that check a fit, each titled with what it should show.

    Four are about the one-step residuals, which under the right model are independent standard
    normals. Each component has a colour, and several series are pooled. The others show the climb
    and the filter's health.

    Args:
      fit: the result of `fit`.
      component: of the observation, by position or name. By default, all.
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
    figure, axes = plt.subplots(3, 2, figsize=(10, 8), layout="constrained")
    spread, shape, memory, size, climb, health = axes.flat
    count = sum(np.size(leaf[0]) for leaf in jax.tree.leaves(results[0].residuals))
    chosen = range(max(count, 1)) if component is None else [component]
    for i, one in enumerate(chosen):
        each, names = zip(*(over_time.residuals_of(result, one) for result in results), strict=True)
        colour, shift = f"C{i % 10}", 0.7 * ((i + 0.5) / len(chosen) - 0.5)
        for result in results:
            dots = over_time.residuals(result, component=one, ax=spread).lines[-3]
            dots.set_color(colour)
        dots.set_label(names[0] or f"component {one}")
        _normal_quantiles(shape, np.concatenate(each), colour)
        _autocorrelations(memory, list(each), colour, shift)
        _autocorrelations(size, [np.abs(own) for own in each], colour, shift)
    if count > 1:
        spread.set_ylabel("one-step residual")
    if count > 1 and len(chosen) <= over_time.MOST_VALUES:
        figure.legend(*spread.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    fits.loss(fit, ax=climb).set_ylabel("log-likelihood still to gain")
    if np.isinf(results[0].effective_sample_size).all():
        health.text(0.5, 0.5, "The filter is exact.", ha="center", transform=health.transAxes)
        health.set(xticks=[], yticks=[])
    else:
        for result in results:
            over_time.effective_sample_size(result, ax=health)
    titles = (
        "No pattern, and 95% between the lines",
        "Normal residuals stay in the band",
        "Residuals are uncorrelated: bars stay in the band",
        "So are their sizes: no calm or wild spells",
        "The fit stops gaining" + " (NOT CONVERGED)" * (not fit.converged),
        "The filter never rests on a few particles",
    )
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set_title(title, loc="left", fontsize="medium")
    return figure
