"""What the filters say about the states."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np


class Dated:
    """Dates lie beside a result's fields, so that it stays a pytree of arrays that unpacks."""

    time: np.ndarray | None = None  # of each row, if the data had dates


class OfStates(Dated):
    """Each field about the states is a pytree like the state."""

    # For each leaf with values 0 … K-1, their chances along a last axis. None for any other leaf.
    probabilities: Any = None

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
    """A mean, a deviation and the limits of an interval, at each time."""


class _FilterResult(NamedTuple):
    mean: Any
    std: Any
    lower: Any
    upper: Any
    log_likelihood: jax.Array
    effective_sample_size: jax.Array  # infinite for an exact filter
    residuals: Any  # independent N(0, 1) if the model is right; NaN in gaps
    impossible_at: jax.Array  # the first step that no particle explains, or -1
    num_nan: jax.Array  # particles dropped at each step because the model gave NaN


@jax.tree_util.register_pytree_with_keys_class
class FilterResult(_FilterResult, OfStates):
    """The state at each time t given y[0] … y[t], and how well the filter did."""


class _SmoothResult(NamedTuple):
    mean: Any
    std: Any
    lower: Any
    upper: Any
    paths: Any  # (num_paths, T, ...): draws of whole trajectories
    effective_sample_size: jax.Array  # infinite for an exact smoother


@jax.tree_util.register_pytree_with_keys_class
class SmoothResult(_SmoothResult, OfStates):
    """The state at each time given all the observations."""


class _Forecast(NamedTuple):
    mean: Any
    std: Any
    lower: Any
    upper: Any
    states: Band


class Forecast(_Forecast, Dated):
    """Future observations, with the same summary of the future `states`."""

    past_time: np.ndarray | None = None  # of the observations


class _KalmanResult(NamedTuple):
    mean: Any
    covariance: Any
    log_likelihood: jax.Array


class KalmanResult(_KalmanResult, Dated):
    """The state at each time t given y[0] … y[t]."""
