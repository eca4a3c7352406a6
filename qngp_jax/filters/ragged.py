"""Series of unlike lengths, in groups that are each padded to their own longest."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qngp_jax.filters import noise
from qngp_jax.filters.timeline import Rows, take

MOST_PADDED = 3  # times the rows that exist


class Group(NamedTuple):
    rows: Rows
    places: np.ndarray  # of its series, among all
    num_before: int = 0  # series in the earlier groups

    def seed(self, seed: Any) -> Any:
        """Under which its series share no random numbers with those of another group."""
        return noise.varied(seed, -1, self.num_before - 1) if self.num_before else seed


def of_like_length(lengths: np.ndarray) -> list[np.ndarray]:
    """The places of each group's series. There are few groups, since each compiles."""
    rest, groups = np.argsort(-lengths, kind="stable"), list[np.ndarray]()
    while len(rest):
        padded = lengths[rest[0]] * np.arange(1, len(rest) + 1)
        fits = padded <= MOST_PADDED * np.cumsum(lengths[rest]) + 1000
        count = len(rest) if fits.all() else np.sum(lengths[rest] * MOST_PADDED > lengths[rest[0]])
        groups, rest = [*groups, np.sort(rest[:count])], rest[count:]
    return groups


def _order(groups: Sequence[Group]) -> np.ndarray:
    return np.argsort(np.concatenate([group.places for group in groups]))


def in_columns(groups: Sequence[Group], leaves: Sequence[Any]) -> Any:
    """Joins an array from each group, along a second axis of series. Of scalars, the largest."""
    return np.concatenate(leaves, 1)[:, _order(groups)] if np.ndim(leaves[0]) else np.max(leaves)


def by_series(groups: Sequence[Group], trees: Sequence[Any] | None = None) -> list[Any]:
    """Splits a tree from each group along its first axis. By default, the rows themselves."""
    pairs = zip(groups, trees or [group.rows for group in groups], strict=True)
    found = [take(tree, i) for group, tree in pairs for i in range(len(group.places))]
    return [found[i] for i in _order(groups)]
