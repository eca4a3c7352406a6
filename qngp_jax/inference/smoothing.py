"""States given the whole series."""

from typing import Any

import jax

from qngp_jax import _checks
from qngp_jax.filters import choose
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.results import SmoothResult
from qngp_jax.inference._running import compiled, for_each_series
from qngp_jax.statespace.data import Series, prepare
from qngp_jax.statespace.model import StateSpaceModel


def smooth(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
    method: str = "bootstrap",
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    level: float = 0.95,
    num_paths: int = 10,
) -> SmoothResult | list[SmoothResult]:
    """Estimates each state from all the observations, at a cost linear in their number.

    The arguments are those of `particle_filter`. With the bootstrap filter and no transition
    density, early states rest on few particles, as `effective_sample_size` shows.

    Returns:
      `mean`, `std`, `lower` and `upper` of the states, `num_paths` drawn `paths`, and the
      `effective_sample_size`. For several series, a list of these.
    """
    data = prepare(model, params, y, inputs)
    options = choose.Options(method, num_particles, resample_below, resampling)
    estimator = choose.for_call(data, options)
    _checks.in_range("level", level, 0, 1, "()")
    num_paths = _checks.positive_integer("num_paths", num_paths)
    longest = max(len(series.y) for series in data.series)
    _checks.fits_in_memory(
        f"A history of {num_paths} paths",
        num_paths * longest * (data.layout.state_size + 1) * 8,
        "Lower `num_paths`.",
    )

    def run(_: int, series: Series, key: jax.Array) -> tuple[SmoothResult, Diagnostics]:
        return compiled(estimator, "smooth", data.params, series, key, level, num_paths=num_paths)

    return for_each_series(estimator, data, _checks.typed_key(key), run)
