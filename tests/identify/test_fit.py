"""Fits of one linear model, whose exact answers are known. They share one compilation."""

import dataclasses
import functools
import logging

import jax
import jax.numpy as jnp
import linear
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from linear import SCALAR
from numpy.testing import assert_allclose

import qngp_jax as qn
from qngp_jax import plot
from qngp_jax.identify import noise
from qngp_jax.identify.ascent import Ascent
from qngp_jax.identify.escapes import Escapes
from qngp_jax.identify.objective import Objective

KEY = jax.random.key(0)
START = {"a": 0.1, "m": 0, "q": 2, "r": 2}
Y = linear.data(linear.SCALAR_PARAMS, 120)
Y[[7, 50]] = np.nan


def fit(start=START, y=Y, model=SCALAR, **options):
    return qn.fit(model, start, y, **{"key": KEY, "fixed": "m"} | options)


def exact(p):
    return linear.log_likelihood(jax.tree.map(float, p), Y)


def maximise(function, names="aqr", held=START):
    found = scipy.optimize.minimize(
        lambda v: -function(held | dict(zip(names, v, strict=True))), [0.6] * len(names)
    )
    return held | dict(zip(names, found.x, strict=True)), -found.fun


@functools.cache
def default_fit():
    return fit()


def test_estimate_errors_and_criteria():
    result, (mle, maximum) = default_fit(), maximise(exact)
    hessian = np.array(
        [linear.slope(lambda p, i=i: linear.slope(exact, p, 1e-3)[i], mle, 1e-3) for i in range(4)]
    )
    free = np.ix_([0, 2, 3], [0, 2, 3])
    covariance = np.linalg.inv(-hessian[free])
    errors = np.sqrt(np.diag(covariance))
    assert result.converged and not result.warnings
    assert maximum - exact(result.params) < 0.1
    assert_allclose(linear.flat(result.stderr), np.insert(errors, 1, 0), rtol=0.15)
    assert_allclose(
        result.covariance[free] / np.outer(errors, errors),
        covariance / np.outer(errors, errors),
        atol=0.3,
    )
    assert (linear.flat(result.monte_carlo_error) <= 0.2 * linear.flat(result.stderr)).all()
    assert abs(result.log_likelihood - exact(result.params)) < 4 * result.log_likelihood_error < 1
    assert_allclose(
        [result.aic, result.bic], np.array([6, 3 * np.log(118)]) - 2 * result.log_likelihood
    )


def test_intervals_and_summary():
    result = default_fit()
    lower, upper = result.intervals()
    assert_allclose(
        np.log(upper["q"] / lower["q"]), 3.92 * result.stderr["q"] / result.params["q"], rtol=1e-3
    )
    assert result.intervals(1 - 1e-12)[1]["a"] < 1 and lower["m"] == upper["m"] == 0
    for text in (result.summary(), result._repr_html_()):
        assert all(
            word in text
            for word in ("std. error", "fixed", "AIC", "Converged", f"{result.params['a']:.4g}")
        )


def test_a_second_fit_compiles_nothing_and_accepts_other_forms(caplog):
    first = default_fit()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        second = fit(y=pd.Series(Y, dtype="Float64"), fixed={"m": 0.0})
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(linear.flat(first.params), linear.flat(second.params))


def test_data_in_tiny_units():
    model = dataclasses.replace(SCALAR, initial=lambda p: qn.Normal(0.0, 1e-6))
    result = fit(y=1e-6 * Y, model=model, stderr=False)
    rescaled = result.params | {name: 1e6 * result.params[name] for name in "qr"}
    assert result.converged and maximise(exact)[1] - exact(rescaled) < 0.1


def test_a_level_that_starts_a_thousand_deviations_away():
    model = dataclasses.replace(
        SCALAR,
        initial=lambda p: qn.Normal(0.0, 1.0),
        observation=lambda p, x, t, u: qn.Normal(p["m"] + x, p["r"]),
    )
    result = fit(y=Y + 1000, model=model, fixed={"a": 0.7}, stderr=False)
    assert result.converged and result.log_likelihood > maximise(exact)[1] - 0.3


def test_a_variance_comes_back_from_near_zero():
    result = fit(START | {"q": 1e-3}, stderr=False)
    assert maximise(exact)[1] - exact(result.params) < 0.1


def test_a_parameter_that_barely_shows_at_the_start_does_not_wreck_the_fit():
    """Its first Newton step is some twelve orders of magnitude too long."""
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.0),
        lambda p, x, t, u: qn.Normal(x, 0.0),
        lambda p, x, t, u: qn.Normal(p["m"] ** 3, 1.0),
    )
    y = 1 + np.random.default_rng(0).normal(size=50)
    result = qn.fit(model, {"m": 1e-6}, y, key=KEY, num_particles=1, stderr=False)
    assert result.converged
    assert_allclose(result.params["m"] ** 3, y.mean(), atol=0.03)


def test_several_starts():
    result = fit(num_starts=3, stderr=False)
    assert len(result.start_log_likelihoods) == 3
    assert maximise(exact)[1] - exact(result.params) < 0.1
    assert np.isnan(result.stderr["a"])


def test_another_optimiser():
    result = fit(optimizer=optax.adam(0.05), stderr=False)
    assert result.converged and maximise(exact)[1] - exact(result.params) < 0.1


