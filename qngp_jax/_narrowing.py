"""Numbers in the types that JAX computes with, and a warning where that loses what matters."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks

ENABLE = 'call jax.config.update("jax_enable_x64", True).'
MOST_BLUR = 0.01  # of a usual change from one row to the next
_INSISTS = contextvars.ContextVar("insists", default=False)


class TooCoarse(Exception):
    """The observations need float64."""


@contextlib.contextmanager
def insisting() -> Iterator[None]:
    """Such observations raise `TooCoarse` here. Elsewhere the worst of them get a warning."""
    token = _INSISTS.set(jnp.result_type(float) != np.float64)
    try:
        yield
    finally:
        _INSISTS.reset(token)


def _columns(array: np.ndarray) -> list[np.ndarray]:
    """Each column's finite values."""
    return [column[np.isfinite(column)] for column in array.reshape(len(array), -1).T]


def _usual_change(values: np.ndarray) -> float:
    changes = np.abs(np.diff(values))
    return float(np.median(changes[changes > 0])) if changes.any() else np.inf


def _warn_of_loss(name: str, array: np.ndarray, dtype: Any) -> None:
    """Rounding is ordinary, unless it changes a whole number, or hides values or their changes."""
    for values in _columns(np.atleast_1d(array)):
        stored = values.astype(dtype).astype(float)
        if not (errors := np.abs(stored - values)).any():
            continue
        is_whole = (values == np.rint(values)).all() and np.abs(values).max() < 2**53
        if is_whole:  # a round number, such as 1e12, keeps all the digits that it was written with
            changed = values[errors > 0]
            is_whole = (changed.astype(dtype).astype(str).astype(float) != changed).any()
        has_vanished = np.abs(stored).max() < np.finfo(dtype).tiny
        if is_whole or has_vanished or errors.max() > MOST_BLUR * _usual_change(values):
            worst = errors.argmax()
            _checks.warn(
                f"`{name}` loses precision in {dtype}: {values[worst]:.15g} becomes "
                f"{0 if has_vanished else stored[worst]:.15g}. Subtract its level (for times, the "
                f"first one) or change its unit, or {ENABLE}"
            )
            return


def floats(name: str, array: np.ndarray, must_resolve: bool = False) -> np.ndarray:
    """`must_resolve` is for values that a state has to follow, to well within their changes."""
    dtype, array = jnp.result_type(float), array.astype(float)
    with np.errstate(over="ignore"):
        stored = array.astype(dtype)
    if (overflows := np.isinf(stored) & np.isfinite(array)).any():
        raise ValueError(
            f"`{name}` holds {array[overflows][0]:g}, which is infinite in {dtype}. "
            f"Change its unit, or {ENABLE}"
        )
    for values in _columns(array) if must_resolve else ():
        changes = np.abs(np.diff(values))
        blur = np.finfo(dtype).eps * np.median(np.abs(values)) if changes.any() else 0
        # A smooth record is foretold far better than its changes suggest.
        surprise = np.abs(np.diff(values, 3)).mean() if len(values) > 3 else np.inf
        is_rounded = (values.astype(dtype) != values).any()
        if (
            blur
            and _INSISTS.get()
            and is_rounded
            and blur > MOST_BLUR * min(changes.mean(), surprise)
        ):
            raise TooCoarse(
                f"`{name}` needs float64: it varies too little about its level for {dtype}, which "
                f"rounds it by up to {blur / 2:.2g}."
            )
        if blur and blur > MOST_BLUR * changes.mean():
            _checks.warn(
                f"`{name}` varies too little about its level for {dtype} to resolve: it is rounded "
                f"by up to {blur / 2:.2g}. Subtract the level, or {ENABLE}"
            )
            return stored
    if dtype != array.dtype:
        _warn_of_loss(name, array, dtype)
    return stored


def covariates(name: str, array: np.ndarray) -> np.ndarray:
    """Integers stay integers if they fit, so that they can index, and short ones cannot wrap."""
    if array.dtype.kind == "b":
        return array
    limits = np.iinfo(jnp.result_type(int))
    if array.dtype.kind in "iu" and (limits.min <= array).all() and (array <= limits.max).all():
        return array.astype(limits.dtype)
    return floats(name, array)


def check_params(params: Any) -> None:
    """Each element stands alone, so only a lost whole number or size counts."""
    if jnp.result_type(float) == np.float64:
        return
    for path, leaf in jax.tree.leaves_with_path(params):
        if isinstance(leaf, int | float | np.ndarray | np.generic) and np.size(leaf):
            largest = np.abs(np.asarray(leaf, float)).max()
            floats(f"params{jax.tree_util.keystr(path)}", np.array([largest]))
