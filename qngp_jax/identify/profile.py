"""The likelihood maximised over all the parameters but one."""

import contextlib
import dataclasses
import statistics
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import split_static
from qngp_jax.data.prepare import read_params
from qngp_jax.filters import frames
from qngp_jax.identify import fitting, priors, progress
from qngp_jax.identify.estimate import Estimate
from qngp_jax.identify.parameterisation import (
    bound,
    fixed_names,
    flat_values,
    parameterise,
    unbound,
)
from qngp_jax.model.constraints import Names
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.pinned import pinned

if TYPE_CHECKING:
    import pandas

MOST_ON_A_SIDE = 12
NEAR_THE_LIMIT = 0.1  # in standard errors, from which interpolation will do


class _Fields(NamedTuple):
    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray
    converged: np.ndarray
    maximum: float


class Profile(_Fields):
    """The likelihood along one parameter, with the others fitted.

    Attributes:
      name: of the parameter.
      values: at which it was held.
      log_likelihood: at each value. NaN where the profile was cut short before it.
      log_likelihood_error: how much each would vary with the key.
      converged: whether each fit did.
      maximum: the highest log-likelihood found, the estimate's included.
      lower (float): of the confidence interval, at 95% unless another `level` was asked for. NaN if
        the values do not reach that far.
      upper (float): likewise.
    """

    lower = upper = np.nan

    @property
    def interval(self) -> tuple[float, float]:
        """`lower` and `upper`."""
        return self.lower, self.upper

    def to_frame(self) -> "pandas.DataFrame":
        """A table by value."""
        return frames.frame(
            dict(zip(self._fields[2:5], self[2:5], strict=True)), self.values, self.name
        )


@dataclasses.dataclass
class _Walk:
    """Fits with one element held, until the time is up or the user interrupts."""

    name: str
    element: int
    layout: Any
    fit: Callable[..., Estimate]  # from a start, a key and the seconds that are left
    key: Any
    deadline: float
    points: dict[float, tuple[float, Estimate]] = dataclasses.field(default_factory=dict)

    def at(self, value: float, near: Any) -> float:
        """The log-likelihood with any prior. `near` are the parameters to start from."""
        values, static = flat_values(near), split_static(near)[1]
        start = self.layout.to_tree(self.layout.with_element(values, self.element, value))
        if (left := self.deadline - time.monotonic()) <= 0:
            raise progress.OutOfTime
        key = jax.random.fold_in(self.key, len(self.points))
        found = self.fit(static.joined(start), key, None if left == np.inf else left)
        if found._was_cut_short:
            raise KeyboardInterrupt
        self.points[value] = found.log_likelihood + _log_prior(found), found
        return self.points[value][0]

    def profile(self, values: Any, level: float, top: float = -np.inf) -> Profile:
        rows = [self.points.get(value) for value in values]
        if None in rows:
            _checks.warn("The profile was cut short. Its later values have no log-likelihood.")
        heights = np.array([row[0] if row else np.nan for row in rows])
        found = Profile(
            self.name,
            np.array(values, float),
            heights,
            np.array([row[1].log_likelihood_error if row else np.nan for row in rows]),
            np.array([bool(row and row[1].converged) for row in rows]),
            float(max(top, *(height for height, _ in self.points.values()), -np.inf)),
        )
        found.lower, found.upper = (self._limit(side, found.maximum, level) for side in (-1, 1))
        return found

    def _limit(self, side: int, top: float, level: float) -> float:
        """The root of the fall is nearly straight."""
        values = np.array(sorted(self.points, key=lambda value: side * value))
        roots = np.sqrt(2 * np.clip([top - self.points[value][0] for value in values], 0, 1e6))
        inside = np.flatnonzero(roots <= (wanted := _root_at(level)))
        if not len(inside) or inside[-1] == len(values) - 1:
            return np.nan
        return float(np.interp(wanted, roots[inside[-1] :][:2], values[inside[-1] :][:2]))


def _root_at(level: float) -> float:
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


def _log_prior(fit: Estimate) -> float:
    log_prior = getattr(fit._model, "log_prior", None)
    return 0.0 if log_prior is None else priors.at(log_prior, fit.params)


def _element(params: Any, name: Any) -> int:
    names = Names(params)
    if len(found := names.find("name", name)) != 1:
        raise ValueError(f"`name` must be one number, such as {names.elements[found[0]]!r}.")
    return found[0]


