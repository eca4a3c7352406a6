"""What a result gives after the fit, against exact answers and the public functions."""

import copy
import dataclasses
import math
import pickle

import chex
import fits
import jax
import jax.numpy as jnp
import linear
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import qngp_jax as qn
from qngp_jax import plot

NOISE = np.random.default_rng(0).normal(size=30)
TIMES = np.arange(30) / 10
LINE = fits.regression(lambda p, t: qn.Normal(p["a"] + p["b"] * t / 10, 1.0))


@pytest.fixture(scope="module")
def fit():
    return fits.fit(y=pd.Series(fits.Y, pd.date_range("2020-01-01", periods=len(fits.Y))))


@pytest.fixture(scope="module")
def line():
    return qn.fit(LINE, {"a": 0.0, "b": 0.0}, 1 + TIMES + NOISE, key=fits.KEY)


def test_states_and_forecasts_are_those_of_the_fits_model_and_data(fit):
    params, count = jax.tree.map(float, fit.params), len(fits.Y)
    mean, covariance = linear.conditional(params, np.append(fits.Y, [np.nan] * 3))
    smoothed, ahead = fit.smooth(num_paths=2), fit.forecast(num_steps=3, level=0.5)
    assert_allclose(smoothed.mean, mean[:count], atol=1e-9)
    assert_allclose(ahead.upper, (mean + 0.67449 * np.diag(covariance).clip(0) ** 0.5)[-3:], 1e-5)
    assert_allclose(fit.filter().log_likelihood, fits.exact(fit.params))
    chex.assert_shape(smoothed.paths, (2, count))
    assert ahead.time[0] == np.datetime64("2020-04-30")
    assert_array_equal(fit.smooth(num_paths=2).paths, smoothed.paths)
    assert (fit.smooth(num_paths=2, key=fits.KEY).paths != smoothed.paths).all()


def test_later_changes_to_the_data_or_to_what_the_model_reads_have_no_effect():
    shift, y = [0.0], 1 + NOISE
    model = fits.regression(lambda p, t: qn.Normal(p["a"] + shift[0], 1.0))
    result = qn.fit(model, {"a": 0.0}, y, key=fits.KEY)
    shift[0], y[:] = 100.0, 50
    assert_allclose(result.filter().residuals, NOISE - NOISE.mean(), atol=1e-3)


def test_a_pickle_leaves_out_the_model_and_says_how_to_supply_it(fit):
    loaded = pickle.loads(pickle.dumps(fit))
    for name in ("filter", "smooth", "forecast"):
        with pytest.raises(ValueError, match=rf"fit\.{name}\(model=model\)"):
            getattr(loaded, name)()
    chex.assert_trees_all_equal(loaded.filter(model=linear.SCALAR), copy.deepcopy(fit).filter())
    assert loaded.derived(lambda p: p["a"]).stderr == fit.derived(lambda p: p["a"]).stderr
    other = dataclasses.replace(linear.SCALAR, observation=lambda p, x, t, u: qn.Normal(x, 2.0))
    with pytest.warns(UserWarning, match="Pass the model that was fitted"):
        loaded.filter(model=other)
    assert len(plot.diagnostics(loaded, model=linear.SCALAR).axes) == 6


def test_the_frame_holds_the_summarys_numbers(fit):
    frame = fit.to_frame(0.9)
    assert list(frame.index) == ["a", "m", "q", "r"]
    assert list(frame.columns) == ["estimate", "std. error", "5%", "95%", "MC error"]
    trees = fit.params, fit.stderr, *fit.intervals(0.9), fit.monte_carlo_error
    assert_array_equal(frame, np.transpose([linear.flat(tree) for tree in trees]))


def test_derived_parameters_are_the_fits_own(fit):
    same = fit.derived(lambda p: p)
    chex.assert_trees_all_close(same.stderr, fit.stderr, rtol=1e-3)
    chex.assert_trees_all_close(same.intervals(0.8), fit.intervals(0.8), rtol=1e-4)
    assert "fixed" in repr(same) and "<table>" in same._repr_html_()


