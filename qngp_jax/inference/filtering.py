"""Filtered states and one-step residuals."""

from typing import Any

import jax

from qngp_jax import _checks
from qngp_jax.data.prepare import prepare
from qngp_jax.filters.readers import states
from qngp_jax.filters.results import FilterResult, KalmanResult
from qngp_jax.inference._running import checked_level, for_each_series, without_padding
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.policy import choose
from qngp_jax.programs import staging


def particle_filter(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
    by: Any = None,
    method: str = "bootstrap",
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    level: float = 0.95,
) -> FilterResult | list[FilterResult]:
    """Estimates each state from the observations up to its time.

    With particles nothing here is differentiable: use `log_likelihood` for that.

    Args:
      model: a `StateSpaceModel`.
      params: its parameters.
      y: observations with time along the first axis and NaN in gaps, or a list of such series.
      key: a random key.
      inputs: one row for each observation, or a list with the inputs of each series.
      by: for a long table, the column that says which series each row belongs to.
      method: "bootstrap", "lookahead", "kalman", "finite" or "auto", as in `log_likelihood`.
      num_particles: the size of the filter. More give less random error, and take longer.
      resample_below: resample when the effective share of particles falls below this.
      resampling: "systematic", "stratified" or "multinomial".
      level: the probability within the band.

    Returns:
      The states and the one-step residuals. For several series, a list.

    Examples:
      >>> filtered = qn.particle_filter(model, params, y, key=key)
      >>> filtered.mean.shape, filtered.residuals.shape
      ((100,), (100,))
    """
    data = prepare(model, params, y, inputs, by=by)
    options = choose.Options(method, num_particles, resample_below, resampling)
    estimator = choose.for_call(data, options)
    level = checked_level(level)

    def run(index: int, *given: Any) -> Any:
        found = staging.run(states.filtered, estimator.filter, *given, level)
        return without_padding(found[0], len(data.series[index].y)), found[1]

    return for_each_series(estimator, data, _checks.typed_key(key), run)


def kalman_filter(
    model: StateSpaceModel, params: Any, y: Any, *, inputs: Any = None, by: Any = None
) -> KalmanResult | list[KalmanResult]:
    """Filters a linear-Gaussian model exactly. The result can be differentiated.

    Args:
      model: a `StateSpaceModel`.
      params: its parameters.
      y: observations with time along the first axis and NaN in gaps, or a list of such series.
      inputs: one row for each observation, or a list with the inputs of each series.
      by: for a long table, the column that says which series each row belongs to.

    Returns:
      The states' `mean` and `covariance`, and the `log_likelihood`. For several series, a list.

    Examples:
      >>> print(f"{qn.kalman_filter(model, params, y).covariance[-1]:.2f}")
      0.39
    """
    data = prepare(model, params, y, inputs, by=by)
    estimator = choose.for_call(data, choose.Options("kalman"))

    def run(index: int, *given: Any) -> Any:
        found = staging.run(states.covariances, estimator.filter, *given)
        return without_padding(found[0], len(data.series[index].y)), found[1]

    return for_each_series(estimator, data, None, run)
