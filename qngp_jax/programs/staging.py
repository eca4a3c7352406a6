"""Algorithms as plain Python around small compiled programs.

On the host each `program` is compiled on its own, when it is first needed. `repeat` and `either`
are then Python's loop and branch, and `numpy()` is NumPy. Under a user's `jit`, `vmap` or `grad`
the same code is traced into one pure function.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._checks import is_traced
from qngp_jax.programs import kept
from qngp_jax.programs.compiling import Launcher
from qngp_jax.programs.tracing import with_constants, without_constants

T = TypeVar("T")
MOST_THREADS = 4  # each holds a filter's history

_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_nans,
)
_IS_ON_HOST = contextvars.ContextVar("is_on_host", default=False)
_REHEARSAL = contextvars.ContextVar[Any]("rehearsal", default=None)
_ON_COMPILE = contextvars.ContextVar[Callable[[], Any]]("on_compile", default=lambda: None)


def _is_uncompiled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, even on values that are known."""
    return isinstance(jax.device_put(np.False_), jax.core.Tracer)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Programs run at once, whatever is being traced outside. Nothing traced may be passed in."""
    with _setting(_IS_ON_HOST, True), jax.core.eval_context():
        yield


def announcing(on_compile: Callable[[], Any]) -> contextlib.AbstractContextManager[None]:
    """Calls `on_compile` whenever the host begins on a new program."""
    return _setting(_ON_COMPILE, on_compile)


def is_on_host() -> bool:
    return _IS_ON_HOST.get()


def numpy() -> Any:
    """For the small arithmetic between programs. Their results need its `asarray` first."""
    return np if _IS_ON_HOST.get() else jnp


class _Code:
    """One function of `(constants, *arrays)`, to launch or to trace into a larger one."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        def whole(*arrays: Any) -> Any:
            # Accelerators round float32 products to ten bits or fewer unless told otherwise.
            with _setting(_IS_ON_HOST, False), jax.default_matmul_precision("highest"):
                return function(*arrays)

        whole.__name__ = whole.__qualname__ = name
        self._whole, self.nested = whole, jax.jit(whole)

    @functools.cached_property
    def launcher(self) -> Launcher:
        return Launcher(self._whole, lambda: _ON_COMPILE.get()())

    def __call__(self, *arrays: Any) -> Any:
        if not _IS_ON_HOST.get() or _is_uncompiled():
            return self.nested(*arrays)
        submit = _REHEARSAL.get()
        return self.launcher(*arrays) if submit is None else self.launcher.prepare(submit, *arrays)


class _Bound(dict[Hashable, _Code]):
    """What one holder of a model has looked up, since comparing models takes a while."""

    def __init__(self, holder: Any) -> None:
        self.bare, self.constants = without_constants(holder)

    @functools.cached_property
    def on_device(self) -> list[Any]:
        return jax.device_put(self.constants)


def _bound(holder: Any) -> _Bound:
    if "_bound" not in vars(holder):
        vars(holder)["_bound"] = _Bound(holder)
    return vars(holder)["_bound"]


def program(function: Callable[..., T]) -> Callable[..., T]:
    """For `function(holder, *arrays, **sizes)`. The code is kept with the holder's model.

    The holder is the model, or a frozen dataclass with it. Its constants are passed in as arrays,
    so that the code serves every model that differs only in those.
    """

    @functools.wraps(function)
    def call(holder: Any, *arrays: Any, **sizes: Hashable) -> T:
        bound, key = _bound(holder), (function, *sizes.items())
        if key not in bound:
            bare = bound.bare

            def given(constants: list[Any], *arrays: Any) -> T:
                return function(with_constants(bare, constants), *arrays, **sizes)

            name, model = function.__name__, getattr(bare, "model", bare)
            bound[key] = kept.remembered(model, (bare, key), lambda: _Code(given, name))
        return bound[key](bound.on_device if _IS_ON_HOST.get() else bound.constants, *arrays)

    return call


def is_concrete(holder: Any, *arrays: Any) -> bool:
    """Whether a program's results would be values."""
    return not (is_traced(arrays, _bound(holder).constants) or is_staging())


