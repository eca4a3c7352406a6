"""The extended Kalman filter, against the textbook's recursion in NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import linear
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from linear import VECTOR, VECTOR_PARAMS
from numpy.testing import assert_allclose

import qngp_jax as qn
from qngp_jax.model.tilts import LEAST_VARIANCE

KEY = jax.random.key(0)
BENT = qn.StateSpaceModel(
    lambda p: qn.Normal(0.5, 1.0),
    lambda p, x, t, u: qn.Normal(p["a"] * jnp.sin(x), p["q"]),
    lambda p, x, t, u: qn.Normal(x + x**3 / 10, p["r"]),
)
PARAMS = {"a": 1.2, "q": 0.4, "r": 0.5}
Y = np.array([0.3, 1.1, np.nan, 2.0, 0.5, 0.9, 1.3, 0.2, -0.4, -1.2, -0.8])


def textbook(p, y, num_substeps=1, are_counts=False):
    """The log-likelihood, and the filtered and the smoothed means and deviations."""
    mean, variance, value, filtered, predicted = 0.5, 1.0, 0.0, [], []
    for row in y:
        if not np.isnan(row):
            seen, slope, noise = mean + mean**3 / 10, 1 + 0.3 * mean**2, p["r"] ** 2
            if are_counts:
                seen, slope, noise = np.exp(mean), np.exp(mean), np.exp(mean) + LEAST_VARIANCE
            spread = slope**2 * variance + noise
            value += scipy.stats.norm.logpdf(row, seen, np.sqrt(spread))
            mean, variance = (
                mean + variance * slope * (row - seen) / spread,
                variance * noise / spread,
            )
        filtered.append((mean, variance))
        link = variance
        for _ in range(num_substeps):
            mean, slope = p["a"] * np.sin(mean), p["a"] * np.cos(mean)
            variance, link = slope**2 * variance + p["q"] ** 2, slope * link
        predicted.append((mean, variance, link / variance))
    smoothed = np.array(filtered)
    for t in reversed(range(len(y) - 1)):
        *moments, gain = predicted[t]
        smoothed[t] += (smoothed[t + 1] - moments) * [gain, gain**2]
    return value, *((np.array(found) ** [1, 0.5]).T for found in (filtered, smoothed))


def assert_textbook(model, y, **form):
    value, score = jax.value_and_grad(qn.log_likelihood, 1)(model, PARAMS, y, method="extended")
    assert_allclose(value, textbook(PARAMS, y, **form)[0], atol=1e-9)
    slope = linear.slope(lambda p: textbook(p, y, **form)[0], PARAMS)
    assert_allclose(linear.flat(score), slope, atol=1e-6)


def test_exact_for_a_linear_model():
    u = np.linspace(-1, 1, 9)[:, None]
    y = linear.data(VECTOR_PARAMS, 9, u)
    y[2], y[5, 0] = np.nan, np.nan
    value = qn.log_likelihood(VECTOR, VECTOR_PARAMS, y, inputs=u, method="extended")
    assert_allclose(value, linear.log_likelihood(VECTOR_PARAMS, y, u), atol=1e-9)


def test_value_and_gradient():
    assert_textbook(BENT, Y)


def test_filter_and_smoother():
    for call, expected in zip(
        (qn.particle_filter, qn.smooth), textbook(PARAMS, Y)[1:], strict=True
    ):
        found = call(BENT, PARAMS, Y, key=KEY, method="extended")
        assert_allclose([found.mean, found.std], expected, atol=1e-9)


def test_a_simulator_with_substeps():
    def transition(p, x, t, u):
        return qn.Simulator(lambda x, draw: draw(BENT.transition(p, x, t, u)), x, num_steps=3)

    assert_textbook(dataclasses.replace(BENT, transition=transition), Y, num_substeps=3)


@pytest.mark.slow
def test_counts_are_taken_as_normal():
    model = dataclasses.replace(BENT, observation=lambda p, x, t, u: qn.Poisson(jnp.exp(x)))
    assert_textbook(model, np.round(np.exp(Y)), are_counts=True)


def test_a_transition_without_normal_noise_is_refused():
    model = dataclasses.replace(BENT, transition=lambda p, x, t, u: qn.StudentT(3.0, x, p["q"]))
    with pytest.raises(ValueError, match="only normal noise"):
        qn.log_likelihood(model, PARAMS, Y, method="extended")


def test_a_fit_says_that_it_is_approximate():
    fit = qn.fit(BENT, PARAMS, Y, key=KEY, method="extended", fixed=["q", "r"])
    best = scipy.optimize.minimize_scalar(lambda a: -textbook(PARAMS | {"a": a}, Y)[0], (1, 1.2))
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-3)
    assert fit.method == "extended" and "approximate" in str(fit)
    assert np.isnan(fit.log_likelihood_error)
