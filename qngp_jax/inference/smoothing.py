"""States given the whole series."""

from typing import Any

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax.data.prepare import Prepared, prepare
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.readers import states
from qngp_jax.filters.results import SmoothResult
from qngp_jax.inference._running import checked_level, for_each_series, without_padding
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.policy import choose
from qngp_jax.programs import staging


def _by_path(by_time: Any, length: int) -> jax.Array:
    if _checks.is_traced(by_time):
        return by_time[:length].swapaxes(0, 1)
    return jax.device_put(np.asarray(by_time)[:length].swapaxes(0, 1))


def smooth(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
    by: Any = None,
    method: str = "bootstrap",
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    level: float = 0.95,
    num_paths: int = 10,
) -> SmoothResult | list[SmoothResult]:
    """Estimates each state from all the observations, at a cost linear in their number.

    With the bootstrap filter and no transition density, early states rest on few particles, as
    `effective_sample_size` shows.

    Args:
      model: a `StateSpaceModel`.
      params: its parameters.
      y: observations with time along the first axis and NaN in gaps, or a list of such series.
      key: a random key.
      inputs: one row for each observation, or a list with the inputs of each series.
      by: for a long table, the column that says which series each row belongs to.
      method: "bootstrap", "lookahead", "kalman", "finite" or "auto", as in `log_likelihood`.
      num_particles: the size of the filter. More give less random error, and take longer.
      resample_below: resample when the effective share of particles falls below this.
      resampling: "systematic", "stratified" or "multinomial".
      level: the probability within the band.
      num_paths: how many whole trajectories to draw.

    Returns:
      The states. For several series, a list.

    Examples:
      >>> smoothed = qn.smooth(model, params, y, key=key, method="auto", num_paths=3)
      >>> print(f"{smoothed.std[50]:.2f}")
      0.49
    """
    data = prepare(model, params, y, inputs, by=by)
    options = choose.Options(method, num_particles, resample_below, resampling)
    return smoothed(data, options, key, level, num_paths)


def smoothed(
    data: Prepared, options: choose.Options, key: Any, level: Any, num_paths: int, draws: Any = None
) -> Any:
    """With `draws` of the parameters along a leading axis, their states are pooled."""
    estimator, level = choose.for_call(data, options), checked_level(level)
    num_paths = _checks.positive_integer("num_paths", num_paths)
    longest = max(len(series.y) for series in data.series)
    _checks.fits_in_memory(
        f"A history of {num_paths} paths",
        num_paths * longest * (data.layout.state_size + 1) * 8,
        "Lower `num_paths`.",
    )

    def run(index: int, *given: Any) -> tuple[SmoothResult, Diagnostics]:
        filter, sizes = estimator.filter, {"num_paths": num_paths}
        if draws is None:
            found, diagnostics = staging.run(states.smoothed, filter, *given, level, **sizes)
        else:
            found, diagnostics = staging.drive(
                states.pooled, filter, draws, *given[1:], level, **sizes
            )
        length = len(data.series[index].y)
        by_path = jax.tree.map(lambda leaf: _by_path(leaf, length), found.paths)
        rest = without_padding(found._replace(paths=None).having(found.probabilities), length)
        return rest._replace(paths=by_path).having(rest.probabilities), diagnostics

    return for_each_series(estimator, data, _checks.typed_key(key), run, keeps_history=True)
