"""The function that `minimize` is given, in any of its forms, as one that has a single form."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import Static
from qngp_jax.optimize.arguments import differentiated, scalar
from qngp_jax.optimize.layout import Layout
from qngp_jax.programs.tracing import fingerprint, is_key

PLAIN = "pass `jit=False` and have it return (value, gradient), with `has_gradient=True`."


def _plain(array: Any) -> np.ndarray:
    """PyTorch's tensors too."""
    return np.asarray(array.detach().cpu() if hasattr(array, "detach") else array)


def _numbers_in(program: Any) -> list[bytes]:
    literals = [var.val for item in program.eqns for var in item.invars if hasattr(var, "val")]
    constants = [
        const
        for const in program.consts
        if np.size(const) < 10**6 and not is_key(jax.typeof(const))
    ]
    return [np.asarray(number).tobytes() for number in (*literals, *constants)]


def _accepts(fun: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(fun).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # a built-in without a signature
        pass
    return True


@dataclasses.dataclass(frozen=True)
class Objective:
    fun: Callable[..., Any]
    static: Static
    takes_key: bool
    has_gradient: bool
    has_aux: bool
    operations: bytes = b""  # so that `fun` is compiled again once a global that it reads changes

    @classmethod
    def of(
        cls, fun: Any, static: Static, has_key: bool, has_gradient: bool, has_aux: bool
    ) -> "Objective":
        if not callable(fun) or not (_accepts(fun, 1) or _accepts(fun, 2)):
            raise TypeError(
                "`fun` must take (params, key) or (params). Close over other arguments."
            )
        takes_key = _accepts(fun, 2) if has_key else not _accepts(fun, 1)
        try:
            hash(fun)
        except TypeError:
            fun = functools.partial(fun)
        return cls(fun, static, takes_key, has_gradient, has_aux)

    def as_it_is_now(self, params: Any, key: jax.Array) -> tuple["Objective", bool]:
        """Also says whether it closes over traced values."""

        def traced() -> Any:
            return jax.make_jaxpr(lambda *given: jax.tree.leaves(self._call(*given)))(params, key)

        try:
            program = traced()
        except Exception as error:
            if not isinstance(error, jax.errors.JAXTypeError) and "racer" not in str(error):
                raise
            raise TypeError(
                f"JAX cannot trace `fun`. Write it with jax.numpy, or {PLAIN}"
            ) from error
        is_closed = _checks.is_traced(program.consts)
        if not is_closed and _numbers_in(program) != _numbers_in(traced()):
            raise TypeError(
                "`fun` changes from call to call, as with NumPy's random numbers, which compiling "
                f"would freeze. Draw its noise from a `key`, or {PLAIN}"
            )
        return dataclasses.replace(self, operations=fingerprint(program).digest), is_closed

    def in_python(self, params: Any, key: Any) -> tuple[np.ndarray, Any, Any]:
        """For NumPy's arrays, in and out: the value, the gradient and the auxiliary data."""
        value, aux, gradient = self._call(jax.tree.map(np.array, params), key)
        structure: Any = jax.tree.structure(params)
        try:
            leaves = map(_plain, structure.flatten_up_to(gradient))
        except ValueError as error:
            raise ValueError(
                f"The gradient of `fun` must be shaped like `params`. {error}"
            ) from None
        gradient = structure.unflatten(leaves)
        differentiated(gradient, params)
        if (value := _plain(value)).size != 1:
            raise ValueError("The value of `fun` must be one real number.")
        gradient = jax.tree.map(lambda g, x: g.conj().astype(x.dtype), gradient, params)
        return value.reshape(()).astype(Layout(params).dtype), gradient, aux

    def _call(self, params: Any, key: jax.Array) -> tuple[Any, Any, Any]:
        """The value, the auxiliary data and the gradient, where `fun` gives them."""
        params, gradient, aux = self.static.joined(params), None, None
        result = self.fun(params, key) if self.takes_key else self.fun(params)
        if self.has_gradient:
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise TypeError("With `has_gradient=True`, `fun` must return (value, gradient).")
            result, gradient = result
        if self.has_aux:
            if not isinstance(result, tuple | list) or len(result) != 2:
                form = "((value, aux), gradient)" if self.has_gradient else "(value, aux)"
                raise TypeError(f"With `has_aux=True`, `fun` must return {form}.")
            result, aux = result
        if isinstance(result, tuple):
            raise TypeError(
                "`fun` returned a tuple. For (value, gradient) set `has_gradient=True`, and for "
                "(value, aux) set `has_aux=True`."
            )
        return result, aux, gradient

    def value(self, params: Any, key: jax.Array) -> jax.Array:
        dtype = Layout(params).dtype
        return scalar("The value of `fun`", self._call(params, key)[0], dtype)

    def aux(self, params: Any, key: jax.Array) -> Any:
        return self._call(params, key)[1]

    def value_and_gradient(self, params: Any, key: jax.Array) -> tuple[jax.Array, Any]:
        """The gradient is in optax's convention."""
        if self.has_gradient:
            value, _, gradient = self._call(params, key)
            value = scalar("The value of `fun`", value, Layout(params).dtype)
            differentiated(gradient, params)
        else:
            value, gradient = jax.value_and_grad(self.value)(params, key)
        return value, jax.tree.map(jnp.conj, gradient)
