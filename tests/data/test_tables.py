"""Tables, dates and large numbers, through the Kalman filter so that results are exact."""

import datetime
import decimal
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qngp_jax as qn
from qngp_jax import plot
from qngp_jax.data import dates, tables

KEY = jax.random.key(0)
Y, U = np.random.default_rng(0).normal(size=(2, 12)).round(2)
DAYS = pd.date_range("2020-01-01", periods=12)
FRAME = pd.DataFrame({"y": Y, "u": U}, DAYS)


def model(effect=lambda u: u, size=()):
    return qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(0.8 * x, 0.5),
        lambda p, x, t, u: qn.Normal(jnp.full(size, x + (0 if u is None else effect(u))), 0.5),
    )


def value(y, inputs=None, model=model(), params=()):  # noqa: B008
    return float(qn.kalman_filter(model, params, y, inputs=inputs).log_likelihood)


def forms(frame):
    flat = frame.reset_index(names="day")
    days = flat.assign(day=[day.date() for day in frame.index])
    array = xr.DataArray(frame, dims=("day", "kind"))
    return [
        frame,
        flat,
        days,
        frame.to_period("D"),
        frame.tz_localize("Europe/Oslo"),
        frame.set_axis(frame.index.strftime("%Y-%m-%d")),
        frame.map(lambda v: decimal.Decimal(str(v))),
        pl.from_pandas(flat),
        pl.from_pandas(days).lazy(),
        pl.from_pandas(days).cast({pl.Float64: pl.Decimal(10, 2)}),
        pa.table(days),
        pa.record_batch(flat),
        array,
        array.T,
        frame.to_xarray(),
    ]


def test_every_kind_of_table_in_any_order_gives_the_sorted_result():
    pair, by_name = model(size=2), model(lambda u: u["u"])
    for frame in (FRAME, FRAME[::-1], FRAME.sample(frac=1, random_state=0)):
        for table in forms(frame):
            assert value(table, model=pair) == value(np.c_[Y, U], model=pair)
            assert value(frame.y.to_numpy(), table, by_name) == pytest.approx(value(Y, U))
        for y, u in zip(forms(frame[["y"]]), forms(FRAME[["u"]]), strict=True):
            assert value(y, u) == value(y, frame.u.to_numpy()) == value(Y, U)


