"""Separate fits of many series.

With an exact filter they climb together, in one batch. A series whose top is not plainly a maximum,
on its boundary or not, then gets a whole fit of its own, as each does with particles.
"""

import contextlib
import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks, _narrowing
from qngp_jax._progress import progress_bar
from qngp_jax.data import groups, guessing, tables
from qngp_jax.data.prepare import Prepared, prepare
from qngp_jax.filters import devices
from qngp_jax.filters.frames import BySeries
from qngp_jax.filters.ragged import Group, of_like_length
from qngp_jax.filters.timeline import Rows, take
from qngp_jax.identify import fitting, kept_data, progress
from qngp_jax.identify.climbers import batch
from qngp_jax.identify.climbers.base import Climber
from qngp_jax.identify.estimate import Estimate, FitTrace
from qngp_jax.identify.fitting import Settings
from qngp_jax.identify.objective import Objective, Problem, elements, summarised
from qngp_jax.identify.parameterisation import parameterise
from qngp_jax.identify.result import FitResult
from qngp_jax.identify.search import tuning
from qngp_jax.identify.state import FitState
from qngp_jax.identify.uncertainty.information import Information
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.pinned import pinned
from qngp_jax.policy import choose
from qngp_jax.policy.estimator import Estimator
from qngp_jax.programs import staging

WIDTH = 64  # series in one launch
FEWEST = 8  # for which a batch is worth compiling
LONGEST = 2048  # rows, beyond which the host's share of a fit is small


@staging.program
def _evaluated(filter: Any, params: Any, panel: Rows) -> devices.Evaluation:
    def one(params: Any, rows: Rows) -> Any:
        how: Any = {"detail": "terms", "audited": False}
        return jax.tree.map(
            jnp.asarray, devices.evaluate(filter, params, rows, None, None, **how)[0]
        )

    axes = Rows._make(None if name == "count" else 0 for name in Rows._fields)
    return jax.vmap(one, (0, axes))(params, panel)


@dataclasses.dataclass
class _Batch:
    problem: Problem
    estimator: Estimator
    panel: Rows
    counts: np.ndarray  # of each series' evaluations

    def run(self, which: np.ndarray, points: np.ndarray) -> tuple[devices.Evaluation, np.ndarray]:
        layout = self.problem.parameterisation
        values, slopes = layout.many_values_and_slopes(points, self.problem.held)
        # Series of like lengths share a launch, which runs to the longest.
        order = np.argsort(self.panel.length[which], kind="stable")
        launches = np.pad(order, (0, -len(order) % WIDTH), "edge").reshape(-1, WIDTH)

        def launch(own: np.ndarray) -> Any:
            rows = take(self.panel, which[own])
            rows = rows._replace(count=None if rows.count is None else rows.count.max())
            return jax.device_get(
                _evaluated(self.estimator.filter, layout.to_tree(values[own]), rows)
            )

        with staging.on_host():
            found = list(staging.side_by_side(launch, list(launches)))
        np.add.at(self.counts, which, 1)
        return jax.tree.map(lambda *own: np.concatenate(own)[np.argsort(order)], *found), slopes

    def __call__(self, which: np.ndarray, points: np.ndarray) -> Any:
        (found, slopes), is_free = self.run(which, points), self.problem.is_free
        assert found.score is not None
        terms = np.hstack([elements(found.score.by_row, 2), elements(found.score.rest, 1)[:, None]])
        terms = terms[..., is_free] @ slopes[:, is_free]
        values = np.where(
            found.diagnostics.is_unsound, np.nan, found.terms.sum(axis=1, dtype=float)
        )
        return values, terms.sum(axis=1), np.nan_to_num(terms.mT @ terms, posinf=0, neginf=0)


def _part(data: Prepared, i: int) -> Prepared:
    own = {name: getattr(data, name)[i : i + 1] for name in ("series", "dates", "ids", "tables")}
    return data._replace(**own, is_panel=False)


