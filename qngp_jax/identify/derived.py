"""A function of the parameters, with its standard error by the delta method.

Slopes come from differences, so the function may be written in NumPy, SciPy or plain Python.
"""

import dataclasses
import statistics
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax.identify.parameterisation import flat_values
from qngp_jax.identify.table import Table, as_html, as_text
from qngp_jax.identify.uncertainty.spread import Spread
from qngp_jax.model.constraints import Names

if TYPE_CHECKING:
    import pandas

STEP = 0.05  # of a standard error: far above rounding, and nearly straight
NUM_STOPS = 6  # on the way to each limit, since the function may turn back
CROOKED = 3.0  # a ratio between its slopes over `STEP` and over a whole standard error

Evaluate = Callable[[np.ndarray], np.ndarray]  # from rows of points to rows of flat values


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Derived:
    """A function of the parameters, from `FitResult.derived`. It prints as a table.

    Attributes:
      value: the function at the estimate.
      stderr: shaped like `value`. Infinite where the data do not determine it, and NaN if the fit
        has no standard errors.
    """

    value: Any
    stderr: Any
    _evaluate: Evaluate
    _point: np.ndarray
    _ways: np.ndarray  # for each element, the step of one standard error that changes it most
    _limits: Any = None

    def intervals(self, level: float = 0.95) -> tuple[Any, Any]:
        """Confidence limits, which lie among the values that the function can take.

        They are its least and greatest values along the line on which it changes fastest. So a
        ratio of positive parameters has positive limits.

        Args:
          level: the confidence level.

        Returns:
          The lower and the upper limits, each shaped like `value`.

        Examples:
          >>> lower, upper = fit.derived(lambda p: p["q"] / p["r"]).intervals(0.9)
          >>> bool(0 < lower < upper)
          True
        """
        _checks.in_range("level", level, 0, 1, "()")
        if self._limits is not None:
            if level != 0.95:
                raise ValueError("A pickle holds only the `level` 0.95. Call fit.derived again.")
            return self._limits
        quantile = statistics.NormalDist().inv_cdf((1 + level) / 2)
        stops = np.linspace(-quantile, quantile, 2 * NUM_STOPS + 1)[:, None]
        values, errors = flat_values(self.value), flat_values(self.stderr)
        limits = np.stack([values - errors, values + errors])
        for i in np.flatnonzero(np.isfinite(errors) & (errors > 0)):
            along = self._evaluate(self._point + stops * self._ways[i])[:, i]
            if np.isnan(along).any():
                _checks.warn(
                    "`function` is NaN for some plausible parameters. The interval leaves them out."
                )
            limits[:, i] = np.nanmin(along), np.nanmax(along)
        return _shaped(limits[0], self.value), _shaped(limits[1], self.value)

    def _table(self) -> Table:
        names = Names(self.value).elements
        return Table.of(names, 0.95, self.value, self.stderr, self.intervals(), None)

    def to_frame(self) -> "pandas.DataFrame":
        """The table, in pandas.

        Returns:
          A row for each number.

        Examples:
          >>> fit.derived(lambda p: {"ratio": p["q"] / p["r"]}).to_frame().index.tolist()
          ['ratio']
        """
        return self._table().frame()

    def __getstate__(self) -> dict[str, Any]:
        """A function may not pickle, so only its limits at 95% are kept."""
        return vars(self) | {"_evaluate": None, "_limits": self.intervals()}

    def __repr__(self) -> str:
        return as_text(self._table().cells())

    def _repr_html_(self) -> str:
        return as_html(self._table().cells())


def _shaped(flat: np.ndarray, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    pairs = zip(pieces, leaves, strict=True)
    return jax.tree.unflatten(structure, [piece.reshape(leaf.shape)[()] for piece, leaf in pairs])


def as_numbers(result: Any) -> Any:
    def numbers(leaf: Any) -> Any:
        if np.asarray(leaf).dtype.kind not in "biufV":  # V is bfloat16
            raise TypeError(
                f"`function` must return real numbers, or a dict of them, not {leaf!r}."
            )
        return np.asarray(leaf, float)[()]

    if not jax.tree.leaves(result):
        raise TypeError("`function` returns nothing. Return a number, an array or a dict of them.")
    return jax.tree.map(numbers, result)


def _slopes(evaluate: Evaluate, point: np.ndarray, axes: np.ndarray, shares: Any) -> np.ndarray:
    """(values, axes), over the given share of each axis."""
    steps = (shares * axes).T
    found = evaluate(np.vstack([point, point + steps, point - steps]))
    return (found[1 : 1 + len(steps)] - found[1 + len(steps) :]).T / (2 * shares)


def derive(
    function: Callable[[Any], Any],
    estimate: Any,
    spread: Spread | None,
    params_of: Callable[[np.ndarray], Iterable[Any]],
) -> Derived:
    """`params_of` turns rows of unconstrained points into the user's parameters."""
    if not callable(function):
        raise TypeError('`function` must take the parameters, as in lambda p: p["a"] / p["b"].')

    def evaluate(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([flat_values(function(params)) for params in params_of(points)])

    value = as_numbers(function(estimate))
    flat, names = flat_values(value), [name or "value" for name in Names(value).elements]
    if not np.isfinite(flat).all():
        raise ValueError(f"`function` gives {value} at the estimate. Make it finite there.")
    if spread is None:
        return Derived(value, _shaped(flat * np.nan, value), evaluate, np.zeros(0), np.zeros(0))
    point, resolved, unresolved, _ = spread
    near, far = (_slopes(evaluate, point, resolved, share) for share in (STEP, 1))
    errors, wide = np.linalg.norm(near, axis=1), np.linalg.norm(far, axis=1)
    # A step function, or one at its own peak, has a slope that says nothing.
    is_crooked = (errors > CROOKED * wide) | (wide > CROOKED * errors) | np.isnan(errors + wide)
    slopes = np.where((is_crooked & np.isfinite(wide))[:, None], far, near)
    errors = np.linalg.norm(slopes, axis=1)
    # A ridge is long and may be curved, so its step is cut to 1% of each coordinate.
    reach = np.abs(unresolved / np.maximum(1, np.abs(point))[:, None]).max(axis=0, initial=0)
    drift = _slopes(evaluate, point, unresolved, 0.01 / np.maximum(reach, 0.01 / STEP))
    is_open = np.linalg.norm(drift, axis=1) > errors
    is_open |= spread.refutes(lambda point: evaluate(point[None])[0], errors)
    if crooked := [repr(names[i]) for i in np.flatnonzero(is_crooked & ~is_open)]:
        _checks.warn(
            f"`function` is far from linear within a standard error, so the error of "
            f"{', '.join(crooked[:5])} is rough. Prefer its interval, or a smoother quantity."
        )
    ways = slopes / np.where(errors > 0, errors, 1)[:, None] @ resolved.T
    return Derived(value, _shaped(np.where(is_open, np.inf, errors), value), evaluate, point, ways)
