"""The map between the user's parameters and an unconstrained vector of the free ones."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import split_static
from qngp_jax.model.constraints import (
    Names,
    PositiveDefinite,
    Simplex,
    Stable,
    by_name,
    named_constraints,
    partial_correlations,
)


def flat_values(params: Any) -> np.ndarray:
    leaves = jax.tree.leaves(split_static(params)[0])
    return np.array([value for leaf in leaves for value in _checks.numbers(leaf)])


def unbound(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Identity, logarithm or logit, as each element has no, one or two finite bounds."""
    with np.errstate(all="ignore"):
        above = np.where(np.isfinite(low), np.log(values - low), 0)
        below = np.where(np.isfinite(high), np.log(high - values), 0)
    return np.where(np.isfinite(low) | np.isfinite(high), above - below, values)


def bound(free: Any, low: np.ndarray, high: np.ndarray, xp: Any = np) -> Any:
    """The inverse of `unbound`."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    low, high = np.where(has_low, low, 0), np.where(has_high, high, 0)
    growth = xp.exp(xp.where(has_low & ~has_high, free, xp.where(has_high & ~has_low, -free, 0)))
    # Measured from the nearer end, so that neither loses precision.
    gap = xp.exp(xp.where(free > 0, -free, free))
    gap = (high - low) * gap / (1 + gap)
    between = xp.where(free > 0, high - gap, low + gap)
    one_sided = xp.where(has_low, low + growth, xp.where(has_high, high - growth, free))
    return xp.where(has_low & has_high, between, one_sided)


def _slopes_of_bound(free: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    has_low, has_high, odds = np.isfinite(low), np.isfinite(high), np.exp(-np.abs(free))
    own = np.where(has_low, np.exp(free), np.where(has_high, np.exp(-free), 1))
    return np.where(has_low & has_high, (high - low) * odds / (1 + odds) ** 2, own)


def _autoregression(free: Any, xp: Any) -> Any:
    """The coefficients whose partial correlations have these logits."""
    found = free[:0]
    for last in xp.tanh(free / 2):
        found = xp.append(found - last * found[::-1], last)
    return found


@dataclasses.dataclass(frozen=True)
class Parameterisation:
    """It works on the host, so that compiled code does not depend on which are held."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    matrices: tuple[tuple[int, int], ...]  # the first element and order of each free covariance
    free: tuple[int, ...]
    # The elements that share what is left of a row of probabilities. The last is not in `free`.
    simplexes: tuple[tuple[int, ...], ...] = ()
    polynomials: tuple[tuple[tuple[int, ...], int], ...] = ()  # elements, and the sign of `Stable`

    @property
    def held(self) -> tuple[int, ...]:
        """The elements that nothing free moves."""
        moved = {*self.free, *(row[-1] for row in self.simplexes)}
        moved |= {first + i for first, order in self.matrices for i in range(order**2)}
        for first, order in self.matrices:
            moved -= {int(first + (order + 1) * j) for j in self._held_rows(first, order)}
        return tuple(i for i in range(len(self.names)) if i not in moved)

    def _held_rows(self, first: int, order: int) -> list[int]:
        """Those of a covariance whose variance is held. Their roots are scaled to give it."""
        return [j for j in range(order) if first + (order + 1) * j not in self.free]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.low), np.array(self.high)

    @property
    def is_bounded(self) -> np.ndarray:
        """For each free element. A step of one is a large change in these, whatever their units."""
        is_bounded = np.isfinite(self.low) | np.isfinite(self.high)
        is_bounded[[i for row, _ in self.polynomials for i in row]] = True
        return is_bounded[list(self.free)]

    @property
    def is_logit(self) -> np.ndarray:
        """For each free element, whether it has two ends."""
        return self.is_bounded & (np.isfinite(self.low) == np.isfinite(self.high))[list(self.free)]

    @property
    def is_separate(self) -> np.ndarray:
        """For each free element, whether it is a function of its own coordinate alone."""
        tied = {i for row in (*self.simplexes, *(row for row, _ in self.polynomials)) for i in row}
        tied |= {first + i for first, order in self.matrices for i in range(order**2)}
        return np.array([i not in tied for i in self.free], bool)

    def limits_reached(self, index: int, end: int) -> dict[int, str]:
        """The elements that meet a boundary as one free coordinate runs to its `end`, -1 or 1."""
        element = self.free[index]
        for row in self.simplexes:
            if element in row:
                empty = [element] if end < 0 else list(row[row.index(element) + 1 :])
                others = [i for i in row if i not in empty]
                return dict.fromkeys(empty, "0") | dict.fromkeys(others[: len(others) == 1], "1")
        for row in (row for row, _ in self.polynomials if element in row):
            return dict.fromkeys(row, "a unit root")
        if end < 0 and any(0 < element - first < order**2 for first, order in self.matrices):
            return {element: "a singular covariance"}
        return {element: f"{(self.low if end < 0 else self.high)[element]:g}"}

    def with_element(self, values: np.ndarray, element: int, value: float) -> np.ndarray:
        """`values` with one changed, and the rest of its row or covariance making room."""
        values = values.copy()
        for row in self.simplexes:
            if element in row:
                others = [i for i in row if i != element]
                values[others] *= 1 + (values[element] - value) / values[others].sum()
        for first, order in self.matrices:
            i, j = divmod(element - first, order)
            if 0 <= i == j < order and value > 0:
                scales = np.where(np.arange(order) == i, np.sqrt(value / values[element]), 1)
                values[first : first + order**2] *= np.outer(scales, scales).ravel()
        values[element] = value
        return values

    def made_regular(self, values: np.ndarray) -> np.ndarray:
        """Weakens the correlations of each free matrix that is singular but for rounding."""
        values, least = values.copy(), float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5
        for first, order in self.matrices:
            block = values[first : first + order**2].reshape(order, order)
            scales = np.sqrt(np.diag(block))
            if np.linalg.eigvalsh(block / np.outer(scales, scales))[0] < least:
                block *= np.where(np.eye(order), 1, 1 - least)
        return values

    def to_free(self, values: np.ndarray) -> np.ndarray:
        values = values.copy()
        for first, order in self.matrices:  # as L D Lᵀ, with ones on the diagonal of L
            block = values[first : first + order**2].reshape(order, order)
            root = np.linalg.cholesky(block)
            for j in self._held_rows(first, order):
                root[j] *= np.sqrt(block[j, j]) / root[j, j]
            block[:] = root / np.diag(root)[None]
            np.fill_diagonal(block, np.diag(root) ** 2)
        free = unbound(values, *self.bounds)
        for row in map(list, self.simplexes):  # the log odds of each against those after it
            free[row[:-1]] = np.log(values[row[:-1]] / np.cumsum(values[row[::-1]])[-2::-1])
        for places, sign in self.polynomials:
            free[list(places)] = 2 * np.arctanh(partial_correlations(sign * values[list(places)]))
        return free[list(self.free)]

    def to_values(self, free: Any, held: Any, xp: Any = np) -> Any:
        """All the elements; `held` supplies the fixed ones."""

        def put(values: Any, places: Any, new: Any) -> Any:
            if xp is jnp:
                return values.at[places].set(new)
            values[places] = new
            return values

        index = np.array(self.free, int)
        low, high = (limits[index] for limits in self.bounds)
        values = put(xp.array(held, free.dtype), index, bound(free, low, high, xp))
        for first, order in self.matrices:
            block = values[first : first + order**2].reshape(order, order)
            root = xp.sqrt(xp.diag(block))[None] * (xp.tril(block, -1) + np.eye(order))
            for j in self._held_rows(first, order):
                root = put(root, j, root[j] * xp.sqrt(block[j, j] / (root[j] ** 2).sum()))
            product = (root[:, None] * root[None]).sum(axis=2)
            values = put(values, slice(first, first + order**2), product.ravel())
        for row in map(np.array, self.simplexes):
            odds = free[np.searchsorted(index, row[:-1])]
            left = xp.append(0, xp.cumsum(-xp.logaddexp(0, odds)))
            shares = xp.exp(left + xp.append(-xp.logaddexp(0, -odds), 0))
            values = put(values, row, xp.asarray(held)[row].sum() * shares)
        for own, sign in self.polynomials:
            found = _autoregression(free[np.searchsorted(index, own)], xp)
            values = put(values, np.array(own), sign * found)
        return values

    def values_and_slopes(self, free: np.ndarray, held: np.ndarray) -> tuple[Any, Any]:
        """`to_values`, and its slope for each element and free coordinate."""
        values, index = self.to_values(free, held), np.array(self.free, int)
        low, high = (limits[index] for limits in self.bounds)
        own, slopes = _slopes_of_bound(free, low, high), np.zeros((len(values), len(free)))
        slopes[index, np.arange(len(free))] = own
        for first, order in self.matrices:  # of L D Lᵀ
            if self._held_rows(first, order):
                for place in np.flatnonzero((first <= index) & (index < first + order**2)):
                    step = 1e-6 * max(1, abs(free[place])) * np.eye(len(free))[place]
                    change = self.to_values(free + step, held) - self.to_values(free - step, held)
                    slopes[:, place] = change / (2 * step[place])
                continue
            rows, columns = np.tril_indices(order)
            places, lower = np.searchsorted(index, first + order * rows + columns), np.eye(order)
            lower[rows, columns] = np.where(rows == columns, 1, free[places])
            scales = own[places[rows == columns]]
            for place, i, j in zip(places, rows, columns, strict=True):
                half = np.outer(lower[:, j] / 2 if i == j else np.eye(order)[i], lower[:, j])
                slopes[first : first + order**2, place] = scales[j] * (half + half.T).ravel()
        for row in map(np.array, self.simplexes):
            places = np.searchsorted(index, row[:-1])
            taken, left = (np.exp(-np.logaddexp(0, sign * free[places])) for sign in (-1, 1))
            shape = len(row), len(places)
            shares = np.eye(*shape) * left - np.tri(*shape, -1) * taken
            slopes[np.ix_(row, places)] = values[row, None] * shares
        for lags, sign in self.polynomials:  # by a complex step, which loses no digit
            steps = free[places := np.searchsorted(index, lags)] + 1e-30j * np.eye(len(lags))
            found = np.column_stack([_autoregression(step, np).imag for step in steps])
            slopes[np.ix_(np.array(lags), places)] = sign * 1e30 * found
        return values, slopes

    def many_values(self, points: np.ndarray, held: np.ndarray) -> np.ndarray:
        """For each row."""
        values, index = np.tile(held, (len(points), 1)), np.array(self.free, int)
        if self.matrices or self.simplexes or self.polynomials:
            return np.reshape([self.to_values(point, held) for point in points], values.shape)
        values[:, index] = bound(points, *(limits[index] for limits in self.bounds))
        return values

    def many_values_and_slopes(self, points: np.ndarray, held: np.ndarray) -> tuple[Any, Any]:
        if self.matrices or self.simplexes or self.polynomials:
            found = [self.values_and_slopes(point, held) for point in points]
            values, slopes = map(np.array, zip(*found, strict=True))
            return values, slopes
        index, slopes = np.array(self.free, int), np.zeros((len(points), len(held), len(self.free)))
        low, high = (limits[index] for limits in self.bounds)
        slopes[:, index, np.arange(len(index))] = _slopes_of_bound(points, low, high)
        return self.many_values(points, held), slopes

    def to_tree(self, values: Any) -> Any:
        """Parameters from their elements, which lie along the last axis."""
        rebuilt, start = [], 0
        for leaf in self.leaves:
            piece = values[..., start : start + leaf.size]
            rebuilt.append(piece.reshape(values.shape[:-1] + leaf.shape).astype(leaf.dtype))
            start += leaf.size
        return jax.tree.unflatten(self.structure, rebuilt)


