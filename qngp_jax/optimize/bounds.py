"""Lower and upper bounds on the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks, _linalg
from qngp_jax._arrays import varying_like
from qngp_jax.optimize.frame import Frame

BLOCK_PIVOTS = 8  # after which the active set changes by one bound at a time, and cannot cycle


class Bounded(NamedTuple):
    """A state's guard with its bounds, which have the parameters' tree and dtypes."""

    guard: Any
    low: Any
    high: Any
    pressure: Any  # see Box; None for a large problem


class Box(NamedTuple):
    low: Any
    high: Any
    # The part of the gradient that the bounds hold back: their multipliers, averaged over the
    # recent steps. It keeps a coordinate on its bound when one noisy gradient points inward.
    pressure: Any

    def touching(self, x: jax.Array) -> "Box":
        is_held = jnp.where(self.pressure > 0, x <= self.low, x >= self.high)
        return self._replace(pressure=jnp.where(is_held, self.pressure, 0))

    def limited(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return jnp.clip(step, self.low - x, self.high - x)


def _one_end(name: str, end: Any, params: Any, outward: float) -> Any:
    """One bound for each leaf: a scalar or an array of its shape, finite, and rounded inward."""

    def converted(path: Any, leaf: Any, bound: Any) -> jax.Array:
        where = f"The {name} bound of `params{jax.tree_util.keystr(path)}`"
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{where} has no meaning: it is complex. Split it into real parts.")
        numbers = jnp if _checks.is_traced(bound) else np
        bound = numbers.asarray(outward * np.inf if bound is None else bound, float)
        if numbers is np and np.isnan(bound).any():
            raise ValueError(f"{where} in `bounds` is NaN. Use infinity for an open end.")
        try:
            shaped = numbers.broadcast_to(bound, jnp.shape(leaf)) if bound.ndim else bound
        except ValueError:
            raise ValueError(
                f"{where} in `bounds` has shape {bound.shape}. Give a scalar or {jnp.shape(leaf)}."
            ) from None
        dtype = jnp.result_type(leaf)
        largest = float(jnp.finfo(dtype).max)
        exact = numbers.clip(shaped, -largest, largest)
        rounded = exact.astype(dtype)
        is_outside = outward * (rounded.astype(exact.dtype) - exact) > 0
        inward = numbers.nextafter(rounded, numbers.asarray(-outward * largest, dtype))
        return jnp.asarray(numbers.where(is_outside, inward, rounded), dtype)

    def for_subtree(bound: Any, subtree: Any) -> list[Any]:
        return [bound] * len(jax.tree.leaves(subtree))

    def is_bound(node: Any) -> bool:
        return node is None or (isinstance(node, list | tuple) and not is_tree_like)

    leaves, structure = jax.tree.flatten_with_path(params)
    # A list is a tree of bounds where the parameters are one too, and otherwise an array.
    for is_tree_like in (True, False):  # noqa: B007
        ends = jax.tree.leaves(end, is_leaf=is_bound)
        outline: Any = jax.tree.structure(end, is_leaf=is_bound)
        try:
            subtrees = outline.flatten_up_to(params)
        except (ValueError, TypeError):
            continue
        each = [b for pair in zip(ends, subtrees, strict=True) for b in for_subtree(*pair)]
        found = [converted(path, x, b) for (path, x), b in zip(leaves, each, strict=True)]
        return jax.tree.unflatten(structure, found)
    raise ValueError(
        f"The {name} end of `bounds` does not match `params`, which is {structure}. "
        "Give a scalar, or the same tree."
    )


def check_pair(bounds: Any) -> None:
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise ValueError(
            "`bounds` must be (low, high): all the lower bounds, then all the upper ones."
        )


def warn_of_pairs(bounds: Any, params: Any) -> None:
    """For two parameters, SciPy's pair for each looks just like our pair of ends."""
    if (
        bounds is None
        or _checks.is_traced(bounds)
        or not all(isinstance(end, tuple | list) and len(end) == 2 for end in bounds)
    ):
        return
    if sum(map(jnp.size, jax.tree.leaves(params))) != 2 or any(
        np.ndim(x) for end in bounds for x in end
    ):
        return
    is_scipys = isinstance(bounds, list) and all(isinstance(end, tuple) for end in bounds)
    if is_scipys or list(bounds[0]) == list(bounds[1]):
        _checks.warn(
            f"`bounds` is read as (low, high): the lower bounds {bounds[0]} and the upper ones "
            f"{bounds[1]}. If those are a pair for each parameter, as in SciPy, pass "
            "tuple(zip(*bounds))."
        )


