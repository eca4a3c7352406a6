"""The averaged estimate, which is far less noisy than the last iterate.

At the age k an iterate gets the weight p / (k + p). A power p of 2 comes within a third of the
noise limit, but lags behind a run that is still moving. So p is learned: a slower mean, the centre,
shows which way a longer window would move the estimate, and fresh gradients say if that is uphill.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from qngp_jax._arrays import ratio
from qngp_jax.optimize.vector import Vector

CENTRE_POWER = 1.5
LEAST_POWER, MOST_POWER = 2.0, 30.0


class Average(NamedTuple):
    params: optax.Params
    offset: Vector  # from the last point that was kept, so that rounding `params` loses nothing
    age: jax.Array  # the steps for which gradients have looked like noise
    shortening: jax.Array  # log(p / 2)
    slope: jax.Array  # of the objective towards the centre, averaged
    slope_variance: jax.Array
    share: jax.Array  # of one iterate's variance that is left in `params`
    centre_share: jax.Array

    @classmethod
    def at(cls, params: optax.Params, offset: Vector, dtype: DTypeLike) -> Self:
        return cls(params, offset, *(jnp.full((), value, dtype) for value in (0, 0, 0, 0, 1, 1)))

    def advanced(
        self, age: jax.Array, slope: jax.Array, is_counted: jax.Array
    ) -> tuple[Self, jax.Array, jax.Array]:
        """Also gives the new point's weights, in the estimate and in the centre."""
        rate = is_counted / (1 + age / 2 * jnp.exp(-self.shortening))
        mean = self.slope + rate * (slope - self.slope)
        variance = (1 - rate) ** 2 * self.slope_variance + (rate * (slope - mean)) ** 2
        mean, variance = (jnp.where(jnp.isfinite(variance), a, 0) for a in (mean, variance))
        shortening = self.shortening + rate * jnp.clip(ratio(mean, jnp.sqrt(variance)) - 0.5, -2, 2)
        shortening = jnp.clip(shortening, 0, math.log(MOST_POWER / LEAST_POWER)) * (age > 20)
        own, centre = (
            is_counted * jnp.where(age < 1, 1, power / (age + power))
            for power in (LEAST_POWER * jnp.exp(shortening), CENTRE_POWER)
        )
        shares = (
            (1 - own) ** 2 * self.share + own**2,
            (1 - centre) ** 2 * self.centre_share + centre**2,
        )
        return (
            type(self)(self.params, self.offset, age, shortening, mean, variance, *shares),
            own,
            centre,
        )


def averaged_params(state: optax.OptState, params: optax.Params | None = None) -> optax.Params:
    """The best estimate held by a `qngp` state, or by any optax state that contains one.

    While gradients stand out from their noise this is the last point that was evaluated and
    kept. After that it is an average of the iterates, over a window that shortens if they drift.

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

    def nodes(tree: optax.OptState, kind: type) -> tuple[list[Any], Any]:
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
