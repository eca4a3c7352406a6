"""A model's functions without their noise: each draw is its mean, and counts are real numbers."""

from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.distributions.families import Categorical, StudentT
from qngp_jax.distributions.gaussian import Gaussian
from qngp_jax.model import tilts
from qngp_jax.model.joint import Independent
from qngp_jax.model.laws import Law
from qngp_jax.model.simulated import Simulated
from qngp_jax.programs.relaxing import relaxed

NUM_DRAWS = 2**14  # for the mean of a distribution that is not ours


def _mean(law: Any) -> jax.Array:
    if isinstance(law, Gaussian | StudentT):
        return law.loc
    if isinstance(law, Categorical):
        return jnp.argmax(law.probs, axis=-1)
    if isinstance(law, Independent):
        return law.packing.as_numbers(list(map(_mean, law.parts)))
    if isinstance(law, tilts.KINDS):
        return tilts.moments(law)[0]
    return jax.vmap(law.sample)(jax.random.split(jax.random.key(0), NUM_DRAWS)).mean(axis=0)


def of_law(law: Law, params: Any, x: Any, *others: Any) -> jax.Array:
    """Packed, as `x` is. For `initial` that is None."""

    def at(x: Any) -> Any:
        return law(params, *others) if x is None else law(params, x, *others)

    if not isinstance(law, Simulated) or law.is_gaussian:
        return relaxed(lambda x: _mean(at(x)), x).astype(float)

    def substep(index: Any, inner: jax.Array) -> jax.Array:
        return relaxed(lambda x, own: at(x).advanced_by(own, _mean, index), x, inner).astype(float)

    return jax.lax.fori_loop(0, law.num_steps, substep, jnp.zeros(law.part.shape))
