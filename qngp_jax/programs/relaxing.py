"""Runs a function as if its integers were real numbers, so that they have slopes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from qngp_jax.programs.tracing import run_piece

# For each operation that means the same for real numbers, the operands that are no indices.
_OPERANDS = (
    dict.fromkeys(
        (
            *("abs", "add", "add_any", "max", "min", "mul", "neg", "sub", "integer_pow", "clamp"),
            *("eq", "ne", "lt", "le", "gt", "ge", "reduce_sum", "reduce_max", "reduce_min"),
            *("broadcast_in_dim", "concatenate", "copy", "cumsum", "name", "pad", "reshape", "rev"),
            *("slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"),
        ),
        slice(None),
    )
    | dict.fromkeys(("dynamic_slice", "gather"), slice(1))
    | dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(0, 3, 2))
    | {"select_n": slice(1, None), "dynamic_update_slice": slice(2)}
)


def _is_whole(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.integer)


def _is_relaxed(var: Any, value: Any) -> bool:
    return _is_whole(var) and jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _rounded(var: Any, value: Any) -> Any:
    return jnp.round(value).astype(var.aval.dtype) if _is_relaxed(var, value) else value


def _as_it_is(equation: Any, values: Sequence[Any], jaxpr: Any) -> list[Any]:
    pairs = zip(equation.invars, values, strict=True)
    given = {var: _rounded(var, value) for var, value in pairs if not isinstance(var, core.Literal)}
    return list(map(run_piece(jaxpr, [equation], given).get, equation.outvars))


def _apply(equation: Any, values: list[Any], jaxpr: Any) -> list[Any]:
    name, variables = equation.primitive.name, equation.invars
    is_relaxed = list(map(_is_relaxed, variables, values))
    if name in ("jit", "pjit"):
        return _run(equation.params["jaxpr"], values)
    if name == "convert_element_type" and (is_relaxed[0] or not _is_whole(variables[0])):
        dtype = float if _is_whole(equation.outvars[0]) else equation.outvars[0].aval.dtype
        is_real = jnp.issubdtype(jnp.result_type(values[0]), jnp.floating)
        return [jnp.asarray(values[0], dtype)] if is_real else _as_it_is(equation, values, jaxpr)
    wanted = _OPERANDS.get(name, slice(0))
    if not any(is_relaxed[wanted]):
        return _as_it_is(equation, values, jaxpr)
    operands = list(map(_rounded, variables, values))
    operands[wanted] = [jnp.asarray(value, float) for value in values[wanted]]
    params = dict(equation.params)
    if name.startswith("scatter"):  # whose way of combining was traced for integers
        scatter = getattr(jax.lax, name.replace("-", "_"))
        return [scatter(*operands, params["dimension_numbers"], mode=params["mode"])]
    results = equation.primitive.bind(*operands, **params)
    return results if equation.primitive.multiple_results else [results]


def _run(program: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [var.val if isinstance(var, core.Literal) else known[var] for var in variables]

    for equation in jaxpr.eqns:
        results = _apply(equation, read(equation.invars), jaxpr)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def relaxed(function: Callable[..., Any], *arguments: Any) -> Any:
    """What is cast to an integer is left as it is. Indices and the like are rounded."""
    program, results = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    return jax.tree.unflatten(
        jax.tree.structure(results), _run(program, jax.tree.leaves(arguments))
    )
