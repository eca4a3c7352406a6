"""What the filters say about the states."""

from typing import NamedTuple

import jax
import numpy as np


class Dated:
    """Dates lie beside a result's fields, so that it stays a pytree of arrays that unpacks."""

    time: np.ndarray | None = None  # of each row, if the data had dates


class _Band(NamedTuple):
    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array


class Band(_Band, Dated):
    """A mean, a deviation and the limits of an interval, at each time."""


class _FilterResult(NamedTuple):
    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array
    log_likelihood: jax.Array
    effective_sample_size: jax.Array  # infinite for an exact filter
    residuals: jax.Array | None  # independent N(0, 1) if the model is right; NaN in gaps
    impossible_at: jax.Array  # the first step that no particle explains, or -1
    num_nan: jax.Array  # particles dropped at each step because the model gave NaN


class FilterResult(_FilterResult, Dated):
    """The state at each time t given y[0] … y[t], and how well the filter did."""


class _SmoothResult(NamedTuple):
    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array
    paths: jax.Array  # (num_paths, T, ...): draws of whole trajectories
    effective_sample_size: jax.Array  # infinite for an exact smoother


class SmoothResult(_SmoothResult, Dated):
    """The state at each time given all the observations."""


class _Forecast(NamedTuple):
    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array
    states: Band


class Forecast(_Forecast, Dated):
    """Future observations, with the same summary of the future `states`."""

    past_time: np.ndarray | None = None  # of the observations


class _KalmanResult(NamedTuple):
    mean: jax.Array
    covariance: jax.Array
    log_likelihood: jax.Array


class KalmanResult(_KalmanResult, Dated):
    """The state at each time t given y[0] … y[t]."""
