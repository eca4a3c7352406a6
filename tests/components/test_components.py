"""Components and the black-box system, against statsmodels and the truth of simulations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import qngp_jax as qn
from qngp_jax import components as c
from qngp_jax import plot

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
PRICE = RANDOM.normal(size=60)
Y = RANDOM.normal(0.2, 0.5, 60).cumsum() + np.tile([2, 0, -1.5, -0.5], 15) + 0.8 * PRICE
Y += RANDOM.normal(0, 0.7, 60)
GAPPY = np.where(np.isin(np.arange(60), [1, 30]), np.nan, Y)
BASIC = c.model(c.trend() + c.seasonal(4))
BASIC_PARAMS = {"sigma_noise": 0.7, "sigma_level": 0.5, "sigma_slope": 0.1, "sigma_seasonal": 0.2}
LEVEL = {"sigma_noise": 0.7, "sigma_level": 0.5}


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def theirs(level="llevel", y=GAPPY, **form):
    return UnobservedComponents(y, level, use_exact_diffuse=True, **form)


def variances(params):
    return [value**2 if name.startswith("sigma") else value for name, value in params.items()]


def waves(period, count):
    return {"freq_seasonal": [{"period": period, "harmonics": count}]}


# The parameters are in statsmodels' order. The last number counts the diffuse states.
@pytest.mark.parametrize(
    ("parts", "params", "form", "count"),
    [
        pytest.param(
            c.trend() + c.seasonal(4),
            BASIC_PARAMS,
            {"level": "lltrend", "seasonal": 4},
            5,
            id="dummy",
        ),
        pytest.param(
            c.level() + c.seasonal(7.5, harmonics=2) + c.regression("price"),
            LEVEL | {"sigma_seasonal": 0.2, "price": 0.8},
            waves(7.5, 2) | {"exog": PRICE},
            5,
            id="harmonic and regression",
        ),
        slow(
            c.trend(drifts=False) + c.seasonal(4, drifts=False) + c.seasonal(9, harmonics=1),
            LEVEL | {"sigma_seasonal_9": 0.2},
            waves(9, 1) | {"level": "lldtrend", "seasonal": 4, "stochastic_seasonal": False},
            7,
            id="two seasons",
        ),
    ],
)
def test_structural_likelihoods(parts, params, form, count):
    inputs = {"price": PRICE} if "exog" in form else None
    value = qn.log_likelihood(c.model(parts), params, GAPPY, inputs=inputs, method="kalman")
    expected = theirs(**form).loglike(variances(params)) + count / 2 * np.log(2 * np.pi)
    assert_allclose(value, expected, atol=1e-6)


def test_a_cycle_starts_from_its_stationary_law():
    params = LEVEL | {"sigma_cycle": 0.4, "cycle_period": 9.0, "cycle_damping": 0.8}
    other = theirs(cycle=True, damped_cycle=True, stochastic_cycle=True)
    start = type(other.ssm.initialization)(3)
    start.set(0, "diffuse")
    start.set((1, 3), "stationary")
    other.ssm.initialization = start
    expected = other.loglike(variances(params | {"cycle_period": 2 * np.pi / 9}))
    value = qn.log_likelihood(c.model(c.level() + c.cycle()), params, GAPPY, method="kalman")
    assert_allclose(value, expected + np.log(2 * np.pi) / 2, atol=1e-6)


@pytest.mark.slow
def test_a_damped_trend_and_a_drifting_coefficient():
    model = c.model(c.trend(damped=True) + c.regression("price", drifts=True))
    params = LEVEL | {"sigma_slope": 0.2, "damping": 0.8, "sigma_price": 0.1}
    value = qn.log_likelihood(model, params, Y, inputs={"price": PRICE}, method="kalman")
    t, design = np.arange(60), np.column_stack([np.ones(60), PRICE])
    slopes, sums = 0.2**2 / (1 - 0.8**2) * 0.8 ** abs(t - t[:, None]), np.tri(60, k=-1)
    walks = np.minimum.outer(t, t) * (0.5**2 + 0.1**2 * np.outer(PRICE, PRICE))
    covariance = walks + sums @ slopes @ sums.T + 0.7**2 * np.eye(60)
    information = design.T @ (weighted := np.linalg.solve(covariance, design))
    mean = design @ np.linalg.solve(information, weighted.T @ Y)
    expected = scipy.stats.multivariate_normal.logpdf(Y, mean, covariance)
    assert_allclose(value, expected - np.linalg.slogdet(information / (2 * np.pi))[1] / 2)


@pytest.mark.parametrize(
    ("order", "season", "params"),
    [
        pytest.param(
            (1, 1, 1),
            (1, 1, 1, 4),
            {"ar": [0.5], "ma": [-0.3], "seasonal_ar": [0.2], "seasonal_ma": [-0.6]},
            id="seasonal",
        ),
        slow((2, 0, 1), None, {"mean": 5.0, "ar": [0.5, 0.3], "ma": [0.4]}, id="stationary"),
        slow((0, 2, 2), None, {"mean": 0.1, "ma": [-0.9, 0.2]}, id="twice differenced"),
    ],
)
def test_arima_has_the_likelihood_of_the_differences(order, season, params):
    model = c.model(c.arima(*order, seasonal=season, mean="mean" in params), None)
    given = {name: np.array(value) for name, value in params.items()} | {"sigma_arima": 1.3}
    value = qn.log_likelihood(model, given, Y, method="kalman")
    changes = np.diff(Y if season is None else Y[4:] - Y[:-4], order[1]) - params.get("mean", 0)
    other = SARIMAX(
        changes, order=(order[0], 0, order[2]), seasonal_order=season and (1, 0, 1, 4), tolerance=0
    )
    coefficients = [params[name] for name in params if name != "mean"]
    assert_allclose(value, other.loglike(np.hstack([*coefficients, 1.3**2])), atol=1e-6)


@pytest.mark.slow
def test_a_fit_from_no_start_has_the_estimates_of_statsmodels():
    model = c.model(c.level() + c.seasonal(4, drifts=False) + c.regression("price"))
    fit = qn.fit(model, None, GAPPY, inputs=pd.DataFrame({"price": PRICE}), key=KEY)
    other = theirs(seasonal=4, stochastic_seasonal=False, exog=PRICE).fit(disp=False)
    assert fit.converged
    assert_allclose(fit.log_likelihood, other.llf + 2 * np.log(2 * np.pi), atol=0.01)
    expected = np.append(np.sqrt(other.params[:2]), other.params[2])
    for name, value in zip([*LEVEL, "price"], expected, strict=True):
        assert abs(fit.params[name] - value) < fit.stderr[name] / 20


@pytest.mark.slow
def test_counts_with_a_trend_and_a_season():
    random, season = np.random.default_rng(0), np.tile([0.5, 0.0, -0.4, -0.1], 30)
    level = 3 + random.normal(0.01, 0.1, 120).cumsum()
    y = random.poisson(np.exp(level + season))
    parts = c.trend(drifts=False) + c.seasonal(4, drifts=False)
    fit = qn.fit(c.model(parts, lambda p, s, t, u: qn.Poisson(jnp.exp(s))), None, y, key=KEY)
    assert fit.converged and fit.method == "lookahead"
    assert abs(fit.params["sigma_level"] - 0.1) < 3 * fit.stderr["sigma_level"] < 0.06
    found = fit.smooth()
    for name, truth in {"level": level, "seasonal": season}.items():
        assert np.abs((found.mean[name] - truth) / found.std[name]).max() < 4
        assert found.std[name].max() < 0.2


def test_the_plot_shows_the_decomposition():
    ax = plot.states(qn.smooth(BASIC, BASIC_PARAMS, GAPPY, key=KEY, method="kalman"))
    other = theirs("lltrend", seasonal=4).smooth(variances(BASIC_PARAMS))
    shown = {own.get_ylabel(): own.lines[0].get_ydata() for own in ax.figure.axes}
    expected = {"level": other.level, "seasonal": other.seasonal, "slope": other.trend}
    assert shown.keys() == expected.keys()
    for name, part in expected.items():
        assert_allclose(shown[name], part.smoothed, atol=1e-6)


def test_the_plot_shows_components_that_hide_no_state():
    params = LEVEL | {"sigma_slope": 0.1}
    ax = plot.states(qn.particle_filter(c.model(c.trend()), params, Y, key=KEY, method="kalman"))
    assert [own.get_ylabel() for own in ax.figure.axes] == ["level", "slope"]


def test_arima_has_a_start_though_gaps_spoil_every_difference():
    y = np.where(np.arange(60) % 2, Y, np.nan)
    start = c.model(c.arima(1, 1, 0, mean=True), None).start([(y, None)])
    assert np.isfinite(np.hstack(list(start.values()))).all() and start["sigma_arima"] > 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: c.seasonal(1), "`period`"),
        (lambda: c.cycle(1.5), "`period`"),
        (lambda: c.arima(seasonal=(0, 1, 1, 1)), "`period`"),
        (lambda: c.seasonal(12, harmonics=7), "`harmonics`"),
        (lambda: c.model(c.level() + c.trend()), "a trend has a level of its own"),
        (lambda: c.model(c.level(drifts=False), None), "Nothing in this model is random"),
    ],
)
def test_a_bad_component_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("has_start", [False, True])
@pytest.mark.parametrize(
    ("parts", "y", "inputs", "message"),
    [
        (c.regression("price"), Y, {"cost": PRICE}, r"'price'.*no such column.*'cost'"),
        (c.regression("price"), Y, None, r"'price'.*no such column"),
        (c.regression("price"), Y, {"price": np.full(60, 3.0)}, "'price'.*constant beside a level"),
        (c.seasonal(12), Y[:10], None, "10 observed rows, which is too few.*12"),
    ],
    ids=["unknown column", "no inputs", "constant", "short"],
)
def test_bad_data_name_the_cause(parts, y, inputs, message, has_start):
    start = LEVEL | {"price" if len(y) == 60 else "sigma_seasonal": 0.2} if has_start else None
    with pytest.raises(ValueError, match=message):
        qn.fit(c.model(c.level() + parts), start, y, inputs=inputs, key=KEY)


def test_an_unknown_column_is_named_outside_a_fit_too():
    model, inputs = c.model(c.level() + c.regression("price")), {"cost": PRICE}
    with pytest.raises(ValueError, match=r"'price', which is not among.*inputs"):
        qn.log_likelihood(model, LEVEL | {"price": 1.0}, Y, inputs=inputs, method="kalman")


def test_a_column_beyond_the_last_is_refused():
    model, inputs = c.model(c.level() + c.regression(2)), np.column_stack([PRICE, PRICE**2])
    with pytest.raises(ValueError, match=r"column 2.*only 2"):
        qn.log_likelihood(model, LEVEL | {"beta_2": 1.0}, Y, inputs=inputs, method="kalman")


A = np.array([[0.7, 0.4, 0], [-0.4, 0.7, 0], [0, 0, -0.5]])
B, C = np.array([[1, 0.2], [0, 1], [0.8, -1]]), np.array([[1, 0, 0.5], [0.3, 1, -1]])
D, FREQUENCIES = np.array([[0.5, 0], [0, -0.2]]), np.linspace(0, np.pi, 7)


def record(outputs=2):
    random = np.random.default_rng(0)
    u = random.normal(1, 1, (400, 2))
    drives = np.hstack([u, random.normal(0, 0.05, (400, 3))])
    system = A, np.hstack([B, np.eye(3)]), C, np.pad(D, [(0, 0), (0, 3)]), 1
    y = scipy.signal.dlsim(system, drives, x0=[3, -2, 1])[1] + random.normal(4, 0.1, (400, 2))
    return y[:, :outputs], u


def assert_recovered(params, outputs=2):
    """The noise is a tenth of the inputs, so 400 rows leave errors of about 0.01 to 0.03."""
    system = qn.models.linear(3)
    assert_allclose(system.poles(params), np.sort_complex(np.linalg.eigvals(A)), atol=0.03)
    gains = [(C @ np.linalg.solve(np.exp(1j * w) * np.eye(3) - A, B) + D) for w in FREQUENCIES]
    found = system.frequency_response(params, FREQUENCIES)
    assert_allclose(found, np.array(gains)[:, :outputs], atol=0.1)


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_subspace_start_is_near_the_system(outputs):
    assert_recovered(qn.models.linear(3).start([record(outputs)]), outputs)


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [1, 2])
def test_a_black_box_fit_recovers_the_system(outputs):
    y, u = record(outputs)
    fit = qn.fit(qn.models.linear(3), None, y, inputs=u, key=KEY)
    assert fit.converged and fit.method == "kalman"
    assert_recovered(fit.params, outputs)
    assert (np.abs(fit.params["offset"] - 4) < 4 * fit.stderr["offset"]).all()


def test_the_black_box_refuses_a_dict_of_outputs():
    with pytest.raises(TypeError, match="array or a data frame"):
        qn.fit(qn.models.linear(1), None, {"a": Y, "b": PRICE}, key=KEY)


@pytest.mark.slow
def test_a_black_box_without_inputs():
    """An ARMA(2, 1), whose roots have a standard error of about 0.03 in each part."""
    y = 5 + scipy.signal.lfilter(
        [1, 0.3], [1, -1.2, 0.7], np.random.default_rng(0).normal(size=400)
    )
    fit = qn.fit(system := qn.models.linear(2), None, y, key=KEY)
    assert fit.converged
    assert_allclose(system.poles(fit.params), np.sort_complex(np.roots([1, -1.2, 0.7])), atol=0.1)


@pytest.mark.parametrize("ar", [[0.66, -0.17], [0.5, -0.2, 0.1]])
def test_the_gradient_is_right_where_states_mirror_each_other(ar):
    model = c.model(c.level(drifts=False) + c.arima(len(ar), 0, 0), None)

    def value(sigma):
        return qn.log_likelihood(
            model, {"ar": np.array(ar), "sigma_arima": sigma}, Y, method="auto"
        )

    for sigma in np.linspace(0.95, 0.951, 5):
        slope = (value(sigma + 1e-5) - value(sigma - 1e-5)) / 2e-5
        assert_allclose(jax.grad(value)(sigma), slope, 1e-6)


def test_counts_on_diffuse_states_without_noise_do_not_overflow(float32):
    model = c.model(c.trend(drifts=False), lambda p, signal, t, u: qn.Poisson(jnp.exp(signal)))
    y = np.random.default_rng(0).poisson(np.exp(1 + np.arange(70) / 50))
    found = qn.log_likelihood(model, {"sigma_level": 1e-3}, y, key=KEY, method="lookahead")
    levels, slopes = np.meshgrid(np.linspace(0, 2, 101), np.linspace(0, 0.04, 101))
    rates = np.exp(levels[..., None] + slopes[..., None] * np.arange(70))
    exact = np.exp(scipy.stats.poisson.logpmf(y, rates).sum(axis=2)).sum() * 0.02 * 0.0004
    assert abs(found - np.log(exact)) < 0.05


REGRESSION = c.model(c.level() + c.regression("price"))


def test_robust_errors_do_not_depend_on_a_regressors_level():
    errors = [
        qn.fit(REGRESSION, None, Y, inputs={"price": u}, key=KEY, stderr="robust").stderr["price"]
        for u in (PRICE, PRICE + 100)
    ]
    assert_allclose(*errors, 0.01)


def test_an_old_estimate_is_not_taken_for_the_top_of_a_longer_record():
    y, u = Y + PRICE * (np.arange(60) > 30), {"price": PRICE}
    whole = qn.fit(REGRESSION, None, y, inputs=u, key=KEY)
    part = qn.fit(REGRESSION, None, y[:30], inputs={"price": PRICE[:30]}, key=KEY)
    longer = part.extend(y[30:], {"price": PRICE[30:]})
    assert_allclose(longer.profile("price").interval, whole.profile("price").interval, 0.01)
    with pytest.warns(UserWarning, match="refit=True"):
        qn.compare([whole, longer])


def test_a_misspelt_start_is_refused():
    with pytest.raises(ValueError, match="'sigma_levl', which the model never uses.*sigma_level"):
        qn.fit(REGRESSION, {"sigma_levl": 1.0}, Y, inputs={"price": PRICE}, key=KEY)


@pytest.mark.parametrize("noise", [False, True])
def test_a_fitted_model_runs_from_the_first_state_that_the_record_shows(noise):
    fit = qn.fit(REGRESSION, None, Y + 100, inputs={"price": PRICE}, key=KEY)
    states, y = fit.simulate(noise=noise)
    assert_allclose(states["level"][0], fit.smooth().mean["level"][0])
    assert abs(y[0] - Y[0] - 100) < 6


def test_results_by_id_make_one_table():
    table = pd.DataFrame({"shop": np.repeat(["b", "a"], 30), "sales": Y})
    fit = qn.fit(c.model(c.level()), None, table, by="shop", key=KEY)
    fit = fit.extend(pd.DataFrame({"shop": ["a"], "sales": [12.0]}), by="shop")
    for one in (smoothed := fit.smooth()):
        pd.testing.assert_frame_equal(smoothed.to_frame().loc[one.id], one.to_frame(), False, False)
    with pytest.warns(UserWarning, match="1 did not converge"):
        each = qn.fit_each(c.model(c.level()), None, {"a": Y, "b": np.inf * Y}, key=KEY)
    assert each.to_frame().loc[("a", "sigma_level"), "estimate"] == each[0].params["sigma_level"]
    with pytest.raises(ValueError, match="was not fitted"):
        each[1].forecast(num_steps=1)


@pytest.mark.parametrize("start", ["2011Q1", "1 Jan 2011", "2011-01", pd.Period("2011Q1")])
def test_a_backtest_starts_from_a_date_in_any_spelling(start):
    y = pd.Series(Y, pd.period_range("2000Q1", periods=60, freq="Q"))
    fit = qn.fit(c.model(c.level()), None, y, key=KEY)
    pd.testing.assert_frame_equal(*(fit.backtest(start=own).to_frame() for own in (start, 44)))


def test_a_fit_without_time_to_climb_has_the_likelihood_of_its_start():
    with pytest.warns(UserWarning):
        fit = qn.fit(model := c.model(c.level()), LEVEL, Y, key=KEY, max_seconds=1e-6)
    assert_allclose(fit.log_likelihood, qn.log_likelihood(model, LEVEL, Y, method="auto"))


def test_a_live_filter_says_that_it_lacks_the_fits_precision(float32):
    with pytest.warns(UserWarning, match="float64"):
        fit = qn.fit(model := c.model(c.level()), None, Y + 1e8, key=KEY)
    with pytest.warns(UserWarning) as caught:
        qn.online_filter(model, fit.params)
    assert "jax_enable_x64" in str(caught[0].message)


COUNTS = c.model(
    c.level() + c.regression("price"), lambda p, signal, t, u: qn.Poisson(jnp.exp(signal))
)
SALES = np.random.default_rng(1).poisson(np.exp(3 + Y / 10))


@pytest.mark.slow
def test_robust_errors_from_particles_do_not_depend_on_it_either():
    def errors(seed):
        random = np.random.default_rng(seed)
        y = random.poisson(np.exp(3 + random.normal(0, 0.1, 60).cumsum() + 0.1 * PRICE))
        return [
            qn.fit(COUNTS, None, y, inputs={"price": u}, key=KEY, stderr=kind).stderr["price"]
            for u, kind in ((PRICE, True), (PRICE, "robust"), (PRICE + 10, "robust"))
        ]

    usual, centred, shifted = np.transpose(list(map(errors, range(8))))
    assert_allclose(centred, shifted, 0.05)
    # The model is right, so they differ only by Student's quantile for seven stretches.
    assert_allclose(
        np.mean((centred / usual) ** 2) ** 0.5, scipy.stats.t.isf(0.025, 6) / 1.96, 0.25
    )


def test_counts_on_components_go_live_from_where_a_record_ends():
    p, u = {"sigma_level": 0.1, "price": 0.08}, {"price": PRICE}
    with pytest.raises(ValueError, match="no point at which"):
        qn.log_likelihood(COUNTS, p, SALES, inputs=u, method="extended")
    with pytest.raises(ValueError, match="where the fit's filter ended.$"):
        qn.online_filter(COUNTS, p).init(KEY)
    past = {"inputs": {"price": PRICE[:-1]}, "future_inputs": {"price": PRICE[-1:]}, "key": KEY}
    now = qn.forecast(COUNTS, p, SALES[:-1], method="lookahead", **past).states
    first = jax.tree.map(lambda mean, std: qn.Normal(mean[0], std[0]), now.mean, now.std)
    online = qn.online_filter(dataclasses.replace(COUNTS, initial=lambda p: first), p)
    found = online.update(online.init(KEY), SALES[-1], {"price": PRICE[-1]})[1]
    whole = qn.smooth(COUNTS, p, SALES, inputs=u, key=KEY, method="lookahead")
    assert abs(found.mean["level"] - whole.mean["level"][-1]) < 0.2 * found.std["level"]


def test_new_rows_must_follow_in_a_column_of_times():
    table = pd.DataFrame({"shop": np.repeat(["b", "a"], 30), "time": np.arange(60), "sales": Y})
    fit, row = qn.fit(c.model(c.level()), None, table, by="shop", key=KEY), table[-1:]
    longer = fit.extend(row.assign(time=60))
    for old, new in ((fit, table), (longer, row.assign(time=60))):
        with pytest.raises(ValueError, match="series 'a', whose data already run to"):
            old.extend(new)
    assert longer.extend(row.assign(time=61), refit=True).num_observations == 62


def test_new_rows_take_their_day_and_month_from_the_record():
    days = pd.date_range("2023-01-03", periods=60).strftime("%d/%m/%Y")
    table = pd.DataFrame({"day": days, "sales": Y})
    fit = qn.fit(c.model(c.level()), None, table[:58], key=KEY)
    assert fit.extend(table[:57:-1]).log_likelihood == fit.extend(Y[58:]).log_likelihood
    with pytest.raises(ValueError, match="already run to"):
        fit.extend(table[57:58])


def test_a_column_of_times_that_runs_backwards_is_named():
    model = c.model(c.level(), lambda p, signal, t, u: {"sales": qn.Normal(signal, 1.0)})
    table = pd.DataFrame({"Year": np.arange(2020, 1960, -1), "sales": Y})
    with pytest.warns(UserWarning, match="'Year' of `y` runs backwards"):
        qn.log_likelihood(model, {"sigma_level": 1.0}, table, method="auto")
