"""A filter that takes one reading at a time."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks, _narrowing
from qngp_jax._arrays import as_float
from qngp_jax.data.prepare import Prepared, Series, finished, read_params, tracer
from qngp_jax.filters import noise
from qngp_jax.filters.exact import Exact
from qngp_jax.filters.readers import bands
from qngp_jax.filters.timeline import Moment
from qngp_jax.inference.pooled import without_derivatives
from qngp_jax.inference.simulation import drawn_shape
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.pinned import pinned
from qngp_jax.policy import choose
from qngp_jax.programs import staging

MOST_INPUTS = 16  # in a vector whose length `init` finds out for itself


class OnlineState(NamedTuple):
    """Arrays whose shapes never change. The belief is about the state of the next reading."""

    t: jax.Array
    belief: Any


class Reading(NamedTuple):
    """What one reading has shown.

    Attributes:
      mean: of the state, given the readings so far.
      std: the standard deviation about that mean.
      log_likelihood: this reading's term. It is -inf if the reading was impossible.
    """

    mean: Any
    std: Any
    log_likelihood: jax.Array


class OnlineFilter(NamedTuple):
    """Two pure functions.

    Attributes:
      init: `init(key)` gives the first state. If `initial` reads the inputs, call `init(key, u)`.
      update: `update(state, y, u)` takes one row, with NaN in gaps, and gives the next state and a
        `Reading`. With `params=` it uses those for this step.
    """

    init: Callable[..., OnlineState]
    update: Callable[..., tuple[OnlineState, Reading]]


@staging.program
def _init(tracker: Any, params: Any, u: Any, seed: Any) -> OnlineState:
    found = OnlineState(jnp.int32(0), tracker.init(params, u, seed))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), found)


@staging.program
def _update(tracker: Any, params: Any, state: OnlineState, y: Any, u: Any) -> Any:
    layout = tracker.layout
    y = y.reshape(drawn_shape(tracker.model) if layout.observation.shape is not None else y.shape)
    now = Moment(state.t, u, jnp.where(jnp.isnan(y), 1, y), ~jnp.isnan(y), moves=np.True_)
    belief, term = tracker.update(params, state.belief, now)
    law = tracker.law(belief)
    mean, std, *_ = bands.band_of(tracker, law, 0.5)
    following = OnlineState(state.t + 1, tracker.predict(params, belief, now))
    following = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)
    return following, Reading(mean, std, term.log_likelihood)


def _guesses(trace: Callable[[Any], Any]) -> Iterator[Any]:
    """Forms that the inputs may have. The state's own form is the same for any that fits."""
    yield from (None, *(np.zeros(shape) for shape in ((), *range(1, MOST_INPUTS + 1))))
    named: dict[Any, Any] = {}
    for _ in range(MOST_INPUTS):
        try:
            trace(named)
        except (TypeError, ValueError) as error:
            if not isinstance(error.__cause__, KeyError):
                return
            named = named | {error.__cause__.args[0]: np.zeros(())}
        else:
            yield named


