"""A series as one row for each time step, and the model's densities at a row."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from qngp_jax.data.prepare import Series
from qngp_jax.distributions.covariances import added
from qngp_jax.distributions.gaussian import MultivariateNormal
from qngp_jax.model.joint import beside
from qngp_jax.model.traced import Layout, TracedModel

T = TypeVar("T")


class Moment(NamedTuple):
    """What one time step knows of the data."""

    t: jax.Array
    u: Any
    y: jax.Array  # gaps are filled, so that no NaN reaches a gradient
    observed: jax.Array
    y_next: jax.Array
    next_is_complete: jax.Array
    moves: jax.Array  # whether the series goes on to t + 1
    power: Any
    shift: Any = None  # zeros added to this step's parameters, whose gradient is its score
    substep: Any = None  # where a row stands for a part of the step
    guide: Any = None  # see `Sampler.guide`

    def own(self, params: T) -> T:
        return params if self.shift is None else jax.tree.map(jnp.add, params, self.shift)


def moments(series: Series, num_rows: int) -> Moment:
    """The series as `num_rows` steps; those beyond its length see nothing and stand still."""
    steps = jnp.arange(num_rows, dtype=jnp.int32)
    t = jnp.minimum(steps, series.length - 1)
    y = jnp.asarray(series.y)[t]
    column = steps.reshape(-1, *[1] * (y.ndim - 1))
    present = ~jnp.isnan(y)
    # The first observed value is the safest guess at something inside the support.
    filler = jnp.take_along_axis(y, jnp.argmax(present, axis=0, keepdims=True), axis=0)
    y = jnp.where(present, y, jnp.where(jnp.isnan(filler), 1, filler))
    complete = present.reshape(num_rows, -1).all(axis=1)
    return Moment(
        t,
        jax.tree.map(lambda leaf: jnp.asarray(leaf)[t], series.inputs),
        y,
        present & (column < series.length),
        jnp.roll(y, -1, axis=0),
        jnp.roll(complete, -1),
        steps < series.length - 1,
        None if series.power is None else jnp.full(num_rows, series.power),
    )


def extended(series: Series, future: Any, num_steps: int) -> Series:
    """The series followed by steps with the `future` inputs and no observations."""
    gaps = jnp.full((num_steps, *series.y.shape[1:]), jnp.nan, series.y.dtype)
    y, inputs = jax.tree.map(
        lambda past, new: jnp.concatenate([past, new]), (series.y, series.inputs), (gaps, future)
    )
    return Series(y, inputs, series.length + num_steps)


def take(rows: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], rows)


def _log_density(distribution: Any, y: jax.Array, observed: jax.Array, has_gaps: bool) -> jax.Array:
    if has_gaps and isinstance(distribution, MultivariateNormal):
        return distribution.log_prob(y, observed)
    terms = distribution.log_prob(y)
    if jnp.shape(terms) == y.shape:
        return jnp.sum(jnp.where(observed, terms, 0))
    # A joint density cannot use part of an observation.
    unusable = jnp.where(observed.any(), -jnp.inf, 0)
    return jnp.where(observed.all(), jnp.sum(terms), unusable)


def log_observation(
    model: TracedModel, layout: Layout, params: Any, x: jax.Array, now: Moment
) -> jax.Array:
    """The log density, at one state, of whatever was observed at this step."""
    parts = beside(model.observation(params, x, now.t, now.u), now.y, now.observed)
    return added(_log_density(law, y, seen, layout.has_partial_gaps) for law, y, seen in parts)
