"""With the paper's quantities given, the optimiser is the paper's."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from numpy.testing import assert_allclose

import qngp_jax as qn

MODEL = {
    "memory": 2,
    "prior_mean": 1.5,
    "kernel": qn.SquaredExponential(4.0, 0.3),
    "gradient_noise": 0.04,
    "min_curvature": 0.3,
}
SEARCH = {"sufficient_decrease": 0.1, "backtrack": 0.6, "decay_after": 5.0, "search_until": 10}
NOISE = 0.2 * np.random.default_rng(0).normal(size=(20, 3))


def value(x, k):
    return (
        x[0] ** 4 / 4
        - x[0] ** 2
        + 3 * (x[1] - x[0] / 2) ** 2
        + jnp.array(NOISE)[k, 2] * jnp.sin(9 * x[1])
    )


def gradient(x, k):
    gap = 6 * (x[1] - x[0] / 2)
    return np.array([x[0] ** 3 - 2 * x[0] - gap / 2, gap]) + NOISE[k, :2]


@pytest.mark.parametrize("built", ["whole", "from parts"])
def test_algorithm_2_step_for_step(built):
    x = np.array([0.3, 1.0])
    expected = reference.algorithm_2(
        x,
        value,
        gradient,
        14,
        mean=lambda _: 1.5 * np.eye(2),
        kernel=reference.squared_exponential(4 * np.eye(3), 0.3 * np.eye(2)),
        noise=0.04 * np.eye(2),
        p=2,
        epsilon=0.3,
        c=0.1,
        rho=0.6,
        xi=5,
        tau=10,
    )
    optimizer = qn.qngp(**MODEL, **SEARCH, safeguards=False)
    if built == "from parts":
        optimizer = optax.chain(
            qn.scale_by_gp_hessian(**MODEL),
            optax.scale(-1),
            qn.scale_by_stochastic_linesearch(**SEARCH),
        )
    update, state = jax.jit(optimizer.update, static_argnames="value_fn"), optimizer.init(x)
    for k in range(1, 15):
        g = gradient(x, k)
        step, state = update(g, state, x, value=value(x, k), value_fn=value, grad=g, k=k)
        x = x + np.asarray(step)
        assert_allclose(x, expected[k], atol=1e-7)
    assert optax.tree.get(state, "num_trials") > 9  # it did backtrack


def test_lemma_1_the_scaling_is_blind_to_the_newest_gradient():
    scaling = qn.scale_by_gp_hessian(**MODEL)
    update, rng = jax.jit(scaling.update), np.random.default_rng(1)
    state = scaling.init(np.zeros(2))
    for k in range(6):
        x = rng.normal(size=2)
        _, state = update(gradient(x, k), state, x)
    x, true = np.array([0.1, 0.1]), np.array([0.1, -0.05])
    noisy = true + rng.normal(size=(20_000, 2))
    scaled = jax.jit(jax.vmap(lambda g: scaling.update(g, state, x)[0]))(
        np.vstack([np.eye(2), noisy])
    )
    b, directions = np.asarray(scaled[:2]), -np.asarray(scaled[2:])
    assert np.linalg.eigvalsh(b)[0] > 0
    assert_allclose(directions, -noisy @ b, atol=1e-10)
    slopes = directions @ true
    assert slopes.mean() < -3 * slopes.std() / np.sqrt(len(slopes))


@pytest.mark.parametrize(("share", "holds"), [(0.7, True), (1.3, False)])
def test_theorem_1_armijo_holds_in_expectation_below_the_bound(share, holds):
    rng = np.random.default_rng(2)
    x, b = np.array([1.0, -2.0]), np.array([[0.5, 0.1], [0.1, 0.3]])
    gamma = x @ b @ x
    c = share * gamma / (gamma + np.trace(b * 4))
    search = qn.scale_by_stochastic_linesearch(sufficient_decrease=c, decay_after=0.01)
    g = x + 2 * rng.normal(size=(50_000, 2))
    steps = jax.vmap(lambda p: search.update(p, search.init(x), x)[0])(-g @ b)
    margins = np.sum((x + np.asarray(steps)) ** 2 - x**2, axis=1) / 2 - c * np.sum(
        g * steps, axis=1
    )
    assert (margins.mean() < 0) == holds
    assert abs(margins.mean()) > 5 * margins.std() / np.sqrt(len(margins))


def test_each_trial_gets_fresh_noise():
    search, x = qn.scale_by_stochastic_linesearch(), jnp.zeros(1)

    def trials(key):
        state = search.update(
            x + 1,
            search.init(x),
            x,
            value=0.0,
            value_fn=lambda _, key: jax.random.normal(key),
            key=key,
        )[1]
        return state.num_trials

    counts = jax.jit(jax.vmap(trials))(jax.random.split(jax.random.key(0), 4000))
    assert_allclose(np.bincount(counts)[1:4] / 4000, [0.5, 0.25, 0.125], atol=0.03)


def test_search_recovers_after_every_trial_was_nan():
    search, x = qn.scale_by_stochastic_linesearch(search_until=6), jnp.ones(1)
    step, state = search.update(-x, search.init(x), x, value=1.0, value_fn=lambda _: jnp.nan)
    assert step == 0 and state.num_nonfinite == 5
    step, state = search.update(-x, state, x, value=1.0, value_fn=lambda x: x @ x)
    assert step == -1
