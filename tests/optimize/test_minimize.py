import functools

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose

import qngp_jax as qn
from qngp_jax import plot
from qngp_jax.hessian.structured import LowRankHessian
from qngp_jax.optimize import verification
from qngp_jax.optimize.local import solve_safeguarded

KEY = jax.random.key(0)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def eggholder(x):
    y = x[1] + 47
    return -y * jnp.sin(jnp.sqrt(jnp.abs(x[0] / 2 + y))) - x[0] * jnp.sin(
        jnp.sqrt(jnp.abs(x[0] - y))
    )


def zakharov(x):
    weighted = jnp.arange(1, len(x) + 1) @ x / 2
    return x @ x + weighted**2 + weighted**4


PLANE = {
    "rosenbrock": (problems.rosenbrock_loss, [0.0, 0.0]),
    "himmelblau": (himmelblau, [1.0, 1.0]),
    "matyas": (lambda x: 0.26 * x @ x - 0.48 * x[0] * x[1], [6.0, 6.0]),
    "eggholder": (eggholder, [6.0, 6.0]),
    "ridge": (lambda x: (x[0] + x[1] - 1) ** 2, [6.0, 6.0]),
    "zero at the start": (lambda x: (x[0] - 1) ** 2 + x[1] ** 2 - 1, [0.0, 0.0]),
    "at the minimum": (lambda x: x @ x, [0.0, 0.0]),
    "edge": (lambda x: jnp.sum(30 * x - jnp.log(x) - jnp.sqrt(x)), [5.0, 1.0]),
    "slope": (lambda x: x[0] + x[1] ** 2, [1.0, 1.0]),
    "nan": (lambda x: jnp.sqrt(x[0]), [-1.0, 0.0]),
}


@jax.jit
def on_the_plane(index, start, noise, key):
    def fun(x, key):
        error = noise * jax.random.normal(key, (3,))
        value = jax.lax.switch(index, [function for function, _ in PLANE.values()], x)
        return value + error[0] + error[1:] @ (x - jax.lax.stop_gradient(x))

    return qn.minimize(fun, start, key=key, max_evaluations=500)


def solve(name, noise=0.0, key=KEY):
    return on_the_plane(list(PLANE).index(name), np.array(PLANE[name][1]), noise, key)


@pytest.mark.parametrize("name", list(PLANE)[:-2])
def test_without_noise_it_converges(name):
    result = solve(name)
    assert jnp.linalg.norm(jax.grad(PLANE[name][0])(result.params)) < 1e-5
    assert result.converged


def test_zakharov_from_afar():
    result = qn.minimize(
        lambda x, key: zakharov(x),
        [600, 700, 200, 100, 90, 1000],
        key=jax.random.PRNGKey(0),
        max_evaluations=500,
    )
    assert jnp.linalg.norm(jax.grad(zakharov)(result.params)) < 1e-5
    assert result.converged and "working precision" in result.message
    assert result.trace.num_evaluations[-1] == result.num_evaluations < 500
    assert len(plot.parameters(result).lines) == 6


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_no_false_convergence(noise):
    slope, nan = solve("slope", noise), solve("nan", noise)
    assert not slope.converged and np.isfinite(slope.params).all() and slope.num_evaluations <= 500
    assert not nan.converged and "NaN" in nan.message and nan.num_nonfinite > 0


def test_no_average_is_taken_across_a_curved_valley():
    def valley(x):
        return 5 * (x[1] - x[0] ** 2) ** 2

    def fun(x, key):
        return valley(x) + jax.random.normal(key, (2,)) @ (x - jax.lax.stop_gradient(x))

    results = [qn.minimize(fun, [2, 0], key=key) for key in jax.random.split(KEY, 20)]
    assert max(valley(result.params) for result in results) < 0.2  # the long average gives 0.7
    assert max(result.num_evaluations for result in results) <= 2000
    assert {bool(result.converged) for result in results if "drift" in result.message} == {False}


@pytest.mark.parametrize(
    "candidates, nan_share, expected",
    [([0, 5], 0, (1, False)), ([5, 0], 0, (2, False)), ([5, 5], 0, (2, True))]
    + [([0, 5], 0.25, (1, False)), ([0, 0], 0.75, (2, True))],
)
def test_each_candidate_is_tested_until_one_passes(candidates, nan_share, expected):
    noise = np.random.default_rng(0).normal(size=(2, 24, 3))
    noise[:, : int(24 * nan_share)] = np.nan
    candidates = jnp.outer(jnp.array(candidates), jnp.ones(3))
    found = verification.verify(jnp.add, candidates, jnp.asarray(noise), jnp.array(True))
    assert (found.num_tested, found.has_failed) == expected
    assert found.num_nonfinite == expected[0] * 24 * nan_share


