"""Brings a stored state of `qngp` into the form that `init` now gives."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.optimize import flat
from qngp_jax.optimize.averaging import Average
from qngp_jax.optimize.calibration import Calibration
from qngp_jax.optimize.large import adaptive
from qngp_jax.optimize.large.parts import each, mean_square
from qngp_jax.optimize.qngp import is_large, qngp
from qngp_jax.optimize.safeguards import Guard
from qngp_jax.optimize.state import QNGPState


def _child(stored: Any, entry: Any) -> Any:
    """flax and orbax restore tuples and objects as dicts, with names and numbers as keys."""
    name = next(getattr(entry, kind) for kind in ("name", "key", "idx") if hasattr(entry, kind))
    if isinstance(stored, Mapping):
        return stored[name] if name in stored else stored[str(name)]
    return getattr(stored, name) if isinstance(name, str) else stored[name]


def _filled(template: Any, stored: Any) -> Any:
    def fetched(path: Any, like: jax.Array) -> jax.Array:
        leaf, name = stored, jax.tree_util.keystr(path)
        try:
            for entry in path:
                leaf = _child(leaf, entry)
        except (AttributeError, LookupError, TypeError):
            raise ValueError(
                f"`stored` has no {name}. Pass the state that belongs to `params`."
            ) from None
        if jnp.shape(leaf) != like.shape:
            raise ValueError(
                f"`stored{name}` has shape {jnp.shape(leaf)}, where `params` call for {like.shape}."
            )
        return jnp.asarray(leaf, like.dtype)

    return jax.tree.map_with_path(fetched, template)


def _get(stored: Any, *names: str) -> Any:
    for name in names:
        is_mapping = isinstance(stored, Mapping)
        stored = stored.get(name) if is_mapping else getattr(stored, name, None)
    return stored


def _as_large(old: QNGPState, params: Any, num_pairs: int) -> QNGPState:
    """Keeps the counts and the average, and turns what was learned into its new form."""
    new = qngp(dense_up_to=0, memory=num_pairs - 1).init(params)
    learned, large, dtype = old.calibration, new.calibration, old.step_size.dtype
    like = flat.parts(params, dtype)

    def split(vector: jax.Array) -> flat.Parts:
        pieces = flat.unflatten(vector, like)
        return each(lambda piece, blank: jnp.where(True, piece, blank), pieces, like)

    age, root = learned.clock.age, learned.frame.root
    # The noise is in the old frame. Steps of the old length will go on at the first level.
    energy = split(learned.noise.covariance / root**2 + old.average.gradient**2)
    lengths = jnp.stack(each(mean_square, split(old.guard.reach))) / adaptive.FIRST_LEVEL**2
    floors = adaptive.floors_at(like)
    floors = jnp.where(lengths > 0, jnp.minimum(floors, lengths), floors)
    is_noisy = age >= 1
    steps = large.adaptive._replace(
        age=age,
        origin=flat.parts(old.average.params, dtype),
        floors=floors,
        scales=floors,
        scale_sums=age * floors,
        energy=energy,
        weight=jnp.minimum(age / 20, 1),
    )
    large = large._replace(
        is_noisy=is_noisy.astype(jnp.int32),
        adaptive=jax.tree.map(lambda a, b: jnp.where(is_noisy, a, b), steps, large.adaptive),
    )
    noise = old.value_noise._replace(has_expected=new.value_noise.has_expected)
    average = Average(old.average.params, split(old.average.remainder), split(old.average.gradient))
    return old._replace(calibration=large, guard=None, value_noise=noise, average=average)


def _upgraded(stored: Any, params: Any) -> QNGPState:
    size, dtype = flat.size_and_dtype(params)
    root = _get(stored, "calibration", "frame", "root")
    if root is None:
        raise ValueError(
            "`stored` is no state of qn.qngp() 0.1. Restore a later one into the template "
            "optimizer.init(params)."
        )
    num_pairs = len(_get(stored, "calibration", "memory", "iterates")) - 1
    template = (
        qngp(dense_up_to=0, safeguards=False)
        .init(params)
        ._replace(
            calibration=Calibration.empty(num_pairs, size, dtype, jnp.ndim(root) == 2),
            guard=Guard.empty(size, dtype),
        )
    )
    state = _filled(template, stored)
    return state if jnp.ndim(root) == 2 else _as_large(state, params, num_pairs)


def upgrade_state(stored: Any, params: Any) -> Any:
    """A state that `qngp` of version 0.1 stored, in the form that `qngp().init(params)` now gives.

    Args:
      stored: the state, as an object or as the nested dicts that flax and orbax restore without a
        template. States within it, as in a chain's, are upgraded in place. A current state passes.
      params: the parameters that were stored with it.

    Returns:
      The state, with its counts, its average and what it had learned.

    Examples:
      >>> params = {"w": jnp.zeros(3)}
      >>> state = qn.upgrade_state(qn.qngp().init(params), params)
    """

    def is_state(node: Any) -> bool:
        has_fields = isinstance(node, Mapping) and set(QNGPState._fields) <= set(node)
        return has_fields or isinstance(node, QNGPState)

    def upgraded(node: Any) -> Any:
        if not is_state(node):
            return node
        if not isinstance(node, QNGPState):
            return _upgraded(node, params)
        if is_large(node) or not isinstance(node.guard, Guard):
            return node
        return _upgraded(node, node.average.params)  # which under a mask are some of `params`

    if not any(map(is_state, jax.tree.leaves(stored, is_leaf=is_state))):
        raise ValueError("`stored` holds no state of qn.qngp(). Pass the optimiser's own state.")
    return jax.tree.map(upgraded, stored, is_leaf=is_state)
