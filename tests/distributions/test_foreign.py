"""Users' own distributions, and other libraries' distributions and parameters."""

import pickle

import distrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import linear
import numpy as np
import numpyro.distributions as numpyro
import pandas as pd
import pytest
from linear import SCALAR
from numpy.testing import assert_allclose
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfp

import qngp_jax as qn

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("lenient_ranks", "float32")


def chain(categorical):
    return qn.StateSpaceModel(
        lambda p: categorical(probs=jnp.array([0.3, 0.7])),
        lambda p, x, t, u: categorical(probs=p["moves"][x]),
        lambda p, x, t, u: categorical(probs=p["sees"][x]),
    )


@pytest.mark.parametrize("library", [numpyro, distrax, tfp], ids=["numpyro", "distrax", "tfp"])
def test_categoricals_in_every_place(library):
    moves, sees = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[0.6, 0.3, 0.1], [0.1, 0.2, 0.7]])
    y, chances, model = [0, 2, 2, 1], np.array([0.3, 0.7]), chain(library.Categorical)
    for seen in y:
        chances = (chances * sees[:, seen]) @ moves
    arguments, exact = (model, {"moves": moves, "sees": sees}), np.log(chances.sum())
    assert_allclose(qn.log_likelihood(*arguments, y, method="finite"), exact, rtol=1e-5)
    other_generator = jax.random.key(0, impl="rbg")
    assert_allclose(qn.log_likelihood(*arguments, y, key=other_generator), exact, atol=0.15)
    with pytest.raises(ValueError, match="index 1 is impossible"):
        qn.log_likelihood(*arguments, [0, 1.5, 2, 1], method="finite")


NORMALS = [
    lambda loc, scale: numpyro.Normal(loc, scale).to_event(1),
    lambda loc, scale: numpyro.MultivariateNormal(loc, jnp.diag(scale**2)),
    lambda loc, scale: distrax.Independent(distrax.Normal(loc, scale), 1),
    lambda loc, scale: distrax.MultivariateNormalTri(loc, jnp.diag(scale)),
    lambda loc, scale: distrax.MultivariateNormalFullCovariance(loc, jnp.diag(scale**2)),
    lambda loc, scale: tfp.MultivariateNormalDiag(loc, scale),
    lambda loc, scale: tfp.MultivariateNormalTriL(loc, jnp.diag(scale)),
]


def test_their_normals_count_as_normal():
    def exact(normal):
        model = qn.StateSpaceModel(
            lambda p: normal(jnp.zeros(2), p),
            lambda p, x, t, u: normal(x[::-1] / 2, p),
            lambda p, x, t, u: normal(x, p),
        )
        return qn.kalman_filter(model, [1, 2], [[0, 1], [None, 2], [3, 1]]).log_likelihood

    assert_allclose(list(map(exact, NORMALS)), float(exact(qn.Normal)), rtol=1e-5)


class Censored:
    """Readings below zero are reported as zero."""

    def __init__(self, mean):
        self.mean = mean

    def log_prob(self, y):
        norm = jax.scipy.stats.norm
        return jnp.where(y <= 0, norm.logcdf(0, self.mean), norm.logpdf(y, self.mean))


def sensed(observe):
    """The state is always 1, so that the likelihood is exact."""
    return qn.StateSpaceModel(
        lambda p: qn.Normal(1.0, 0.0),
        lambda p, x, t, u: qn.Normal(x, 0.0),
        lambda p, x, t, u: observe(x),
    )


def test_a_density_alone_takes_panels_and_partial_gaps():
    y = np.maximum(np.random.default_rng(0).normal(size=(3, 6)), 0)
    terms = np.where(y > 0, stats.norm.logpdf(y, 1), stats.norm.logcdf(-1))
    one, three = sensed(Censored), sensed(lambda x: Censored(jnp.full(3, x)))

    def lengths(model, y):
        found = qn.particle_filter(model, (), y, key=KEY, num_particles=20)
        return [len(item.mean) for item in found] if isinstance(found, list) else len(found.mean)

    assert lengths(one, list(y)) == lengths(one, y.tolist()) == [6] * 3
    assert lengths(three, y.T.tolist()) == 6 and lengths(three, [y.T, y.T]) == [6, 6]
    with pytest.warns(UserWarning, match="6 series of 3 steps.*np.array"):
        assert_allclose(qn.log_likelihood(one, (), list(y.T), key=KEY), terms.sum(), rtol=1e-5)
    y[0, 2] = np.nan
    found = jax.jit(lambda y: qn.log_likelihood(three, (), y, key=KEY))(y.T)
    assert_allclose(found, terms.sum() - terms[0, 2], rtol=1e-5)


def test_a_subclass_with_its_own_density_is_no_normal():
    class Doubled(qn.Normal):
        def log_prob(self, y):
            return 2 * super().log_prob(y)

    found = qn.log_likelihood(sensed(lambda x: Doubled(x, 1.0)), (), [0.0], key=KEY, method="auto")
    assert_allclose(found, 2 * stats.norm.logpdf(1), rtol=1e-5)


U = np.linspace(-1, 1, 30)[:, None]


@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_a_network_as_the_parameters(library):
    if library == "equinox":
        start, apply = eqx.nn.MLP(1, 1, 0, 0, jnp.tanh, key=KEY), lambda p, u: p(u)
    else:
        start, apply = nn.Dense(1).init(KEY, U[0]), nn.Dense(1).apply
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(0 * x, 1.0),
        lambda p, x, t, u: qn.Normal(x + apply(p, u)[0], 1.0),
    )
    y = 2 * U[:, 0] + np.random.default_rng(0).normal(size=30)
    fit = qn.fit(model, start, y, inputs=U, key=KEY, log_prior=lambda p: 0 * apply(p, U[0]))
    line = np.polyval(np.polyfit(U[:, 0], y, 1), U[0])
    assert_allclose(apply(fit.params, U[0]), line, atol=0.02)
    assert "bias" in str(fit) and fit.converged

    def likelihood(params):
        return qn.log_likelihood(model, params, y, inputs=U, method="kalman")

    assert_allclose(linear.flat(eqx.filter_grad(likelihood)(fit.params)), 0, atol=0.1)


def test_results_with_dates_pickle_and_pass_through_jit():
    y = pd.Series([1.0, 2.0], pd.date_range("2020", periods=2))
    result = pickle.loads(pickle.dumps(qn.kalman_filter(SCALAR, linear.SCALAR_PARAMS, y)))
    mean, _, _ = jax.jit(lambda result: result)(result)
    assert (result.time == y.index).all() and (mean == result.mean).all()
