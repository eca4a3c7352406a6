"""Runs a model forwards from its start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import finite_rows, full_precision
from qngp_jax.data.inputs import fitted
from qngp_jax.data.prepare import (
    finished,
    read_alone,
    read_params,
    tracer,
)
from qngp_jax.filters.timeline import take
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.traced import TracedModel
from qngp_jax.programs import kept


def asked_steps(num_steps: Any, inputs: Any, name: str) -> int | None:
    if num_steps is None and inputs is None:
        raise ValueError(f"Give `num_steps`, or `{name}` with one row for each step.")
    return None if num_steps is None else _checks.positive_integer("num_steps", num_steps)


def horizon_of(num_steps: int | None, inputs: Any) -> int:
    return _checks.positive_integer("num_steps", num_steps or len(jax.tree.leaves(inputs)[0]))


def drawn_shape(model: TracedModel) -> tuple[int, ...]:
    if (shape := model.observation.part.shape) is None:
        raise TypeError("To draw observations, `observation` must have `sample`.")
    return shape


@kept.jit(2)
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
    params, static = read_params(model, params)
    num_steps = asked_steps(num_steps, inputs, "inputs")
    given = read_alone("inputs", inputs, num_steps)
    drafted, (inputs,) = fitted(tracer(model, static, params, True), [given.tables])
    traced, num_steps = (
        finished(model, drafted, drawn_shape(drafted.model)),
        horizon_of(num_steps, inputs),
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
