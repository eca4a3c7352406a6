"""Random effects, integrated out around any other filter.

The effects are functions of standard normal noise. A normal guide is fitted to that noise's
posterior by Newton steps on the slopes at its own nodes. The nodes are Gauss and Hermite's where
the inner filter is exact and the effects are few. Otherwise they are drawn, and weighed.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from qngp_jax import _linalg
from qngp_jax._arrays import select, where_rows
from qngp_jax.filters import noise
from qngp_jax.filters.base import Basis, Filter, Run, Score, Smoothed, Term
from qngp_jax.filters.beliefs import Belief, Crowd, as_cloud
from qngp_jax.filters.bootstrap.sampler import weighed
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.noise import Use
from qngp_jax.filters.readers import bands
from qngp_jax.filters.timeline import Moment, Rows, take
from qngp_jax.model.effects import Effects
from qngp_jax.programs import staging

MOST_FOR_QUADRATURE = 4  # effects
NODES = (4, 100)  # the fewest and the most along each effect
MOST_TURNS = (40, 12)  # of the guide, for quadrature and for draws
NEAR = (0.1, 0.5)  # likewise: a change of the guide, in its own deviations, that ends them
LONGEST_STEP = 3.0  # in the effects' deviations, until the guide is further out than that
WIDE = 2.0  # a quarter of the draws are this much wider than the guide, for its tails
INDIVIDUALS = (2048, 128)  # for bands, around an exact filter and around particles
FROM_EACH = (2, 16)  # states from each of those


def _each(inner: Filter, function: Any, *rows: Any) -> Any:
    """A particle filter is wide enough by itself."""
    if inner.is_exact:
        return jax.vmap(function)(*rows)
    return jax.lax.map(lambda row: function(*row), rows)


def _drawn(seed: Any, count: int, size: int) -> tuple[jax.Array, jax.Array]:
    """Nodes, and log weights that make their sum an integral against exp(-|z|² / 2) / √2π^size."""
    half = noise.normals(seed, Use.START, 0, (count // 2, size)).astype(float)
    nodes = noise.paired(half * jnp.where(np.arange(len(half)) % 4 == 0, WIDE, 1)[:, None], count)
    squares = jnp.sum(nodes**2, axis=1) / 2
    wide = -math.log(4) - size * math.log(WIDE) - squares / WIDE**2
    return nodes, -jnp.logaddexp(math.log(3 / 4) - squares, wide) - math.log(count)


def _newton_step(guide: Belief, nodes: Any, weights: Any, slopes: Any) -> tuple[Belief, jax.Array]:
    """From a regression of the slopes on the nodes. Also says how far the guide has changed."""
    design = jnp.pad(nodes, [(0, 0), (1, 0)], constant_values=1)
    weighted = design.T * (weights / weights.sum())[None]
    ridge = 1e-6 * jnp.eye(len(weighted))
    found = _linalg.solve(weighted @ design + ridge, weighted @ slopes @ guide.factor)
    values, axes = _linalg.eigh(-(found[1:] + found[1:].T) / 2)
    widths, axes, pull = (
        jnp.maximum(jnp.abs(values), 1 / 9) ** -0.5,
        guide.factor @ axes,
        found[0] @ axes,
    )
    step, factor = axes @ (pull * widths**2), axes * jnp.maximum(widths, 0.01)[None]
    longest = jnp.maximum(LONGEST_STEP, jnp.linalg.norm(guide.mean))
    step /= jnp.maximum(1, jnp.linalg.norm(step) / longest)
    factor /= jnp.maximum(1, jnp.linalg.norm(factor, axis=0) / WIDE)[None]
    widening = jnp.linalg.norm(factor, axis=0) / jnp.linalg.norm(axes, axis=0)
    change = jnp.maximum(jnp.linalg.norm(pull * widths), jnp.max(jnp.abs(jnp.log(widening))))
    return Belief(guide.mean + step, factor), change


class Members(NamedTuple):
    log_weights: jax.Array
    effects: Any
    beliefs: Any
    seed: jax.Array


@dataclasses.dataclass(frozen=True)
class Bank(Basis):
    """A tracker for each of many draws of the effects from their prior."""

    inner: Any
    count: int
    from_each: int

    def init(self, params: Any, u: Any, seed: Any) -> Members:
        assert self.model.effects is not None
        z = noise.normals(seed, Use.START, 0, (self.count // 2, self.model.effects.size))
        effects = jax.vmap(self.model.effects.at, (None, None, 0))(
            params, u, noise.paired(z.astype(float), self.count)
        )
        seeds = noise.varied(seed, 1 + np.arange(self.count))
        beliefs = jax.vmap(lambda own, seed: self.inner.init(params | own, u, seed))(effects, seeds)
        return Members(jnp.full(self.count, -math.log(self.count), float), effects, beliefs, seed)

    def update(self, params: Any, belief: Members, now: Moment) -> tuple[Members, Term]:
        beliefs, terms = jax.vmap(lambda own, one: self.inner.update(params | own, one, now))(
            belief.effects, belief.beliefs
        )
        found = weighed(belief.log_weights + terms.log_likelihood)
        return belief._replace(log_weights=found.log_weights, beliefs=beliefs), found.term

    def predict(self, params: Any, belief: Members, now: Moment) -> Members:
        moved = jax.vmap(lambda own, one: self.inner.predict(params | own, one, now))
        return belief._replace(beliefs=moved(belief.effects, belief.beliefs), seed=belief.seed + 1)

    def law(self, belief: Members, for_draws: bool = False) -> Crowd:
        seeds = noise.varied(belief.seed, 1 + np.arange(self.count))
        laws = jax.vmap(self.inner.law)(belief.beliefs)
        return _crowd(self, laws, belief.log_weights, belief.effects, seeds, self.from_each)


def _crowd(basis: Basis, laws: Any, log_weights: Any, effects: Any, seeds: Any, each: int) -> Crowd:
    states = jax.vmap(lambda law, seed: as_cloud(law, seed, 0, each).particles)(laws, seeds)
    states = states.reshape(-1, *basis.layout.state_shape).astype(basis.layout.state_dtype)
    others = log_weights - math.log(each), effects
    return Crowd(states, *jax.tree.map(lambda leaf: jnp.repeat(leaf, each, axis=0), others))


@dataclasses.dataclass(frozen=True)
class Mixed(Filter):
    inner: Any
    num_nodes: int

    takes_warm_start: ClassVar[bool] = True
    is_tracked: ClassVar[bool] = False

    method = property(lambda self: self.inner.method)  # type: ignore[assignment]
    rows_at_once = property(lambda self: self.inner.rows_at_once)  # type: ignore[assignment]
    is_smooth = property(lambda self: self.inner.is_smooth)  # type: ignore[assignment]

    @property
    def effects(self) -> Effects:
        assert self.model.effects is not None
        return self.model.effects

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return self.inner.is_exact and self.effects.size <= MOST_FOR_QUADRATURE

    @functools.cached_property
    def tracker(self) -> Bank:
        inner, kind = self.inner, not self.inner.is_exact
        inner = (
            dataclasses.replace(inner, num_particles=min(inner.num_particles, 64))
            if kind
            else inner
        )
        return Bank(
            self.model,
            self.layout,
            self.structure,
            inner.tracker,
            INDIVIDUALS[kind],
            FROM_EACH[kind],
        )

    def check_memory(self, num_steps: int, keeps_history: bool) -> None:
        self.inner.check_memory(num_steps * (self.num_nodes if self.is_exact else 1), True)

    def _nodes(self, seed: Any) -> tuple[jax.Array, jax.Array]:
        size = self.effects.size
        if not self.is_exact:
            return _drawn(seed, self.num_nodes, size)
        count = int(np.clip(round(self.num_nodes ** (1 / size)), *NODES))
        points, weights = np.polynomial.hermite_e.hermegauss(count)
        places = np.array(list(itertools.product(range(count), repeat=size)))
        log_weights = (np.log(weights / weights.sum()) + points**2 / 2)[places].sum(axis=1)
        return jnp.asarray(points[places], float), jnp.asarray(log_weights, float)

    def _joined(self, params: Any, rows: Rows, z: jax.Array) -> Any:
        return params | self.effects.at(params, rows.first_input, z)

    def _for_inner(self, params: Any, rows: Rows) -> Rows:
        count = sum(leaf.size for leaf in jax.tree.leaves(params | self.effects.packing.outline))
        return rows._replace(is_free=np.ones(count, bool))

    def _at(self, params: Any, rows: Rows, z: jax.Array, seed: Any) -> tuple[Any, ...]:
        """The log posterior of the effects' noise, its slopes, and the filter's health."""
        joined, pull_back = jax.vjp(lambda params, z: self._joined(params, rows, z), params, z)
        run = self.inner.run(joined, rows, seed, None, True, False)
        by_row, total = self.inner.score(joined, rows, run, False)
        if by_row is not None:
            total = jax.tree.map(lambda a, b: a + b.sum(axis=0), total, by_row)
        score, slope = pull_back(total)
        value = jnp.sum(run.terms) - z @ z / 2
        value = jnp.where(jnp.isfinite(value + jnp.sum(slope)), value, -jnp.inf)
        return value, slope - z, score, jax.tree.map(jnp.asarray, run.diagnostics)

    def warm_start(self, params: Any, rows: Rows) -> Belief:
        xp, size, dtype = staging.numpy(), self.effects.size, jnp.result_type(float)
        return Belief(xp.zeros(size, dtype), xp.eye(size, dtype=dtype) / 2)

    def adopted(self, warm: Any) -> Any:
        return warm

    @staging.program
    def _integrated(self, params: Any, rows: Rows, seed: Any, first: Belief) -> Run:
        rows, kind = self._for_inner(params, rows), not self.is_exact

        def turn(carry: Any) -> Any:
            count, guide, (best, height), is_last, _ = carry
            # Drawn nodes are unbiased only if the guide has not seen them.
            own = jnp.where(is_last, seed, noise.varied(seed, -1))
            nodes, log_weights = self._nodes(own)
            z, seeds = (
                guide.mean[None] + nodes @ guide.factor.T,
                noise.varied(own, 1 + np.arange(len(nodes))),
            )
            values, slopes, scores, health = _each(
                self.inner, functools.partial(self._at, params, rows), z, seeds
            )
            is_finite, top = values > -jnp.inf, jnp.argmax(values)
            slopes, scores = jax.tree.map(
                lambda leaf: where_rows(is_finite, leaf, jnp.zeros_like(leaf)), (slopes, scores)
            )
            total = logsumexp(values + log_weights)
            weights = jnp.where(is_finite, jnp.exp(values + log_weights - total), 0)
            # Near the centre, since far nodes can have any slope.
            squares = jnp.sum(nodes**2, axis=1)
            near = is_finite * jax.nn.softmax(log_weights - squares * (0.5 if kind else 1.5))
            moved, change = _newton_step(guide, nodes, near, slopes)
            # Likewise, or the steps could swing to and fro across a peak that far nodes reach.
            central = jnp.max(jnp.where(squares <= nodes.shape[1] + 1, values, -jnp.inf))
            has_fallen = ~(central > height - 3 - nodes.shape[1]) | ~jnp.isfinite(change)
            moved = select(has_fallen, Belief(best, guide.factor / 3), moved)
            is_near = (change < NEAR[kind]) & ~has_fallen
            is_spent = (count + 1 >= MOST_TURNS[kind]) | (jnp.fmax(height, values[top]) == -jnp.inf)
            # Under the true posterior, the slope has a mean of zero and this covariance with z.
            whitened = slopes @ guide.factor
            gaps = jnp.append(weights @ whitened, weights @ (whitened * nodes) + 1)
            error = jnp.sqrt(jnp.sum(weights**2)) / 3 if kind else jnp.linalg.norm(gaps) / 10
            diagnostics = take(health, top)._replace(
                value_error=error,
                may_have_modes=~(is_near | kind) & is_spent,
            )
            total += _linalg.log_determinant(guide.factor)
            score = jax.tree.map(
                lambda leaf: jnp.tensordot(weights.astype(leaf.dtype), leaf, 1), scores
            )
            run = Run(
                jnp.where(np.arange(rows.size) == 0, total, 0), diagnostics, None, score, guide
            )
            record = select(values[top] > height, (z[top], values[top]), (best, height))
            is_over = is_last if kind else is_near | is_spent
            return jnp.where(is_over, -1, count + 1), moved, record, is_near | is_spent, run

        carry = jnp.int32(0), first, (first.mean, jnp.array(-jnp.inf, float)), jnp.array(False)
        turn = jax.jit(turn)
        none = jax.tree.map(jnp.zeros_like, jax.eval_shape(turn, (*carry, None))[-1])
        return jax.lax.while_loop(
            lambda c: c[0] >= 0, lambda c: turn((*c[:-1], None)), (*carry, none)
        )[-1]

    def run(
        self, params: Any, rows: Rows, seed: Any, warm: Any, scored: bool, audited: bool
    ) -> Run:
        return self._integrated(params, rows, seed, warm or self.warm_start(params, rows))

    def score(self, params: Any, rows: Rows, run: Run, by_row: bool) -> Score:
        """The effects tie a series' rows together, so it is one term."""
        xp = staging.numpy()
        rest = jax.tree.map(lambda leaf: xp.zeros((rows.size, *leaf.shape), leaf.dtype), params)
        return Score(rest if by_row else None, run.trail)

    @staging.program
    def _individuals(self, params: Any, rows: Rows, guide: Belief, seed: Any, *, of: str) -> Crowd:
        """Draws of the effects with their weights, and with "paths" or "ends" of the states."""
        inner, rows, kind = self.inner, self._for_inner(params, rows), not self.inner.is_exact
        nodes, log_weights = _drawn(noise.varied(seed, -2), INDIVIDUALS[kind], self.effects.size)
        z, seeds = (
            guide.mean[None] + nodes @ guide.factor.T,
            noise.varied(seed, 1 + np.arange(len(nodes))),
        )

        def one(z: jax.Array, seed: Any) -> Any:
            joined, found = self._joined(params, rows, z), None
            run = inner.run(joined, rows, seed, None, False, False)
            if of == "paths":
                found = inner.smooth(joined, rows, seed, 0.5, FROM_EACH[kind])[0].paths
            elif of == "ends":
                found = inner.tracker.law(run.last) if inner.is_exact else run.last
            return jnp.sum(run.terms) - z @ z / 2, found

        values, found = _each(inner, one, z, seeds)
        log_weights = weighed(values + log_weights).log_weights
        effects = jax.vmap(self.effects.at, (None, None, 0))(params, rows.first_input, z)
        if of == "ends":
            return _crowd(self, found, log_weights, effects, seeds, 4 * FROM_EACH[kind])
        return Crowd(found, log_weights, effects)

    def individuals(self, params: Any, rows: Rows, seed: Any, of: str) -> Run:
        run = self.run(params, rows, seed, None, False, False)
        return run._replace(last=self._individuals(params, rows, run.warm, seed, of=of))

    def ending(self, params: Any, rows: Rows, seed: Any) -> Run:
        return self.individuals(params, rows, seed, "ends")

    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]:
        xp, run = staging.numpy(), self.individuals(params, rows, seed, "paths")
        paths, weights = xp.asarray(run.last.particles), xp.exp(xp.asarray(run.last.log_weights))
        size, each = 1 / (weights**2).sum(), paths.shape[2]
        paths = paths.swapaxes(0, 1).reshape(rows.size, -1, *paths.shape[3:])
        weights = xp.repeat(weights / each, each)
        band = bands.of_clouds(self, paths, xp.tile(weights, (rows.size, 1)), level)
        chosen = xp.searchsorted(weights.cumsum(), (np.arange(num_paths) + 0.5) / num_paths)
        paths = paths[:, xp.minimum(chosen, len(weights) - 1)]
        return Smoothed(band, paths, xp.full(rows.size, size)), run.diagnostics

    def mode(self, params: Any, rows: Rows) -> Any:
        """With the effects at the centre of their guide."""
        z = self.run(params, rows, np.zeros(2, np.uint32), None, False, False).warm.mean
        return self.inner.mode(self._joined(params, rows, z), self._for_inner(params, rows))
