"""The averaged estimate, which is far less noisy than the last iterate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax.optimize import flat


class Average(NamedTuple):
    """The last two are vectors, or for a large problem tuples of parts."""

    params: Any
    remainder: Any  # what rounding `params` to their dtypes lost
    gradient: Any  # the same average of the gradients


def start_average(params: Any, blank: Any) -> Average:
    """`blank` is shaped as the points will be."""

    def copy(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jnp.zeros(leaf.shape, leaf.dtype)
        return jnp.array(leaf, jnp.result_type(leaf))

    return Average(jax.tree.map(copy, params), *jax.tree.map(jnp.zeros_like, (blank, blank)))


def update_average(average: Average, x: Any, gradient: Any, rate: jax.Array) -> Average:
    """Moves a share `rate` of the way to x, which may be anything when the rate is zero."""
    is_flat = not isinstance(x, tuple)
    split, join = (flat.flatten, flat.unflatten) if is_flat else (flat.parts, flat.from_parts)
    rounded = split(average.params, rate.dtype)

    def gap(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(rate == 0, 0, rate * (new - old))

    each = jax.tree.map
    shift = each(lambda x, a, lost: lost + gap(x - a, lost), x, rounded, average.remainder)
    moved = each(lambda x, a, shift: jnp.where(rate == 1, x, a + shift), x, rounded, shift)
    params = join(moved, average.params)
    remainder = each(
        lambda shift, new, old: jnp.where(rate == 1, 0, shift - (new - old)),
        shift,
        split(params, rate.dtype),
        rounded,
    )
    mean = each(
        lambda g, old: jnp.where(rate == 1, g, old + gap(g, old)), gradient, average.gradient
    )
    return Average(params, remainder, mean)


def averaging_rate(age: jax.Array) -> jax.Array:
    """Weights grow in proportion to age, so the approach to the optimum fades."""
    return jnp.where(age < 1, 1, 2 / (age + 2))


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

    Returns:
      A tree like the parameters.

    Examples:
      >>> state = optax.chain(optax.clip(10.0), qn.qngp()).init({"w": jnp.ones(2)})
      >>> print(qn.averaged_params(state)["w"])
      [1. 1.]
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
