"""Backtests, new rows, comparisons, profiles and checks of a fitted model."""

import pickle
import time

import compiles
import fits
import linear
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.signal
import scipy.stats
from fits import KEY, Y

import qngp_jax as qn
from qngp_jax import plot

DATED = pd.Series(Y, pd.date_range("2020-01-01", periods=len(Y)), name="flow")


def floats(fit):
    return {name: float(value) for name, value in fit.params.items()}


def predicted(p, origin, horizon):
    """The mean and deviation of each observation ahead, from the rows before `origin`."""
    mean, covariance = linear.conditional(p, np.append(Y[:origin], [np.nan] * horizon))
    return mean[-horizon:], np.sqrt(np.diag(covariance)[-horizon:])


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [("kalman", 0.02), pytest.param("bootstrap", 0.05, marks=pytest.mark.slow)],
)
def test_a_backtest_scores_the_exact_forecasts(method, tolerance):
    fit = fits.fit(y=DATED, method=method)
    found = fit.backtest(3, "2020-04-10", num_particles=None if method == "kalman" else 10_000)
    mean, std = np.array([predicted(floats(fit), row, 3) for row in range(100, 118)])[..., 2].T
    y, grid = Y[102:], np.linspace(-12, 12, 6001)[:, None]
    crps = scipy.integrate.trapezoid(
        (scipy.stats.norm.cdf(grid, mean, std) - (grid > y)) ** 2, grid, axis=0
    )
    assert found.count.tolist() == [20, 19, 18]
    assert found.log_score[2] == pytest.approx(
        scipy.stats.norm.logpdf(y, mean, std).mean(), tolerance
    )
    assert found.crps[2] == pytest.approx(crps.mean(), tolerance)
    assert found.rmse[2] == pytest.approx(np.mean((y - mean) ** 2) ** 0.5, tolerance)
    assert found.coverage[2] == pytest.approx(np.mean(np.abs(y - mean) < 1.96 * std), abs=0.06)
    assert found.naive.rmse[2] == pytest.approx(np.mean((y - Y[99:117]) ** 2) ** 0.5)
    assert "whole record" in repr(found) and len(found.to_frame()) == 3
    drawn = plot.backtest(pickle.loads(pickle.dumps(found)), horizon=3).lines[1].get_ydata()
    assert drawn[100:] == pytest.approx(mean, abs=tolerance)


def test_with_refits_a_backtest_sees_no_later_row():
    first, second = (
        fits.fit(y=y).backtest(start=80, refit_every=20)._first_series["mean"][80:, 0, 0]
        for y in (Y, np.append(Y[:105], 3 * Y[105:]))
    )
    np.testing.assert_allclose(first[:26], second[:26])
    assert first[25] == pytest.approx(
        predicted(floats(fits.fit(y=Y[:100])), 105, 1)[0][0], abs=0.01
    )


def test_new_rows_one_by_one():
    fit = fits.fit(y=DATED[:100])
    longer = fit.extend(DATED[100:101])
    longer.forecast(2)
    with compiles.compilations() as names:
        for row in range(101, 120):
            (longer := longer.extend(DATED[row : row + 1])).forecast(2)
    assert not names
    assert longer.log_likelihood == pytest.approx(fits.exact(fit.params))
    ahead = longer.forecast(2).to_frame()
    assert ahead.index[0] == pd.Timestamp("2020-04-30")
    assert ahead.iloc[:, 0].to_numpy() == pytest.approx(predicted(floats(fit), 120, 2)[0])
    again = fit.extend(DATED[100:], refit=True)
    assert again.log_likelihood == pytest.approx(fits.fit().log_likelihood, abs=1e-3)
    with pytest.raises(ValueError, match="already run to 2020-04-09"):
        fit.extend(DATED[99:])


def test_fits_of_the_same_data_are_compared():
    full, white = fits.fit(), fits.fit(fixed={"m": 0, "a": 0, "q": 0.5})
    table = qn.compare({"white": white, "full": full}).to_frame()
    assert list(table.index) == ["full", "white"]
    assert table["ΔAIC"].iloc[1] == pytest.approx(white.aic - full.aic)
    with pytest.raises(ValueError, match="different data"):
        qn.compare([full, fits.fit(y=Y + 0.1)])


def test_a_profile_finds_its_own_limits():
    fit = fits.fit()
    for end in fit.profile("a").interval:
        top = fits.maximise(fits.exact, "qr", fits.START | {"a": end})[1]
        assert fit.log_likelihood - top == pytest.approx(1.92, abs=0.06)


def test_smoothed_bands_can_carry_the_parameters_uncertainty():
    fit = fits.fit()
    plain, wide = fit.smooth(), fit.smooth(parameter_uncertainty=True)
    assert 1 < np.mean(wide.std / plain.std) < 1.3
    assert list(fits.fit(y=DATED).smooth().to_frame().index) == list(DATED.index)


MEAN = fits.regression(lambda p, t: qn.Normal(p["m"], p["s"]), {"s": qn.positive})
NOISE = np.random.default_rng(0).normal(size=2000)


def mean_fit(y, **options):
    return qn.fit(MEAN, {"m": 0.5, "s": 2.0}, y, key=KEY, **options)


def test_robust_errors_allow_for_correlated_noise():
    y = scipy.signal.lfilter([1], [1, -0.8], NOISE)
    assert mean_fit(y, stderr="robust").stderr["m"] == pytest.approx(5 / 2000**0.5, rel=0.25)
    assert mean_fit(NOISE, stderr="robust").stderr["m"] == pytest.approx(2000**-0.5, rel=0.15)


@pytest.mark.parametrize(
    ("y", "fault"),
    [
        (NOISE + 0.3 * np.roll(NOISE, 1), "autocorrelation"),
        (NOISE**3, "normality"),
        (NOISE * np.linspace(1, 1.5, 2000), "spread"),
    ],
)
def test_the_summary_names_a_check_that_fails(y, fault):
    fit = mean_fit(y)
    assert not fit.check_residuals().passed and fault in fit.summary()
    assert mean_fit(NOISE).check_residuals().passed


def test_an_input_that_the_model_ignores_shows_in_the_residuals():
    u = np.random.default_rng(1).normal(size=2000)
    assert "input" in mean_fit(NOISE + 0.2 * u, inputs=u).check_residuals().verdict


def test_a_fitted_model_runs_on_new_inputs_without_noise():
    u, p = NOISE[:30, None], linear.VECTOR_PARAMS
    fit = qn.fit(linear.VECTOR, p, linear.data(p, 30, u), inputs=u, key=KEY, fixed=list("ACDQR"))
    wanted = linear.joint(p | {"B": np.array(fit.params["B"])}, 10, -u[:10])[0][20:]
    np.testing.assert_allclose(fit.simulate(-u[:10])[1].ravel(), wanted, atol=1e-9)
    assert fit.simulate()[1].shape == (30, 2)


def test_a_fit_ends_in_time_and_can_go_on():
    options = {"method": "bootstrap", "num_particles": 1000}
    fits.fit(**options)
    start = time.monotonic()
    with pytest.warns(UserWarning, match="max_seconds"):
        fit = fits.fit(**options, tolerance=1e-7, max_seconds=0.5, max_iterations=10**6)
    assert time.monotonic() - start < 20 and not fit.converged
    assert fits.fit(fit.params).converged
