"""A state or an observation that is a pytree, as the one array that the filters work on."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import is_finite, missing
from qngp_jax.programs.dependence import settled

LOW_BITS = 12  # of an integer that float32 cannot hold, which then takes two slots


def is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def outline_of(tree: Any) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), tree)


def is_alike(first: Any, second: Any) -> bool:
    """In structure, whatever the leaves."""
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1


def described(outline: Any) -> str:
    return str(jax.tree.map(lambda leaf: leaf.shape, outline))


@dataclasses.dataclass(frozen=True)
class Packing:
    """A plain one leaves a single array as it is. Any other gives a vector of floats."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    is_plain: bool
    keeps_integers_exact: bool = True

    @classmethod
    def of(cls, outline: Any, is_plain: bool, keeps_integers_exact: bool = True) -> "Packing":
        leaves, structure = jax.tree.flatten(outline)
        return cls(structure, tuple(leaves), is_plain, keeps_integers_exact)

    def _copies(self, leaf: jax.ShapeDtypeStruct) -> int:
        is_wide = not is_real(leaf) and leaf.dtype.itemsize == 4 and self.dtype == jnp.float32
        return 2 if is_wide and self.keeps_integers_exact and not self.is_plain else 1

    @property
    def _sizes(self) -> list[int]:
        return [self._copies(leaf) * math.prod(leaf.shape) for leaf in self.leaves]

    @property
    def outline(self) -> Any:
        return self.structure.unflatten(self.leaves)

    @property
    def dtype(self) -> Any:
        return self.leaves[0].dtype if self.is_plain else jnp.result_type(float)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.leaves[0].shape if self.is_plain else (sum(self._sizes),)

    @property
    def is_real(self) -> bool:
        return all(map(is_real, self.leaves))

    @property
    def real_slots(self) -> np.ndarray:
        return np.repeat(list(map(is_real, self.leaves)), self._sizes).reshape(self.shape)

    def pack(self, tree: Any) -> jax.Array:
        if self.is_plain:
            return jnp.asarray(tree, self.dtype)

        def slots(leaf: jax.ShapeDtypeStruct, value: Any) -> list[jax.Array]:
            value = jnp.asarray(value, leaf.dtype).ravel()
            if is_real(leaf):
                return [value.astype(self.dtype)]
            parts = [value]
            if self._copies(leaf) == 2:
                parts = [value >> LOW_BITS, value & (2**LOW_BITS - 1)]
            return [jnp.where(is_finite(value), part.astype(self.dtype), jnp.nan) for part in parts]

        rows = map(slots, self.leaves, self.structure.flatten_up_to(tree))
        return jnp.concatenate(list(itertools.chain(*rows)))

    def as_numbers(self, tree: Any) -> jax.Array:
        """A flat vector with one float for each element."""
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])

    def pieces(self, packed: jax.Array) -> list[jax.Array]:
        ends = itertools.pairwise([0, *itertools.accumulate(self._sizes)])
        return [packed[..., start:stop] for start, stop in ends]

    def split(self, packed: jax.Array) -> Any:
        """By name, and still in floats. `packed` may have leading axes."""
        if self.is_plain:
            return packed
        pairs = zip(self.pieces(packed), self.leaves, strict=True)
        return self.structure.unflatten(
            [piece.reshape((*packed.shape[:-1], *leaf.shape)) for piece, leaf in pairs]
        )

    def unpack(self, packed: jax.Array) -> Any:
        """The inverse of `pack`. `packed` may have leading axes."""
        if self.is_plain:
            return packed

        def value(leaf: jax.ShapeDtypeStruct, piece: jax.Array) -> jax.Array:
            if is_real(leaf):
                return piece.astype(leaf.dtype)
            high, *low = jnp.split(piece, self._copies(leaf), axis=-1)
            whole = high.astype(leaf.dtype)
            if low:
                whole = (whole << LOW_BITS) + low[0].astype(leaf.dtype)
            return settled(jnp.where(jnp.isnan(high), missing(leaf.dtype), whole))

        pairs = zip(self.leaves, self.pieces(packed), strict=True)
        return self.structure.unflatten(
            [value(leaf, piece).reshape((*packed.shape[:-1], *leaf.shape)) for leaf, piece in pairs]
        )