def test_a_derived_ratio_has_the_delta_methods_error_and_positive_limits(fit):
    mle = fits.maximise(fits.exact)[0]
    slope = np.array([0, 1 / mle["q"], -1 / mle["r"]])
    relative = math.sqrt(slope @ fits.covariance_at(mle) @ slope)
    ratio = fit.derived(lambda p: math.exp(np.log(p["q"]) - jnp.log(p["r"])))
    assert_allclose(
        [ratio.value, ratio.stderr], mle["q"] / mle["r"] * np.array([1, relative]), 5e-3
    )
    limits = ratio.value * np.exp(np.array([-1, 1]) * 3.2905 * relative)
    assert_allclose(ratio.intervals(0.999), limits, rtol=5e-3)


def test_functions_that_the_delta_method_does_not_suit(line):
    b, error = float(line.params["b"]), float(line.stderr["b"])
    with pytest.warns(UserWarning, match="far from linear"):
        step = line.derived(lambda p: p["b"] > b + error / 2)
    assert step.stderr > 0 and step.intervals() == (0, 1)
    square = line.derived(lambda p: (p["b"] - b - 0.98 * error) ** 2)
    assert_allclose(square.intervals(), [0, (2.94 * error) ** 2], atol=1e-4)
    with pytest.warns(UserWarning, match="NaN for some"):
        line.derived(lambda p: jnp.sqrt(p["b"] - b + 1.5 * error)).intervals()
    with pytest.raises(ValueError, match="at the estimate"):
        line.derived(lambda p: jnp.log(-p["b"]))
    with pytest.raises(TypeError, match="real numbers"):
        line.derived(lambda p: "b")


def test_what_the_data_determine_has_an_error_though_its_parts_have_none():
    model = fits.regression(
        lambda p, t: qn.Normal(p["a"] * p["b"], 1.0), {"a": qn.positive, "b": qn.positive}
    )
    with pytest.warns(UserWarning, match="Not identifiable"):
        result = qn.fit(model, {"a": 1.0, "b": 2.0}, 5 + NOISE, key=fits.KEY)
    found = result.derived(lambda p: {"product": p["a"] * p["b"], "ratio": p["a"] / p["b"]})
    assert_allclose(found.stderr["product"], 30**-0.5, rtol=0.02)
    assert found.stderr["ratio"] == found.intervals()[1]["ratio"] == np.inf
    with pytest.warns(UserWarning, match="no standard error for 'a', 'b'"):
        ahead = result.forecast(1, parameter_uncertainty=True)
    assert_allclose(ahead.std, (1 + 1 / 30) ** 0.5, rtol=0.03)


def test_a_forecast_with_uncertain_parameters_is_a_regressions_prediction_interval(line):
    design, future = (np.vander(np.arange(*ends) / 10, 2) for ends in ((0, 30), (30, 130)))
    mean = future @ np.linalg.lstsq(design, 1 + TIMES + NOISE)[0]
    std = np.sqrt(1 + np.sum(future @ np.linalg.inv(design.T @ design) * future, axis=1))
    ahead = line.forecast(100, parameter_uncertainty=True)
    assert std[-1] > 2.5
    assert_allclose(ahead.std, std, rtol=0.04)
    assert_allclose((ahead.upper - mean) / std, 1.96, atol=0.15)
    assert_allclose((ahead.mean - mean) / std, 0, atol=0.05)


@pytest.mark.parametrize("method", ["kalman", "lookahead", "bootstrap"])
def test_each_drawn_set_of_parameters_has_its_own_filter(method):
    """With an unknown level the state's error cancels the level's, one step ahead."""
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 3.0),
        lambda p, x, t, u: qn.Normal(0.95 * x, 1.0),
        lambda p, x, t, u: qn.Normal(p["level"] + x, 1.0),
    )
    y, lags = NOISE[:8].cumsum(), np.abs(np.subtract.outer(range(28), range(28)))
    variances = 0.95 ** (2 * np.arange(28)) * (9 - 1 / 0.0975) + 1 / 0.0975
    joint = 0.95**lags * variances[np.minimum.outer(range(28), range(28))] + np.eye(28) + 1e6
    gain = np.linalg.solve(joint[:8, :8], joint[:8, 8:]).T
    std = np.sqrt(np.diag(joint[8:, 8:] - gain @ joint[:8, 8:]))
    result = qn.fit(model, {"level": 0.0}, y, key=fits.KEY)
    result = dataclasses.replace(result, method=method)
    ahead = result.forecast(20, parameter_uncertainty=True, num_particles=500)
    assert_allclose(ahead.std, std, rtol=0.05)
    assert_allclose((ahead.mean - gain @ y) / std, 0, atol=0.06)


