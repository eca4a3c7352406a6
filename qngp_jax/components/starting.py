"""A start from the data, and errors for data that cannot determine the components."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.components.base import Clues, Component
from qngp_jax.components.structural import Regression
from qngp_jax.distributions import foreign
from qngp_jax.programs import compiling

GRID = np.sinh(np.linspace(-25, 25, 201))  # of signals, in whatever units
NUM_ZOOMS = 2  # each to a hundredth of the step before


def _signal(link: Callable[..., Any], y: np.ndarray, inputs: Any) -> np.ndarray:
    """Each row's likeliest signal, drawn towards the usual one where that is nearly as likely."""

    def density(signal: Any, t: Any, u: Any, y: Any) -> jax.Array:
        return jnp.sum(foreign.log_prob(link(signal, t, u), y, False))

    each = jax.vmap(jax.vmap(density, (0, None, None, None)))
    compiled, rows = jax.jit(each, compiler_options=compiling.options(True)), np.arange(len(y))

    def heights(grid: np.ndarray) -> np.ndarray:
        found = np.asarray(compiled(grid, rows, inputs, y))
        return np.where(found < np.inf, found, -np.inf)

    grid = np.tile(GRID, (len(y), 1))
    values = heights(grid)
    usual = GRID[np.argmax(np.maximum(values, -1e30)[~np.isnan(y)].sum(axis=0))]
    for zoom in range(NUM_ZOOMS + 1):
        is_near = values >= values.max(axis=1, keepdims=True) - 0.5
        best = np.argmin(np.where(is_near, np.abs(grid - usual), np.inf), axis=1)
        if zoom < NUM_ZOOMS:
            low, high = (grid[rows, np.clip(best + side, 0, len(GRID) - 1)] for side in (-1, 1))
            values = heights(grid := np.linspace(low, high, len(GRID)).T)
    return np.where(np.isnan(y), np.nan, grid[rows, best])


def _check_rank(parts: tuple[Component, ...], columns: list[np.ndarray], is_alone: bool) -> None:
    """A coefficient that is shared with other series need not show in this one."""
    found, names = np.zeros((len(columns[0]), 0)), list[str]()
    for part, own in sorted(
        zip(parts, columns, strict=True), key=lambda pair: isinstance(pair[0], Regression)
    ):
        if not own.size or not (is_alone or part.num_diffuse):
            continue
        found = np.hstack([found, own / np.maximum(np.linalg.norm(own, axis=0), 1e-300)])
        if np.linalg.matrix_rank(found, 1e-9) < found.shape[1]:
            cause = f"from {' and '.join(map(repr, names))}" if names else "from zero"
            example = (
                "is constant beside a level" if isinstance(part, Regression) else "overlaps them"
            )
            raise ValueError(
                f"In the rows that are observed, {part.name!r} cannot be told {cause}, as when it "
                f"{example}. Drop one of them, or give more rows."
            )
        names.append(part.name)


def of(
    parts: tuple[Component, ...], series: list[tuple[Any, Any]], link: Any
) -> tuple[Clues, dict[str, Any]]:
    """`link` gives the observation's law from (signal, t, u), unless its mean is the signal."""
    y, inputs = max(series, key=lambda pair: np.isfinite(jax.tree.leaves(pair[0])[0]).sum())
    if isinstance(y, dict) or y.size != len(y):
        raise ValueError("Components describe one observed number. Pass one column as `y`.")
    y, count = y.ravel(), sum(part.num_diffuse for part in parts)
    if (is_seen := np.isfinite(y)).sum() <= count:
        raise ValueError(
            f"`y` has {is_seen.sum()} observed rows, which is too few: the components' diffuse "
            "first "
            f"states alone take {count}. Give more rows, or use fewer `harmonics` or components."
        )
    columns = [np.nan_to_num(part.effects(len(y), inputs)) for part in parts]
    _check_rank(parts, [own[is_seen] for own in columns], len(series) == 1)
    signal = y if link is None else _signal(link, y, inputs)
    # Changes from row to row, in which a wandering level leaves the regression alone.
    design, changes = np.diff(np.hstack(columns)[is_seen], axis=0), np.diff(signal[is_seen])
    sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    solved = np.linalg.lstsq(design / sizes, changes, 1e-9)[0] / sizes
    scales = np.std(changes - design @ solved), 1e-2 * np.std(changes)
    slopes, first = {}, 0
    for part, own in zip(parts, columns, strict=True):
        if isinstance(part, Regression) and not part.drifts:
            slopes[part.name], signal = solved[first], signal - solved[first] * own[:, 0]
        first += own.shape[1]
    clues = Clues(signal, float(np.nan_to_num(max(scales))) or 0.1, inputs)
    return clues, {
        name: value for part in parts for name, value in part.start(clues).items()
    } | slopes
