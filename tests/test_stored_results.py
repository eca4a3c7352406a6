"""Results pickled by a release must open in every later one. Never rewrite the stored files."""

import pathlib
import pickle

import chex
import pytest
from numpy.testing import assert_allclose

import qngp_jax as qn
from qngp_jax import components, plot

STORED = pathlib.Path(__file__).with_name("stored")


def load(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def test_a_fit_of_version_0_1(float32):
    fit = load("fit_0.1")
    assert f"{fit}\n" == (STORED / "fit_0.1.txt").read_text()
    lower, upper = fit.intervals()
    assert_allclose([lower["phi"], upper["phi"]], [0.69720584, 0.9665933], rtol=1e-6)
    assert_allclose([lower["sigma"], upper["sigma"]], [0.2653531, 0.804381], rtol=1e-6)
    assert len(plot.loss(fit).lines[0].get_ydata()) == fit.num_iterations == 84
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_a_fit_of_version_0_1_derives_but_has_no_data(float32):
    fit = load("fit_0.1")
    same = fit.derived(lambda p: p)
    chex.assert_trees_all_close(
        (same.stderr, same.intervals()), (fit.stderr, fit.intervals()), rtol=2e-3
    )
    assert fit.to_frame().loc["phi", "estimate"] == fit.params["phi"]
    with pytest.raises(ValueError, match=r"qn\.smooth\(model, fit\.params, y"):
        fit.smooth()


def test_a_minimisation_of_version_0_1(float32):
    result = load("minimize_0.1")
    assert_allclose(result.params["w"], [1.9971904, 1.9725572], rtol=1e-6)
    assert result.converged and result.message.startswith("Converged")
    assert "excess_loss" in repr(result)
    assert len(plot.loss(result).lines[0].get_ydata()) == result.num_steps == 147


def test_a_fit_of_format_2(float32):
    fit = load("fit_format_2")
    assert f"{fit}\n" == (STORED / "fit_format_2.txt").read_text()
    assert_allclose(fit.derived(lambda p: p["sigma"] ** 2).stderr, 0.178188, rtol=1e-4)
    smoothed = fit.smooth(model=qn.models.stochastic_volatility())
    assert_allclose(smoothed.mean[:3], [0.304, 0.499, 0.762], atol=0.08)  # other random numbers


def test_models_constraints_and_distributions_that_were_stored_under_other_modules(float32):
    parts = load("parts_format_2")
    assert parts["constraints"][:2] == [qn.positive, qn.interval(-1, 1)]
    assert type(parts["constraints"][2]) is type(qn.simplex)
    assert list(map(type, parts["laws"])) == [qn.Normal, qn.Poisson]
    assert parts["model"] == qn.StateSpaceModel(abs, max, min)


def test_results_of_format_3(float32):
    found, model = load("results_format_3"), components.model(components.level())
    ahead = found["extended"].forecast(2, model=model)
    assert_allclose(ahead.mean, 2.33307, rtol=1e-4)
    assert str(ahead.time[0]).startswith("2025-03-01")
    assert list(found["each"].to_frame().index.unique("id")) == ["a", "b"]
    filtered = found["each"][1].filter(model=model)
    assert_allclose(filtered.log_likelihood, -155.8466, rtol=1e-5)
    assert_allclose(found["posterior"].to_frame().loc["sigma_level", "mean"], 1.24003, rtol=1e-5)
    assert found["minimum"].converged and "hides the curvature" in found["minimum"].message
