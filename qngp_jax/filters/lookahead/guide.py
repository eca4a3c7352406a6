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
from qngp_jax.filters.factors import inner, product
from qngp_jax.filters.kalman import Belief
from qngp_jax.filters.lookahead.chain import Bent, Chain, Path, reached_by
from qngp_jax.filters.timeline import Moment, take


class Lookout(NamedTuple):
    """log ψ(x) = slope·δ - δ·curvature·δ / 2, with δ = x - centre."""

    centre: jax.Array
    curvature: jax.Array
    slope: jax.Array

    def log_value(self, x: jax.Array) -> jax.Array:
        gap = x - self.centre
        return inner(gap, self.slope - product(self.curvature, gap) / 2)


class Tilt(NamedTuple):
    """Given ψ, the noise's departure from the path's is normal, with covariance rootᵀ root.

    Its mean is `offset - gain @ e`, where the path's own noise would miss ψ's centre by e.
    """

    root: jax.Array
    gain: jax.Array
    offset: jax.Array


class Leg(NamedTuple):
    """All that steers one draw."""

    target: Lookout
    noise: jax.Array  # the path's
    tilt: Tilt  # for the path's own L


class Guide(NamedTuple):
    first: Leg
    legs: Leg  # from each state to the next


class Expansion(NamedTuple):
    """The model around each state of a path."""

    curvature: jax.Array
    slope: jax.Array
    dynamics: jax.Array
    reached: Belief


def tilted(curvature: jax.Array, slope: jax.Array, factor: jax.Array, noise: jax.Array) -> Tilt:
    pulled = product(factor.T, curvature)
    precision, identity = product(pulled, factor), jnp.eye(len(noise), dtype=noise.dtype)
    if len(noise) > 1:  # beside a sharp sensor or a vague state, rounding can lose the identity
        identity += identity * (len(noise) * jnp.finfo(noise.dtype).eps * jnp.abs(precision))
    root = factors.inverse_root(identity + precision)
    gain = product(root.T, product(root, pulled))
    return Tilt(root, gain, product(root.T, product(root, product(factor.T, slope) - noise)))


def expand(chain: Chain, path: Path, rows: Moment) -> Expansion:
    def one(x: jax.Array, noise: jax.Array, now: Moment) -> Expansion:
        return Expansion(*chain.quadratic(x, now), *chain.linearised(x, noise, now))

    return jax.vmap(one)(path.states, path.noise, rows)


def negative_curvature(expansion: Expansion, is_wanted: jax.Array) -> jax.Array:
    """What keeps the observations from being log-concave, or zero if that is not wanted."""
    curvature = jax.lax.stop_gradient(expansion.curvature)
    return jax.lax.cond(is_wanted, jax.vmap(factors.negative_part), jnp.zeros_like, curvature)


def _targets(path: Path) -> jax.Array:
    return jnp.concatenate([path.states[1:], path.states[-1:]])


def build(chain: Chain, path: Path, expansion: Expansion) -> Guide:
    def step(later: tuple[jax.Array, jax.Array], row: Any) -> Any:
        (curvature, slope), (own, noise, defect) = later, row
        factor, dynamics = own.reached.factor, own.dynamics
        tilt = tilted(curvature, slope, factor, noise)
        # As sums of squares, which a sharp sensor cannot round away.
        kept = jnp.eye(len(slope), dtype=slope.dtype) - product(factor, tilt.gain)
        before = product(kept.T, product(curvature, kept)) + product(tilt.gain.T, tilt.gain)
        pull = product(kept.T, slope) + product(tilt.gain.T, noise) - product(before, defect)
        before = own.curvature + product(dynamics.T, product(before, dynamics))
        return ((before + before.T) / 2, own.slope + product(dynamics.T, pull)), (*later, tilt)

    targets = _targets(path)
    last = jax.tree.map(jnp.zeros_like, take((expansion.curvature, expansion.slope), 0))
    rows = (expansion, path.noise, expansion.reached.mean - targets)
    first, (curvatures, slopes, tilts) = jax.lax.scan(step, last, rows, reverse=True)
    first_tilt = tilted(first[0], first[1], chain.start().factor, path.first_noise)
    return Guide(
        Leg(Lookout(path.states[0], *first), path.first_noise, first_tilt),
        Leg(Lookout(targets, curvatures, slopes), path.noise, tilts),
    )


def aimed(chain: Chain, path: Path, nearby: Guide, rows: Moment) -> Guide:
    """A guide around the path with the curvature of one nearby, which is cheap to differentiate."""

    def leg(old: Leg, centre: Any, noise: Any, slope: Any, factor: Any) -> tuple[Leg, jax.Array]:
        excess, root = product(factor.T, slope) - noise, old.tilt.root
        tilt = old.tilt._replace(offset=product(root.T, product(root, excess)))
        return Leg(old.target._replace(centre=centre, slope=slope), noise, tilt), excess

    def step(slope: jax.Array, row: Any) -> tuple[jax.Array, Leg]:
        old, target, noise, own_slope, (dynamics, (mean, factor)) = row
        new, excess = leg(old, target, noise, slope, factor)
        gain, defect = old.tilt.gain, mean - target
        kept = defect - product(factor, product(gain, defect))
        pull = slope - product(gain.T, excess) - product(old.target.curvature, kept)
        return own_slope + product(dynamics.T, pull), new

    slopes = jax.vmap(jax.grad(chain.log_observation))(path.states, rows)
    moves = jax.vmap(chain.linearised)(path.states, path.noise, rows)
    steps = nearby.legs, _targets(path), path.noise, slopes, moves
    slope, legs = jax.lax.scan(step, jnp.zeros_like(slopes[0]), steps, reverse=True)
    first, _ = leg(nearby.first, path.states[0], path.first_noise, slope, chain.start().factor)
    return Guide(first, legs)


def blind(path: Path) -> Guide:
    """The guide that leaves every transition as it is."""

    def leg(x: jax.Array, noise: jax.Array) -> Leg:
        x, noise = jnp.zeros(x.shape), jnp.zeros(noise.shape)
        tilt = Tilt(jnp.eye(len(noise)), jnp.zeros((len(noise), len(x))), noise)
        return Leg(Lookout(x, jnp.zeros((len(x), len(x))), x), noise, tilt)

    return Guide(leg(path.states[0], path.first_noise), jax.vmap(leg)(path.states, path.noise))


def steer(law: Belief | Bent, leg: Leg, tilt: Tilt, push: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next state and its noise, for a departure `push` beyond what corrects the miss."""
    reached = reached_by(law, leg.noise)
    departure = push - product(tilt.gain, reached - leg.target.centre)
    noise = leg.noise + departure
    return law.at(noise) if isinstance(law, Bent) else reached + product(
        law.factor, departure
    ), noise


def roll_out(chain: Chain, guide: Guide, rows: Moment, share: Any) -> Path:
    """The path that takes `share` of the guide's Newton step, and is held to it by feedback."""

    def follow(law: Belief | Bent, leg: Leg) -> tuple[jax.Array, jax.Array]:
        return steer(law, leg, leg.tilt, share * leg.tilt.offset)

    def step(x: jax.Array, row: tuple[Leg, Moment]) -> Any:
        following, noise = follow(chain.move(x, row[1], row[0].noise), row[0])
        return following, (x, noise)

    first, first_noise = follow(chain.start(), guide.first)
    states, noise = jax.lax.scan(step, first, (guide.legs, rows))[1]
    return Path(states, first_noise, noise)
