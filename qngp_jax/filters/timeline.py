"""A series as one row for each time step, padded so that nearby lengths share compiled code."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.data.prepare import Series

T = TypeVar("T")


class Moment(NamedTuple):
    """What one time step knows of the data. Padding sees nothing and stands still."""

    t: Any
    u: Any
    y: Any = None  # gaps are filled, so that no NaN reaches a gradient
    observed: Any = None
    y_next: Any = None  # for a proposal
    next_is_complete: Any = None
    moves: Any = True  # whether the series goes on to t + 1
    substep: Any = None  # where a row stands for a part of the step
    power: Any = None  # see `Rows`
    guide: Any = None  # see `Sampler.is_guided` and `Given`
    rotation: Any = None  # see `Exact.rotation`


class Rows(NamedTuple):
    """All that a filter is given of one series, or of several along a leading axis."""

    moments: Moment
    length: Any  # without the padding
    count: Any  # of the rows that loops visit, or None for all
    is_free: Any  # for each element of the parameters, whether its score is wanted
    power: Any  # tempers the observation density

    @property
    def size(self) -> int:
        return self.moments.t.shape[-1]

    def having(self, **columns: Any) -> "Rows":
        return self._replace(moments=self.moments._replace(**columns))

    def ending_at(self, lengths: np.ndarray) -> "Rows":
        """For several series. Their later rows become padding."""
        left, own = lengths[:, None] - np.arange(self.size)[None], self.moments
        is_real = (left > 0).reshape(*left.shape, *[1] * (own.observed.ndim - 2))
        return self.having(observed=own.observed & is_real, moves=left > 1)._replace(length=lengths)

    @property
    def first_input(self) -> Any:
        return take(self.moments.u, 0)


def take(rows: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], rows)


def moments(series: Series, size: int) -> Moment:
    xp: Any = jnp if _checks.is_traced(series.y) else np
    steps, length = np.arange(size, dtype=np.int32), len(series.y)
    t = np.minimum(steps, length - 1)
    y = xp.asarray(series.y)[t]
    present = ~xp.isnan(y)
    # The first observed value is the safest guess at something inside the support.
    filler = xp.take_along_axis(y, xp.argmax(present, axis=0, keepdims=True), axis=0)
    y = xp.where(present, y, xp.where(xp.isnan(filler), 1, filler))
    following = np.minimum(t + 1, length - 1)
    return Moment(
        t,
        jax.tree.map(lambda u: (u if _checks.is_traced(u) else np.asarray(u))[t], series.inputs),
        y,
        present & (steps < length).reshape(-1, *[1] * (y.ndim - 1)),
        y[following],
        present.reshape(size, -1).all(axis=1)[following],
        steps < length - 1,
    )


def stacked(items: list[T]) -> T:
    xp: Any = jnp if _checks.is_traced(items) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *items)
