"""What would otherwise be wrong in silence, or cost far more than it should."""

import fits
import jax
import jax.numpy as jnp
import linear
import numpy as np
import pytest
from fits import KEY, Y
from linear import SCALAR, SCALAR_PARAMS

import qngp_jax as qn


def test_a_nan_in_an_exact_gradient_is_named():
    model = fits.regression(lambda p, t: qn.Normal(jnp.sqrt(p["a"]) + p["b"], 1.0))
    with pytest.warns(UserWarning, match="gradient is NaN or infinite for some"):
        jax.grad(qn.log_likelihood, 1)(model, {"a": 0.0, "b": 1.0}, Y[:5], method="kalman")


def test_a_threshold_after_a_draw_warns_under_jit_too():
    def transition(p, x, t, u):
        return qn.Simulator(lambda x, draw: 1.0 * (p * draw(qn.Normal(0.0, 1.0)) + x > 0.5), x)

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0), transition, lambda p, x, t, u: qn.Normal(x, p)
    )
    slope = jax.jit(jax.grad(lambda p: qn.log_likelihood(model, p, Y[:6], key=KEY)))
    with pytest.warns(UserWarning, match="gradient is wrong"):
        slope(1.0).block_until_ready()
        jax.effects_barrier()


def regimes(observation):
    return qn.StateSpaceModel(
        lambda p: qn.Categorical(jnp.ones(3)),
        lambda p, x, t, u: qn.Categorical(jnp.ones(3)),
        observation,
    )


@pytest.mark.parametrize(
    ("index", "reach"),
    [
        (lambda x, t: x, 2),
        (lambda x, t: t, 4),
        (lambda x, t: t % 2, None),
        (lambda x, t: jnp.minimum(x, 1), None),
        (lambda x, t: np.array([0, 1, 1]), None),
        (lambda x, t: np.array([0, -1]), None),
        (lambda x, t: np.array([0, 2]), 2),
        (lambda x, t: t % 2 - 1, None),
        (lambda x, t: jnp.where(t < 2, t, 0), None),
    ],
)
def test_an_index_past_the_end_is_named(index, reach):
    model = regimes(lambda p, x, t, u: qn.Normal(p[index(x, t)].sum(), 1.0))

    def trace():
        return jax.eval_shape(
            lambda p: qn.log_likelihood(model, p, Y[:5], method="auto"), np.ones(2)
        )

    if reach is None:
        assert trace().shape == ()
    else:
        with pytest.warns(UserWarning, match=f"`observation` an index reaches {reach}.*2 elements"):
            trace()


@pytest.mark.parametrize("method", ["lookahead", "bootstrap"])
def test_a_score_reaches_what_the_model_closes_over(method):
    def value(a):
        def transition(p, x, t, u):
            return qn.Simulator(lambda x, draw: draw(qn.Normal(a * x, p["q"])), x)

        model = qn.StateSpaceModel(SCALAR.initial, transition, SCALAR.observation)
        return qn.log_likelihood(
            model, SCALAR_PARAMS, Y[:6], key=KEY, method=method, num_particles=20_000
        )

    exact = linear.slope(lambda p: linear.log_likelihood(p, Y[:6]), SCALAR_PARAMS)[0]
    assert jax.grad(value)(0.8) == pytest.approx(exact, abs=0.15)


def test_one_long_series_does_not_pad_the_rest():
    def compiled(y):
        slope = jax.value_and_grad(lambda p: qn.log_likelihood(SCALAR, p, y, method="kalman"))
        return jax.jit(slope).lower(SCALAR_PARAMS).compile()

    ragged = [Y[:4]] * 50 + [Y] + [Y[4:7]] * 49
    even, uneven = compiled([Y[:5]] * 100), compiled(ragged)
    assert (
        uneven.memory_analysis().temp_size_in_bytes < 4 * even.memory_analysis().temp_size_in_bytes
    )
    exact = sum(linear.log_likelihood(SCALAR_PARAMS, y) for y in ragged)
    assert uneven(SCALAR_PARAMS)[0] == pytest.approx(exact)
    ragged[70] = np.array([0, 1e200])
    with pytest.raises(ValueError, match="index 1 of series 70"):
        qn.log_likelihood(SCALAR, SCALAR_PARAMS, ragged, method="kalman")


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: qn.simulate(SCALAR, SCALAR_PARAMS, key=KEY, num_steps=10**9), "num_steps"),
        (lambda: qn.forecast(SCALAR, SCALAR_PARAMS, Y, key=KEY, num_steps=10**9), "num_steps"),
        (
            lambda: qn.smooth(SCALAR, SCALAR_PARAMS, Y, key=KEY, num_particles=10**7),
            "num_particles",
        ),
        (lambda: qn.qngp(memory=10**6).init(jnp.zeros(10**5)), "memory"),
    ],
)
def test_a_size_that_cannot_fit_is_refused(call, remedy):
    with pytest.raises(ValueError, match=f"GiB.*{remedy}"):
        jax.eval_shape(call)
