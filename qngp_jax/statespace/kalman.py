"""The exact filter for a model that is linear and Gaussian."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax._arrays import full_precision
from qngp_jax.statespace.data import Series, prepare
from qngp_jax.statespace.gaussian import MultivariateNormal
from qngp_jax.statespace.model import StateSpaceModel
from qngp_jax.statespace.particles import Moment, moments

_NOT_LINEAR = (
    "qn.kalman_filter needs qn.Normal or qn.MultivariateNormal throughout, with means linear in "
    "the state and noise that does not depend on it. `{}` is not so: use qn.particle_filter."
)


class KalmanResult(NamedTuple):
    """The state at each time t given y[0] … y[t]."""

    mean: jax.Array
    covariance: jax.Array
    log_likelihood: jax.Array


def _linear_form(
    name: str, function: Callable[[jax.Array], Any], x: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean at x, its slope and the covariance, all flattened."""

    def constants(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        slope = jax.jacfwd(lambda x: function(x).loc.ravel())(x)
        return slope.reshape(len(slope), -1), function(x).flat_covariance()

    try:
        # vmap refuses out_axes=None for a result that depends on x, even under jit.
        slope, covariance = jax.vmap(constants, out_axes=None)(x[None])
    except ValueError:
        raise ValueError(_NOT_LINEAR.format(name)) from None
    return function(x).loc.ravel(), slope, covariance


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _kalman(model: StateSpaceModel, params: Any, series: Series) -> tuple[KalmanResult, jax.Array]:
    initial = model.initial(params)
    shape = initial.loc.shape

    def step(carry: tuple[jax.Array, jax.Array], now: Moment) -> Any:
        mean, covariance = carry
        predicted, sensor, noise = _linear_form(
            "observation", lambda x: model.observation(params, x, now.t, now.u), mean.reshape(shape)
        )
        y, observed = now.y.ravel(), now.observed.ravel()
        sensor = jnp.where(observed[:, None], sensor, 0)
        noise = jnp.where(jnp.outer(observed, observed), noise, jnp.eye(len(y)))
        spread = sensor @ covariance @ sensor.T + noise
        term = MultivariateNormal(predicted, spread).log_prob(y, observed)
        gain = jnp.linalg.solve(spread, sensor @ covariance).T
        mean += gain @ jnp.where(observed, y - predicted, 0)
        # Joseph's form stays positive semi-definite in float32.
        remaining = jnp.eye(len(mean)) - gain @ sensor
        covariance = remaining @ covariance @ remaining.T + gain @ noise @ gain.T
        following, dynamics, noise = _linear_form(
            "transition", lambda x: model.transition(params, x, now.t, now.u), mean.reshape(shape)
        )
        filtered = (mean.reshape(shape), covariance.reshape(shape + shape), term)
        return (following, dynamics @ covariance @ dynamics.T + noise), filtered

    start = (initial.loc.ravel().astype(float), initial.flat_covariance().astype(float))
    means, covariances, terms = jax.lax.scan(step, start, moments(series, len(series.y)))[1]
    terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms)
    return KalmanResult(means, covariances, jnp.sum(terms)), terms


def kalman_filter(model: StateSpaceModel, params: Any, y: Any, *, inputs: Any = None) -> Any:
    """Filters a linear-Gaussian `StateSpaceModel` exactly. The result can be differentiated.

    Returns:
      The states' `mean` and `covariance`, and the `log_likelihood`. For several series, a list.
    """
    data = prepare(model, params, y, inputs)
    for name in ("initial", "transition", "observation"):
        if getattr(data.layout, name).noise_shape is None:
            raise ValueError(_NOT_LINEAR.format(name))
    results = []
    for series in data.series:
        result, terms = _kalman(model, data.params, series)
        if not _checks.is_traced(terms) and not jnp.isfinite(result.log_likelihood):
            raise ValueError(
                f"The observation at index {jnp.argmin(terms)} is impossible: its predicted "
                "covariance is not positive definite. Check the model's noise."
            )
        results.append(result)
    return results if data.is_panel else results[0]
