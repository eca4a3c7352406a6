"""A user's function as the operations that it performs now.

Compiled code is kept under those and not under the function itself. So a changed global gives a new
result, an equal function shares the code, and nothing here keeps the function alive. Its floats are
no part of the operations: they are handed to the code as arguments.
"""

import contextvars
import copy
import dataclasses
import enum
import hashlib
import os
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

T = TypeVar("T")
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


_RULES = "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"
_IS_WITHIN_RULE = contextvars.ContextVar("is_within_rule", default=False)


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


def is_key(array: Any) -> bool:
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
            values = np.asarray(jax.random.key_data(array) if is_key(array) else array)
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


def _rule_of(equation: Any, place: str) -> Any:
    """The operations of a user's own derivative, which may read a global as their function may."""
    if _IS_WITHIN_RULE.get():
        return place
    if "site-packages" in place:  # such as a solver's, which takes long to trace
        return object()
    slots = [i for i, atom in enumerate(equation.invars) if _is_float(atom.aval)]

    def slopes(*operands: Any) -> Any:
        def called(*floats: Any) -> list[Any]:
            given = dict(zip(variables, operands, strict=True))
            given |= {variables[i]: own for i, own in zip(slots, floats, strict=True)}
            return list(filter(_is_float, run_piece(empty, [own], given).values()))

        results, pull = jax.vjp(called, *(operands[i] for i in slots))
        return pull(results)

    variables = [Var(atom.aval) for atom in equation.invars]
    own, empty = equation.replace(invars=variables), jax.make_jaxpr(lambda: ())().jaxpr
    token = _IS_WITHIN_RULE.set(True)
    try:
        shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in variables]  # type: ignore
        program = jax.make_jaxpr(slopes)(*shapes)
        found = fingerprint(program)
        is_whole = not found.is_partial and all(map(_is_readable, program.consts))
        return found.digest if is_whole else object()
    except Exception:  # the same error will meet whoever asks for this derivative
        return object()
    finally:
        _IS_WITHIN_RULE.reset(token)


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
        if rule := getattr(params.get("jvp_jaxpr_fun", params.get("bwd")), "debug_info", None):
            place = rule.func_src_info.rpartition(" at ")[2]
            told = place if place.startswith(_STOCK_RULES) else _rule_of(equation, place)
            params = {name: own for name, own in params.items() if name not in _RULES} | {"": told}
        reader.read(params)
    reader.text(*map(name, jaxpr.outvars))
    return reader.found()


def fingerprint(program: ClosedJaxpr) -> Fingerprint:
    reader = _Reader()
    reader.read(program)
    return reader.found()


