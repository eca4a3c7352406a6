"""Ordinary input gives the same result, mistakes are named, and faults are never silent."""

import dataclasses
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import linear
import numpy as np
import pandas as pd
import pytest
from linear import SCALAR, VECTOR, VECTOR_PARAMS
from numpy.testing import assert_allclose

import qngp_jax as qn

KEY = jax.random.key(0)
PARAMS = {"a": 0.5, "m": 1.0, "q": 1.0, "r": 2.0}
WHOLE = [1, 3, 0, -2, 1]
GAPPED = [1, 3, None, -2, 1]
DATES = pd.date_range("2020-01-01", periods=5)
DRIVEN = dataclasses.replace(
    SCALAR, transition=lambda p, x, t, u: qn.Normal(p["a"] * x + u, p["q"])
)


def value(y=WHOLE, params=PARAMS, model=SCALAR, **options):
    return qn.log_likelihood(model, params, y, **{"key": KEY} | options)


def test_forms_of_data():
    column = np.array(WHOLE)[:, None]
    forms = [
        tuple(WHOLE),
        np.array(WHOLE, float),
        np.array(WHOLE, np.float32),
        jnp.array(WHOLE),
        column,
        column.tolist(),
        pd.Series(WHOLE, DATES),
        pd.DataFrame(column, DATES),
        pd.Series(WHOLE, dtype="Int64"),
        [np.array(WHOLE)],
    ]
    assert {float(value(y)) for y in forms} == {float(value())}
    assert {float(value(model=DRIVEN, inputs=u)) for u in forms[:-1]} == {
        float(value(model=DRIVEN, inputs=WHOLE))
    }


def test_forms_of_gaps():
    forms = [
        GAPPED,
        np.array(GAPPED, float),
        [1, 3, pd.NA, -2, 1],
        pd.Series(GAPPED, dtype="Int64"),
        pd.DataFrame({"y": GAPPED}, dtype="Float64"),
        np.ma.masked_equal(WHOLE, 0),
    ]
    (found,) = {float(value(y)) for y in forms}
    assert abs(found - linear.log_likelihood(PARAMS, forms[1])) < 0.1


def test_forms_of_parameters_and_keys():
    class Named(NamedTuple):
        a: float
        m: float
        q: float
        r: float

    def through(convert, constraints):
        return qn.StateSpaceModel(
            lambda p: SCALAR.initial(convert(p)),
            lambda p, *rest: SCALAR.transition(convert(p), *rest),
            lambda p, *rest: SCALAR.observation(convert(p), *rest),
            constraints,
        )

    plain = through(lambda p: dict(zip("amqr", p, strict=True)), {2: qn.positive})
    found = [
        value(params={"a": np.float64(0.5), "m": 1, "q": np.int64(1), "r": jnp.array(2)}),
        value(params=Named(**PARAMS), model=through(Named._asdict, {"q": qn.positive})),
        value(params=np.array([0.5, 1, 1, 2]), model=plain),
        value(params=[0.5, 1, 1, 2], model=plain),
        value(key=jax.random.PRNGKey(0)),
    ]
    assert_allclose(found, float(value()), rtol=1e-12)


def test_one_observation():
    assert abs(value([2.0]) - linear.log_likelihood(PARAMS, np.array([2.0]))) < 0.03


def variant(**functions):
    return {"model": dataclasses.replace(SCALAR, **functions)}


