"""A Gaussian guess ψ at the likelihood of all the observations to come, as a function of the state.

The model is expanded around a path, and a backward recursion integrates out the noise. It works on
the noise z in x' = m + L z, and factorises only I + LᵀAL, so L may be singular or zero.

References:
  Vihola, Helske and Franks (2020), for the ψ-auxiliary particle filter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.filters import factors
from qngp_jax.filters.beliefs import Belief
from qngp_jax.filters.factors import inner, product
from qngp_jax.filters.lookahead.chain import Bent, Chain, Path, reached_by
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops, staging


class Lookout(NamedTuple):
    """log ψ(x) = slope·δ - δ·curvature·δ / 2, with δ = x - centre."""

    centre: Any
    curvature: Any
    slope: Any

    def log_value(self, x: jax.Array) -> jax.Array:
        gap = x - self.centre
        return inner(gap, self.slope - product(self.curvature, gap) / 2)


class Tilt(NamedTuple):
    """Given ψ, the noise's departure from the path's is normal, with covariance rootᵀ root.

    Its mean is `offset - gain @ e`, where the path's own noise would miss ψ's centre by e.
    """

    root: Any
    gain: Any
    offset: Any


class Leg(NamedTuple):
    """All that steers one draw."""

    target: Lookout
    noise: Any  # the path's
    tilt: Tilt  # for the path's own L


class Guide(NamedTuple):
    first: Leg
    legs: Leg  # from each state to the next


class Expansion(NamedTuple):
    """The model around each state of a path."""

    curvature: Any
    slope: Any
    dynamics: Any
    reached: Belief
    first: Belief  # as `reached`, for the first state


def tilted(curvature: jax.Array, slope: jax.Array, factor: jax.Array, noise: jax.Array) -> Tilt:
    pulled = product(factor.T, curvature)
    precision, identity = product(pulled, factor), jnp.eye(len(noise), dtype=noise.dtype)
    if len(noise) > 1:  # beside a sharp sensor or a vague state, rounding can lose the identity
        identity += identity * (len(noise) * jnp.finfo(noise.dtype).eps * jnp.abs(precision))
    root = factors.inverse_root(identity + precision)
    gain = product(root.T, product(root, pulled))
    return Tilt(root, gain, product(root.T, product(root, product(factor.T, slope) - noise)))


def expand(chain: Chain, params: Any, path: Path, rows: Rows, by_row: Any = None) -> Expansion:
    """`by_row` gives each row parameters of its own, in place of `params`."""

    def one(params: Any, x: jax.Array, noise: jax.Array, now: Moment) -> Any:
        return *chain.quadratic(params, x, now), *chain.linearised(params, x, noise, now)

    own, axis = (params, None) if by_row is None else (by_row, 0)
    found = jax.vmap(one, (axis, 0, 0, 0))(own, path.states, path.noise, rows.moments)
    first = chain.start(params, rows.first_input)
    curvature, slope, dynamics, reached = found
    first = Belief(reached_by(first, path.first_noise), first.factor)
    return Expansion(curvature, slope, dynamics, reached, first)


def convexified(expansion: Expansion, is_wanted: Any) -> Expansion:
    """Without what keeps the observations from being log-concave, if that is wanted."""
    curvature, negative_parts = expansion.curvature, jax.vmap(factors.negative_part)
    if curvature.shape[-1] == 1:
        excess = jnp.where(is_wanted, negative_parts(curvature), 0)
    else:
        excess = jax.lax.cond(is_wanted, negative_parts, jnp.zeros_like, curvature)
    return expansion._replace(curvature=curvature - excess)


def step_back(
    later: tuple[jax.Array, jax.Array], dynamics: Any, factor: Any, defect: Any, noise: Any
) -> tuple[tuple[jax.Array, jax.Array], Tilt]:
    """The curvature and slope of ψ one state earlier, before that state's own observation."""
    curvature, slope = later
    tilt = tilted(curvature, slope, factor, noise)
    # As sums of squares, which a sharp sensor cannot round away.
    kept = jnp.eye(len(slope), dtype=slope.dtype) - product(factor, tilt.gain)
    before = product(kept.T, product(curvature, kept)) + product(tilt.gain.T, tilt.gain)
    pull = product(kept.T, slope) + product(tilt.gain.T, noise) - product(before, defect)
    before = factors.symmetric(product(dynamics.T, product(before, dynamics)))
    return (before, product(dynamics.T, pull)), tilt


