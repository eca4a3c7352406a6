"""A default fit changes its filter where the first choice does not serve."""

import fits
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fits import KEY

import qngp_jax as qn
from benchmarks.identify import trust
from qngp_jax.identify import phases
from qngp_jax.identify.climbers.quasi_newton import QNGP
from qngp_jax.policy import choose
from qngp_jax.policy.lookahead import ForLookahead

pytestmark = pytest.mark.slow


def test_a_long_record_is_climbed_on_the_extended_filter(monkeypatch):
    def fitted(noise):
        model = qn.StateSpaceModel(
            lambda p: qn.Normal(0.0, noise),
            lambda p, x, t, u: qn.Normal(p["a"] * jnp.sin(x) + jnp.cos(t / 3), noise),
            lambda p, x, t, u: qn.Normal(x, noise),
        )
        y = qn.simulate(model, {"a": 0.8}, key=KEY, num_steps=300)[1]
        fit = qn.fit(model, {"a": 0.5}, y, key=KEY)
        options = {"key": KEY, "method": "lookahead", "num_particles": 4000}
        assert fit.converged
        assert abs(fit.log_likelihood - qn.log_likelihood(model, fit.params, y, **options)) < 0.3
        return fit.method

    monkeypatch.setattr(choose, "COSTLY", 300)
    assert (fitted(0.01), fitted(0.8)) == ("extended", "lookahead")


def test_too_few_particles_become_more(monkeypatch):
    monkeypatch.setitem(choose.FIRST_PARTICLES, "bootstrap", 16)
    fit = fits.fit(method="bootstrap")
    assert fit.converged and not fit.warnings and fit.num_particles > 16
    assert fits.maximise(fits.exact)[1] - fits.exact(fit.params) < 0.1


def test_counts_that_are_seen_sharply_get_a_guide():
    def step(p, x, t, u):
        return qn.Simulator(lambda x, draw: draw(qn.Binomial(x, 0.8)) + draw(qn.Poisson(p["b"])), x)

    model = qn.StateSpaceModel(
        lambda p: qn.Poisson(5000.0), step, lambda p, x, t, u: qn.Normal(x, 2.0), {"b": qn.positive}
    )
    y = qn.simulate(model, {"b": 1000.0}, key=KEY, num_steps=40)[1]
    fit = qn.fit(model, {"b": 990.0}, y, key=KEY, stderr=False)
    assert fit.converged and fit.method == "lookahead"
    assert abs(fit.params["b"] - np.mean(y[1:] - 0.8 * y[:-1])) < 3


def test_a_threshold_sends_a_fit_to_the_bootstrap_filter(float32, lenient_ranks, monkeypatch):
    monkeypatch.setattr(phases, "_wrong_scores", lambda _: ())  # which would see it at the top
    monkeypatch.setattr(ForLookahead, "_is_beaten", lambda *_: False)  # and this on the way
    run = trust.one_run("threshold", 0)
    assert run["converged"] and run["method"] == "bootstrap" and run["short"] < trust.SHORT


def test_histories_grow_until_the_likelihood_settles(monkeypatch):
    model = qn.StateSpaceModel(
        lambda p: {"x": qn.Normal(0.0, 1.0), "regime": qn.Categorical([0.5, 0.5])},
        lambda p, x, t, u: {
            "x": qn.Normal(x["x"], jnp.array([0.05, p["leap"]])[x["regime"]]),
            "regime": qn.Categorical([0.9, 0.1]),
        },
        lambda p, x, t, u: qn.Normal(x["x"], 1.0),
        {"leap": qn.positive},
    )
    y = qn.simulate(model, {"leap": 4.0}, key=KEY, num_steps=40)[1]
    monkeypatch.setitem(choose.FIRST_PARTICLES, "switching", 4)
    fit = qn.fit(model, {"leap": 3.0}, y, key=KEY)
    exact = qn.log_likelihood(model, fit.params, y, key=KEY, num_particles=400_000)
    assert fit.converged and fit.num_particles > 4 and abs(fit.log_likelihood - exact) < 0.1


def test_one_newton_step_ends_a_quiet_fit(float32, lenient_ranks, monkeypatch):
    """Which spares it the seconds that the noisy optimiser takes to compile."""
    monkeypatch.setattr(QNGP, "advance", lambda *_: pytest.fail("the optimiser was needed"))
    for seed in range(6):
        assert trust.fitted("counts", seed, *trust.problem("counts", seed)).converged


def test_a_rough_likelihood_gets_more_replicates(monkeypatch):
    def errors():
        keys, held = jax.random.split(KEY, 12), {"fixed": list(fits.START), "method": "bootstrap"}
        return [fits.fit(key=key, num_particles=100, **held).log_likelihood_error for key in keys]

    usual = np.mean(errors())
    monkeypatch.setattr(phases, "ROUGH_VALUE", np.inf)
    assert usual < 0.9 * np.mean(errors())


def test_another_method_begins_again_at_the_start(monkeypatch):
    monkeypatch.setattr(ForLookahead, "_is_beaten", lambda *_: True)
    y = np.random.default_rng(0).normal(size=40)
    held = {"phi": 0.5, "sigma": 0.3}
    fit = qn.fit(
        qn.models.stochastic_volatility(),
        held | {"beta": 5.0},
        y,
        key=KEY,
        fixed=held,
        stderr=False,
    )
    is_at_start = np.isclose(fit.trace.params["beta"], 5)
    assert fit.method == "bootstrap" and is_at_start[np.argmin(is_at_start) :].any()


def by_bootstrap_with_noise(q):
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(p["a"] * x + jnp.cos(t / 3), q),
        lambda p, x, t, u: qn.Normal(x, 1.0),
    )
    y = qn.simulate(model, {"a": 0.8}, key=KEY, num_steps=60)[1]
    fit = qn.fit(model, {"a": 0.5}, y, key=KEY, method="bootstrap", num_particles=200)
    exact = qn.fit(model, {"a": 0.5}, y, key=KEY)
    assert fit.converged and fit.score == "pathwise"
    assert abs(fit.params["a"] - exact.params["a"]) < 0.2 * exact.stderr["a"]


def test_a_score_that_its_model_breaks_is_changed_at_once(monkeypatch):
    monkeypatch.setattr(phases, "_wrong_scores", lambda _: ())
    by_bootstrap_with_noise(0.0)


def test_faint_noise_gets_the_quieter_score():
    by_bootstrap_with_noise(0.01)
