"""The most recent iterates and gradients, in arrays of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Memory(NamedTuple):
    """Oldest first. The last `count` rows are in use, and the rest are zero."""

    iterates: jax.Array
    gradients: jax.Array
    excess_noise: jax.Array  # how far each gradient's variance is inflated as a likely outlier
    count: jax.Array  # type: ignore[assignment]

    @classmethod
    def empty(cls, num_pairs: int, size: int, dtype: Any) -> "Memory":
        rows = num_pairs + 1
        return cls(
            jnp.zeros((rows, size), dtype),
            jnp.zeros((rows, size), dtype),
            jnp.zeros(rows, dtype),
            jnp.zeros((), jnp.int32),
        )

    def append(self, x: jax.Array, gradient: jax.Array, excess_noise: jax.Array) -> "Memory":
        shifted = Memory(
            jnp.roll(self.iterates, -1, axis=0),
            jnp.roll(self.gradients, -1, axis=0),
            jnp.roll(self.excess_noise, -1),
            jnp.minimum(self.count + 1, len(self.iterates)),
        )
        return shifted.replace_newest(x, gradient, excess_noise)

    def replace_newest(
        self, x: jax.Array, gradient: jax.Array, excess_noise: jax.Array
    ) -> "Memory":
        return Memory(
            self.iterates.at[-1].set(x),
            self.gradients.at[-1].set(gradient),
            self.excess_noise.at[-1].set(excess_noise),
            self.count,
        )

    def differencing(self) -> jax.Array:
        """The (pairs, points) matrix that forms differences, with zero rows for unused pairs."""
        rows = len(self.iterates)
        return jnp.diff(jnp.eye(rows, dtype=self.iterates.dtype), axis=0) * self.in_use()[:, None]

    def in_use(self) -> jax.Array:
        """Which pairs of neighbouring rows hold two real points."""
        rows = len(self.iterates)
        return jnp.arange(rows - 1) >= rows - self.count

    def pairs(self) -> tuple[jax.Array, jax.Array]:
        """The steps s and gradient changes y, zero for unused pairs."""
        in_use = self.in_use()[:, None]
        return (
            jnp.where(in_use, jnp.diff(self.iterates, axis=0), 0),
            jnp.where(in_use, jnp.diff(self.gradients, axis=0), 0),
        )
