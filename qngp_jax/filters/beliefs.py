"""The forms in which a filter knows a state: normal laws, or weighted particles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.filters import factors, noise
from qngp_jax.filters.noise import Use


class Belief(NamedTuple):
    """The flattened state is `mean + factor @ w`, for a standard normal w."""

    mean: jax.Array
    factor: jax.Array

    def rows(self, start: int, stop: int | None = None) -> "Belief":
        return Belief(self.mean[start:stop], self.factor[start:stop])

    def squared(self) -> "Belief":
        """The same law with a square factor."""
        size = len(self.mean)
        if not self.factor.size:
            return Belief(self.mean, jnp.zeros((size, size), self.mean.dtype))
        is_square = self.factor.shape == (size, size)
        return self if is_square else Belief(self.mean, factors.compress(self.factor, size)[0])


class Cloud(NamedTuple):
    particles: jax.Array
    log_weights: jax.Array


class Crowd(NamedTuple):
    """A cloud in which each particle has random effects of its own."""

    particles: jax.Array
    log_weights: jax.Array
    effects: Any


class Mixture(NamedTuple):
    weights: jax.Array
    normals: Belief  # with a leading axis


Law = Belief | Mixture | Cloud | Crowd


def own_params(params: Any, cloud: Cloud | Crowd, axes: int | None = None) -> tuple[Any, Any]:
    """The particles' parameters, and the axis that each of those has for the particles."""
    if isinstance(cloud, Cloud):
        return params, axes
    return params | cloud.effects, dict.fromkeys(params, axes) | dict.fromkeys(cloud.effects, 0)


def as_cloud(law: Law, seed: Any, row: Any, count: int) -> Cloud | Crowd:
    """`count` particles of equal weight. Those of normal laws are flat."""
    even = jnp.full(count, -jnp.log(count), float)
    if isinstance(law, Cloud | Crowd):
        chosen = noise.choices(seed, Use.CHOICE, row, jnp.exp(law.log_weights), count)
        return jax.tree.map(lambda leaf: leaf[chosen], law)._replace(log_weights=even)
    if isinstance(law, Belief):
        mean, factor = law.mean[None], law.factor[None]
    else:
        chosen = noise.choices(seed, Use.CHOICE, row, law.weights, count)
        mean, factor = (leaf[chosen] for leaf in law.normals)
    z = noise.normals(seed, Use.KERNEL, row, (count, 1, factor.shape[2]))
    return Cloud(mean + jnp.sum(factor * z.astype(float), axis=2), even)


def flat_gaussian(gaussian: Gaussian) -> Belief:
    return Belief(gaussian.loc.ravel().astype(float), gaussian.flat_factor().astype(float))


def matched(particles: jax.Array, weights: jax.Array) -> Belief:
    """The normal with the moments of weighted, flat particles."""
    best = particles[jnp.argmax(weights)]
    gaps = jnp.where(weights[:, None] > 0, particles - best[None], 0)
    shift = weights @ gaps
    return Belief(best + shift, (jnp.sqrt(weights)[:, None] * (gaps - shift[None])).T).squared()
