"""The forward algorithm and its smoother, for a state with finitely many values."""

import dataclasses
import itertools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import live_if, once, ratio, where_rows
from qngp_jax.analysis.structure import Structure
from qngp_jax.distributions.families import Categorical, log_density
from qngp_jax.filters import noise
from qngp_jax.filters.base import Run, Smoothed, Term
from qngp_jax.filters.beliefs import Cloud
from qngp_jax.filters.exact import Exact
from qngp_jax.filters.factors import product
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.noise import Use
from qngp_jax.filters.readers.bands import of_cloud
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.model import regimes
from qngp_jax.model.laws import Law
from qngp_jax.model.traced import Layout
from qngp_jax.programs import loops, staging

MOST_STATES = 1024  # a step costs their square
SUM_TOLERANCE = 1e-3


def _counts(layout: Layout, structure: Structure) -> list[Any]:
    """How many values each element of the state takes."""
    pairs = zip(layout.state.leaves, structure.num_values, strict=True)
    return [count for leaf, count in pairs for _ in range(leaf.size)]


def count_states(layout: Layout, structure: Structure) -> int | None:
    """None unless the transition is sure to draw from a finite set, with known chances."""
    counts = _counts(layout, structure)
    return math.prod(counts) if structure.has_chances and None not in counts else None


