"""Fits that need no particles, and the choice of method."""

import dataclasses
import warnings

import jax.numpy as jnp
import linear
import numpy as np
import optax
import pytest
from fits import KEY, START, Y, covariance_at, exact, first_state, fit, maximise
from linear import SCALAR
from numpy.testing import assert_allclose

import qngp_jax as qn
from benchmarks.cases import published, real_data
from qngp_jax import plot

needs_data = pytest.mark.skipif(not real_data.FOLDER.exists(), reason="no data: set QNGP_DATA")


def test_a_linear_model_is_fitted_exactly():
    result, (mle, maximum) = fit(), maximise(exact)
    assert result.method == "kalman" and result.converged and "exact" in result.summary()
    assert_allclose([result.log_likelihood, exact(result.params)], maximum, atol=1e-5)
    assert_allclose(result.covariance[np.ix_([0, 2, 3], [0, 2, 3])], covariance_at(mle), rtol=2e-3)
    assert result.log_likelihood_error == 0 and not linear.flat(result.monte_carlo_error).any()


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"num_particles": 8}, "lookahead"),
        ({"score": "backward"}, "bootstrap"),
        ({"discount": 0.99}, "bootstrap"),
        (
            {"model": dataclasses.replace(SCALAR, proposal=lambda *_: qn.Normal(0.0, 2.0))},
            "bootstrap",
        ),
    ],
)
def test_arguments_that_ask_for_particles_get_them(options, method):
    assert first_state(fit, **options).objective.estimator.filter.method == method


def test_one_trajectory_serves_only_while_the_noise_is_held_at_zero():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.0),
        lambda p, x, t, u: qn.Normal(jnp.cos(p["a"] * x), p["q"]),
        SCALAR.observation,
    )
    for fixed, is_exact in (("q", True), ("m", False)):
        state = first_state(fit, START | {"q": 0.0}, model=model, fixed=fixed)
        assert state.objective.estimator.is_exact == is_exact


def test_another_optimiser_on_an_exact_likelihood():
    result = fit(optimizer=optax.lbfgs(), stderr=False)
    assert result.converged and maximise(exact)[1] - exact(result.params) < 0.01


def test_a_prior_in_a_fit_and_in_a_profile():
    def log_prior(p):
        return -50 * (p["a"] - 0.3) ** 2

    def posterior(p):
        return exact(p) + log_prior(p)

    result, highest = fit(log_prior=log_prior), maximise(posterior)[1]
    assert highest - posterior(result.params) < 1e-4
    assert_allclose(result.log_likelihood, exact(result.params))
    options = {"name": "a", "values": [0.2], "key": KEY, "fixed": "m", "log_prior": log_prior}
    profile = qn.profile_likelihood(SCALAR, result.params, Y, **options)
    expected = maximise(posterior, "qr", START | {"a": 0.2})[1]
    assert_allclose([*profile.log_likelihood, profile.maximum], [expected, highest], atol=1e-3)


def test_profile_likelihood_and_plots():
    result = fit()
    profile = qn.profile_likelihood(
        SCALAR, result.params, Y, name="a", values=[0.5, 0.97], key=KEY, fixed="m"
    )
    expected = [maximise(exact, "qr", START | {"a": a})[1] for a in (0.5, 0.97)]
    assert_allclose(profile.log_likelihood, expected, atol=1e-3)
    highest = maximise(exact, "aqr", START)[1]
    assert highest > max(expected) + 0.5  # the grid misses the maximum
    assert_allclose(plot.profile(profile).lines[-1].get_ydata(), highest - 1.92, atol=1e-3)
    (line,) = plot.parameters(result, names=["q"]).lines
    assert_allclose(line.get_ydata()[-1], result.params["q"])
    assert len(plot.loss(result).lines[0].get_ydata()) == result.num_iterations


