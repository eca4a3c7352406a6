"""Where a value in a traced function comes from, in words for an error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from qngp_jax.programs.tracing import Traced, run_piece

NAMED_OPERATIONS = ("acos", "asin", "div", "exp", "expm1", "log", "log1p", "pow", "rsqrt", "sqrt")
# What each argument of `initial`, and of the other functions, is called.
ROLES = {2: ("parameter", "input"), 4: ("parameter", "the state", None, "input")}


class Origin(NamedTuple):
    """Of a value in a traced function."""

    arguments: frozenset[int] = frozenset()  # the leaves that it depends on
    operation: str | None = None  # that first gave NaN or infinity on the way to it


def shown(value: Any) -> str:
    text = np.array2string(np.asarray(value), threshold=9, formatter={"float": "{:.4g}".format})
    return text.replace("\n", "")


def is_sound(value: Any) -> bool:
    return not jnp.issubdtype(value.dtype, jnp.inexact) or bool(np.isfinite(value).all())


def origins_of(traced: Traced, arguments: tuple[Any, ...]) -> Any:
    """For each result. One that is not finite is traced to where that began."""
    jaxpr, given = traced.program.jaxpr, traced.flat(arguments)
    values = dict(zip(jaxpr.invars, given, strict=True))
    constants = dict(zip(jaxpr.constvars, traced.program.consts, strict=True))
    values |= run_piece(jaxpr, jaxpr.eqns, constants | values)
    origins = {var: Origin(frozenset([i])) for i, var in enumerate(jaxpr.invars)}
    for equation in jaxpr.eqns:
        used = [var for var in equation.invars if not isinstance(var, Literal) and var in values]
        sound = Origin(frozenset().union(*(origins[var].arguments for var in used)))
        spoilt = next((origins[var] for var in used if not is_sound(values[var])), None)
        if spoilt is None and equation.primitive.name in NAMED_OPERATIONS:
            operands = (
                v.val if isinstance(v, Literal) else values.get(v, "…") for v in equation.invars
            )
            call = f"{equation.primitive.name}({', '.join(map(shown, operands))})"
            spoilt = sound._replace(operation=call)
        for var in equation.outvars:
            origins[var] = sound if var not in values or is_sound(values[var]) else spoilt or sound
    results = [
        Origin() if isinstance(v, Literal) else origins.get(v, Origin()) for v in jaxpr.outvars
    ]
    return jax.tree.unflatten(jax.tree.structure(traced.results), results)


def sources_of(origin: Origin, arguments: tuple[Any, ...], inner: Any = None) -> str:
    """As in " from sqrt(-1), with parameter 'q' = -1". `inner` is a simulator's state."""
    named = []
    for i, ((place, *path), leaf) in enumerate(jax.tree.leaves_with_path((*arguments, inner))):
        name = jax.tree_util.keystr(tuple(path), simple=True, separator=".")
        kind = (*ROLES[len(arguments)], "the state")[place.idx]
        if i in origin.arguments and kind:
            named.append(f"{kind} {name!r} = {shown(leaf)}" if name else f"{kind} = {shown(leaf)}")
    operation = f" from {origin.operation}" if origin.operation else ""
    return operation + (f", with {' and '.join(named[:6])}" if named else "")
