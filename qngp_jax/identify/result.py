"""The result of a fit, and how it is shown."""

import dataclasses
import html
import math
import statistics
import textwrap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.identify.parameterisation import Parameterisation, bound, flat_values, unbound


class FitTrace(NamedTuple):
    """One row for each iteration."""

    params: Any
    log_likelihood: np.ndarray  # one noisy evaluation, with the log prior if there is one


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """Estimates and errors are on the user's scale, and shaped like the start.

    A standard error is zero for a fixed parameter, infinite for one that is on a boundary or not
    identifiable, and NaN where it was not computed.
    """

    params: Any
    stderr: Any
    monte_carlo_error: Any  # how much the estimate would vary with the key
    covariance: np.ndarray  # over the elements, in the order of `names`
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    warnings: tuple[str, ...]
    num_observations: int
    num_particles: int
    score: str
    num_iterations: int
    num_evaluations: int
    start_log_likelihoods: tuple[float, ...]  # where each of several starts led
    trace: FitTrace
    _layout: Parameterisation
    # Stored results of version 0.1 lack the fields from here on, and take these defaults.
    method: str = "bootstrap"
    _is_exact: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return self._layout.names

    @property
    def aic(self) -> float:
        return 2 * len(self._layout.free) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.num_observations) * len(self._layout.free) - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95) -> tuple[Any, Any]:
        """Lower and upper confidence limits, symmetric on the unconstrained scale."""
        _checks.in_range("level", level, 0, 1, "()")
        values, errors = flat_values(self.params), flat_values(self.stderr)
        low, high = self._layout.bounds
        quantile = statistics.NormalDist().inv_cdf((1 + level) / 2)
        with np.errstate(all="ignore"):
            slope = 1 / (values - low) + 1 / (high - values)
            margin = quantile * errors * np.where(slope > 0, slope, 1)
            lower, upper = (
                np.select(
                    [errors == 0, np.isinf(margin)],
                    [values, limit],
                    bound(unbound(values, low, high) + sign * margin, low, high, np),
                )
                for sign, limit in ((-1, low), (1, high))
            )
        return as_params(self._layout, lower), as_params(self._layout, upper)

    def _table(self) -> list[list[str]]:
        trees = (self.params, self.stderr, *self.intervals(), self.monte_carlo_error)
        rows = [["", "estimate", "std. error", "2.5%", "97.5%", "MC error"]]
        for name, *numbers in zip(self.names, *map(flat_values, trees), strict=True):
            value, error, lower, upper, noise = numbers
            digits = 4
            if value and 0 < error < abs(value):
                digits = max(4, 2 + int(math.log10(abs(value) / error)))
            cells = [f"{error:.3g}", f"{lower:.{digits}g}", f"{upper:.{digits}g}", f"{noise:.2g}"]
            if not 0 < error < math.inf:
                cells = ["fixed" if error == 0 else "none", "", "", ""]
            rows.append([name or "value", f"{value:.{digits}g}", *cells])
        return [row[:-1] for row in rows] if self._is_exact else rows

    def _how(self) -> str:
        if self._is_exact:
            names = {"kalman": "Kalman filter", "finite": "forward algorithm"}
            return f"exact likelihood ({names.get(self.method, 'no process noise')})"
        kind = "look-ahead filter" if self.method == "lookahead" else f"{self.score} score"
        return f"{self.num_particles} particles, {kind}"

    def _notes(self) -> list[str]:
        error = "" if self._is_exact else f" ± {self.log_likelihood_error:.2f}"
        return [
            f"Log-likelihood {self.log_likelihood:.2f}{error}   "
            f"AIC {self.aic:.1f}   BIC {self.bic:.1f}   ({self.num_observations} observations)",
            f"{'Converged' if self.converged else 'NOT CONVERGED'}: {self.num_iterations} "
            f"iterations, {self._how()}",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]

    def summary(self) -> str:
        """A table of the estimates, and anything that is wrong with them."""
        rows = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes()]
        return "\n".join([*lines, "", *notes])

    __repr__ = summary

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        head, *body = self._table()
        table = row(head, "th") + "".join(row(cells, "td") for cells in body)
        notes = "<br>".join(map(html.escape, self._notes()))
        return f"<table>{table}</table><p>{notes}</p>"


def as_params(parameterisation: Parameterisation, values: np.ndarray) -> Any:
    return jax.tree.map(jnp.asarray, parameterisation.to_tree(values))
