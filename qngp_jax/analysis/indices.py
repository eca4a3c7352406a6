"""Indices that run past an array's end, where JAX takes the last element and says nothing."""

import math
from typing import Any

import jax

from qngp_jax import _checks
from qngp_jax.analysis import ranges
from qngp_jax.analysis.structure import structure_of
from qngp_jax.data.prepare import Prepared
from qngp_jax.model.simulated import Simulated


def _overruns(equation: Any, given: list[ranges.Range]) -> list[tuple[int, int]]:
    """The highest index and the length, of each axis that is too short."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        shape = equation.invars[0].aval.shape
        axes = [
            (own[1], size)
            for own, size, width in zip(given[1:], shape, params["slice_sizes"], strict=True)
            if width == 1
        ]
    elif name == "gather" and params["mode"].name == "PROMISE_IN_BOUNDS":
        shape, indexed = equation.invars[0].aval.shape, params["dimension_numbers"].start_index_map
        axes = [(given[1][1], max((shape[axis] for axis in indexed), default=math.inf))]
    else:
        return []
    return [(int(high), size) for high, size in axes if size <= high < math.inf]


def _first_overrun(data: Prepared, length: int) -> tuple[str, int, int] | None:
    state = list(map(ranges.below, structure_of(data).num_values))
    for name, rows in (("observation", length), ("transition", max(1, length - 1))):
        law, found = getattr(data.model, name), list[tuple[int, int]]()

        def watch(equation: Any, given: list[ranges.Range], found: Any = found) -> None:
            found += _overruns(equation, given)

        for program in law.programs:
            given = [[ranges.ANY] * part.num_leaves for part in program.arguments.children()]
            given[1:3] = state, [ranges.below(rows)]
            results = ranges.of_program(program.program, sum(given, []), watch=watch)
            if isinstance(law, Simulated) and program is law.start:
                step, results = law.step, [*results, ranges.below(law.num_steps)]
                ranges.of_program(step.program.program, results, step.sites, watch)
        if found:
            return name, *found[0]
    return None


def warn_of_overruns(data: Prepared) -> None:
    """Those by the time or by a regime, whose ranges are known."""
    length = max(len(series.y) for series in data.series)
    with jax.core.eval_context():
        found = _first_overrun(data, length)
    if found:
        _checks.warn(
            "In `{}` an index reaches {}, but its array has {} elements, and JAX silently takes "
            "the last. Give it one for each row or regime, or clip the index.".format(*found)
        )
