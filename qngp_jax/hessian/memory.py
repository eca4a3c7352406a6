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

    def append(
        self, x: jax.Array, gradient: jax.Array, excess_noise: jax.Array, replaces: Any = False
    ) -> "Memory":
        """If it `replaces` the newest, the others stay."""

        def one(rows: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.concatenate(
                [jnp.where(replaces, rows[:-1], rows[1:]), jnp.asarray(new)[None]]
            )

        count = jnp.minimum(self.count + jnp.logical_not(replaces), len(self.iterates))
        return Memory(
            one(self.iterates, x),
            one(self.gradients, gradient),
            one(self.excess_noise, excess_noise),
            count,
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
