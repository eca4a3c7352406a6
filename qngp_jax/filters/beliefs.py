"""The two forms in which a filter knows a state: a normal law, or weighted particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.filters import factors


class Belief(NamedTuple):
    """The flattened state is `mean + factor @ w`, for a standard normal w."""

    mean: jax.Array
    factor: jax.Array

    def rows(self, start: int, stop: int | None = None) -> "Belief":
        return Belief(self.mean[start:stop], self.factor[start:stop])

    def squared(self) -> "Belief":
        """The same law with a square factor."""
        size = len(self.mean)
        is_square = self.factor.shape == (size, size)
        return self if is_square else Belief(self.mean, factors.compress(self.factor, size)[0])


class Cloud(NamedTuple):
    particles: jax.Array
    log_weights: jax.Array


def flat_gaussian(gaussian: Gaussian) -> Belief:
    return Belief(gaussian.loc.ravel().astype(float), gaussian.flat_factor().astype(float))


def matched(particles: jax.Array, weights: jax.Array) -> Belief:
    """The normal with the moments of weighted, flat particles."""
    best = particles[jnp.argmax(weights)]
    gaps = jnp.where(weights[:, None] > 0, particles - best[None], 0)
    shift = weights @ gaps
    return Belief(best + shift, (jnp.sqrt(weights)[:, None] * (gaps - shift[None])).T).squared()
