"""The model's distributions applied to a whole cloud of particles."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax.statespace import resampling
from qngp_jax.statespace.data import Prepared, Series
from qngp_jax.statespace.gaussian import Gaussian, MultivariateNormal
from qngp_jax.statespace.model import Layout, Part, StateSpaceModel
from qngp_jax.statespace.normals import standard_normals


class Moment(NamedTuple):
    """What one time step knows of the data."""

    t: jax.Array
    u: Any
    y: jax.Array  # gaps are filled, so that no NaN reaches a gradient
    observed: jax.Array
    y_next: jax.Array
    next_is_complete: jax.Array
    moves: jax.Array  # whether the series goes on to t + 1
    power: Any


def moments(series: Series, num_rows: int) -> Moment:
    """The series as `num_rows` steps; those beyond its length see nothing and stand still."""
    steps = jnp.arange(num_rows, dtype=jnp.int32)
    t = jnp.minimum(steps, series.length - 1)
    y = jnp.asarray(series.y)[t]
    column = steps.reshape(-1, *[1] * (y.ndim - 1))
    present = ~jnp.isnan(y)
    # The first observed value is the safest guess at something inside the support.
    filler = jnp.take_along_axis(y, jnp.argmax(present, axis=0, keepdims=True), axis=0)
    y = jnp.where(present, y, jnp.where(jnp.isnan(filler), 1, filler))
    complete = present.reshape(num_rows, -1).all(axis=1)
    return Moment(
        t,
        jax.tree.map(lambda leaf: jnp.asarray(leaf)[t], series.inputs),
        y,
        present & (column < series.length),
        jnp.roll(y, -1, axis=0),
        jnp.roll(complete, -1),
        steps < series.length - 1,
        None if series.power is None else jnp.full(num_rows, series.power),
    )


def draw(distribution: Any, noise: jax.Array) -> jax.Array:
    """`noise` is standard normal for a Gaussian, and a key for anything else."""
    if isinstance(distribution, Gaussian):
        return distribution.from_noise(noise)
    return distribution.sample(noise)


def where_rows(condition: jax.Array, if_true: jax.Array, if_false: jax.Array) -> jax.Array:
    """Picks whole particles. `if_false` may be a single one."""
    condition = jnp.broadcast_to(condition.reshape(-1, *[1] * (if_true.ndim - 1)), if_true.shape)
    return jax.lax.select(condition, if_true, jnp.broadcast_to(if_false, if_true.shape))


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A model with everything about its filter that is fixed when it is compiled."""

    model: StateSpaceModel
    layout: Layout
    num_particles: int
    resample_below: float = 0.5
    resampling: str = "systematic"
    has_partial_gaps: bool = False

    @classmethod
    def checked(
        cls, model: StateSpaceModel, data: Prepared, num_particles: Any, below: Any, scheme: str
    ) -> "Sampler":
        count = _checks.positive_integer("num_particles", num_particles)
        _checks.in_range("num_particles", count, 1, 2**24)
        if _checks.is_traced(below):
            raise TypeError("`resample_below` cannot be traced. Pass a Python number.")
        _checks.in_range("resample_below", below, 0, 1)
        _checks.one_of("resampling", scheme, resampling.SCHEMES)
        return cls(model, data.layout, count, float(below), scheme, bool(data.has_partial_gaps))

    def noise(self, part: Part | None, key: jax.Array, num_steps: int) -> jax.Array | None:
        """Randomness for several steps at once, in the compact form that `expand` reads."""
        if part is None:
            return None
        if part.noise_shape is None:
            return jax.random.split(key, num_steps)
        half = (self.num_particles + 1) // 2
        return standard_normals(key, (num_steps, half, *part.noise_shape))

    def expand(self, part: Part, noise: jax.Array) -> jax.Array:
        """One step's noise, with a row for each particle.

        Neighbours, which often share a parent, get opposite noise: half the random numbers, and
        every particle still has the right law.
        """
        if part.noise_shape is None:
            return jax.random.split(noise, self.num_particles)
        pairs = jnp.stack([noise, -noise], axis=1)
        return pairs.reshape(-1, *part.noise_shape)[: self.num_particles]

    def start(self, params: Any, key: jax.Array) -> jax.Array:
        part = self.layout.initial
        noise = self.expand(part, self.noise(part, key, 1)[0])  # type: ignore[index]
        x = jax.vmap(lambda z: draw(self.model.initial(params), z))(noise)
        return x.astype(self.layout.state_dtype)

    def expand_move(self, noise: tuple[Any, Any]) -> tuple[Any, Any]:
        proposal = self.layout.proposal
        guided = None if proposal is None else self.expand(proposal, noise[1])
        return self.expand(self.layout.transition, noise[0]), guided

    def move(
        self, params: Any, parents: jax.Array, noise: tuple[Any, Any], now: Moment
    ) -> tuple[jax.Array, jax.Array | None]:
        """The next states, and with a proposal their log importance ratios."""

        def one(x: jax.Array, plain: jax.Array, guided: Any) -> tuple[jax.Array, Any]:
            transition = self.model.transition(params, x, now.t, now.u)
            unguided = draw(transition, plain).astype(x.dtype)
            if self.model.proposal is None:
                return unguided, None
            proposal = self.model.proposal(params, x, now.t, now.u, now.y_next)
            new = draw(proposal, guided).astype(x.dtype)
            log_ratio = jnp.sum(transition.log_prob(new)) - jnp.sum(proposal.log_prob(new))
            use = now.next_is_complete & now.moves
            return jnp.where(use, new, unguided), jnp.where(use, log_ratio, 0)

        return jax.vmap(one)(parents, *noise)

    def log_transition(
        self, params: Any, parents: jax.Array, children: jax.Array, now: Moment
    ) -> jax.Array:
        return jax.vmap(
            lambda x, new: jnp.sum(self.model.transition(params, x, now.t, now.u).log_prob(new))
        )(parents, children)

    def log_observation(self, params: Any, particles: jax.Array, now: Moment) -> jax.Array:
        def one(x: jax.Array) -> jax.Array:
            distribution = self.model.observation(params, x, now.t, now.u)
            if isinstance(distribution, MultivariateNormal) and self.has_partial_gaps:
                return distribution.log_prob(now.y, now.observed)
            terms = distribution.log_prob(now.y)
            if jnp.shape(terms) == now.y.shape:
                return jnp.sum(jnp.where(now.observed, terms, 0))
            # A joint density cannot use part of an observation.
            unusable = jnp.where(now.observed.any(), -jnp.inf, 0)
            return jnp.where(now.observed.all(), jnp.sum(terms), unusable)

        densities = jax.vmap(one)(particles)
        return densities if now.power is None else now.power * densities
