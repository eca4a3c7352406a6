"""A Gaussian filter that takes each observation in by Laplace's approximation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import all_finite, select
from qngp_jax.filters import factors
from qngp_jax.filters.beliefs import Belief
from qngp_jax.filters.factors import inner, product
from qngp_jax.filters.lookahead.chain import Chain, Path
from qngp_jax.filters.lookahead.guide import Lookout, tilted
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops, staging

MOST_STEPS = 20
WIDTHS = (
    3.0,
    3e2,
    3e4,
    3e6,
    3e8,
)  # of a diffuse state, whose units are unknown. The least that fits
SMALL_GAIN = 0.2  # in log density
SHARES = np.append(0, 4.0 ** -np.arange(10))  # of a Newton step, all tried at once


def updated(chain: Chain, params: Any, state: Belief, now: Moment) -> tuple[Belief, Lookout]:
    """The state after one observation, and the quadratic that stood for that observation."""
    mean, factor = state

    def height(noise: jax.Array) -> jax.Array:
        value = chain.seen(params, mean + product(factor, noise), now) - inner(noise, noise) / 2
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def step(carry: Any) -> Any:
        count, noise, found, _ = carry
        x = mean + product(factor, noise)
        curvature, slope = chain.quadratic(params, x, now)
        curvature -= factors.negative_part(curvature)
        tilt = tilted(curvature, slope, factor, noise)
        shares = jnp.asarray(SHARES, mean.dtype)
        trials = noise[None] + jnp.where(
            shares[:, None] > 0, shares[:, None] * tilt.offset[None], 0
        )
        values = jax.vmap(height)(trials)
        found = select(all_finite(tilt.offset), (tilt.root, Lookout(x, curvature, slope)), found)
        return count + 1, trials[jnp.argmax(values)], found, jnp.max(values) - values[0]

    zero, flat = jnp.zeros(factor.shape[1], mean.dtype), jnp.zeros_like(mean)
    none = jnp.eye(len(zero), dtype=mean.dtype), Lookout(mean, jnp.outer(flat, flat), flat)
    _, noise, (root, lookout), _ = jax.lax.while_loop(
        lambda carry: (carry[0] < MOST_STEPS) & (carry[-1] > SMALL_GAIN),
        step,
        (0, zero, none, jnp.array(jnp.inf, float)),
    )
    return Belief(mean + product(factor, noise), product(factor, root.T)), lookout


@staging.program
def filtered_path(chain: Chain, params: Any, rows: Rows) -> Path:
    """A start for the search of the mode, which follows even chaotic dynamics."""
    if not chain.layout.num_diffuse:
        return _filtered(chain, params, rows, 1)

    def tried(width: jax.Array) -> tuple[jax.Array, Path]:
        path = _filtered(chain, params, rows, width)
        terms = jax.vmap(chain.seen, (None, 0, 0))(params, path.states, rows.moments)
        return jnp.nan_to_num(terms.sum(), nan=-jnp.inf), path

    heights, paths = jax.lax.map(tried, jnp.array(WIDTHS))
    return loops.at(paths, jnp.argmax(heights > heights.max() - rows.length))


def _filtered(chain: Chain, params: Any, rows: Rows, width: Any) -> Path:
    first, still = chain.start(params, rows.first_input, width), jnp.zeros(chain.noise_size)

    def step(state: Belief, now: Moment) -> tuple[Belief, jax.Array]:
        state = updated(chain, params, state, now)[0]
        dynamics, reached = chain.linearised(params, state.mean, still, now)
        spread = jnp.hstack([product(dynamics, state.factor), reached.factor])
        following = Belief(reached.mean, spread).squared()
        return select(all_finite(following), following, state), state.mean

    states = loops.scan(step, first.squared(), rows.moments, rows.count)[1]
    return Path(states, jnp.zeros(first.factor.shape[1]), jnp.tile(still, (len(states), 1)))
