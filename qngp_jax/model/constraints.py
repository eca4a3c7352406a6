"""The sets that parameters may be confined to, and how parameters are named."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from qngp_jax import _checks


@dataclasses.dataclass(frozen=True)
class Interval:
    low: float
    high: float

    def __str__(self) -> str:
        return f"between {self.low:g} and {self.high:g}"


@dataclasses.dataclass(frozen=True)
class PositiveDefinite:
    def __str__(self) -> str:
        return "a symmetric, positive definite matrix"


@dataclasses.dataclass(frozen=True)
class Simplex:
    def __str__(self) -> str:
        return "probabilities that sum to one along the last axis"


@dataclasses.dataclass(frozen=True)
class Stable:
    """Coefficients c for which 1 - sign (c[0] z + c[1] z² + …) has no root in the unit circle."""

    sign: int

    def __str__(self) -> str:
        return "stationary" if self.sign > 0 else "invertible"


def partial_correlations(coefficients: np.ndarray) -> np.ndarray:
    """Of an autoregression, which is stationary if all are below one in size."""
    found, left = [], np.array(coefficients, float)
    while len(left):
        found.append(last := left[-1])
        left = (left[:-1] + last * left[-2::-1]) / max(1 - last**2, 1e-300)
    return np.array(found[::-1])


Constraint = Interval | PositiveDefinite | Simplex | Stable


def interval(low: float, high: float) -> Interval:
    """Confines each element of a parameter to low < value < high.

    Args:
      low: the lower end, which may be -inf.
      high: the upper end, which may be inf.

    Returns:
      A value for a model's `constraints`.

    Examples:
      >>> constraints = {"phi": qn.interval(-1, 1), "share": qn.interval(0, 1), "q": qn.positive}
    """
    if not low < high:
        raise ValueError(f"qn.interval needs `low` below `high`, not {low} and {high}.")
    return Interval(float(low), float(high))


positive = interval(0, math.inf)
"""Confines each element of a parameter above zero, as for a noise level or a rate."""
positive_definite = PositiveDefinite()
"""Confines a matrix to be a covariance: symmetric and positive definite."""
simplex = Simplex()
"""Confines an array to probabilities that sum to one along its last axis."""


class Names:
    """Names the elements of a pytree of parameters, in flattened order: "phi", "A[0,1]", "a.b"."""

    def __init__(self, params: Any) -> None:
        self.elements: list[str] = []
        self.shapes: dict[str, tuple[int, ...]] = {}
        for path, leaf in jax.tree.leaves_with_path(params):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            self.shapes[name] = leaf.shape
            for index in np.ndindex(leaf.shape):
                self.elements.append(f"{name}[{','.join(map(str, index))}]" if index else name)

    def find(self, argument: str, name: Any) -> list[int]:
        """The elements under a name. Plain arrays are addressed by position, or whole by ""."""
        text = str(name).replace(" ", "")
        wanted = f"[{text}]" if text.isdigit() and "" in self.shapes else text
        # "A[0]" is the first row of a matrix.
        prefixes = (f"{wanted}.", f"{wanted[:-1]}," if wanted.endswith("]") else f"{wanted}[")
        found = [
            i
            for i, element in enumerate(self.elements)
            if not wanted or element == wanted or element.startswith(prefixes)
        ]
        if not found:
            listed = self.elements if "" in self.shapes else list(self.shapes)
            known = ", ".join(listed[:30] + ["…"] * (len(listed) > 30))
            remedy = "give the parameters as a dict" if "" in self.shapes else "add the parameter"
            raise ValueError(
                f"`{argument}` names {name!r}, which is not among the parameters ({known}). "
                f"Correct the name, or {remedy}."
            )
        return found

    def rows(self, name: str) -> list[list[int]]:
        """The elements under a name, grouped along the last axis of their arrays."""
        groups: dict[str, list[int]] = {}
        for i in self.find("constraints", name):
            groups.setdefault(re.sub(r"\d+]$", "", self.elements[i]), []).append(i)
        if any(len(row) < 2 for row in groups.values()):
            raise ValueError(f"qn.simplex needs {name!r} to be an array of two or more columns.")
        return list(groups.values())


def by_name(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Flattens nested dicts and NamedTuples to dotted names."""
    if hasattr(tree, "_asdict"):
        tree = tree._asdict()
    if not isinstance(tree, Mapping):
        return {} if tree is None else {prefix: tree}
    named: dict[str, Any] = {}
    for name, item in tree.items():
        named |= by_name(item, f"{prefix}.{name}" if prefix else str(name))
    return named


def named_constraints(constraints: Any) -> dict[str, Constraint]:
    if isinstance(constraints, list | tuple) and not hasattr(constraints, "_asdict"):
        constraints = dict(enumerate(constraints))
    named = by_name(constraints)
    for name, constraint in named.items():
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"`constraints` gives {constraint!r} for {name!r}. "
                "Use qn.positive, qn.interval(low, high), qn.simplex or qn.positive_definite."
            )
    return named


def check_params(params: Any, constraints: Any) -> None:
    """Values may lie on a boundary here, as a variance of zero does. A fit cannot start there."""
    names = Names(params)
    found = {name: names.find("constraints", name) for name in named_constraints(constraints)}
    if _checks.is_traced(params):
        return
    values = np.array([v for leaf in jax.tree.leaves(params) for v in _checks.numbers(leaf)])
    for i in np.flatnonzero(~np.isfinite(values)).tolist():
        raise ValueError(f"Parameter {names.elements[i]!r} is {values[i]}. Give a finite value.")
    for name, constraint in named_constraints(constraints).items():
        if isinstance(constraint, PositiveDefinite):
            shape = names.shapes.get(name, ())
            if len(shape) != 2 or shape[0] != shape[1]:
                raise ValueError(f"qn.positive_definite needs {name!r} to be one square matrix.")
            _checks.covariance(name, values[found[name]].reshape(shape))
            continue
        if isinstance(constraint, Stable):
            if np.abs(partial_correlations(constraint.sign * values[found[name]])).max() > 1 + 1e-4:
                raise ValueError(f"Parameter {name!r} must be {constraint}. Start it nearer zero.")
            continue
        if isinstance(constraint, Simplex):
            for row in names.rows(name):
                # Loose enough for thirds typed as 0.333.
                if values[row].min() < 0 or abs(values[row].sum() - 1) > 1e-3 * len(row):
                    raise ValueError(
                        f"Parameter {name!r} must be {constraint}, but its row from "
                        f"{names.elements[row[0]]!r} is {values[row].round(6).tolist()}."
                    )
            continue
        for i in found[name]:
            if not constraint.low <= values[i] <= constraint.high:
                raise ValueError(
                    f"Parameter {names.elements[i]!r} is {values[i]:g}. It must be {constraint}."
                )
