"""The result of a fit, and what can be asked of it."""

import dataclasses
import html
import math
import statistics
import textwrap
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import split_static
from qngp_jax.distributions.bits import GENERATOR
from qngp_jax.filters.results import FilterResult, Forecast, SmoothResult
from qngp_jax.identify import kept_data
from qngp_jax.identify.derived import Derived, derive
from qngp_jax.identify.parameterisation import Parameterisation, bound, flat_values, unbound
from qngp_jax.identify.table import Table
from qngp_jax.identify.uncertainty.spread import Spread, params_at
from qngp_jax.inference.filtering import particle_filter
from qngp_jax.inference.forecasting import predict
from qngp_jax.inference.likelihood import log_likelihood
from qngp_jax.inference.smoothing import smooth
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.policy import choose

if TYPE_CHECKING:
    import pandas

FEWEST_PARTICLES = 1000  # for a band, which needs more than a likelihood does


class FitTrace(NamedTuple):
    """One row for each iteration."""

    params: Any
    log_likelihood: np.ndarray  # one noisy evaluation, with the log prior if there is one


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """What `fit` found. It prints as a table, and can be pickled.

    A pickle holds the data but not the model, so after loading, pass `model=` to `filter`,
    `smooth` and `forecast`.

    Attributes:
      params: the estimate, shaped like the start.
      stderr: standard errors, shaped alike. Zero for a fixed parameter, infinite for one that is
        on a boundary or not identifiable, and NaN where none was computed.
      monte_carlo_error: how much each estimate would vary if you fitted again with another key.
      covariance: of the estimates, in the order of `names`.
      log_likelihood: at the estimate, with all constants and without the prior.
      log_likelihood_error: how much that would vary with the key.
      converged: whether fresh evaluations confirmed a local maximum.
      warnings: all that is wrong with the fit. Each was also raised as a warning.
      num_observations: time steps that have data.
      method: the filter that the fit ended with.
      num_particles: that filter's size.
      score: the way in which it estimated the gradient.
      num_iterations: steps of the optimiser.
      num_evaluations: runs of the filter.
      start_log_likelihoods: where each of several starts led.
      trace: `params` and `log_likelihood` at each iteration.

    Examples:
      >>> fit.converged, fit.method, fit.names
      (True, 'kalman', ('q', 'r'))
    """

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
        return as_params(self._layout, lower), as_params(self._layout, upper)

    def _error_axes(self) -> Spread | None:
        if self._spread is not None:
            return Spread(*self._spread)
        return Spread.of_covariance(self._layout, flat_values(self.params), self.covariance)

    def _params_at(self, points: np.ndarray) -> Any:
        return params_at(self._layout, points, flat_values(self.params))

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
                yield static.joined(jax.tree.map(lambda leaf, i=i: jnp.asarray(leaf[i]), rows))

        return derive(function, self.params, self._error_axes(), params_of)

    def _call(self, name: str, model: Any, key: Any, num_particles: int | None) -> dict[str, Any]:
        """The arguments with which the public function `name` works on this fit."""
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

    def filter(
        self,
        *,
        level: float = 0.95,
        key: jax.Array | None = None,
        num_particles: int | None = None,
        model: StateSpaceModel | None = None,
    ) -> FilterResult | list[FilterResult]:
        """Estimates each state from the observations up to its time, and gives the residuals.

        Args:
          level: the probability within the band.
          key: a random key. By default, one made from the fit's.
          num_particles: by default the fit's own, or 1,000 if that is more.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          What `particle_filter` gives for the fit's model, estimate, data and method.

        Examples:
          >>> fit.filter().residuals.shape
          (100,)
        """
        arguments = self._call("particle_filter", model, key, num_particles)
        return particle_filter(**arguments, level=level)

    def smooth(
        self,
        *,
        level: float = 0.95,
        num_paths: int = 10,
        key: jax.Array | None = None,
        num_particles: int | None = None,
        model: StateSpaceModel | None = None,
    ) -> SmoothResult | list[SmoothResult]:
        """Estimates each state from all the observations.

        Args:
          level: the probability within the band.
          num_paths: how many whole trajectories to draw.
          key: a random key. By default, one made from the fit's.
          num_particles: by default the fit's own, or 1,000 if that is more.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          What `smooth` gives for the fit's model, estimate, data and method.

        Examples:
          >>> fit.smooth(num_paths=3).paths.shape
          (3, 100)
        """
        arguments = self._call("smooth", model, key, num_particles)
        return smooth(**arguments, level=level, num_paths=num_paths)

    def _draws(self, key: jax.Array) -> Any:
        if (spread := self._error_axes()) is None:
            raise ValueError(
                "`parameter_uncertainty` needs standard errors, and this fit has none. Fit again "
                "without `stderr=False`, and heed its warnings."
            )
        if vague := [self.names[i] for i in np.flatnonzero(np.isinf(flat_values(self.stderr)))]:
            _checks.warn(
                f"There is no standard error for {', '.join(map(repr, vague))}, so the forecast "
                "leaves out that part of the uncertainty."
            )
        return self._params_at(spread.draws(_checks.typed_key(key)))

    def forecast(
        self,
        num_steps: int | None = None,
        *,
        future_inputs: Any = None,
        parameter_uncertainty: bool = False,
        level: float = 0.95,
        key: jax.Array | None = None,
        num_particles: int | None = None,
        model: StateSpaceModel | None = None,
    ) -> Forecast | list[Forecast]:
        """Predicts the observations and states that follow the data.

        Args:
          num_steps: how far ahead.
          future_inputs: for a model with inputs, one row for each step ahead.
          parameter_uncertainty: False takes the estimate as the truth. True pools the forecasts of
            256 sets of parameters that are drawn around it as its standard errors say, each with a
            filter of its own. That matters most for short series and distant steps.
          level: the probability within the band.
          key: a random key. By default, one made from the fit's.
          num_particles: by default the fit's own, or for a single filter 1,000 if that is more.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          What `forecast` gives for the fit's model, estimate, data and method.

        Examples:
          >>> fit.forecast(num_steps=20, parameter_uncertainty=True).upper.shape
          (20,)
        """
        if parameter_uncertainty and num_particles is None:
            num_particles = self.num_particles
        call = self._call("forecast", model, key, num_particles)
        given = {name: call.pop(name) for name in ("model", "params", "y", "inputs", "by", "key")}
        return predict(
            **given,
            future_inputs=future_inputs,
            num_steps=num_steps,
            level=level,
            options=choose.Options(**call),
            draws=self._draws(given["key"]) if parameter_uncertainty else None,
        )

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
        """A table of the estimates, and anything that is wrong with them.

        Returns:
          The text that printing the result shows.

        Examples:
          >>> fit.summary().splitlines()[0].split()
          ['estimate', 'std.', 'error', '2.5%', '97.5%']
        """
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes()]
        return "\n".join([self._table(0.95, not self._is_exact).text(), "", *notes])

    __repr__ = summary

    def _repr_html_(self) -> str:
        notes = "<br>".join(map(html.escape, self._notes()))
        return f"{self._table(0.95, not self._is_exact).html()}<p>{notes}</p>"


def as_params(parameterisation: Parameterisation, values: np.ndarray) -> Any:
    return jax.device_put(parameterisation.to_tree(values))
