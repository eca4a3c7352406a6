"""The exact filters, against enumeration and plain NumPy."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import linear
import numpy as np
import pytest
import scipy.stats
from linear import SCALAR, SCALAR_PARAMS
from numpy.testing import assert_allclose

import qngp_jax as qn

KEY = jax.random.key(0)
CHAIN = qn.StateSpaceModel(
    lambda p: qn.Categorical(jnp.array([0.2, 0.3, 0.5])),
    lambda p, x, t, u: qn.Categorical(p["P"][x]),
    lambda p, x, t, u: qn.Poisson(p["rate"][x]),
    {"P": qn.simplex},
)
CHAIN_PARAMS = {
    "P": np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]]),
    "rate": np.array([1.0, 4.0, 9.0]),
}
COUNTS = np.array([2, 7, np.nan, 11, 3, 0])


def enumerated(p, y=COUNTS):
    """Every path, and its probability jointly with the data."""
    paths = np.array(list(itertools.product(range(3), repeat=len(y))))
    seen = np.nan_to_num(scipy.stats.poisson.pmf(y, p["rate"][paths]), nan=1).prod(axis=1)
    moves = p["P"][paths[:, :-1], paths[:, 1:]].prod(axis=1)
    return paths, np.array([0.2, 0.3, 0.5])[paths[:, 0]] * moves * seen


def mean_states(y):
    paths, weights = enumerated(CHAIN_PARAMS, y)
    return weights @ paths / weights.sum()


def test_a_finite_chain_has_exact_first_and_second_derivatives():
    def exact(rate):
        return np.log(enumerated(CHAIN_PARAMS | {"rate": rate})[1].sum())

    def ours(rate):
        return qn.log_likelihood(CHAIN, CHAIN_PARAMS | {"rate": rate}, COUNTS, method="finite")

    rate = CHAIN_PARAMS["rate"]
    assert_allclose(ours(rate), exact(rate), rtol=1e-10)
    assert_allclose(jax.grad(ours)(rate), linear.slope(exact, rate), rtol=1e-6)
    hessian = linear.slope(lambda rate: linear.slope(exact, rate, 1e-3), rate, 1e-3)
    assert_allclose(jax.jit(jax.hessian(ours))(rate), hessian, atol=1e-5)


def test_a_finite_chains_states():
    options = {"key": KEY, "method": "finite"}
    filtered = qn.particle_filter(CHAIN, CHAIN_PARAMS, COUNTS, **options)
    assert_allclose(filtered.mean, [mean_states(COUNTS[: t + 1])[-1] for t in range(6)])
    smoothed = qn.smooth(CHAIN, CHAIN_PARAMS, COUNTS, num_paths=4000, **options)
    assert_allclose(smoothed.mean, mean_states(COUNTS))
    assert_allclose(smoothed.paths.mean(axis=0), smoothed.mean, atol=0.05)
    assert (CHAIN_PARAMS["P"][smoothed.paths[:, :-1], smoothed.paths[:, 1:]] > 0).all()
    ahead = qn.forecast(CHAIN, CHAIN_PARAMS, COUNTS, num_steps=2, **options)
    paths, weights = enumerated(CHAIN_PARAMS, np.append(COUNTS, [np.nan, np.nan]))
    assert_allclose(ahead.states.mean, weights @ paths[:, 6:] / weights.sum())
    rates = weights @ CHAIN_PARAMS["rate"][paths[:, 6:]] / weights.sum()
    assert_allclose(ahead.mean, rates, rtol=0.1)


@pytest.mark.parametrize("vague", [1e3, 1e7])
def test_a_vague_first_state_in_float32(vague, float32):
    """A local linear trend, beside least squares on the first state in float64."""
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.zeros(2), p["vague"]),
        lambda p, x, t, u: qn.Normal(jnp.stack([x[0] + x[1], x[1]]), jnp.array([0.1, 0.0])),
        lambda p, x, t, u: qn.Normal(x[0], 0.05),
    )
    t = np.arange(40)
    y = 3 + 0.2 * t + 0.1 * np.random.default_rng(0).normal(size=40).cumsum()
    walk, design = 0.01 * np.minimum.outer(t, t), np.column_stack([np.ones(40), t])
    precision = np.linalg.inv(walk + 0.0025 * np.eye(40))
    information = design.T @ precision @ design + np.eye(2) / vague**2
    first = np.linalg.solve(information, design.T @ precision @ y)
    gap = y - design @ first
    exact = np.linalg.slogdet(precision / (2 * np.pi))[1] - gap @ precision @ gap
    exact = (exact - first @ first / vague**2 - np.linalg.slogdet(vague**2 * information)[1]) / 2
    params = {"vague": vague}
    assert_allclose(qn.log_likelihood(model, params, y, method="kalman"), exact, atol=2e-3)
    smoothed = qn.smooth(model, params, y, key=KEY, method="kalman")
    assert_allclose(smoothed.mean[:, 0], design @ first + walk @ precision @ gap, atol=1e-4)
    assert_allclose(smoothed.std[0], np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-3)


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: 0.3 * x + jnp.sign(x),
        lambda x: jnp.where(x > 50, 0, x),
        lambda x: jnp.clip(x, -1e3, 1e3),
        lambda x: x + jax.lax.stop_gradient(x**2),
        lambda x: jnp.floor(x),
    ],
)
def test_a_mean_with_a_constant_slope_is_not_taken_for_linear(mean):
    model = dataclasses.replace(SCALAR, transition=lambda p, x, t, u: qn.Normal(mean(x), 1.0))
    with pytest.raises(ValueError, match="`transition` is not so"):
        qn.log_likelihood(model, SCALAR_PARAMS, np.zeros(5), method="kalman")