def fixed_names(fixed: Any) -> list[Any]:
    if isinstance(fixed, str | int):
        return [fixed]
    return list(by_name(fixed) if isinstance(fixed, Mapping) else () if fixed is None else fixed)


def _hold(names: Names, values: np.ndarray, fixed: Any) -> set[int]:
    """The fixed elements. Values given for them are written into `values`."""
    for name, value in by_name(fixed).items() if isinstance(fixed, Mapping) else ():
        found, numbers = names.find("fixed", name), _checks.numbers(value)
        if isinstance(value, bool) or len(numbers) not in (1, len(found)):
            raise ValueError(
                f"`fixed` gives {value!r} for {name!r}, which has {len(found)} elements. "
                "Give its value, or a list of names to hold parameters at their start."
            )
        values[found] = numbers
    return {i for name in fixed_names(fixed) for i in names.find("fixed", name)}


def _share_out(names: Names, values: np.ndarray, row: list[int], held: set[int]) -> list[int]:
    """Scales a row's other probabilities to what the fixed ones leave, and returns them."""
    others = [i for i in row if i not in held]
    left = 1 - values[[i for i in row if i in held]].sum()
    for i in others:
        if not (values[i] > 0 and left > 0) and len(others) > 1:
            raise ValueError(
                f"Parameter {names.elements[i]!r} starts at {values[i] * max(left, 0):g}. Start it "
                "strictly between 0 and 1, or list it in `fixed`."
            )
    if others:
        values[others] = left * values[others] / values[others].sum() if others[1:] else left
    return others