def test_single_columns_with_gaps():
    gapped = [None, *Y[1:].tolist()]
    columns = [pl.Series(gapped), pa.array(gapped), pa.chunked_array([gapped[:5], gapped[5:]])]
    columns.append(xr.DataArray(np.array(gapped, float)))
    columns.append(pd.DataFrame({("Close", "A"): gapped}))
    assert {value(column) for column in columns} == {value(gapped)}


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pd.DataFrame({"site": "A", "y": Y}), "Column 'site' of `y`.*'A' at index 0.*Leave it"),
        (pl.DataFrame({"flow": ["1", "2,5"]}), "'flow'.*'2,5' at index 1.*decimal"),
        (pd.Series(["1.5", "n/a"], name="flow"), "'flow'.*'n/a' at index 1"),
        (pd.Series(DAYS), "Make dates the index"),
        (np.ones(3) * 1j, "real numbers"),
        (pd.Series([1, 2], pd.to_datetime(["2020", None])), "no date at index 1"),
    ],
)
def test_what_is_no_number_is_named(y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        value(y)


def index_dates(index):
    return tables.read("y", pd.Series(0.0, index)).dates


HOURS = pd.date_range("2021-03-20", periods=400, freq="h", tz="Europe/Oslo")
REGULAR = {
    **{
        freq: pd.date_range("2020-01-31", periods=40, freq=freq)
        for freq in ["D", "B", "W", "4W", "MS", "ME", "QE", "QS", "YS", "YE", "15min", "bh"]
    },
    "hours, as clocks change": HOURS,
    "days, as clocks change": pd.date_range("2021-03-20", periods=40, tz="Europe/Oslo"),
    "mid-month": pd.date_range("2020", periods=40, freq="MS") + pd.Timedelta(days=14),
    "durations": pd.timedelta_range(0, periods=40, freq="10ms"),
}


@pytest.mark.parametrize("name", REGULAR)
def test_regular_dates_pass_go_on_and_show_their_gaps(name):
    index = REGULAR[name]
    whole = index_dates(index)
    assert dates.irregularity("y", whole) is None
    assert_array_equal(dates.following(whole[:-9], 9), whole.local[-9:])
    first = dates.shown(whole.local[11])
    assert f"repeats the date {first}" in dates.irregularity(
        "y", index_dates(index.insert(11, index[11]))
    )
    if name != "B":  # where it is a holiday
        assert f"no row for {first} (2 " in dates.irregularity(
            "y", index_dates(index.delete([11, 21]))
        )


def test_trading_days_and_irregular_times_pass():
    rng, business = np.random.default_rng(0), pd.bdate_range("2001", periods=500)
    passing = [
        business.delete([3, 60, 61, 180, 181, 182, 183, 250]),
        pd.date_range("2020", periods=30, freq="BME"),
        pd.to_datetime(rng.exponential(1e5, 50).cumsum(), unit="s"),
        pd.to_datetime(np.arange(50) * 60 + rng.normal(size=50), unit="s"),
    ]
    assert [dates.irregularity("y", index_dates(index)) for index in passing] == [None] * 4
    assert "no row" in dates.irregularity("y", index_dates(business.delete(range(100, 130))))


def test_warnings_of_dates_name_the_first_and_the_remedy():
    some = FRAME.drop(DAYS[[4, 8]])
    with pytest.warns(UserWarning, match="no row for 2020-01-05.*asfreq") as caught:
        value(some.y)
    assert caught[0].filename == __file__
    assert np.isfinite(value(some.y, some.index.day))  # the model is told the times
    with pytest.warns(UserWarning, match="`inputs` is dated 2020-01-02.*`y` has 2020-01-01"):
        value(FRAME.y, FRAME.u.shift(freq="D"))


def test_forecasts_and_plots_go_by_the_dates():
    y, later = FRAME.y[::-1], pd.date_range("2020-01-13", periods=3)
    options = {"key": KEY, "method": "kalman", "inputs": FRAME.u}
    filtered = qn.particle_filter(model(), (), y, **options)
    ahead = qn.forecast(model(), (), y, future_inputs=[1, 2, 3.5], **options)
    for axes in (plot.states(filtered), plot.residuals(filtered)):
        assert_array_equal(axes.lines[0].get_xdata(), DAYS)
    for past in (y, Y):
        observed, predicted = plot.forecast(ahead, past).lines
        assert_array_equal(observed.get_data()[0], DAYS)
        assert_array_equal(observed.get_data()[1], Y)
        assert_array_equal(predicted.get_xdata(), later)
    assert_array_equal(plot.states(ahead).lines[0].get_xdata(), later)
    future = pd.Series([1, 2, 3.5], later)
    assert_allclose(
        qn.forecast(model(), (), y, future_inputs=future[::-1], **options).mean, ahead.mean
    )
    with pytest.warns(UserWarning, match="`future_inputs` is dated 2020-01-15"):
        qn.forecast(model(), (), y, future_inputs=future.shift(2, freq="D"), **options)


def test_simulated_rows_stand_beside_their_dated_inputs():
    forwards, backwards = (
        qn.simulate(model(), (), key=KEY, inputs=u) for u in (FRAME.u, FRAME.u[::-1])
    )
    assert_array_equal(forwards[1], backwards[1][::-1])


def test_whole_inputs_do_not_truncate_those_of_another_series():
    results = qn.kalman_filter(model(), (), [Y, Y], inputs=[np.arange(12), U])
    assert results[1].log_likelihood == value(Y, U)


def test_large_numbers_are_kept_or_their_loss_is_named(float32):
    right, billions = pytest.approx(value(Y), abs=1e-3), model(lambda u: u / 1e9)
    assert value(Y + 7.8, np.full(12, 7_800_000_000), billions) == right
    start = int(datetime.datetime(2024, 1, 1).timestamp())
    seconds = start + 7 * np.arange(12)
    assert value(Y + 7 * np.arange(12), seconds, model(lambda u: u - start)) == right
    assert value(Y - 3, np.full(12, 2, np.uint8), model(lambda u: u - 5)) == right
    for inputs in (seconds.astype(float), seconds + 0.5, seconds * 1000):
        with pytest.warns(UserWarning, match=r"`inputs` loses .* becomes .*x64"):
            value(Y, inputs, billions)
    with pytest.warns(UserWarning, match="`y` loses .*20000001 becomes 20000000"):
        value([20_000_001, *range(11)])
    with pytest.warns(UserWarning, match=r"`params\['n'\]` loses"):
        value(Y, params={"n": 7_800_000_001})
    assert value(Y, params={"vague": 1e12, "modulus": 2.1e11}) == right
    with pytest.raises(ValueError, match="`inputs` holds 1e.50, which is infinite"):
        value(Y, np.full(12, 1e50))
    assert qn.Poisson(np.int64(7_800_000_000)).rate == 7.8e9


SPELLINGS = [
    *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S-05:00", "%Y/%m/%d", "%Y%m%d", "%G-W%V-%u"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%Y %I:%M %p", "%d %b %Y", "%B %d, %Y", "%d-%b-%y"),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_in_any_spelling_order_and_container(spelling):
    days, random = pd.date_range("2024-01-05", periods=12), np.random.default_rng(1)
    frame = pd.DataFrame({"day": days.strftime(spelling), "y": Y}).iloc[random.permutation(12)]
    text = frame.to_csv(index=False) + ",\n,\n"
    saved = pd.read_csv(io.StringIO(text), dtype={"day": str})
    held = [saved, saved.set_index("day"), pl.from_pandas(frame), pa.table(frame.to_dict("list"))]
    for table in [*held, frame.astype({"day": "category"}).set_index("day").y]:
        found = qn.kalman_filter(model(), (), table)
        assert found.log_likelihood == value(Y)
        assert_array_equal(found.time, days)


@pytest.mark.parametrize("spelling", ["%y/%m/%d", "%y-%m-%d", "%d/%m/%y", "%m-%d-%y"])
def test_a_short_year_is_found_in_either_place(spelling):
    days, random = pd.date_range("2024-01-05", periods=90), np.random.default_rng(0)
    uneven = np.sort(random.choice(90, 30, replace=False))
    for rows in (np.arange(90)[::-1], uneven, random.permutation(uneven)):
        assert_array_equal(index_dates(days[rows].strftime(spelling)).local, days[rows])


def test_shuffled_months_with_a_gap_keep_their_year_last():
    months = pd.date_range("2020-01-15", periods=60, freq=pd.DateOffset(months=1))
    months = months[np.random.default_rng(0).permutation(60)[:55]]
    assert_array_equal(index_dates(months.strftime("%d/%m/%y")).local, months)


def test_offsets_that_have_changed_foretell_the_next_change():
    hours = pd.date_range("2024-03-30", "2024-10-27 04:00", freq="h", tz="Europe/Berlin")
    past = index_dates(pd.Index([hour.isoformat() for hour in hours[:-6]]))
    assert_array_equal(dates.following(past, 6), hours[-6:].tz_localize(None))


def test_periods_as_text_and_other_kinds_of_index():
    months, quarters = (pd.date_range("2020", periods=14, freq=freq) for freq in ("MS", "QS"))
    for spelling in ("%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%YM%m", "%d/%m/%Y"):
        assert_array_equal(index_dates(months.strftime(spelling)).local, months)
    assert_array_equal(index_dates(quarters.to_period().astype(str)).local, quarters)
    levels = pd.MultiIndex.from_arrays([["site"] * 14, months])
    for index in (levels, pd.interval_range(months[0], periods=14, freq="MS")):
        assert_array_equal(index_dates(index).local, months)
    mixed = index_dates(pd.Index([hour.isoformat() for hour in HOURS]))
    assert_array_equal(mixed.instants, index_dates(HOURS).instants)


def test_labels_that_only_look_like_dates_are_labels():
    for labels in (
        ["2010-11", "2011-12", "2012-13"],
        ["1-2", "1-3", "1-4"],
        ["May", "June", "Jan"],
    ):
        assert index_dates(pd.Index(labels)) is None
    assert index_dates(pd.Index(["10.5", "1234-56-78", "20241350"])) is None


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DAYS.strftime("%d/%m/%Y"), "which number is the day"),
        ([*DAYS[:-1].astype(str), "total"], "'total' is none"),
        (np.arange(2020, 2008, -1), "not in increasing order"),
        (pd.Index(-np.arange(12.0), name="hours"), "not in increasing order"),
    ],
)
def test_an_index_that_is_not_understood_gets_a_warning(index, message):
    with pytest.warns(UserWarning, match=message):
        assert value(pd.Series(Y, index)) == value(Y)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range(end="2024-03-31 04:00", periods=43, freq="h", tz="Europe/London"),
        pd.date_range(end="2024-10-27 02:00", periods=43, freq="30min", tz="Europe/London"),
        pd.date_range(end="2024-04-02 09:00", periods=43, tz="Europe/London"),
        pd.date_range(end="2025-03-31", periods=43, freq="BME"),
        pd.date_range(end="2025-03-31", periods=43, freq="BQS"),
    ],
    ids=lambda index: index.freqstr,
)
def test_forecast_dates_follow_the_calendar_with_or_without_a_frequency(index):
    frame = pd.DataFrame({"y": np.zeros(39)}, index[:-4])
    for table in (frame, frame[::-1], pl.from_pandas(frame.reset_index())):
        past = tables.read("y", table).dates
        assert_array_equal(dates.following(past[past.order()], 4), index[-4:].tz_localize(None))


