"""Each message in docs/troubleshooting.md is met, and its advice is followed.

An unexpected warning fails a test, so a second call that passes shows the advice to help.
"""

import contextlib
import dataclasses
import pathlib
import re
import warnings

import fits
import jax
import jax.numpy as jnp
import linear
import numpy as np
import pandas as pd
import pytest
from fits import KEY, Y, regression
from linear import SCALAR, SCALAR_PARAMS

import qngp_jax as qn

NOISE = np.random.default_rng(0).normal(size=40)
TOLD_ELSEWHERE = {
    "a singular covariance": "identify/test_exact_fits.py",
    "an index reaches": "filters/test_guards.py",
    "has no gradient": "filters/test_simulators.py",
    "The data rule out": "identify/test_result.py",
    "far from linear": "identify/test_result.py",
}


@contextlib.contextmanager
def met(sign):
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    messages = [str(own.message) for own in caught]
    assert any(re.search(sign.replace(" … ", ".*"), own) for own in messages), messages


def value(model=SCALAR, params=SCALAR_PARAMS, y=Y, **options):
    return qn.log_likelihood(model, params, y, key=KEY, **options)


def test_every_row_of_the_page_has_a_test():
    here = pathlib.Path(__file__)
    rows = re.findall(
        r'^\| "(.+?)"', (here.parents[1] / "docs/troubleshooting.md").read_text(), re.M
    )
    tested = re.findall(r'met\("(.+?)"\)', here.read_text())
    tested += [
        s for s, file in TOLD_ELSEWHERE.items() if s.split()[-1] in (here.parent / file).read_text()
    ]
    assert set(rows) - set(tested) == set()


def test_fitting_again():
    with met("Not converged"):
        first = fits.fit(max_iterations=2)
    assert fits.fit(first.params).converged


@pytest.mark.slow
def test_a_simulator_in_place_of_a_hidden_draw():
    class Hidden:
        def __init__(self, rate):
            self.rate = rate

        def sample(self, key):
            return jax.random.poisson(key, self.rate) + 0 * self.rate

    def fitted(transition):
        model = qn.StateSpaceModel(
            lambda p: qn.Normal(5.0, 1.0),
            transition,
            lambda p, x, t, u: qn.Normal(x, 2.0),
            {"rate": qn.positive},
        )
        return qn.fit(model, {"rate": 2.0}, 5 + 3 * NOISE, key=KEY)

    with met("the gradient for … is wrong"):
        fitted(lambda p, x, t, u: Hidden(p["rate"]))
    fit = fitted(lambda p, x, t, u: qn.Simulator(lambda x, draw: draw(qn.Poisson(p["rate"])), x))
    assert fit.converged and abs(fit.params["rate"] - 5) < 1


@pytest.mark.parametrize("is_double", [True, False])
def test_a_floor_under_a_regimes_noise(is_double):
    def fitted(limit):
        model = qn.StateSpaceModel(
            lambda p: qn.Categorical([0.3, 0.7]),
            lambda p, x, t, u: qn.Categorical([0.3, 0.7]),
            lambda p, x, t, u: qn.Normal(p["m"][x], p["s"][x]),
            {"s": limit},
        )
        with jax.enable_x64(is_double):
            return qn.fit(
                model, {"m": [0.3, 2.0], "s": [0.5, 1.0]}, np.append(3 + NOISE, [0] * 12), key=KEY
            )

    with met("grows without limit"):
        assert not fitted(qn.positive).converged
    with met("on its boundary"):
        assert fitted(qn.interval(0.1, np.inf)).converged


def test_fixing_what_is_on_a_boundary_or_a_ridge():
    model = regression(lambda p, t: qn.Normal(p["a"] + p["b"], 1.0), {"a": qn.positive})
    start = {"a": 1.0, "b": 0.0}
    with met("on its boundary"):
        qn.fit(model, start, NOISE - 1, key=KEY, fixed="b")
    with met("Not identifiable"):
        qn.fit(model, start, NOISE - 1, key=KEY)
    assert qn.fit(model, start, NOISE - 1, key=KEY, fixed={"a": 0}).stderr["b"] == pytest.approx(
        40**-0.5
    )


def test_a_profile_of_a_flat_top():
    model = regression(
        lambda p, t: qn.Normal((-1) ** t * jnp.log(p["a"]) ** 3 / 64, 1.0), {"a": qn.positive}
    )
    with met("has a flat top"):
        fit = qn.fit(model, {"a": 1.1}, np.ones(20), key=KEY)
    assert np.log(fit.profile("a").interval) == pytest.approx([-3.04, 3.04], abs=0.05)


def test_a_heavy_tail_or_a_guide_for_a_collapse():
    y, robust = (
        np.append(Y[:9], 40),
        dataclasses.replace(SCALAR, observation=lambda p, x, t, u: qn.StudentT(4, x, p["r"])),
    )
    sharp = SCALAR_PARAMS | {"r": 1e-4}
    for options in ({"y": y}, {"y": y[:9], "params": sharp}):
        with met("collapses at index"):
            value(**options)
    assert np.isfinite(value(robust, y=y))
    found = value(params=sharp, y=y[:9], method="lookahead")
    assert found == pytest.approx(linear.log_likelihood(sharp, y[:9]), abs=0.01)


@pytest.mark.slow
def test_more_particles_for_a_bias():
    with met("may be biased"):
        fits.fit(method="bootstrap", num_particles=12, max_iterations=150)
    assert fits.fit(method="bootstrap", num_particles=1000).converged


def test_clipping_a_state():
    def model(clip):
        return dataclasses.replace(
            SCALAR, observation=lambda p, x, t, u: qn.Normal(jnp.sqrt(clip(x)), 1.0)
        )

    with met("NaN for some particles"):
        value(model(lambda x: x), y=Y[:5])
    assert np.isfinite(value(model(lambda x: jnp.maximum(x, 0)), y=Y[:5]))


def test_subtracting_the_level(float32):
    with met("varies too little about its level"):
        value(params=SCALAR_PARAMS | {"a": 0.0, "r": 1e7}, y=Y + 1e7, method="kalman")
    assert value(y=(Y + 1e7) - 1e7, method="kalman") == pytest.approx(fits.exact(SCALAR_PARAMS))


def test_adding_the_absent_dates():
    y = pd.Series(Y, pd.date_range("2020-01-01", periods=len(Y))).dropna()
    with met("has no row for"):
        value(y=y, method="kalman")
    assert value(y=y.asfreq("D"), method="kalman") == pytest.approx(fits.exact(SCALAR_PARAMS))


def test_a_variance_in_place_of_a_root():
    def slope(law):
        model = dataclasses.replace(SCALAR, transition=lambda p, x, t, u: law(x, p["q"] * t))
        return jax.grad(lambda p: value(model, p, Y[:5], method="kalman"))(SCALAR_PARAMS)["q"]

    with met("The gradient is NaN"):
        slope(lambda x, v: qn.Normal(x, jnp.sqrt(v)))
    assert np.isfinite(slope(lambda x, v: qn.Normal(x, variance=v)))
