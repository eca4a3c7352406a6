"""What the filters say about the states."""

from typing import NamedTuple

import jax


class Band(NamedTuple):
    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array


class FilterResult(NamedTuple):
    """The state at each time t given y[0] … y[t], and how well the filter did."""

    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array
    log_likelihood: jax.Array
    effective_sample_size: jax.Array  # infinite for an exact filter
    residuals: jax.Array | None  # independent N(0, 1) if the model is right; NaN in gaps
    impossible_at: jax.Array  # the first step that no particle explains, or -1
    num_nan: jax.Array  # particles dropped at each step because the model gave NaN


class SmoothResult(NamedTuple):
    """The state at each time given all the observations."""

    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array
    paths: jax.Array  # (num_paths, T, ...): draws of whole trajectories
    effective_sample_size: jax.Array  # infinite for an exact smoother


class Forecast(NamedTuple):
    """Future observations, with the same summary of the future `states`."""

    mean: jax.Array
    std: jax.Array
    lower: jax.Array
    upper: jax.Array
    states: Band


class KalmanResult(NamedTuple):
    """The state at each time t given y[0] … y[t]."""

    mean: jax.Array
    covariance: jax.Array
    log_likelihood: jax.Array
