"""The result of a fit, and what can be asked of it."""

import dataclasses
from typing import Any, Self

import jax
from jax.sharding import Mesh

from qngp_jax.filters.results import FilterResult, Forecast, SmoothResult
from qngp_jax.identify import profile
from qngp_jax.identify.after import backtest, extension, pooling, readings
from qngp_jax.identify.after.backtest import Backtest
from qngp_jax.identify.estimate import Estimate, FitTrace
from qngp_jax.identify.posterior import drawing
from qngp_jax.identify.posterior.result import Posterior
from qngp_jax.identify.uncertainty.residual_checks import ResidualChecks
from qngp_jax.inference.effects import Effects
from qngp_jax.inference.filtering import particle_filter
from qngp_jax.model.definition import StateSpaceModel

__all__ = ["FitResult", "FitTrace"]  # pickles look for both here


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Estimate):
    """What `fit` found. It prints as a table, and can be pickled.

    A pickle holds the data but not the model, so after loading, pass `model=` to the methods
    that run a filter.

    Attributes:
      params: the estimate, shaped like the start.
      stderr: standard errors, shaped alike. Zero for a fixed parameter, infinite for one that is
        on a boundary or not identifiable, and NaN where none was computed.
      monte_carlo_error: how much each estimate would vary if you fitted again with another key.
      covariance: of the estimates, in the order of `names`.
      log_likelihood: at the estimate, with all constants and without the prior.
      log_likelihood_error: how much that would vary with the key, or for a filter that
        approximates, how far it is from a finer one. NaN if that is unknown.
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
      id: from `fit_each` with `by`, that of the series.

    Examples:
      >>> fit.converged, fit.method, fit.names
      (True, 'kalman', ('q', 'r'))
    """

    @classmethod
    def _of(cls, estimate: Estimate) -> Self:
        return cls(**vars(estimate))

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
        with self._precision():
            arguments = self._call("particle_filter", model, key, num_particles)
            return particle_filter(**arguments, level=level)

    def smooth(
        self,
        *,
        level: float = 0.95,
        num_paths: int = 10,
        parameter_uncertainty: bool = False,
        key: jax.Array | None = None,
        num_particles: int | None = None,
        model: StateSpaceModel | None = None,
    ) -> SmoothResult | list[SmoothResult]:
        """Estimates each state from all the observations.

        Args:
          level: the probability within the band.
          num_paths: how many whole trajectories to draw.
          parameter_uncertainty: True pools the states of 256 sets of parameters, as in `forecast`.
          key: a random key. By default, one made from the fit's.
          num_particles: by default the fit's own, or 1,000 if that is more.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          What `smooth` gives for the fit's model, estimate, data and method.

        Examples:
          >>> fit.smooth(num_paths=3).paths.shape
          (3, 100)
        """
        draws = self._draws if parameter_uncertainty else None
        return pooling.smoothed(self, draws, level, num_paths, key, num_particles, model)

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
        draws, given = self._draws if parameter_uncertainty else None, (key, num_particles, model)
        return pooling.forecast(self, draws, num_steps, future_inputs, level, *given)

    def most_likely_path(self, *, model: StateSpaceModel | None = None) -> Any:
        """The states' joint mode: for regimes, Viterbi's path. The bootstrap filter has none.

        With "switching" it is the regimes' most likely path, and the mode of the rest given that.

        Args:
          model: needed only after the result has been loaded from a pickle.

        Returns:
          A path shaped like the state, with time along the first axis. For several series, a list.

        Examples:
          >>> bool(np.allclose(fit.most_likely_path(), fit.smooth().mean, atol=1e-4))
          True
        """
        return readings.most_likely_path(self, model)

    def effects(
        self,
        *,
        level: float = 0.95,
        key: jax.Array | None = None,
        model: StateSpaceModel | None = None,
    ) -> Effects:
        """Each series' random effects, given its data and the estimate.

        Args:
          level: the probability within the limits.
          key: a random key. By default, one made from the fit's.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          `mean`, `std`, `lower` and `upper`: dicts by effect, with a row for each series.

        Examples:
          >>> varied = dataclasses.replace(model, random=lambda p: {"r": qn.Normal(p["r"], 0.1)})
          >>> qn.fit(varied, params, [y[:50], y[50:]], key=key).effects().mean["r"].shape
          (2,)
        """
        return readings.effects(self, level, key, model)

    def simulate(
        self,
        inputs: Any = None,
        num_steps: int | None = None,
        *,
        noise: bool = False,
        key: jax.Array | None = None,
        model: StateSpaceModel | None = None,
    ) -> tuple[Any, Any]:
        """Runs the fitted model from its `initial`, and sees no observation.

        If that has a `Diffuse` part, the run starts from the record's most likely first state.

        Args:
          inputs: one row for each step. By default, with `num_steps`, those of the fit.
          num_steps: the length of the series.
          noise: False puts its mean in place of each draw, so counts come out as real numbers. A
            regime takes its most likely value.
          key: a random key. By default, one made from the fit's.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          The states and the observations, as from `simulate`.

        Examples:
          >>> print(fit.simulate(num_steps=3)[1])
          [0. 0. 0.]
        """
        return readings.simulate(self, inputs, num_steps, noise, key, model)

    def check_residuals(
        self, *, key: jax.Array | None = None, model: StateSpaceModel | None = None
    ) -> ResidualChecks:
        """Tests the one-step residuals for what the model has missed.

        Args:
          key: a random key. By default, one made from the fit's.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          `passed`, and for each observed column the tests of autocorrelation, normality, a changing
            spread and correlation with the inputs.

        Examples:
          >>> fit.check_residuals().passed
          True
        """
        return readings.check_residuals(self, key, model)

    def profile(
        self,
        name: str,
        *,
        level: float = 0.95,
        max_seconds: float | None = None,
        key: jax.Array | None = None,
        model: StateSpaceModel | None = None,
    ) -> profile.Profile:
        """A confidence interval from the profile likelihood, at values that it chooses.

        Args:
          name: of one number among the parameters, such as "phi" or "A[0,1]".
          level: the confidence level.
          max_seconds: after which it returns the values so far, as it does on an interrupt.
          key: a random key. By default, one made from the fit's.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          The profile, whose `interval` is (`lower`, `upper`).

        Examples:
          >>> lower, upper = fit.profile("q").interval
          >>> bool(0 < lower < fit.params["q"] < upper)
          True
        """
        return profile.around(self, name, level, max_seconds, key, model)

    def posterior(
        self,
        log_prior: Any,
        num_draws: int = 2000,
        *,
        key: jax.Array | None = None,
        num_particles: int | None = None,
        max_seconds: float | None = None,
        mesh: Mesh | None = None,
        progress: bool | None = None,
        model: StateSpaceModel | None = None,
    ) -> Posterior:
        """Draws from the parameters' posterior, with the log evidence. Held ones stay as they are.

        Args:
          log_prior: a function from the parameters to their log density, or a dict with a
            distribution for each. It takes the place of any that the fit had.
          num_draws: how many. It aims at an effective size as large.
          key: a random key. By default, one made from the fit's.
          num_particles: of each filter. By default, the fit's.
          max_seconds: after which it returns the draws so far, as it does on an interrupt.
          mesh: a `jax.sharding.Mesh` over which to spread the filters.
          progress: whether to show a progress bar. By default, in a terminal or a notebook.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          The posterior. Read its `converged` and `warnings`.

        Examples:
          >>> post = fit.posterior({"q": qn.Gamma(2, 2), "r": qn.Gamma(2, 2)}, num_draws=500)
          >>> post.converged, post.draws["q"].shape
          (True, (500,))
        """
        given = key, num_particles, max_seconds, mesh, progress, model
        return drawing.posterior(self, log_prior, num_draws, *given)

    def backtest(
        self,
        horizon: int = 1,
        start: Any = None,
        refit_every: int | None = None,
        *,
        level: float = 0.95,
        key: jax.Array | None = None,
        num_particles: int | None = None,
        model: StateSpaceModel | None = None,
    ) -> Backtest:
        """Scores forecasts from every row on from `start`, each made from the rows before it.

        Args:
          horizon: the most steps ahead. Inputs are taken as known that far.
          start: the first row to be forecast, by its number or its date. By default, half way.
          refit_every: how many rows apart to fit again, to the rows before alone. By default the
            estimate is kept, though it has seen the whole record.
          level: the probability within the bands whose coverage is counted.
          key: a random key. By default, one made from the fit's.
          num_particles: by default the fit's own, or 1,000 if that is more.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          `log_score`, `crps`, `rmse` and `coverage` by horizon, and the same for a `naive`
          forecast.

        Examples:
          >>> scores = fit.backtest(horizon=3)
          >>> scores.rmse.shape, bool(scores.rmse[0] < scores.naive.rmse[0])
          ((3,), True)
        """
        return backtest.of(self, horizon, start, refit_every, level, key, num_particles, model)

    def extend(
        self,
        y: Any,
        inputs: Any = None,
        refit: bool = False,
        *,
        by: Any = None,
        key: jax.Array | None = None,
        model: StateSpaceModel | None = None,
    ) -> "FitResult":
        """Adds the rows that have arrived since. Their dates must follow the data's.

        Args:
          y: one row or several, in the form that the fit was given.
          inputs: for those rows. Constant ones carry over.
          refit: whether to climb again from the estimate. Otherwise that and its errors stay.
          by: for a long table, as in `fit`. By default, the fit's own.
          key: a random key. By default, one made from the fit's.
          model: needed only after the result has been loaded from a pickle.

        Returns:
          A result for the longer record.

        Examples:
          >>> fit.extend([0.3, 0.1]).num_observations
          102
        """
        return self._of(extension.extended(self, y, inputs, by, refit, key, model))
