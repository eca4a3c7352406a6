"""What the filters say about the states."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np

from qngp_jax.filters import frames

if TYPE_CHECKING:
    import pandas


class Dated:
    """Dates lie beside a result's fields, so that it stays a pytree of arrays that unpacks."""

    time: np.ndarray | None = None  # of each row, if the data had dates
    id: Any = None  # of the series, if it came from a long table

    def _columns(self: Any) -> dict[str, np.ndarray]:
        fields = {name: getattr(self, name) for name in ("mean", "std", "lower", "upper")}
        return frames.of_band(fields, "y" if isinstance(self, Forecast) else "x")

    def to_frame(self) -> "pandas.DataFrame":
        """A table by date, or by row. Each named part has its mean under its name.

        Beside "level" stand "level_std", "level_lower" and "level_upper". A single number without a
        name has "mean", "std", "lower" and "upper".
        """
        return frames.frame(self._columns(), self.time, "row" if self.time is None else "time")


class OfStates(Dated):
    """Each field about the states is a pytree like the state."""

    # For each leaf with values 0 … K-1, their chances along a last axis. None for any other leaf.
    probabilities: Any = None

    def _columns(self) -> dict[str, np.ndarray]:
        found = super()._columns()
        for name, chances in frames.columns(self.probabilities, "x").items():
            found[f"{name}_probability"] = chances
        for name, own in frames.columns(getattr(self, "residuals", None)).items():
            found[f"residual_{name}" if name and name[0] != "[" else f"residual{name}"] = own
        return found

    @classmethod
    def of(cls: Any, band: "Band", *others: Any) -> Any:
        return cls(*band, *others).having(band.probabilities)

    def having(self, probabilities: Any) -> Self:
        self.probabilities = probabilities
        return self

    def tree_flatten_with_keys(self: Any) -> tuple[list[Any], None]:
        names = *self._fields, "probabilities"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        return cls(*children[:-1]).having(children[-1])


class _Band(NamedTuple):
    mean: Any
    std: Any
    lower: Any
    upper: Any


@jax.tree_util.register_pytree_with_keys_class
class Band(_Band, OfStates):
    """A mean, a deviation and the limits of an interval, at each time.

    Attributes:
      mean: of the state, with time along the first axis.
      std: the standard deviation about that mean.
      lower: the band's lower limit.
      upper: its upper limit.
      probabilities (Any): for each part of the state that takes the values 0 … K-1, their chances
        along a last axis. None for any other part.
      time (numpy.ndarray | None): the date of each row, if the data had dates.
    """


class _FilterResult(NamedTuple):
    mean: Any
    std: Any
    lower: Any
    upper: Any
    log_likelihood: jax.Array
    effective_sample_size: jax.Array
    residuals: Any
    impossible_at: jax.Array
    num_nan: jax.Array


@jax.tree_util.register_pytree_with_keys_class
class FilterResult(_FilterResult, OfStates):
    """The state at each time t given y[0] … y[t], and how well the filter did.

    Attributes:
      mean: of the state, with time along the first axis.
      std: the standard deviation about that mean.
      lower: the band's lower limit.
      upper: its upper limit.
      log_likelihood: of the whole series.
      effective_sample_size: how many particles carry weight at each step. Infinite if exact.
      residuals: each observation's place in what the past predicted, as a normal quantile. Under
        the right model they are independent standard normals, for counts too. NaN in gaps.
      impossible_at: the first step that no particle explains, or -1.
      num_nan: particles dropped at each step because the model gave NaN.
      probabilities (Any): for each part of the state that takes the values 0 … K-1, their chances
        along a last axis. None for any other part.
      time (numpy.ndarray | None): the date of each row, if the data had dates.
    """


class _SmoothResult(NamedTuple):
    mean: Any
    std: Any
    lower: Any
    upper: Any
    paths: Any
    effective_sample_size: jax.Array


@jax.tree_util.register_pytree_with_keys_class
class SmoothResult(_SmoothResult, OfStates):
    """The state at each time given all the observations.

    Attributes:
      mean: of the state, with time along the first axis.
      std: the standard deviation about that mean.
      lower: the band's lower limit.
      upper: its upper limit.
      paths: draws of whole trajectories, with the leading axes (num_paths, time).
      effective_sample_size: how many particles carry weight at each step. Infinite if exact.
      probabilities (Any): for each part of the state that takes the values 0 … K-1, their chances
        along a last axis. None for any other part.
      time (numpy.ndarray | None): the date of each row, if the data had dates.
    """


class _Forecast(NamedTuple):
    mean: Any
    std: Any
    lower: Any
    upper: Any
    states: Band


class Forecast(_Forecast, Dated):
    """Future observations and states.

    Attributes:
      mean: of the observation, with time along the first axis.
      std: the standard deviation about that mean.
      lower: the band's lower limit.
      upper: its upper limit.
      states: the same summary of the state.
      time (numpy.ndarray | None): the date of each row, if the data had dates.
    """

    past_time: np.ndarray | None = None  # of the observations


class _KalmanResult(NamedTuple):
    mean: Any
    covariance: Any
    log_likelihood: jax.Array


class KalmanResult(_KalmanResult, Dated):
    """The state at each time t given y[0] … y[t]."""

    def _columns(self) -> dict[str, np.ndarray]:
        def deviations(path: Any, mean: Any) -> np.ndarray:
            block = self.covariance
            for key in (*path, *path):
                block = block[key.key if hasattr(key, "key") else getattr(key, "idx", key)]
            block = np.reshape(block, (len(mean), mean[0].size, -1))
            return np.sqrt(np.diagonal(block, axis1=1, axis2=2)).reshape(mean.shape)

        std = jax.tree.map_with_path(deviations, self.mean)
        return frames.of_band({"mean": self.mean, "std": std}, "x")
