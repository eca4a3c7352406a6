"""Evaluations of the log-likelihood and its score, in unconstrained coordinates."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from qngp_jax._arrays import full_precision
from qngp_jax.data.prepare import Series
from qngp_jax.filters import devices
from qngp_jax.filters.base import Detail, Estimator
from qngp_jax.filters.health import Diagnostics
from qngp_jax.identify.parameterisation import Parameterisation
from qngp_jax.programs.compiling import run_each


class Problem(NamedTuple):
    """The part of a fit that its compiled code depends on."""

    estimator: Estimator
    parameterisation: Parameterisation
    log_prior: Callable[[Any], Any] | None
    mesh: Mesh | None

    @property
    def model(self) -> Any:
        return self.estimator.model

    def prior_term(self, free: jax.Array, held: jax.Array) -> jax.Array:
        if self.log_prior is None:
            return jnp.zeros((), free.dtype)
        return jnp.sum(self.log_prior(self.params(free, held))).astype(free.dtype)

    def params(self, free: jax.Array, held: jax.Array) -> Any:
        return self.parameterisation.to_tree(self.parameterisation.to_values(free, held))


class Given(NamedTuple):
    """The arrays that a fit holds constant."""

    held: Any
    panel: Series
    key_data: Any


class Evaluations(NamedTuple):
    """One row for each point. Gradients point uphill, and include the prior."""

    log_likelihoods: Any  # by series
    scores: Any  # by series
    stretch_values: Any  # by series and stretch of time
    stretch_scores: Any  # likewise
    values: Any
    value_errors: Any  # the estimator's own guess, with rounding
    gradients: Any
    outer_products: Any  # of the score's terms by time: a rough guide to the curvature
    informations: Any  # the same over stretches of time: a closer guide, near the maximum
    diagnostics: Diagnostics
    warm_starts: Any

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.values) & np.isfinite(self.gradients).all(axis=-1)

    def rows(self, index: Any) -> "Evaluations":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def usable(self) -> "Evaluations":
        return self if self.is_finite.all() else self.rows(self.is_finite)


def join(parts: Sequence[Evaluations]) -> Evaluations:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


def key_for(given: Given, draw: jax.Array) -> jax.Array:
    return jax.random.fold_in(jax.random.wrap_key_data(given.key_data, impl="threefry2x32"), draw)


def _by_stretch(terms: jax.Array, width: int) -> jax.Array:
    """Sums (rows, series, time, size) over stretches of time."""
    padded = jnp.pad(terms, [(0, 0), (0, 0), (0, -terms.shape[2] % width), (0, 0)])
    shape = (*terms.shape[:2], padded.shape[2] // width, width, terms.shape[3])
    return padded.reshape(shape).sum(axis=3)


def _long_run_variance(terms: jax.Array) -> jax.Array:
    """Neighbouring terms of a smoothed score partly cancel, so they are summed before squaring."""
    _, num_series, length, size = terms.shape
    width = max(1, min(math.isqrt(2 * length), num_series * length // (4 * max(size, 1))))
    sums = _by_stretch(terms, width)
    return jnp.einsum("rsbf,rsbg->rfg", sums, sums)


@full_precision
def launch(
    problem: Problem,
    detail: Detail,
    given: Given,
    points: jax.Array,
    draws: jax.Array,
    starts: Any,
    num_wanted: jax.Array,
) -> Any:
    """`Evaluations` at the rows of `points`, or for the detail "value" their values alone."""
    estimator, parameterisation, _, mesh = problem
    params = jax.vmap(problem.params, (0, None))(points, given.held)
    keys = jax.vmap(key_for, (None, 0))(given, draws)
    result = devices.evaluate(
        estimator, detail, mesh, params, given.panel, keys, starts, num_wanted
    )
    prior, pull = jax.vmap(jax.value_and_grad(problem.prior_term), (0, None))(points, given.held)
    log_likelihoods = result.terms.sum(axis=2)
    if detail == "value":
        return log_likelihoods.sum(axis=1) + prior
    slopes = jax.vmap(jax.jacfwd(parameterisation.to_values), (0, None))(points, given.held)
    # The score of a fixed parameter may be NaN, as at a variance of zero.
    wanted = np.setdiff1d(np.arange(len(given.held)), parameterisation.held)

    def unconstrained(tree: Any, num_axes: int) -> jax.Array:
        leaves = [leaf.reshape(*leaf.shape[:num_axes], -1) for leaf in jax.tree.leaves(tree)]
        elements = jnp.concatenate(leaves, axis=-1)[..., wanted]
        return jnp.einsum("r...e,ref->r...f", elements, slopes[:, wanted])

    scores, terms = unconstrained(result.score, 2), unconstrained(result.score_terms, 3)
    width = math.isqrt(terms.shape[2])
    stretch_values = _by_stretch(result.terms[..., None], width)[..., 0]
    stretch_scores = _by_stretch(terms, width)
    terms = jnp.concatenate([terms, (scores - terms.sum(axis=2))[:, :, None]], axis=2)
    outer_products = jnp.einsum("rstf,rstg->rfg", terms, terms)
    rounding = 4 * jnp.finfo(points.dtype).eps * jnp.abs(result.terms).sum(axis=(1, 2))
    return Evaluations(
        log_likelihoods,
        scores,
        stretch_values,
        stretch_scores,
        log_likelihoods.sum(axis=1) + prior,
        jnp.linalg.norm(result.diagnostics.value_error, axis=1) + rounding,
        scores.sum(axis=1) + pull,
        outer_products,
        _long_run_variance(terms) + 0.02 * outer_products,
        result.diagnostics,
        result.warm_start,
    )


@full_precision
def _cold_start(problem: Problem, given: Given, point: jax.Array) -> Any:
    params = problem.params(point, given.held)
    return jax.lax.map(lambda series: problem.estimator.warm_start(params, series), given.panel)


def _on_host(array: jax.Array) -> np.ndarray:
    local = np.asarray(array if array.is_fully_addressable else array.addressable_data(0))
    return local.astype(float) if local.dtype.kind == "f" else local


@dataclasses.dataclass
class Ledger:
    """All that changes in place during a fit: its counts, and what an interrupt would return."""

    on_evaluations: Callable[[int], Any] = lambda count: None
    announce: Callable[[str], Any] = lambda text: None
    num_evaluations: int = 0
    num_draws: int = 0
    checkpoint: Any = None

    def fresh_draws(self, count: int) -> np.ndarray:
        """Numbers for random keys that have not been used. They do not depend on the devices."""
        self.num_draws += count
        return np.arange(self.num_draws - count, self.num_draws)


@dataclasses.dataclass(frozen=True)
class Objective:
    problem: Problem
    given: Given
    ledger: Ledger
    warm_start: Any = None

    @property
    def estimator(self) -> Estimator:
        return self.problem.estimator

    @property
    def is_bounded(self) -> np.ndarray:
        return self.problem.parameterisation.is_bounded

    @property
    def num_steps(self) -> int:
        return int(np.sum(self.given.panel.length))

    def random(self) -> np.random.Generator:
        return np.random.default_rng([*self.given.key_data, *self.ledger.fresh_draws(1)])

    def using(self, estimator: Estimator) -> "Objective":
        start = None if self.warm_start is None else estimator.adopted(self.warm_start)
        problem = self.problem._replace(estimator=estimator)
        return Objective(problem, self.given, self.ledger, start).tempered(1)

    def tempered(self, power: float) -> "Objective":
        """With the observation density raised to a power. Below one, filters keep track."""
        panel, powers = self.given.panel, None
        if self.estimator.can_be_tempered:
            powers = np.full(len(panel.y), power, self.given.held.dtype)
        given = self.given._replace(panel=panel._replace(power=powers))
        return dataclasses.replace(self, given=given)

    def cold_start(self, point: np.ndarray) -> Any:
        if not self.estimator.takes_warm_start:
            return None
        call = self.given, point.astype(self.given.held.dtype)
        (start,) = run_each(_cold_start, (self.problem,), [call], self.problem.mesh is None)
        return jax.tree.map(_on_host, start)

    def _launches(self, detail: Detail, points: np.ndarray, draws: Any, starts: list[Any]) -> Any:
        size, dtype = devices.launch_size(len(points), self.problem.mesh), self.given.held.dtype

        calls, parts = [], []
        for first in range(0, len(points), size):
            count = min(size, len(points) - first)
            rows = first + np.minimum(np.arange(size), count - 1)
            start = jax.tree.map(lambda *a: np.array(a, dtype), *(starts[row] for row in rows))
            arguments = points[rows].astype(dtype), np.int32(draws[rows]), start, np.int32(count)
            calls.append((self.given, *arguments))
        results = run_each(launch, (self.problem, detail), calls, self.problem.mesh is None)
        for call, result in zip(calls, results, strict=True):
            count = int(call[-1])
            parts.append(jax.tree.map(lambda leaf, count=count: _on_host(leaf)[:count], result))
            self.ledger.num_evaluations += count
            self.ledger.on_evaluations(count)
        return join(parts)

    def _start(self, point: np.ndarray, start: Any) -> Any:
        return self.cold_start(point) if start is None else start

    def __call__(
        self, points: Any, draws: Any = None, starts: Sequence[Any] | None = None
    ) -> Evaluations:
        """Rows with the same draw share their random numbers. By default each has its own."""
        points = np.asarray(points, float)
        draws = self.ledger.fresh_draws(len(points)) if draws is None else np.asarray(draws)
        starts = [self.warm_start] * len(points) if starts is None else starts
        result = self._launches("terms", points, draws, list(map(self._start, points, starts)))
        is_warm = np.array([start is not None for start in starts])
        has_failed = ~result.is_finite | result.diagnostics.is_unsound.any(axis=1)
        if not len(failed := np.flatnonzero(is_warm & has_failed)):
            return result
        # A warm start from other parameters may be what went wrong.
        again = self(points[failed], draws[failed], [None] * len(failed))
        helps = again.is_finite & ~(
            result.is_finite[failed] & (result.values[failed] > again.values)
        )
        order = np.arange(len(points))
        order[failed[helps]] = len(points) + np.flatnonzero(helps)
        return join([result, again]).rows(order)

    def replicate(self, point: np.ndarray, count: int) -> Evaluations:
        count = 1 if self.estimator.is_exact else count
        start = self._start(point, self.warm_start)
        return self(np.tile(point, (count, 1)), starts=[start] * count)

    def replicate_values(self, point: np.ndarray, count: int) -> np.ndarray:
        """Values cost less than scores, to compile and to run."""
        points, draws = np.tile(point, (count, 1)), self.ledger.fresh_draws(count)
        return self._launches("value", points, draws, [self._start(point, self.warm_start)] * count)
