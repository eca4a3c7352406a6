"""A law whose discrete draws are given, so that what is left may be linear and Gaussian."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.distributions.families import Categorical, log_density
from qngp_jax.model.laws import Law
from qngp_jax.model.packing import is_real
from qngp_jax.model.simulated import Simulated
from qngp_jax.model.sites import Site


def _counts(law: Law) -> list[Any]:
    """How many values each element of its discrete draws takes. None where that is unknown."""
    if not isinstance(law, Simulated) or law.is_gaussian:
        return [] if law.part.noise_size is not None else [None]
    parts = [site.part for site in law.step.sites if site.part.noise_size is None]
    counts = [part.num_values for part in parts for _ in range(math.prod(part.shape or ()))]
    return counts if law.num_steps == 1 else [None]


def num_outcomes(law: Law) -> int | None:
    """Of all its discrete draws together, if every other draw is normal."""
    return None if None in (counts := _counts(law)) else math.prod(counts)


def outcomes(law: Law) -> np.ndarray:
    """A row for each."""
    return np.array(list(itertools.product(*map(range, _counts(law)))), np.int32)


def noise_size(law: Law) -> int:
    if not isinstance(law, Simulated) or law.is_gaussian:
        return law.part.noise_size or 0
    return sum(site.part.noise_size or 0 for site in law.step.sites)


def given(law: Law, arguments: tuple[Any, ...], outcome: Any, noise: Any) -> tuple[Any, Any, Any]:
    """The draw's real numbers as a vector, its other leaves, and the chance of the outcome."""
    chances, used = [jnp.ones(())], {True: 0, False: 0}

    def draw(_: int, site: Site, operands: list[Any]) -> jax.Array:
        own, is_normal = site.at(operands), site.part.noise_shape is not None
        shape: Any = site.part.noise_shape if is_normal else site.part.shape
        first, used[is_normal] = used[is_normal], used[is_normal] + math.prod(shape)
        piece = (noise if is_normal else outcome)[first : used[is_normal]].reshape(shape)
        if is_normal:
            return own.from_noise(piece)
        value, is_ours = piece.astype(site.part.dtype), isinstance(own, Categorical)
        chances.append(jnp.prod(own.prob(value)) if is_ours else jnp.exp(log_density(own, value)))
        return value

    assert law.state is not None
    if isinstance(law, Simulated) and not law.is_gaussian:
        closed, first = law.start(*law.unpacked(arguments))
        state = law.step(closed, first, 0, draw)
    else:
        normal = law(*arguments)
        state = law.state.unpack(normal.from_noise(noise.reshape(normal.noise_shape)))
    pairs = list(zip(jax.tree.leaves(state), map(is_real, law.state.leaves), strict=True))
    reals = [jnp.ravel(leaf).astype(float) for leaf, flag in pairs if flag]
    others = [leaf for leaf, flag in pairs if not flag]
    return jnp.concatenate([jnp.zeros(0), *reals]), others, math.prod(chances).astype(float)  # type: ignore
