"""States and observations by name, and inputs that describe time and subjects."""

import dataclasses

import chex
import diffrax
import jax
import jax.numpy as jnp
import linear
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import qngp_jax as qn
from qngp_jax import plot

KEY = jax.random.key(0)
Y = {"size": np.array([0.2, np.nan, 1.9, 2.4, 0.1]), "count": np.array([1, 4, 6, np.nan, 0])}
PARAMS = {"P": np.array([[0.8, 0.2], [0.3, 0.7]])}
# The state remembers the regime before, which the count depends on.
REGIMES = qn.StateSpaceModel(
    lambda p: {"now": qn.Categorical([0.5, 0.5]), "before": 0},
    lambda p, x, t, u: {"now": qn.Categorical(p["P"][x["now"]]), "before": x["now"]},
    lambda p, x, t, u: {
        "size": qn.Normal(2 * x["now"], 1.0),
        "count": qn.Poisson(1 + 4 * x["before"]),
    },
)


def exact_regimes():
    """The log-likelihood, and each time's smoothed chance of regime 1, from all 32 paths."""
    paths = np.array(list(np.ndindex(*[2] * 5)))
    before = np.pad(paths[:, :-1], [(0, 0), (1, 0)])
    terms = (
        stats.norm.logpdf(Y["size"], 2 * paths),
        stats.poisson.logpmf(Y["count"], 1 + 4 * before),
    )
    weights = PARAMS["P"][paths[:, :-1], paths[:, 1:]].prod(axis=1) / 2
    weights *= np.exp(np.nansum(terms, axis=(0, 2)))
    return np.log(weights.sum()), weights @ paths / weights.sum()


def test_every_form_of_named_observations_gives_the_exact_likelihood():
    dated = pd.DataFrame(Y | {"note": "text"}, index=pd.date_range("2020", periods=5))
    records = [{name: Y[name][t] for name in Y if Y[name][t] >= 0} for t in range(5)]
    for y in (Y, dated, dated[::-1], pl.DataFrame(Y), records, dict(dated.items())):
        assert_allclose(qn.log_likelihood(REGIMES, PARAMS, y, method="auto"), exact_regimes()[0])
    both = qn.log_likelihood(REGIMES, PARAMS, [Y, dated], method="finite")
    assert_allclose(both, 2 * exact_regimes()[0])


@pytest.mark.parametrize(("method", "error"), [("finite", 1e-9), ("bootstrap", 0.03)])
def test_a_finite_state_has_probabilities(method, error):
    smoothed = jax.jit(
        lambda p: qn.smooth(REGIMES, p, Y, key=KEY, method=method, num_particles=4000)
    )(PARAMS)
    assert_allclose(smoothed.probabilities["now"][:, 1], exact_regimes()[1], atol=error)
    assert (smoothed.paths["now"][:, :-1] == smoothed.paths["before"][:, 1:]).all()
    lines = plot.states(smoothed, component="now").lines
    assert_allclose([line.get_ydata() for line in lines], smoothed.probabilities["now"].T)


def test_results_and_plots_go_by_name():
    filtered = qn.particle_filter(REGIMES, PARAMS, Y, key=KEY, method="finite")
    for name in Y:
        assert (np.isnan(filtered.residuals[name]) == np.isnan(Y[name])).all()
    ahead = qn.forecast(REGIMES, PARAMS, Y, key=KEY, num_steps=2, num_particles=4000)
    chance = filtered.probabilities["now"][-1] @ PARAMS["P"]
    assert_allclose(ahead.states.probabilities["now"][0], chance, atol=0.03)
    assert_allclose(ahead.mean["count"][1], 1 + 4 * chance[1], atol=0.2)
    observed, mean = plot.forecast(ahead, pd.DataFrame(Y), component="size").lines
    assert_allclose([*observed.get_ydata(), *mean.get_ydata()], [*Y["size"], *ahead.mean["size"]])
    states, y = qn.simulate(REGIMES, PARAMS, key=KEY, num_steps=3)
    chex.assert_type([states["now"], y["count"], y["size"]], [int, int, float])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ({"size": Y["size"]}, "part named 'count'"),
        (pd.DataFrame(Y)[["size"]], "no column 'count'"),
        (Y | {"size": Y["size"][:3]}, r"should have shape \(5,\)"),
        (np.ones((5, 2)), "must be a dict or a data frame"),
    ],
)
def test_mistakes_in_named_observations(y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qn.log_likelihood(REGIMES, PARAMS, y, key=KEY)


def test_named_normals_are_the_same_as_a_vector():
    named = qn.StateSpaceModel(
        lambda p: {"level": qn.Normal(0.0, 1.0), "slope": 0.5},
        lambda p, x, t, u: {"level": x["level"] + x["slope"], "slope": qn.Normal(x["slope"], p)},
        lambda p, x, t, u: {
            "count": qn.Normal(x["level"], 2.0),
            "size": qn.Normal(x["slope"], 1.0),
        },
    )
    plain = qn.StateSpaceModel(
        lambda p: qn.Normal(np.array([0, 0.5]), np.array([1, 0])),
        lambda p, x, t, u: qn.Normal(jnp.stack([x.sum(), x[1]]), jnp.stack([0, p])),
        lambda p, x, t, u: qn.Normal(x, np.array([2, 1])),
    )
    found = qn.kalman_filter(named, 0.3, Y)
    exact = qn.kalman_filter(plain, 0.3, np.column_stack([Y["count"], Y["size"]]))
    assert_allclose(found.log_likelihood, exact.log_likelihood)
    assert_allclose(found.mean["slope"], exact.mean[:, 1])
    assert_allclose(found.covariance["level"]["slope"], exact.covariance[:, 0, 1])


READINGS, INTERVALS = np.array([0.1, 0.5, 0.4, -0.2, 0.3]), np.array([1.0, 0, 2, 0.5, 1])


def relaxing(transition):
    return qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0), transition, lambda p, x, t, u: qn.Normal(x, 0.5)
    )


