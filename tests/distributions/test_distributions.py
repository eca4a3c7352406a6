import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qngp_jax as qn
from qngp_jax.distributions.bits import standard_normals
from qngp_jax.distributions.logarithm import log

CASES = {
    "normal": (lambda: qn.Normal(1, 2), stats.norm(1, 2)),
    "student": (lambda: qn.StudentT(5, 1, 2), stats.t(5, 1, 2)),
    "gamma": (lambda: qn.Gamma(3, 2), stats.gamma(3, scale=0.5)),
    "poisson": (lambda: qn.Poisson(2.5), stats.poisson(2.5)),
    "binomial": (lambda: qn.Binomial(4, 0.3), stats.binom(4, 0.3)),
}


@pytest.mark.parametrize("name", CASES)
def test_density_and_draws_match_scipy(name):
    build, exact = CASES[name]
    points = np.array([-1, 0, 0.5, 1, 4, 7])
    density = getattr(exact, "logpdf", None) or exact.logpmf
    assert_allclose(jax.jit(jax.vmap(build().log_prob))(points), density(points), rtol=1e-10)
    draws = np.asarray(
        jax.jit(jax.vmap(build().sample))(jax.random.split(jax.random.key(0), 10_000))
    )
    assert_allclose((draws[:, None] <= points).mean(axis=0), exact.cdf(points), atol=0.02)


def test_multivariate_normal_whole_partial_and_singular():
    factor = np.random.default_rng(0).normal(size=(3, 3))
    covariance, loc, x = factor @ factor.T, np.arange(3.0), np.array([0.5, 9, -1])
    for normal in (
        qn.MultivariateNormal(loc, covariance),
        qn.MultivariateNormal(loc, factor=factor),
    ):
        assert_allclose(normal.log_prob(x), stats.multivariate_normal.logpdf(x, loc, covariance))
        part = stats.multivariate_normal.logpdf(x[::2], loc[::2], covariance[::2, ::2])
        assert_allclose(normal.log_prob(x, np.array([True, False, True])), part)
    thin = factor[:, :2]
    for normal in (qn.MultivariateNormal(loc, thin), qn.MultivariateNormal(loc, thin @ thin.T)):
        draws = jax.vmap(normal.sample)(jax.random.split(jax.random.key(0), 40_000))
        assert_allclose(np.cov(draws.T), thin @ thin.T, atol=0.02)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_square_factor_in_any_units_or_singular(size, float32):
    rng = np.random.default_rng(size)
    factor, x = rng.normal(size=(size, size)), rng.normal(size=size)
    density = jax.jit(lambda factor, x: qn.MultivariateNormal(0.0, factor=factor).log_prob(x))
    exact = stats.multivariate_normal.logpdf(x, None, factor @ factor.T)
    for units in (np.ones(size), np.geomspace(1e-15, 1e-9, size)):
        found = density(units[:, None] * factor, units * x)
        assert_allclose(found, exact - np.log(units).sum(), rtol=1e-4)
    for last in (0 * factor[0], factor[0] / 3):
        assert density(np.vstack([factor[:-1], last]), x) == -np.inf


def test_the_vectorised_logarithm():
    x = np.append(
        np.exp(np.random.default_rng(0).uniform(-700, 700, 10_000)), np.linspace(0.5, 2, 999)
    )
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    assert_allclose(log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_bulk_noise_is_jax_s_own(generator):
    key, shape = jax.random.key(3, impl=generator), (7, 501, 2)
    ours = jax.jit(standard_normals, static_argnums=1)(key, shape)
    assert_allclose(ours, jax.random.normal(key, shape, "float32"), rtol=1e-6)


def test_slopes_of_the_normal_density():
    def density(point):
        return qn.Normal(point[0], point[1]).log_prob(point[2])

    def exact(point):
        return jax.scipy.stats.norm.logpdf(point[2], point[0], point[1])

    point = np.array([1.0, 0.7, -0.4])
    for derivative in (jax.grad, jax.hessian):
        assert_allclose(jax.jit(derivative(density))(point), jax.jit(derivative(exact))(point))
    assert_allclose(jax.jit(jax.grad(density))(np.array([1.0, 0.0, 1.0])), 0)


def test_an_indefinite_covariance_is_refused():
    with pytest.raises(ValueError, match="covariance.*semi-definite"):
        qn.MultivariateNormal(np.zeros(2), np.array([[1.0, 2], [2, 1]]))


@pytest.mark.parametrize("df", [0.3, 29.9, 30.1, 1e3, 1e7, 1e14])
def test_student_t_for_any_degrees_of_freedom(df):
    x = np.array([0.0, 1.5, -6.0])
    exact = stats.t.logpdf(x, df, 0.5, 2.0)
    np.testing.assert_allclose(qn.StudentT(df, 0.5, 2.0).log_prob(x), exact, atol=1e-11)
    with jax.enable_x64(False):
        np.testing.assert_allclose(qn.StudentT(df, 0.5, 2.0).log_prob(x), exact, atol=3e-5)
