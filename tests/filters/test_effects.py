"""Random effects, against the normal law that a linear model has, and against quadrature."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import linear
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import qngp_jax as qn

KEY = jax.random.key(0)
MODEL = qn.StateSpaceModel(
    lambda p: qn.Normal(0.0, 1.0),
    lambda p, x, t, u: qn.Normal(0.6 * x, 0.5),
    lambda p, x, t, u: qn.Normal(x + p["b"], p["r"]),
    {"omega": qn.positive, "r": qn.positive},
    random=lambda p: {"b": qn.Normal(p["mu"], p["omega"])},
)
PARAMS = {"mu": 1.0, "omega": 2.0, "r": 0.7}
LENGTHS = {"ann": 7, "bo": 1, "cy": 4, "di": 8, "ed": 6, "flo": 8}
RANDOM = np.random.default_rng(0)
SERIES = [RANDOM.normal(RANDOM.normal(1, 3), 1, length) for length in LENGTHS.values()]
SERIES[0][2] = np.nan


def exact(p, y):
    """The log-likelihood, and the means and deviations of the states, the rows and the effect."""
    size = 2 * len(y)
    own = linear.joint({"a": 0.6, "m": 0.0, "q": 0.5, "r": p["r"]}, len(y))[1]
    loads = (np.arange(size + 1) >= len(y)) * 1.0
    mean, covariance = (
        p["mu"] * loads,
        np.pad(own, (0, 1)) + p["omega"] ** 2 * np.outer(loads, loads),
    )
    rows, values = len(y) + np.flatnonzero(np.isfinite(y)), y[np.isfinite(y)]
    own = covariance[np.ix_(rows, rows)]
    gain = np.linalg.solve(own, covariance[rows]).T
    variance = np.abs(np.diag(covariance - gain @ covariance[rows]))
    both = np.array([mean + gain @ (values - mean[rows]), np.sqrt(variance)])
    value = scipy.stats.multivariate_normal.logpdf(values, mean[rows], own)
    return value, both[:, : len(y)], both[:, len(y) : size], both[:, -1]


def total(p):
    return sum(exact(p, y)[0] for y in SERIES)


def long_table(library):
    """Shuffled, so that only the dates give each subject's order."""
    days = np.concatenate([np.arange(length) for length in LENGTHS.values()])
    columns = {
        "subject": np.repeat(list(LENGTHS), list(LENGTHS.values())),
        "date": (np.datetime64("2020-01-01") + days).astype("datetime64[us]"),
        "y": np.concatenate(SERIES),
    }
    order = np.random.default_rng(0).permutation(len(days))
    return library.DataFrame({name: column[order] for name, column in columns.items()})


def assert_near(found, expected, num_draws):
    """Means and deviations, to four standard errors of that many independent draws."""
    assert_allclose((np.array(found) - expected) / expected[1], 0, atol=4 / np.sqrt(num_draws))


def test_value_and_gradient():
    value, score = jax.value_and_grad(qn.log_likelihood, 1)(MODEL, PARAMS, SERIES, method="auto")
    assert_allclose(value, total(PARAMS), atol=1e-7)
    assert_allclose(linear.flat(score), linear.slope(total, PARAMS), atol=1e-6)


def test_a_subject_far_out_in_the_law_of_the_effects():
    """As from a poor start."""
    series = [SERIES[0] + 500, *SERIES[1:]]
    value = qn.log_likelihood(MODEL, PARAMS, series, method="auto")
    assert_allclose(value, sum(exact(PARAMS, y)[0] for y in series))


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_a_long_table_in_any_order(library):
    value = qn.log_likelihood(MODEL, PARAMS, long_table(library), by="subject", method="auto")
    assert_allclose(value, total(PARAMS), atol=1e-7)


def test_a_fit_and_its_effects():
    fit = qn.fit(MODEL, PARAMS, long_table(pd), by="subject", key=KEY)
    best = scipy.optimize.minimize(lambda v: -total(linear.unflat(v, PARAMS)), linear.flat(PARAMS))
    params, effects = jax.tree.map(float, fit.params), fit.effects()
    assert fit.converged and sorted(effects.ids) == list(LENGTHS)
    assert_allclose([fit.log_likelihood, total(params)], -best.fun, atol=1e-3)
    table = effects.to_frame()
    for name, y in zip(LENGTHS, SERIES, strict=True):
        expected = exact(params, y)[3]
        assert_near(table.loc[name, ["b", "b_std"]], expected, 1000)
        upper = scipy.stats.norm.cdf(table.loc[name, "b_upper"], *expected)
        assert_allclose(upper, 0.975, atol=4 * np.sqrt(0.025 / 1000))


@pytest.mark.slow
def test_smoother_and_forecast():
    smoothed = qn.smooth(MODEL, PARAMS, SERIES, key=KEY, method="auto")
    ahead = qn.forecast(MODEL, PARAMS, SERIES, key=KEY, method="auto", num_steps=2)
    for y, past, future in zip(SERIES, smoothed, ahead, strict=True):
        _, states, rows, _ = exact(PARAMS, np.append(y, [np.nan] * 2))
        assert_near([past.mean, past.std], states[:, :-2], 1000)
        assert_near([future.mean, future.std], rows[:, -2:], 1000)
        assert_near([future.states.mean, future.states.std], states[:, -2:], 1000)


