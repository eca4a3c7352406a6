"""Models that break what one kind of score assumes. "auto" must take another."""

import dataclasses

import grid
import jax
import jax.numpy as jnp
import linear
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from grid import POINTS, WIDTH
from linear import SCALAR
from unbiased import assert_unbiased

import qngp_jax as qn

KEY = jax.random.key(0)
Y = np.array([0.1, 0.9, -0.2, 1.4, 1.0, 1.6])


def kalman(a, mean, variance, shocks, y=Y):
    total = 0.0
    for value, shock in zip(y, shocks, strict=True):
        spread = variance + 1
        total += scipy.stats.norm.logpdf(value, mean, spread**0.5)
        mean = a * (mean + variance / spread * (value - mean))
        variance = a**2 * variance / spread + shock**2
    return total


def observed(initial, transition):
    return qn.StateSpaceModel(initial, transition, lambda p, x, t, u: qn.Normal(x, 1.0))


def assert_refused(model, params, score):
    with pytest.raises(ValueError, match='cannot give the right gradient.*`score="auto"`'):
        qn.log_likelihood(model, params, Y, key=KEY, score=score)


def test_noise_at_some_steps_only():
    model = observed(
        lambda p: qn.Normal(0.0, 1.0), lambda p, x, t, u: qn.Normal(p["a"] * x, 1.0 * (t % 3 == 0))
    )
    assert_unbiased(model, {"a": 0.6}, Y, lambda p: kalman(p["a"], 0, 1, np.arange(6) % 3 == 0))
    assert_refused(model, {"a": 0.6}, "backward")


def test_a_first_state_from_another_library():
    model = observed(lambda p: dist.Delta(p["x0"]), lambda p, x, t, u: qn.Normal(0.8 * x, 0.5))
    assert_unbiased(model, {"x0": 1.0}, Y, lambda p: kalman(0.8, p["x0"], 0, np.full(6, 0.5)))


@pytest.mark.slow
def test_a_support_that_moves(lenient_ranks):
    model = observed(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: dist.Uniform(p["a"] * x - 1, p["a"] * x + 1),
    )

    def exact(p):
        gaps = np.abs(POINTS - p["a"] * POINTS[:, None])
        moves = np.clip((1 - gaps) / WIDTH + 0.5, 0, 1) * WIDTH / 2
        mass = WIDTH * scipy.stats.norm.pdf(POINTS)
        for value in Y:
            mass = (total := mass * scipy.stats.norm.pdf(value, POINTS)) @ moves
        return np.log(total.sum())

    assert_unbiased(model, {"a": 0.53}, Y, exact)
    assert_refused(model, {"a": 0.53}, "backward")


@pytest.mark.slow
def test_a_threshold_in_the_mean():
    model = observed(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(p["a"] * x + jnp.sign(x), 0.6),
    )

    def exact(p):
        means, sides = p["a"] * POINTS + np.sign(POINTS), scipy.stats.norm.pdf(Y[:, None], POINTS)
        return grid.filtered(scipy.stats.norm.pdf(POINTS), means, 0.6, sides)[0]

    assert_unbiased(model, {"a": 0.3}, Y, exact)
    assert_refused(model, {"a": 0.3}, "pathwise")


@dataclasses.dataclass
class Switch:
    """A one-way change of regime, held in a real vector beside a level."""

    hazard: jax.Array
    x: jax.Array

    def sample(self, key):
        first, second = jax.random.split(key)
        regime = jnp.where(jax.random.bernoulli(first, self.hazard), 1.0, self.x[0])
        return jnp.stack([regime, 0.5 * self.x[1] + 0.5 * jax.random.normal(second)])

    def log_prob(self, z):
        on = jnp.where(self.x[0] == 1, 1.0, self.hazard)
        level = qn.Normal(0.5 * self.x[1], 0.5).log_prob(z[1])
        return jnp.log(jnp.where(z[0] == 1, on, 1 - on)) + level


@pytest.mark.slow
def test_a_discrete_part_in_a_real_vector():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.zeros(2), jnp.array([0.0, 1.0])),
        lambda p, x, t, u: Switch(p["h"], x),
        lambda p, x, t, u: qn.Normal(x[1] + 1.5 * x[0], 1.0),
    )

    def exact(p):
        chances = np.append(p["h"] * (1 - p["h"]) ** np.arange(5), (1 - p["h"]) ** 5)
        shifted = [Y - 1.5 * (np.arange(6) > t) for t in range(6)]
        return np.log(chances @ np.exp([kalman(0.5, 0, 1, np.full(6, 0.5), y) for y in shifted]))

    assert_unbiased(model, {"h": 0.2}, Y, exact)


def test_residuals_with_a_proposal_are_one_step_predictions():
    model = dataclasses.replace(SCALAR, proposal=lambda p, x, t, u, y: qn.Normal(y, p["r"]))
    params = {"a": 0.5, "m": 0.0, "q": 1.0, "r": 0.05}
    y, wrong = linear.data(params, 60), params | {"a": -0.9}
    residuals = qn.particle_filter(model, wrong, y, key=KEY, num_particles=10_000).residuals
    mean, covariance = linear.joint(wrong, 60)
    exact = np.linalg.solve(np.linalg.cholesky(covariance[60:, 60:]), y - mean[60:])
    # Few of the particles lie beyond three deviations.
    np.testing.assert_allclose(np.clip(residuals, -3, 3), np.clip(exact, -3, 3), atol=0.3)
