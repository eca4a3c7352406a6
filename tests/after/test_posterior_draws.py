"""Posteriors, against quadrature on a grid."""

import pickle

import fits
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from fits import KEY

import qngp_jax as qn
from qngp_jax import plot
from qngp_jax.identify.posterior import mixture, sampling

LEVEL = qn.StateSpaceModel(
    lambda p: qn.Normal(0.0, 1.0),
    lambda p, x, t, u: qn.Normal(x, p["q"]),
    lambda p, x, t, u: qn.Normal(x, p["r"]),
    {"q": qn.positive, "r": qn.positive},
)
PRIOR = {"q": qn.Gamma(1.5, 2.0), "r": qn.Gamma(2.0, 2.0)}
RANDOM = np.random.default_rng(0)
WANDERING = np.cumsum(RANDOM.normal(0, 0.4, 20)) + RANDOM.normal(0, 0.6, 20)
ALTERNATING = 0.7 * (-1.0) ** np.arange(20) + RANDOM.normal(0, 0.2, 20)


def on_a_grid(y):
    axis, width = np.linspace(0.002, 4, 1000, retstep=True)
    q, r = np.meshgrid(axis, axis)
    mean, variance = 0, 1
    height = scipy.stats.gamma.logpdf(q, 1.5, scale=0.5) + scipy.stats.gamma.logpdf(r, 2, scale=0.5)
    for value in y:
        total = variance + r**2
        height -= ((value - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2
        mean, variance = mean + variance / total * (value - mean), variance * r**2 / total + q**2
    weights = scipy.special.softmax(height)
    moments = {
        name: (centre := np.sum(weights * own), np.sum(weights * (own - centre) ** 2) ** 0.5)
        for name, own in (("q", q), ("r", r))
    }
    return moments, scipy.special.logsumexp(height) + 2 * np.log(width)


def level_fit(y=WANDERING, **options):
    return qn.fit(LEVEL, {"q": 1.0, "r": 1.0}, y, key=KEY, **options)


def check(post, y):
    moments, evidence = on_a_grid(y)
    assert post.converged
    for name, (mean, std) in moments.items():
        assert abs(post.mean[name] - mean) < 0.1 * std
        assert post.std[name] == pytest.approx(std, rel=0.1)
        assert 0.003 * std < post.monte_carlo_error[name] < 0.05 * std
    assert abs(post.log_evidence - evidence) < min(0.1, 4 * post.log_evidence_error)


@pytest.mark.parametrize("options", [{}, {"method": "bootstrap", "num_particles": 200}])
def test_a_skewed_posterior(options):
    check(level_fit(**options).posterior(PRIOR), WANDERING)


def test_a_maximum_on_a_boundary():
    with pytest.warns(UserWarning, match="boundary"):
        fit = level_fit(ALTERNATING)
    check(fit.posterior(PRIOR), ALTERNATING)


def test_tempering_gives_the_same(monkeypatch):
    monkeypatch.setattr(sampling, "LEAST_SHARE", 1.1)
    post = level_fit().posterior(PRIOR)
    assert post.method == "tempered SMC"
    check(post, WANDERING)


def test_a_prior_may_be_a_function_or_numpyros(lenient_ranks):
    import numpyro.distributions as laws

    def log_prior(p):
        return sum(law.log_prob(p[name]) for name, law in PRIOR.items())

    for prior in (log_prior, {"q": laws.Gamma(1.5, 2.0), "r": laws.Gamma(2.0, 2.0)}):
        check(level_fit().posterior(prior), WANDERING)


@pytest.mark.slow
def test_a_ridge_needs_a_proper_prior():
    model = fits.regression(lambda p, t: qn.Normal(p["a"] + p["b"], 1.0))
    with pytest.warns(UserWarning, match="Not identifiable"):
        fit = qn.fit(model, {"a": 0.0, "b": 0.0}, WANDERING, key=KEY)
    post = fit.posterior(dict.fromkeys("ab", qn.Normal(0.0, 2.0)))
    covariance = np.linalg.inv(20 + np.eye(2) / 4)
    assert post.converged
    assert post.std["a"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.1)
    total = post.derived(lambda p: p["a"] + p["b"])
    assert total.std == pytest.approx(covariance.sum() ** 0.5, rel=0.1)
    evidence = scipy.stats.multivariate_normal.logpdf(WANDERING, cov=8 + np.eye(20))
    assert post.log_evidence == pytest.approx(evidence, abs=0.1)
    with pytest.warns(UserWarning, match="improper"):
        assert not fit.posterior(lambda p: 0.0, 200).converged


def test_a_prior_that_piles_up_at_zero_is_improper():
    with pytest.warns(UserWarning, match="improper.*'q'"):
        post = level_fit().posterior(lambda p: -jnp.log(p["q"]) + PRIOR["r"].log_prob(p["r"]), 200)
    assert not post.converged and np.isnan(post.log_evidence)


def test_what_can_be_asked_of_it():
    fit = level_fit(fixed={"r": 0.6})
    post = fit.posterior({"q": PRIOR["q"]}, 500)
    assert np.all(post.draws["r"] == 0.6)
    each = [
        qn.forecast(LEVEL, {"q": q, "r": 0.6}, WANDERING, num_steps=5, key=KEY)
        for q in post.draws["q"][:256]
    ]
    means, stds = np.array([(one.mean[-1], one.std[-1]) for one in each]).T
    pooled = post.forecast(5)
    assert pooled.std[-1] == pytest.approx(np.sqrt(np.mean(stds**2) + means.var()), rel=0.06)
    np.testing.assert_allclose(post.smooth().mean, fit.smooth().mean, atol=0.2)
    assert list(post.to_arviz().posterior.data_vars) == ["q"]
    assert list(post.to_frame().columns[:2]) == ["mean", "std"]
    assert [ax.get_xlabel() for ax in plot.posterior(post).axes] == ["q"]
    assert repr(pickle.loads(pickle.dumps(post))) == repr(post)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"q": PRIOR["q"]}, "'r'"),
        (PRIOR | {"z": PRIOR["q"]}, "'z'"),
        (lambda p: jnp.nan * p["q"], "log_prior"),
        (None, "log_prior"),
    ],
)
def test_a_bad_prior_is_named(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        level_fit().posterior(prior, 100)


def test_two_modes_are_weighed():
    def height(points):
        near, far = (-((points[:, 0] - centre) ** 2) / 2 for centre in (0, 9))
        return np.logaddexp(near, far + np.log(3)) - points[:, 1] ** 2 / 2

    first = mixture.Mixture.around(np.zeros(2), 2 * np.eye(2))
    found = sampling.Sampler(height, np.random.default_rng(0), lambda _: None).run(first, 2000)
    assert found.weights @ (found.points[:, 0] > 4.5) == pytest.approx(0.75, abs=0.04)
    assert found.log_evidence == pytest.approx(np.log(8 * np.pi), abs=0.06)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_paretos_k(shape):
    weights = scipy.stats.genpareto.rvs(shape, size=100_000, random_state=0)
    assert sampling.pareto_k(weights) == pytest.approx(shape, abs=0.15)


def test_the_deviation_of_a_long_tail():
    def height(points):
        return -np.sum(points**2, axis=1) / 2

    first, exact = mixture.Mixture.around(np.zeros(2), np.eye(2)), scipy.stats.lognorm(1.3).std()
    for random in np.random.default_rng(0).spawn(8):
        found = sampling.Sampler(height, random, lambda _: None, lambda x: np.exp(1.3 * x))
        points, weights, *_ = found.run(first, 2000)
        spread = np.cov(np.exp(1.3 * points[:, 0]), aweights=weights) ** 0.5
        assert spread == pytest.approx(exact, 0.1)
