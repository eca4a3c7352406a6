"""Evaluations of the log-likelihood and its score, in unconstrained coordinates."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from qngp_jax.data.prepare import Series
from qngp_jax.filters import devices, noise, ragged
from qngp_jax.filters.devices import Detail, Evaluation
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.timeline import Rows, stacked, take
from qngp_jax.identify.parameterisation import Parameterisation
from qngp_jax.identify.priors import Prior
from qngp_jax.identify.progress import Ledger
from qngp_jax.policy.estimator import Estimator
from qngp_jax.programs import kept, staging
from qngp_jax.programs.tracing import without_constants


class Problem(NamedTuple):
    """All that a fit holds constant."""

    parameterisation: Parameterisation
    held: np.ndarray  # every element's value, of which the fixed ones are used
    series: list[Series]
    prior: Prior | None
    seed: np.ndarray
    mesh: Mesh | None
    slopeless: tuple[int, ...] = ()  # free coordinates that have no score

    @property
    def dtype(self) -> Any:
        return jnp.result_type(float)

    @property
    def is_free(self) -> np.ndarray:
        """For each element."""
        is_free = np.ones(len(self.held), bool)
        is_free[list(self.parameterisation.held)] = False
        return is_free

    def params(self, free: np.ndarray) -> Any:
        return self.parameterisation.to_tree(self.parameterisation.to_values(free, self.held))


class Evaluations(NamedTuple):
    """One row for each point. Gradients point uphill, and include the prior."""

    log_likelihoods: Any  # by series
    scores: Any  # by series
    stretch_values: Any  # by series and stretch of time
    stretch_scores: Any  # likewise
    acts_later: Any  # for each coordinate, whether any of its score comes after the first state
    residuals: Any  # for each group, by series and row, if they came at no cost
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


def elements(tree: Any, num_axes: int) -> np.ndarray:
    """The leaves side by side, after their leading axes."""
    leaves = [np.reshape(leaf, (*leaf.shape[:num_axes], -1)) for leaf in jax.tree.leaves(tree)]
    return np.concatenate(leaves, axis=-1, dtype=float)


def _by_stretch(terms: np.ndarray, width: int) -> np.ndarray:
    """Sums (rows, series, time, ...) over stretches of time."""
    return np.add.reduceat(terms, np.arange(0, terms.shape[2], width), axis=2)


def _squares(terms: np.ndarray) -> np.ndarray:
    rows = terms.reshape(len(terms), math.prod(terms.shape[1:3]), terms.shape[3])
    # What the filter's own precision would lose says nothing, and its inverse would be a vast step.
    squares = rows.mT @ rows
    return np.where(np.abs(squares) < np.finfo(jnp.result_type(float)).tiny, 0, squares)


def _long_run_variance(terms: np.ndarray) -> np.ndarray:
    """Neighbouring terms of a smoothed score partly cancel, so they are summed before squaring."""
    _, num_series, length, size = terms.shape
    width = max(1, min(math.isqrt(2 * length), num_series * length // (4 * max(size, 1))))
    return _squares(_by_stretch(terms, width))


def summarised(problem: Problem, found: Evaluation, length: int, slopes: np.ndarray) -> Evaluations:
    """`slopes` are those of the elements by the free coordinates. Without the prior."""
    assert found.score is not None
    # The score of a fixed parameter may be NaN, as at a variance of zero.
    is_free = problem.is_free
    values, slopes = found.terms[:, :, :length].astype(float), slopes[:, is_free]
    by_row, rest = elements(found.score.by_row, 3)[:, :, :length], elements(found.score.rest, 2)
    terms = np.concatenate([by_row, rest[:, :, None]], axis=2)[..., is_free] @ slopes[:, None]
    log_likelihoods, scores, outer_products = values.sum(axis=2), terms.sum(axis=2), _squares(terms)
    rounding = 4 * np.finfo(problem.dtype).eps * np.abs(values).sum(axis=(1, 2))
    return Evaluations(
        log_likelihoods,
        scores,
        _by_stretch(values, math.isqrt(length)),
        _by_stretch(terms[:, :, :length], math.isqrt(length)),
        terms[:, :, :length].any(axis=(1, 2)),
        [found.residuals],
        log_likelihoods.sum(axis=1),
        np.linalg.norm(found.diagnostics.value_error, axis=1) + rounding,
        scores.sum(axis=1),
        outer_products,
        _long_run_variance(terms) + 0.02 * outer_products,
        found.diagnostics,
        np.full(len(values), None),
    )


def _together(groups: Sequence[ragged.Group], parts: list[Evaluations]) -> Evaluations:
    """Of all the series, from those of each group."""
    if len(parts) == 1:
        return parts[0]
    each, found = Evaluations(*zip(*parts, strict=True)), {}
    for name in ("log_likelihoods", "scores", "diagnostics"):
        found[name] = jax.tree.map(lambda *a: ragged.in_columns(groups, a), *getattr(each, name))
    for name in ("stretch_values", "stretch_scores"):  # end to end, as if of one series
        flat = [own.reshape(len(own), 1, -1, *own.shape[3:]) for own in getattr(each, name)]
        found[name] = np.concatenate(flat, axis=2)
    for name in ("values", "gradients", "outer_products", "informations"):
        found[name] = sum(getattr(each, name))
    found |= {"residuals": sum(each.residuals, []), "acts_later": np.any(each.acts_later, axis=0)}
    return parts[0]._replace(**found, value_errors=np.linalg.norm(each.value_errors, axis=0))


@dataclasses.dataclass(frozen=True)
class Objective:
    problem: Problem
    estimator: Estimator
    groups: list[ragged.Group]  # the series as the estimator's filter takes them
    ledger: Ledger
    warm_start: Any = None

    @classmethod
    def of(cls, problem: Problem, estimator: Estimator, ledger: Ledger) -> "Objective":
        found = cls(
            problem, estimator, estimator.filter.groups(problem.series, problem.held), ledger
        )
        return found._with_rows(lambda rows: rows._replace(is_free=rows.is_free & problem.is_free))

    def _with_rows(self, change: Callable[[Rows], Rows]) -> "Objective":
        groups = [group._replace(rows=change(group.rows)) for group in self.groups]
        return dataclasses.replace(self, groups=groups)

    @property
    def is_bounded(self) -> np.ndarray:
        return self.problem.parameterisation.is_bounded

    @property
    def num_steps(self) -> int:
        return int(sum(np.sum(group.rows.length) for group in self.groups))

    @property
    def _is_driven(self) -> bool:
        return all(devices.is_driven(own.rows, self.problem.mesh) for own in self.groups)

    def random(self) -> np.random.Generator:
        return np.random.default_rng([*self.problem.seed, *self.ledger.fresh_draws(1)])

    def using(self, estimator: Estimator) -> "Objective":
        start = None if self.warm_start is None else estimator.filter.adopted(self.warm_start)
        return dataclasses.replace(self.of(self.problem, estimator, self.ledger), warm_start=start)

    def shortened(self, share: float) -> "Objective":
        """For that share of each series' rows, from the first."""
        return self._with_rows(
            lambda rows: rows.ending_at(np.ceil(share * rows.length).astype(np.int32))
        )

    def tempered(self, power: float) -> "Objective":
        """With the observation density raised to a power. Below one, filters keep track."""
        if power == 1 or not self.estimator.filter.can_be_tempered:
            return self
        return self._with_rows(lambda rows: rows._replace(power=np.full_like(rows.power, power)))

    def _for_each(self, job: Any, params: Any, draws: Any, starts: Any, **how: Any) -> Any:
        """The results of each group, and for each point the next warm starts of all of them."""
        filter, mesh, found = self.estimator.filter, self.problem.mesh, []
        for i, group in enumerate(self.groups):
            seeds = noise.varied(group.seed(self.problem.seed), draws)
            warm = starts and [start[i] for start in starts]
            found.append(
                devices.for_each(job, filter, params, group.rows, seeds, warm, mesh, **how)
            )
        results, warm = zip(*found, strict=True)
        return results, list(zip(*warm, strict=True))

    def _start(self, point: np.ndarray, start: Any) -> Any:
        if start is not None or not self.estimator.filter.takes_warm_start:
            return start
        with staging.on_host(), np.errstate(all="ignore"):
            params = take(self.problem.params(point), None)
            return self._for_each(devices.warm_start, params, np.zeros(1, int), None)[1][0]

    def _launch(
        self, points: np.ndarray, draws: Any, starts: list[Any], detail: Detail, audited: bool
    ) -> Any:
        """`Evaluations`, or for the detail "value" the log prior and each group's terms."""
        problem, layout = self.problem, self.problem.parameterisation
        values, slopes = layout.many_values_and_slopes(points, problem.held)
        params, how = layout.to_tree(values), {"detail": detail, "audited": audited}
        warm = starts if self.estimator.filter.takes_warm_start else None
        found, warm = self._for_each(devices.evaluate, params, draws, warm, **how)
        prior: Any = np.zeros(len(points))
        pull: Any = np.zeros(values.shape)
        if problem.prior is not None:
            each = [problem.prior.value_and_slope(take(params, i)) for i in range(len(points))]
            prior, pull = stacked(each)
            pull = elements(pull, 1)
        if detail == "value":
            return prior, [own.terms for own in found]
        parts = [
            summarised(problem, own, group.rows.length.max(), slopes)
            for own, group in zip(found, self.groups, strict=True)
        ]
        result, is_free = _together(self.groups, parts), problem.is_free
        pull = (pull[:, None, is_free] @ slopes[:, is_free])[:, 0]
        result = result._replace(values=result.values + prior, gradients=result.gradients + pull)
        for row, start in enumerate(warm):
            result.warm_starts[row] = start if jax.tree.leaves(start) else None
        return result

    def prepare(self, point: np.ndarray) -> None:
        """Compiles what an evaluation needs, the first time that this process meets it."""

        def evaluate() -> None:
            with staging.on_host(), np.errstate(all="ignore"):
                self._launch(
                    point[None], np.zeros(1, int), [self._start(point, None)], "terms", True
                )

        filter = without_constants(self.estimator.filter)[0]
        shapes = tuple(group.rows.moments.t.shape for group in self.groups)
        key = filter, shapes, self.problem.mesh, self.problem.dtype
        kept.remembered(filter.model, key, lambda: staging.rehearse(evaluate))

    def _launches(self, points: np.ndarray, draws: Any, starts: list[Any], *how: Any) -> Any:
        size, parts = devices.launch_size(len(points), self.problem.mesh), []
        size = min(size, 2) if self.ledger.deadline < math.inf and not self.problem.mesh else size
        for rows in (slice(first, first + size) for first in range(0, len(points), size)):
            self.ledger.check_time()
            with staging.on_host(), np.errstate(all="ignore"):
                parts.append(self._launch(points[rows], draws[rows], starts[rows], *how))
            self.ledger.count(len(draws[rows]))
        return join(parts)

    def __call__(
        self,
        points: Any,
        draws: Any = None,
        starts: Sequence[Any] | None = None,
        audited: bool = False,
    ) -> Evaluations:
        """Rows with the same draw share their random numbers. By default each has its own.

        Only `audited` ones say in their diagnostics whether the score's assumptions hold.
        """
        points = np.asarray(points, float)
        draws = self.ledger.fresh_draws(len(points)) if draws is None else np.asarray(draws)
        starts = [self.warm_start] * len(points) if starts is None else starts
        warm = list(map(self._start, points, starts))
        # In one program with the rest, leaving out the audits would compile all of it again.
        audited |= not self._is_driven
        result = self._launches(points, draws, warm, "terms", audited)
        is_warm = np.array([start is not None for start in starts])
        has_failed = ~result.is_finite | result.diagnostics.is_unsound.any(axis=1)
        if not len(failed := np.flatnonzero(is_warm & has_failed)):
            return result
        # A warm start from other parameters may be what went wrong.
        again = self(points[failed], draws[failed], [None] * len(failed), audited)
        helps = again.is_finite & ~(
            result.is_finite[failed] & (result.values[failed] > again.values)
        )
        order = np.arange(len(points))
        order[failed[helps]] = len(points) + np.flatnonzero(helps)
        return join([result, again]).rows(order)

    def replicate(self, point: np.ndarray, count: int) -> Evaluations:
        count = 1 if self.estimator.is_exact else count
        start = self._start(point, self.warm_start)
        return self(np.tile(point, (count, 1)), starts=[start] * count, audited=True)

    def _terms(self, points: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        starts, draws = [self._start(near, self.warm_start)], self.ledger.fresh_draws(len(points))
        return self._launches(points, draws, starts * len(points), "value", False)

    def values(self, points: np.ndarray, near: np.ndarray) -> np.ndarray:
        """They cost less than scores, to compile and to run. Any warm start is for `near`."""
        prior, terms = self._terms(points, near)
        return sum(own.sum(axis=(1, 2), dtype=float) for own in terms) + prior

    def slopes_by_row(self, point: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
        """For each series, the central difference of each row's term along each row of `steps`."""
        sides = (self._terms(point + side * steps, point)[1] for side in (1, -1))
        slopes = [(a.astype(float) - b).transpose(1, 2, 0) / 2 for a, b in zip(*sides, strict=True)]
        pairs = zip(ragged.by_series(self.groups, slopes), self.problem.series, strict=True)
        return [own[: len(series.y)] for own, series in pairs]

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Values, without their scores if leaving those out compiles nothing."""
        estimator = self.estimator
        if self._is_driven and estimator.is_exact and not estimator.filter.takes_warm_start:
            return self.values(points, points[0])
        return self(points).values

    def warmed(self, point: np.ndarray) -> "Objective":
        return dataclasses.replace(self, warm_start=self._start(point, self.warm_start))
