"""A simulator at one state: drawn, replayed for a score, guided, or driven by noise."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import is_finite, missing
from qngp_jax.distributions import gaussian
from qngp_jax.distributions.bits import shifted
from qngp_jax.distributions.covariances import added
from qngp_jax.distributions.families import log_density
from qngp_jax.distributions.gaussian import Gaussian, MultivariateNormal, Normal
from qngp_jax.model import tilts
from qngp_jax.model.laws import Law
from qngp_jax.model.packing import is_real
from qngp_jax.model.sites import Site
from qngp_jax.model.substep import Substep
from qngp_jax.programs.tracing import Traced

KEYS_PER_SITE = 2**16  # a distribution shifts its key by less than this
MOST_KEPT = 32  # substeps that a gradient keeps at each level of recomputation


class Feedback(NamedTuple):
    """For each substep, the draws get the push `offset - gain @ (state - centre)`."""

    centre: jax.Array
    offset: jax.Array
    gain: jax.Array


def _key_for(key: jax.Array, index: Any, place: int) -> jax.Array:
    return shifted(key, index, np.uint32(KEYS_PER_SITE * place))


def repeated(step: Callable[[Any, jax.Array], Any], carry: Any, count: int) -> Any:
    """Applies `step(carry, index)`. A gradient's memory grows as the logarithm of `count`."""
    depth = max(1, math.ceil(math.log(count, MOST_KEPT) - 1e-9))
    width = next(w for w in range(1, MOST_KEPT + 1) if w**depth >= count)

    def level(span: int, length: int, carry: Any, first: Any) -> Any:
        def one(carry: Any, index: jax.Array) -> Any:
            if span > 1:
                return jax.checkpoint(functools.partial(level, span // width, width))(carry, index)
            if depth == 1 or count % width ** (depth - 1) == 0:
                return step(carry, index)
            return jax.lax.cond(index < count, step, lambda carry, _: carry, carry, index)

        indices = first + span * jnp.arange(length, dtype=jnp.int32)
        return jax.lax.scan(lambda *now: (one(*now), None), carry, indices)[0]

    span = width ** (depth - 1)
    return step(carry, jnp.int32(0)) if count == 1 else level(span, -(-count // span), carry, 0)


@dataclasses.dataclass(frozen=True)
class Stepped(Law):
    """A traced function that gives a simulator, or a pytree of independent parts."""

    start: Traced  # gives what the step closes over, and the state to start from
    step: Substep
    num_steps: int
    is_drawn: tuple[bool, ...] | None  # for parts with densities: which leaves are random

    @property
    def noise_size(self) -> int | None:
        """Of one substep, if the state is real and every draw is Gaussian."""
        sizes = [site.part.noise_size for site in self.step.sites]
        is_real_state = self.state is not None and self.state.is_real
        return sum(filter(None, sizes)) if is_real_state and None not in sizes else None

    @property
    def diffuse(self) -> tuple[bool, ...]:
        """As in `Part`."""
        parts = [site.part for site in self.step.sites]
        flags = sum((part.diffuse or (False,) * (part.noise_size or 0) for part in parts), ())
        return flags if any(flags) else ()


@dataclasses.dataclass(frozen=True)
class Simulation:
    """The distribution that such a function gives. Its draws are packed states."""

    law: Stepped
    closed: Any
    first: Any

    def _packed(self, state: Any, is_valid: Any = True) -> jax.Array:
        assert self.law.state is not None
        packed = self.law.state.pack(state)
        return jnp.where(is_valid, packed, missing(packed.dtype))

    def substep(
        self, state: Any, key: jax.Array, index: Any, records: Any = None, holds: bool | None = None
    ) -> tuple[Any, jax.Array, list[Any], jax.Array]:
        """The next state, whether its counts are valid, its records, and the held draws' terms."""
        made, terms, is_valid = [], [jnp.zeros(())], [jnp.array(True)]

        def draw(place: int, site: Site, operands: list[Any]) -> jax.Array:
            own = _key_for(key, index, place)
            made.append(site.record(operands, own) if records is None else records[place])
            if holds is None:
                value = site.value(operands, own, made[-1])
            else:
                value, term = site.replayed(operands, own, made[-1], holds)
                terms.append(term)
            if not is_real(value):  # unlike NaN, a missing count does not spread by itself
                is_valid.append(is_finite(value).all())
            return value

        following = self.law.step(self.closed, state, index, draw)
        return (
            following,
            functools.reduce(jnp.logical_and, is_valid),
            made,
            added(terms).astype(float),
        )

    def recorded(self, key: jax.Array) -> tuple[jax.Array, Any]:
        """A draw, and records with the leading axis (substeps,)."""
        if self.law.num_steps == 1:
            state, is_valid, records, _ = self.substep(self.first, key, 0)
            return self._packed(state, is_valid), jax.tree.map(lambda leaf: leaf[None], records)

        def step(carry: Any, index: jax.Array) -> Any:
            state, is_valid, records, _ = self.substep(carry[0], key, index)
            return (state, carry[1] & is_valid), records

        indices = jnp.arange(self.law.num_steps, dtype=jnp.int32)
        last, records = jax.lax.scan(step, (self.first, jnp.array(True)), indices)
        return self._packed(*last), records

    def sample(self, key: jax.Array) -> jax.Array:
        return self.recorded(key)[0]

    def replayed(self, key: jax.Array, records: Any, holds: bool) -> tuple[jax.Array, jax.Array]:
        """The same draw, and a term whose slope is that of the log density of all that is held.

        Continuous draws are followed unless `holds`. Without `records`, all are drawn again.
        """

        def step(carry: Any, index: jax.Array) -> Any:
            own = jax.tree.map(lambda leaf: leaf[index], records)
            state, is_valid, _, term = self.substep(carry[0], key, index, own, holds)
            return state, carry[1] & is_valid, carry[2] + term

        first = self.first, jnp.array(True), jnp.zeros(())
        state, is_valid, total = repeated(step, first, self.law.num_steps)
        return self._packed(state, is_valid), total

    def _parts(self) -> list[Any]:
        """For each leaf, its distribution or its plain value."""
        found = []

        def draw(_: int, site: Site, operands: list[Any]) -> jax.Array:
            found.append(site.at(operands))
            return jnp.zeros(site.part.shape, site.part.dtype)

        leaves, laws = jax.tree.leaves(self.law.step(self.closed, None, 0, draw)), iter(found)
        pairs = zip(leaves, self.law.is_drawn or (), strict=True)
        return [next(laws) if is_drawn else leaf for leaf, is_drawn in pairs]

    def log_prob(self, x: jax.Array) -> jax.Array:
        """Of independent parts. A plain value has the density of a normal without noise."""
        assert self.law.state is not None
        pairs = zip(self._parts(), jax.tree.leaves(self.law.state.unpack(x)), strict=True)
        return sum(
            (
                jnp.where(jnp.all(part == leaf), 0, -jnp.inf)
                if isinstance(part, jax.Array)
                else log_density(part, leaf)
                for part, leaf in pairs
            ),
            jnp.zeros(()),
        )

    def has_atom(self) -> jax.Array:
        """Whether some Gaussian part has no noise."""
        atoms = [part.has_atom() for part in self._parts() if isinstance(part, Gaussian)]
        return jnp.any(jnp.array([False, *atoms]))

    def _share(self, flat: jax.Array, place: int) -> jax.Array:
        """One draw's part of a substep's noise."""
        ends = np.cumsum([0, *(tilts.noise_size(site) or 0 for site in self.law.step.sites)])
        return flat[ends[place] : ends[place + 1]]

    def _pushed(self, state: Any, noise: jax.Array, index: Any) -> tuple[Any, list[jax.Array]]:
        units = []

        def draw(place: int, site: Site, operands: list[Any]) -> jax.Array:
            value, unit = tilts.resembling(site.at(operands), self._share(noise, place))
            units.append(unit)
            return value

        return self.law.step(self.closed, state, index, draw), units

    def guided(self, key: jax.Array, feedback: Feedback) -> tuple[jax.Array, Any, jax.Array]:
        """As `recorded`, with the log of the weight that undoes the feedback."""
        packing = self.law.state
        assert packing is not None

        def step(carry: Any, row: tuple[jax.Array, Feedback]) -> Any:
            (index, own), records, ratios, is_valid = row, [], [carry[2]], [carry[1]]
            push = own.offset - gaussian.matvec(own.gain, packing.as_numbers(carry[0]) - own.centre)

            def draw(place: int, site: Site, operands: list[Any]) -> jax.Array:
                own_key = _key_for(key, index, place)
                record, ratio = tilts.pushed(site.at(operands), own_key, self._share(push, place))
                records.append(record)
                ratios.append(ratio)
                if not is_real(site.part):
                    is_valid.append(is_finite(record).all())
                return site.value(operands, own_key, record)

            following = self.law.step(self.closed, carry[0], index, draw)
            return (
                following,
                functools.reduce(jnp.logical_and, is_valid),
                added(ratios).astype(float),
            ), records

        rows = jnp.arange(self.law.num_steps, dtype=jnp.int32), feedback
        (state, is_valid, ratio), records = jax.lax.scan(
            step, (self.first, jnp.array(True), jnp.zeros(())), rows
        )
        return self._packed(state, is_valid), records, ratio

    def driven(self, noise: jax.Array) -> jax.Array:
        """The last state, for standard normal noise with a row for each substep."""
        return self._packed(
            repeated(lambda state, i: self._pushed(state, noise[i], i)[0], self.first, len(noise))
        )

    def advanced(self, x: jax.Array, noise: jax.Array, index: Any) -> tuple[Any, jax.Array]:
        """One substep from the packed state `x`, or for the first from the simulator's own.

        Each draw is `tilts.resembling` it, whose pushes come second.
        """
        state, units = self._pushed(self._before(x, index), noise, index)
        return self._packed(state), jnp.concatenate(units)

    def _before(self, x: jax.Array, index: Any) -> Any:
        assert self.law.state is not None
        if self.first is None:
            return None
        return self.law.state.unpack(jnp.where(index == 0, self._packed(self.first), x))

    def advanced_by(self, x: jax.Array, value: Callable[[Any], Any], index: Any) -> jax.Array:
        """As `advanced`, where each draw is the `value` of its distribution."""
        state = self._before(x, index)
        return self._packed(
            self.law.step(self.closed, state, index, lambda _, site, own: value(site.at(own)))
        )

    def as_gaussian(self) -> Gaussian:
        law, size = self.law, self.law.noise_size or 0
        if size == 0:
            return Normal(self.driven(jnp.zeros((law.num_steps, 0))), 0.0)
        if law.is_drawn is not None and not law.diffuse:
            parts = [Normal(p, 0.0) if isinstance(p, jax.Array) else p for p in self._parts()]
            return parts[0] if law.state and law.state.is_plain else gaussian.joined(parts)
        still, shape = jnp.zeros(size), law.state.shape if law.state else ()

        def linearised(x: jax.Array, index: Any) -> Any:
            def flat(x: jax.Array, noise: jax.Array) -> Any:
                following = self.advanced(x.reshape(shape), noise, index)[0]
                return (following.ravel().astype(float),) * 2

            return jax.jacfwd(flat, (0, 1), has_aux=True)(x, still)

        def step(carry: tuple[jax.Array, jax.Array], index: jax.Array) -> Any:
            (slope, factor), mean = linearised(carry[0], index)
            return mean, slope @ carry[1] @ slope.T + factor @ factor.T

        origin = jnp.zeros(math.prod(shape))
        if law.num_steps == 1:
            (_, factor), mean = linearised(origin, 0)
            return gaussian.Reshaped(MultivariateNormal(mean, factor=factor), shape)
        first = origin, jnp.outer(origin, origin)
        mean, covariance = repeated(step, first, law.num_steps)
        return gaussian.Reshaped(MultivariateNormal(mean, covariance), shape)


def recorded(distribution: Any, key: jax.Array) -> tuple[jax.Array, Any]:
    """As `Simulation.recorded`, for any distribution."""
    if isinstance(distribution, Simulation):
        return distribution.recorded(key)
    return distribution.sample(key), None


def replayed(distribution: Any, key: jax.Array, records: Any, holds: bool) -> tuple[Any, Any]:
    """As `Simulation.replayed`, for any distribution."""
    if isinstance(distribution, Simulation):
        return distribution.replayed(key, records, holds)
    return distribution.sample(key), jnp.zeros(())
