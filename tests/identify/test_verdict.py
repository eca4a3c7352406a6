"""What a fit says of itself must be true."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.optimize
import scipy.stats
from fits import KEY, START, Y, exact, fit, maximise, regression
from linear import SCALAR
from numpy.testing import assert_allclose

import qngp_jax as qn
from qngp_jax.filters.bootstrap import audit

NOISE = np.random.default_rng(0).normal(size=50)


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


@dataclasses.dataclass
class Survivors:
    """Hides its discrete draws in `sample`."""

    share: jax.Array
    count: jax.Array

    def sample(self, key):
        alive = jax.random.uniform(key, (40,)) < self.share
        return jnp.sum(alive & (jnp.arange(40) < self.count)) + 4.0


@pytest.mark.slow
def test_a_simulator_with_hidden_discrete_draws_names_its_parameter():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(10.0, 0.0),
        lambda p, x, t, u: Survivors(p["s"], x),
        lambda p, x, t, u: qn.Normal(x, p["r"]),
        {"s": qn.interval(0, 1), "r": qn.positive},
    )
    y = 13 + 3 * NOISE[:20]
    with pytest.warns(UserWarning, match="gradient for 's' is wrong.*discrete draw"):
        result = qn.fit(model, {"s": 0.55, "r": 2.0}, y, key=KEY, num_particles=200)
    assert not result.converged and "identifiable" not in result.summary()


def test_a_partly_wrong_gradient_is_caught_in_an_exact_likelihood():
    def observation(p, t):
        return qn.Normal(p["a"] + jax.lax.stop_gradient(p["a"]) * (t / 25 - 1), p["r"])

    model = regression(observation, {"r": qn.positive})
    with pytest.warns(UserWarning, match="gradient for 'a' is wrong"):
        assert not qn.fit(model, {"a": 0.0, "r": 1.0}, 3 + NOISE, key=KEY).converged


@pytest.mark.slow
def test_a_score_that_disagrees_with_the_values_is_changed(monkeypatch):
    """With the audit of supports blinded, only the values can show that the score is wrong."""
    monkeypatch.setattr(audit, "_leaves_support", lambda before, nudged: jnp.array(False))
    model = dataclasses.replace(
        SCALAR, transition=lambda p, x, t, u: qn.Normal(p["a"] * x, 1.0 * (t % 3 == 0))
    )
    options = {"model": model, "y": 2 * Y[:60], "fixed": {"m": 0, "q": 1, "r": 1}}
    best = fit(**options)
    result = fit(method="bootstrap", num_particles=4000, stderr=False, **options)
    assert result.converged and result.score == "pathwise"
    assert abs(result.params["a"] - best.params["a"]) < 0.4 * best.stderr["a"]


@pytest.mark.slow
def test_a_named_score_that_cannot_be_right_is_refused():
    model = dataclasses.replace(SCALAR, transition=lambda p, x, t, u: qn.Normal(p["a"] * x, 0.0))
    with pytest.raises(ValueError, match="cannot give the right gradient"):
        fit(model=model, score="backward")


def test_a_saddle_is_no_maximum_in_a_profile():
    model = regression(lambda p, t: qn.Normal(p["a"] * p["b"], p["r"]))
    start, y = {"a": 0.0, "b": 0.0, "r": 1.0}, 3 + NOISE
    profile = qn.profile_likelihood(model, start, y, name="r", values=[1.0], key=KEY)
    assert_allclose(profile.log_likelihood, -25 * np.log(2 * np.pi) - 25 * y.var(), atol=1e-3)


def test_a_probe_that_overflows_is_shortened(float32):
    """Growth barely shows in the data, and a little more of it overflows."""
    t = np.arange(50)
    model = regression(lambda p, t: qn.Normal(p["m"] + jnp.exp(p["g"] * t - 12), 1.0))
    y = NOISE + 2.5 * (t == 49)
    result = qn.fit(model, {"m": 0.0, "g": 0.2}, y, key=KEY)
    best = scipy.optimize.least_squares(lambda v: v[0] + np.exp(v[1] * t - 12) - y, [0, 0.25])
    assert result.converged and np.isfinite(result.covariance).all()
    assert_allclose([result.params["m"], result.params["g"]], best.x, atol=1e-3)


def test_a_refit_from_a_boundary_says_the_same():
    y, result = np.diff(Y[8:50], 2), None  # which no positive `a` explains
    model = dataclasses.replace(SCALAR, constraints=SCALAR.constraints | {"a": qn.interval(0, 1)})
    for _ in range(3):
        with pytest.warns(UserWarning, match=r"^'a' is on its boundary \(0\)"):
            result = fit(result.params if result else START, y, model, fixed={"m": 0, "r": 1})
        assert result.converged and np.isfinite(result.stderr["q"])


def test_a_far_start_is_no_boundary():
    result = fit(START | {"q": 1e-9, "r": 1e4})
    assert not result.warnings and maximise(exact)[1] - exact(result.params) < 1e-3


@pytest.mark.parametrize("mean", [lambda a, b: a * b, lambda a, b: a + b, lambda a, b: a**2 + b**2])
def test_a_level_ridge_is_not_identifiable(mean):
    model = regression(lambda p, t: qn.Normal(mean(p["a"], p["b"]), p["r"]), {"r": qn.positive})
    with pytest.warns(UserWarning, match="Not identifiable from these data: 'a', 'b'\\."):
        result = qn.fit(model, {"a": 1.0, "b": 1.3, "r": 2.0}, 3 + NOISE, key=KEY)
    assert_allclose(result.stderr["r"], NOISE.std() / 10, rtol=0.01)


@pytest.mark.parametrize("powers", [(2, 2), (1, 2), (4, 4)])
def test_a_ridge_is_found_where_it_turns_back(powers):
    """There it runs along one parameter, and the other has no slope along it."""

    def mean(p):
        return p["a"] ** powers[0] + p["b"] ** powers[1]

    model = regression(lambda p, t: qn.Normal(mean(p) + p["c"] * (-1) ** t, 1.0))
    for a, b in [(1.0, 0.0), (1.0, 0.01), (1.0, 0.5), (3.0, 0.001), (2.0, 2.0)]:
        with pytest.warns(UserWarning, match="Not identifiable from these data: 'a', 'b'\\."):
            result = qn.fit(model, {"a": a, "b": b, "c": 0.1}, 2 + NOISE, key=KEY)
        assert_allclose(result.stderr["c"], 50**-0.5, rtol=0.03)
        assert result.derived(lambda p: p["a"]).stderr == np.inf
        if max(powers) == 2:  # beside b⁴ at zero, the mean's own direction can be taken for flat
            assert_allclose(result.derived(mean).stderr, 50**-0.5, rtol=0.03)


def test_degrees_of_freedom_that_run_off_are_on_their_boundary():
    model = regression(lambda p, t: qn.StudentT(p["df"], 0.0, 1.0), {"df": qn.positive})
    y = np.sin(NOISE)
    with pytest.warns(UserWarning, match=r"^'df' is on its boundary \(inf\)"):
        result = qn.fit(model, {"df": 4.0}, y, key=KEY)
    assert_allclose(result.log_likelihood, scipy.stats.norm.logpdf(y).sum(), atol=1e-3)


def test_separated_data_give_no_standard_error():
    model = regression(lambda p, t: qn.Binomial(1, jax.nn.sigmoid(p["b"] * (t - 9.5))))
    with pytest.warns(UserWarning, match="'b'"):
        assert qn.fit(model, {"b": 0.0}, np.arange(20) > 9, key=KEY).stderr["b"] == np.inf


def test_a_median_has_its_error_though_no_curvature_lies_between_the_data():
    model = regression(lambda p, t: dist.Laplace(p["m"], 1.0))
    y = np.random.default_rng(0).laplace(size=400)
    result = qn.fit(model, {"m": 2.0}, y, key=KEY)
    assert abs(result.params["m"] - np.median(y)) < 0.01 and 0.025 < result.stderr["m"] < 0.1


@pytest.mark.parametrize("options", [{}, {"method": "bootstrap", "num_particles": 8}], ids=str)
def test_a_flat_top_that_falls_further_out_is_identifiable(options):
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.05),
        lambda p, x, t, u: qn.Normal(0.0, 0.05),
        lambda p, x, t, u: qn.Normal(p["b"] + x + (-1) ** t * jnp.log(p["a"]) ** 3 / 64, 1.0),
        {"a": qn.positive},
    )
    with pytest.warns(UserWarning, match="flat top"):
        result = qn.fit(model, {"a": 1.1, "b": 0.0}, np.ones(20), key=KEY, **options)
    # The log-likelihood is -10 (log³ a / 64)², which has fallen by 1.92 where log a = ±3.04.
    reach = np.diff(np.log([limit["a"] for limit in result.intervals()])) / 2
    assert result.converged and 2.9 < reach < 4
    assert abs(result.stderr["b"] * 20**0.5 - 1) < 0.1


def test_exact_errors_are_those_of_the_curvature_at_the_top():
    """Four rows leave the likelihood of a scale far from a parabola."""
    model = regression(lambda p, t: qn.Normal(0.0, p["s"]), {"s": qn.positive})
    found = qn.fit(model, {"s": 1.0}, np.array([0.5, -2.0, 1.0, 0.3]), key=KEY)
    assert found.stderr["s"] == pytest.approx(float(found.params["s"]) / 8**0.5, 1e-3)


def test_the_edge_of_a_shelf_is_no_maximum():
    model = regression(lambda p, t: qn.Normal(jnp.maximum(p["a"], 0) ** 2, 1.0))
    with pytest.warns(UserWarning, match="Not identifiable from these data: 'a'"):
        assert qn.fit(model, {"a": 1.0}, NOISE - 0.5, key=KEY).stderr["a"] == np.inf


def test_a_steep_rise_between_two_probes_is_no_wrong_gradient():
    model = regression(lambda p, t: qn.Normal(jnp.tanh(p["a"]) + p["b"] * (-1) ** t, 1.0))
    with pytest.warns(UserWarning, match="Not identifiable from these data: 'a'"):
        result = qn.fit(model, {"a": 0.0, "b": 0.0}, NOISE + 1.2, key=KEY)
    assert_allclose(result.stderr["b"], 50**-0.5, rtol=0.03)