def _own_copy(const: Any) -> Any:
    """The user's array may be changed in place, or dropped to free its memory."""
    return np.array(const) if _is_readable(const) and not is_key(const) else const


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _floats_taken_out(program: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """The same program with its float literals among its constants."""
    jaxpr, taken = program.jaxpr, dict[Any, Any]()

    def variable(atom: Any, is_exponent: bool = False) -> Any:
        if not isinstance(atom, Literal) or not _is_float(atom.aval):
            return atom
        aval: Any = atom.aval
        value = np.array(atom.val, aval.dtype)
        # The compiler turns such a power into a product or a root.
        if is_exponent and np.isin(value, (-1, -0.5, 0.5, 2, 3)).all():
            return atom
        taken[var := Var(aval)] = value
        return var

    equations = []
    for equation in jaxpr.eqns:
        is_power = equation.primitive.name == "pow"
        operands = [variable(atom, is_power and i == 1) for i, atom in enumerate(equation.invars)]
        equations.append(equation.replace(invars=operands))
    results = list(map(variable, jaxpr.outvars))
    jaxpr = jaxpr.replace(
        constvars=[*jaxpr.constvars, *taken], invars=jaxpr.invars, eqns=equations, outvars=results
    )
    return jaxpr, [*map(_own_copy, program.consts), *taken.values()]


class Traced:
    """`function`, for arguments with the shapes and kinds of `examples`.

    Two are equal if they differ only in their `constants`. Where the operations do not tell two
    functions apart, their `owner`s must be the same.
    """

    def __init__(self, function: Callable[..., Any], examples: tuple[Any, ...], owner: Any) -> None:
        with jax.default_matmul_precision("highest"):
            # JAX remembers the trace of a function that it has seen, so it gets a new one.
            program, self.results = jax.make_jaxpr(
                lambda *arguments: function(*arguments), return_shape=True
            )(*examples)
        self._jaxpr, consts = _floats_taken_out(program)
        self._is_given = [_is_float(c) or isinstance(c, jax.core.Tracer) for c in consts]
        pairs = list(zip(consts, self._is_given, strict=True))
        self.constants = [const for const, is_given in pairs if is_given]
        self._fixed = [const for const, is_given in pairs if not is_given]
        self.arguments: Any = jax.tree.structure(examples)
        (digest, is_partial), reader = _of_operations(self._jaxpr), _Reader()
        reader.read([digest, self._is_given, self._fixed])
        self._owner, digest = owner if is_partial else None, reader.found().digest
        self._key = digest, id(self._owner), self.arguments, jax.tree.structure(self.results)

    @property
    def program(self) -> ClosedJaxpr:
        given, fixed = iter(self.constants), iter(self._fixed)
        return ClosedJaxpr(self._jaxpr, [next(given if flag else fixed) for flag in self._is_given])

    @property
    def _taken(self) -> list[Any]:
        """The arguments' variables. Later versions of JAX put the constants' before them."""
        return list(self._jaxpr.invars)[len(self._jaxpr.invars) - self.arguments.num_leaves :]

    @property
    def examples(self) -> tuple[Any, ...]:
        """The shapes and dtypes of its arguments."""
        avals: Any = [var.aval for var in self._taken]
        return self.arguments.unflatten([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals])

    def given(self, constants: Iterable[Any]) -> Self:
        other = copy.copy(self)
        other.constants = list(constants)
        return other

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    def reads(self, place: int) -> list[bool]:
        """For each leaf of one argument, whether any operation or result has it."""
        counts = [part.num_leaves for part in self.arguments.children()]
        used = {id(var) for item in self._jaxpr.eqns for var in item.invars}
        used |= set(map(id, self._jaxpr.outvars))
        return [id(var) in used for var in self._taken[sum(counts[:place]) :][: counts[place]]]

    def flat(self, arguments: tuple[Any, ...]) -> list[Any]:
        pairs = zip(self.arguments.flatten_up_to(arguments), self.program.in_avals, strict=True)
        return [leaf if is_key(aval) else jnp.asarray(leaf, aval.dtype) for leaf, aval in pairs]

    def __call__(self, *arguments: Any) -> Any:
        results = jaxpr_as_fun(self.program)(*self.flat(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.results), map(jnp.asarray, results))


def each_traced(item: Any, change: Callable[[Traced], Traced]) -> Any:
    if isinstance(item, Traced):
        return change(item)
    if type(item) is tuple:
        return tuple(each_traced(part, change) for part in item)
    if isinstance(item, type) or not dataclasses.is_dataclass(item):
        return item
    other = object.__new__(type(item))
    for field in dataclasses.fields(item):
        object.__setattr__(other, field.name, each_traced(getattr(item, field.name), change))
    return other


def without_constants(holder: T) -> tuple[T, list[Any]]:
    """Takes the constants out of every `Traced` in a nest of dataclasses and tuples."""
    found: list[Any] = []

    def emptied(traced: Traced) -> Traced:
        found.extend(traced.constants)
        return traced.given([None] * len(traced.constants))

    return each_traced(holder, emptied), found


def holds_its_owner(holder: Any) -> bool:
    owners: list[Any] = []
    each_traced(holder, lambda traced: owners.append(traced._owner) or traced)  # type: ignore
    return any(owner is not None for owner in owners)


def digest_of(holder: Any) -> Hashable:
    """Equal where two holders are, but keeps no program alive. Not for one that holds its owner."""
    return each_traced(holder, lambda traced: traced._key)  # type: ignore


def with_constants(holder: T, constants: Iterable[Any]) -> T:
    rest = iter(constants)
    return each_traced(holder, lambda traced: traced.given([next(rest) for _ in traced.constants]))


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
