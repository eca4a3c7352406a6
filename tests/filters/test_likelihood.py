import dataclasses
import itertools

import chex
import jax
import jax.numpy as jnp
import linear
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from linear import SCALAR, SCALAR_PARAMS, VECTOR, VECTOR_PARAMS
from numpy.testing import assert_allclose
from unbiased import assert_unbiased

import qngp_jax as qn
from qngp_jax.filters.bootstrap import forward
from qngp_jax.programs import kept

KEY = jax.random.key(0)
Y = linear.data(SCALAR_PARAMS, 8)
U = np.random.default_rng(1).normal(size=(6, 1))


def exactly(y, u=None):
    return lambda p: linear.log_likelihood(p, y, u)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"score": "auto", "resample_below": 0.5}, marks=pytest.mark.core),
        {"score": "backward", "resample_below": 1.0, "resampling": "multinomial"},
        {"score": "backward", "resample_below": 0.0, "num_particles": 201},
        {"score": "paths", "resample_below": 1.0, "resampling": "stratified"},
        {"score": "marginal", "resample_below": 0.5},
        {"score": "pathwise", "resample_below": 0.5},
    ],
    ids=str,
)
def test_scalar_model(options):
    assert_unbiased(SCALAR, SCALAR_PARAMS, Y, exactly(Y), **options)


@pytest.mark.parametrize(
    ("score", "below"), [("backward", 0.5), ("pathwise", 1.0), ("pathwise", 0.0)]
)
def test_vector_model_with_inputs_and_gaps(score, below):
    y = linear.data(VECTOR_PARAMS, 6, U)
    y[1, 0] = y[3] = y[5, 1] = np.nan
    assert_unbiased(
        VECTOR,
        VECTOR_PARAMS,
        y,
        exactly(y, U),
        num_particles=128,
        inputs=U,
        score=score,
        resample_below=below,
    )


@pytest.mark.slow
def test_singular_noise():
    model = dataclasses.replace(
        VECTOR,
        transition=lambda p, x, t, u: qn.MultivariateNormal(p["A"] @ x, p["F"]),
        constraints=None,
    )
    params = {name: VECTOR_PARAMS[name] for name in "ACR"} | {"F": np.array([[0.6], [0.3]])}

    def full(p):
        return p | {"Q": p["F"] @ p["F"].T}

    y = linear.data(full(params), 6)
    assert_unbiased(model, params, y, lambda p: linear.log_likelihood(full(p), y), num_particles=64)


def test_without_noise_the_score_is_exact():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(p["m"], 0.0), SCALAR.transition, SCALAR.observation
    )
    params = SCALAR_PARAMS | {"q": 0.0}

    def exact(p):
        return scipy.stats.norm.logpdf(Y, p["m"] * p["a"] ** np.arange(8), p["r"]).sum()

    value, score = jax.value_and_grad(qn.log_likelihood, 1)(
        model, params, Y, key=KEY, num_particles=4
    )
    assert_allclose(value, exact(params))
    assert_allclose(linear.flat(score), linear.slope(exact, params), atol=1e-6)


@pytest.mark.parametrize("score", ["backward", "pathwise"])
def test_guided_filter(score):
    model = dataclasses.replace(
        SCALAR, proposal=lambda p, x, t, u, y: qn.Normal((p["a"] * x + y) / 2, 0.9 * p["q"])
    )
    y = np.where(np.arange(8) == 4, np.nan, Y)
    assert_unbiased(model, SCALAR_PARAMS, y, exactly(y), score=score)


def test_series_of_unequal_length_and_replicates():
    panel = [Y[:5], Y[5:], Y[:1]]
    assert_unbiased(
        SCALAR,
        SCALAR_PARAMS,
        panel,
        lambda p: sum(exactly(y)(p) for y in panel),
        runs=1000,
        num_replicates=2,
        score="backward",
    )


def test_numpyro_distributions():
    model = qn.StateSpaceModel(
        lambda p: dist.Normal(p["m"], 1.0),
        lambda p, x, t, u: dist.Normal(p["a"] * x, p["q"]),
        lambda p, x, t, u: dist.Normal(x, p["r"]),
    )
    assert_unbiased(model, SCALAR_PARAMS, Y, exactly(Y), score="backward")


