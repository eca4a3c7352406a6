"""Filtered states and one-step residuals."""

from typing import Any

import jax

from qngp_jax import _checks
from qngp_jax.filters import choose
from qngp_jax.filters.results import FilterResult, KalmanResult
from qngp_jax.inference._running import compiled, for_each_series
from qngp_jax.statespace.data import prepare
from qngp_jax.statespace.model import StateSpaceModel


def particle_filter(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
    method: str = "bootstrap",
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    level: float = 0.95,
) -> FilterResult | list[FilterResult]:
    """Estimates each state from the observations up to its time.

    The arguments are those of `log_likelihood`, and `level` is the probability within the band.
    With particles nothing here is differentiable: use `log_likelihood` for that.

    Returns:
      `mean`, `std`, `lower` and `upper` of the states, `log_likelihood`, `effective_sample_size`,
      one-step `residuals`, `impossible_at` and `num_nan`. For several series, a list of these.
    """
    data = prepare(model, params, y, inputs)
    options = choose.Options(method, num_particles, resample_below, resampling)
    estimator = choose.for_call(data, options)
    _checks.in_range("level", level, 0, 1, "()")
    return for_each_series(
        estimator,
        data,
        _checks.typed_key(key),
        lambda _, series, key: compiled(estimator, "filter", data.params, series, key, level),
    )


def kalman_filter(
    model: StateSpaceModel, params: Any, y: Any, *, inputs: Any = None
) -> KalmanResult | list[KalmanResult]:
    """Filters a linear-Gaussian `StateSpaceModel` exactly. The result can be differentiated.

    Returns:
      The states' `mean` and `covariance`, and the `log_likelihood`. For several series, a list.
    """
    data = prepare(model, params, y, inputs)
    estimator = choose.for_call(data, choose.Options("kalman"))
    return for_each_series(
        estimator,
        data,
        None,
        lambda _, series, key: compiled(estimator, "covariances", data.params, series),
    )
