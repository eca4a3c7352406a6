"""The search for the most probable path, which the guide is built around."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import once, select
from qngp_jax.filters import factors
from qngp_jax.filters.beliefs import Belief
from qngp_jax.filters.lookahead import guide as guides
from qngp_jax.filters.lookahead import laplace, skew
from qngp_jax.filters.lookahead.chain import Chain, Path
from qngp_jax.filters.lookahead.guide import Expansion, Guide
from qngp_jax.filters.timeline import Rows
from qngp_jax.programs import staging

MOST_STEPS = 40
_LAST, _DONE = MOST_STEPS, MOST_STEPS + 1
# Gains in log density. The guide takes one more Newton step than the search does.
NEAR_ENOUGH = 0.02
STILL_FAR = 5.0
# Curvature that leaves a draw this much wider than the transition itself is not trusted.
WIDEST_DRAW = 2.5


class Mode(NamedTuple):
    path: Path
    expansion: Expansion  # around it
    guide: Guide
    findings: Any  # see `Findings`, as one array


class Findings(NamedTuple):
    is_found: Any
    is_usable: Any  # whether a finite guide could be built at all
    is_convexified: Any  # whether the guide has to leave out negative curvature

    @classmethod
    def of(cls, mode: Mode) -> "Findings":
        return cls(*staging.numpy().asarray(mode.findings))


class _Search(NamedTuple):
    """Floats in one vector, which is one kernel where scalars would each be one."""

    turn: Any  # counts the steps. Then it is `_LAST` for the guide, and then `_DONE`
    height: Any  # -inf until a path obeys the dynamics
    share: Any  # of the Newton step to try
    convexifies: Any
    gain: Any  # what the last full step promised


def _promise(guide: Guide) -> jax.Array:
    """The gain that a full step promises, or NaN if the guide's widths cannot be trusted."""

    def one(tilt: guides.Tilt) -> jax.Array:
        widths = factors.diagonal(tilt.root)
        gains = (tilt.offset / jnp.where(widths > 0, widths, 1)) ** 2 / 2
        return jnp.where(widths < WIDEST_DRAW, jnp.where(jnp.isnan(gains), jnp.inf, gains), jnp.nan)

    return jnp.sum(one(guide.first.tilt)) + jnp.sum(jax.vmap(one)(guide.legs.tilt))


def _judged(now: _Search, height: Any, rounding: Any, gain: Any, tolerance: Any) -> tuple[Any, Any]:
    """Whether a step is taken, and how the search goes on."""
    is_trusted, is_last = ~jnp.isnan(gain), now.turn == _LAST
    gain = jnp.where(is_trusted & jnp.isfinite(now.height), gain, jnp.inf)
    is_better = is_trusted & jnp.isfinite(height) & (height >= now.height - rounding) & ~is_last
    # At a kink the promised gain never comes, and only what was gained can end the search.
    has_stalled = is_better & (height - now.height < tolerance / 10) & (now.share < 1)
    shorter = now.share / jnp.where(is_trusted | (now.convexifies > 0), 4, 1)
    share = jnp.where(is_better, jnp.minimum(2 * now.share, 1), shorter)
    is_done = (gain < tolerance) | has_stalled | (share < 1e-4)
    turn = jnp.where(is_done & ~is_last, _LAST, now.turn + 1)
    height, gain = jnp.where(is_better, height, now.height), jnp.where(is_last, now.gain, gain)
    convexifies = jnp.where(is_trusted | is_last, now.convexifies, 1)
    return is_better, once(jnp.stack(_Search(turn, height, share, convexifies, gain)))


