"""A state stored by a release must resume in every later one. Never rewrite the stored files."""

import collections
import functools
import json
import pathlib
import pickle
import re

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import qngp_jax as qn
from qngp_jax.optimize import upgrade

STORED = pathlib.Path(__file__).parents[1] / "stored"
PAPER = {
    "memory": 2,
    "prior_mean": 10.0,
    "kernel": qn.SquaredExponential(4.0, 0.3),
    "gradient_noise": 1e-4,
    "min_curvature": 0.3,
}
# Each with the steps that it had taken on `gradients`, from zero.
OPTIMIZERS = {
    "dense": (qn.qngp(), 100),
    "early": (qn.qngp(), 4),
    "large": (qn.qngp(), 100),
    "diagonal": (qn.qngp(dense_up_to=0), 100),
    "bounded": (qn.qngp(bounds=(-1.0, 2.0)), 100),
    "paper": (qn.qngp(**PAPER, decay_after=50, search_until=0, safeguards=False), 6),
    "scaling": (optax.chain(qn.scale_by_gp_hessian(**PAPER), optax.scale(-1)), 6),
}


def gradients(params, noise):
    slopes = jnp.geomspace(2, 20, params["w"].size) * (params["w"] - 1)
    return {"b": params["b"] - 3 + noise[0], "w": slopes + noise[1:]}


def noises(seed, count, size):
    return 0.01 * np.random.default_rng(seed).normal(size=(count, size))


@functools.partial(jax.jit, static_argnums=0)
def advance(name, carry, noises):
    def step(carry, noise):
        updates, state = OPTIMIZERS[name][0].update(gradients(carry[0], noise), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, carry, noises)[0]


class AsDicts(pickle.Unpickler):
    """As flax restores without a template."""

    def find_class(self, module, name):
        if not module.startswith("qngp_jax"):
            return super().find_class(module, name)
        fields = upgrade._PICKLED.get(module.removeprefix("qngp_jax."), {})
        return collections.namedtuple(name, fields.get(name, "guard low high pressure"))


@functools.cache
def load(version, unpickler=pickle.Unpickler):
    with jax.enable_x64(False), (STORED / f"states_format_{version}.pickle").open("rb") as file:
        return unpickler(file).load()


def assert_resumes(name, params, state):
    (optimizer, count), size = OPTIMIZERS[name], params["w"].size + 1
    chex.assert_trees_all_equal_shapes_and_dtypes(state, optimizer.init(params))
    target = np.r_[2 if name == "bounded" else 3, np.ones(size - 1)]
    for steps in (20, 100) if count == 100 else (100,):
        later = advance(name, (params, state), noises(1, 100, size)[:steps])[1]
        assert later.count == count + steps
        found = qn.averaged_params(later)
        assert_allclose([found["b"], *found["w"]], target, atol=0.005 if steps == 100 else 0.02)


@pytest.mark.parametrize("name", ["dense", "early", "large", "diagonal", "bounded"])
def test_a_pickled_state_of_each_format_resumes(float32, name):
    for version in (1, 2, 3)[name == "bounded" :]:
        params, state = load(version)[name]
        old = load(version, AsDicts)[name][1]
        chex.assert_trees_all_equal(qn.averaged_params(state), old.average.params)
        assert_resumes(name, params, state)


@pytest.mark.parametrize("name", ["large", "bounded"])
def test_a_state_restored_without_a_template_is_upgraded_within_a_chain(float32, name):
    params, old = load(3, AsDicts)[name]
    restored = flax.serialization.to_state_dict((optax.EmptyState(), old))
    state = qn.upgrade_state(restored, params)["1"]
    chex.assert_trees_all_equal(state, load(3)[name][1])
    chex.assert_trees_all_equal(qn.upgrade_state(state, params), state)
    current = flax.serialization.to_state_dict(state)
    chex.assert_trees_all_equal(qn.upgrade_state(current, params), state)
    with pytest.raises(ValueError, match="shape"):
        qn.upgrade_state(restored, params | {"w": np.zeros(3)})


@pytest.mark.parametrize("name", ["paper", "scaling"])
def test_algorithm_2_goes_on_as_if_it_had_never_stopped(float32, name):
    start = {"b": jnp.zeros(()), "w": jnp.zeros(2)}
    before, after = noises(0, 6, 3), noises(1, 6, 3)
    whole = advance(name, advance(name, (start, OPTIMIZERS[name][0].init(start)), before), after)
    for version in (1, 2, 3):
        chex.assert_trees_all_close(
            advance(name, load(version)[name], after)[0], whole[0], rtol=1e-3
        )


@pytest.mark.parametrize("name", ["dense", "diagonal"])
def test_a_state_of_version_0_1_in_float64(name):
    tree = {}
    stored = json.loads(pathlib.Path(__file__).with_name("stored_state_0.1.json").read_text())
    for path, (dtype, values) in stored[name].items():
        *parents, last = re.findall(r"\w+", path)
        node = functools.reduce(lambda node, name: node.setdefault(name, {}), parents, tree)
        node[last] = np.array(values, dtype)
    state = qn.upgrade_state(tree["1"], tree["0"])
    chex.assert_trees_all_equal(qn.averaged_params(state), tree["1"]["average"]["params"])
    assert_resumes(name, tree["0"], state)
