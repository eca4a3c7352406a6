"""The step for many parameters."""

import json
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import SVI, Trace_ELBO, autoguide
from sklearn import datasets

import qngp_jax as qn
from benchmarks.cases import large_problems


def test_a_factorisation_from_sampled_entries_nears_the_svd(float32):
    problem, optimizer = large_problems.factorisation(), qn.qngp()
    singular = np.linalg.svd(datasets.load_digits().data[:300] / 16, compute_uv=False)

    def step(carry, key):
        params, state = carry
        updates, state = optimizer.update(jax.grad(problem.loss)(params, key), state, params)
        return (optax.apply_updates(params, updates), state), None

    start, keys = problem.start(jax.random.key(0)), jax.random.split(jax.random.key(1), 2000)
    state = jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][1]
    assert problem.score(qn.averaged_params(state)) < 1.1 * np.sum(singular[5:] ** 2) / (300 * 64)


@pytest.mark.slow
def test_numpyros_full_rank_guide_finds_a_gaussian_posterior(float32, lenient_ranks):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 20)) + rng.normal(size=(60, 1))
    y = features @ rng.normal(size=20) + rng.normal(size=60)
    covariance = np.linalg.inv(features.T @ features + np.eye(20))

    def model():
        slopes = numpyro.sample("slopes", dist.Normal(0, 1).expand([20]).to_event(1))
        numpyro.sample("y", dist.Normal(features @ slopes, 1).to_event(1), obs=y)

    svi = SVI(model, autoguide.AutoMultivariateNormal(model), qn.qngp(), Trace_ELBO())
    result = svi.run(jax.random.key(0), 20_000, progress_bar=False)
    found = svi.constrain_fn(qn.averaged_params(result.state.optim_state))
    deviations = np.sqrt(np.diag(covariance))
    assert_allclose((found["auto_loc"] - covariance @ features.T @ y) / deviations, 0, atol=0.2)
    assert_allclose(np.linalg.norm(found["auto_scale_tril"], axis=1), deviations, rtol=0.05)


CURVATURES = np.geomspace(0.1, 10, 200)


@jax.jit
def descend(noise, shove, wall):
    """A quadratic, with the iterate thrown off at step 300, and NaN beyond a wall."""
    optimizer = qn.qngp()

    def step(carry, count):
        x, state = carry
        x += jnp.where(count == 300, shove, 0)
        gradient = CURVATURES * (x - 1) + noise * jax.random.normal(jax.random.key(count), x.shape)
        updates, state = optimizer.update(jnp.where(x > wall, jnp.nan, gradient), state, x)
        return (x + updates, state), CURVATURES @ (x - 1) ** 2 / 2

    start = jnp.zeros(200)
    return jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(600))[1]


def test_without_noise_it_converges_as_a_quasi_newton_method_does():
    assert descend(0.0, 0.0, np.inf)[150] < 1e-12


def test_a_run_that_blows_up_returns_to_a_good_point():
    for wall in (np.inf, 50.0):
        losses = descend(0.3, 1e3, wall)
        assert losses[300] > 1e7 and losses[305:].max() < 3 * losses[250:300].max() < losses[0] / 5


@pytest.mark.slow
def test_on_a_mesh_it_gives_the_same_and_gathers_nothing():
    worker = pathlib.Path(__file__).with_name("sharded_worker.py")
    output = subprocess.run([sys.executable, worker], stdout=subprocess.PIPE, check=True).stdout
    found = json.loads(output.splitlines()[-1])
    assert found["gap"] < 1e-6 and found["is_sharded"]
    assert 0 < found["largest_exchange"] < 1000
    assert_allclose(found["minima"], [[1, 1], [2, 2]], atol=1e-6)


def test_the_excess_loss_is_calibrated_where_some_directions_are_slow():
    curvature = np.geomspace(0.1, 100, 200)

    def fun(x, key):
        return curvature @ x**2 / 2 + jax.random.normal(key, (200,)) @ x

    result = qn.minimize(fun, np.ones(200), key=jax.random.key(0), max_evaluations=3000)
    assert 0.5 < result.excess_loss / (curvature @ result.params**2 / 2) < 2


def test_the_excess_loss_is_calibrated_while_the_noise_dies_down():
    precision, below = np.geomspace(3, 3e5, 18), np.tril_indices(18, -1)

    def root(p):
        return jnp.diag(jnp.exp(p["log"])).at[below].set(p["below"])

    def negative_elbo(p, key):
        z = p["mean"] + root(p) @ jax.random.normal(key, (18,)) - 10 / np.sqrt(precision)
        return precision @ z**2 / 2 - p["log"].sum()

    start, shares = {"mean": np.zeros(18), "log": np.full(18, -2.0), "below": np.zeros(153)}, []
    for key in jax.random.split(jax.random.key(0), 5):
        result = qn.minimize(negative_elbo, start, key=key, max_evaluations=1500)
        p = result.params
        squares = (p["mean"] - 10 / np.sqrt(precision)) ** 2 + np.sum(root(p) ** 2, axis=1)
        divergence = np.sum(precision * squares - 1 - np.log(precision) - 2 * p["log"]) / 2
        shares.append(result.excess_loss / divergence)
    assert 0.5 < np.median(shares) < 2