def parameterise(params: Any, constraints: Any, fixed: Any) -> tuple[Parameterisation, np.ndarray]:
    """Also returns every element's value, with those in `fixed` put in place."""
    names, values = Names(params), flat_values(params)
    held = _hold(names, values, fixed)
    low, high = np.full(len(values), -math.inf), np.full(len(values), math.inf)
    matrices, simplexes, polynomials, implied = [], [], [], set()
    for name, constraint in named_constraints(constraints).items():
        found = names.find("constraints", name)
        if isinstance(constraint, Simplex):
            low[found], high[found] = 0, 1
            for row in names.rows(name):
                others = _share_out(names, values, row, held)
                simplexes += [tuple(others)] * (len(others) > 1)
                implied |= set(others[-1:])
        elif isinstance(constraint, Stable):  # a part of one has no simple limits
            if held.isdisjoint(found):
                if np.abs(partial_correlations(constraint.sign * values[found])).max() >= 1:
                    raise ValueError(f"The start of {name!r} must be {constraint}.")
                polynomials.append((tuple(found), constraint.sign))
        elif not isinstance(constraint, PositiveDefinite):
            low[found], high[found] = constraint.low, constraint.high
        elif not held.issuperset(found):
            order = math.isqrt(len(found))
            grid = np.reshape(found, (order, order))
            if held.intersection(found) - set(np.diag(grid).tolist()):
                raise ValueError(
                    f"`fixed` holds only part of the covariance {name!r}. Fix all of it, or only "
                    "entries on its diagonal."
                )
            try:
                np.linalg.cholesky(values[grid])
            except np.linalg.LinAlgError:
                raise ValueError(f"The start of {name!r} must be {constraint}.") from None
            low[np.diag(grid)] = 0
            matrices.append((found[0], order))
            implied |= set(grid[np.triu_indices(order, 1)].tolist())
    free = [i for i in range(len(values)) if i not in held | implied]
    for i in free:
        if not low[i] < values[i] < high[i]:
            raise ValueError(
                f"Parameter {names.elements[i]!r} starts at {values[i]:g}. Start it strictly "
                f"between {low[i]:g} and {high[i]:g}, or list it in `fixed`."
            )
    leaves, structure = jax.tree.flatten(params)
    return Parameterisation(
        structure,
        tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves),
        tuple(names.elements),
        tuple(low.tolist()),
        tuple(high.tolist()),
        tuple(matrices),
        tuple(free),
        tuple(simplexes),
        tuple(polynomials),
    ), values
