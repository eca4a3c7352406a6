"""The search for the most probable path, which the guide is built around."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import all_finite, select
from qngp_jax.filters import factors
from qngp_jax.filters.factors import inner, product
from qngp_jax.filters.kalman import Belief
from qngp_jax.filters.lookahead import guide as guides
from qngp_jax.filters.lookahead import skew
from qngp_jax.filters.lookahead.chain import Chain, Path, noise_size
from qngp_jax.filters.timeline import Moment

MOST_STEPS = 40
MOST_LOCAL_STEPS = 20
# Gains in log density. The guide takes one more Newton step than the search does.
NEAR_ENOUGH = 0.02
STILL_FAR = 5.0
# Curvature that leaves a draw this much wider than the transition itself is not trusted.
WIDEST_DRAW = 2.5


class Mode(NamedTuple):
    path: Path
    guide: guides.Guide  # the search's last, from a step before
    extra_slopes: Any  # see `skew`
    is_convexified: jax.Array  # whether the guide must leave out negative curvature
    is_usable: jax.Array  # whether a finite guide can be built at all
    is_found: jax.Array


def _updated(chain: Chain, state: Belief, now: Moment) -> Belief:
    """Laplace's approximation of the state after one observation."""
    mean, factor = state
    shares = 4.0 ** -jnp.arange(10, dtype=mean.dtype)

    def height(noise: jax.Array) -> jax.Array:
        value = chain.log_observation(mean + product(factor, noise), now) - inner(noise, noise) / 2
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def step(carry: Any) -> Any:
        count, noise, value, root, _ = carry
        curvature, slope = chain.quadratic(mean + product(factor, noise), now)
        tilt = guides.tilted(curvature - factors.negative_part(curvature), slope, factor, noise)
        trials = noise[None] + shares[:, None] * tilt.offset[None]
        values = jax.vmap(height)(trials)
        gain = jnp.max(values) - value
        noise, value = select(gain > 0, (trials[jnp.argmax(values)], jnp.max(values)), carry[1:3])
        return count + 1, noise, value, select(all_finite(tilt.root), tilt.root, root), gain

    zero = jnp.zeros(factor.shape[1], mean.dtype)
    _, noise, _, root, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < MOST_LOCAL_STEPS) & (carry[-1] > 10 * NEAR_ENOUGH),
        step,
        (0, zero, height(zero), jnp.eye(len(zero), dtype=mean.dtype), jnp.array(jnp.inf, float)),
    )
    return Belief(mean + product(factor, noise), product(factor, root.T))


def filtered_path(chain: Chain, rows: Moment) -> Path:
    """A start for the search from a Gaussian filter, which follows even chaotic dynamics."""
    first, size = chain.start(), chain.estimator.layout.state_size
    still = jnp.zeros(noise_size(chain.estimator.layout))

    def step(state: Belief, now: Moment) -> tuple[Belief, jax.Array]:
        state = _updated(chain, state, now)
        dynamics, reached = chain.linearised(state.mean, still, now)
        spread = jnp.hstack([product(dynamics, state.factor), reached.factor])
        following = Belief(reached.mean, factors.compress(spread, size)[0])
        return select(all_finite(following), following, state), state.mean

    square = first.factor
    if square.shape != (size, size):
        square = factors.compress(square, size)[0]
    states = jax.lax.scan(step, Belief(first.mean, square), rows)[1]
    return Path(states, jnp.zeros(first.factor.shape[1]), jnp.tile(still, (len(states), 1)))


class _Search(NamedTuple):
    num_steps: jax.Array
    path: Path
    height: jax.Array
    guide: guides.Guide
    share: jax.Array  # of the Newton step to try
    convexifies: jax.Array
    gain: jax.Array  # what the last full step promised
    is_done: jax.Array


def search(chain: Chain, start: Path, rows: Moment) -> Mode:
    """Gauss-Newton steps with feedback and backtracking. `start` need not obey the dynamics."""
    tolerance = NEAR_ENOUGH * max(1, start.states.size / 1000)

    def step(now: _Search) -> _Search:
        expansion = guides.expand(chain, now.path, rows)
        curvature = expansion.curvature - guides.negative_curvature(expansion, now.convexifies)
        guide = guides.build(chain, now.path, expansion._replace(curvature=curvature))
        path = guides.roll_out(chain, guide, rows, now.share)
        terms = jax.vmap(chain.log_observation)(path.states, rows) - (path.noise**2).sum(1) / 2
        height = jnp.sum(terms) - inner(path.first_noise, path.first_noise) / 2
        tilts = guide.first.tilt, guide.legs.tilt
        widths = [jnp.diagonal(tilt.root, axis1=-2, axis2=-1) for tilt in tilts]
        is_trusted = jnp.all(widths[0] < WIDEST_DRAW) & jnp.all(widths[1] < WIDEST_DRAW)
        gain = sum(jnp.sum((t.offset / w) ** 2) / 2 for t, w in zip(tilts, widths, strict=True))
        gain = jnp.where(is_trusted & jnp.isfinite(now.height), gain, jnp.inf)
        rounding = 4 * jnp.finfo(float).eps * jnp.sum(jnp.abs(terms))
        is_better = is_trusted & all_finite(height, path) & (height >= now.height - rounding)
        is_near = gain < tolerance
        # At a kink the promised gain never comes, and only what was gained can end the search.
        has_stalled = is_better & (height - now.height < tolerance / 10) & (now.share < 1)
        shrinks = is_trusted | now.convexifies
        share = jnp.where(is_better, jnp.minimum(2 * now.share, 1), now.share / (1 + 3 * shrinks))
        return _Search(
            now.num_steps + 1,
            *select(is_better, (path, height), (now.path, now.height)),
            select(is_trusted & all_finite(guide), guide, now.guide),
            share,
            now.convexifies | ~is_trusted,
            gain,
            is_near | has_stalled | (share < 1e-4),
        )

    no, infinity = jnp.array(False), jnp.array(jnp.inf, float)
    whole, blind = jnp.array(1.0, float), guides.blind(start)
    first = _Search(jnp.array(0), start, -infinity, blind, whole, no, infinity, no)
    last = jax.lax.while_loop(lambda now: ~now.is_done & (now.num_steps < MOST_STEPS), step, first)
    is_found = last.gain < STILL_FAR * tolerance / NEAR_ENOUGH
    is_normal = chain.estimator.structure.has_linear_observation
    extra = 0 if is_normal else skew.extra_slopes(chain, last.path, last.guide, rows)
    return Mode(last.path, last.guide, extra, last.convexifies, jnp.isfinite(last.height), is_found)


def following(chain: Chain, mode: Mode, rows: Moment) -> Mode:
    """The same mode, with a gradient that knows how it moves with the parameters."""
    moved = guides.roll_out(chain, guides.aimed(chain, mode.path, mode.guide, rows), rows, 1)
    moved = select(all_finite(moved), moved, mode.path)
    path = jax.tree.map(lambda a, b: a + (b - jax.lax.stop_gradient(b)), mode.path, moved)
    return mode._replace(path=path)


def guide_at(chain: Chain, mode: Mode, rows: Moment) -> guides.Guide:
    """The guide around the mode. Where there is none, it leaves the transition as it is."""
    expansion = guides.expand(chain, mode.path, rows)
    curvature = expansion.curvature - guides.negative_curvature(expansion, mode.is_convexified)
    slope = expansion.slope + mode.extra_slopes
    guide = guides.build(chain, mode.path, expansion._replace(curvature=curvature, slope=slope))
    return select(mode.is_usable & all_finite(guide), guide, guides.blind(mode.path))
