"""Runs a model forwards: from its start to simulate, or from the end of the data to forecast."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import float_tree, full_precision
from qngp_jax.filters import choose
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.results import Forecast
from qngp_jax.inference._running import compiled, for_each_series
from qngp_jax.statespace.constraints import check_params
from qngp_jax.statespace.data import (
    Series,
    check_input_length,
    check_label_order,
    fit_inputs_to_model,
    prepare,
    read_inputs,
)
from qngp_jax.statespace.model import Layout, StateSpaceModel


def _horizon(layout: Layout, num_steps: Any, inputs: Any, name: str) -> int:
    if layout.observation.shape is None:
        raise TypeError("To draw observations, `observation` must have `sample`.")
    if num_steps is None and inputs is None:
        raise ValueError(f"Give `num_steps`, or `{name}` with one row for each step.")
    if num_steps is None:
        num_steps = len(jax.tree.leaves(inputs)[0])
    num_steps = _checks.positive_integer("num_steps", num_steps)
    check_input_length(inputs, num_steps, name)
    return num_steps


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@full_precision
def _simulate(
    model: StateSpaceModel, dtype: Any, num_steps: int, params: Any, inputs: Any, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def step(x: jax.Array, row: Any) -> Any:
        t, u, keys = row
        y = model.observation(params, x, t, u).sample(keys[0])
        return model.transition(params, x, t, u).sample(keys[1]).astype(dtype), (x, y)

    initial_key, key = jax.random.split(key)
    rows = (jnp.arange(num_steps, dtype=jnp.int32), inputs, jax.random.split(key, (num_steps, 2)))
    return jax.lax.scan(step, model.initial(params).sample(initial_key).astype(dtype), rows)[1]


def simulate(
    model: StateSpaceModel,
    params: Any,
    *,
    key: jax.Array,
    num_steps: int | None = None,
    inputs: Any = None,
) -> tuple[jax.Array, jax.Array]:
    """Draws the states and observations for `num_steps` steps, or one for each row of `inputs`."""
    params = float_tree(params)
    check_params(params, getattr(model, "constraints", None))
    layout, inputs = fit_inputs_to_model(model, params, read_inputs(inputs))
    num_steps = _horizon(layout, num_steps, inputs, "inputs")
    drawn = _simulate(model, layout.state_dtype, num_steps, params, inputs, _checks.typed_key(key))
    if not _checks.is_traced(drawn):
        finite = [jnp.isfinite(rows).reshape(num_steps, -1).all(axis=1) for rows in drawn]
        for t in jnp.flatnonzero(~(finite[0] & finite[1]))[:1]:
            raise ValueError(
                f"The simulation is NaN or infinite at index {t}. Check for unstable dynamics, "
                "or a covariance that is not positive semi-definite."
            )
    return drawn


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
    one row for each step ahead, or a list of them for several series.

    Returns:
      `mean`, `std`, `lower` and `upper` of the observations, and the same four under `states`.
      For several series, a list of these.
    """
    data = prepare(model, params, y, inputs)
    options = choose.Options(method, num_particles, resample_below, resampling)
    estimator = choose.for_call(model, data, options)
    _checks.in_range("level", level, 0, 1, "()")
    if inputs is not None and future_inputs is None:
        raise ValueError("A model with `inputs` needs `future_inputs`: a row for each step ahead.")
    if inputs is None and future_inputs is not None:
        raise ValueError("`future_inputs` needs `inputs` too: a row for each observation.")
    check_label_order("columns", inputs=inputs, future_inputs=future_inputs)

    def run(index: int, series: Series, key: jax.Array) -> tuple[Forecast, Diagnostics]:
        is_listed = data.is_panel and isinstance(future_inputs, list | tuple)
        future = read_inputs(future_inputs[index] if is_listed else future_inputs, "future_inputs")
        future = fit_inputs_to_model(model, data.params, future)[1]
        horizon = _horizon(data.layout, num_steps, future, "future_inputs")
        future = jax.tree.map(
            lambda u, past: u.reshape(horizon, *past.shape[1:]), future, series.inputs
        )
        arguments = data.params, series, key, level, future
        return compiled(estimator, "forecast", *arguments, num_steps=horizon)

    return for_each_series(estimator, data, _checks.typed_key(key), run)