def build(expansion: Expansion, path: Path, count: Any) -> Guide:
    def step(later: tuple[jax.Array, jax.Array], row: Any) -> Any:
        curvature, slope, dynamics, (reached, factor), target, noise = row
        before, tilt = step_back(later, dynamics, factor, reached - target, noise)
        return (curvature + before[0], slope + before[1]), (*later, tilt)

    curvature, slope, dynamics, reached, first = expansion
    last = jnp.zeros(curvature.shape[1:], slope.dtype), jnp.zeros(slope.shape[1:], slope.dtype)
    targets = jnp.concatenate([path.states[1:], path.states[-1:]])
    steps = curvature, slope, dynamics, reached, targets, path.noise
    start, (curvatures, slopes, tilts) = loops.scan(step, last, steps, count, reverse=True)
    first_tilt = tilted(start[0], start[1], first.factor, path.first_noise)
    return Guide(
        Leg(Lookout(path.states[0], *start), path.first_noise, first_tilt),
        Leg(Lookout(targets, curvatures, slopes), path.noise, tilts),
    )


def blind(path: Path) -> Guide:
    """The guide that leaves every transition as it is."""
    xp, dtype = staging.numpy(), path.states.dtype

    def leg(x: tuple[int, ...], noise: tuple[int, ...]) -> Leg:
        root = xp.broadcast_to(xp.eye(noise[-1], dtype=dtype), (*noise, noise[-1]))
        still, centre = xp.zeros(noise, dtype), xp.zeros(x, dtype)
        tilt = Tilt(root, xp.zeros((*noise, x[-1]), dtype), still)
        return Leg(Lookout(centre, xp.zeros((*x, x[-1]), dtype), centre), still, tilt)

    shape = path.states.shape
    return Guide(leg(shape[1:], path.first_noise.shape), leg(shape, path.noise.shape))


def steer(law: Belief | Bent, leg: Leg, tilt: Tilt, push: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next state and its noise, for a departure `push` beyond what corrects the miss."""
    reached = reached_by(law, leg.noise)
    departure = push - product(tilt.gain, reached - leg.target.centre)
    noise = leg.noise + departure
    if isinstance(law, Bent):
        return law.at(noise), noise
    return reached + product(law.factor, departure), noise


def drawn(law: Belief | Bent, leg: Leg, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A state, and the log of its density under `law` over that under the tilted law."""
    tilt, noise = leg.tilt, noise.astype(float)
    x, z = steer(law, leg, tilt, tilt.offset + product(tilt.root.T, noise))
    return x, inner(noise - z, noise + z) / 2 + jnp.sum(jnp.log(factors.diagonal(tilt.root)))


def roll_out(chain: Chain, params: Any, guide: Guide, rows: Rows, share: Any) -> Path:
    """The path that takes `share` of the guide's Newton step, and is held to it by feedback."""

    def follow(law: Belief | Bent, leg: Leg) -> tuple[jax.Array, jax.Array]:
        return steer(law, leg, leg.tilt, share * leg.tilt.offset)

    def step(x: jax.Array, row: tuple[Leg, Moment]) -> Any:
        following, noise = follow(chain.move(params, x, row[1], row[0].noise), row[0])
        return following, (x, noise)

    first, first_noise = follow(chain.start(params, rows.first_input), guide.first)
    states, noise = loops.scan(step, first, (guide.legs, rows.moments), rows.count)[1]
    return Path(states, first_noise, noise)