def test_simulator_without_a_density():
    @dataclasses.dataclass
    class Simulator:
        mean: jax.Array
        scale: jax.Array

        def sample(self, key):
            return self.mean + self.scale * jax.random.normal(key)

    model = dataclasses.replace(SCALAR, transition=lambda p, x, t, u: Simulator(p["a"] * x, p["q"]))
    assert_unbiased(model, SCALAR_PARAMS, Y, exactly(Y))
    with pytest.raises(ValueError, match="log_prob.*pathwise"):
        qn.log_likelihood(model, SCALAR_PARAMS, Y, key=KEY, score="paths")


@pytest.mark.slow
def test_discrete_states_against_enumeration():
    model = qn.StateSpaceModel(
        lambda p: qn.Binomial(1, p["first"]),
        lambda p, x, t, u: qn.Binomial(1, p["on"][x]),
        lambda p, x, t, u: qn.Poisson(p["rate"][x]),
    )
    params = {"first": 0.4, "on": np.array([0.3, 0.8]), "rate": np.array([1.0, 4.0])}
    y = np.array([0, 1, 5, 3, 2, 0])
    paths = np.array(list(itertools.product([0, 1], repeat=6)))

    def exact(p):
        chances = np.column_stack([np.full(len(paths), p["first"]), p["on"][paths[:, :-1]]])
        terms = scipy.stats.bernoulli.pmf(paths, chances) * scipy.stats.poisson.pmf(
            y, p["rate"][paths]
        )
        return np.log(terms.prod(axis=1).sum())

    assert_unbiased(model, params, y, exact)


def test_replayed_history_gives_the_stored_history_score(monkeypatch):
    def score():
        return jax.grad(qn.log_likelihood, 1)(
            SCALAR, SCALAR_PARAMS, Y, key=KEY, num_particles=77, score="backward"
        )

    stored = score()
    monkeypatch.setattr(forward, "HISTORY_BYTES", 0)
    monkeypatch.setattr(kept, "remembered", lambda model, key, compute: compute())  # compiles anew
    assert_allclose(linear.flat(score()), linear.flat(stored), rtol=1e-10)


@pytest.mark.slow
def test_a_discount_trades_spread_for_bias():
    y = linear.data(SCALAR_PARAMS, 200)

    def spread(discount):
        def score(key):
            return jax.grad(qn.log_likelihood, 1)(
                SCALAR,
                SCALAR_PARAMS,
                y,
                key=key,
                num_particles=100,
                score="paths",
                discount=discount,
            )["q"]

        return jax.lax.map(score, jax.random.split(KEY, 60)).std()

    assert spread(0.7) < spread(1.0) / 2


def test_a_second_derivative_is_refused():
    with pytest.raises(TypeError, match="one derivative"):
        jax.hessian(qn.log_likelihood, 1)(SCALAR, SCALAR_PARAMS, Y, key=KEY, score="paths")


class TestUnderJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_score_is_exact_and_shaped_like_the_parameters(self):
        params = jax.tree.map(jnp.float64, SCALAR_PARAMS)
        run = self.variant(jax.grad(lambda p, y: qn.log_likelihood(SCALAR, p, y, method="auto")))
        score = run(params, Y)
        chex.assert_trees_all_equal_shapes_and_dtypes(score, params)
        assert_allclose(linear.flat(score), linear.slope(exactly(Y), SCALAR_PARAMS), atol=1e-6)


@pytest.mark.core
def test_kalman_filter_is_exact():
    y = linear.data(VECTOR_PARAMS, 6, U)
    y[0, 0] = y[3] = np.nan

    def run(p):
        result = qn.kalman_filter(VECTOR, p, y, inputs=U)
        return result.log_likelihood, result

    (value, result), score = jax.value_and_grad(run, has_aux=True)(VECTOR_PARAMS)
    mean, covariance = linear.conditional(VECTOR_PARAMS, y, U)
    assert_allclose(value, exactly(y, U)(VECTOR_PARAMS))
    assert_allclose(linear.flat(score), linear.slope(exactly(y, U), VECTOR_PARAMS), atol=1e-6)
    assert_allclose(result.mean[-1], mean[10:12])
    assert_allclose(result.covariance[-1], covariance[10:12, 10:12])


def test_kalman_filter_refuses_a_nonlinear_model():
    for observation in (
        lambda p, x, t, u: qn.Normal(jnp.sin(x), 1.0),
        lambda p, x, t, u: qn.Normal(0.0, jnp.exp(x)),
    ):
        with pytest.raises(ValueError, match="`observation` is not so"):
            qn.kalman_filter(dataclasses.replace(SCALAR, observation=observation), SCALAR_PARAMS, Y)
