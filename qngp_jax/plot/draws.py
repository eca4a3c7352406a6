"""A posterior's draws."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.pyplot import subplots

from qngp_jax.model.constraints import Names

MOST_SHOWN = 8


def posterior(result: Any, *, names: Sequence[str] | None = None) -> Figure:
    """A histogram for each parameter, and below those the draws of each pair.

    Args:
      result: of `FitResult.posterior`, or of its `derived`.
      names: the parameters to show, such as "phi" or "A[0,1]". By default, the first eight.

    Returns:
      The figure.

    Examples:
      >>> post = fit.posterior({"q": qn.Gamma(2, 2), "r": qn.Gamma(2, 2)}, num_draws=500)
      >>> len(plot.posterior(post).axes)
      3
    """
    if not hasattr(result, "draws"):
        raise TypeError("`result` must be that of fit.posterior().")
    table = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(result.draws)])
    columns = dict(zip(Names(result.mean).elements, table.T, strict=True))
    if names is None:
        names = [name for name, own in columns.items() if np.ptp(own)][:MOST_SHOWN]
    names = [name.replace(" ", "") for name in ([names] if isinstance(names, str) else names)]
    if not names or set(names) - set(columns):
        raise ValueError(f"`names` must be some of {list(columns)}, not {names}.")
    count, side = len(names), 1.2 + 1.6 * len(names)
    figure, axes = subplots(count, count, squeeze=False, figsize=(side, side), layout="tight")
    for (row, column), ax in np.ndenumerate(axes):
        across, up = columns[names[column]], columns[names[row]]
        if column > row:
            ax.remove()
            continue
        if column == row:
            ax.hist(across, bins=30, density=True)
            ax.set_yticks([])
        else:
            ax.plot(across, up, ".", ms=2, alpha=0.3, rasterized=True)
        ax.set(xlabel=names[column] * (row == count - 1), ylabel=names[row] * (row > column == 0))
    return figure
