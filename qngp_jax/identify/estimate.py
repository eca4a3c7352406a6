"""What a fit has found, and how that is shown. `result` adds what can be done with it."""

import contextlib
import dataclasses
import math
import statistics
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import split_static
from qngp_jax.distributions.bits import GENERATOR
from qngp_jax.filters.timeline import take
from qngp_jax.identify import kept_data
from qngp_jax.identify.derived import Derived, derive
from qngp_jax.identify.parameterisation import Parameterisation, bound, flat_values, unbound
from qngp_jax.identify.table import Table, as_html, as_text
from qngp_jax.identify.uncertainty import residual_checks
from qngp_jax.identify.uncertainty.spread import Spread
from qngp_jax.inference.likelihood import log_likelihood
from qngp_jax.model.definition import StateSpaceModel

if TYPE_CHECKING:
    import pandas

STALE = "The estimate is from the first {} observations. To update it, use refit=True."
FEWEST_PARTICLES = 1000  # for a band, which needs more than a likelihood does


class FitTrace(NamedTuple):
    """One row for each iteration."""

    params: Any
    log_likelihood: np.ndarray  # one noisy evaluation, with the log prior if there is one


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """The fields of a `FitResult`."""

    params: Any
    stderr: Any
    monte_carlo_error: Any
    covariance: np.ndarray
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    warnings: tuple[str, ...]
    num_observations: int
    num_particles: int
    score: str
    num_iterations: int
    num_evaluations: int
    start_log_likelihoods: tuple[float, ...]
    trace: FitTrace
    _layout: Parameterisation
    # Stored results of version 0.1 lack the fields from here on, and take these defaults.
    method: str = "bootstrap"
    _is_exact: bool = False
    _spread: tuple[Any, ...] | None = None
    _model: StateSpaceModel | None = None  # which is pickled as None
    _data: bytes | None = None
    _key_data: np.ndarray | None = None
    _resamples: dict[str, Any] | None = None
    # And those of format 2 lack these.
    id: Any = None
    _options: dict[str, Any] | None = None  # of `fit`, with which to fit again
    _is_widened: bool = False  # to float64, since the data need that
    _digest: tuple[bytes, int] | None = None  # of the observations, and the diffuse states' number
    _residuals: Any = None  # see `residual_checks.of`, if they came at no cost
    _remarks: tuple[str, ...] = ()
    _was_cut_short: bool = False
    _is_stale: bool = False  # whether rows have been added since the estimate was the maximum

    def _precision(self) -> Any:
        return jax.enable_x64() if self._is_widened else contextlib.nullcontext()

    @property
    def _held_names(self) -> list[str]:
        return [self.names[i] for i in self._layout.held]

    @property
    def names(self) -> tuple[str, ...]:
        """Of each number among the parameters, such as "phi" or "A[0,1]"."""
        return self._layout.names

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of two models for the same data, prefer the lower."""
        return 2 * len(self._layout.free) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which charges more for each free parameter."""
        return math.log(self.num_observations) * len(self._layout.free) - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95) -> tuple[Any, Any]:
        """Confidence limits, which respect the constraints.

        They are symmetric in the logarithm of a positive parameter, or the logit of a bounded one.

        Args:
          level: the confidence level.

        Returns:
          The lower and the upper limits, each shaped like `params`.

        Examples:
          >>> lower, upper = fit.intervals(0.9)
          >>> bool(0 < lower["q"] < fit.params["q"] < upper["q"])
          True
        """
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
                    bound(unbound(values, low, high) + sign * margin, low, high),
                )
                for sign, limit in ((-1, low), (1, high))
            )
        with self._precision():
            return as_params(self._layout, lower), as_params(self._layout, upper)

    def _error_axes(self) -> Spread | None:
        if self._spread is not None:
            return Spread(*self._spread)
        return Spread.of_covariance(self._layout, flat_values(self.params), self.covariance)

    def _params_at(self, points: np.ndarray) -> Any:
        """With a leading axis for the rows."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._layout.to_tree(self._layout.many_values(points, flat_values(self.params)))

    def derived(self, function: Callable[[Any], Any]) -> Derived:
        """A function of the parameters, with its standard error and interval.

        Args:
          function: from the parameters to a number, an array or a dict of them.

        Returns:
          Its `value`, `stderr` and `intervals(level)`.

        Examples:
          >>> ratio = fit.derived(lambda p: p["q"] / p["r"])
          >>> print(f"{ratio.value:.1f} ± {ratio.stderr:.1f}")
          0.7 ± 0.2
        """
        static = split_static(self.params)[1]

        def params_of(points: np.ndarray) -> Iterator[Any]:
            rows = self._params_at(points)
            for i in range(len(points)):
                yield static.joined(jax.device_put(take(rows, i)))

        with self._precision():
            return derive(function, self.params, self._error_axes(), params_of)

    def _call(self, name: str, model: Any, key: Any, num_particles: int | None) -> dict[str, Any]:
        """The arguments with which a public function works on this fit, for the method `name`."""
        if self._data is None and not self.num_evaluations and self.warnings:
            raise ValueError(f"This result has no estimate. {self.warnings[0]}")
        data = kept_data.opened(self._data, name)
        if model is None and self._model is None:
            raise ValueError(
                "This result was loaded from a pickle, which does not hold the model. Add "
                f"`model=` to the call, as in fit.{name.removeprefix('particle_')}(model=model)."
            )
        if key is None:
            assert self._key_data is not None
            key = jax.random.wrap_key_data(np.invert(self._key_data), impl=GENERATOR)
        if num_particles is None:
            num_particles = max(self.num_particles, FEWEST_PARTICLES)
        call = {
            "model": self._model if model is None else model,
            "params": self.params,
            **data,
            "key": key,
            "method": self.method,
            "num_particles": num_particles,
        } | (self._resamples or {})
        if model is not None:
            self._check_model(call)
        return call

    def _check_model(self, call: dict[str, Any]) -> None:
        """A supplied model must give the likelihood that the fit found."""
        value = float(log_likelihood(**call))
        # The fit's error is that of a mean of one or two dozen runs.
        noise = 0 if self._is_exact else 1 + 25 * self.log_likelihood_error
        if abs(value - self.log_likelihood) > 0.01 + 1e-5 * abs(value) + noise:
            _checks.warn(
                f"`model` gives a log-likelihood of {value:.2f}, where the fit had "
                f"{self.log_likelihood:.2f}. Pass the model that was fitted."
            )

    def _draws(self, key: jax.Array) -> Any:
        if (spread := self._error_axes()) is None:
            raise ValueError(
                "`parameter_uncertainty` needs standard errors, and this fit has none. Fit again "
                "without `stderr=False`, and heed its warnings."
            )
        if vague := [self.names[i] for i in np.flatnonzero(np.isinf(flat_values(self.stderr)))]:
            _checks.warn(
                f"There is no standard error for {', '.join(map(repr, vague))}, so the band "
                "leaves out that part of the uncertainty."
            )
        return self._params_at(spread.draws(_checks.typed_key(key)))

    def _table(self, level: float, has_noise: bool) -> Table:
        noise = self.monte_carlo_error if has_noise else None
        return Table.of(self.names, level, self.params, self.stderr, self.intervals(level), noise)

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """The summary's table, in pandas.

        Args:
          level: the confidence level of its intervals.

        Returns:
          A row for each of `names`.

        Examples:
          >>> list(fit.to_frame().columns)
          ['estimate', 'std. error', '2.5%', '97.5%', 'MC error']
        """
        return self._table(level, True).frame()

    def _how(self) -> str:
        if self.method == "switching":
            return f"switching Kalman filter with {self.num_particles} histories"
        if self.method == "extended":
            is_checked = math.isfinite(self.log_likelihood_error)
            remark = "checked by particles" if is_checked else "approximate"
            return f"extended Kalman filter ({remark})"
        if self._is_exact and 0 < self.log_likelihood_error < math.inf:
            return "quadrature over the random effects"
        if self._is_exact:
            names = {"kalman": "Kalman filter", "finite": "forward algorithm"}
            return f"exact likelihood ({names.get(self.method, 'no process noise')})"
        kind = "look-ahead filter" if self.method == "lookahead" else f"{self.score} score"
        return f"{self.num_particles} particles, {kind}"

    def _notes(self) -> list[str]:
        has_error = not self._is_exact or self.log_likelihood_error > 0
        error = f" ± {self.log_likelihood_error:.2f}" * has_error
        checks = self._residuals and residual_checks.of(*self._residuals)
        return [
            f"Log-likelihood {self.log_likelihood:.2f}{error}   "
            f"AIC {self.aic:.1f}   BIC {self.bic:.1f}   ({self.num_observations} observations)",
            f"{'Converged' if self.converged else 'NOT CONVERGED'}: {self.num_iterations} "
            f"iterations, {self._how()}",
            *self._remarks,
            *([checks.verdict] if checks and not checks.passed else []),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]

    def summary(self) -> str:
        """A table of the estimates, and anything that is wrong with them.

        Returns:
          The text that printing the result shows.

        Examples:
          >>> fit.summary().splitlines()[0].split()
          ['estimate', 'std.', 'error', '2.5%', '97.5%']
        """
        return as_text(self._table(0.95, not self._is_exact).cells(), self._notes())

    __repr__ = summary

    def _repr_html_(self) -> str:
        return as_html(self._table(0.95, not self._is_exact).cells(), self._notes())


def as_params(parameterisation: Parameterisation, values: np.ndarray) -> Any:
    return jax.device_put(parameterisation.to_tree(values))