def test_arrays_a_covariance_and_several_series_in_float32(float32):
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.0),
        lambda p, x, t, u: qn.Normal(x, 0.0),
        lambda p, x, t, u: qn.MultivariateNormal(p["mean"], p["R"]),
        {"R": qn.positive_definite},
    )
    y = np.random.default_rng(0).multivariate_normal([1, 50], [[1, 6], [6, 100]], 200)
    result = qn.fit(
        model, {"mean": [0, 0], "R": jnp.eye(2)}, [y[:150], y[150:]], key=KEY, num_particles=1
    )
    covariance = np.cov(y.T, ddof=0)
    variances = np.diag(covariance)
    errors = {
        "mean": np.sqrt(variances / 200),
        "R": np.sqrt((covariance**2 + np.outer(variances, variances)) / 200),
    }
    assert result.converged and result.num_observations == 200
    gaps = linear.flat(result.params) - linear.flat({"mean": y.mean(axis=0), "R": covariance})
    assert np.abs(gaps / linear.flat(errors)).max() < 0.25
    assert_allclose(linear.flat(result.stderr), linear.flat(errors), rtol=0.05)


def test_probabilities_with_one_held_against_their_counts():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.0),
        lambda p, x, t, u: qn.Normal(x, 0.0),
        lambda p, x, t, u: qn.Categorical(p["w"]),
        {"w": qn.simplex},
    )
    y = np.repeat([0, 1, 2, 3], [30, 5, 50, 20])
    result = qn.fit(model, {"w": jnp.full(4, 0.25)}, y, key=KEY, fixed={"w[1]": 0.1})
    shares = np.array([0.3, 0, 0.5, 0.2])
    assert_allclose(result.params["w"], 0.9 * shares + [0, 0.1, 0, 0], atol=1e-4)
    assert_allclose(result.stderr["w"], 0.9 * np.sqrt(shares * (1 - shares) / 100), rtol=1e-3)
    assert_allclose(result.aic, 4 - 2 * result.log_likelihood)


@needs_data
def test_the_nile_from_a_vague_first_state_in_float32(float32):
    case = published.nile_vague()
    result = qn.fit(case.model, case.start, case.y, key=KEY)
    assert result.method == "kalman" and real_data.shortfall(case, result.params) < 1e-3
    assert_allclose(linear.flat(result.stderr), real_data.exact_standard_errors(case), rtol=0.01)


@needs_data
def test_earthquakes_with_a_probability_of_zero():
    case = published.earthquakes(3)
    with pytest.warns(UserWarning, match=r"^'P\[2,0\]' is on its boundary \(0\)"):
        result = qn.fit(case.model, case.start, case.y, key=KEY)
    assert result.method == "finite" and real_data.shortfall(case, result.params) < 1e-3
    assert np.isinf(linear.flat(result.stderr)).sum() == 1


@needs_data
def test_albacore_whose_ridge_is_curved_but_not_level():
    case = published.albacore()
    result = qn.fit(case.model, case.start, case.y, inputs=case.inputs, key=KEY, fixed={"s": 0})
    assert result.num_particles == 1 and real_data.shortfall(case, result.params) < 1e-3
    errors = [result.stderr[name] for name in sorted(case.mle)]
    at_top = case._replace(mle={name: float(result.params[name]) for name in case.mle})
    assert_allclose(errors, real_data.exact_standard_errors(at_top, 1e-4), rtol=0.01)


def test_a_singular_covariance_keeps_its_variances_errors():
    random = np.random.default_rng(0)
    y = np.outer(np.cumsum(random.normal(size=120)), [0.5, 0.3])
    y += random.normal(size=(120, 2)) * [0.8, 0.6]

    def fitted(noise, start, constraints=None, **options):
        model = qn.StateSpaceModel(
            lambda p: qn.Normal(jnp.zeros(2), 3.0),
            lambda p, x, t, u: qn.MultivariateNormal(x, **{noise: p["Q"]}),
            lambda p, x, t, u: qn.Normal(x, p["r"]),
            {"r": qn.positive} | (constraints or {}),
        )
        return qn.fit(model, {"Q": start, "r": np.ones(2)}, y, key=KEY, **options)

    with pytest.warns(UserWarning, match="'Q' is on its boundary.*fewer columns"):
        full = fitted("covariance", np.eye(2), {"Q": qn.positive_definite})
    narrow = fitted("factor", np.ones((2, 1)))
    squares = narrow.derived(lambda p: p["Q"][:, 0] ** 2)
    np.testing.assert_allclose(np.diag(full.stderr["Q"]), squares.stderr, rtol=0.02)
    with warnings.catch_warnings(action="ignore"):
        lower, upper = full.profile("Q[1,1]").interval
    least, most = np.sort(np.square(narrow.profile("Q[1,0]").interval))
    assert lower == pytest.approx(least, rel=0.01) and most < upper < 1.1 * most
