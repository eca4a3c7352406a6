"""Which leaves of the state take finitely many values, by interval arithmetic on its programs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from qngp_jax.distributions.families import Binomial, Multinomial
from qngp_jax.model.laws import Law
from qngp_jax.model.packing import is_real
from qngp_jax.model.simulated import Simulated
from qngp_jax.model.sites import Site
from qngp_jax.model.substep import DRAW
from qngp_jax.model.traced import TracedModel

Range = tuple[float, float]
ANY: Range = (-math.inf, math.inf)
MOST_VALUES = 1024
MOST_ROUNDS = 16  # after which a range that still grows is taken to have no end
_REARRANGING = {
    *("broadcast_in_dim", "convert_element_type", "copy", "dynamic_slice", "gather", "name"),
    *("reshape", "rev", "slice", "split", "squeeze", "stop_gradient", "transpose", "unstack"),
}


def _hull(*ranges: Range) -> Range:
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def below(count: int | None) -> Range:
    return (0, count - 1) if count else ANY


def _of_constant(value: Any) -> Range:
    is_whole = jax.dtypes.issubdtype(jax.typeof(value).dtype, np.integer)
    if isinstance(value, jax.core.Tracer) or not is_whole or not np.size(value):
        return ANY
    return float(np.asarray(value).min()), float(np.asarray(value).max())


def _of_operation(equation: Any, given: list[Range]) -> Range:
    name = equation.primitive.name
    if name in _REARRANGING:
        return given[0]
    if name in ("select_n", "concatenate", "stack"):
        return _hull(*given[name == "select_n" :])
    if name == "argmax":
        return below(equation.invars[0].aval.shape[equation.params["axes"][0]])
    if len(given) != 2:
        return ANY
    (a, b), (c, d) = given
    is_bounded = math.isfinite(a + b + c + d)
    products = [a * c, a * d, b * c, b * d]
    return {
        "add": (a + c, b + d),
        "sub": (a - d, b - c),
        "min": (min(a, c), min(b, d)),
        "max": (max(a, c), max(b, d)),
        "mul": (min(products), max(products)) if is_bounded else ANY,
    }.get(name, ANY)


def _of_draw(site: Site, operands: list[Range]) -> Range:
    if site.kind in (Binomial, Multinomial):
        return 0, site.operands.unflatten(operands)["_trials"][1]
    return below(site.part.num_values)


def of_program(
    program: Any, given: Sequence[Range], sites: Sequence[Site] = (), watch: Any = None
) -> list[Range]:
    """`watch` is shown each equation, with ranges that its operands are sure to reach."""
    known = dict(zip(program.jaxpr.invars, given, strict=True))
    known.update(zip(program.jaxpr.constvars, map(_of_constant, program.consts), strict=True))

    def read(var: Any) -> Range:
        if var.aval.dtype == bool:
            return 0, 1
        return _of_constant(var.val) if isinstance(var, core.Literal) else known[var]

    for equation in program.eqns:
        inputs, name = list(map(read, equation.invars)), equation.params.get("name")
        if watch:
            watch(equation, inputs)
        if equation.primitive is DRAW:
            results = [_of_draw(sites[equation.params["index"]], inputs)]
        elif watch and equation.primitive.name == "select_n":  # the higher may never be chosen
            results = [min(inputs[1:], key=lambda own: own[1])]
        elif name == "remainder" and inputs[1][0] > 0:
            results = [(0, inputs[1][1] - 1)]
        elif equation.primitive.name in ("jit", "pjit"):
            results = of_program(equation.params["jaxpr"], inputs, (), watch)
        else:
            results = [_of_operation(equation, inputs)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.jaxpr.outvars))


def _closure(step: Callable[[list[Range]], list[Range]], ranges: list[Range]) -> list[Range]:
    """Ranges that hold `ranges`, and that `step` never leaves."""
    rounds = 0
    while (wider := list(map(_hull, ranges, step(ranges)))) != ranges:
        rounds += 1
        pairs = zip(ranges, wider, strict=True)
        ranges = [new if new == old or rounds < MOST_ROUNDS else ANY for old, new in pairs]
    return ranges


def _drawn(law: Law, state: list[Range] | None) -> list[Range]:
    if not isinstance(law, Simulated):
        return [below(law.part.num_values)] * len(jax.tree.leaves(law.outline))
    given = [[ANY] * part.num_leaves for part in law.start.arguments.children()]
    if state is not None:
        given[1] = state
    started, count = of_program(law.start.program, sum(given, [])), len(law.start.results[0])

    def step(inner: list[Range]) -> list[Range]:
        given = [*started[:count], *inner, below(law.num_steps)]
        return of_program(law.step.program.program, given, law.step.sites)

    return step(started[count:] if law.num_steps == 1 else _closure(step, started[count:]))


def num_values(model: TracedModel) -> tuple[int | None, ...]:
    """For each leaf, K if it is sure to lie in 0 … K-1."""
    leaves = model.state.leaves
    if model.state.is_plain and not isinstance(model.transition, Simulated):
        count = model.transition.part.num_values
        return (count and max(count, model.initial.part.num_values or 0),)
    if model.state.is_real:
        return (None,) * len(leaves)
    ranges = _closure(lambda state: _drawn(model.transition, state), _drawn(model.initial, None))

    def of_leaf(leaf: Any, low: float, high: float) -> int | None:
        if leaf.dtype == bool:
            return 2
        is_finite = not is_real(leaf) and low >= 0 and high < MOST_VALUES and not low == high > 1
        return int(high) + 1 if is_finite else None

    return tuple(of_leaf(leaf, *ends) for leaf, ends in zip(leaves, ranges, strict=True))
