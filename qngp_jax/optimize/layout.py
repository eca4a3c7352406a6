"""How a pytree of real or complex arrays becomes blocks of one real vector.

Correlations are learned within a block. Few parameters make one dense block. Among many, matrices
of one shape are stacked in a block with Kronecker factors, and the other leaves make dense chunks
that narrow as they grow in number. The work of compiling follows the blocks and not the leaves.
"""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from optax import Params

from qngp_jax.optimize.vector import Vector

DENSE_UP_TO = 700
NARROWEST_CHUNK = 16
LONGEST_SIDE = 256  # of a Kronecker factor. Along a longer side the curvature is diagonal
LARGEST_PACKED = 2**15  # a larger leaf is not joined to others, so it can stay sharded
MOST_SHAPES = 10  # beyond which small matrices are padded to share their blocks


def _leaf_dtype(leaf: jax.Array) -> np.dtype:
    if callable(leaf) or isinstance(leaf, str):
        raise TypeError(
            f"`params` holds a {type(leaf).__name__}. Give `init` the arrays alone, as "
            "equinox.filter(model, equinox.is_inexact_array) does."
        )
    dtype = jnp.result_type(leaf)
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(
            f"`params` has a leaf of dtype {dtype}. Convert it to floating point, "
            "or leave it out of the optimiser with optax.masked or equinox.filter."
        )
    return dtype


def _is_complex(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)


def _as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    return math.prod(shape[:-1]), math.prod(shape[-1:])


class Block(NamedTuple):
    members: tuple[int, ...]  # the real arrays in it
    shape: tuple[int, ...]  # (chunks, width) if dense, else (members, rows, columns)

    @property
    def is_dense(self) -> bool:
        return len(self.shape) == 2

    @property
    def is_packed(self) -> bool:
        return self.is_dense or math.prod(self.shape[1:]) <= LARGEST_PACKED


