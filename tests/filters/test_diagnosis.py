"""A likelihood that is NaN or zero names the step, the function and what was out of range."""

import dataclasses
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import qngp_jax as qn

KEY = jax.random.key(0)
FALLING = qn.StateSpaceModel(
    lambda p: qn.Normal(2.5, 0.0),
    lambda p, x, t, u: qn.Normal(x - 1, 0.01),
    lambda p, x, t, u: qn.Normal(x, 1.0),
)
PARAMS = {"q": -0.5, "fine": 1.0, "n": 2.0}
CASES = {
    r"index 0, `transition` gives qn.Normal a `scale` of nan from sqrt\(-0.5\), with parameter "
    r"'q' = -0.5\. ": {"transition": lambda p, x, t, u: qn.Normal(p["fine"] * x, jnp.sqrt(p["q"]))},
    r"index 3, `observation` gives qn.Poisson a `rate` of -0.\d+, with .*the state = -0.": {
        "observation": lambda p, x, t, u: qn.Poisson(p["fine"] * x)
    },
    r"index 2, `observation` gives 3 a log density of -inf under qn.Binomial.*'n' = 2": {
        "observation": lambda p, x, t, u: qn.Binomial(p["n"], 0.5)
    },
    r"`initial` gives qn.Normal a `loc` of nan from log\(-0.5\), with parameter 'q'": {
        "initial": lambda p: qn.Normal(jnp.log(p["q"]), 1.0)
    },
    r"index 3, `transition` draws nan from log\(-0.5\), with the state = -0.5": {
        "transition": lambda p, x, t, u: types.SimpleNamespace(
            sample=lambda key: x - 1 + 0 * jnp.log(x)
        )
    },
}


@pytest.mark.parametrize("message", CASES, ids=range(len(CASES)))
def test_the_cause_is_named(message):
    model = dataclasses.replace(FALLING, **CASES[message])
    with pytest.raises(ValueError, match=message):
        qn.log_likelihood(model, PARAMS, [1, 2, 3, 0, 1], key=KEY, num_particles=20)


def test_a_fit_names_it_too_and_the_series():
    message, change = next(iter(CASES.items()))
    with pytest.raises(ValueError, match=f"index 1 of series 1 .*{message}"):
        qn.fit(dataclasses.replace(FALLING, **change), PARAMS, [[1], [1, 2]], key=KEY)


def test_an_asymmetric_covariance_is_refused():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.zeros(2), 1.0),
        lambda p, x, t, u: qn.MultivariateNormal(x / 2, p["Q"]),
        lambda p, x, t, u: qn.Normal(x.sum(), 1.0),
    )
    params, y = {"Q": np.array([[1.0, 0], [0.8, 0.6]])}, np.ones(3)
    for call in (qn.particle_filter, qn.fit):
        with pytest.raises(ValueError, match="`transition`.*parameter 'Q'.*must be symmetric"):
            call(model, params, y, key=KEY, method="kalman")
    assert jax.jit(lambda p: qn.log_likelihood(model, p, y, method="kalman"))(params) == -np.inf


def test_a_row_beyond_the_particles_asks_for_more():
    model = qn.StateSpaceModel(
        lambda p: qn.Poisson(5.0),
        lambda p, x, t, u: qn.Poisson(5.0),
        lambda p, x, t, u: qn.Binomial(x, 0.5),
    )
    given = {"y": [2, 3, 14], "key": jax.random.key(0)}
    with pytest.raises(ValueError, match="raise `num_particles`"):
        qn.log_likelihood(model, {}, **given, num_particles=10)
    with warnings.catch_warnings(action="ignore"):
        found = qn.log_likelihood(model, {}, **given, num_particles=100_000)
    assert abs(found - scipy.stats.poisson.logpmf(given["y"], 2.5).sum()) < 1
