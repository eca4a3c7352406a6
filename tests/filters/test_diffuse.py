"""A flat first state, against generalised least squares on one large normal vector."""

import dataclasses

import jax
import jax.numpy as jnp
import linear
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import qngp_jax as qn

KEY = jax.random.key(0)
# A level and a slope that are diffuse, after a stationary part that is not. There are two sensors.
MOVES = np.array([[0.6, 0, 0], [0, 1, 1], [0, 0, 0.9]])
SEES = np.array([[1.0, 2, 0], [0.5, 0.7, 0]])


def moved(p, x, t, u):
    return {
        "cycle": qn.Normal(p["a"] * x["cycle"], p["q"]),
        "trend": qn.Normal(jnp.asarray(MOVES[1:, 1:]) @ x["trend"], p["q"]),
    }


def signal(x):
    return jnp.asarray(SEES) @ jnp.append(x["cycle"], x["trend"])


MODEL = qn.StateSpaceModel(
    lambda p: {"cycle": qn.Normal(0.0, 1.0), "trend": qn.Diffuse(2)},
    moved,
    lambda p, x, t, u: qn.Normal(signal(x), p["r"]),
)
PARAMS = {"a": 0.6, "q": 0.4, "r": 0.7}


def matrices(p):
    moves = MOVES + np.diag([p["a"] - 0.6, 0, 0])
    return {"A": moves, "C": SEES, "Q": p["q"] ** 2 * np.eye(3), "R": p["r"] ** 2 * np.eye(2)}


WHOLE = linear.data(matrices(PARAMS) | {"m0": [0, 30, -2]}, 10)
GAPPY = WHOLE.copy()
GAPPY[[0, 2, 3]], GAPPY[1, 0], GAPPY[7, 1] = np.nan, np.nan, np.nan
SERIES = pytest.mark.parametrize("y", [WHOLE, GAPPY], ids=["whole", "gappy"])


def exact(p, y):
    """The log-likelihood, and the means and deviations of the states and then of the rows."""
    m = matrices(p)
    covariance = linear.joint(m, len(y))[1]  # a flat law absorbs the normal one that this adds
    design = np.column_stack([linear.joint(m | {"m0": e}, len(y))[0] for e in np.eye(3)[1:]])
    seen = np.isfinite(y.ravel())
    rows, values = 3 * len(y) + np.flatnonzero(seen), y.ravel()[seen]
    own = covariance[np.ix_(rows, rows)]
    gain = np.linalg.solve(own, covariance[rows]).T
    weighted = np.linalg.solve(own, design[rows]).T
    spread = np.linalg.pinv(weighted @ design[rows])
    first, left = spread @ weighted @ values, design - gain @ design[rows]
    value = scipy.stats.multivariate_normal.logpdf(values, design[rows] @ first, own)
    value += np.linalg.slogdet(2 * np.pi * spread)[1] / 2
    variance = np.diag(covariance - gain @ covariance[rows] + left @ spread @ left.T)
    both = np.stack([gain @ values + left @ first, np.sqrt(np.abs(variance))])
    return value, both[:, : 3 * len(y)].reshape(2, -1, 3), both[:, 3 * len(y) :].reshape(2, -1, 2)


def moments(result):
    return np.stack([np.column_stack([x["cycle"], x["trend"]]) for x in (result.mean, result.std)])


def assert_value_and_gradient(model, y, tolerance, **options):
    value, score = jax.value_and_grad(qn.log_likelihood, 1)(model, PARAMS, y, **options)
    assert_allclose(value, exact(PARAMS, y)[0], atol=tolerance)
    slope = linear.slope(lambda p: exact(p, y)[0], PARAMS)
    assert_allclose(linear.flat(score), slope, atol=10 * tolerance)
    return value


@SERIES
def test_value_and_gradient(y):
    assert_value_and_gradient(MODEL, y, 1e-7, method="kalman")


@SERIES
def test_smoother(y):
    found = qn.smooth(MODEL, PARAMS, y, key=KEY, method="kalman", num_paths=4000)
    mean, std = expected = exact(PARAMS, y)[1]
    assert_allclose(moments(found), expected, atol=1e-8)
    scores = (np.asarray(found.paths["trend"]) - mean[:, 1:]) / std[:, 1:]
    assert_allclose(scores.mean(axis=0), 0, atol=4.5 / np.sqrt(4000))
    assert_allclose(scores.std(axis=0), 1, atol=4.5 / np.sqrt(8000))


@SERIES
def test_forecast(y):
    found = qn.forecast(MODEL, PARAMS, y, key=KEY, method="kalman", num_steps=3)
    _, states, rows = exact(PARAMS, np.vstack([y, np.full((3, 2), np.nan)]))
    assert_allclose([found.mean, found.std], rows[:, -3:], atol=1e-8)
    assert_allclose(moments(found.states), states[:, -3:], atol=1e-8)