def test_a_gap_stays_a_gap_in_every_container():
    gapped, pair = [1.0, None, 2.0, None, 9.0], model(size=2)
    columns = [pa.array(gapped).dictionary_encode(), pd.Series(gapped, dtype="category")]
    assert {value(column) for column in columns} == {value(gapped)}
    masked = np.ma.masked_equal([[1.0, 2], [-99, -99], [3, -99]], -99)
    rows = [list(masked), [[1, 2], None, [3, None]], pa.array([[1.0, 2], None, [3, None]])]
    assert {value(y, model=pair) for y in rows} == {value(masked, model=pair)}


def test_columns_that_are_not_used_cannot_matter(float32):
    by_name = model(lambda u: u["u"])
    cluttered = FRAME.assign(note="text", gaps=np.nan, stamp=1.7e9 + 0.5 + np.arange(12))
    cluttered = pd.concat([cluttered, cluttered.note], axis=1)
    assert (
        value(Y, cluttered, by_name) == value(Y, {"u": U, "other": ["a"]}, by_name) == value(Y, U)
    )
    options = {"key": KEY, "method": "kalman", "inputs": cluttered}
    assert len(qn.forecast(by_name, (), Y, future_inputs={"u": [1, 2]}, **options).mean) == 2
    with pytest.raises(ValueError, match=r"\['gaps'\]` is NaN"):
        value(Y, cluttered, model(lambda u: u["gaps"]))