PAIRS = {"model": VECTOR, "params": VECTOR_PARAMS, "y": np.ones((5, 2)), "inputs": np.ones(5)}
FRAME = pd.DataFrame({"rain": WHOLE, "sun": WHOLE[::-1]}, DATES)
UNDATED = FRAME.reset_index(drop=True)
BY_NAME = variant(transition=lambda p, x, t, u: qn.Normal(x + u["rain"], 1.0))
COUNTS = variant(observation=lambda p, x, t, u: qn.Poisson(jnp.exp(x)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": PARAMS | {"a": 1.5}}, "'a' is 1.5.*between -1 and 1"),
        ({"params": PARAMS | {"m": np.nan}}, "'m' is nan"),
        ({"params": {"a": 0.5, "q": 1, "r": 1}}, "asks for 'm'"),
        (variant(constraints={"z": qn.positive}), "`constraints` names 'z'"),
        ({"y": []}, "`y` is empty"),
        ({"y": [None, np.nan]}, "wholly missing"),
        ({"y": [1, 2, np.inf]}, "infinite at index 2"),
        ({"y": ["a", "b"]}, "real numbers"),
        ({"y": np.ones((1, 5))}, "Transpose"),
        ({"y": np.ones((5, 2))}, r"should have shape \(T,\)"),
        (COUNTS, "index 3 is impossible"),
        ({"model": DRIVEN}, "pass `inputs`"),
        ({"model": DRIVEN, "inputs": np.ones(4)}, "4 rows for 5"),
        ({"model": DRIVEN, "inputs": GAPPED}, "`inputs` is NaN.*index 2"),
        (PAIRS | {"y": np.ones((2, 5))}, "Transpose"),
        (
            PAIRS | {"params": VECTOR_PARAMS | {"Q": np.array([[1.0, 2], [2, 1]])}},
            "Q.*semi-definite",
        ),
        (variant(transition=lambda p, x, t, u: qn.Normal(jnp.zeros(2), 1.0)), "Make them agree"),
        (variant(transition=lambda p, x, t, u: x), "must return a distribution"),
        (variant(transition=lambda p, x, t, u: qn.Normal(np.exp(x), 1.0)), "Use jax.numpy"),
        (variant(transition=lambda p, x, t, u: qn.Normal(x if x > 0 else -x, 1.0)), "jnp.where"),
        (variant(transition=lambda p, x: qn.Normal(x, 1.0)), r"called with \(p, x, t, u\)"),
        (BY_NAME | {"inputs": np.ones((5, 2))}, "pass a dict or a data frame"),
        (BY_NAME | {"inputs": FRAME[["sun"]]}, "'rain'.*parameters or inputs"),
        (BY_NAME | {"inputs": {"sun": WHOLE}}, "'rain'.*parameters or inputs"),
        (BY_NAME | {"y": UNDATED.sun, "inputs": dict(UNDATED[::-1])}, "same index as `y`"),
        (PAIRS | {"y": [FRAME, FRAME[["sun", "rain"]]]}, "same columns"),
        ({"model": DRIVEN, "inputs": np.ones(6)}, "Keep missing observations"),
        ({"params": pd.Series(PARAMS)}, "as a dict"),
        ({"params": types.SimpleNamespace(params=PARAMS)}, "Pass its `.params`"),
        ({"num_particles": 0}, "num_particles"),
        ({"resample_below": 2}, "resample_below"),
        ({"resampling": "residual"}, "resampling.*systematic"),
        ({"discount": 1.5}, "discount"),
        ({"score": "marginal", "num_particles": 10**5}, "GiB"),
        ({"key": 0}, "jax.random.key"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        value(**change)


def test_mistakes_in_future_inputs_are_named():
    model = dataclasses.replace(SCALAR, transition=lambda p, x, t, u: qn.Normal(x + u[0], 1.0))
    for future, message in [(None, "needs `future_inputs`"), (FRAME[["sun", "rain"]], "columns")]:
        with pytest.raises(ValueError, match=message):
            qn.forecast(model, PARAMS, WHOLE, key=KEY, inputs=FRAME, future_inputs=future)


def test_under_jit_an_impossible_likelihood_is_minus_infinity():
    @jax.jit
    def run(params, y):
        found = jax.value_and_grad(lambda p: value(y, p, score="paths", **COUNTS))(params)
        return found, qn.particle_filter(COUNTS["model"], params, y, key=KEY).impossible_at

    (total, score), step = run(PARAMS, np.array(WHOLE))
    assert total == -np.inf and step == 3 and np.isfinite(linear.flat(score)).all()


@pytest.mark.parametrize("outlier", [100, 1e6], ids=["50 deviations", "all weights underflow"])
def test_an_outlier_is_located(outlier):
    with pytest.warns(UserWarning, match="collapses at index 2"):
        assert np.isfinite(value([1, 3, outlier, -2, 1]))


@pytest.mark.parametrize("score", ["backward", "pathwise"])
def test_a_transition_that_overflows_for_some_particles(score):
    def transition(p, x, t, u):
        return qn.Normal(p["a"] * x + jnp.exp(p["q"] * 1e4 * (x - 3.8)), p["q"])

    options = variant(transition=transition) | {"num_particles": 5000, "score": score}
    with pytest.warns(UserWarning, match="NaN for some particles"):
        assert abs(value(**options) - linear.log_likelihood(PARAMS, np.array(WHOLE, float))) < 0.1
    assert np.isfinite(
        linear.flat(jax.jit(jax.grad(lambda p: value(params=p, **options)))(PARAMS))
    ).all()


def test_offset_and_scaled_data_in_float32(float32):
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(p["level"] + p["s"], p["s"]),
        lambda p, x, t, u: qn.Normal(p["level"] + (x - p["level"]) / 2, p["s"]),
        lambda p, x, t, u: qn.Normal(x, 2 * p["s"]),
    )
    y = np.array(WHOLE, float)
    small = value(1e-6 * y, {"level": 0, "s": 1e-6}, model) + 5 * np.log(1e-6)
    assert abs(small - linear.log_likelihood(PARAMS, y)) < 0.1
    with pytest.warns(UserWarning, match="varies too little.*jax_enable_x64"):
        value(1e6 + y, {"level": 1e6, "s": 1}, model)


def test_100_000_steps_in_float32(float32):
    y = np.asarray(qn.simulate(SCALAR, PARAMS, key=KEY, num_steps=100_000)[1], float)
    with jax.enable_x64():
        exact = float(qn.kalman_filter(SCALAR, PARAMS, y).log_likelihood)
    # The filter's own error here has a mean of about -20 and a deviation of about 7.
    found = jax.jit(lambda: value(y, key=jax.random.key(1), num_particles=400))()
    assert -80 < found - exact < 20


def test_mistakes_beside_a_frame_of_inputs_are_blamed_on_their_cause():
    def model(rate):
        return qn.StateSpaceModel(
            lambda p: qn.Normal(0.0, 1.0),
            lambda p, x, t, u: qn.Normal(p * u["sun"], 1.0),
            lambda p, x, t, u: qn.Poisson(rate(x)),
        )

    frame, good = pd.DataFrame({"sun": [0.0, 1.0]}), model(jnp.exp)
    options = {"inputs": frame, "key": jax.random.key(0)}
    with pytest.raises(TypeError, match="`observation` fails.*jax.numpy"):
        qn.log_likelihood(model(np.exp), 0.1, [1, 2], **options)
    with pytest.raises(ValueError, match=r"`future_inputs`.*\['sun'\]"):
        qn.forecast(good, 0.1, [1, 2], future_inputs=[1.0, 2.0], **options)
    with pytest.raises(ValueError, match=r"\['sun'\]` is NaN or infinite at index 1"):
        qn.log_likelihood(good, 0.1, [1, 2], **options | {"inputs": frame.assign(sun=[0, np.nan])})
    with pytest.raises(ValueError, match="whole numbers"):
        qn.log_likelihood(good, 0.1, [1, 2.5], **options)
    with pytest.raises(TypeError, match="model, params, y"):
        qn.fit(good, frame, 0.1, **options)
    assert (
        len(qn.forecast(good, 0.1, [1, 2], future_inputs=frame.assign(rain=0), **options).mean) == 2
    )
