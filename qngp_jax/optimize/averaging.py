"""The averaged estimate, which is far less noisy than the last iterate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax.optimize import flat


class Average(NamedTuple):
    params: Any
    remainder: jax.Array  # what rounding `params` to their dtypes lost
    gradient: jax.Array  # the same average of the gradients


def start_average(params: Any) -> Average:
    size, dtype = flat.size_and_dtype(params)

    def copy(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jnp.zeros(leaf.shape, leaf.dtype)
        return jnp.array(leaf, jnp.result_type(leaf))

    return Average(jax.tree.map(copy, params), jnp.zeros(size, dtype), jnp.zeros(size, dtype))


def update_average(average: Average, x: jax.Array, gradient: jax.Array, age: jax.Array) -> Average:
    """Weights grow in proportion to age, so the approach to the optimum fades."""
    rate = jnp.where(age < 1, 1, 2 / (age + 2))
    rounded = flat.flatten(average.params, x.dtype)
    shift = average.remainder + rate * (x - rounded - average.remainder)
    params = flat.unflatten(jnp.where(rate == 1, x, rounded + shift), average.params)
    remainder = jnp.where(rate == 1, 0, shift - (flat.flatten(params, x.dtype) - rounded))
    return Average(params, remainder, average.gradient + rate * (gradient - average.gradient))


def effective_count(age: jax.Array) -> jax.Array:
    """The number of equally weighted points that would average as well."""
    return jnp.maximum(1, 0.75 * age)


def averaged_params(state: Any, params: Any = None) -> Any:
    """The best estimate held by a `qngp` state, or by any optax state that contains one.

    While gradients stand out from their noise this is the last point that was evaluated and
    kept. After that it is an average of the iterates.

    Args:
      state: the optimiser's state.
      params: the current parameters. Needed only under `optax.masked` or `optax.partition`, to
        fill in those that `qngp` does not manage.
    """

    def nodes(tree: Any, kind: type) -> tuple[list[Any], Any]:
        return jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, kind))

    trees = [node.params for node in nodes(state, Average)[0] if isinstance(node, Average)]
    if not trees:
        raise ValueError("`state` holds no state of qn.qngp(). Pass the optimiser's own state.")
    merged = []
    for candidates in zip(*(nodes(tree, optax.MaskedNode)[0] for tree in trees), strict=True):
        present = [leaf for leaf in candidates if not isinstance(leaf, optax.MaskedNode)]
        if len(present) > 1:
            raise ValueError("`state` holds several averages of one parameter. Pass one of them.")
        if not present and params is None:
            raise ValueError("qn.qngp() manages only some of the parameters. Pass `params` too.")
        merged.append(present[0] if present else optax.MaskedNode())
    averaged = jax.tree.unflatten(nodes(trees[0], optax.MaskedNode)[1], merged)
    if params is None:
        return averaged
    return jax.tree.map(
        lambda mean, current: current if isinstance(mean, optax.MaskedNode) else mean,
        averaged,
        params,
        is_leaf=lambda node: isinstance(node, optax.MaskedNode),
    )
