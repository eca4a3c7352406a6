"""Tests of the one-step residuals, which under the right model are independent standard normals."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qngp_jax.data.prepare import Prepared
from qngp_jax.filters import frames
from qngp_jax.identify.table import as_html, as_text

if TYPE_CHECKING:
    import pandas

FALSE_ALARMS = 0.01  # the chance that a right model fails some test
MOST_LAGS = 24
INPUT_LAGS = 3
FEWEST_ROWS = 20
REMEDIES = {
    "autocorrelation": "add a state, process noise or a season",
    "normality": "look for outliers, or use qn.StudentT",
    "changing spread": "let the noise vary, or take logarithms",
    "inputs": "change how the inputs act",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ResidualChecks:
    """Tests of a fit's residuals. It prints as a table.

    Attributes:
      passed: whether every test did. A right model fails one time in a hundred.
      tests: for each, a dict of the observed `column`, the `test`, its `statistic`, its `p_value`
        and whether it `passed`. A column of under 20 rows has none.
    """

    passed: bool
    tests: tuple[dict[str, Any], ...]

    @property
    def verdict(self) -> str:
        failed = dict.fromkeys(test["test"] for test in self.tests if not test["passed"])
        if not failed:
            return "The residuals pass." if self.tests else "There are too few rows to test."
        causes = " and ".join(f"{name} ({REMEDIES[name]})" for name in failed)
        return (
            f"The residuals fail on {causes}. So the estimates and their errors may "
            'mislead: see `check_residuals()`, and fit with stderr="robust".'
        )

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each column and test."""
        names = "column", "test", "statistic", "p_value", "passed"
        return frames.frame({name: [test[name] for test in self.tests] for name in names}, None, "")

    def _cells(self) -> list[list[str]]:
        rows = [["column", "test", "statistic", "p-value", ""]]
        for column, name, statistic, chance, passed in (test.values() for test in self.tests):
            rows.append([column, name, f"{statistic:.3g}", f"{chance:.2g}", "FAILS" * (not passed)])
        return rows

    def __repr__(self) -> str:
        return as_text(self._cells(), [self.verdict])

    def _repr_html_(self) -> str:
        return as_html(self._cells(), [self.verdict])


def columns(data: Prepared, residuals: Any) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The arguments of `of`, from each series' packed residuals. Gaps keep the series apart."""

    def joined(each: list[np.ndarray]) -> np.ndarray:
        gap = np.full((MOST_LAGS, *each[0].shape[1:]), np.nan)
        return np.concatenate([part for own in each for part in (own, gap)], dtype=np.float32)

    def beside(series: Any) -> np.ndarray:
        leaves = (np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(series.inputs))
        return np.hstack([np.zeros((len(series.y), 0)), *leaves])

    pairs = zip(residuals, data.series, strict=True)
    values = data.layout.by_name(joined([np.asarray(own)[: len(one.y)] for own, one in pairs]))
    inputs = joined(list(map(beside, data.series)))
    return frames.columns(values, "y"), inputs[:, np.nanmax(inputs, 0) > np.nanmin(inputs, 0)]


def _ljung_box(values: np.ndarray, num_lags: int) -> tuple[float, int]:
    values = (values - np.nanmean(values)) / (np.nanstd(values) or 1)
    products = [values[lag:] * values[:-lag] for lag in range(1, num_lags + 1)]
    terms = [np.nansum(own) ** 2 / count for own in products if (count := np.isfinite(own).sum())]
    return float(np.sum(terms)), max(len(terms), 1)


def _tests(values: np.ndarray, inputs: np.ndarray) -> dict[str, tuple[float, float]]:
    from scipy import stats  # slow to import, and seldom needed

    is_seen = np.isfinite(values)
    seen, num_lags = values[is_seen], min(MOST_LAGS, int(is_seen.sum()) // 5)
    if len(seen) < FEWEST_ROWS or not np.ptp(seen):
        return {}
    statistic, freedom = _ljung_box(values, num_lags)
    found = {"autocorrelation": (statistic, stats.chi2.sf(statistic, freedom))}
    found["normality"] = tuple((stats.shapiro if len(seen) <= 5000 else stats.jarque_bera)(seen))
    # Between the first and the last third, and from one row to the next.
    third = len(seen) // 3
    ratio = np.sum(seen[-third:] ** 2) / max(np.sum(seen[:third] ** 2), 1e-300)
    drift = 2 * stats.f.sf(max(ratio, 1 / max(ratio, 1e-300)), third, third)
    spells = stats.chi2.sf(*_ljung_box(np.abs(values), min(num_lags, 10)))
    found["changing spread"] = ratio, min(1, 2 * drift, 2 * spells)
    if inputs.size:
        inputs = (inputs - np.nanmean(inputs, axis=0)) / np.nanstd(inputs, axis=0)
        lags = range(1 + min(INPUT_LAGS, len(seen) // (10 * inputs.shape[1])))
        design = np.nan_to_num(np.hstack([np.roll(inputs, lag, axis=0) for lag in lags]))[is_seen]
        design, centred = design - design.mean(axis=0), seen - seen.mean()
        slopes, _, rank, _ = np.linalg.lstsq(design, centred, 1e-5)
        explained, freedom = np.sum((design @ slopes) ** 2), len(seen) - int(rank) - 1
        if rank and freedom > 0:
            statistic = explained / rank / max(centred @ centred - explained, 1e-300) * freedom
            found["inputs"] = statistic, stats.f.sf(statistic, rank, freedom)
    return found


def of(residuals: dict[str, np.ndarray], inputs: np.ndarray) -> ResidualChecks:
    found = [
        {"column": column, "test": name, "statistic": float(statistic), "p_value": float(chance)}
        for column, values in residuals.items()
        for name, (statistic, chance) in _tests(values.astype(float), inputs.astype(float)).items()
    ]
    least = FALSE_ALARMS / max(len(found), 1)
    tests = tuple(test | {"passed": not test["p_value"] < least} for test in found)  # type: ignore
    return ResidualChecks(all(test["passed"] for test in tests), tests)
