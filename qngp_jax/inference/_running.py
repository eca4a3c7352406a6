"""What the fronts share: running a method on each series, and reporting on its health."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import full_precision
from qngp_jax.data.prepare import Prepared, Series
from qngp_jax.filters.base import Estimator
from qngp_jax.filters.devices import series_key
from qngp_jax.filters.health import NAN_SLOPE, Diagnostics
from qngp_jax.filters.pooled import without_derivatives
from qngp_jax.filters.results import Forecast
from qngp_jax.programs import kept

Result = TypeVar("Result")


@kept.jit(2, "num_paths", "num_steps")
@full_precision
def compiled(estimator: Estimator, task: str, params: Any, *args: Any, **sizes: int) -> Any:
    """Runs the estimator's method named `task`."""
    params = params if estimator.is_exact else without_derivatives(params)
    result, diagnostics = getattr(estimator, task)(params, *args, **sizes)
    return result, jax.lax.stop_gradient(diagnostics)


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
    run: Callable[[int, Series, Any], tuple[Result, Diagnostics]],
) -> Result | list[Result]:
    """The result of `run(index, series, key)`, or for several series a list of them."""
    found = [
        run(i, series, None if key is None else series_key(key, i))
        for i, series in enumerate(data.series)
    ]
    stack = jnp.stack if _checks.is_traced([item[1] for item in found]) else np.stack
    stacked = jax.tree.map(lambda *leaves: stack(leaves)[None], *(item[1] for item in found))
    report(estimator, data, stacked)
    results = [item[0] for item in found]
    for result, dates in zip(results, data.dates, strict=True):
        if dates is not None:
            setattr(result, "past_time" if isinstance(result, Forecast) else "time", dates.local)
    return results if data.is_panel else results[0]
