"""Densities and their slopes in float32, against SciPy in float64 at the same numbers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import qngp_jax as qn

COUNT = 20_000


def spread(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), COUNT))


def near(rng, mean, deviation):
    """From the centre to far in a tail."""
    return mean + deviation * rng.normal(size=COUNT) * rng.choice([1, 5, 50, 1000], COUNT)


def poisson(rng):
    rate = spread(rng, 1e-6, 1e7)
    return np.round(np.abs(near(rng, rate, np.sqrt(rate)))), rate


def binomial(rng):
    total, probs = np.round(spread(rng, 1, 1e7)), spread(rng, 1e-7, 1)
    probs = np.where(rng.random(COUNT) < 0.3, np.minimum(1 - probs, 1 - 1e-7), probs)
    hits = near(rng, total * probs, np.sqrt(total * probs * (1 - probs)))
    return np.clip(np.round(hits), 0, total), total, probs


def gamma(rng):
    shape, rate = spread(rng, 1e-2, 1e7), spread(rng, 1e-6, 1e6)
    x = np.where(shape < 1, rng.gamma(shape), np.abs(near(rng, shape, np.sqrt(shape))))
    return np.maximum(x / rate, 1e-36), shape, rate


def student(rng):
    scale = spread(rng, 1e-3, 1e3)
    return near(rng, 0, scale), spread(rng, 0.1, 1e7), 0 * scale, scale


def student_by_log_df(x, df, loc, scale):
    u = (x / scale) ** 2 / df
    digammas = special.digamma((df + 1) / 2) - special.digamma(df / 2)
    return (df * digammas - 1 - df * np.log1p(u) + (df + 1) * u / (1 + u)) / 2


# The cases, the density, and for some arguments the slope by their logarithm.
KINDS = {
    "Poisson": (poisson, stats.poisson.logpmf, {0: lambda k, rate: k - rate}),
    "Binomial": (binomial, stats.binom.logpmf, {1: lambda k, n, p: (k - n * p) / (1 - p)}),
    "Gamma": (
        gamma,
        lambda x, shape, rate: stats.gamma.logpdf(x, shape, scale=1 / rate),
        {
            0: lambda x, shape, rate: shape * (np.log(rate * x) - special.digamma(shape)),
            1: lambda x, shape, rate: shape - rate * x,
        },
    ),
    "StudentT": (student, stats.t.logpdf, {0: student_by_log_df}),
}


@pytest.mark.parametrize("name", KINDS)
def test_densities_and_slopes_up_to_ten_million(name, float32):
    cases, exact, exact_slopes = KINDS[name]
    x, *arguments = (np.float32(column) for column in cases(np.random.default_rng(0)))

    def density(arguments, x):
        return getattr(qn, name)(*arguments).log_prob(x)

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(density)))(arguments, x)
    wide = [np.float64(column) for column in (x, *arguments)]
    expected = exact(*wide)
    assert (np.abs(found - expected) <= np.maximum(1e-3, 1e-5 * np.abs(expected))).all()
    for i, slope in exact_slopes.items():
        assert_allclose(slopes[i] * wide[i + 1], slope(*wide), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
def test_edges(x64):
    x = np.array([0, 1, 7, 8])
    with jax.enable_x64(x64), np.errstate(divide="ignore"):
        for total, probs in [(7, 0.0), (7, 1.0), (0, 0.3), (0, 1.0)]:
            exact = stats.binom.logpmf(x, total, probs)
            assert_allclose(qn.Binomial(total, probs).log_prob(x), exact, atol=1e-5)
        assert_allclose(qn.Poisson(0.0).log_prob(x), stats.poisson.logpmf(x, 0))
        for shape in (0.5, 1.0, 2.0):
            exact = stats.gamma.logpdf(0, shape, scale=1 / 3)
            assert_allclose(qn.Gamma(shape, 3.0).log_prob(0.0), exact, rtol=1e-4)
        assert_allclose(qn.StudentT(np.inf).log_prob(x), stats.norm.logpdf(x), rtol=1e-5)
        assert jax.grad(lambda rate: qn.Poisson(rate).log_prob(0))(0.0) == -1
        for hits, probs, slope in [(0, 0.0, -7), (7, 1.0, 7)]:
            assert jax.grad(lambda p, k: qn.Binomial(7, p).log_prob(k))(probs, hits) == slope
        assert np.isnan([qn.Poisson(-1.0).log_prob(0), qn.Binomial(3, 1.5).log_prob(3)]).all()


def test_first_and_second_derivatives_by_every_argument():
    def ours(a):
        return qn.Binomial(a[0], a[1]).log_prob(12.0) + qn.Gamma(a[2], a[3]).log_prob(a[4])

    def plain(a):
        ways = jax.scipy.special.gammaln(a[0] + 1) - jax.scipy.special.gammaln(a[0] - 11)
        chance = 12 * jax.numpy.log(a[1]) + (a[0] - 12) * jax.numpy.log1p(-a[1])
        return ways + chance + jax.scipy.stats.gamma.logpdf(a[4], a[2], scale=1 / a[3])

    points = np.array([[40, 0.3, 50, 2, 25], [13, 0.1, 0.7, 3, 2], [12, 0.9, 20, 1, 1]])
    for derivative in (jax.grad, jax.hessian):
        found, expected = (jax.jit(jax.vmap(derivative(f)))(points) for f in (ours, plain))
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def test_a_negative_scale_is_its_magnitude():
    for build in (lambda scale: qn.Normal(1.0, scale), lambda scale: qn.StudentT(4, 1.0, scale)):
        both = jax.jit(jax.value_and_grad(lambda scale, build=build: build(scale).log_prob(0.3)))
        assert_allclose(both(-2.0), np.array([1, -1]) * both(2.0))
