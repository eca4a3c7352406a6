"""A user's function as the operations that it performs now.

Compiled code is kept under those and not under the function itself. So a changed global gives a new
result, an equal function shares the code, and nothing here keeps the function alive.
"""

import enum
import hashlib
import os
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

LARGE = 2**20  # bytes
_LIBRARIES = ("builtins", "jax", "jaxlib", "ml_dtypes", "numpy")
# The rules of derivatives from these places follow from the operations that they belong to.
_STOCK_RULES = tuple(
    os.path.join(os.path.dirname(root), *folder)
    for root, folders in (
        (jax.__file__, [("_src", name) for name in ("nn", "numpy", "random", "scipy")]),
        (jax.__file__, [("_src", "lax", "other")]),
        (os.path.dirname(__file__), [("distributions",)]),
    )
    for folder in folders
)


class Fingerprint(NamedTuple):
    digest: bytes
    is_partial: bool  # there is Python within, such as a callback or a derivative's rule


_KNOWN: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def _is_from_library(item: Any) -> bool:
    owner = item if callable(item) and hasattr(item, "__qualname__") else type(item)
    return (owner.__module__ or "").split(".")[0] in _LIBRARIES


def _is_readable(array: Any) -> bool:
    if isinstance(array, jax.core.Tracer) or not hasattr(array, "__array__"):
        return False
    return not isinstance(array, jax.Array) or len(array.devices()) == 1


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


class _Reader:
    def __init__(self) -> None:
        self.hash, self.is_partial = hashlib.sha256(), False

    def text(self, *words: Any) -> None:
        self.hash.update(repr(words).encode())

    def array(self, array: Any) -> None:
        # JAX's arrays never change, and code that was compiled with one keeps its identity taken.
        if not _is_readable(array) or (isinstance(array, jax.Array) and array.nbytes > LARGE):
            return self.text(id(array))
        with jax.ensure_compile_time_eval():
            values = np.asarray(jax.random.key_data(array) if _is_key(array) else array)
        self.text(array.dtype, array.shape)
        self.hash.update(values.tobytes())

    def read(self, item: Any) -> None:
        if isinstance(item, ClosedJaxpr | Jaxpr):  # which later versions of JAX make one class
            jaxpr: Any = getattr(item, "jaxpr", item)
            if jaxpr not in _KNOWN:
                _KNOWN[jaxpr] = _of_operations(jaxpr)
            self.hash.update(_KNOWN[jaxpr].digest)
            self.is_partial |= _KNOWN[jaxpr].is_partial
            for const in getattr(item, "consts", ()):
                self.array(const) if hasattr(const, "dtype") else self.text(const)
        elif isinstance(item, Mapping | tuple | list):
            self.text(len(item))
            for part in item.items() if isinstance(item, Mapping) else item:
                self.read(part)
        elif isinstance(item, np.ndarray | jax.Array):
            self.array(item)
        elif isinstance(item, enum.Enum) or (_is_from_library(item) and " at 0x" not in repr(item)):
            self.text(item)
        else:
            self.is_partial = True

    def found(self) -> Fingerprint:
        return Fingerprint(self.hash.digest(), self.is_partial)


def _of_operations(jaxpr: Jaxpr) -> Fingerprint:
    reader, numbers = _Reader(), dict[Any, int]()

    def name(var: Any) -> Any:
        if isinstance(var, Literal):
            return np.asarray(var.val).tobytes(), var.aval.str_short()
        if var not in numbers:
            numbers[var] = len(numbers)
            return var.aval.str_short()
        return numbers[var]

    reader.text(*map(name, [*jaxpr.constvars, *jaxpr.invars]))
    for equation in jaxpr.eqns:
        params = dict(equation.params)
        reader.text(equation.primitive.name, *map(name, [*equation.invars, *equation.outvars]))
        if "impl" in params:
            params["impl"] = getattr(params["impl"], "name", params["impl"])
        if rule := getattr(params.get("jvp_jaxpr_fun"), "debug_info", None):
            place = rule.func_src_info.rpartition(" at ")[2]
            params["jvp_jaxpr_fun"] = place if place.startswith(_STOCK_RULES) else None
            reader.is_partial |= not place.startswith(_STOCK_RULES)
        reader.read(params)
    reader.text(*map(name, jaxpr.outvars))
    return reader.found()


def fingerprint(program: ClosedJaxpr) -> Fingerprint:
    reader = _Reader()
    reader.read(program)
    return reader.found()


def _own_copy(const: Any) -> Any:
    """The user's array may be changed in place, or dropped to free its memory."""
    return np.array(const) if _is_readable(const) and not _is_key(const) else const


class Traced:
    """`function`, for arguments with the shapes and kinds of `examples`.

    Where the operations do not tell two functions apart, their `owner`s must be the same.
    """

    def __init__(self, function: Callable[..., Any], examples: tuple[Any, ...], owner: Any) -> None:
        with jax.default_matmul_precision("highest"):
            # JAX remembers the trace of a function that it has seen, so it gets a new one.
            program, self.results = jax.make_jaxpr(
                lambda *arguments: function(*arguments), return_shape=True
            )(*examples)
        self.program = ClosedJaxpr(program.jaxpr, list(map(_own_copy, program.consts)))
        self.arguments: Any = jax.tree.structure(examples)
        digest, is_partial = fingerprint(self.program)
        self._owner = owner if is_partial else None
        self._key = digest, id(self._owner), self.arguments, jax.tree.structure(self.results)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    @property
    def holds_tracers(self) -> bool:
        return any(isinstance(const, jax.core.Tracer) for const in self.program.consts)

    def flat(self, arguments: tuple[Any, ...]) -> list[Any]:
        pairs = zip(self.arguments.flatten_up_to(arguments), self.program.in_avals, strict=True)
        return [leaf if _is_key(aval) else jnp.asarray(leaf, aval.dtype) for leaf, aval in pairs]

    def __call__(self, *arguments: Any) -> Any:
        results = jaxpr_as_fun(self.program)(*self.flat(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.results), map(jnp.asarray, results))


def run_piece(jaxpr: Jaxpr, equations: Any, known: Mapping[Any, Any]) -> dict[Any, Any]:
    """The value of each variable that some of a program's equations make from those `known`."""
    made = [var for equation in equations for var in equation.outvars if str(var) != "_"]
    piece = jaxpr.replace(
        constvars=[],
        invars=list(known),
        eqns=list(equations),
        outvars=made,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return dict(zip(made, jaxpr_as_fun(ClosedJaxpr(piece, []))(*known.values()), strict=True))


def closure_converted(function: Callable[..., Any], *examples: Any) -> tuple[Any, list[Any], Any]:
    """`function` with the arrays that it closes over as a first argument, those, and its result."""
    program, results = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    jaxpr, structure = program.jaxpr, jax.tree.structure(results)

    def converted(closed: list[Any], *arguments: Any) -> Any:
        found = jaxpr_as_fun(ClosedJaxpr(jaxpr, closed))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, found)

    return converted, list(program.consts), results
