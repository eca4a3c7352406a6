"""Runs a model forwards from the end of the data."""

import math
from typing import Any

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax.data import alignment, dates
from qngp_jax.data.prepare import (
    Future,
    prepare,
)
from qngp_jax.filters import noise
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.readers import forecasts
from qngp_jax.filters.results import Forecast
from qngp_jax.filters.timeline import Rows
from qngp_jax.inference._running import checked_level, for_each_series, without_padding
from qngp_jax.inference.simulation import asked_steps, check_length, drawn_shape
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.policy import choose
from qngp_jax.programs import staging

MOST_REFUTED = 0.1  # of the draws of the parameters, before that calls for a warning


def _future_dates(past: dates.Dates | None, future: Future, count: int) -> np.ndarray | None:
    """Those of the future inputs, which must come after the past, or else the past continued."""
    expected = dates.following(past, count)
    if future.dates is None:
        return expected
    if past is not None and expected is not None:
        # They need not be the expected ones, since a holiday may come between.
        joined = past.then(future.dates)
        is_broken = dates.irregularity("", joined) and not dates.irregularity("", past)
        if is_broken or future.dates.instants[0] <= past.instants[-1]:
            given = "future_inputs", future.dates.local
            for concern in alignment.mismatch(*given, "`y` would go on with", expected):
                _checks.warn(concern)
    return future.dates.local


def forecast(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    num_steps: int | None = None,
    inputs: Any = None,
    by: Any = None,
    method: str = "bootstrap",
    future_inputs: Any = None,
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    level: float = 0.95,
) -> Forecast | list[Forecast]:
    """Predicts the observations and states that follow `y`, taking `params` as known.

    `FitResult.forecast` can allow for their uncertainty too.

    Args:
      model: a `StateSpaceModel`.
      params: its parameters.
      y: observations with time along the first axis and NaN in gaps, or a list of such series.
      key: a random key.
      inputs: one row for each observation, or a list with the inputs of each series.
      by: for a long table, the column that says which series each row belongs to.
      num_steps: how far ahead.
      future_inputs: for a model with inputs, one row for each step ahead, or a list with those of
        each series. Constant inputs carry over.
      method: "bootstrap", "lookahead", "kalman", "finite" or "auto", as in `log_likelihood`.
      num_particles: the size of the filter. More give less random error, and take longer.
      resample_below: resample when the effective share of particles falls below this.
      resampling: "systematic", "stratified" or "multinomial".
      level: the probability within the band.

    Returns:
      The forecast. For several series, a list.

    Examples:
      >>> ahead = qn.forecast(model, params, y, key=key, num_steps=3, method="auto")
      >>> print(*(f"{std:.2f}" for std in ahead.std))
      1.28 1.37 1.46
    """
    options = choose.Options(method, num_particles, resample_below, resampling)
    return predict(model, params, y, inputs, future_inputs, num_steps, key, level, options, by=by)


def predict(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    inputs: Any,
    future_inputs: Any,
    num_steps: int | None,
    key: jax.Array,
    level: float,
    options: choose.Options,
    draws: Any = None,
    by: Any = None,
    is_rough: bool = True,
) -> Forecast | list[Forecast]:
    """With `draws` of the parameters along a leading axis, their forecasts are pooled.

    Where those are `is_rough`, some may be ruled out by the data.
    """
    if inputs is None and future_inputs is not None:
        raise ValueError("`future_inputs` needs `inputs` too: a row for each observation.")
    if inputs is not None and future_inputs is None and num_steps is None:
        raise ValueError(
            "A model with `inputs` needs `future_inputs`: a row for each step ahead. If they are "
            "all constant, give `num_steps`."
        )
    num_steps = asked_steps(num_steps, future_inputs, "future_inputs")
    data = prepare(model, params, y, inputs, by=by, future=future_inputs, num_steps=num_steps)
    estimator, refuted = choose.for_call(data, options), [0.0]
    level = checked_level(level)
    numbers = 4 * (data.layout.state_size + math.prod(drawn_shape(data.model)))
    check_length(max(future.length for future in data.futures), numbers)

    def run(index: int, params: Any, rows: Rows, seed: Any) -> tuple[Forecast, Diagnostics]:
        future, filter = data.futures[index], estimator.filter
        horizon = _checks.positive_integer("num_steps", future.length)
        ahead = forecasts.Ahead.of(data.series[index], future.inputs, horizon)
        later = ahead, noise.varied(seed, -1), level
        if draws is None:
            last, _, diagnostics = staging.run(forecasts.last_state, filter, params, rows, seed)
            result = staging.drive(forecasts.from_last, filter, params, last, *later)
        else:
            pooled = staging.drive(
                forecasts.pooled_over_draws, filter, draws, rows, *later, drops=is_rough
            )
            result, diagnostics, share = pooled
            refuted.append(float(share))
        result = without_padding(result, horizon)
        result.time = result.states.time = _future_dates(data.dates[index], future, horizon)
        return result, diagnostics

    results = for_each_series(estimator, data, _checks.typed_key(key), run)
    if max(refuted) > MOST_REFUTED:
        _checks.warn(
            f"The data rule out {max(refuted):.0%} of the parameters that the standard errors "
            "suggest, and the forecast leaves those out. The likelihood is far from quadratic, so "
            "its band is rough: check the estimates with qn.profile_likelihood."
        )
    return results
