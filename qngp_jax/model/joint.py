"""An observation that is a dict of independent distributions, which may be of mixed kinds."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.distributions import gaussian
from qngp_jax.model.laws import Law, Part
from qngp_jax.model.packing import Packing
from qngp_jax.programs.tracing import Traced


@dataclasses.dataclass(frozen=True)
class Joint(Law):
    structure: Any
    laws: tuple[Law, ...]
    shapes: tuple[tuple[int, ...] | None, ...]  # None until the data show it

    def __call__(self, *arguments: Any) -> Any:
        parts = [law(*self.unpacked(arguments)) for law in self.laws]
        return Independent(self.packing, parts) if self._noise is None else gaussian.joined(parts)

    @property
    def programs(self) -> list[Traced]:
        each = [law.programs for law in self.laws]
        return sum(each, []) if all(each) else []

    @property
    def _noise(self) -> int | None:
        sizes = [law.part.noise_size for law in self.laws]
        return None if None in sizes else sum(filter(None, sizes))

    @property
    def names(self) -> list[tuple[Any, ...]]:
        """The keys that lead to each part."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(self.laws))
        return [tuple(entry.key for entry in path) for path, _ in paths]

    @property
    def packing(self) -> Packing:
        leaves = [
            jax.ShapeDtypeStruct(shape, law.part.dtype or jnp.result_type(float))
            for shape, law in zip(self.shapes, self.laws, strict=True)
        ]
        return Packing(self.structure, tuple(leaves), is_plain=False, keeps_integers_exact=False)

    @property
    def part(self) -> Part:
        if None in self.shapes:
            return Part(None, None, None)
        packing, can_draw = self.packing, all(law.part.shape is not None for law in self.laws)
        noise_shape = None if self._noise is None else (self._noise,)
        return Part(packing.shape if can_draw else None, packing.dtype, packing.shape, noise_shape)


@dataclasses.dataclass(frozen=True)
class Independent:
    """The distribution that a `Joint` gives. Its draws are packed."""

    packing: Packing
    parts: list[Any]

    def sample(self, key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, len(self.parts))
        draws = [part.sample(key) for part, key in zip(self.parts, keys, strict=True)]
        return self.packing.pack(self.packing.structure.unflatten(draws))


def beside(distribution: Any, *packed: jax.Array) -> list[Any]:
    """Each part of an observation's distribution, with its own piece of each array."""
    if not isinstance(distribution, Independent):
        return [(distribution, *packed)]
    pieces = [jax.tree.leaves(distribution.packing.split(array)) for array in packed]
    return list(zip(distribution.parts, *pieces, strict=True))