@dataclasses.dataclass(frozen=True)
class Finite(Exact):
    """A belief is the probability of each state."""

    num_draws: int = 1000  # of the observation, for residuals and forecasts

    method: ClassVar[str] = "finite"
    is_tracked: ClassVar[bool] = False  # since only a run says whether the chances sum to one

    @property
    def states(self) -> jax.Array:
        packing, counts = self.layout.state, _counts(self.layout, self.structure)
        rows = np.array(list(itertools.product(*map(range, counts))))
        pieces = np.split(rows, np.cumsum([leaf.size for leaf in packing.leaves])[:-1], axis=1)
        pairs = zip(pieces, packing.leaves, strict=True)
        leaves = [piece.reshape(-1, *leaf.shape) for piece, leaf in pairs]
        return jax.vmap(packing.pack)(packing.structure.unflatten(map(jnp.asarray, leaves)))

    def chances(self, law: Law, *arguments: Any) -> jax.Array:
        """The probability of each state."""
        if law.part.density_shape is None:  # a simulator, whose draws are gone through
            packing, states = self.layout.state, self.states

            def reached(outcome: Any) -> jax.Array:
                _, leaves, chance = regimes.given(law, arguments, outcome, None)
                gaps = states != packing.pack(packing.structure.unflatten(leaves))[None]
                return jnp.where(gaps.any(axis=1), 0, chance)

            return jax.vmap(reached)(regimes.outcomes(law)).sum(axis=0)
        distribution = law(*arguments)

        def one(x: jax.Array) -> jax.Array:
            if isinstance(distribution, Categorical):
                return jnp.prod(distribution.prob(x))
            return jnp.exp(log_density(distribution, x))

        return jax.vmap(one)(self.states).astype(float)

    def law(self, belief: jax.Array, for_draws: bool = False) -> Cloud:
        count = len(belief)
        copies = -(-self.num_draws // min(count, 4) // max(1, count // 64)) if for_draws else 1
        # A chance of zero has no logarithm to differentiate.
        logarithms = jnp.where(belief > 0, jnp.log(jnp.where(belief > 0, belief, 1)), -jnp.inf)
        cloud = self.states, logarithms - math.log(copies)
        return Cloud(*(jnp.repeat(leaf, copies, axis=0) for leaf in cloud))

    def start(self, params: Any, u: Any) -> tuple[jax.Array, jax.Array]:
        first = self.chances(self.model.initial, params, u)
        return first / first.sum(), abs(first.sum() - 1) > SUM_TOLERANCE

    def update(self, params: Any, belief: jax.Array, now: Moment) -> tuple[jax.Array, Term]:
        def density(x: jax.Array, counts: Any) -> jax.Array:
            return self.log_observation(live_if(counts, params), x, now)

        # A state that cannot give this observation may have no finite slope.
        values = once(jax.lax.stop_gradient(jax.vmap(density, (0, None))(self.states, False)))
        is_possible = values > -jnp.inf
        fits = jnp.where(is_possible, once(jax.vmap(density)(self.states, is_possible)), values)
        peak = jnp.max(jnp.where(belief > 0, values, -jnp.inf))
        peak = jnp.where(jnp.isinf(peak), 0, peak)
        joint = belief * jnp.where(is_possible, jnp.exp(jnp.minimum(fits - peak, 30)), 0)
        total = jnp.sum(joint)
        return jnp.where(total > 0, ratio(joint, total), belief), Term(peak + jnp.log(total))

    def _matrix(self, params: Any, now: Moment) -> tuple[jax.Array, jax.Array]:
        """The transition's probabilities, and what each row summed to before it was scaled."""
        params = live_if(now.moves, params)
        matrix = jax.vmap(lambda x: self.chances(self.model.transition, params, x, now.t, now.u))(
            self.states
        )
        matrix = jnp.where(now.moves, matrix, jnp.eye(len(matrix)))
        sums = matrix.sum(axis=1, keepdims=True)
        return matrix / sums, sums[:, 0]

    def move(self, params: Any, belief: jax.Array, now: Moment) -> tuple[jax.Array, jax.Array]:
        matrix, sums = self._matrix(params, now)
        is_improper = jnp.any((belief > 0) & (jnp.abs(sums - 1) > SUM_TOLERANCE))
        matrix = jnp.where((belief > 0)[:, None] | jnp.isfinite(matrix), matrix, 0)
        return product(matrix.T, belief), is_improper

    @staging.program
    def _smoothed(
        self, params: Any, rows: Rows, run: Run, seed: Any, level: Any, *, num_paths: int
    ) -> Smoothed:
        def drawn(chances: jax.Array, use: Use, t: Any) -> jax.Array:
            """One state for each row of `chances`."""
            below = jnp.cumsum(chances, axis=1)
            limits = noise.uniforms(seed, use, t, (num_paths, 1)) * below[:, -1:]
            return jnp.sum(below[:, :-1] <= limits, axis=1, dtype=jnp.int32)

        def step(carry: tuple[jax.Array, jax.Array], row: tuple[jax.Array, Moment]) -> Any:
            (later, chosen), now = carry, row[1]
            filtered, matrix = self.update(params, *row)[0], self._matrix(params, now)[0]
            joint = where_rows(filtered > 0, filtered[:, None] * matrix, jnp.zeros(len(matrix)))
            parents = ratio(joint, joint.sum(axis=0, keepdims=True))
            smoothed, chosen = parents @ later, drawn(parents.T[chosen], Use.PATHS, now.t)
            band = of_cloud(self, self.states, smoothed, level)
            return (smoothed, chosen), Smoothed(band, self.states[chosen], jnp.inf)

        last = run.last, drawn(run.last[None], Use.START, 0)
        return loops.scan(step, last, (run.trail, rows.moments), rows.count, reverse=True)[1]

    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]:
        run = self.run(params, rows, seed, None, True, False)
        return self._smoothed(params, rows, run, seed, level, num_paths=num_paths), run.diagnostics

    @staging.program
    def mode(self, params: Any, rows: Rows) -> jax.Array:
        """By Viterbi's algorithm."""

        def forth(best: jax.Array, now: Moment) -> tuple[jax.Array, jax.Array]:
            best = self.update(params, best, now)[0]
            joint = jnp.nan_to_num(best[:, None] * self._matrix(params, now)[0])
            return joint.max(axis=0), joint.argmax(axis=0)

        def back(state: jax.Array, parents: jax.Array) -> tuple[jax.Array, jax.Array]:
            return parents[state], parents[state]

        first = self.start(params, rows.first_input)[0]
        last, parents = loops.scan(forth, first, rows.moments, rows.count)
        return self.states[loops.scan(back, last.argmax(), parents, rows.count, reverse=True)[1]]