def online_filter(
    model: StateSpaceModel,
    params: Any,
    *,
    method: str = "auto",
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
) -> OnlineFilter:
    """A filter for live use, which runs under `jit`, `scan`, `vmap` and `grad`.

    Args:
      model: a `StateSpaceModel`.
      params: its parameters.
      method: as in `log_likelihood`. "extended" is the cheapest for a nonlinear model, and
        "lookahead" lets each reading guide the particles. "auto" takes that one where it can.
      num_particles: the size of the filter.
      resample_below: resample when the effective share of particles falls below this.
      resampling: "systematic", "stratified" or "multinomial".

    Returns:
      `init` and `update`, as an optax transformation has them.

    Examples:
      >>> online = qn.online_filter(model, params)
      >>> state, now = online.update(online.init(key), 2.0)
      >>> print(f"{now.mean:.1f} ± {now.std:.1f}")
      1.0 ± 0.7
    """
    leaves = [leaf for leaf in jax.tree.leaves(params) if isinstance(leaf, jax.Array)]
    if jnp.result_type(float) != np.float64 and any(leaf.dtype == np.float64 for leaf in leaves):
        _checks.warn(
            "`params` are in float64, as from a fit whose data needed that, but this filter would "
            f"round them and its readings to float32. First {_narrowing.ENABLE}"
        )
    (own, static), model = read_params(model, params), pinned(model)
    options = choose.Options(method, num_particles, resample_below, resampling)
    drafted, trackers = tracer(model, static, own, True), dict[Any, Any]()

    def trace(u: Any) -> Any:
        return drafted(jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape), a.dtype), u))

    def tracker_for(u: Any, y: Any) -> Any:
        form = str(jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), (u, y)))
        if form not in trackers:
            draft = trace(u)
            shape = draft.model.observation.part.shape
            shape = np.shape(y) if shape is None else shape
            traced = finished(model, draft, shape)
            layout = traced.layout._replace(has_partial_gaps=np.prod(shape) > 1)
            rows = Series(
                np.zeros((1, *shape)), jax.tree.map(lambda a: np.zeros((1, *a.shape), a.dtype), u)
            )
            data = Prepared(traced, own, static, layout, [rows], *[None] * 6)  # type: ignore
            trackers[form] = choose.for_online(data, options)
        return trackers[form]

    def read(u: Any) -> Any:
        is_row = lambda item: isinstance(item, list | tuple)  # noqa: E731
        return jax.tree.map(jnp.asarray, u, is_leaf=is_row)

    def init(key: jax.Array | None = None, u: Any = None) -> OnlineState:
        if (u := read(u)) is None:
            u = _fitting_guess(trace, model)
        tracker = tracker_for(u, None)
        seed = (
            np.zeros(2, np.uint32)
            if key is None and isinstance(tracker, Exact)
            else noise.seed_of(key)
        )
        return staging.drive(_init, tracker, own, u, seed)

    def update(state: OnlineState, y: Any, u: Any = None, *, params: Any = None) -> Any:
        u, current = read(u), own if params is None else read_params(model, params)[0]
        joint = trace(u).model.layout.observed
        y = np.nan if y is None else y
        if joint is None:
            y = as_float(y).astype(float)
        else:
            y = joint.as_numbers(
                [as_float(part) for part in joint.structure.flatten_up_to(_parts(joint, y))]
            )
        tracker = tracker_for(u, y)
        if (shape := tracker.layout.observation.shape) is not None and y.size != np.prod(shape):
            raise ValueError(f"`y` has shape {y.shape}. Give one row, of shape {shape}.")
        if tracker.structure.may_jump and not isinstance(tracker, Exact):
            current = without_derivatives(current)
        return staging.drive(_update, tracker, current, jax.tree.map(jnp.asarray, state), y, u)

    return OnlineFilter(init, update)


def _parts(joint: Any, y: Any) -> Any:
    """A part that is left out, or None, is a gap."""

    def part(path: Any, leaf: Any) -> Any:
        own = functools.reduce(lambda own, key: own and own.get(key.key), path, y)
        return np.full(leaf.shape, np.nan) if own is None else own

    if not isinstance(y, dict):
        raise TypeError(
            "`observation` returns named parts, so `y` must be a dict with those names."
        )
    return jax.tree.map_with_path(part, joint.outline)


def _fitting_guess(trace: Callable[[Any], Any], model: StateSpaceModel) -> Any:
    if not any(
        own and _checks.needs_more_arguments(own, 1) for own in (model.initial, model.random)
    ):
        for u in _guesses(trace):
            with contextlib.suppress(TypeError, ValueError):
                trace(u)
                return jax.tree.map(jnp.asarray, u)
    try:
        trace(None)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Give `init` the first row of the inputs, as in init(key, u). {error}"
        ) from error
    return None
