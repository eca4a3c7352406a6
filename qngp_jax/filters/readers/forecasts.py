"""Forecasts from the last state, for known parameters or for draws of them.

A step ahead is one launch, so that no horizon compiles anything of its own.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.data.prepare import Series
from qngp_jax.filters import noise
from qngp_jax.filters.base import Basis, Filter
from qngp_jax.filters.beliefs import Cloud, Crowd, as_cloud, own_params
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.noise import Use
from qngp_jax.filters.readers import bands
from qngp_jax.filters.results import Band, Forecast
from qngp_jax.filters.timeline import Moment, Rows, stacked, take
from qngp_jax.programs import staging

FEWEST_PATHS = 8000  # which give a 95% limit to about 3% of a deviation
PATHS_FOR_EACH_DRAW = 32  # about as many in all, with a fit's 256 draws


class Ahead(NamedTuple):
    """One row for each step beyond the data."""

    t: Any
    u_before: Any
    u: Any

    @classmethod
    def of(cls, series: Series, future: Any, num_steps: int) -> "Ahead":
        length, past = len(series.y), series.inputs
        xp: Any = jnp if _checks.is_traced(past, future) else np
        before = jax.tree.map(lambda a, b: xp.concatenate([a[-1:], b[:-1]]), past, future)
        return cls(length + np.arange(num_steps, dtype=np.int32), before, future)


def observations(basis: Basis, params: Any, x: Any, axis: Any, now: Any, seed: Any) -> jax.Array:
    def one(params: Any, x: jax.Array, z: jax.Array) -> jax.Array:
        return noise.draw(basis.model.observation(params, x, now.t, now.u), z)

    fresh = noise.for_law(basis.layout.observation, seed, Use.OBSERVATION, now.t, len(x))
    return jax.vmap(one, (axis, 0, 0))(params, x, fresh)


@staging.program
def _exact_step(tracker: Any, params: Any, belief: Any, now: Ahead, seed: Any, level: Any) -> Any:
    """The next belief, then the observation and the state: each a band or a cloud."""
    belief = tracker.predict(params, belief, Moment(now.t - 1, now.u_before))
    if isinstance(law := tracker.law(belief, for_draws=True), Cloud):
        draws = observations(tracker, params, law.particles, None, now, seed)
        return belief, Cloud(draws, law.log_weights), tracker.law(belief)
    expected = tracker.expected(params, belief, Moment(now.t, now.u))
    return (
        belief,
        bands.of_observation(tracker, expected, level),
        bands.band_of(tracker, law, level),
    )


@staging.program
def _simulated_step(
    basis: Basis, params: Any, cloud: Any, now: Ahead, seed: Any, *, axis: int | None
) -> tuple[jax.Array, jax.Array]:
    """The next states and observations. `axis` is that of the particles in `params`, if any."""

    def moved(params: Any, x: jax.Array, z: jax.Array) -> jax.Array:
        law = basis.model.transition(params, x, now.t - 1, now.u_before)
        return noise.draw(law, z).astype(x.dtype)

    (params, axes), x = own_params(params, cloud, axis), cloud.particles
    fresh = noise.for_law(basis.layout.transition, seed, Use.MOVE, now.t, len(x))
    x = jax.vmap(moved, (axes, 0, 0))(params, x, fresh)
    return x, observations(basis, params, x, axes, now, seed)


def _summary(basis: Basis, observation: Band | Cloud, state: Band | Cloud, level: Any) -> Forecast:
    def band(law: Band | Cloud, is_state: bool) -> Band:
        if isinstance(law, Band):
            return law
        xp = staging.numpy()
        return bands.of_cloud(basis, law[0], xp.exp(xp.asarray(law[1])), level, is_state)

    return Forecast(*band(observation, False), band(state, True))


def last_state(filter: Filter, params: Any, rows: Rows, seed: Any) -> tuple[Any, Any, Diagnostics]:
    """With the log-likelihood."""
    run = filter.ending(params, rows, seed)
    return run.last, staging.numpy().asarray(run.terms).sum(), run.diagnostics


def from_last(
    filter: Filter, params: Any, last: Any, ahead: Ahead, seed: Any, level: Any
) -> Forecast:
    def step(belief: Any, now: Ahead) -> tuple[Any, Forecast]:
        belief, observation, state = _exact_step(filter.tracker, params, belief, now, seed, level)
        return belief, _summary(filter, observation, state, level)

    if not isinstance(last, Cloud | Crowd):
        return staging.repeat(step, last, ahead)[1]
    xp, copies = staging.numpy(), -(-FEWEST_PATHS // len(last.particles))
    cloud = jax.tree.map(lambda leaf: xp.repeat(xp.asarray(leaf), copies, axis=0), last)
    return _simulated(filter, params, cloud, ahead, seed, level, None)


def _simulated(
    filter: Filter, params: Any, cloud: Any, ahead: Ahead, seed: Any, level: Any, axis: int | None
) -> Forecast:
    def step(x: Any, now: Ahead) -> tuple[Any, Forecast]:
        x, y = _simulated_step(
            filter.basis, params, cloud._replace(particles=x), now, seed, axis=axis
        )
        return x, _summary(filter, Cloud(y, cloud.log_weights), Cloud(x, cloud.log_weights), level)

    return staging.repeat(step, cloud.particles, ahead)[1]


@staging.program
def _some_of(filter: Filter, last: Any, seed: Any) -> Cloud | Crowd:
    law, layout = (
        last if isinstance(last, Cloud | Crowd) else filter.tracker.law(last),
        filter.layout,
    )
    cloud = as_cloud(law, seed, 0, PATHS_FOR_EACH_DRAW)
    particles = cloud.particles.reshape(-1, *layout.state_shape).astype(layout.state_dtype)
    return cloud._replace(particles=particles)


def pooled_over_draws(
    filter: Filter, draws: Any, rows: Rows, ahead: Ahead, seed: Any, level: Any, *, drops: bool
) -> tuple[Forecast, Diagnostics, Any]:
    """Each row of `draws` is a set of parameters with a filter of its own. For the host alone.

    Also gives the first filter's diagnostics, and the share of the draws that the data refute,
    which are left out if it `drops`.
    """
    leaves, found = jax.tree.leaves(draws), []
    for index in range(len(leaves[0])):
        own = noise.varied(seed, 1 + index)
        last, *others = staging.run(last_state, filter, take(draws, index), rows, own)
        found.append((_some_of(filter, last, own), *others))
    clouds, values, diagnostics = (stacked(list(column)) for column in zip(*found, strict=True))
    # Under a quadratic likelihood the values vary as half a χ², and never fall this far.
    margin = 8 + 4 * math.sqrt(sum(leaf[0].size for leaf in leaves) / 2)
    values = np.where(np.isnan(values), -np.inf, values)
    is_kept = values > min(values[0], np.sort(values)[-len(values) // 4]) - margin
    is_kept = is_kept if drops else values > -np.inf
    params, log_weights = jax.tree.map(
        lambda leaf: np.repeat(leaf, PATHS_FOR_EACH_DRAW, axis=0),
        (draws, np.where(is_kept, 0, -np.inf).astype(values.dtype)),
    )
    cloud = jax.tree.map(lambda leaf: leaf.reshape(len(log_weights), *leaf.shape[2:]), clouds)
    result = _simulated(
        filter, params, cloud._replace(log_weights=log_weights), ahead, seed, level, 0
    )
    return result, take(diagnostics, 0), 1 - is_kept.mean()
