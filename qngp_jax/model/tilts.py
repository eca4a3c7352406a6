"""What a guide needs of one draw: a normal that resembles it, and a way to lean on it.

A `push` is the slope of the log of the factor by which the draw's chances are multiplied.
"""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.distributions import variates
from qngp_jax.distributions.bits import standard_normals
from qngp_jax.distributions.families import (
    Binomial,
    Gamma,
    Multinomial,
    NegativeBinomial,
    Poisson,
)
from qngp_jax.distributions.gaussian import Diffuse, Gaussian, MultivariateNormal, Normal
from qngp_jax.distributions.logarithm import log
from qngp_jax.model.sites import Site

KINDS = (
    Normal,
    Diffuse,
    MultivariateNormal,
    Gamma,
    Poisson,
    Binomial,
    NegativeBinomial,
    Multinomial,
)
LEAST_VARIANCE = 0.01  # of a count, so that its root has a slope
MOST_PUSH = 1.0  # in the logarithm of a rate, beyond which a normal guess is not trusted
MOST_SHIFT = 3.0  # likewise, in deviations of a normal draw


def noise_size(site: Site) -> int | None:
    """None for a draw that cannot be guided."""
    if site.kind not in KINDS:
        return None
    return (
        math.prod(site.part.shape or ()) if site.part.noise_size is None else site.part.noise_size
    )


def moments(law: Any) -> tuple[jax.Array, jax.Array]:
    """The mean and variance. A multinomial's are those of Poisson counts with a free sum."""
    if isinstance(law, Gamma):
        return law.concentration / law.rate, (law.concentration + 1e-10) / law.rate**2
    if isinstance(law, Binomial):
        mean = law.total_count * law.probs
        variance = mean * (1 - law.probs)
    elif isinstance(law, NegativeBinomial):
        mean, variance = law.mean, law.mean * (1 + law.mean / law.concentration)
    else:
        mean = law.rate if isinstance(law, Poisson) else law.total_count[..., None] * law.probs
        variance = mean
    return mean, jnp.maximum(variance, 0) + LEAST_VARIANCE


def resembling(law: Any, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A real value for flat, standard normal noise, and the push that would shift that by one."""
    if isinstance(law, Gaussian):
        return law.from_noise(noise.reshape(law.noise_shape)), jnp.ones_like(noise)
    mean, variance = moments(law)
    excess = jnp.sqrt(variance) * noise.reshape(mean.shape)
    if isinstance(law, Multinomial):
        excess -= law.probs * excess.sum(axis=-1, keepdims=True)
    return mean + excess, jax.lax.rsqrt(variance).ravel().astype(noise.dtype)


def pushed(law: Any, key: jax.Array, push: jax.Array) -> tuple[Any, jax.Array]:
    """A record as `Site.record` gives, and the log of the weight that undoes the flat `push`."""
    if isinstance(law, Gaussian):
        shift = jnp.clip(push, -MOST_SHIFT, MOST_SHIFT).reshape(law.noise_shape)
        noise = standard_normals(key, law.noise_shape) + shift.astype(jnp.float32)
        return (law.from_noise(noise), noise), jnp.sum(shift * (shift / 2 - noise))
    mean = moments(law)[0]
    push = push.reshape(mean.shape).astype(mean.dtype)
    if isinstance(law, Gamma):
        push /= law.rate
    elif isinstance(law, NegativeBinomial):
        push *= 1 + law.mean / law.concentration
    push = jnp.clip(push, -MOST_PUSH, MOST_PUSH)
    rise = jnp.expm1(push)
    if isinstance(law, Gamma):
        unit, logarithm = (
            a.astype(push.dtype) for a in variates.gamma_with_log(key, law.concentration)
        )
        record = logarithm + push - log(law.rate), unit * (1 + rise)
        return record, jnp.sum(law.concentration * push - unit * rise)
    if isinstance(law, NegativeBinomial):
        leaning = copy.copy(law)
        leaning.mean = law.mean * (1 + rise)
        count, size = leaning.sample(key), law.concentration
        growth = jnp.log1p(rise * law.mean / (size + law.mean))
        return count, jnp.sum((size + count) * growth - push * count)
    if isinstance(law, Poisson):
        count, growth = variates.poisson(key, law.rate * (1 + rise)), law.rate * rise
    elif isinstance(law, Binomial):
        chances = (a / (1 + law.probs * rise) for a in (law.probs * (1 + rise), 1 - law.probs))
        count = variates.binomial(key, law._trials, *chances)
        growth = law.total_count * jnp.log1p(law.probs * rise)
    else:
        count = variates.multinomial(key, law._trials, law._shares * (1 + rise))
        growth = law.total_count * jnp.log1p(jnp.sum(law._shares * rise, axis=-1))
    return count, jnp.sum(growth) - jnp.sum(push * count)