def ends(bounds: Any, params: Any) -> tuple[Any, Any]:
    low, high = _one_end("lower", bounds[0], params, -1), _one_end("upper", bounds[1], params, 1)
    for (path, a), b in zip(jax.tree.leaves_with_path(low), jax.tree.leaves(high), strict=True):
        if not _checks.is_traced(a, b) and np.any(np.asarray(a) > np.asarray(b)):
            raise ValueError(
                f"`bounds` leave no room for `params{jax.tree_util.keystr(path)}`. Give "
                "(low, high): all the lower bounds, then all the upper ones."
            )
    return low, high


def check_inside(params: Any, low: Any, high: Any) -> None:
    limits = zip(jax.tree.leaves(low), jax.tree.leaves(high), strict=True)
    for (path, leaf), (a, b) in zip(jax.tree.leaves_with_path(params), limits, strict=True):
        if _checks.is_traced(leaf, a, b) or isinstance(leaf, jax.ShapeDtypeStruct):
            continue
        with jax.ensure_compile_time_eval():
            # A bound was rounded inward, so a start given as the same number may be a digit out.
            is_outside = (leaf < jnp.nextafter(a, -jnp.inf)) | (leaf > jnp.nextafter(b, jnp.inf))
            if is_outside.any():
                raise ValueError(
                    f"`params{jax.tree_util.keystr(path)}` lies outside `bounds`. Start within."
                )


def clipped(params: Any, low: Any, high: Any) -> Any:
    return jax.tree.map(jnp.clip, params, low, high)


def kept_inside(params: Any, updates: Any, low: Any, high: Any) -> Any:
    """Updates whose sums with the parameters lie within the bounds, even after rounding."""

    def inside(x: jax.Array, update: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        update = jnp.clip(update, low - x, high - x)
        # The barrier stops XLA from taking x + (low - x) for low.
        reached = x + jax.lax.optimization_barrier(update)
        inward = jnp.where(reached < low, 1, jnp.where(reached > high, -1, 0)).astype(update.dtype)
        return update + inward * jnp.finfo(update.dtype).eps * jnp.abs(update)

    return jax.tree.map(inside, params, updates, low, high)


@jax.jit
def project(box: Box, frame: Frame, x: jax.Array, step: jax.Array) -> tuple[jax.Array, Box]:
    """The allowed step that is nearest in the frame, once the bounds have let go of their pressure.

    A Euclidean projection of a quasi-Newton step would come to rest at the wrong point.
    """
    low, high = box.low - x, box.high - x
    if frame.root.ndim == 1:
        wanted = step - frame.root**2 * box.pressure
        allowed = jnp.clip(wanted, low, high)
        return allowed, box._replace(pressure=(allowed - wanted) / frame.root**2)
    scales = jnp.linalg.norm(frame.root, axis=1)
    root = frame.root / scales[:, None]
    correlation = root @ root.T
    identity = jnp.eye(len(x), dtype=x.dtype)
    wanted = step / scales - correlation @ (scales * box.pressure)
    low, high = low / scales, high / scales

    def pivot(carry: Any) -> Any:
        count, _, side, _, _ = carry
        is_held, edge = side != 0, jnp.where(side < 0, low, high)
        system = jnp.where(is_held[:, None] & is_held[None, :], correlation, 0)
        system += jnp.where(is_held, 4 * jnp.finfo(x.dtype).eps, 1)[:, None] * identity
        force = _linalg.solve(system, jnp.where(is_held, edge - wanted, 0))
        allowed = jnp.where(is_held, edge, wanted + correlation @ force)
        entering = jnp.where(allowed < low, -1, jnp.where(allowed > high, 1, 0))
        better = jnp.where(is_held, jnp.where(side * force > 0, 0, side), entering)
        is_wrong = better != side
        is_first = jnp.arange(len(x)) == jnp.argmax(is_wrong)
        side = jnp.where((count < BLOCK_PIVOTS) | is_first, better, side).astype(x.dtype)
        return count + 1, jnp.any(is_wrong), side, allowed, force

    start = (jnp.zeros((), jnp.int32), jnp.array(True), -jnp.sign(box.pressure), wanted, wanted)
    _, _, side, allowed, force = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[0] < BLOCK_PIVOTS + 3 * len(x)),
        pivot,
        varying_like(start, low, high),
    )
    step = jnp.where(side == 0, allowed * scales, jnp.where(side < 0, box.low, box.high) - x)
    pressure = force / scales
    return box.limited(x, step), box._replace(
        pressure=jnp.where(jnp.isfinite(pressure), pressure, 0)
    )
