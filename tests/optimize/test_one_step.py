"""What the default step promises at every size, on problems with a known answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import qngp_jax as qn

OPTIMIZER = qn.qngp()


def run(gradient, start, num_steps, seed=0, optimizer=OPTIMIZER, hessian=None):
    """`gradient(x, key, count)`. Gives the last state, and the iterates and the estimates."""

    def step(carry, now):
        (x, state), (key, count) = carry, now
        given = {} if hessian is None else {"hessian": hessian(jax.random.fold_in(key, 1))}
        update, state = optimizer.update(gradient(x, key, count), state, x, **given)
        return (optax.apply_updates(x, update), state), (x, qn.averaged_params(state))

    steps = jax.random.split(jax.random.key(seed), num_steps), jnp.arange(num_steps)
    (_, state), path = jax.lax.scan(step, (start, optimizer.init(start)), steps)
    return state, *path


def correlated(size, correlation=0.9):
    return correlation ** np.abs(np.subtract.outer(*[np.arange(size)] * 2))


@pytest.mark.parametrize("size", [30, 101, 702])
def test_a_correlated_regression_nears_the_noise_limit_at_any_size(float32, size):
    hessian = correlated(size)
    root, centre = (jnp.asarray(a) for a in (np.linalg.cholesky(hessian), np.cos(np.arange(size))))

    def gradient(x, key, _):
        return root @ ((x - centre) @ root + 0.3 * jax.random.normal(key, (size,)))

    gap = run(gradient, jnp.zeros(size), 2000)[2][-1] - centre
    assert gap @ hessian @ gap / 2 < 4 * 0.3**2 * size / (2 * 2000)


def test_a_matrix_learns_the_correlations_along_both_sides(float32):
    left, right = (jnp.asarray(np.linalg.cholesky(correlated(side))) for side in (30, 40))
    centre = jax.random.normal(jax.random.key(5), (30, 40))

    def residual(w):
        return left.T @ (w - centre) @ right

    def gradient(w, key, _):
        return left @ (residual(w) + 0.1 * jax.random.normal(key, w.shape)) @ right.T

    found = run(gradient, jnp.zeros((30, 40)), 1500)[2][-1]
    assert jnp.sum(residual(found) ** 2) / 2 < 8 * 0.1**2 * 1200 / (2 * 1500)


def test_leaves_of_many_shapes_each_find_their_minimum():
    shapes = [(n, n + 3) for n in range(6, 17)] + [(5,), (), (2, 3, 4), (0,), (1, 7)]
    centres = [np.random.default_rng(0).normal(size=shape) for shape in shapes]

    def gradient(xs, *_):
        return [
            (1 + i) * (x - centre) for i, (x, centre) in enumerate(zip(xs, centres, strict=True))
        ]

    found = qn.averaged_params(run(gradient, [jnp.zeros(shape) for shape in shapes], 100)[0])
    for leaf, centre in zip(found, centres, strict=True):
        assert_allclose(leaf, centre, atol=1e-4)


def test_the_path_is_the_same_in_any_units():
    hessian, start = correlated(4), np.array([1.0, -2, 3, 0.5])

    @jax.jit
    def path(x_unit, f_unit):
        def gradient(z, key, _):
            return f_unit / x_unit * (hessian @ z / x_unit + 0.1 * jax.random.normal(key, (4,)))

        return run(gradient, x_unit * start, 30)[1] / x_unit

    for units in [(1e-6, 1e9), (1e5, 1e-7)]:
        assert_allclose(path(*units), path(1.0, 1.0), atol=1e-4)


def test_poisson_regressions_in_raw_units_never_end_above_their_start(float32):
    @jax.jit
    def fitted(x, y, seed):
        def gradient(w, key, _):
            rows = jax.random.randint(key, (8,), 0, len(y))
            return (jnp.exp(x[rows] @ w) - y[rows]) @ x[rows] / 8

        return run(gradient, jnp.zeros(5), 1500, seed)[2][-1]

    for seed in range(12):
        random = np.random.default_rng(seed)
        z, units = 1 + random.normal(size=(500, 5)), 10 ** random.uniform(-2, 2, 5)
        z[:, 0] = 1
        y = random.poisson(np.exp(z @ random.normal(0.2, 0.4, 5))).astype(float)

        def loss(b, z=z, y=y):
            return np.mean(np.exp(z @ b) - y * (z @ b))

        lowest = scipy.optimize.minimize(loss, np.zeros(5)).fun
        excess = loss(fitted(z * units, y, seed) * units) - lowest
        assert excess < 0.01 * (loss(np.zeros(5)) - lowest)


def test_rare_large_gradients_leave_no_bias():
    def gradient(x, key, _):
        return (
            jax.nn.sigmoid(x)
            - jax.random.bernoulli(key, 0.01, (8,)).mean()
            + 0.05 * jax.random.normal(key)
        )

    found = run(gradient, jnp.zeros(1), 20_000)[2][-1]
    assert_allclose(found, scipy.special.logit(0.01), atol=0.15)


def test_a_run_that_is_thrown_off_rolls_back_and_counts_it():
    def step(carry, now):
        x, state = carry
        x += jnp.where(now[1] == 200, now[2], 0)
        update, state = OPTIMIZER.update(jnp.sinh(x) + jax.random.normal(now[0], (3,)), state, x)
        return (x + update, state), jnp.abs(qn.averaged_params(state)).max()

    @jax.jit
    def shoved(shove):
        steps = jax.random.split(jax.random.key(0), 400), jnp.arange(400), jnp.full(400, shove)
        return jax.lax.scan(step, (jnp.ones(3), OPTIMIZER.init(jnp.ones(3))), steps)

    for shove in (0.0, 30.0, -500.0):
        (x, state), errors = shoved(shove)
        assert state.num_rollbacks == (shove != 0)
        assert errors[150:].max() < 0.4 and jnp.abs(x).max() < 1


def test_a_direction_with_noise_and_no_slope_stays_near_its_start():
    def gradient(w, key, _):
        return 2 * (w.sum() - 1) + 0.1 * jax.random.normal(key, (2,))

    paths = jax.jit(jax.vmap(lambda seed: run(gradient, jnp.zeros(2), 3000, seed)[1]))(np.arange(8))
    assert jnp.abs(paths).max() < 3


def test_under_a_drift_the_average_lags_far_less_than_one_with_fixed_weights():
    counts = jnp.arange(1.0, 2001)[:, None]

    @jax.jit
    def errors(speed):
        def gradient(x, key, count):
            return x - 1 - speed * count + jax.random.normal(key, (5,))

        iterates, estimates = run(gradient, jnp.zeros(5), 2000)[1:]
        fixed = jnp.cumsum(counts * iterates, axis=0) / jnp.cumsum(counts, axis=0)
        return [
            jnp.mean((p - 1 - speed * counts)[1000:] ** 2) for p in (iterates, estimates, fixed)
        ]

    last, average, _ = errors(0.0)
    assert average < last / 4
    for speed in (1e-3, 1e-2, 0.1):
        last, average, fixed = errors(speed)
        assert average < fixed / 2 and average < 10 * last


def test_an_exact_hessian_gives_newtons_step():
    hessian, x = correlated(3) * np.outer([1e-3, 1, 1e3], [1e-3, 1, 1e3]), jnp.array([5e3, -4, 0.0])
    update = OPTIMIZER.update(hessian @ x, OPTIMIZER.init(x), x, hessian=hessian)[0]
    assert_allclose(update, -x, rtol=1e-6, atol=1e-9)
    diagonal, x = np.geomspace(1e-3, 1e3, 5000), jnp.ones(5000)
    assert_allclose(OPTIMIZER.update(diagonal * x, OPTIMIZER.init(x), x, hessian=diagonal)[0], -x)
    with pytest.raises(ValueError, match="`hessian` must be a scalar or a diagonal"):
        OPTIMIZER.update(x, OPTIMIZER.init(x), x, hessian=np.eye(2))


@pytest.mark.parametrize("factor", [1.0, 0.1, 10.0, np.nan])
def test_a_rough_and_noisy_hessian_still_leads_to_the_minimum(factor):
    excess = [excess_with_a_hessian(factor, seed) for seed in range(9)]
    assert np.median(excess) < 4 * 0.1**2 * 6 / (2 * 500)


@jax.jit
def excess_with_a_hessian(factor, seed):
    root = np.linalg.cholesky(correlated(6, 0.99)) * np.geomspace(1, 100, 6)[:, None]

    def gradient(x, key, _):
        return root @ ((x - 1) @ root + 0.1 * jax.random.normal(key, (6,)))

    def measured(key):
        scores = root @ jax.random.normal(key, (6, 30))
        return factor * scores @ scores.T / 30

    return (
        jnp.sum(((run(gradient, jnp.zeros(6), 500, seed, hessian=measured)[2][-1] - 1) @ root) ** 2)
        / 2
    )


def test_the_scaling_learns_everything_under_steps_of_ones_own():
    search = qn.scale_by_stochastic_linesearch(decay_after=10.0)
    optimizer = optax.chain(qn.scale_by_gp_hessian(), optax.scale(-1), search)
    curvature = jnp.array([1.0, 30, 900])

    def gradient(x, key, _):
        return curvature * (x - 1) + 0.1 * jax.random.normal(key, (3,))

    assert_allclose(run(gradient, jnp.zeros(3), 1000, optimizer=optimizer)[1][-1], 1, atol=0.03)


def test_the_state_may_be_donated():
    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(x, state):
        update, state = OPTIMIZER.update(x - 1, state, x)
        return x + update, state

    x = jnp.zeros(3)
    carry = x, OPTIMIZER.init(x)
    for _ in range(30):
        carry = step(*carry)
    assert_allclose(carry[0], 1, atol=1e-6)