def test_a_filtered_state_is_unbounded_until_the_data_show_it():
    found = qn.particle_filter(MODEL, PARAMS, GAPPY, key=KEY, method="kalman")
    assert np.isinf(found.std["trend"][0]).all() and np.isinf(found.std["trend"][1:4, 1]).all()
    for t in range(4, 10):
        assert_allclose(moments(found)[:, t], exact(PARAMS, GAPPY[: t + 1])[1][:, t], atol=1e-8)


@SERIES
def test_in_single_precision(y, float32):
    assert assert_value_and_gradient(MODEL, y, 1e-4, method="kalman").dtype == np.float32


@pytest.mark.slow
def test_smoother_and_forecast_in_single_precision(float32):
    _, states, rows = exact(PARAMS, np.vstack([GAPPY, np.full((3, 2), np.nan)]))
    found = qn.smooth(MODEL, PARAMS, GAPPY, key=KEY, method="kalman")
    assert_allclose(moments(found), states[:, :-3], atol=1e-4)
    ahead = qn.forecast(MODEL, PARAMS, GAPPY, key=KEY, method="kalman", num_steps=3)
    assert_allclose([ahead.mean, ahead.std], rows[:, -3:], atol=1e-4)


@SERIES
def test_the_lookahead_filter_has_the_same_value(y):
    value = qn.log_likelihood(MODEL, PARAMS, y, key=KEY, method="lookahead", num_particles=16)
    assert_allclose(value, exact(PARAMS, y)[0], atol=1e-5)


@pytest.mark.slow
def test_the_lookahead_filter_has_the_same_gradient_and_smoother():
    options = {"method": "lookahead", "num_particles": 1000}
    scores = [
        linear.flat(jax.grad(qn.log_likelihood, 1)(MODEL, PARAMS, GAPPY, key=key, **options))
        for key in jax.random.split(KEY, 30)
    ]
    gaps = np.mean(scores, axis=0) - linear.slope(lambda p: exact(p, GAPPY)[0], PARAMS)
    assert (np.abs(gaps) < 4 * scipy.stats.sem(scores) + 1e-5).all()
    found, expected = qn.smooth(MODEL, PARAMS, GAPPY, key=KEY, **options), exact(PARAMS, GAPPY)[1]
    assert_allclose((moments(found) - expected) / expected[1], 0, atol=4.5 / np.sqrt(1000))


@pytest.mark.slow
def test_the_lookahead_filter_in_single_precision(float32):
    value = qn.log_likelihood(MODEL, PARAMS, GAPPY, key=KEY, method="lookahead", num_particles=16)
    assert_allclose(value, exact(PARAMS, GAPPY)[0], atol=1e-3)


# Two regimes that differ in nothing, though the filter cannot know that.
ALIKE = qn.StateSpaceModel(
    lambda p: MODEL.initial(p) | {"regime": qn.Categorical([0.3, 0.7])},
    lambda p, x, t, u: moved(p, x, t, u) | {"regime": qn.Categorical([0.6, 0.4])},
    lambda p, x, t, u: qn.Normal(signal(x), jnp.full(2, p["r"])[x["regime"]]),
)


@SERIES
def test_the_switching_filter_has_the_same_value(y):
    value = qn.log_likelihood(ALIKE, PARAMS, y, method="switching", num_particles=8)
    assert_allclose(value, exact(PARAMS, y)[0], atol=1e-8)


@pytest.mark.slow
def test_the_switching_filter_has_the_same_gradient_and_smoother():
    options = {"method": "switching", "num_particles": 8}
    assert_value_and_gradient(ALIKE, GAPPY, 1e-7, **options)
    found = qn.smooth(ALIKE, PARAMS, GAPPY, key=KEY, **options)
    assert_allclose(moments(found), exact(PARAMS, GAPPY)[1], atol=1e-7)


@pytest.mark.slow
def test_the_switching_filter_in_single_precision(float32):
    assert_value_and_gradient(ALIKE, GAPPY, 1e-4, method="switching", num_particles=8)


def test_the_bootstrap_filter_refuses_with_a_remedy():
    with pytest.raises(ValueError, match=r'cannot draw from qn\.Diffuse.*method="kalman"'):
        qn.log_likelihood(MODEL, PARAMS, WHOLE, key=KEY, method="bootstrap")


def test_only_the_first_state_may_be_diffuse():
    model = dataclasses.replace(MODEL, transition=lambda p, x, t, u: MODEL.initial(p))
    with pytest.raises((TypeError, ValueError), match=r"Diffuse.*`initial`|`initial`.*Diffuse"):
        qn.log_likelihood(model, PARAMS, WHOLE, method="auto", key=KEY)


def test_an_undetermined_state_gets_a_warning():
    y = np.where(np.arange(10)[:, None] == 0, WHOLE, np.nan)  # one row shows no slope
    with pytest.warns(UserWarning, match=r"do not determine every qn\.Diffuse state"):
        value = qn.log_likelihood(MODEL, PARAMS, y, method="kalman")
    contrast = np.array([SEES[1, 1], -SEES[0, 1]])  # which is free of the level
    scale = np.hypot(contrast @ SEES[:, 0], PARAMS["r"] * np.linalg.norm(contrast))
    assert_allclose(value, scipy.stats.norm.logpdf(contrast @ y[0], 0, scale))
