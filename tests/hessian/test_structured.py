import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from qngp_jax.hessian.quadrature import rule_for
from qngp_jax.hessian.structured import condition, path_correlations
from qngp_jax.optimize import local


@pytest.mark.parametrize(("n", "pairs", "observation"), [(6, 3, "line_integral"), (2, 5, "secant")])
def test_equals_a_dense_gp_on_each_row(n, pairs, observation):
    rng = np.random.default_rng(n)
    iterates, residuals = 0.4 * rng.normal(size=(pairs + 1, n)), rng.normal(size=(pairs, n))
    steps, direction = np.diff(iterates, axis=0), rng.normal(size=n)
    noise = 0.1 * (2 * np.eye(pairs) - np.eye(pairs, k=1) - np.eye(pairs, k=-1))
    integrate = reference.fixed_rule if observation == "line_integral" else reference.at_start

    def along(i, function):
        return integrate(lambda t: function(iterates[i] + t * steps[i]))

    def kernel(a, b):
        return 3 * np.exp(-np.sum((a - b) ** 2) / 4)

    def between(i, j):
        return along(i, lambda a: along(j, lambda b: kernel(a, b)))

    indices = range(pairs)
    gram = noise + np.array([[between(i, j) for j in indices] for i in indices]) * (steps @ steps.T)
    cross = np.array([along(i, lambda a: kernel(a, iterates[-1])) for i in indices])
    cross *= steps @ direction

    @jax.jit
    def found(products):
        correlations = path_correlations(products, 2.0, rule_for(observation, 12))
        posterior = condition(products, 3.0, *correlations, noise)
        overlaps = steps @ direction
        return posterior.weights(overlaps[None]), posterior.variance(
            overlaps, direction @ direction
        )

    weights, variance = found(steps @ steps.T)
    assert_allclose(weights[0] @ residuals, cross @ np.linalg.solve(gram, residuals), atol=1e-9)
    assert_allclose(variance, 3 - cross @ np.linalg.solve(gram, cross) / (direction @ direction))


def test_the_direction_is_downhill_for_any_observations():
    @jax.jit
    def direction(gradient, pairs):
        rows = jax.numpy.vstack([pairs, gradient])
        window = local.Window(rows @ rows.T, 1e-6 * np.eye(4), 0.0, 0.0)
        return local.combination(window, local.UNDER_DENSE_MEAN, "line_integral", 0) @ rows

    for seed in range(30):
        rng = np.random.default_rng(seed)
        lengths = np.tile(rng.choice([0, 1e-3, 1], (4, 1)), (2, 1))
        pairs = rng.normal(size=(8, 6)) * lengths * np.repeat([1, 10], 4)[:, None]
        b = np.array([direction(unit, pairs) for unit in np.eye(6)])
        assert_allclose(b, b.T, atol=1e-7 * np.abs(b).max())
        assert np.linalg.eigvalsh(b)[0] > 0