def _together(model: Any, starts: list[Any], held: list[Any], key: Any, settings: Settings) -> Any:
    """The estimates of those series whose tops are clear, by their places."""
    y, inputs = map(list, zip(*held, strict=True))
    data = prepare(model, starts[0], y, None if inputs[0] is None else inputs, is_strict=False)
    data, problem = fitting.posed(model, data, key, settings)
    layout = problem.parameterisation
    estimator = choose.for_fit(data, settings.for_filter, layout.held)
    is_plain = estimator.filter.is_differentiable and not estimator.needs_witnesses
    is_plain &= len(data.series) == len(held)
    each = [
        problem.held
        if own is starts[0]
        else parameterise(own, model.constraints, settings.fixed)[1]
        for own in starts
    ]
    is_plain &= not np.ptp(each, axis=0)[~problem.is_free].any() and bool(layout.free)
    if not is_plain:
        return {}
    panel, points = (
        estimator.filter.panel(data.series, problem.held),
        np.array(list(map(layout.to_free, each))),
    )
    evaluate = _Batch(problem, estimator, panel, np.zeros(len(held), int))
    tops = batch.climb(evaluate, points, layout.is_bounded, 8 * np.finfo(problem.dtype).eps)
    which, found = np.flatnonzero(tops.is_clear), {}
    last, slopes = evaluate.run(which, tops.points[which]) if len(which) else (None, ())
    for place, i in enumerate(which.tolist()):
        own, point, ends = _part(data, i), tops.points[i], tops.ends[i]
        alone, none = problem._replace(series=own.series), np.zeros((len(point), 0))
        seen: Any = take(last, (slice(place, place + 1), None))
        ledger = progress.Ledger(num_evaluations=int(evaluate.counts[i]))
        flat = np.eye(len(point))[:, ends != 0]
        state = FitState(
            settings.request(points[i]),
            Objective(
                alone, estimator, [Group(take(panel, slice(i, i + 1)), np.zeros(1, int))], ledger
            ),
            Climber(point, np.column_stack([tops.axes[i], flat]), point),
            tuple(tops.history[i]),
            replicates=summarised(
                alone, seen, len(own.series[0].y), np.asarray(slopes[place])[None]
            ),
            information=Information(tops.axes[i], flat, none, 0.0, False, point, 0.0),
            level_ends=dict(enumerate(ends.tolist())),
            converged=True,
        )
        state = state.but(approximation=tuning.approximation(state))
        kept = {
            "_data": kept_data.sealed(y[i], inputs[i], None),
            "_options": settings.stored(each[i]),
        }
        found[i] = fitting.concluded(state, own, settings, _model=model, **kept)
    return found


def _failed(like: Estimate, error: Exception) -> Estimate:
    unknown = jax.tree.map(lambda leaf: np.nan * leaf, like.stderr)
    blank: dict[str, Any] = dict.fromkeys(("_spread", "_data", "_residuals", "_digest"))
    blank |= dict.fromkeys(("params", "stderr", "monte_carlo_error"), unknown)
    blank |= dict.fromkeys(("log_likelihood", "log_likelihood_error"), np.nan)
    blank |= dict.fromkeys(("num_iterations", "num_evaluations"), 0)
    return dataclasses.replace(
        like,
        **blank,
        covariance=np.nan * like.covariance,
        converged=False,
        warnings=(f"Not converged: this series was not fitted. {error}",),
        num_observations=1,
        trace=FitTrace(take(like.trace.params, slice(0)), np.zeros(0)),
    )


def _each_series(y: Any, inputs: Any, by: Any) -> tuple[list[Any], list[Any]]:
    """Each one's observations and inputs, and its id."""
    ids = None
    if by is not None:
        y, inputs, _ = groups.grouped(
            by, tables.opened("y", y), tables.opened("inputs", inputs), None
        )
        ids = [jax.tree.leaves(own)[0].series for own in y]
    elif isinstance(y, Mapping):
        ids = list(y)
        if isinstance(inputs, Mapping) and set(inputs) == set(y):
            inputs = [inputs[name] for name in y]
        y = list(y.values())
    elif isinstance(y, np.ndarray | jax.Array) and y.ndim > 1:
        y = list(np.asarray(y))
    if not isinstance(y, list | tuple) or not y or any(map(tables.is_single, y)):
        raise TypeError("`y` must be a list or a dict of series, or a long table with `by`.")
    is_each = isinstance(inputs, list | tuple) and not any(map(tables.is_single, inputs))
    if is_each and len(inputs) != len(y):
        raise ValueError(
            f"`y` holds {len(y)} series but `inputs` {len(inputs)}. Give one for each."
        )
    inputs = inputs if is_each else [inputs] * len(y)
    return list(zip(y, inputs, strict=True)), ids or [None] * len(y)


