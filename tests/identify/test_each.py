import warnings

import fits
import linear
import numpy as np
import pandas as pd
import pytest
from fits import KEY, START

import qngp_jax as qn
from qngp_jax.identify import each, fitting

SERIES = [linear.data(linear.SCALAR_PARAMS, 70 + seed, seed=seed) for seed in range(12)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_batch_gives_the_separate_fits_and_a_bad_series_spoils_no_other(monkeypatch):
    alone, estimated, calls = [fits.fit(y=y) for y in SERIES], fitting.estimated, []
    monkeypatch.setattr(fitting, "estimated", lambda *a, **k: calls.append(1) or estimated(*a, **k))
    with pytest.warns(UserWarning, match="did not converge"):
        *found, bad = qn.fit_each(linear.SCALAR, START, [*SERIES, [1, np.inf]], key=KEY, fixed="m")
    assert not bad.converged and np.isnan(bad.params["a"]) and "infinite" in bad.warnings[0]
    assert len(calls) <= 4
    for own, other in zip(found, alone, strict=True):
        assert (own.converged, len(own.warnings)) == (other.converged, len(other.warnings))
        assert own.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-3)
        assert linear.flat(own.stderr) == pytest.approx(linear.flat(other.stderr), 0.05)
    np.testing.assert_allclose(found[3].forecast(2).mean, alone[3].forecast(2).mean, atol=0.01)


def test_a_long_table_gives_each_its_id():
    frame = pd.DataFrame({"who": ["b"] * 120 + ["a"] * 120, "y": np.append(fits.Y, -2 * fits.Y)})
    found = qn.fit_each(linear.SCALAR, START, frame, by="who", key=KEY, fixed="m")
    by_id = {one.id: one for one in found}
    assert by_id["b"].log_likelihood == pytest.approx(fits.fit().log_likelihood)
    assert by_id["a"].params["r"] > 1.5 * by_id["b"].params["r"]


def test_one_long_series_is_not_padding_for_the_short_ones(monkeypatch):
    sizes, evaluated = set(), each._evaluated
    monkeypatch.setattr(each, "_evaluated", lambda *a: sizes.add(a[2].size) or evaluated(*a))
    series = [*SERIES, np.tile(SERIES[0], 28)]
    with warnings.catch_warnings(action="ignore"):
        assert qn.fit_each(linear.SCALAR, START, series, key=KEY, fixed="m")[-1].converged
    assert sizes and max(sizes) < 100