@pytest.mark.slow
def test_filtered_states():
    found = qn.particle_filter(MODEL, PARAMS, y := SERIES[0], key=KEY, method="auto")
    expected = np.transpose([exact(PARAMS, y[: t + 1])[1][:, t] for t in range(len(y))])
    assert_near([found.mean, found.std], expected, 300)  # drawn from the prior, so fewer count


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bootstrap", "lookahead"])
def test_unbiased_around_a_particle_filter(method):
    estimate = functools.partial(qn.log_likelihood, MODEL, y=SERIES[:2], method=method)
    runs = [jax.value_and_grad(estimate)(PARAMS, key=key) for key in jax.random.split(KEY, 60)]

    def truth(p):
        return sum(exact(p, y)[0] for y in SERIES[:2])

    ratios = np.exp([value - truth(PARAMS) for value, _ in runs])
    assert abs(ratios.mean() - 1) < 4 * scipy.stats.sem(ratios) < 0.2
    gaps = np.array([linear.flat(score) for _, score in runs]) - linear.slope(truth, PARAMS)
    gaps *= ratios[:, None]
    assert (
        np.abs(gaps.mean(axis=0)) < 4 * scipy.stats.sem(gaps) + 1e-8
    ).all()  # the slope's own error


def test_counts_around_a_state_without_noise():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(p["b"], 0.0),
        lambda p, x, t, u: qn.Normal(0.9 * x, 0.0),
        lambda p, x, t, u: qn.Poisson(jnp.exp(x)),
        random=MODEL.random,
    )
    # A skewed posterior, one far out and narrow, and one from a single row.
    series = [np.zeros(4), np.array([1100.0, 540, 290, 170]), np.array([3.0])]

    def quadrature(p):
        b = np.linspace(-15, 10, 10_001)
        rates = np.exp(np.outer(b, 0.9 ** np.arange(4)))
        fits = [scipy.stats.poisson.pmf(y, rates[:, : len(y)]).prod(axis=1) for y in series]
        prior = scipy.stats.norm.pdf(b, p["mu"], p["omega"])
        return np.log(scipy.integrate.simpson(prior * np.array(fits), x=b)).sum()

    value = qn.log_likelihood(model, PARAMS, series, method="auto")
    assert_allclose(value, quadrature(PARAMS), atol=1e-3)
    fit = qn.fit(model, PARAMS, series, key=KEY, fixed=["omega", "r"])
    best = scipy.optimize.minimize_scalar(lambda mu: -quadrature(PARAMS | {"mu": mu}), (1, 2))
    assert abs(fit.params["mu"] - best.x) < fit.stderr["mu"] / 20
    assert_allclose(fit.log_likelihood, -best.fun, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 6], ids=["quadrature", "draws"])
def test_several_correlated_effects(size):
    """Only their sum shows, and that has the law of the single effect."""
    shape = (np.eye(size) + 1) / (size + size**2)
    model = dataclasses.replace(
        MODEL,
        observation=lambda p, x, t, u: qn.Normal(x + p["b"].sum(), p["r"]),
        random=lambda p: {"b": qn.MultivariateNormal(p["mu"] / size, p["omega"] ** 2 * shape)},
    )
    keys = jax.random.split(KEY, 40)
    values = [qn.log_likelihood(model, PARAMS, SERIES, method="auto", key=key) for key in keys]
    ratios = np.exp(np.array(values) - total(PARAMS))
    assert abs(ratios.mean() - 1) < 4 * scipy.stats.sem(ratios) + 1e-4 < 0.2


@pytest.mark.parametrize(
    ("random", "message"),
    [
        (lambda p: qn.Normal(0.0, 1.0), "`random` must return a dict"),
        (lambda p: {"b": qn.Gamma(2.0, 1.0)}, "Gamma for 'b'"),
    ],
)
def test_a_bad_declaration_names_its_fault(random, message):
    with pytest.raises(TypeError, match=message):
        qn.log_likelihood(dataclasses.replace(MODEL, random=random), PARAMS, SERIES, method="auto")


def test_the_guide_does_not_swing_across_a_steep_peak():
    def grown(x, rate, crowd, xp):
        return x * xp.exp(xp.exp(rate) * (1 - x / crowd))

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(5.0, 0.0),
        lambda p, x, t, u: qn.Normal(grown(x, p["rate"], p["K"], jnp), 0.0),
        lambda p, x, t, u: qn.Poisson(x),
        random=lambda p: {"rate": qn.Normal(p["mu"], p["s"])},
    )
    y, (z, width) = (
        np.array([3, 10, 10, 14, 17, 33, 38, 55]),
        np.linspace(-6, 3, 2000, retstep=True),
    )
    for crowd, mu, s in np.random.default_rng(0).uniform(
        (70, -0.7, 0.15), (95, -0.3, 0.5), (60, 3)
    ):
        x, mass = 5.0, scipy.stats.norm.pdf(z) * width
        for count in y:
            x, mass = grown(x, mu + s * z, crowd, np), mass * scipy.stats.poisson.pmf(count, x)
        found = qn.log_likelihood(model, {"K": crowd, "mu": mu, "s": s}, y, method="auto")
        assert abs(found - np.log(mass.sum())) < 1e-3
