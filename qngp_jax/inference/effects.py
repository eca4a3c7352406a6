"""Each series' random effects, given its data."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qngp_jax.data.prepare import Prepared
from qngp_jax.filters import frames, noise
from qngp_jax.filters.readers import bands
from qngp_jax.filters.timeline import take
from qngp_jax.inference._running import checked_level
from qngp_jax.policy import choose
from qngp_jax.programs import staging

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False)
class Effects:
    """Each of the first four is a dict by effect, with a row for each series.

    Attributes:
      mean: given the series' data.
      std: the standard deviation about that mean.
      lower: the interval's lower limit.
      upper: its upper limit.
      ids: of the series in a long table, or else their numbers.
    """

    mean: dict[str, np.ndarray]
    std: dict[str, np.ndarray]
    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]
    ids: list[Any]

    def to_frame(self) -> "pandas.DataFrame":
        """A table by series. Each effect has its mean under its name."""
        fields = {name: getattr(self, name) for name in ("mean", "std", "lower", "upper")}
        return frames.frame(frames.of_band(fields, ""), self.ids, "series")


def of(data: Prepared, options: choose.Options, key: Any, level: float) -> Effects:
    if data.model.effects is None:
        raise ValueError("This model has no random effects. Declare them with its `random`.")
    filter, level, seed = (
        choose.for_call(data, options).filter,
        checked_level(level),
        noise.seed_of(key),
    )

    def one(index: int) -> list[Any]:
        rows, own = (
            take(filter.panel([data.series[index]], data.params), 0),
            noise.varied(seed, index),
        )
        _, log_weights, draws = jax.device_get(filter.individuals(data.params, rows, own, "").last)
        found = {
            name: bands.summary(values[None], np.exp(log_weights)[None], level)
            for name, values in draws.items()
        }
        return [{name: band[field] for name, band in found.items()} for field in range(4)]

    with staging.on_host():
        fields = jax.tree.map(
            lambda *rows: np.concatenate(rows), *map(one, range(len(data.series)))
        )
    fields.append([i if label is None else label for i, label in enumerate(data.ids)])
    return Effects(*fields)