@staging.program
def search(chain: Chain, params: Any, rows: Rows, start: Path, is_blind: Any) -> Mode:
    """Gauss-Newton steps with feedback and backtracking, and a last turn that builds the guide.

    `start` need not obey the dynamics. If `is_blind`, the first step ignores the observations.
    """
    tolerance = NEAR_ENOUGH * jnp.maximum(1, rows.length * start.states.shape[1] / 1000)
    is_normal = chain.structure.has_linear_observation

    def turn(mode: Mode) -> Mode:
        path, now = mode.path, _Search(*mode.findings)
        is_last, expansion = now.turn == _LAST, guides.expand(chain, params, path, rows)
        if not is_normal:
            expansion = guides.convexified(
                expansion, (now.convexifies > 0) | (is_last & chain.is_rough)
            )
        curvature, slope = select(is_blind & (now.turn == 0), (0, 0), expansion[:2])
        if not (is_normal or chain.is_rough):
            slope += jax.lax.cond(
                is_last,
                lambda: skew.extra_slopes(chain, params, rows, path, expansion, mode.guide),
                lambda: jnp.zeros_like(slope),
            )
        guide = guides.build(expansion._replace(curvature=curvature, slope=slope), path, rows.count)
        ahead = rows if rows.count is None else rows._replace(count=rows.count * ~is_last)
        new = guides.roll_out(chain, params, guide, ahead, now.share)
        terms = jax.vmap(chain.seen, (None, 0, 0))(params, new.states, rows.moments)
        terms = once(terms - jnp.sum(new.noise**2, axis=1) / 2 + 0 * jnp.sum(new.states, axis=1))
        height = jnp.sum(terms) - factors.inner(new.first_noise, new.first_noise) / 2
        rounding = 4 * jnp.finfo(jnp.result_type(float)).eps * jnp.sum(jnp.abs(terms))
        is_better, following = _judged(now, height, rounding, _promise(guide), tolerance)
        return Mode(select(is_better, new, path), expansion, guide, following)

    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros(shape, start.states.dtype)

    (length, size), width = start.states.shape, start.noise.shape[1]
    square, flat = zeros(length, size, size), zeros(length, size)
    first = Belief(zeros(size), zeros(size, len(start.first_noise)))
    none = Expansion(square, flat, square, Belief(flat, zeros(length, size, width)), first)
    begun = jnp.array(_Search(0, -np.inf, 1, 0, np.inf), float)
    guide = jax.tree.map(jnp.zeros_like, guides.blind(start))
    mode = jax.lax.while_loop(
        lambda mode: mode.findings[0] < _DONE, turn, Mode(start, none, guide, begun)
    )
    # Whatever is not finite in the guide, its recursion has carried back to the first state.
    last, first_leg = _Search(*mode.findings), mode.guide.first
    is_usable = jnp.isfinite(
        last.height
        + first_leg.target.curvature.sum()
        + first_leg.target.slope.sum()
        + first_leg.tilt.offset.sum()
    )
    is_found = last.gain < STILL_FAR * tolerance / NEAR_ENOUGH
    return mode._replace(findings=jnp.stack(Findings(is_found, is_usable, last.convexifies > 0)))


@staging.program
def _along_chords(chain: Chain, params: Any, points: jax.Array, rows: Rows) -> jax.Array:
    seen = functools.partial(chain.seen, params, for_guide=True)
    return jax.vmap(jax.vmap(seen), (0, None))(points, rows.moments)


def bends(chain: Chain, params: Any, rows: Rows, path: Path) -> tuple[Any, Any]:
    """Whether an observation is not log-concave, and whether one even has a dip between two hills.

    The chords lead from each state to far on either side of where the path goes at other times.
    """
    xp = staging.numpy()
    states = xp.asarray(path.states)
    other = states[(np.arange(len(states)) - rows.length // 3 - 1) % rows.length]
    ways = xp.stack([other, -other, -states, 4 * states - 3 * other]) - states[None]
    points = (
        states[None, None]
        + np.linspace(0, 1, 5, dtype=np.float32)[:, None, None, None] * ways[None]
    )
    along = _along_chords(chain, params, points.reshape(-1, *states.shape), rows)
    along = xp.asarray(along).reshape(5, -1)
    bend = along[2:] + along[:-2] - 2 * along[1:-1]
    rounding = 1e-3 + 1e-4 * (xp.abs(along[2:]) + xp.abs(along[:-2]))
    return xp.any(bend > rounding), xp.any(along[1:-1] < xp.minimum(along[:1], along[-1:]) - 1)


def search_afresh(chain: Chain, params: Any, rows: Rows) -> Mode:
    """A linear chain with log-concave observations has one mode, which any start leads to.

    For any other, the start comes from a Gaussian filter.
    """
    if not chain.is_linear or chain.layout.num_diffuse:
        return search(chain, params, rows, laplace.filtered_path(chain, params, rows), np.False_)
    xp, size, width = staging.numpy(), rows.size, chain.layout.initial.noise_size
    shapes = (size, chain.layout.state_size), width, (size, chain.noise_size)
    still = Path(*(xp.zeros(shape, jnp.result_type(float)) for shape in shapes))

    def attempt(is_first: Any) -> tuple[Mode, Any]:
        start = staging.either(
            is_first, lambda: still, lambda: laplace.filtered_path(chain, params, rows)
        )
        found = Findings.of(mode := search(chain, params, rows, start, is_first))
        is_bent = found.is_convexified | bends(chain, params, rows, mode.path)[0]
        return mode, found.is_found & found.is_usable & ~is_bent

    return staging.with_retry(attempt)
