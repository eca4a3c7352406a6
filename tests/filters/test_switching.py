"""Regimes, against a sum over every path that they can take."""

import itertools

import jax
import jax.numpy as jnp
import linear
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import qngp_jax as qn

KEY = jax.random.key(0)
FIRST, CHANCES = np.array([0.4, 0.6]), np.array([[0.8, 0.2], [0.3, 0.7]])
MODEL = qn.StateSpaceModel(
    lambda p: {"level": qn.Normal(0.0, 1.0), "regime": qn.Categorical(FIRST)},
    lambda p, x, t, u: {
        "level": qn.Normal(p["a"] * x["level"], p["q"][x["regime"]]),
        "regime": qn.Categorical(p["P"][x["regime"]]),
    },
    lambda p, x, t, u: qn.Normal(x["level"] + p["m"][x["regime"]], p["r"][x["regime"]]),
    {"P": qn.simplex, "q": qn.positive, "r": qn.positive},
)
PARAMS = {
    "P": CHANCES,
    "a": 0.8,
    "m": np.array([0.0, 2.0]),
    "q": np.array([0.3, 0.9]),
    "r": np.array([0.4, 0.8]),
}
Y = np.array([0.3, -0.2, 2.9, np.nan, 3.4, 0.4, 1.2])
DEEP = {"method": "switching", "num_particles": 2**8}  # so that no histories are merged


def paths_and_priors(length, chances=CHANCES):
    paths = np.array(list(itertools.product(range(2), repeat=length)))
    chances = chances / chances.sum(axis=1, keepdims=True)
    return paths, np.log(FIRST[paths[:, 0]] * chances[paths[:, :-1], paths[:, 1:]].prod(axis=1))


def brute(p, y):
    """The log-likelihood, the paths and their chances, and on each the levels' two moments."""
    (paths, logs), seen = paths_and_priors(len(y), p["P"]), np.isfinite(y)
    spread = np.linalg.inv(np.eye(len(y)) - p["a"] * np.eye(len(y), k=-1))
    means, variances = [], []
    for i, path in enumerate(paths):
        levels = spread * np.append(1, p["q"][path[:-1]] ** 2) @ spread.T
        own, gaps = (levels + np.diag(p["r"][path] ** 2))[seen][:, seen], (y - p["m"][path])[seen]
        logs[i] -= (gaps @ np.linalg.solve(own, gaps) + np.linalg.slogdet(2 * np.pi * own)[1]) / 2
        gain = np.linalg.solve(own, levels[seen]).T
        means.append(gain @ gaps)
        variances.append(np.diag(levels - gain @ levels[seen]))
    value = scipy.special.logsumexp(logs)
    return value, paths, np.exp(logs - value), np.array(means), np.array(variances)


def pooled(weights, means, variances):
    mean = weights @ means
    return np.array([mean, np.sqrt(weights @ (variances + means**2) - mean**2)])


def test_value_and_gradient():
    value, score = jax.value_and_grad(qn.log_likelihood, 1)(MODEL, PARAMS, Y, **DEEP)
    assert_allclose(value, brute(PARAMS, Y)[0], atol=1e-9)
    assert_allclose(linear.flat(score), linear.slope(lambda p: brute(p, Y)[0], PARAMS), atol=1e-6)


@pytest.mark.slow
def test_merging_costs_less_at_a_greater_depth():
    values = [qn.log_likelihood(MODEL, PARAMS, Y, method="auto", num_particles=n) for n in (4, 32)]
    shallow, deep = np.abs(np.array(values) - brute(PARAMS, Y)[0])
    assert deep < shallow / 3 and shallow < 0.1


def test_smoother():
    found = qn.smooth(MODEL, PARAMS, Y, key=KEY, num_paths=1024, **DEEP)
    _, paths, weights, *moments = brute(PARAMS, Y)
    assert_allclose(found.probabilities["regime"][:, 1], weights @ paths, atol=1e-9)
    # The levels are averaged over drawn paths of the regimes.
    expected, error = pooled(weights, *moments), 4 / np.sqrt(1024)
    gaps = np.array([found.mean["level"], found.std["level"]]) - expected
    assert_allclose(gaps / expected[1], 0, atol=error)
    changes = np.diff(found.paths["regime"]) != 0
    assert_allclose(changes.mean(axis=0), weights @ (np.diff(paths) != 0), atol=error / 2)