def exact_relaxing(p):
    times = np.append(0, np.cumsum(INTERVALS[:-1]))
    covariance = np.exp(-p["k"] * abs(times - times[:, None])) + np.eye(5) / 4
    return stats.multivariate_normal.logpdf(READINGS, None, covariance)


def assert_relaxing(model, method, error):
    options = {"inputs": INTERVALS, "key": KEY, "method": method, "num_particles": 128}
    options["num_replicates"] = 32  # through a solver, one score varies by 0.04
    value, score = jax.value_and_grad(qn.log_likelihood, 1)(model, {"k": 0.3}, READINGS, **options)
    exact = exact_relaxing({"k": 0.3}), *linear.slope(exact_relaxing, {"k": 0.3})
    assert_allclose([value, score["k"]], exact, atol=error)


def test_irregular_and_tied_times():
    model = relaxing(
        lambda p, x, t, u: qn.Normal(jnp.exp(-p["k"] * u) * x, variance=-jnp.expm1(-2 * p["k"] * u))
    )
    assert_relaxing(model, "kalman", 1e-6)


@pytest.mark.slow
def test_a_solver_of_differential_equations_as_the_mean(lenient_ranks):
    def transition(p, x, t, u):
        # For eˣ, so that the solver sees nothing linear.
        term = diffrax.ODETerm(lambda t, z, k: -k * u * z * jnp.log(z))
        z = diffrax.diffeqsolve(
            term, diffrax.Euler(), 0, 1, 1 / 32, jnp.exp(x), p["k"], max_steps=32
        )
        return qn.Normal(jnp.log(z.ys[0]), variance=-jnp.expm1(-2 * p["k"] * u))

    assert_relaxing(relaxing(transition), "lookahead", 0.03)


def test_a_root_at_tied_times_points_to_the_variance():
    model = relaxing(lambda p, x, t, u: qn.Normal(x, jnp.sqrt(p["k"] * u)))
    with pytest.raises(ValueError, match="tied times.*variance="):
        jax.grad(qn.log_likelihood, 1)(model, {"k": 0.3}, READINGS, inputs=INTERVALS, key=KEY)


def test_constant_inputs_reach_the_first_state_and_the_future():
    model = qn.StateSpaceModel(
        lambda p, u: qn.Normal(u["dose"], 0.0),
        lambda p, x, t, u: qn.Normal(x * jnp.exp(-p * u["dt"]), 0.0),
        lambda p, x, t, u: qn.Normal(x, 1.0),
    )
    y, options = [READINGS, READINGS[:3]], {"method": "kalman", "key": KEY}
    inputs = [{"dose": 2.0, "dt": np.ones(5)}, {"dose": 5, "dt": 1.0}]
    decay = np.exp(-0.5 * np.arange(7))
    exact = sum(
        stats.norm.logpdf(a, dose * decay[: len(a)]).sum()
        for a, dose in zip(y, (2, 5), strict=True)
    )
    assert_allclose(qn.log_likelihood(model, 0.5, y, inputs=inputs, **options), exact)
    ahead = qn.forecast(model, 0.5, y, inputs=inputs, future_inputs={"dt": [1, 1]}, **options)
    assert_allclose([one.mean for one in ahead], [2 * decay[5:], 5 * decay[3:5]])
    with pytest.raises(ValueError, match=r"'dt'.*needs `future_inputs`"):
        qn.forecast(model, 0.5, y, inputs=inputs, num_steps=2, **options)
    dosed = dataclasses.replace(
        model,
        initial=lambda p, u: qn.Normal(u, 0.0),
        transition=lambda p, x, t, u: qn.Normal(x * jnp.exp(-p), 0.0),
    )
    assert_allclose(qn.log_likelihood(dosed, 0.5, y, inputs=[2, 5], **options), exact)


def test_the_markov_switching_model():
    params = PARAMS | {"mean": np.array([0.0, 2]), "scale": 0.7, "slope": np.array([0.1, -0.3])}
    mass, exact = linalg.null_space(PARAMS["P"].T - np.eye(2))[:, 0], 0.0
    mass = mass / mass.sum()
    for y, u in zip(READINGS, INTERVALS, strict=True):
        mass = mass * stats.norm.pdf(y, params["mean"] + params["slope"] * u, 0.7)
        exact, mass = exact + np.log(mass.sum()), mass / mass.sum() @ PARAMS["P"]
    model = qn.models.markov_switching()
    assert_allclose(
        qn.log_likelihood(model, params, READINGS, inputs=INTERVALS, method="auto"), exact
    )
    with pytest.raises(ValueError, match="'mean' needs one row for each"):
        qn.log_likelihood(model, params | {"mean": np.zeros(3)}, READINGS, inputs=INTERVALS)


def test_survivors_of_a_known_number_are_finite():
    model = qn.StateSpaceModel(
        lambda p: 5, lambda p, x, t, u: qn.Binomial(x, p), lambda p, x, t, u: qn.Binomial(x, 0.5)
    )
    found = qn.log_likelihood(model, 0.6, [np.nan, np.nan, 1], method="finite")
    assert_allclose(found, stats.binom.logpmf(1, 5, 0.6 * 0.6 * 0.5))