def varying_axes(tree: Any) -> frozenset[Any]:
    """Those of a user's `shard_map` along which any leaf differs."""
    traced = filter(is_traced, jax.tree.leaves(tree))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def _on_each_shard(function: Callable[..., T], holder: Any, arrays: Any, sizes: Any) -> T:
    """Within a user's `shard_map`, loops would have to declare which of their carries vary."""
    bound = _bound(holder)
    given = bound.constants, arrays
    if not (axes := varying_axes(given)):
        return program(function)(holder, *arrays, **sizes)

    def varying(leaf: Any) -> Any:
        missing = axes - jax.typeof(leaf).manual_axis_type.varying
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    def local(constants: Any, arrays: Any) -> T:
        return program(function)(with_constants(bound.bare, constants), *arrays, **sizes)

    whole = jax.sharding.PartitionSpec()
    unchecked = jax.shard_map(
        local, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
    )
    return jax.tree.map(varying, unchecked(*jax.tree.map(varying, given)))


def drive(function: Callable[..., T], holder: Any, *arrays: Any, **sizes: Hashable) -> T:
    """Calls an algorithm that is made of programs, from the host if nothing is traced."""
    if not is_concrete(holder, arrays):
        with _setting(_IS_ON_HOST, False):
            return _on_each_shard(function, holder, arrays, sizes)
    with on_host(), np.errstate(all="ignore"):
        return function(holder, *arrays, **sizes)


def run(function: Callable[..., T], holder: Any, *arrays: Any, **sizes: Hashable) -> T:
    """As `drive`. An accelerator would wait for the host between launches, so it gets just one."""
    if jax.default_backend() != "cpu" and is_concrete(holder, arrays):
        return jax.device_get(drive(program(function), holder, *arrays, **sizes))
    return drive(function, holder, *arrays, **sizes)


def _as_here(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which would otherwise have settings of its own."""
    settings, context = [(state, state.value) for state in _SETTINGS], contextvars.copy_context()

    def work(*arguments: Any) -> T:
        with contextlib.ExitStack() as stack:
            for state, value in settings:
                if state.value != value:
                    stack.enter_context(state(value))
            return context.copy().run(function, *arguments)

    return work


def _num_threads() -> int:
    """A container or a batch job may have far fewer cores than its machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 1 if _is_uncompiled() else min(cores or 1, MOST_THREADS)


def rehearse(algorithm: Callable[[], Any]) -> None:
    """Compiles the programs on an algorithm's usual path side by side, and runs none of them."""
    if _num_threads() < 2:
        return
    with (
        ThreadPoolExecutor(_num_threads() - 1) as pool,  # while this thread traces the next
        _setting(_REHEARSAL, lambda compile: pool.submit(_as_here(compile))),
    ):
        algorithm()


def side_by_side(function: Callable[[Any], T], jobs: Sequence[Any]) -> Iterator[T]:
    """`function(job)` for each job, on several threads."""
    num_threads = min(len(jobs), _num_threads())
    if num_threads < 2 or _REHEARSAL.get() is not None:
        yield from map(function, jobs)
        return
    with ThreadPoolExecutor(num_threads) as pool:
        yield from pool.map(_as_here(function), jobs)


def with_retry(attempt: Callable[[Any], tuple[T, Any]]) -> T:
    """The result of `attempt(is_first)`, which is called again unless it says that all is well."""
    if _IS_ON_HOST.get():
        result, is_well = attempt(np.True_)
        return result if is_well or _REHEARSAL.get() is not None else attempt(np.False_)[0]
    traced = jax.jit(attempt)  # as a loop, so that it is compiled once
    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, np.True_))
    return jax.lax.while_loop(
        lambda now: (now[0] < 2) & ~now[1][1],
        lambda now: (now[0] + 1, traced(now[0] == 0)),
        (0, none),
    )[1][0]


def either(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """On the host, the branch that is not taken is not compiled."""
    if _IS_ON_HOST.get():
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def repeat(step: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any) -> tuple[T, Any]:
    """As `lax.scan`. On the host nothing is compiled for its length."""
    if not _IS_ON_HOST.get():
        return jax.lax.scan(step, carry, xs)
    (leaves, structure), outputs = jax.tree.flatten(xs), []
    for row in zip(*map(np.asarray, leaves), strict=True):
        carry, output = step(carry, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return carry, jax.tree.map(lambda *rows: np.stack(rows), *outputs)