@pytest.mark.parametrize("ids", [[7, 3, 5], ["c", "a", "b"], [2.5, 0.5, 1.5]])
@pytest.mark.parametrize("clock", [DAYS, np.arange(12.0)])
def test_a_long_table_is_a_list_of_its_series(ids, clock):
    by_name, parts = model(lambda u: u["u"]), [slice(0, 6), slice(6, 7), slice(7, 12)]
    frame = pd.DataFrame({"id": np.repeat(ids, [6, 1, 5]), "time": clock, "y": Y, "u": U})
    shuffled = frame.sample(frac=1, random_state=0).reset_index(drop=True)
    expected = [value(Y[parts[i]], U[parts[i]]) for i in (1, 2, 0)]
    for y, u, by in [
        (shuffled.drop(columns="u"), shuffled, "id"),
        (pl.from_pandas(shuffled).drop("u"), pl.from_pandas(frame), "id"),
        (shuffled.set_index(["id", "time"]).y, {"u": shuffled.u.to_numpy()}, "id"),
        (Y, {"u": U}, frame.id),
    ]:
        found = qn.kalman_filter(by_name, (), y, inputs=u, by=by)
        assert_allclose([one.log_likelihood for one in found], expected)
    with pytest.raises(ValueError, match="`by` names the column 'subject'"):
        qn.kalman_filter(model(), (), frame, by="subject")
