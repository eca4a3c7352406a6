"""One `draw` of a simulator: how it is made, and how a score gets through it.

A score either follows the draw as it moves with its distribution, or holds it and takes the slope
of its log density. A discrete draw can only be held.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from qngp_jax._arrays import live_if
from qngp_jax.distributions import foreign, variates
from qngp_jax.distributions.bits import abstract_key, standard_normals
from qngp_jax.distributions.families import Binomial, Gamma, Multinomial, Poisson, log_density
from qngp_jax.distributions.gaussian import Diffuse, Gaussian, MultivariateNormal, Normal
from qngp_jax.distributions.logarithm import log
from qngp_jax.model import laws
from qngp_jax.model.laws import Custom, Part
from qngp_jax.model.packing import is_real, outline_of
from qngp_jax.programs.dependence import Dependence, of_program, settled
from qngp_jax.programs.tracing import Traced, closure_converted


@dataclasses.dataclass(frozen=True)
class Site:
    """`operands` are the arrays that describe the distribution at one call."""

    part: Part
    operands: Any  # their structure
    kind: type | Custom
    settings: tuple[Any, ...]
    can_follow: bool
    can_hold: bool

    def at(self, operands: list[Any]) -> Any:
        given = self.operands.unflatten(map(jnp.asarray, operands))
        if isinstance(self.kind, Custom):
            return self.kind(*given)
        if "_trials" in given:  # the total that was drawn from
            given["total_count"] = given["_trials"].astype(given["total_count"].dtype)
        return laws.rebuilt(self.kind, self.settings, given)

    @property
    def record_bytes(self) -> int:
        size = math.prod(self.part.shape or ()) * jnp.dtype(self.part.dtype).itemsize
        return size * (1 + self.can_follow)

    def record(self, operands: list[Any], key: jax.Array) -> Any:
        """Draws, and gives all that `replayed` needs to do so again at no cost."""
        law = self.at(jax.lax.stop_gradient(operands))
        if isinstance(law, Gaussian):
            noise = standard_normals(key, law.noise_shape)
            noise = 0 * noise if self.kind is Diffuse else noise
            return law.from_noise(noise), noise
        if isinstance(law, Gamma):
            unit, logarithm = variates.gamma_with_log(key, law.concentration)
            return (logarithm - log(law.rate)).astype(law.rate.dtype), unit.astype(law.rate.dtype)
        return settled(law.sample(key)) if self.can_hold else None

    def value(self, operands: list[Any], key: jax.Array, record: Any) -> jax.Array:
        """With the slope of a draw that is followed, if it can be."""
        law = self.at(operands)
        if isinstance(law, Gaussian):
            return law.from_noise(record[1])
        if isinstance(law, Gamma):
            return variates.with_gamma_slope(record[1], law.concentration) / law.rate
        return law.sample(key) if self.can_follow else record

    def replayed(
        self, operands: list[Any], key: jax.Array, record: Any, holds: bool
    ) -> tuple[jax.Array, Any]:
        """The value, and if it is held a term with the slope of its log density."""
        if not self.can_hold or (self.can_follow and not holds):
            return self.value(operands, key, record), 0.0
        law = self.at(operands)
        if isinstance(law, Gamma):  # by the logarithm, since small shapes give draws of zero
            value, is_some = jnp.exp(record[0]), record[0] > -jnp.inf
            shape, rate = (jnp.where(is_some, a, 1) for a in (law.concentration, law.rate))
            terms = shape * (log(rate) + jnp.where(is_some, record[0], 0)) - rate * value
            return value, jnp.sum(terms - gammaln(shape))
        # Without noise there is no density, and the draw is followed after all.
        if isinstance(law, Normal):
            value = jnp.where(law.scale == 0, law.loc, record[0])
            return value, log_density(law, value)
        if isinstance(law, MultivariateNormal):
            is_dense = law.log_prob(record[0]) > -jnp.inf
            term = self.at(live_if(is_dense, operands)).log_prob(record[0])
            value = jnp.where(is_dense, record[0], law.from_noise(record[1]))
            return value, jnp.where(is_dense, term, 0)
        # The terms that have a slope, which cost a fraction of the whole density to compile.
        if isinstance(law, Binomial):
            misses = _times_log(law._trials - record, 1 - law.probs)
            return record, _times_log(record, law.probs) + misses
        if isinstance(law, Multinomial):
            return record, _times_log(record, law._shares)
        if isinstance(law, Poisson):
            return record, _times_log(record, law.rate) - jnp.sum(law.rate)
        return record, log_density(law, record)


def _times_log(count: jax.Array, chance: jax.Array) -> jax.Array:
    return jnp.sum(count * log(jnp.where(count == 0, 1, chance)))


def _may_jump(program: Traced, num_held: int) -> bool:
    levels = [Dependence.AFFINE] * (len(program.program.in_avals) - num_held) + [0] * num_held
    return max(of_program(program.program, levels)) == Dependence.MAY_JUMP


def _foreign_site(distribution: Any, owner: Any) -> tuple[Site, list[Any]]:
    key = abstract_key()
    sample, for_sample, value = closure_converted(lambda k: foreign.sample(distribution, k), key)
    if not isinstance(value, jax.ShapeDtypeStruct):
        raise TypeError("A distribution in a pytree or in `draw` must draw one array.")
    try:
        log_prob, for_density, _ = closure_converted(
            lambda x: foreign.log_prob(distribution, x, True), value
        )
    except (AttributeError, NotImplementedError):
        log_prob, for_density = None, []
    operands, structure = jax.tree.flatten((for_sample, for_density))
    given = outline_of((for_sample, for_density))
    draw = Traced(lambda own, _, key: sample(own, key), (*given, key), owner)
    density = log_prob and Traced(lambda _, own, x: log_prob(own, x), (*given, value), owner)
    law = Custom(draw, density, foreign.count_values(distribution))
    # Counts may come as floats, and a support may move. The operations show both.
    can_follow = density is None or (is_real(value) and not _may_jump(draw, 1))
    can_hold = density is not None and not (can_follow and _may_jump(density, 1))
    return Site(law.part, structure, law, (), can_follow, can_hold), operands


def site_of(distribution: Any, owner: Any) -> tuple[Site, list[Any]]:
    """With its operands. `owner` is as for `Traced`."""
    distribution = foreign.simplified(distribution)
    if (kind := laws.built_in_kind(distribution)) is None:
        return _foreign_site(distribution, owner)
    settings, arrays = laws.taken_apart(distribution)
    part = laws.built_in_part(kind, settings, tuple(outline_of(arrays).items()))
    operands, structure = jax.tree.flatten(arrays)
    is_singular = kind is MultivariateNormal and distribution.noise_shape < distribution.loc.shape
    return Site(part, structure, kind, settings, is_real(part), not is_singular), operands
