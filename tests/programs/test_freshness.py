"""A call computes with the model as it is now, and compiles only what is new."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiles import compilations
from numpy.testing import assert_allclose
from scipy import stats

import qngp_jax as qn
from qngp_jax.data.prepare import prepare
from qngp_jax.programs import kept

KEY = jax.random.key(0)
Y = np.array([0.5, -1.0, 2.0])


def independent(mean):
    return qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.6),
        lambda p, x, t, u: qn.Normal(0.0, 0.6),
        lambda p, x, t, u: qn.Normal(x + mean(p, t), 0.8),
    )


def value(model, params=1.0):
    return qn.log_likelihood(model, params, Y, method="kalman")


def test_a_changed_number_array_or_function_gives_the_new_result():
    world = {"shift": 1.0, "table": np.zeros(3), "link": jax.nn.softplus}
    model = independent(lambda p, t: world["link"](world["shift"] + jnp.asarray(world["table"])[t]))

    def check():
        mean = world["link"](world["shift"] + world["table"])
        assert_allclose(value(model), stats.norm.logpdf(Y, mean).sum())

    check()
    world["shift"] = 1.0 + 1e-5
    check()
    world["table"][1] = 3
    check()
    world["link"] = jnp.tanh
    check()


@pytest.mark.slow
def test_a_changed_prior_or_objective_gives_the_new_estimate():
    world, model = {}, independent(lambda p, t: p)

    def prior(p):
        return -((p - world["centre"]) ** 2) / 2

    def loss(w):
        return -prior(w)

    for world["centre"] in (0.0, 4.0):
        fit = qn.fit(model, 0.0, Y, key=KEY, log_prior=prior)
        assert_allclose(fit.params, (Y.sum() + world["centre"]) / 4, atol=1e-3)
        assert_allclose(qn.minimize(loss, 1.0).params, world["centre"], atol=1e-6)


def test_an_equal_model_compiles_nothing_and_a_dropped_one_is_freed():
    def build():
        table = np.arange(3.0)
        model = independent(lambda p, t: jax.nn.softplus(p) * jnp.asarray(table)[t])
        return model, [weakref.ref(item) for item in (model, model.observation, table)]

    def use(model):
        return jax.grad(value, 1)(model, 1.0), qn.fit(model, 1.0, Y, key=KEY).params

    model, references = build()
    first = use(model)
    del model
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
    with compilations() as events:
        second = use(build()[0])
    assert not events and second == first


def test_compiled_code_stays_with_its_model_and_then_goes():
    model = independent(lambda p, t: p + t // 123)
    value(model)
    shelf = weakref.ref(kept._SHELVES[prepare(model, 1.0, Y, None).model])

    def use_others():
        for shift in range(kept.NUM_RECENT):
            prepare(independent(lambda p, t, shift=shift: p - t % (shift + 2)), 1.0, Y, None)

    use_others()
    with compilations() as events:
        value(model)
    del model
    use_others()
    gc.collect()
    assert not events and shelf() is None


def test_models_that_differ_only_in_a_derivative_or_a_callback_stay_apart():
    def with_slope(slope):
        same = jax.custom_jvp(lambda p: p)
        same.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return independent(lambda p, t: same(p))

    def with_callback(shift):
        return independent(
            lambda p, t: jax.pure_callback(lambda p: p + shift, p, p, vmap_method="sequential")
        )

    slopes = [jax.grad(value, 1)(with_slope(slope), 0.0) for slope in (1.0, 2.0)]
    assert_allclose(slopes, [Y.sum(), 2 * Y.sum()])
    assert_allclose(value(with_callback(1.0)), value(with_callback(0.0), 2.0))


def test_a_model_built_under_jit_from_traced_values():
    def likelihood(params, shift, method):
        model = independent(lambda p, t: p + shift)
        return qn.log_likelihood(model, params, Y, key=KEY, method=method)

    score = jax.jit(jax.grad(likelihood), static_argnums=2)
    assert_allclose(score(0.25, 0.5, "kalman"), np.sum(Y - 0.75))
    assert_allclose(score(0.25, 0.5, "lookahead"), np.sum(Y - 0.75))
    assert_allclose(jax.grad(likelihood, 1)(0.25, 0.5, "lookahead"), np.sum(Y - 0.75))
