"""What lies around a fit's phases: reading its arguments, and putting its estimate together."""

import dataclasses
import hashlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from qngp_jax import _checks, _narrowing
from qngp_jax._arrays import split_static
from qngp_jax.analysis.slopes import slopeless_leaves
from qngp_jax.data import guessing
from qngp_jax.data.prepare import Prepared, prepare
from qngp_jax.filters import devices, diagnosis, noise, ragged
from qngp_jax.identify import kept_data, phases, priors, progress
from qngp_jax.identify.estimate import Estimate, FitTrace, as_params
from qngp_jax.identify.objective import Objective, Problem
from qngp_jax.identify.parameterisation import flat_values, parameterise
from qngp_jax.identify.state import FitState, Request
from qngp_jax.identify.uncertainty import monte_carlo, residual_checks
from qngp_jax.identify.verdict import verdict
from qngp_jax.model.constraints import Names, check_params
from qngp_jax.model.pinned import pinned
from qngp_jax.policy import choose

ROBUST = "The standard errors are robust to correlated noise, and to noise of another kind."
BY_VALUES = "The score was of no use, so the estimate and its errors come from values alone."
FURTHEST = 12.0  # in a logit, which float32 can still tell from its end


class Settings(NamedTuple):
    """The arguments of `fit` beside its model, start, data and key."""

    method: str = "auto"
    num_particles: int | None = None
    resample_below: float = 0.5
    resampling: str = "systematic"
    score: str = "auto"
    discount: float = 1.0
    num_starts: int = 1
    max_iterations: int = 1000
    tolerance: float | None = None
    stderr: bool | str = True
    # These are not stored with the estimate.
    fixed: Any = None
    log_prior: Any = None
    optimizer: Any = None
    mesh: Any = None
    progress: bool | None = None
    max_seconds: float | None = None

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Settings":
        for name in set(options) - set(cls._fields):
            raise TypeError(f"qn.fit has no option {name!r}. Its options are {cls._fields}.")
        return cls(**options)

    @property
    def for_filter(self) -> choose.Options:
        return choose.Options(*self[:6])

    def request(self, start: np.ndarray) -> Request:
        _checks.in_range("tolerance", self.tolerance, 0, math.inf, "()")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError("`optimizer` must be an optax optimiser, such as optax.adam(0.02).")
        if isinstance(self.stderr, str) and self.stderr != "robust":
            raise ValueError(f'`stderr` must be True, False or "robust", not {self.stderr!r}.')
        return Request(
            start,
            _checks.positive_integer("num_starts", self.num_starts),
            self.optimizer,
            _checks.positive_integer("max_iterations", self.max_iterations),
            self.tolerance or 0.01 * math.sqrt(max(1, len(start) / 3)),
            bool(self.stderr),
            self.stderr == "robust",
        )

    def stored(self, start: Any) -> dict[str, Any]:
        found = dict(zip(self._fields[:10], self, strict=False))
        return found | {"start": start, "has_prior": self.log_prior is not None}


def posed(model: Any, data: Prepared, key: Any, settings: Settings) -> tuple[Prepared, Problem]:
    """The data come back with the values of `fixed` among their parameters."""
    layout, held = parameterise(data.params, model.constraints, settings.fixed)
    data = data._replace(params=layout.to_tree(held))
    check_params(data.params, model.constraints)
    diagnosis.refuse_asymmetry(data.model, data.with_mean_effects(data.params), data.series[0])
    prior, mesh = priors.traced(settings.log_prior, data, layout), devices.check_mesh(settings.mesh)
    names = Names(data.params)
    flat = {i for name in slopeless_leaves(data).values() for i in names.find("params", name)}
    slopeless = tuple(place for place, i in enumerate(layout.free) if i in flat)
    return data, Problem(layout, held, data.series, prior, noise.seed_of(key), mesh, slopeless)


def about_data(data: Prepared) -> dict[str, Any]:
    """Those fields of an estimate."""
    rows = [np.reshape(one.y, (len(one.y), -1)) for one in data.series]
    values = np.concatenate([own[~np.isnan(own)] for own in rows]).astype(np.float32) + 0
    return {
        "num_observations": int(sum(np.sum(~np.isnan(own).all(axis=1)) for own in rows)),
        "_digest": (hashlib.sha256(np.sort(values).tobytes()).digest(), data.layout.num_diffuse),
    }


