import pickle

import jax
import jax.numpy as jnp
import linear
import numpy as np
import pytest
from fits import KEY, Y

import qngp_jax as qn

P = linear.SCALAR_PARAMS


def run(online, y, u=None, **options):
    def step(state, row):
        return online.update(state, *row, **options)

    return jax.lax.scan(step, online.init(KEY), (y, u))[1]


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [("auto", 1e-8), ("extended", 1e-8), ("lookahead", 0.1), ("bootstrap", 0.15)],
)
def test_it_agrees_with_conditioning(method, tolerance):
    found = run(qn.online_filter(linear.SCALAR, P, method=method, num_particles=4000), Y[:12])
    for row in (0, 7, 11):
        mean, covariance = linear.conditional(P, Y[: row + 1])
        assert found.mean[row] == pytest.approx(mean[row], abs=tolerance)
        assert found.std[row] == pytest.approx(covariance[row, row] ** 0.5, abs=tolerance)
    assert found.log_likelihood.sum() == pytest.approx(
        linear.log_likelihood(P, Y[:12]), abs=tolerance
    )


def test_inputs_partial_gaps_vmap_and_grad():
    p, u = linear.VECTOR_PARAMS, np.random.default_rng(0).normal(size=(8, 1))
    y = linear.data(p, 8, u)
    y[2, 0] = y[5] = np.nan
    online = qn.online_filter(linear.VECTOR, p)

    def value(scale):
        return run(online, y, u, params=p | {"A": scale * p["A"]}).log_likelihood.sum()

    values, slopes = jax.vmap(jax.value_and_grad(value))(jnp.array([1.0, 0.5]))
    exact = [linear.log_likelihood(p | {"A": a * p["A"]}, y, u) for a in (1, 0.49999, 0.50001)]
    assert values[0] == pytest.approx(exact[0])
    assert slopes[1] == pytest.approx((exact[2] - exact[1]) / 2e-5, 1e-5)


def test_its_state_can_be_stored():
    online = qn.online_filter(linear.SCALAR, P)
    state, _ = online.update(online.init(), Y[0])
    _, now = qn.online_filter(linear.SCALAR, P).update(pickle.loads(pickle.dumps(state)), Y[1])
    assert now.mean == pytest.approx(linear.conditional(P, Y[:2])[0][1])
    with pytest.raises(ValueError, match="one row"):
        online.update(state, Y[:3])


def test_a_sharp_reading_guides_the_particles():
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(jnp.sin(2 * x), 1.0),
        lambda p, x, t, u: qn.Normal(x, p["r"]),
    )
    y = np.asarray(qn.simulate(model, {"r": 1e-4}, key=KEY, num_steps=30)[1])
    found = run(qn.online_filter(model, {"r": 1e-4}, num_particles=50), y)
    exact = qn.Normal(np.append(0, np.sin(2 * y[:-1])), 1.0).log_prob(y).sum()
    assert abs(found.log_likelihood.sum() - exact) < 0.02
