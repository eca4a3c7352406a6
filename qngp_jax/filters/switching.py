"""Regimes beside a state that is linear and Gaussian given them.

There is a Kalman filter for each history: the regime of `depth` steps ago, and every outcome of the
discrete draws since. Histories that differ only before that are merged by their moments.

References:
  Kim (1994), whose filter this is at a depth of one.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from qngp_jax import _checks
from qngp_jax._arrays import live_if, once, ratio, select
from qngp_jax.analysis.structure import Structure
from qngp_jax.filters import noise
from qngp_jax.filters.base import Smoothed, Term
from qngp_jax.filters.beliefs import Belief, Mixture, flat_gaussian
from qngp_jax.filters.exact import Exact
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.kalman import Kalman, linearised
from qngp_jax.filters.noise import Use
from qngp_jax.filters.readers import bands
from qngp_jax.filters.timeline import Moment, Rows, take
from qngp_jax.model import regimes
from qngp_jax.model.laws import Law
from qngp_jax.model.packing import is_real
from qngp_jax.model.traced import Layout
from qngp_jax.programs import loops, staging

MOST_REGIMES = 64  # a step costs their square
PATHS_FOR_A_BAND = (64, 1024)  # of the regimes: for a large state, and for a single number


def counts_of(layout: Layout, structure: Structure) -> list[Any]:
    """How many values each element of the regime takes."""
    pairs = zip(layout.state.leaves, structure.num_values, strict=True)
    return [count for leaf, count in pairs if not is_real(leaf) for _ in range(leaf.size)]


@dataclasses.dataclass(frozen=True)
class Given(Kalman):
    """For the state's real numbers. Each moment's `guide` numbers its regime and its outcome."""

    @property
    def size(self) -> int:
        return int(self.layout.state.real_slots.sum())

    def packed(self, x: jax.Array, regime: Any) -> jax.Array:
        packing, counts, leaves = self.layout.state, counts_of(self.layout, self.structure), []
        table = np.array(list(itertools.product(*map(range, counts))), np.int32)
        left = {True: x, False: jnp.asarray(table)[regime.astype(jnp.int32)]}
        for leaf in packing.leaves:
            own, left[is_real(leaf)] = jnp.split(left[is_real(leaf)], [leaf.size])
            leaves.append(own.reshape(leaf.shape))
        return packing.pack(packing.structure.unflatten(leaves))

    def drawn(self, law: Law, arguments: Any, outcome: Any) -> tuple[Belief, Any, Any]:
        """The law of the real numbers, the regime's number, and the chance of that outcome."""
        values, counts = (
            jnp.asarray(regimes.outcomes(law))[outcome],
            counts_of(self.layout, self.structure),
        )

        def reals(z: jax.Array) -> tuple[jax.Array, Any]:
            return (found := regimes.given(law, arguments, values, z))[0], found

        factor, (mean, others, chance) = jax.jacfwd(reals, has_aux=True)(
            jnp.zeros(regimes.noise_size(law))
        )
        elements, number = itertools.chain(*map(jnp.ravel, others)), jnp.zeros(())
        for element, count in zip(elements, counts, strict=True):
            number = number * count + element.astype(float)
        return Belief(mean, factor), number, chance

    def step(self, params: Any, x: jax.Array, now: Moment) -> tuple[Belief, Any, Any]:
        arguments = params, self.packed(x, now.guide[0]), now.t, now.u
        return self.drawn(self.model.transition, arguments, now.guide[1])

    def moving(self, params: Any, x: jax.Array, now: Moment) -> tuple[jax.Array, Belief]:
        return linearised(lambda x: self.step(params, x, now)[0], x)

    def seeing(self, params: Any, x: jax.Array, now: Moment) -> tuple[jax.Array, Belief]:
        def law(x: jax.Array) -> Belief:
            state = self.packed(x, now.guide[0])
            return flat_gaussian(self.model.observation(params, state, now.t, now.u))

        return linearised(law, x)

    def as_state(self, normal: Belief, regime: Any) -> Belief:
        """Of the whole packed state."""
        slots = self.layout.state.real_slots.ravel()
        factor = jnp.where(slots[:, None], normal.factor[np.maximum(slots.cumsum() - 1, 0)], 0)
        return Belief(self.packed(normal.mean, regime).ravel(), factor)


