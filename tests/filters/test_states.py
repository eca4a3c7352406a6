"""Filtered, smoothed, forecast and simulated states against exact answers."""

import jax
import linear
import numpy as np
import pytest
import scipy.stats
from linear import SCALAR, SCALAR_PARAMS, VECTOR, VECTOR_PARAMS
from numpy.testing import assert_allclose

import qngp_jax as qn

U = np.random.default_rng(1).normal(size=(15, 1))
Y = linear.data(VECTOR_PARAMS, 15, U)
Y[4] = Y[7, 0] = np.nan
OPTIONS = {"key": jax.random.key(0), "num_particles": 20_000, "inputs": U[:12]}


every_method = pytest.mark.parametrize("method", ["bootstrap", "lookahead", "kalman"])


def given_first(count):
    """The mean and deviation of (states or observations, time, component)."""
    mean, covariance = linear.conditional(
        VECTOR_PARAMS, np.where(np.arange(15)[:, None] < count, Y, np.nan), U
    )
    return mean.reshape(2, 15, 2), np.sqrt(np.abs(np.diag(covariance))).reshape(2, 15, 2)


def assert_band(band, mean, std):
    assert_allclose(band.mean, mean, atol=0.05)
    assert_allclose(band.std, std, rtol=0.06)
    assert_allclose([band.lower, band.upper], [mean - 1.96 * std, mean + 1.96 * std], atol=0.15)


@every_method
def test_filter_and_residuals(method):
    result = qn.particle_filter(VECTOR, VECTOR_PARAMS, Y[:12], method=method, **OPTIONS)
    assert_band(
        result, *(np.array([given_first(t + 1)[i][0, t] for t in range(12)]) for i in (0, 1))
    )
    (mean, covariance), y = linear.joint(VECTOR_PARAMS, 12, U[:12]), Y[:12].ravel()
    seen = np.flatnonzero(~np.isnan(y))
    root = np.linalg.cholesky(covariance[np.ix_(24 + seen, 24 + seen)])
    y = y.copy()
    y[seen] = np.linalg.solve(root, y[seen] - mean[24 + seen])
    assert_allclose(result.residuals.ravel(), y, atol=0.05)
    assert abs(result.log_likelihood - linear.log_likelihood(VECTOR_PARAMS, Y[:12], U[:12])) < 0.1


@pytest.mark.parametrize(
    "method", [pytest.param("bootstrap", marks=pytest.mark.core), "lookahead", "kalman"]
)
def test_smoother_and_its_paths(method):
    result = qn.smooth(VECTOR, VECTOR_PARAMS, Y[:12], num_paths=4000, method=method, **OPTIONS)
    assert_band(result, *(part[0, :12] for part in given_first(12)))
    covariance = linear.conditional(VECTOR_PARAMS, Y[:12], U[:12])[1][:24, :24]
    assert_allclose(np.cov(result.paths.reshape(4000, 24).T), covariance, atol=0.06)


@every_method
def test_forecast(method):
    result = qn.forecast(
        VECTOR, VECTOR_PARAMS, Y[:12], future_inputs=U[12:], method=method, **OPTIONS
    )
    mean, std = (part[:, 12:] for part in given_first(12))
    assert_band(result.states, mean[0], std[0])
    assert_band(result, mean[1], std[1])


def test_simulation():
    keys = jax.random.split(jax.random.key(0), 20_000)
    x, y = jax.vmap(lambda key: qn.simulate(VECTOR, VECTOR_PARAMS, key=key, inputs=U[:4]))(keys)
    draws = np.hstack([x.reshape(-1, 8), y.reshape(-1, 8)])
    mean, covariance = linear.joint(VECTOR_PARAMS, 4, U[:4])
    assert_allclose(draws.mean(axis=0), mean, atol=0.05)
    assert_allclose(np.cov(draws.T), covariance, atol=0.08)


@pytest.mark.slow
def test_residuals_of_counts_are_normal_under_the_true_model_alone():
    model = qn.StateSpaceModel(
        SCALAR.initial, SCALAR.transition, lambda p, x, t, u: qn.Poisson(p["r"] * jax.numpy.exp(x))
    )
    y = qn.simulate(model, SCALAR_PARAMS, key=jax.random.key(1), num_steps=600)[1]

    def chance(params):
        residuals = jax.jit(lambda p: qn.particle_filter(model, p, y, key=jax.random.key(2)))(
            params
        ).residuals
        return scipy.stats.kstest(residuals, "norm").pvalue

    assert chance(SCALAR_PARAMS) > 1e-3 > chance(SCALAR_PARAMS | {"r": 5.0})
