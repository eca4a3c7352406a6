"""A state stored by a release must resume in every later one. Never rewrite the stored file."""

import json
import pathlib

import jax
import numpy as np
import optax
import pytest

import qngp_jax as qn

STORED = pathlib.Path(__file__).with_name("stored_state_0.1.json")
START = {"b": np.zeros(()), "w": np.zeros(2)}
OPTIMIZERS = {"dense": qn.qngp(), "diagonal": qn.qngp(dense_up_to=0)}


def advance(optimizer, carry, seed):
    def step(carry, noise):
        params, state = carry
        grads = {
            "b": params["b"] - 3 + noise[0],
            "w": np.array([2, 20]) * (params["w"] - 1) + noise[1:],
        }
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, carry, 0.01 * np.random.default_rng(seed).normal(size=(100, 3)))[0]


def by_path(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_it_resumes(name):
    optimizer, stored = OPTIMIZERS[name], json.loads(STORED.read_text())[name]
    template = (START, optimizer.init(START))
    loaded = {path: np.array(values, dtype) for path, (dtype, values) in stored.items()}
    kinds = [
        {path: (leaf.shape, leaf.dtype) for path, leaf in leaves.items()}
        for leaves in (loaded, by_path(template))
    ]
    assert kinds[0] == kinds[1]
    carry = jax.tree.unflatten(
        jax.tree.structure(template), [loaded[path] for path in by_path(template)]
    )
    state = advance(optimizer, carry, 1)[1]
    assert state.count == 200 and state.calibration.clock.age > 100
    found = qn.averaged_params(state)
    np.testing.assert_allclose([found["b"], *found["w"]], [3, 1, 1], atol=0.005)
