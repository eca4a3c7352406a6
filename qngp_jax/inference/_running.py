"""What the fronts share: running a method on each series, and reporting on its health."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax.data.prepare import Prepared
from qngp_jax.filters import noise, ragged
from qngp_jax.filters.frames import BySeries
from qngp_jax.filters.health import NAN_SLOPE, Diagnostics
from qngp_jax.filters.results import Forecast
from qngp_jax.filters.timeline import Rows, stacked, take
from qngp_jax.inference.pooled import without_derivatives
from qngp_jax.policy.estimator import Estimator

Result = TypeVar("Result")


def checked_level(level: Any) -> Any:
    """In one type, so that no level compiles anything."""
    _checks.in_range("level", level, 0, 1, "()")
    return level if _checks.is_traced(level) else float(level)


def without_padding(result: Result, length: int) -> Result:
    """JAX's arrays, without the padding along their first axis. No length compiles anything."""

    def one(leaf: Any) -> Any:
        if _checks.is_traced(leaf):
            return leaf[:length] if leaf.ndim else leaf
        return jax.device_put(np.asarray(leaf)[:length] if leaf.ndim else leaf)

    return jax.tree.map(one, result)


def report(estimator: Estimator, data: Prepared, diagnostics: Diagnostics) -> None:
    """Raises or warns, unless the values are traced. Their axes are (replicates, series)."""
    if _checks.is_traced(diagnostics):
        return
    diagnostics = jax.tree.map(np.asarray, diagnostics)
    estimator.raise_if_impossible(diagnostics, data.params, data.series)
    messages = estimator.warnings(diagnostics)
    if fault := estimator.score_fault(diagnostics):
        if np.any(estimator.refuses_score(diagnostics)):
            raise ValueError(f"This `score` or `method` cannot give the right gradient: {fault}.")
        messages.append(f"The gradient is wrong: {fault}.")
    if np.all(diagnostics.nan_share == 1):
        raise ValueError(f"The gradient is NaN or infinite. {NAN_SLOPE}")
    if np.any(diagnostics.nan_share > 0):
        messages.append(f"The gradient is NaN or infinite for some parameters. {NAN_SLOPE}")
    for message in messages:
        _checks.warn(message)


def for_each_series(
    estimator: Estimator,
    data: Prepared,
    key: jax.Array | None,
    run: Callable[[int, Any, Rows, Any], tuple[Result, Diagnostics]],
    keeps_history: bool = False,
) -> Result | list[Result]:
    """The result of `run(index, params, rows, seed)`, or for several series a list of them."""
    filter, seed = estimator.filter, np.zeros(2, np.uint32) if key is None else noise.seed_of(key)
    filter.check_memory(max(len(series.y) for series in data.series), keeps_history)
    params = data.params if filter.is_differentiable else without_derivatives(data.params)
    found = [
        run(i, params, rows, noise.varied(noise.varied(seed, 0), 0, i))
        for i, rows in enumerate(ragged.by_series(filter.groups(data.series, params)))
    ]
    diagnostics = jax.lax.stop_gradient([item[1] for item in found])
    report(estimator, data, take(stacked(diagnostics), None))
    results = [item[0] for item in found]
    for result, dates, label in zip(results, data.dates, data.ids, strict=True):
        if label is not None:
            result.id = label  # type: ignore[attr-defined]
        if dates is not None:
            setattr(result, "past_time" if isinstance(result, Forecast) else "time", dates.local)
    results = results if data.ids[0] is None else BySeries(results)
    return results if data.is_panel else results[0]
