"""Compiles a program that the host launches on its own, as quickly as this XLA can.

On a CPU, compiling costs about ten milliseconds for each kernel, and `OPTIONS` make for fewer and
cheaper ones. They are no public interface of XLA, so each is used only where it is known.

The XLA of `MARKED_VERSIONS` runs every operation of a loop's body as a task of its own, which costs
several times the arithmetic of a filter's step. It can compile a loop whole, but by itself does so
only for bodies of a kilobyte. Larger ones are marked here for the same treatment.
"""

import contextlib
import functools
import gc
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from qngp_jax.programs.tracing import is_key

_LEVEL = "xla_backend_optimization_level"
OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older code generator takes half the time
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cannot be part of a kernel
    "xla_cpu_parallel_codegen_split_count": 1,  # whole programs compile side by side instead
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # which makes three kernels of a sum
    _LEVEL: 2,  # 3 runs no faster, and 1 at times three times slower
}
MARKED_VERSIONS = [(0, 10)]
LARGEST_ARRAY = 2**14  # elements that a step computes at once; beyond it, tasks cost little
LARGEST_PRODUCT = 2**12  # multiplications in one matrix product; a library is quicker for more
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
DRAWS = ("qngp_binomial", "qngp_gamma", "qngp_poisson")  # which hold loops of their own
_ALLOWED = {*CALLS.split(), *PLAIN.split()}


_FACTORISATIONS = (
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve "
    "tridiagonal tridiagonal_solve"
)
_ONE_AT_A_TIME = threading.Lock()


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA refuses one that it lacks by name, before it compiles anything."""
    known = OPTIONS if jax.default_backend() == "cpu" else {}
    while known:
        try:
            jax.jit(lambda: None).lower().compile(known)
        except jax.errors.JaxRuntimeError as error:
            others = {name: value for name, value in known.items() if name not in str(error)}
            known = others if len(others) < len(known) else {}
        else:
            break
    return known


def options(is_brief: bool = False) -> dict[str, Any]:
    """A program that `is_brief` beside a filter is not optimised, which halves its compiling."""
    known = _known_options()
    is_brief |= jax.config.read("jax_disable_most_optimizations")
    return known | {_LEVEL: 0} if is_brief and _LEVEL in known else known


def _is_small(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _ALLOWED or equation.effects:
        return False
    written = equation.invars[1:2] if name == "dynamic_update_slice" else equation.outvars
    size = max((var.aval.size for var in written), default=0)
    if name == "dot_general":
        shape, summed = equation.invars[0].aval.shape, equation.params["dimension_numbers"][0][0]
        return size * math.prod(shape[axis] for axis in summed) <= LARGEST_PRODUCT
    if name in CALLS.split():
        bodies = jaxprs_in_params(equation.params)
        return all(_is_small(inner) for body in bodies for inner in body.eqns)
    return size <= LARGEST_ARRAY


def _as_one_kernel(loop: JaxprEqn) -> list[JaxprEqn]:
    def kernel(*arrays: Any) -> Any:
        # XLA aborts on a kernel that has no use for some argument, so each is given one.
        arrays = tuple(a if a.size else jnp.zeros_like(a) for a in arrays)
        plain = (jax.random.key_data(a) if is_key(a) else a for a in arrays if a.size)
        corners = [jax.lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(()) for a in plain]
        use = sum(corner.real.astype(jnp.float32) for corner in corners)
        # Its parts must not inherit the mark, or a large one calls for threads that it cannot have.
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return loop.primitive.bind(*arrays, **loop.params), use

    def call(*arrays: Any) -> Any:
        arrays = jax.lax.optimization_barrier(arrays)  # or it moves constants in, and drops a use
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            results = jax.jit(kernel)(*arrays)
        return jax.lax.optimization_barrier(results)[0]

    first, called, last = jax.make_jaxpr(call)(*(var.aval for var in loop.invars)).eqns
    outputs = [*loop.outvars, last.outvars[-1]]
    return [first.replace(invars=loop.invars), called, last.replace(outvars=outputs)]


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
        is_loop = name == "while" or (name == "scan" and equation.params["length"] > 2)
        if (is_loop and _is_small(equation)) or name in DRAWS:
            equations += _as_one_kernel(equation)
            continue
        if name in CALLS.split():
            params = {key: _marked(value) for key, value in equation.params.items()}
            equation = equation.replace(params=params)
        equations.append(equation)
    return item.replace(eqns=equations)


def _must_run_alone(jaxpr: Any) -> bool:
    """Batched LAPACK calls can deadlock side by side, and nothing is known of other libraries."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        is_batch = name in _FACTORISATIONS.split() and equation.invars[0].aval.ndim > 2
        if is_batch or "callback" in name or name == "ffi_call":
            return True
        if any(map(_must_run_alone, jaxprs_in_params(equation.params))):
            return True
    return False


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects and no garbage, and looking for some takes a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Launcher:
    """As `jax.jit(function)`, for arrays that are not traced. Threads may share it."""

    def __init__(self, function: Callable[..., Any], on_trace: Callable[[], Any]) -> None:
        self._runs_alone = False
        is_marked = jax.default_backend() == "cpu" and jax.__version_info__[:2] in MARKED_VERSIONS

        @functools.wraps(function)
        @_without_collecting()
        def tuned(*arrays: Any) -> Any:
            on_trace()
            program, results = jax.make_jaxpr(function, return_shape=True)(*arrays)
            self._runs_alone |= _must_run_alone(program.jaxpr)
            program = _marked(program) if is_marked else program
            leaves = jaxpr_as_fun(program)(*jax.tree.leaves(arrays))
            return jax.tree.unflatten(jax.tree.structure(results), leaves)

        self.jitted = jax.jit(tuned, compiler_options=options())

    @_without_collecting()
    def prepare(self, submit: Callable[[Any], Any], *arrays: Any) -> Any:
        """Leaves the compiling to `submit`, and gives zeros in place of the results."""

        def zeros(leaf: Any) -> Any:
            if is_key(leaf):
                words: Any = np.zeros((*leaf.shape, 2), np.uint32)
                return jax.random.wrap_key_data(words, impl="threefry2x32")
            return np.zeros(leaf.shape, leaf.dtype)

        lowered = self.jitted.lower(*arrays)
        submit(lowered.compile)  # any error comes again with the first call
        return jax.tree.map(zeros, lowered.out_info)

    def __call__(self, *arrays: Any) -> Any:
        if not self._runs_alone:
            return self.jitted(*arrays)
        with _ONE_AT_A_TIME:
            return jax.block_until_ready(self.jitted(*arrays))