def test_uncertain_regimes_with_inputs_and_several_series():
    model = qn.StateSpaceModel(
        lambda p: qn.Categorical([0.5, 0.5]),
        lambda p, k, t, u: qn.Categorical(jnp.eye(2)[k]),
        lambda p, k, t, u: qn.Normal(20 * k + p["b"] * u, 1.0),
    )
    y, u = [NOISE[:4], 20 + NOISE[4:9]], [np.ones(4), np.ones(5)]
    result = qn.fit(model, {"b": 1.0}, y, inputs=u, key=fits.KEY)
    found = result.forecast(future_inputs=np.array([0.0, 9.0]), parameter_uncertainty=True)
    for k, ahead in enumerate(found):
        assert_allclose(ahead.std, [1, 10**0.5], rtol=0.03)
        assert_allclose(ahead.states.probabilities[:, k], 1)


def test_draws_that_the_data_refute_are_left_out_with_a_warning():
    model = fits.regression(lambda p, t: qn.Normal(jnp.exp(p["a"]), 1.0))
    result = qn.fit(model, {"a": 0.0}, NOISE - NOISE.mean() + 0.08, key=fits.KEY)
    with pytest.warns(UserWarning, match="rule out"):
        assert result.forecast(1, parameter_uncertainty=True).std < 1.1


def test_without_standard_errors():
    result = qn.fit(LINE, {"a": 0.0, "b": 0.0}, NOISE, key=fits.KEY, stderr=False)
    assert np.isnan([result.derived(lambda p: p["a"]).stderr]).all()
    with pytest.raises(ValueError, match="stderr=False"):
        result.forecast(1, parameter_uncertainty=True)


def test_the_diagnostics_show_the_residuals_quantiles_and_memory(fit):
    residuals = pd.Series(fit.filter().residuals)
    _, shape, memory, *_ = plot.diagnostics(fit).axes
    quantiles, ordered = scipy.stats.probplot(residuals.dropna(), fit=False)
    assert_allclose(shape.lines[0].get_xydata(), np.column_stack([quantiles, ordered]), atol=0.01)
    bars = [segment[1, 1] for segment in memory.collections[1].get_segments()]
    assert_allclose(bars[:3], [residuals.autocorr(lag) for lag in (1, 2, 3)], atol=0.01)


def test_the_diagnostics_show_every_named_observation():
    model = fits.regression(lambda p, t: dict.fromkeys("az", qn.Normal(p, 1.0)))
    result = qn.fit(model, 0.0, {"a": NOISE, "z": np.sin(TIMES)}, key=fits.KEY)
    figure = plot.diagnostics(result)
    assert [text.get_text() for text in figure.legends[0].texts] == ["a", "z"]
    first_bars = [bars.get_segments()[0][1, 1] for bars in figure.axes[2].collections[1::2]]
    assert first_bars[0] < 0.4 and first_bars[1] > 0.8


def test_a_model_without_process_noise_still_forecasts_that_of_its_observations():
    model = fits.regression(lambda p, t: qn.Poisson(p))
    ahead = qn.forecast(model, 9.0, [8, 11], key=fits.KEY, num_steps=2, method="auto")
    assert_allclose([ahead.mean, ahead.std], [[9, 9], [3, 3]], rtol=0.03)


def test_each_parameter_is_plotted_on_its_own_scale(fit):
    traced = fit.trace._replace(params=fit.trace.params | {"q": 1e6 * fit.trace.params["q"]})
    ax = plot.parameters(dataclasses.replace(fit, trace=traced), names=["a", "q"])
    a, q = (line.get_transform().transform(line.get_xydata())[:, 1] for line in ax.lines)
    assert_allclose(np.ptp(a), np.ptp(q))
    assert ax.bbox.y0 < q.min() < q.max() < a.min() < a.max() < ax.bbox.y1
    assert_array_equal(ax.lines[1].get_ydata(), traced.params["q"])
