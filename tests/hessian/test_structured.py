import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import qngp_jax as qn
from qngp_jax.hessian.quadrature import rule_for
from qngp_jax.hessian.structured import path_correlations, structured_mean


@pytest.mark.parametrize(("n", "pairs", "observation"), [(6, 3, "line_integral"), (2, 5, "secant")])
def test_equals_the_dense_posterior(n, pairs, observation):
    rng = np.random.default_rng(n)
    iterates, gradients = 0.4 * rng.normal(size=(2, pairs + 1, n))
    steps, changes = np.diff(iterates, axis=0), np.diff(gradients, axis=0)
    band = 2 * np.eye(pairs) - np.eye(pairs, k=1) - np.eye(pairs, k=-1)
    m = [3.0 if row == column else 1.5 for row, column in reference.lower_triangle(n)]

    @jax.jit
    def both(steps):
        between, to_end = path_correlations(steps @ steps.T, 2.0, rule_for(observation, 12))
        structured = structured_mean(steps, changes, 3 * between, 3 * to_end, 0.1 * band)
        dense = qn.hessian_posterior(
            iterates[-1],
            iterates,
            gradients,
            prior_mean=1.0,
            kernel=qn.SquaredExponential(np.array(m), 0.5),
            gradient_noise=0.1,
            observation=observation,
        )
        return structured.times(np.eye(n)), dense.mean

    assert_allclose(*both(steps), atol=1e-10)
