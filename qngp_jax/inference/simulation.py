"""Runs a model forwards: from its start to simulate, or from the end of the data to forecast."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks, _kept
from qngp_jax._arrays import finite_rows, full_precision
from qngp_jax.filters import choose
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.results import Forecast
from qngp_jax.filters.timeline import take
from qngp_jax.inference._running import compiled, for_each_series
from qngp_jax.statespace import alignment, dates
from qngp_jax.statespace.data import (
    Future,
    Series,
    finished,
    prepare,
    read_alone,
    read_params,
    tracer,
)
from qngp_jax.statespace.inputs import fitted
from qngp_jax.statespace.model import StateSpaceModel
from qngp_jax.statespace.traced import TracedModel


def _asked_steps(num_steps: Any, inputs: Any, name: str) -> int | None:
    if num_steps is None and inputs is None:
        raise ValueError(f"Give `num_steps`, or `{name}` with one row for each step.")
    return None if num_steps is None else _checks.positive_integer("num_steps", num_steps)


def _horizon(num_steps: int | None, inputs: Any) -> int:
    return _checks.positive_integer("num_steps", num_steps or len(jax.tree.leaves(inputs)[0]))


def _drawn_shape(model: TracedModel) -> tuple[int, ...]:
    if (shape := model.observation.part.shape) is None:
        raise TypeError("To draw observations, `observation` must have `sample`.")
    return shape


@_kept.jit(2)
@full_precision
def _simulate(
    model: TracedModel, num_steps: int, params: Any, inputs: Any, key: jax.Array
) -> tuple[tuple[Any, Any], jax.Array]:
    dtype, first = model.state.dtype, model.initial(params, take(inputs, 0))

    def step(x: jax.Array, row: Any) -> Any:
        t, u, keys = row
        y = model.observation(params, x, t, u).sample(keys[0])
        return model.transition(params, x, t, u).sample(keys[1]).astype(dtype), (x, y)

    initial_key, key = jax.random.split(key)
    rows = (jnp.arange(num_steps, dtype=jnp.int32), inputs, jax.random.split(key, (num_steps, 2)))
    x, y = jax.lax.scan(step, first.sample(initial_key).astype(dtype), rows)[1]
    observed, is_finite = model.layout.observed, finite_rows(x) & finite_rows(y)
    return (model.state.unpack(x), y if observed is None else observed.unpack(y)), is_finite


def simulate(
    model: StateSpaceModel,
    params: Any,
    *,
    key: jax.Array,
    num_steps: int | None = None,
    inputs: Any = None,
) -> tuple[Any, Any]:
    """Draws the states and observations for `num_steps` steps, or one for each row of `inputs`.

    Dated inputs are taken in the order of time, and the result's rows stand beside theirs.
    """
    params, static = read_params(model, params)
    num_steps = _asked_steps(num_steps, inputs, "inputs")
    given = read_alone("inputs", inputs, num_steps)
    drafted, (inputs,) = fitted(tracer(model, static, params, True), [given.tables])
    traced, num_steps = (
        finished(model, drafted, _drawn_shape(drafted.model)),
        _horizon(num_steps, inputs),
    )
    for concern in given.concerns:
        _checks.warn(concern)
    drawn, is_finite = _simulate(traced, num_steps, params, inputs, _checks.typed_key(key))
    if not _checks.is_traced(is_finite):
        for t in np.flatnonzero(~np.asarray(is_finite))[:1]:
            raise ValueError(
                f"The simulation is NaN or infinite at index {t}. Check for unstable dynamics, a "
                "rate or probability out of range, or a covariance that is not symmetric and "
                "positive semi-definite."
            )
    if given.order is None:
        return drawn
    return take(drawn, np.argsort(given.order))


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
    method: str = "bootstrap",
    future_inputs: Any = None,
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    level: float = 0.95,
) -> Forecast | list[Forecast]:
    """Predicts the `num_steps` observations that follow `y`, taking `params` as known.

    The arguments are those of `particle_filter`. A model with inputs needs `future_inputs` too,
    one row for each step ahead, or a list of them for several series. Constant inputs carry over.

    Returns:
      `mean`, `std`, `lower` and `upper` of the observations, and the same four under `states`.
      `time` continues the dates of `y`. For several series, a list of these.
    """
    if inputs is None and future_inputs is not None:
        raise ValueError("`future_inputs` needs `inputs` too: a row for each observation.")
    if inputs is not None and future_inputs is None and num_steps is None:
        raise ValueError(
            "A model with `inputs` needs `future_inputs`: a row for each step ahead. If they are "
            "all constant, give `num_steps`."
        )
    num_steps = _asked_steps(num_steps, future_inputs, "future_inputs")
    data = prepare(model, params, y, inputs, future=future_inputs, num_steps=num_steps)
    options = choose.Options(method, num_particles, resample_below, resampling)
    estimator = choose.for_call(data, options)
    _checks.in_range("level", level, 0, 1, "()")
    _drawn_shape(data.model)

    def run(index: int, series: Series, key: jax.Array) -> tuple[Forecast, Diagnostics]:
        future = data.futures[index] if data.futures else Future(None, None)
        horizon = _horizon(num_steps, future.inputs)
        arguments = data.params, series, key, level, future.inputs
        result, diagnostics = compiled(estimator, "forecast", *arguments, num_steps=horizon)
        result.time = result.states.time = _future_dates(data.dates[index], future, horizon)
        return result, diagnostics

    return for_each_series(estimator, data, _checks.typed_key(key), run)
