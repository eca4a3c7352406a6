"""Argument checks shared by every layer. Traced values pass: they cannot be inspected."""

import inspect
import operator
import os
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

MEMORY_LIMIT = 4 * 2**30


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def warn(message: str) -> None:
    """Points at the line that called the library, from any depth."""
    frame, level, package = inspect.currentframe(), 1, os.path.dirname(__file__) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def needs_more_arguments(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError) as error:
        return isinstance(error, TypeError) and "missing" in str(error)
    return False


def numbers(value: Any) -> list[float]:
    return np.asarray(value, float).ravel().tolist()


def positive_integer(name: str, value: Any) -> int:
    if is_traced(value):
        raise TypeError(
            f"`{name}` sets an array size, so it cannot be traced. Pass a Python int, and list it "
            "in `static_argnames` of jax.jit or `static_args` of optax.inject_hyperparams."
        )
    whole = isinstance(value, float) and value.is_integer()
    try:
        number = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.") from None
    if number < 1 or isinstance(value, bool):
        raise ValueError(f"`{name}` must be a positive whole number, not {value!r}.")
    return number


def in_range(name: str, value: Any, low: float, high: float, ends: str = "[]") -> None:
    """`ends` shows which ends belong to the interval, as in "(]". None passes."""
    if value is None or is_traced(value):
        return
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be a number, not {value!r}.") from None
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"`{name}` must lie in {ends[0]}{low}, {high}{ends[1]}, not {number}.")


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def covariance(name: str, value: Any) -> None:
    """Accepts a variance, a vector of variances or a positive semi-definite matrix."""
    if value is None or is_traced(value):
        return
    array = np.asarray(value, float)
    if array.ndim > 2 or (array.ndim == 2 and array.shape[0] != array.shape[1]):
        raise ValueError(f"`{name}` must be a scalar, a vector or square, not {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Give finite values.")
    if array.ndim < 2:
        valid = bool((array >= 0).all())
    else:
        # Compared as correlations, so that a small block cannot hide behind a large one.
        scale = np.sqrt(np.abs(np.diag(array)))
        scale[scale == 0] = 1
        array = array / np.outer(scale, scale)
        valid = np.allclose(array, array.T, atol=1e-5) and np.linalg.eigvalsh(array)[0] > -1e-5
    if not valid:
        raise ValueError(
            f"`{name}` must be symmetric and positive semi-definite. "
            "Give variances that are not negative, or build it as A @ A.T."
        )


def fits_in_memory(what: str, num_bytes: float, remedy: str) -> None:
    if num_bytes > MEMORY_LIMIT:
        raise ValueError(
            f"{what} would need {num_bytes / 2**30:,.1f} GiB, over the limit of "
            f"{MEMORY_LIMIT // 2**30} GiB. {remedy}"
        )


def typed_key(key: Any) -> jax.Array:
    """One key in the new style, from either style."""
    if hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"`key` must be one JAX random key, such as jax.random.key(0), not {key!r}.")
