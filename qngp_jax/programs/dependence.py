"""How a function's results depend on its arguments, read from its operations and not its values.

Slopes cannot tell: that of `sign(x)` is a constant. The answer errs towards the less regular.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

_SETTLED = "qngp_settled"


class Dependence(enum.IntEnum):
    NONE = 0
    AFFINE = 1
    CONTINUOUS = 2
    MAY_JUMP = 3


# An index or a condition that varies is already more than affine.
_AFFINE = {
    *("add", "add_any", "sub", "neg", "copy", "copy_p", "real", "imag", "complex", "conj", "fft"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "slice"),
    *("concatenate", "stack", "unstack", "split", "reduce_sum", "cumsum", "reduce_window_sum"),
    *("select_n", "gather", "scatter", "scatter-add", "scatter-sub", "dynamic_slice"),
    *("dynamic_update_slice", "optimization_barrier", "device_put", "name", "pvary"),
    *("sharding_constraint", "reshard", "layout_constraint", "stage"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_DIVISORS = {"div": 1, "triangular_solve": 0}  # the operand that must be constant
# Equality and finiteness fail on no interval. Whole numbers vary only after a jump.
_CONTINUOUS = {
    *("abs", "max", "min", "clamp", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "lgamma", "digamma", "polygamma", "zeta", "igamma", "igammac", "igamma_grad_a"),
    *("regularized_incomplete_beta", "bessel_i0e", "bessel_i1e", "nextafter", "stop_gradient"),
    *("reduce_max", "reduce_min", "reduce_prod", "reduce_window_max", "reduce_window_min"),
    *("cummax", "cummin", "cumprod", "cumlogsumexp", "scatter-mul", "scatter-min", "scatter-max"),
    *("cholesky", "cholesky_update", "lu", "lu_pivots_to_permutation", "tridiagonal_solve"),
    *("eig", "eigh", "svd", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "schur"),
    *("hessenberg", "tridiagonal", "symmetric_product", "ragged_dot_general", "random_gamma"),
    *("eq", "ne", "eq_to", "is_finite", "and", "or", "xor", "not", "clz", "population_count"),
    *("reduce_and", "reduce_or", "reduce_xor", "shift_left", "shift_right_arithmetic"),
    *("shift_right_logical", "mulhi", "log2", "log2p1", "exp2m1", "one_minus_square", "fma"),
    *("fmuladd", "polynomial", "sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi"),
}
# So is whatever is not listed above, such as a callback or a random draw.
_JUMPS = {
    *("lt", "le", "gt", "ge", "lt_to", "le_to", "sign", "floor", "ceil", "round", "rem", "atan2"),
    *("argmax", "argmin", "top_k", "approx_top_k", "bitcast_convert_type", "reduce_precision"),
    *("select_and_gather_add", "select_and_scatter", "select_and_scatter_add", "atan2pi"),
}


def settled(value: jax.Array) -> jax.Array:
    """Marks what counts as a constant: a held draw, or a test that only picks a formula."""
    return checkpoint_name(value, _SETTLED)


def _of_loop(body: Any, levels: list[int], num_consts: int, num_carry: int) -> list[int]:
    carried = slice(num_consts, num_consts + num_carry)
    while True:
        results = of_program(body, levels)
        merged = list(map(max, levels[carried], results))
        if merged == levels[carried]:
            return merged + results[num_carry:]
        levels[carried] = merged


def _num_alike(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _of_control_flow(equation: Any, levels: list[int]) -> list[int] | None:
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name == "scan":
        # Only what is scanned over differs in rank. The parameters that say so vary with JAX.
        body = params["jaxpr"].jaxpr
        num_carry = _num_alike(equation.outvars, body.outvars)
        return _of_loop(
            body, levels, _num_alike(equation.invars, body.invars) - num_carry, num_carry
        )
    if name == "while":
        split = params["cond_nconsts"]
        results = _of_loop(params["body_jaxpr"], levels[split:], params["body_nconsts"], count)
        (stop,) = of_program(params["cond_jaxpr"], levels[:split] + results)
        return [max(stop, level) for level in results]
    if name == "cond":
        branches = [of_program(branch, levels[1:]) for branch in params["branches"]]
        return [max(levels[0], *column) for column in zip(*branches, strict=True)]
    if name == "custom_linear_solve":
        is_constant = not any(levels[: sum(params["const_lengths"])])
        return [max(*levels, Dependence.AFFINE if is_constant else Dependence.CONTINUOUS)] * count
    if name == "sort":  # what is sorted along with the first key changes places in a jump
        if not any(levels[: params["num_keys"]]):
            return levels
        return [max(levels[0], Dependence.CONTINUOUS), *[Dependence.MAY_JUMP] * (count - 1)]
    inner = list(core.jaxprs_in_params(params))
    if not inner or name in _AFFINE or name in _CONTINUOUS:
        return None
    if len(inner) > 1 or (len(inner[0].invars), len(inner[0].outvars)) != (len(levels), count):
        return [Dependence.MAY_JUMP] * count
    results = of_program(inner[0], levels)
    if name.startswith(("custom_jvp", "custom_vjp")):  # whoever gave it a slope vouches for it
        return [min(level, max(*levels, Dependence.CONTINUOUS)) for level in results]
    return results


def _applies(equation: Any) -> bool:
    """Whether a scatter runs a function of the user's, as `x.at[i].apply(f)` does."""
    return bool(equation.params["update_jaxpr"].eqns)


def _of_operation(equation: Any, levels: list[int]) -> int:
    name, highest = equation.primitive.name, max(levels)
    if name == "convert_element_type":
        before, after = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
        rounds = jnp.issubdtype(before, jnp.inexact) and not jnp.issubdtype(after, jnp.inexact)
        return Dependence.MAY_JUMP if rounds else highest
    if name == "scatter" and equation.params["update_jaxpr"] and _applies(equation):
        return Dependence.MAY_JUMP
    if name == "name" and equation.params["name"] == _SETTLED:
        return Dependence.NONE
    if name in _JUMPS or not any(
        name in own for own in (_AFFINE, _PRODUCTS, _DIVISORS, _CONTINUOUS)
    ):
        return Dependence.MAY_JUMP
    keeps_affine = (
        name in _AFFINE
        or (name in _PRODUCTS and min(levels) == Dependence.NONE)
        or (name in _DIVISORS and levels[_DIVISORS[name]] == Dependence.NONE)
        or (name == "integer_pow" and equation.params["y"] == 1)
    )
    return highest if keeps_affine else max(highest, Dependence.CONTINUOUS)


def of_program(jaxpr: Any, levels: Sequence[int]) -> list[int]:
    """The dependence of each result, given that of each argument."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, levels, strict=True))

    def read(variables: Sequence[Any]) -> list[int]:
        return [0 if isinstance(item, core.Literal) else known.get(item, 0) for item in variables]

    for equation in jaxpr.eqns:
        if any(inputs := read(equation.invars)):
            results = _of_control_flow(equation, inputs)
            if results is None:
                results = [_of_operation(equation, inputs)] * len(equation.outvars)
            known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def dependence(function: Callable[[Any, Any], Any], varied: Any, held: Any) -> list[Dependence]:
    """For each leaf of `function(varied, held)`. The arguments need only shapes and dtypes."""
    levels = [Dependence.AFFINE] * len(jax.tree.leaves(varied))
    levels += [Dependence.NONE] * len(jax.tree.leaves(held))
    return list(map(Dependence, of_program(jax.make_jaxpr(function)(varied, held), levels)))