def test_log_prior():
    def log_prior(p):
        return -50 * (p["a"] - 0.3) ** 2

    def posterior(p):
        return exact(p) + log_prior(p)

    result = fit(log_prior=log_prior, stderr=False)
    assert maximise(posterior)[1] - posterior(result.params) < 0.1


def test_too_few_iterations_are_not_convergence():
    with pytest.warns(UserWarning, match="Not converged after 2"):
        result = fit(max_iterations=2, stderr=False)
    assert not result.converged and "NOT CONVERGED" in result.summary()


@pytest.mark.parametrize("calls", [0, 30])
def test_an_interrupt_returns_the_estimate_so_far(monkeypatch, calls):
    evaluate = Objective.__call__

    def interrupted(self, points):
        if self.count >= calls:
            raise KeyboardInterrupt
        return evaluate(self, points)

    monkeypatch.setattr(Objective, "__call__", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        result = fit()
    assert not result.converged and "interrupted" in result.summary()
    assert exact(result.params) > exact(START) + (50 if calls else -1e-6)


def test_an_interrupt_on_a_detour_returns_to_where_it_began(monkeypatch):
    def stray(self, _):
        self.course.resume_at(self.course.start, self.course.basis())
        raise KeyboardInterrupt

    monkeypatch.setattr(Escapes, "reheats", stray)
    with pytest.warns(UserWarning, match="interrupted"):
        assert exact(fit().params) > exact(START) + 50


def test_a_maximum_on_a_kink_is_recognised():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.0),
        lambda p, x, t, u: qn.Normal(x, 0.0),
        lambda p, x, t, u: qn.Normal(p["level"], 1.0),
    )
    y = np.random.default_rng(0).normal(2, 1, size=30)
    options = {"key": KEY, "num_particles": 1, "stderr": False, "score": "pathwise"}
    # The data pull with a slope of about 30 at 1, which the prior's kink outweighs.
    result = qn.fit(
        model, {"level": 4}, y, log_prior=lambda p: -45 * abs(p["level"] - 1), **options
    )
    assert result.converged and abs(result.params["level"] - 1) < 0.005
    assert result.num_iterations < 300


def test_the_scores_bias_is_measured(monkeypatch):
    """Against the exact score, with so few particles that the bias is plain."""
    courses = []
    monkeypatch.setattr(Ascent, "run", lambda self, _: courses.append(self.course))
    best = maximise(exact)[0]
    with pytest.warns(UserWarning):
        fit(best, num_particles=64)
    (course,) = courses
    replicates = course.replicate(1500)
    measured = noise.measure(replicates, course.basis())
    assert noise._is_spread_over_time(replicates)
    assert_allclose(measured.squared_bias**0.5, np.linalg.norm(measured.mean), rtol=0.35)


def test_a_collapse_is_located():
    with pytest.warns(UserWarning) as caught:
        fit(y=np.where(np.arange(120) == 33, 1e3, Y), max_iterations=2, stderr=False)
    assert any("collapses at index 33" in str(warning.message) for warning in caught)


def test_profile_likelihood_and_plots():
    result = default_fit()
    profile = qn.profile_likelihood(
        SCALAR, result.params, Y, name="a", values=[0.5, 0.97], key=KEY, fixed="m"
    )
    expected = [maximise(exact, "qr", START | {"a": a})[1] for a in (0.5, 0.97)]
    assert_allclose(profile.log_likelihood, expected, atol=0.3)
    highest = maximise(exact, "aqr", START)[1]
    assert highest > max(expected) + 0.5  # the grid misses the maximum
    assert_allclose(plot.profile(profile).lines[-1].get_ydata(), highest - 1.92, atol=0.3)
    (line,) = plot.parameters(result, names=["q"]).lines
    assert_allclose(line.get_ydata()[-1], result.params["q"])
    assert len(plot.loss(result).lines[0].get_ydata()) == result.num_iterations


def test_a_boundary_is_named():
    model = dataclasses.replace(
        SCALAR, constraints=SCALAR.constraints | {"a": qn.interval(-0.5, 0.3)}
    )
    with pytest.warns(UserWarning, match=r"'a' is on its boundary \(0.3\)"):
        result = fit(model=model, fixed={"m": 0, "r": 0.7})
    assert result.stderr["a"] == np.inf and 0.29 < result.params["a"] <= 0.3
    assert 0 < result.stderr["q"] < 0.3


def test_parameters_that_are_not_identifiable_are_named():
    model = dataclasses.replace(
        SCALAR,
        observation=lambda p, x, t, u: qn.Normal(p["m"] * x, p["r"]),
        initial=lambda p: qn.Normal(0.0, p["q"]),
    )
    with pytest.warns(UserWarning, match="Not identifiable from these data: 'm', 'q'\\."):
        result = fit(START | {"m": 1}, model=model, fixed=None, num_particles=1024)
    assert result.stderr["m"] == result.stderr["q"] == np.inf and result.stderr["a"] < 0.2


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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": START | {"q": 0}}, "'q' starts at 0.*`fixed`"),
        ({"start": START | {"a": 2}}, "'a' is 2"),
        ({"fixed": ["z"]}, "`fixed` names 'z'"),
        ({"fixed": {"r": -1}}, "'r' is -1"),
        ({"num_starts": 0}, "num_starts"),
        ({"num_particles": -5}, "num_particles"),
        ({"tolerance": 0}, "tolerance"),
        ({"optimizer": optax.adam}, "optimizer"),
        ({"mesh": 2}, "mesh"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**change)