def _side(walk: _Walk, fit: Estimate, side: int, top: float, level: float) -> float | None:
    """Walks out to the interval's limit. Gives the parameter's own end, if that lies within it."""
    ends, wanted = [own[walk.element] for own in fit._layout.bounds], _root_at(level)
    values = flat_values(near := fitting.inside(fit))
    centre = unbound(value := values[walk.element], *ends)
    slope = np.nan_to_num(1 / (value - ends[0]) + 1 / (ends[1] - value)) or 1
    error = flat_values(fit.stderr)[walk.element] * slope
    is_bounded = np.isfinite(ends).any()
    distance = (
        min(error, 1 if is_bounded else np.inf)
        if 0 < error < np.inf
        else 1
        if is_bounded
        else 0.1 * (abs(value) or 1)
    )
    below, above = (0.0, 0.0), None
    for _ in range(MOST_ON_A_SIDE):
        value = float(bound(centre + side * distance, *ends))
        try:
            root = np.sqrt(2 * np.clip(top - walk.at(value, near), 0, 1e6))
        except ValueError:  # the model cannot have that value
            root = np.inf
        if root > wanted:
            above = distance, root
        else:
            below, near = (distance, root), fitting.inside(walk.points[value][1])
        if above and abs(root - wanted) < NEAR_THE_LIMIT:
            return None
        if above:
            share = (wanted - below[1]) / (above[1] - below[1])
            distance = below[0] + (above[0] - below[0]) * np.clip(share, 0.2, 0.95)
        elif np.isfinite(ends[side > 0]) and (
            distance > 12
            or (root < wanted / 2 and side * (centre + side * distance) > fitting.FURTHEST)
        ):
            return ends[side > 0]
        else:
            distance *= np.clip(1.1 * wanted / max(root, 1e-9), 1.1, 3)
    return None if above else ends[side > 0]


def around(
    fit: Estimate, name: str, level: float, max_seconds: Any, key: Any, model: Any
) -> Profile:
    _checks.in_range("level", level, 0, 1, "()")
    element, deadline = (
        _element(split_static(fit.params)[0], name),
        progress.deadline_of(max_seconds),
    )
    if element in fit._layout.held:
        raise ValueError(f"{name!r} was held in this fit. Leave it out of `fixed`.")
    with fit._precision(), np.errstate(all="ignore"):
        call = fit._call("profile", model, key, None)
        fit = fitting.again(fit, call, max_seconds=max_seconds) if fit._is_stale else fit
        options = {"fixed": [*fit._held_names, fit.names[element]], "stderr": False}
        parameterise(
            split_static(fitting.inside(fit))[0], call["model"].constraints, options["fixed"]
        )

        def held(start: Any, key: Any, left: Any) -> Estimate:
            return fitting.again(fit, call, params=start, key=key, max_seconds=left, **options)

        walk = _Walk(
            str(name), element, fit._layout, held, _checks.typed_key(call["key"]), deadline
        )
        top, ends = fit.log_likelihood + _log_prior(fit), {}
        walk.points[float(flat_values(fit.params)[element])] = top, fit
        try:
            for side in (-1, 1):
                ends[side] = _side(walk, fit, side, top, level)
        except KeyboardInterrupt:
            _checks.warn("The profile was cut short, so its interval may lack a limit.")
        found = walk.profile(sorted(walk.points), level)
    found.lower, found.upper = (
        own if (end := ends.get(side)) is None else float(end)
        for side, own in zip((-1, 1), found.interval, strict=True)
    )
    if found.maximum > top + 0.1 + 4 * np.nan_to_num(fit.log_likelihood_error):
        best = found.values[np.argmax(found.log_likelihood)]
        _checks.warn(f"The profile is higher than the fit at {name} = {best:.4g}. Fit from there.")
    return found


def profile_likelihood(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    name: str,
    values: Any,
    key: jax.Array,
    **options: Any,
) -> Profile:
    """Holds one parameter at each of several values, and fits the others.

    Values whose log-likelihood is within 1.92 of the maximum form a 95% confidence interval. Near a
    boundary, or with few data, that is better than one from a standard error. `FitResult.profile`
    chooses the values itself. An interrupt returns the values so far.

    Args:
      model: a `StateSpaceModel`.
      params: the estimate, from which each fit starts. Its own value is fitted too, so that
        `maximum` does not depend on the grid.
      y: the observations, as for `fit`.
      name: of one number among the parameters, such as "phi" or "A[0,1]".
      values: at which to hold it.
      key: a random key.
      **options: passed to `fit`, such as `inputs` or `fixed`. `max_seconds` is for all the fits.

    Returns:
      The log-likelihood at each value. With a `log_prior`, it includes that.

    Examples:
      >>> found = qn.profile_likelihood(model, fit.params, y, name="q", values=[0.1, 0.5], key=key)
      >>> print(found.maximum - found.log_likelihood < 1.92)
      [False  True]
    """
    params, static = read_params(model, params)
    element, values = _element(params, name), np.asarray(values, float)
    if values.ndim != 1 or not values.size:
        raise ValueError("`values` must be a non-empty list of numbers.")
    fixed, deadline = (
        options.pop("fixed", None),
        progress.deadline_of(options.pop("max_seconds", None)),
    )
    layout, held = parameterise(params, model.constraints, fixed)
    options, model = (
        {"stderr": False, "fixed": [*fixed_names(fixed), name]} | options,
        pinned(model),
    )

    def fit(start: Any, key: Any, left: Any) -> Estimate:
        found = fitting.estimated(model, start, y, key, max_seconds=left, **options)
        return found if found._was_cut_short else fitting.announced(found)

    walk = _Walk(str(name), element, layout, fit, _checks.typed_key(key), deadline)
    with contextlib.suppress(KeyboardInterrupt):
        for value in dict.fromkeys([float(held[element]), *values.tolist()]):
            walk.at(value, static.joined(layout.to_tree(held)))
    return walk.profile(values.tolist(), 0.95)
