"""Runs a model forwards from its start."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import finite_rows
from qngp_jax.data.inputs import Form, as_arrays, read
from qngp_jax.data.prepare import (
    finished,
    read_alone,
    read_params,
    tracer,
)
from qngp_jax.data.tables import opened
from qngp_jax.distributions.gaussian import MultivariateNormal, Reshaped
from qngp_jax.filters.timeline import take
from qngp_jax.inference._running import without_padding
from qngp_jax.model import means
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.traced import TracedModel
from qngp_jax.programs import loops, staging


def asked_steps(num_steps: Any, inputs: Any, name: str) -> int | None:
    if num_steps is None and inputs is None:
        raise ValueError(f"Give `num_steps`, or `{name}` with one row for each step.")
    return (
        None
        if num_steps is None
        else check_length(_checks.positive_integer("num_steps", num_steps), 4)
    )


def check_length(num_steps: int, numbers_in_a_row: int) -> int:
    size = num_steps * (numbers_in_a_row + 4) * jnp.result_type(float).itemsize
    _checks.fits_in_memory(f"A result of {num_steps:,} steps", size, "Lower `num_steps`.")
    return num_steps


def drawn_shape(model: TracedModel) -> tuple[int, ...]:
    if (shape := model.observation.part.shape) is None:
        raise TypeError("To draw observations, `observation` must have `sample`.")
    return shape


@staging.program
def _simulate(
    model: TracedModel, params: Any, key: jax.Array, steps: Any, count: Any, known: Any
) -> tuple[tuple[Any, Any], jax.Array]:
    times, inputs = steps
    if model.effects is not None:
        key, own = jax.random.split(key)
        z = jax.random.normal(own, (model.effects.size,))
        params = params | model.effects.at(params, take(inputs, 0), z)
    dtype, first = model.state.dtype, model.initial(params, take(inputs, 0))
    if (is_flat := model.initial.part.diffuse) and model.initial.part.noise_size:
        factor = jnp.where(np.array([is_flat]), 0, first.flat_factor())
        first = Reshaped(MultivariateNormal(first.loc.ravel(), factor=factor), first.loc.shape)

    def step(x: jax.Array, row: Any) -> Any:
        t, u, keys = row
        y = model.observation(params, x, t, u).sample(keys[0])
        return model.transition(params, x, t, u).sample(keys[1]).astype(dtype), (x, y)

    initial_key, key = jax.random.split(key)
    rows = times, inputs, jax.random.split(key, (len(times), 2))
    x = first.sample(initial_key) if known is None else model.state.pack(known)
    x, y = loops.scan(step, x.astype(dtype), rows, count)[1]
    observed, is_finite = model.layout.observed, finite_rows(x) & finite_rows(y)
    return (model.state.unpack(x), y if observed is None else observed.unpack(y)), is_finite


@staging.program
def _mean_path(
    model: TracedModel, params: Any, key: None, steps: Any, count: Any, known: Any
) -> Any:
    model, first_input = model.with_real_counts(), take(steps[1], 0)
    params = params | model.effects.at(params, first_input) if model.effects else params

    def step(x: jax.Array, row: Any) -> Any:
        y = means.of_law(model.observation, params, x, *row)
        return means.of_law(model.transition, params, x, *row), (x, y)

    x = means.of_law(model.initial, params, None, first_input)
    x = x if known is None else model.state.pack(known).astype(x.dtype)
    x, y = loops.scan(step, x, steps, count)[1]
    return (model.state.split(x), model.layout.by_name(y)), finite_rows(x) & finite_rows(y)


def simulate(
    model: StateSpaceModel,
    params: Any,
    *,
    key: jax.Array,
    num_steps: int | None = None,
    inputs: Any = None,
) -> tuple[Any, Any]:
    """Draws one series from a model.

    Args:
      model: a `StateSpaceModel`.
      params: its parameters.
      key: a random key.
      num_steps: the length of the series. By default, that of `inputs`.
      inputs: one row for each step. Dated ones are taken in the order of time, and the result's
        rows stand beside theirs.

    Returns:
      The states and the observations, each with time along the first axis.

    Examples:
      >>> states, observations = qn.simulate(model, params, key=key, num_steps=100)
      >>> observations.shape
      (100,)
    """
    return simulated(model, params, _checks.typed_key(key), num_steps, inputs)


def simulated(
    model: StateSpaceModel,
    params: Any,
    key: jax.Array | None,
    num_steps: int | None,
    inputs: Any,
    first_state: Any = None,
) -> tuple[Any, Any]:
    """Without a key, each draw is its mean."""
    params, static = read_params(model, params)
    num_steps = asked_steps(num_steps, inputs, "inputs")
    trace, held = tracer(model, static, params, True), read("inputs", opened("inputs", inputs))
    given, num_steps = read_alone("inputs", Form.of(trace, held), held, num_steps)
    (inputs,) = as_arrays([given.tables])
    traced = finished(model, trace(inputs), drawn_shape(trace(inputs).model))
    for concern in given.concerns:
        _checks.warn(concern)
    check_length(num_steps, 2 * math.prod(traced.state.shape) + math.prod(drawn_shape(traced)))
    is_padded = staging.is_concrete(traced, params, inputs, key)
    size, count = (
        (loops.capacity(num_steps), np.int32(num_steps)) if is_padded else (num_steps, None)
    )
    times = np.minimum(np.arange(size, dtype=np.int32), num_steps - 1)
    run = _mean_path if key is None else _simulate
    found = staging.drive(
        run, traced, params, key, (times, take(inputs, times)), count, first_state
    )
    drawn, is_finite = without_padding(found, num_steps)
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
