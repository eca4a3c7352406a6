"""Lower and upper bounds on the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.optimize.vector import Vector, where


class Box(NamedTuple):
    """Steps are those of a two-metric projection (Bertsekas, 1982).

    Clipping alone would bring a quasi-Newton step to rest at the wrong point. So coordinates that
    the gradient presses against a bound are held, and left out of both the gradient and the step.
    """

    low: Vector
    high: Vector

    def limited(self, x: Vector, step: Vector) -> Vector:
        return step.map(jnp.clip, self.low - x, self.high - x)

    def pressed(
        self,
        x: Vector,
        aimed: Vector,
        gradient: Vector,
        pressure: Vector,
        rate: jax.Array,
        resolution: float,
    ) -> Vector:
        """The new pressure. It is a mean, so that one noisy gradient does not free a bound.

        A step that `aimed` at a bound counts as there, even if a later link has shortened it.
        """

        def one(mean: jax.Array, x: jax.Array, aimed: jax.Array, *ends: jax.Array) -> jax.Array:
            end = jnp.where(mean > 0, ends[0], ends[1])
            gap = jnp.minimum(jnp.abs(x - end), jnp.abs(aimed - end))
            return jnp.where(gap <= 4 * resolution * jnp.abs(x) + jnp.abs(x - aimed) / 8, mean, 0)

        return (pressure + (gradient - pressure) * rate).map(one, x, aimed, *self)

    def feasible(
        self,
        x: Vector,
        step: Vector,
        gradient: Vector,
        pressure: Vector,
        must_descend: jax.Array,
        is_wary: jax.Array,
    ) -> Vector:
        """The step, clipped. If that may lead uphill, it ends at the first bound in its way."""
        step = where(pressure, step.zeros(), step)
        clipped = self.limited(x, step)
        shares = clipped.map(lambda c, s: jnp.where(c == 0, 1, c / s), step)
        ends_early = must_descend & (is_wary | (gradient @ clipped >= 0))
        found = where(ends_early, self.limited(x, step * -(-shares).max()), clipped)
        ends = where(pressure.map(lambda p: p > 0), self.low, self.high)
        return where(pressure, ends - x, found)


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


def refuse_pairs(bounds: Any, params: Any) -> None:
    """For two parameters, SciPy's pair for each looks just like our pair of ends."""
    if (
        bounds is None
        or _checks.is_traced(bounds)
        or not all(isinstance(end, tuple | list) and len(end) == 2 for end in bounds)
        or sum(map(jnp.size, jax.tree.leaves(params))) != 2
        or any(np.ndim(x) for end in bounds for x in end)
    ):
        return
    is_a_range = (low is None or high is None or low <= high for low, high in bounds)
    # Equal ends would fix both parameters, which nobody means.
    is_unlike_ours = isinstance(bounds, list) or list(bounds[0]) == list(bounds[1])
    if is_unlike_ours and all(is_a_range):
        raise ValueError(
            f"`bounds` could be the lower bounds {bounds[0]} and the upper ones {bounds[1]}, or a "
            "pair for each parameter, as in SciPy. For the first pass a tuple of two arrays, and "
            "for the second tuple(zip(*bounds))."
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