def _blocks(shapes: Sequence[tuple[int, ...]], dense_up_to: int) -> list[Block]:
    sizes = {i: size for i, shape in enumerate(shapes) if (size := math.prod(shape))}
    is_few = sum(sizes.values()) <= dense_up_to
    dense = [i for i in sizes if is_few or min(_as_matrix(shapes[i])) == 1]
    length = sum(sizes[i] for i in dense)
    width = length if length <= dense_up_to else dense_up_to**3 // length**2
    blocks = []
    if length and width >= min(length, NARROWEST_CHUNK):
        chunks = -(-length // width)
        blocks.append(Block(tuple(dense), (chunks, -(-length // chunks))))
    sides = {i: _as_matrix(shapes[i]) for i in sizes if not (blocks and i in dense)}
    if len(set(sides.values())) > MOST_SHAPES:
        for i, (rows, columns) in sides.items():
            padded = 1 << (rows - 1).bit_length(), 1 << (columns - 1).bit_length()
            sides[i] = padded if math.prod(padded) <= LARGEST_PACKED else sides[i]
    groups = collections.defaultdict(list)
    for i, shape in sides.items():
        groups[shape].append(i)
    blocks += [Block(tuple(members), (len(members), *shape)) for shape, members in groups.items()]
    return sorted(blocks, key=lambda block: not block.is_packed)


class Layout:
    """Reads shapes and dtypes only, so abstract arrays will do."""

    def __init__(self, params: Params, dense_up_to: int | None = None) -> None:
        leaves, self.structure = jax.tree.flatten(params)
        self.dtypes = list(map(_leaf_dtype, leaves))
        self.shapes = [
            getattr(leaf, "shape", ())
            for leaf, dtype in zip(leaves, self.dtypes, strict=True)
            for _ in range(1 + _is_complex(dtype))
        ]
        self.size = sum(map(math.prod, self.shapes))
        is_double = any(jnp.finfo(dtype).bits == 64 for dtype in self.dtypes)
        self.dtype = np.dtype("float64" if is_double else "float32")
        self.eps = float(np.finfo(self.dtype).eps)
        # The relative spacing of numbers in the coarsest leaf.
        self.resolution = max((float(jnp.finfo(d).eps) for d in self.dtypes), default=self.eps)
        dense_up_to = DENSE_UP_TO if dense_up_to is None else int(min(dense_up_to, 2**31))
        self.longest_side = min(LONGEST_SIDE, dense_up_to)
        self.blocks = _blocks(self.shapes, dense_up_to)
        self._num_packed = sum(block.is_packed for block in self.blocks)

    @property
    def is_dense(self) -> bool:
        """Whether the curvature is one full matrix. A vector is then the flattened parameters."""
        return [block.shape for block in self.blocks] == [(1, self.size)]

    def _arrays(self, tree: Params) -> list[jax.Array]:
        """Complex gradients are taken as optax takes them: conjugated, so that -g is downhill."""
        return [
            jnp.asarray(piece, self.dtype)
            for leaf, dtype in zip(jax.tree.leaves(tree), self.dtypes, strict=True)
            for piece in ((jnp.real(leaf), jnp.imag(leaf)) if _is_complex(dtype) else (leaf,))
        ]

    def _tree(self, arrays: Sequence[jax.Array]) -> Params:
        rest = iter(arrays)
        leaves = [
            (jax.lax.complex(next(rest), next(rest)) if _is_complex(d) else next(rest)).astype(d)
            for d in self.dtypes
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def vector(self, tree: Params) -> Vector:
        return self.from_arrays(self._arrays(tree))

    def from_arrays(self, arrays: Sequence[jax.Array]) -> Vector:
        """From one real array for each of `shapes`. One with a single entry fills its shape."""

        def gathered(block: Block) -> jax.Array:
            members = [jnp.broadcast_to(arrays[i], self.shapes[i]) for i in block.members]
            if block.is_dense:
                joined = jnp.concatenate([member.ravel() for member in members])
                return jnp.pad(joined, (0, math.prod(block.shape) - len(joined)))
            matrices = (member.reshape(1, *_as_matrix(member.shape)) for member in members)
            rows, columns = block.shape[1:]
            return jnp.concatenate(
                [
                    m
                    if m.shape[1:] == (rows, columns)
                    else jnp.pad(m, [(0, 0), (0, rows - m.shape[1]), (0, columns - m.shape[2])])
                    for m in matrices
                ]
            )

        return self.join([gathered(block).reshape(block.shape) for block in self.blocks])

    def to_arrays(self, vector: Vector) -> list[jax.Array]:
        found: dict[int, jax.Array] = {}
        for block, entries in zip(self.blocks, self.split(vector), strict=True):
            if block.is_dense:
                ends = np.cumsum([math.prod(self.shapes[i]) for i in block.members])
                found |= dict(zip(block.members, jnp.split(entries.ravel(), ends), strict=False))
                continue
            for i, matrix in zip(block.members, jnp.unstack(entries), strict=True):
                found[i] = jax.lax.slice(matrix, (0, 0), _as_matrix(self.shapes[i]))
        return [
            found[i].reshape(shape) if i in found else jnp.zeros(shape, self.dtype)
            for i, shape in enumerate(self.shapes)
        ]

    def tree(self, vector: Vector) -> Params:
        return self._tree(self.to_arrays(vector))

    def from_flat(self, flat: jax.Array) -> Vector:
        """From numbers in the order of the flattened parameters."""
        pieces = jnp.split(flat, np.cumsum(list(map(math.prod, self.shapes)))[:-1])
        return self.from_arrays(list(map(jnp.reshape, pieces, self.shapes)))

    def flat(self, vector: Vector) -> jax.Array:
        return jnp.concatenate([array.ravel() for array in self.to_arrays(vector)])

    def split(self, vector: Vector) -> list[jax.Array]:
        """The entries of each block, in its shape."""
        if not self._num_packed:
            return list(vector.parts)
        packed, *others = vector.parts
        shapes = [block.shape for block in self.blocks[: self._num_packed]]
        pieces = jnp.split(packed, list(itertools.accumulate(map(math.prod, shapes)))[:-1], -1)
        rows = packed.shape[:-1]
        return [p.reshape(*rows, *shape) for p, shape in zip(pieces, shapes, strict=True)] + others

    def join(self, entries: Sequence[jax.Array]) -> Vector:
        packed = [
            array.reshape(*array.shape[: -len(block.shape)], -1)
            for array, block in zip(entries[: self._num_packed], self.blocks, strict=False)
        ]
        first = [jnp.concatenate(packed, -1)] if packed else []
        return Vector((*first, *entries[len(packed) :]))

    @property
    def group_sizes(self) -> np.ndarray:
        """A group is a chunk or a matrix. Its parameters share one measure of distance."""
        return np.concatenate(
            [
                np.full(block.shape[0], block.shape[1])
                if block.is_dense
                else [math.prod(self.shapes[i]) for i in block.members]
                for block in self.blocks
            ]
        ).astype(self.dtype)

    def group_means(self, vector: Vector) -> jax.Array:
        sums = [entries.sum(tuple(range(1, entries.ndim))) for entries in self.split(vector)]
        return jnp.concatenate(sums) / self.group_sizes

    def per_group(self, values: jax.Array) -> Vector:
        """Each group's value in all its entries."""
        ends = np.cumsum([block.shape[0] for block in self.blocks])[:-1]
        return self.join(
            [
                jax.lax.broadcast_in_dim(own, block.shape, (0,))
                for own, block in zip(jnp.split(values, ends), self.blocks, strict=True)
            ]
        )