def concluded(state: FitState, data: Prepared, settings: Settings, **kept: Any) -> Estimate:
    objective, found = state.objective, verdict(state)
    problem, layout = objective.problem, objective.problem.parameterisation
    visited = np.reshape([own[0] for own in state.history], (len(state.history), len(layout.free)))
    trace = FitTrace(
        layout.to_tree(layout.many_values(visited, problem.held)),
        np.array([value for _, value in state.history]),
    )
    value, error, residuals = trace.log_likelihood[-1] if state.history else np.nan, np.inf, None
    if state.replicates is not None:
        value, error = monte_carlo.pooled_log_likelihood(state.replicates.log_likelihoods)
        if (each := state.replicates.rows(0).residuals)[0] is not None:
            residuals = residual_checks.columns(data, ragged.by_series(objective.groups, each))
    if state.approximation is not None:
        value, error = value + state.approximation[0], state.approximation[1]
    return Estimate(
        params=data.static.joined(as_params(layout, found.values)),
        stderr=as_params(layout, np.sqrt(np.diag(found.covariance))),
        monte_carlo_error=as_params(layout, found.monte_carlo_errors),
        covariance=found.covariance,
        log_likelihood=float(value),
        log_likelihood_error=float(error),
        converged=bool(state.converged),
        warnings=tuple(found.warnings),
        num_iterations=len(state.history),
        num_evaluations=objective.ledger.num_evaluations,
        start_log_likelihoods=state.start_values,
        trace=trace,
        _layout=layout,
        _is_exact=objective.estimator.is_exact,
        _spread=found.spread and tuple(found.spread),
        _key_data=problem.seed,
        _resamples={name: getattr(settings, name) for name in ("resample_below", "resampling")},
        _residuals=residuals,
        _was_cut_short=state.converged is None,
        _remarks=(ROBUST,) * (state.sandwich is not None) + (BY_VALUES,) * bool(state.surface),
        **objective.estimator.settings() | about_data(data) | kept,
    )


def _in_this_precision(model: Any, given: Any, held: Any, key: Any, settings: Settings) -> Estimate:
    (y, inputs, by), model = held, pinned(model, settings.log_prior)
    with progress.ledger(settings.progress, settings.max_seconds) as ledger:
        params = guessing.completed(model, given, y, inputs, by)
        # Not strict, since a probe may move one element of a covariance alone.
        data = prepare(model, params, y, inputs, by=by, is_strict=False)
        if settings.log_prior is None:  # which may have parameters of its own
            guessing.refuse_strays(model, given, data)
        data, problem = posed(model, data, key, settings)
        request = settings.request(problem.parameterisation.to_free(problem.held))
        estimator = choose.for_fit(data, settings.for_filter, problem.parameterisation.held)
        estimator.filter.check_memory(max(len(series.y) for series in data.series), True)
        state = FitState.begin(request, Objective.of(problem, estimator, ledger)).checkpointed()
        try:
            state = phases.run(state)
        except KeyboardInterrupt:
            state = ledger.checkpoint.cut_short()
        start = None if given is None else problem.held
        kept = {"_data": kept_data.sealed(y, inputs, by), "_options": settings.stored(start)}
        return concluded(state, data, settings, _model=model, **kept)


def estimated(
    model: Any, params: Any, y: Any, key: Any, inputs: Any = None, by: Any = None, **options: Any
) -> Estimate:
    """Its warnings are not raised."""
    if _checks.is_traced(params, y, key, inputs):
        raise TypeError(
            "qn.fit decides as it goes, so it cannot run under jit, vmap or grad. Call it in a "
            "Python loop, or use qn.minimize on qn.log_likelihood."
        )
    given = (y, inputs, by), key, Settings.of(options)
    try:
        with _narrowing.insisting():
            return _in_this_precision(model, params, *given)
    except _narrowing.TooCoarse as error:
        message = f"{error} So this fit runs in float64. To say so yourself, {_narrowing.ENABLE}"
    _checks.warn(message)
    moving, static = split_static(params)
    params = static.joined(jax.tree.map(lambda leaf: np.asarray(leaf, float).tolist(), moving))
    with jax.enable_x64():
        found = _in_this_precision(getattr(model, "original", model), params, *given)
    return dataclasses.replace(found, _is_widened=True, _remarks=(*found._remarks, message))


def announced(estimate: Estimate) -> Estimate:
    for message in estimate.warnings:
        _checks.warn(message)
    return estimate


def again(estimate: Estimate, call: dict[str, Any], **changes: Any) -> Estimate:
    """Another fit with the same options. `call` is as from `Estimate._call`."""
    options = dict(estimate._options or {"method": "auto"})
    log_prior = getattr(estimate._model, "log_prior", None)
    for name in ("start", "by", "spans"):
        options.pop(name, None)
    if options.pop("has_prior", False) and log_prior is None:
        raise ValueError(
            "This fit had a `log_prior`, which a pickle does not hold. Call qn.fit with it again."
        )
    given = {name: call[name] for name in ("model", "params", "y", "inputs", "by", "key")}
    given |= {"fixed": estimate._held_names, "log_prior": log_prior, "progress": False}
    given |= {"params": inside(estimate)}
    found = estimated(**options | {"num_starts": 1} | given | changes)
    return dataclasses.replace(found, _is_widened=found._is_widened or estimate._is_widened)


def inside(estimate: Estimate) -> Any:
    """Its parameters, off any boundary onto which they were rounded."""
    layout, values = estimate._layout, flat_values(estimate.params)
    spread = estimate._spread
    point = layout.to_free(layout.made_regular(values)) if spread is None else spread[0]
    most = np.where(layout.is_logit, FURTHEST, np.inf)
    moved = layout.to_values(np.clip(np.nan_to_num(point, neginf=-50), -most, most), values)
    return split_static(estimate.params)[1].joined(layout.to_tree(layout.made_regular(moved)))
