"""Bounded minima against SciPy's L-BFGS-B on the noise-free function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qngp_jax as qn


def quadratic(seed, size):
    """Correlated, with its minimum outside the unit box in about half of the coordinates."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size + 3, size))
    return root.T @ root / size + 0.2 * np.eye(size), 0.5 + rng.normal(size=size)


def exact(hessian, centre):
    return scipy.optimize.minimize(
        lambda x: ((x - centre) @ hessian @ (x - centre) / 2, hessian @ (x - centre)),
        np.full(len(centre), 0.5),
        jac=True,
        bounds=[(0, 1)] * len(centre),
        options={"ftol": 0, "gtol": 1e-12},
    ).x


@functools.partial(jax.jit, static_argnums=0)
def solve(dense_up_to, hessian, centre, noise, key):
    def fun(x, key):
        value = (x - centre) @ hessian @ (x - centre) / 2
        value += noise * jax.random.normal(key, x.shape) @ x
        return jnp.where(jnp.all((x >= 0) & (x <= 1)), value, jnp.nan)

    start = jnp.linspace(-0.5, 1.5, len(centre))
    optimizer = qn.qngp(dense_up_to=dense_up_to)
    return qn.minimize(fun, start, key=key, bounds=(0, 1), optimizer=optimizer)


@pytest.mark.parametrize("dense_up_to", [None, 0], ids=["dense", "large"])
@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-5), (0.1, 0.03)])
def test_it_finds_the_bounded_minimum_and_never_looks_outside(dense_up_to, noise, tolerance):
    for seed in range(8):
        hessian, centre = quadratic(seed, 6)
        result = solve(dense_up_to, hessian, centre, noise, jax.random.key(seed))
        assert result.converged and result.num_nonfinite == 0
        assert_allclose(result.params, exact(hessian, centre), atol=tolerance)


def test_a_tree_of_bounds_in_a_loop_of_ones_own(float32):
    hessian, centre = np.array([[1, 0.9], [0.9, 1]], "f4"), np.array([2, -0.5], "f4")
    optimizer = qn.qngp(bounds=({"w": 0.0, "free": None}, {"w": [1.0, 0.7], "free": np.inf}))

    def step(carry, _):
        params, state = carry
        grads = {"w": hessian @ (params["w"] - centre), "free": params["free"] + 5}
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), params["w"]

    start = {"w": jnp.full(2, 0.5), "free": jnp.zeros(())}
    (params, _), path = jax.lax.scan(step, (start, optimizer.init(start)), length=60)
    assert_allclose([*params["w"], params["free"]], [1, 0.4, -5], atol=1e-4)
    assert (np.asarray(path) >= 0).all() and (np.asarray(path, float) <= [1, 0.7]).all()