@pytest.mark.slow
def test_filtered_states_and_residuals():
    found = qn.particle_filter(MODEL, PARAMS, Y, key=KEY, **DEEP)
    for t in range(1, len(Y)):
        _, paths, weights, *moments = brute(PARAMS, Y[: t + 1])
        assert_allclose(found.probabilities["regime"][t, 1], weights @ paths[:, t], atol=1e-9)
        level = found.mean["level"][t], found.std["level"][t]
        assert_allclose(level, pooled(weights, *moments)[:, t], atol=1e-9)
        _, paths, weights, means, variances = brute(PARAMS, np.append(Y[:t], np.nan))
        m, r = PARAMS["m"][paths[:, t]], PARAMS["r"][paths[:, t]]
        below = scipy.stats.norm.cdf(Y[t], means[:, t] + m, np.sqrt(variances[:, t] + r**2))
        assert_allclose(found.residuals[t], scipy.stats.norm.ppf(weights @ below), atol=1e-8)


def test_forecast():
    found = qn.forecast(MODEL, PARAMS, Y, key=KEY, num_steps=2, **DEEP)
    _, paths, weights, means, variances = brute(PARAMS, np.append(Y, [np.nan] * 2))
    means, variances = means + PARAMS["m"][paths], variances + PARAMS["r"][paths] ** 2
    assert_allclose([found.mean, found.std], pooled(weights, means, variances)[:, -2:], atol=1e-8)
    chances = found.states.probabilities["regime"][:, 1]
    assert_allclose(chances, weights @ paths[:, -2:], atol=1e-9)
    below = scipy.stats.norm.cdf(found.upper, means[:, -2:], np.sqrt(variances[:, -2:]))
    assert_allclose(weights @ below, 0.975, atol=1e-4)


def test_a_model_without_that_form_is_refused():
    with pytest.raises(ValueError, match=r'regimes.*method="kalman"'):
        qn.log_likelihood(linear.SCALAR, linear.SCALAR_PARAMS, Y, method="switching")


@pytest.mark.slow
def test_a_fit_finds_the_form_the_maximum_and_the_most_likely_path():
    fit = qn.fit(MODEL, PARAMS, Y, key=KEY, fixed=["P", "m", "q", "r"])
    best = scipy.optimize.minimize_scalar(lambda a: -brute(PARAMS | {"a": a}, Y)[0], (0, 1))
    value, paths, weights, means, _ = brute(PARAMS | {"a": float(fit.params["a"])}, Y)
    assert fit.method == "switching" and fit.converged
    assert_allclose([value, fit.log_likelihood], -best.fun, atol=0.01)
    path = fit.most_likely_path()
    assert_array_equal(path["regime"], paths[weights.argmax()])
    assert_allclose(path["level"], means[weights.argmax()], atol=1e-8)


def test_the_most_likely_path_of_a_finite_state():
    model = qn.StateSpaceModel(
        lambda p: qn.Categorical(FIRST),
        lambda p, x, t, u: qn.Categorical(jnp.asarray(CHANCES)[x]),
        lambda p, x, t, u: qn.Normal(p["m"] * x, 1.0),
    )
    series = list(np.random.default_rng(0).normal(1, 1.3, (6, 9)))
    series[0][3], series[1] = np.nan, series[1][:5]
    fit = qn.fit(model, {"m": 2.0}, series, key=KEY)
    assert fit.method == "finite"
    for y, found in zip(series, fit.most_likely_path(), strict=True):
        paths, logs = paths_and_priors(len(y))
        logs += np.nansum(scipy.stats.norm.logpdf(y, float(fit.params["m"]) * paths), axis=1)
        assert_array_equal(found, paths[logs.argmax()])


@pytest.mark.slow
def test_the_most_likely_path_of_the_lookahead_filter():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(0.8 * x, 0.5),
        lambda p, x, t, u: qn.Poisson(jnp.exp(p["m"] + x)),
    )
    y = np.array([2, 0, 5, np.nan, 9, 4, 1, 0, 3])
    fit = qn.fit(model, {"m": 0.5}, y, key=KEY, method="lookahead")

    def cost(x):
        fits = np.nansum(y * x - np.exp(float(fit.params["m"]) + x) * np.isfinite(y))
        return x[0] ** 2 / 2 + 2 * np.sum((x[1:] - 0.8 * x[:-1]) ** 2) - fits

    assert_allclose(fit.most_likely_path(), scipy.optimize.minimize(cost, np.zeros(9)).x, atol=1e-3)