class Histories(NamedTuple):
    """In the order of their oldest regime, and then of each outcome since."""

    weights: jax.Array
    normals: Belief
    regimes: jax.Array  # each history's, oldest first, as floats


@dataclasses.dataclass(frozen=True)
class Switching(Exact):
    num_particles: int  # the most histories
    keeps_best: bool = False  # of the histories that meet, in place of merging them

    method: ClassVar[str] = "switching"

    @functools.cached_property
    def given(self) -> Given:
        return Given(self.model, self.layout, self.structure)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of regimes, of outcomes of a step, and of steps that a history spans."""
        count, width = (
            math.prod(counts_of(self.layout, self.structure)),
            regimes.num_outcomes(self.model.transition) or 1,
        )
        depth = int(math.log(self.num_particles / count + 1e-6, width)) if width > 1 else 1
        return count, width, max(depth, 1)

    def _merged(self, shares: jax.Array, normals: Belief) -> Belief:
        count, best = self.layout.num_diffuse, jnp.argmax(shares)
        mean = jnp.sum(shares[:, None] * normals.mean, axis=0)
        roots = jnp.where(shares > 0, jnp.sqrt(jnp.where(shares > 0, shares, 1)), 0)
        gaps = (normals.mean - mean[None])[:, :, None]
        spreads = roots[:, None, None] * jnp.concatenate([normals.factor[..., count:], gaps], 2)
        factor = spreads.swapaxes(0, 1).reshape(len(mean), -1)
        factor = jnp.hstack([normals.factor[best, :, :count], factor]) if count else factor
        return self.given.squared(Belief(mean, factor))

    def _meeting(self, weights: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each regime, the weight of the histories that lead to it, and each one's share."""
        each = jnp.where(np.arange(self.shape[0])[:, None] == targets[None], weights[None], 0)
        if self.keeps_best:
            each *= np.arange(len(weights))[None] == jnp.argmax(each, axis=1, keepdims=True)
        # A weight that has all but vanished would overflow in the shares' slopes.
        totals = each.sum(axis=1, keepdims=True)
        is_live = totals > jnp.finfo(jnp.result_type(float)).tiny ** 0.45
        shares = each / jnp.where(is_live, totals, 1)
        shares = jnp.where(is_live, shares, np.eye(1, len(weights), dtype=weights.dtype))
        return jnp.where(is_live, totals, 0)[:, 0], shares

    def start(self, params: Any, u: Any) -> tuple[Histories, bool]:
        def one(outcome: Any) -> tuple[Any, ...]:
            law, *others = self.given.drawn(self.model.initial, (params, u), outcome)
            return self.given.first(law), *others

        (count, width, depth), number = self.shape, regimes.num_outcomes(self.model.initial)
        normals, firsts, chances = jax.vmap(one)(jnp.arange(number))
        weights, shares = self._meeting(chances, firsts)
        history = jnp.tile(jnp.arange(count, dtype=float)[:, None], (1, depth + 1))
        found = Histories(weights, jax.vmap(self._merged, (0, None))(shares, normals), history)
        found = jax.tree.map(lambda leaf: jnp.repeat(leaf, width**depth, axis=0), found)
        is_first = np.arange(len(found.weights)) % width**depth == 0
        return found._replace(weights=jnp.where(is_first, found.weights, 0)), False

    def update(self, params: Any, belief: Histories, now: Moment) -> tuple[Histories, Term]:
        def one(normal: Belief, regime: Any) -> Any:
            return self.given.conditioned(params, normal, now._replace(guide=(regime, 0)))

        normals, terms, residuals = jax.vmap(one)(belief.normals, belief.regimes[:, -1])
        fits, is_live = once(terms.sum(axis=1)), belief.weights > 0
        peak = jax.lax.stop_gradient(jnp.max(jnp.where(is_live, fits, -jnp.inf)))
        peak = jnp.where(jnp.isinf(peak), 0, peak)
        joint = belief.weights * jnp.exp(jnp.minimum(fits - peak, 30))
        total = jnp.sum(joint)
        # Each component's place in the mixture that the components before it leave.
        earlier = jnp.pad(jnp.cumsum(terms, axis=1)[:, :-1], [(0, 0), (1, 0)])
        before = jax.nn.softmax(jnp.log(belief.weights)[:, None] + earlier, axis=0)
        below, above = (jnp.sum(before * ndtr(sign * residuals), axis=0) for sign in (1, -1))
        size = -ndtri(
            jnp.maximum(jnp.minimum(below, above), jnp.finfo(jnp.result_type(float)).tiny)
        )
        residuals = jax.lax.stop_gradient(jnp.sign(below - above) * size).reshape(now.y.shape)
        weights = jnp.where(total > 0, ratio(joint, total), belief.weights)
        return Histories(weights, normals, belief.regimes), Term(
            peak + jnp.log(total), residuals=residuals
        )

    def _grouped(self, belief: Histories) -> Histories:
        """With the axes (oldest regime and outcome, later outcomes)."""
        count, width, _ = self.shape
        return jax.tree.map(lambda leaf: leaf.reshape(count * width, -1, *leaf.shape[1:]), belief)

    def move(self, params: Any, belief: Histories, now: Moment) -> tuple[Histories, bool]:
        def merged(group: Histories) -> Histories:
            weights, shares = self._meeting(group.weights, group.regimes[:, 1])
            normals = jax.vmap(self._merged, (0, None))(shares, group.normals)
            return Histories(weights, normals, group.regimes[jnp.argmax(shares, axis=1), 1:])

        def branch(parent: Histories, outcome: Any) -> Histories:
            own = now._replace(guide=(parent.regimes[-1], outcome))
            _, regime, chance = self.given.step(
                live_if(now.moves, params), parent.normals.mean, own
            )
            normal = self.given.move(params, parent.normals, own)[0]
            weight = jnp.where(parent.weights > 0, parent.weights * chance, 0)
            return Histories(weight, normal, jnp.append(parent.regimes, regime))

        parents = jax.vmap(merged, 1, 1)(self._grouped(belief))
        parents = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), parents)
        found = jax.vmap(jax.vmap(branch, (0, None)), (None, 0), 1)(
            parents, jnp.arange(self.shape[1])
        )
        found = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)
        still = belief._replace(normals=jax.vmap(self.given.squared)(belief.normals))
        return select(now.moves, found, still), False

    def is_undetermined(self, belief: Histories) -> Any:
        return self.given.is_undetermined(take(belief.normals, jnp.argmax(belief.weights)))

    def law(self, belief: Histories, for_draws: bool = False) -> Mixture:
        normals = jax.vmap(self.given.law)(belief.normals)
        return Mixture(
            belief.weights, jax.vmap(self.given.as_state)(normals, belief.regimes[:, -1])
        )

    def expected(self, params: Any, belief: Histories, now: Moment) -> Mixture:
        def one(normal: Belief, regime: Any) -> Belief:
            return self.given.expected(params, normal, now._replace(guide=(regime, 0)))

        return Mixture(belief.weights, jax.vmap(one)(belief.normals, belief.regimes[:, -1]))

    def _traced_back(
        self, params: Any, rows: Rows, last: Histories, trail: Histories, seed: Any, count: int
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each row's smoothed weights, and for `count` paths its history and its outcome."""
        _, width, depth = self.shape

        def drawn(chances: jax.Array, use: Use, t: Any) -> jax.Array:
            if self.keeps_best:
                return jnp.broadcast_to(jnp.argmax(chances, axis=1), count).astype(jnp.int32)
            below = jnp.cumsum(chances, axis=1)
            limits = noise.uniforms(seed, use, t, (count, 1)) * below[:, -1:]
            return jnp.sum(below[:, :-1] <= limits, axis=1, dtype=jnp.int32)

        def step(carry: tuple[jax.Array, jax.Array], row: tuple[Histories, Moment]) -> Any:
            (later, chosen), now = carry, row[1]
            group = self._grouped(self.update(params, *row)[0])
            shares = jax.vmap(self._meeting, 1, 1)(group.weights, group.regimes[..., 1])[1]
            weights = jnp.einsum("rgm,rgp->pg", later.reshape(len(shares), -1, width), shares)
            parent = drawn(shares.reshape(-1, shares.shape[2])[chosen // width], Use.PATHS, now.t)
            before = parent * width ** (depth - 1) + chosen // width % width ** (depth - 1)
            found = select(now.moves, (weights.ravel(), before), carry)
            return found, (*found, chosen % width)

        end = last.weights, drawn(last.weights[None], Use.START, 0)
        return loops.scan(step, end, (trail, rows.moments), rows.count, reverse=True)[1]

    @staging.program
    def _smoothed(
        self, params: Any, rows: Rows, ends: Any, seed: Any, level: Any, *, count: int
    ) -> tuple[Any, jax.Array, jax.Array]:
        """The band, then for `count` paths of the regimes a draw and the mean of the state."""
        (last, trail), given = ends, self.given
        weights, chosen, outcomes = self._traced_back(params, rows, last, trail, seed, count)

        def along(chosen: jax.Array, outcomes: jax.Array, seed: Any) -> tuple[Belief, jax.Array]:
            def step(normal: Belief, now: Moment) -> tuple[Belief, Belief]:
                return given.move(params, given.update(params, normal, now)[0], now)[0], normal

            regime = trail.regimes[np.arange(rows.size), chosen, -1]
            own = rows.having(guide=(regime, outcomes))
            predicted = loops.scan(
                step, take(trail.normals, (0, chosen[0])), own.moments, own.count
            )
            laws, draws = given.backwards(params, own, predicted[1], seed, 1)
            packed = jax.vmap(given.packed)(draws[:, 0], regime)
            return jax.vmap(given.as_state)(laws, regime), packed

        seeds = noise.varied(seed, 1 + np.arange(count))
        laws, paths = jax.vmap(along, (1, 1, 0), 1)(chosen, outcomes, seeds)

        def band(laws: Belief, weights: jax.Array, histories: Histories) -> Any:
            regimes = Mixture(weights, self.law(histories).normals)
            return bands.of_mixture(self, Mixture(jnp.full(count, 1 / count), laws), level, regimes)

        found = loops.scan(
            lambda _, row: (None, band(*row)), None, (laws, weights, trail), rows.count
        )
        return found[1], paths, laws.mean.reshape(paths.shape)

    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]:
        run, (fewest, most) = self.run(params, rows, seed, None, True, False), PATHS_FOR_A_BAND
        count = max(num_paths, fewest, most // self.given.size**2)
        band, paths, _ = self._smoothed(params, rows, run[2:4], seed, level, count=count)
        paths = staging.numpy().asarray(paths)[:, :num_paths]
        return Smoothed(band, paths, np.full(rows.size, np.inf)), run.diagnostics

    def mode(self, params: Any, rows: Rows) -> Any:
        best, seed = dataclasses.replace(self, keeps_best=True), np.zeros(2, np.uint32)
        run = best.run(params, rows, seed, None, True, False)
        return np.asarray(best._smoothed(params, rows, run[2:4], seed, 0.95, count=1)[2])[:, 0]

    def check_memory(self, num_steps: int, keeps_history: bool) -> None:
        (count, width, depth), size = self.shape, self.given.size
        numbers = count * width**depth * (2 * size * (size + self.layout.num_diffuse) + depth + 4)
        _checks.fits_in_memory(
            f'`method="switching"` with {count * width**depth:,} histories and {num_steps:,} rows',
            num_steps * numbers * jnp.result_type(float).itemsize,
            "Lower `num_particles`, which counts the histories.",
        )
