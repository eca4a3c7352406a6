"""Compiles a whole program for a CPU, with each small loop as a single kernel, and runs it.

XLA runs every operation of a loop's body as a task of its own, which costs several times the
arithmetic of a filter's step. It can compile a loop whole, but by itself does so only for bodies of
a kilobyte. This marks larger ones for the same treatment. The marks and options are no public
interface of XLA, so other versions and other devices get an ordinary `jit`.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from qngp_jax.programs import kept

# The older code generator compiles in half the time, and library calls cannot be part of a kernel.
OPTIONS: Any = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
MOST_THREADS = 4  # each holds a filter's history
TESTED_VERSIONS = [(0, 10)]
LARGEST_ARRAY = 2**14  # elements that a step computes at once; beyond it, tasks cost little
LARGEST_PRODUCT = 2**9  # multiplications in one matrix product; larger ones call a library
CALLS = "closed_call cond custom_jvp_call custom_vjp_call jit scan while"
PLAIN = (
    "abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp "
    "concatenate convert_element_type copy cos cumsum digamma div dot_general dynamic_slice eq "
    "dynamic_update_slice empty empty2 optimization_barrier "
    "erf erf_inv erfc exp expm1 floor gather ge gt integer_pow iota is_finite le le_to lgamma "
    "log log1p logistic lt lt_to max min mul name ne neg not or pad platform_index pow reduce_and "
    "reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scatter "
    "scatter-add scatter-max select_n shift_left shift_right_arithmetic shift_right_logical sign "
    "sin slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose "
    "unstack xor"
)
_ALLOWED = {*CALLS.split(), *PLAIN.split()}


def is_tuned() -> bool:
    return jax.default_backend() == "cpu" and jax.__version_info__[:2] in TESTED_VERSIONS


def _is_small(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _ALLOWED or equation.effects:
        return False
    size = max((var.aval.size for var in equation.outvars), default=0)
    if name == "dot_general":
        shape, summed = equation.invars[0].aval.shape, equation.params["dimension_numbers"][0][0]
        return size * math.prod(shape[axis] for axis in summed) <= LARGEST_PRODUCT
    if name in CALLS.split():
        bodies = jaxprs_in_params(equation.params)
        return all(_is_small(inner) for body in bodies for inner in body.eqns)
    return size <= LARGEST_ARRAY


def _as_one_kernel(loop: JaxprEqn) -> JaxprEqn:
    def call(*arrays: Any) -> Any:
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return jax.jit(lambda *arrays: loop.primitive.bind(*arrays, **loop.params))(*arrays)

    (marked,) = jax.make_jaxpr(call)(*(var.aval for var in loop.invars)).eqns
    return marked.replace(invars=loop.invars, outvars=loop.outvars)


def _marked(item: Any) -> Any:
    """A program, or a parameter of an equation, with its outermost small loops marked."""
    if isinstance(item, ClosedJaxpr):
        return item.replace(jaxpr=_marked(item.jaxpr))
    if isinstance(item, tuple) and item and isinstance(item[0], ClosedJaxpr):
        return tuple(map(_marked, item))
    if not isinstance(item, Jaxpr):
        return item
    equations = []
    for equation in item.eqns:
        name = equation.primitive.name
        if name == "scan" and equation.params["length"] > 2 and _is_small(equation):
            equation = _as_one_kernel(equation)
        elif name in CALLS.split():
            params = {key: _marked(value) for key, value in equation.params.items()}
            equation = equation.replace(params=params)
        equations.append(equation)
    return item.replace(eqns=equations)


def _program(
    function: Callable[..., Any], static: Any, tree: Any, kinds: Any
) -> tuple[Callable[..., Any], bool]:
    """Compiled code, and whether several threads may run it at once."""
    shapes = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
    plain = functools.partial(function, *static)
    program, results = jax.make_jaxpr(plain, return_shape=True)(*shapes)

    def marked(*arrays: Any) -> Any:
        leaves = jaxpr_as_fun(_marked(program))(*jax.tree.leaves(arrays))
        return jax.tree.unflatten(jax.tree.structure(results), leaves)

    lowered = jax.jit(marked).lower(*shapes)
    # Batched LAPACK calls can deadlock side by side, and nothing is known of other libraries.
    calls = [line for line in lowered.as_text().splitlines() if "custom_call" in line]
    is_shared = all("@lapack_" in line and 'num_batch_dims = "0"' in line for line in calls)
    try:
        return lowered.compile(OPTIONS), is_shared
    except jax.errors.JaxRuntimeError:
        return jax.jit(plain), False


def run_each(
    function: Callable[..., Any], static: tuple[Any, ...], calls: Sequence[Any], may_tune: bool
) -> Iterator[Any]:
    """The compiled `function(*static, *arrays)` for each of `calls`: NumPy arrays, shaped alike.

    The code is kept with the model of the first of `static`.
    """
    if not (may_tune and is_tuned()):
        yield from (kept.jit(len(static))(function)(*static, *arrays) for arrays in calls)
        return
    (leaves, tree), has_x64 = jax.tree.flatten(calls[0]), jax.enable_x64.value
    kinds = tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves)
    program, is_shared = kept.remembered(
        kept.model_of(static[0]),
        (function, static, tree, kinds, has_x64),
        lambda: _program(function, static, tree, kinds),
    )
    num_threads = min(len(calls), os.cpu_count() or 1, MOST_THREADS)
    if num_threads == 1 or not is_shared:
        yield from (program(*arrays) for arrays in calls)
        return

    def run(arrays: Any) -> Any:
        with jax.enable_x64(has_x64):  # which each thread holds for itself
            return jax.block_until_ready(program(*arrays))

    with ThreadPoolExecutor(num_threads) as pool:
        yield from pool.map(run, calls)
