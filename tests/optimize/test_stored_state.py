"""A state stored by a release must resume in every later one. Never rewrite the stored file."""

import functools
import json
import pathlib
import re

import chex
import jax
import numpy as np
import optax
import pytest

import qngp_jax as qn

STORED = pathlib.Path(__file__).with_name("stored_state_0.1.json")
START = {"b": np.zeros(()), "w": np.zeros(2)}
OPTIONS = {"dense": {}, "diagonal": {"dense_up_to": 0}}


def advance(name, carry, seed):
    optimizer = qn.qngp(**OPTIONS[name])

    def step(carry, noise):
        params, state = carry
        grads = {
            "b": params["b"] - 3 + noise[0],
            "w": np.array([2, 20]) * (params["w"] - 1) + noise[1:],
        }
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, carry, 0.01 * np.random.default_rng(seed).normal(size=(100, 3)))[0]


def stored_leaves(name):
    stored = json.loads(STORED.read_text())[name]
    return {path: np.array(values, dtype) for path, (dtype, values) in stored.items()}


def as_dicts(leaves):
    """As flax and orbax restore without a template."""
    tree = {}
    for path, leaf in leaves.items():
        *parents, last = re.findall(r"\w+", path)
        functools.reduce(lambda node, name: node.setdefault(name, {}), parents, tree)[last] = leaf
    return tree["0"], tree["1"]


def as_objects(leaves, name):
    """As pickle restores. Without safeguards, `init` still builds either form of 0.1."""
    template = (START, qn.qngp(**OPTIONS[name], safeguards=False).init(START))
    return jax.tree.map_with_path(lambda path, _: leaves[jax.tree_util.keystr(path)], template)


def assert_resumes(name, carry):
    state = advance(name, carry, 1)[1]
    found = qn.averaged_params(state)
    assert state.count == 200
    np.testing.assert_allclose([found["b"], *found["w"]], [3, 1, 1], atol=0.005)


@pytest.mark.parametrize("name", OPTIONS)
def test_the_stored_object_resumes_as_it_is(name):
    leaves = stored_leaves(name)
    carry = as_objects(leaves, name)
    assert len(jax.tree.leaves(carry)) == len(leaves)
    assert_resumes(name, carry)


@pytest.mark.parametrize("name", OPTIONS)
def test_upgrading_gives_the_form_of_a_new_state(name):
    leaves = stored_leaves(name)
    params, dicts = as_dicts(leaves)
    state = qn.upgrade_state(dicts, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, qn.qngp(**OPTIONS[name]).init(START))
    chex.assert_trees_all_equal(qn.averaged_params(state), dicts["average"]["params"])
    chain = (optax.EmptyState(), as_objects(leaves, name)[1])
    chex.assert_trees_all_equal(qn.upgrade_state(chain, params)[1], state)
    chex.assert_trees_all_equal(qn.upgrade_state(state, params), state)
    assert_resumes(name, (params, state))
    with pytest.raises(ValueError, match="shape"):
        qn.upgrade_state(dicts, params | {"w": np.zeros(3)})