def test_it_recovers_from_a_region_of_nan():
    result = solve("edge", 0.1)
    assert result.num_nonfinite > 0 and result.converged
    assert_allclose(result.params, solve("edge").params, rtol=1e-2)


@functools.cache
def scorer(dtype):
    problem = problems.quadratic(10)

    def score(key, x_unit, f_unit, shift):
        def fun(z, key):
            value, gradient = problem.sample(z / x_unit, key)
            return f_unit * value + shift, f_unit / x_unit * gradient

        start_key, key = jax.random.split(key)
        result = qn.minimize(
            fun, (x_unit * problem.start(start_key)).astype(dtype), key=key, has_gradient=True
        )
        return problem.score(result.params / x_unit), result.converged

    return jax.jit(score)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("units", [(1.0, 1.0, 0.0), (1e-4, 1e4, 0.0), (1e4, 1e-4, 1e3)])
def test_it_nears_the_noise_limit_in_any_units(dtype, units):
    scores, converged = np.transpose(
        [scorer(dtype)(key, *units) for key in jax.random.split(KEY, 7)]
    )
    assert np.median(scores) < 3 and scores.max() < 90 and converged.all()


def test_a_start_at_zero_finds_its_scale_amid_noise():
    """Zero gives no scale, so in these units the first step is far too short to show curvature."""
    problem = problems.logistic()

    def fun(z, key):
        value, gradient = problem.sample(z / 1e4, key)
        return value, gradient / 1e4

    runs = [
        qn.minimize(fun, np.zeros(11), key=key, has_gradient=True)
        for key in jax.random.split(KEY, 5)
    ]
    assert np.median([problem.score(run.params / 1e4) for run in runs]) < 20


def test_a_flat_direction_does_not_wander():
    def fun(x, key):
        return (x[0] + x[1] - 1 + jax.random.normal(key)) ** 2

    assert_allclose(qn.minimize(fun, [6, 6, 3], key=KEY).params, [0.5, 0.5, 3], atol=0.1)


def test_a_tolerance_stops_each_run_under_vmap():
    def run(centre, key):
        return qn.minimize(
            lambda x, key: (x - centre + jax.random.normal(key)) ** 2, 9, key=key, tolerance=0.01
        )

    result = jax.vmap(run)(jnp.arange(20.0), jax.random.split(KEY, 20))
    assert result.converged.all() and (result.num_evaluations < 1000).all()
    assert jnp.mean((result.params - jnp.arange(20)) ** 2) < 0.02


def test_no_factorisation_is_batched_on_a_cpu():
    """Batched LAPACK calls can deadlock jaxlib's thread pool."""
    run = jax.vmap(lambda x: qn.minimize(lambda x, key: x @ x, x, key=KEY).params)
    calls = [
        line
        for line in jax.jit(run).lower(np.ones((17, 3))).as_text().splitlines()
        if "@lapack" in line
    ]
    assert calls and not any("tensor<17x" in call for call in calls)


def test_a_network_trains_with_the_structured_model(float32, lenient_ranks):
    problem = problems.mlp()
    result = qn.minimize(
        problem.sample, problem.start(KEY), key=KEY, has_gradient=True, max_evaluations=500
    )
    assert problem.loss(result.params) < 0.1


def test_the_direction_is_downhill_for_any_posterior():
    solve = jax.jit(jax.vmap(solve_safeguarded, (None, 0, None)))
    for seed in range(30):
        rng = np.random.default_rng(seed)
        steps = rng.normal(size=(4, 6)) * rng.choice([0, 1e-3, 1], (4, 1))
        b = np.asarray(solve(LowRankHessian(steps, 10 * rng.normal(size=(4, 6))), np.eye(6), 0.5))
        assert_allclose(b, b.T, atol=1e-8)
        assert np.linalg.eigvalsh(b)[0] > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"w": np.nan}}, r"params\['w'\].*NaN"),
        ({"params": {}}, "empty"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"fun": lambda x, key: x}, "one real number"),
        ({"fun": lambda x, key: (x[0], x)}, "has_gradient=True"),
        ({"has_gradient": True}, r"\(value, gradient\)"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qn.minimize(**{"fun": lambda x, key: x @ x, "params": np.ones(2), "key": KEY} | change)
