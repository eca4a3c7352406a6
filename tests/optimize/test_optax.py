"""`qngp` inside optax's wrappers and other libraries' training loops."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose

import qngp_jax as qn

START = {"a": np.zeros(2), "b": np.zeros(())}
TARGET = {"a": np.array([1.0, -2.0]), "b": np.array(3.0)}


def loss(params, key):
    gap = jnp.append(params["a"] - TARGET["a"], params["b"] - TARGET["b"])
    gap += 0.05 * jax.random.normal(key, (3,))
    return jnp.array([1, 30, 5]) @ gap**2 + gap[0] * gap[1]


def train(optimizer, params=START, loss=loss, steps=300, search=False, spoil=lambda g, k: g):
    """A scan, which also proves that the state keeps its types."""

    def step(carry, k):
        params, state = carry
        key = jax.random.key(k)
        value, grads = jax.value_and_grad(loss)(params, key)
        grads = jax.tree.map(lambda g: spoil(jnp.conj(g), k), grads)
        extra = {"value": value, "value_fn": loss, "key": key, "grad": grads, "unknown": 1}
        updates, state = optimizer.update(grads, state, params, **extra if search else {})
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), jnp.arange(steps))[0]


def assert_near(params, target=TARGET, tolerance=0.02):
    chex.assert_trees_all_close(params, target, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("optimizer", "search"),
    [
        (
            optax.chain(
                optax.clip_by_global_norm(20.0),
                qn.qngp(),
                optax.scale_by_schedule(optax.linear_schedule(1.0, 0.3, 300)),
            ),
            True,
        ),
        (optax.inject_hyperparams(qn.qngp)(backtrack=0.4, prior_mean=2.0), True),
        (optax.MultiSteps(qn.qngp(), 2), False),
        (optax.partition({"x": qn.qngp(), "y": qn.qngp()}, {"a": "x", "b": "y"}), False),
    ],
    ids=["chain", "inject_hyperparams", "MultiSteps", "partition"],
)
def test_converges_in_a_wrapper(optimizer, search):
    assert_near(qn.averaged_params(train(optimizer, search=search)[1]))


def test_weight_decay_finds_the_penalised_minimum_despite_the_values():
    optimizer = optax.chain(optax.add_decayed_weights(10.0), qn.qngp())
    assert_allclose(qn.averaged_params(train(optimizer, search=True)[1])["b"], 1.5, atol=0.02)


def test_masked():
    optimizer = optax.chain(
        optax.masked(qn.qngp(), {"a": True, "b": False}),
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}),
    )
    params, state = train(optimizer)
    assert_near(qn.averaged_params(state, params), TARGET | {"b": 0})
    with pytest.raises(ValueError, match="Pass `params`"):
        qn.averaged_params(state)
    with pytest.raises(ValueError, match="masked.*Leave `value_fn` out"):
        train(optimizer, search=True)


@pytest.mark.parametrize("wrapped", [False, True])
def test_nonfinite_gradients_are_counted_and_survived(wrapped):
    def spoil(g, k):
        return jnp.where(k % 10 == 0, jnp.nan, jnp.where(k % 50 == 1, jnp.inf, g))

    optimizer = optax.apply_if_finite(qn.qngp(), 5) if wrapped else qn.qngp()
    params, state = train(optimizer, spoil=spoil)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((params, state)))
    assert (state.total_notfinite if wrapped else state.num_nonfinite) == 36
    assert_near(qn.averaged_params(state))


def test_an_outlying_gradient_leaves_the_estimate_intact():
    state = train(qn.qngp(), spoil=lambda g, k: jnp.where(k == 280, g + 1e6, g))[1]
    assert_near(qn.averaged_params(state))


def test_mixed_bfloat16_and_complex_leaves():
    start = {
        "h": jnp.zeros(2, jnp.bfloat16),
        "c": jnp.zeros((), jnp.complex64),
        "s": jnp.zeros((), jnp.float32),
    }
    target = {"h": np.array([1.0, 2.0]), "c": 1 - 2j, "s": 3.0}

    def loss(p, key):
        s = p["s"] - 3 + 0.01 * jax.random.normal(key, (), jnp.float32)
        return (
            jnp.sum((p["h"].astype(jnp.float32) - target["h"]) ** 2)
            + 7 * jnp.abs(p["c"] - target["c"]) ** 2
            + s**2
        )

    found = qn.averaged_params(train(qn.qngp(), start, loss, search=True)[1])
    chex.assert_trees_all_equal_shapes_and_dtypes(found, start)
    assert_near(jax.tree.map(lambda leaf: np.asarray(leaf, complex), found), target)


def test_flax_train_state_compiles_once():
    @jax.jit
    @chex.assert_max_traces(1)
    def step(state, key):
        return state.apply_gradients(grads=jax.grad(loss)(state.params, key))

    state = TrainState.create(apply_fn=None, params=START, tx=qn.qngp()).replace(step=np.int64(0))
    for key in jax.random.split(jax.random.key(0), 200):
        state = step(state, key)
    assert_near(qn.averaged_params(state.opt_state))


INPUTS = np.random.default_rng(0).normal(size=(30, 2)) * [1, 20]
OUTPUTS = INPUTS @ [[2.0], [-0.1]] + 1


def squared_error(model, x, y):
    return jnp.mean((jax.vmap(model)(x) - y) ** 2)


def test_flax_nnx(lenient_ranks):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it can lag behind the newest JAX
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, qn.qngp(), wrt=nnx.Param)
    step = nnx.jit(
        lambda model, optimizer: optimizer.update(
            model, nnx.grad(squared_error)(model, INPUTS, OUTPUTS)
        )
    )
    for _ in range(40):
        step(model, optimizer)
    assert squared_error(model, INPUTS, OUTPUTS) < 1e-8


def test_equinox_with_a_batch_passed_on(lenient_ranks):
    model, optimizer = eqx.nn.MLP(2, 1, 0, 0, key=jax.random.key(0)), qn.qngp()

    @eqx.filter_jit
    def step(model, state, x, y):
        value, grads = eqx.filter_value_and_grad(squared_error)(model, x, y)
        updates, state = optimizer.update(
            grads, state, model, value=value, value_fn=squared_error, x=x, y=y
        )
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(40):
        model, state = step(model, state, INPUTS, OUTPUTS)
    assert state.num_trials > 0
    assert squared_error(eqx.combine(qn.averaged_params(state), model), INPUTS, OUTPUTS) < 1e-8


def test_lookahead_may_reset_the_state():
    optimizer = optax.lookahead(qn.qngp(), 30, 0.8, reset_state=True)

    def step(carry, key):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params.fast, key), state, params)
        return (optax.apply_updates(params, updates), state), None

    start = optax.LookaheadParams.init_synced(START)
    keys = jax.random.split(jax.random.key(0), 300)
    assert_near(jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0].slow, tolerance=0.2)


def test_strict_promotion_and_the_refusal_of_derivatives(float32):
    optimizer, x = qn.qngp(), jnp.ones(2)

    def update(gradient):
        return optimizer.update(gradient, optimizer.init(x), x)[0]

    with jax.numpy_dtype_promotion("strict"):
        chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(update, x), x)
    for derivative in (jax.jacfwd, jax.jacrev):
        with pytest.raises(TypeError, match="cannot be differentiated"):
            derivative(update)(x)


def test_orbax_checkpoint_resumes_identically(tmp_path):
    optimizer = qn.qngp()

    @jax.jit
    def step(carry, key):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    def run(carry, seed):
        for key in jax.random.split(jax.random.key(seed), 30):
            carry = step(carry, key)
        return carry

    halfway = run((START, optimizer.init(START)), 0)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", halfway)
        checkpointer.wait_until_finished()
        template = jax.tree.map(jnp.zeros_like, (START, optimizer.init(START)))
        restored = checkpointer.restore(tmp_path / "state", template)
    chex.assert_trees_all_equal(run(restored, 1), run(halfway, 1))


def test_abstract_and_empty_trees():
    optimizer = qn.qngp()
    shapes = {"w": jax.ShapeDtypeStruct((1000, 1000), jnp.float32)}
    state = jax.eval_shape(optimizer.init, shapes)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= 100 * 1000**2
    assert optimizer.update({}, optimizer.init({}), {})[0] == {}
    state = optax.tree.map_params(optimizer, lambda leaf: leaf + 1, optimizer.init(START))
    assert qn.averaged_params(state)["b"] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o, s: o.update(START, s), "`params` is missing"),
        (lambda o, s: o.update({"a": START["a"]}, s, START), "same tree"),
        (lambda o, s: o.update({"a": START["a"], "c": 0.0}, s, START), "same tree"),
        (lambda o, s: o.update({"a": 0.0, "b": START["a"]}, s, START), "same tree"),
        (lambda o, s: qn.qngp(bounds=(1, 2)).init(START), "bounds"),
        (lambda o, s: qn.upgrade_state(optax.adam(1.0).init(START), START), "no state of qn.qngp"),
        (lambda o, s: o.update(START, s, START, value_fn=loss), "needs `value`"),
        (lambda o, s: o.update(START, s, START, value=1.0, value_fn=loss), "key.*by name"),
        (lambda o, s: o.update(START, s, START, value=np.ones(2)), "one real number"),
        (lambda o, s: o.init(np.arange(3)), "floating point"),
        (lambda o, s: qn.qngp(memory=0), "memory"),
        (lambda o, s: qn.qngp(backtrack=1.0), "backtrack"),
        (lambda o, s: qn.qngp(min_curvature=1.0), "kernel"),
        (lambda o, s: qn.qngp(dense_up_to=10**6).init(np.ones(10**5)), "GiB.*dense_up_to"),
        (lambda o, s: jax.jit(lambda m: qn.qngp(memory=m).init(START))(3), "static_args"),
        (lambda o, s: qn.averaged_params(optax.adam(1.0).init(START)), "no state of qn.qngp"),
    ],
)
def test_mistakes_are_named(call, message):
    optimizer = qn.qngp()
    with pytest.raises((ValueError, TypeError), match=message):
        call(optimizer, optimizer.init(START))
