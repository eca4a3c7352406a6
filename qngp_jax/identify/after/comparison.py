"""Several fits of the same data, side by side."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qngp_jax import _checks
from qngp_jax.filters import frames
from qngp_jax.identify.estimate import Estimate
from qngp_jax.identify.table import as_html, as_text

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """It prints as a table, with the lowest AIC first.

    Attributes:
      names: of the fits, in that order.
      columns: the table's, by title.
    """

    names: tuple[Any, ...]
    columns: dict[str, np.ndarray]

    def to_frame(self) -> "pandas.DataFrame":
        """The table, in pandas."""
        return frames.frame(self.columns, self.names, "fit")

    def _cells(self) -> list[list[str]]:
        rows = zip(self.names, *self.columns.values(), strict=True)
        cells = [[f"{x:.2f}" if isinstance(x, float) else str(x) for x in row] for row in rows]
        return [["", *self.columns], *cells]

    def __repr__(self) -> str:
        return as_text(self._cells())

    def _repr_html_(self) -> str:
        return as_html(self._cells())


def compare(fits: Any) -> Comparison:
    """One table of several fits' log-likelihoods and criteria, with their Monte Carlo errors.

    Args:
      fits: results of `fit` on the same observations, as a dict by name or as a list.

    Returns:
      The table, which has `to_frame()`.

    Examples:
      >>> steady = qn.fit(model, params, y, key=key, fixed={"q": 0.0})
      >>> qn.compare({"steady": steady, "wandering": fit}).names
      ('wandering', 'steady')
    """
    named = (
        dict(fits)
        if isinstance(fits, Mapping)
        else dict(enumerate(fits if isinstance(fits, list | tuple) else ()))
    )
    if not named or not all(isinstance(one, Estimate) for one in named.values()):
        raise TypeError("`fits` must be a dict or a list of results of qn.fit.")
    first_name, first = next(iter(named.items()))
    for name, one in named.items():
        digests = [own._digest for own in (first, one) if own._digest]
        if one.num_observations != first.num_observations or len({d[0] for d in digests}) > 1:
            raise ValueError(
                f"The fits {first_name!r} and {name!r} are of different data, so their likelihoods "
                "cannot be compared. Fit both to the same rows, on the same scale."
            )
    if len({one._digest[1] for one in named.values() if one._digest}) > 1:
        _checks.warn(
            "These fits have different numbers of diffuse states, so their likelihoods' gap "
            "depends on the data's units. Compare them by `backtest`."
        )
    if stale := [name for name, one in named.items() if one._is_stale]:
        _checks.warn(
            f"The fit {stale[0]!r} was extended with its old estimate, so its likelihood is not a "
            "maximum. Extend it with refit=True."
        )
    order = sorted(named, key=lambda name: np.nan_to_num(named[name].aic, nan=np.inf))
    rows = [
        (one.log_likelihood, one.log_likelihood_error, len(one._layout.free), one.aic)
        + (2 * one.log_likelihood_error, one.aic - named[order[0]].aic, one.bic, one.converged)
        for one in map(named.__getitem__, order)
    ]
    titles = (
        "log-likelihood",
        "MC error",
        "parameters",
        "AIC",
        "AIC error",
        "ΔAIC",
        "BIC",
        "converged",
    )
    return Comparison(
        tuple(order), dict(zip(titles, map(np.array, zip(*rows, strict=True)), strict=True))
    )
