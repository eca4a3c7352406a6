"""Results pickled by a release must open in every later one. Never rewrite the stored files."""

import pathlib
import pickle

import chex
import pytest
from numpy.testing import assert_allclose

from qngp_jax import plot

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