def _ordinary_length(y: Any) -> int:
    """Its rows, or zero if it cannot be read and so would spoil the reading of a batch."""
    try:
        own = jax.tree.leaves(
            tables.opened("y", y) if not isinstance(y, list) else tables.read("y", y)
        )
        numbers = [np.asarray(t.values, float) for t in own if t.columns is None]
    except (TypeError, ValueError, AttributeError):
        return 0
    return len(own[0]) * all(np.isfinite(a).any() and not np.isinf(a).any() for a in numbers)


def _in_batches(model: Any, params: Any, held: list[Any], key: Any, settings: Settings) -> Any:
    """Yields places and estimates. Series of like lengths share a batch."""
    starts, lengths = {}, np.array([_ordinary_length(y) for y, _ in held])
    for i in np.flatnonzero((lengths > 1) & (lengths <= LONGEST)).tolist():
        with contextlib.suppress(TypeError, ValueError):
            starts[i] = guessing.completed(model, params, held[i][0], held[i][1], None)
    places = np.array(list(starts), int)
    for group in (places[own].tolist() for own in of_like_length(lengths[places])):
        found = {}
        with (
            contextlib.suppress(TypeError, ValueError, _narrowing.TooCoarse),
            _narrowing.insisting(),
            np.errstate(all="ignore"),
        ):
            if len(group) >= FEWEST:
                own = [starts[i] for i in group], [held[i] for i in group]
                found = _together(model, *own, key, settings)
        yield from ((group[place], estimate) for place, estimate in found.items())


def fit_each(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
    by: Any = None,
    **options: Any,
) -> list[FitResult]:
    """Fits each of many series by itself. With an exact filter, that is far quicker than a loop.

    A series that cannot be fitted gets NaN, and the reason in its `warnings`. One warning sums up.

    Args:
      model: a `StateSpaceModel`.
      params: the start for all of them, as for `fit`.
      y: a list or a dict of series, an array with one in each row, or a long table.
      key: a random key.
      inputs: a list with those of each series, or the same for all.
      by: for a long table, the column that says which series each row belongs to.
      **options: passed to `fit`, such as `fixed`. `max_seconds` is for all the fits together.

    Returns:
      A result for each series. Its `id` is that of `by`, or its key in a dict. The list's
      `to_frame()` gives all the estimates in one table.

    Examples:
      >>> [one.converged for one in qn.fit_each(model, params, [y[:50], y[50:]], key=key)]
      [True, True]
    """
    (held, ids), settings = _each_series(y, inputs, by), Settings.of(options)
    model, deadline = pinned(model, settings.log_prior), progress.deadline_of(settings.max_seconds)
    key, found, errors = _checks.typed_key(key), dict[int, Estimate](), dict[int, Exception]()
    is_usual = (
        settings.num_starts == 1
        and settings.stderr != "robust"
        and settings.max_iterations >= batch.MOST_STEPS
    )
    is_usual &= all(own is None for own in (settings.log_prior, settings.optimizer, settings.mesh))
    try:
        found.update(_in_batches(model, params, held, key, settings) if is_usual else ())
        with progress_bar(
            settings.progress, total=len(held), initial=len(found), unit=" fits"
        ) as bar:
            for i in (i for i in range(len(held)) if i not in found):
                if (left := deadline - time.monotonic()) <= 0:
                    raise progress.OutOfTime
                own = options | {"progress": False, "max_seconds": None if left == np.inf else left}
                try:
                    found[i] = fitting.estimated(
                        model, params, held[i][0], jax.random.fold_in(key, i), held[i][1], **own
                    )
                except (TypeError, ValueError) as error:
                    errors[i] = error
                if i in found and found[i]._was_cut_short:
                    break
                bar.update()
    except KeyboardInterrupt:
        if not found:
            raise
    if not found:
        raise next(iter(errors.values()))
    like, stopped = next(iter(found.values())), Exception("The fits were cut short before it.")
    results = [found.get(i) or _failed(like, errors.get(i, stopped)) for i in range(len(held))]
    if doubted := [i for i, own in enumerate(results) if own.warnings]:
        first = min(doubted, key=lambda i: results[i].converged)
        _checks.warn(
            f"{len(doubted)} of {len(held)} fits have `warnings`, and "
            f"{sum(not own.converged for own in results)} did not converge. That of series "
            f"{first if ids[first] is None else ids[first]!r}: {results[first].warnings[0]}"
        )
    pairs = zip(results, ids, strict=True)
    return BySeries(FitResult(**vars(own) | {"id": label}) for own, label in pairs)
