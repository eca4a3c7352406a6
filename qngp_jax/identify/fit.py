"""From a model and data to an estimate with standard errors, in one call."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from qngp_jax import _checks
from qngp_jax._arrays import Static
from qngp_jax._progress import progress_bar
from qngp_jax.analysis.slopes import about_no_slope, slopeless_leaves
from qngp_jax.data import guessing
from qngp_jax.data.prepare import Prepared, prepare
from qngp_jax.filters import devices, diagnosis, noise
from qngp_jax.identify import phases
from qngp_jax.identify.kept_data import sealed
from qngp_jax.identify.objective import Ledger, Objective, Prior, Problem
from qngp_jax.identify.parameterisation import Parameterisation, fixed_names, parameterise
from qngp_jax.identify.progress import Progress
from qngp_jax.identify.result import FitResult, FitTrace, as_params
from qngp_jax.identify.state import FitState, Request
from qngp_jax.identify.uncertainty import monte_carlo
from qngp_jax.identify.verdict import verdict
from qngp_jax.model.constraints import Names, check_params
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.pinned import pinned
from qngp_jax.model.traced import abstract_arguments
from qngp_jax.policy import choose
from qngp_jax.programs import staging
from qngp_jax.programs.tracing import Traced


def _traced_prior(log_prior: Callable[[Any], Any] | None, data: Prepared) -> Prior | None:
    if log_prior is None:
        return None
    if not callable(log_prior):
        raise TypeError("`log_prior` must be a function from the parameters to a log density.")
    examples = abstract_arguments(data.params, None)[:1]
    traced = Traced(lambda params: log_prior(data.static.joined(params)), examples, log_prior)
    return Prior(data.model, traced)


def _free_without_slope(data: Prepared, parameterisation: Parameterisation) -> list[str]:
    names, held = Names(data.params), set(parameterisation.held)
    leaves = slopeless_leaves(data).values()
    return [name for name in leaves if not held.issuperset(names.find("params", name))]


def _result(state: FitState, static: Static, stuck: list[str], **kept: Any) -> FitResult:
    objective, found = state.objective, verdict(state)
    problem, parameterisation = objective.problem, objective.problem.parameterisation
    visited = np.array(
        [parameterisation.to_values(point, problem.held) for point, _ in state.history]
    )
    trace = FitTrace(
        parameterisation.to_tree(visited.reshape(len(visited), len(found.values))),
        np.array([value for _, value in state.history]),
    )
    value, error = (trace.log_likelihood[-1] if state.history else np.nan), np.inf
    if state.replicates is not None:
        value, error = monte_carlo.pooled_log_likelihood(state.replicates.log_likelihoods)
    if stuck:
        found.warnings.insert(0, f"Not converged, and held at the start: {about_no_slope(stuck)}")
    gaps = (np.isnan(one.y).reshape(len(one.y), -1).all(axis=1) for one in problem.series)
    return FitResult(
        params=static.joined(as_params(parameterisation, found.values)),
        stderr=as_params(parameterisation, np.sqrt(np.diag(found.covariance))),
        monte_carlo_error=as_params(parameterisation, found.monte_carlo_errors),
        covariance=found.covariance,
        log_likelihood=float(value),
        log_likelihood_error=error,
        converged=bool(state.converged) and not stuck,
        warnings=tuple(found.warnings),
        num_observations=int(sum(np.sum(~rows) for rows in gaps)),
        num_iterations=len(state.history),
        num_evaluations=objective.ledger.num_evaluations,
        start_log_likelihoods=state.start_values,
        trace=trace,
        _layout=parameterisation,
        _is_exact=objective.estimator.is_exact,
        _spread=found.spread and tuple(found.spread),
        _key_data=problem.seed,
        **objective.estimator.settings(),
        **kept,
    )


def fit(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
    by: Any = None,
    method: str = "auto",
    num_particles: int | None = None,
    fixed: Any = None,
    num_starts: int = 1,
    log_prior: Callable[[Any], Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 1000,
    tolerance: float | None = None,
    stderr: bool = True,
    score: str = "auto",
    discount: float = 1.0,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Fits a state-space model by maximum likelihood. An interrupt returns the estimate so far.

    Args:
      model: a `StateSpaceModel`.
      params: the start: any pytree, strictly inside the model's constraints.
      y: observations with time along the first axis and NaN in gaps, or a list of such series.
      key: a random key.
      inputs: one row for each observation, or a list with the inputs of each series.
      by: for a long table, the column that says which series each row belongs to.
      method: "kalman", "finite", "lookahead" or "bootstrap", as in `log_likelihood`. "auto" is
        the cheapest that is accurate for this model and data. Given `score`, `discount` or a
        `proposal` it is "bootstrap", and given `num_particles` it uses particles.
      num_particles: the size of the filter. By default 64 (look-ahead) or 1,024 (bootstrap, and
        simulators of counts), raised fourfold while its error is too large, up to 65,536 or about
        5·10⁷ particle-steps, substeps included.
      fixed: names to hold at their start, such as ["phi", "A[0,1]"], or a dict of values.
      num_starts: with more than one, the rest are scattered around `params`, and the best goes on.
      log_prior: a function of the parameters, added to the log-likelihood. The estimate is
        then a posterior mode on your scale.
      optimizer: any optax optimiser, in place of `qngp`. It minimises the negative
        log-likelihood over a vector of the unconstrained parameters.
      max_iterations: the most steps of the optimiser.
      tolerance: how far below its maximum the log-likelihood at the estimate may lie, on average,
        because the filter is random. By default 0.01, which is about a seventh of a standard
        error. Beyond three parameters it grows as the root of their number.
      stderr: False measures the curvature only roughly, and gives no standard errors.
      score: how the bootstrap filter estimates the gradient, as in `log_likelihood`. "auto"
        chooses by the measured noise.
      discount: below 1.0, gives that gradient less spread and some bias.
      resample_below: resample when the effective share of particles falls below this.
      resampling: "systematic", "stratified" or "multinomial".
      mesh: a `jax.sharding.Mesh` over which to spread starts, series and replicates.
      progress: whether to show a progress bar. By default, in a terminal or a notebook.

    Returns:
      The estimate with its standard errors, from which to filter, smooth and forecast.

    Examples:
      >>> fit = qn.fit(model, {"q": 1.0, "r": 1.0}, y, key=key)
      >>> print(f"r = {fit.params['r']:.1f} ± {fit.stderr['r']:.1f}", fit.converged)
      r = 0.9 ± 0.1 True
    """
    if _checks.is_traced(params, y, key, inputs):
        raise TypeError(
            "qn.fit decides as it goes, so it cannot run under jit, vmap or grad. Call it in a "
            "Python loop, or use qn.minimize on qn.log_likelihood."
        )
    model = pinned(model)
    params = guessing.completed(model, params, y, inputs, by)
    # Not strict, since a probe may move one element of a covariance alone.
    data = prepare(model, params, y, inputs, by=by, is_strict=False)
    parameterisation, held = parameterise(data.params, model.constraints, fixed)
    data = data._replace(params=parameterisation.to_tree(held))
    if stuck := _free_without_slope(data, parameterisation):
        fixed = [*fixed_names(fixed), *stuck]
        parameterisation, held = parameterise(data.params, model.constraints, fixed)
    check_params(data.params, model.constraints)
    diagnosis.refuse_asymmetry(data.model, data.with_mean_effects(data.params), data.series[0])
    options = choose.Options(method, num_particles, resample_below, resampling, score, discount)
    _checks.in_range("tolerance", tolerance, 0, math.inf, "()")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError("`optimizer` must be an optax optimiser, such as optax.adam(0.02).")
    start = parameterisation.to_free(held)
    request = Request(
        start,
        _checks.positive_integer("num_starts", num_starts),
        optimizer,
        _checks.positive_integer("max_iterations", max_iterations),
        tolerance or 0.01 * math.sqrt(max(1, len(start) / 3)),
        stderr,
    )
    estimator = choose.for_fit(data, options, parameterisation.held)
    estimator.filter.check_memory(max(len(series.y) for series in data.series), True)
    prior, mesh = _traced_prior(log_prior, data), devices.check_mesh(mesh)
    problem = Problem(parameterisation, held, data.series, prior, noise.seed_of(key), mesh)

    # A trial point that overflows is rejected.
    with (
        progress_bar(progress, desc="starting", unit=" filters") as bar,
        np.errstate(over="ignore", invalid="ignore"),
        staging.announcing((line := Progress(bar)).compiling),
    ):
        ledger = Ledger(line.count, line.announce)
        state = FitState.begin(request, Objective.of(problem, estimator, ledger))
        try:
            state = phases.run(state)
        except KeyboardInterrupt:
            state = ledger.checkpoint.but(converged=None)
        resamples = {"resample_below": options.resample_below, "resampling": resampling}
        kept = {"_model": model, "_data": sealed(y, inputs, by), "_resamples": resamples}
        result = _result(state, data.static, stuck, **kept)
    for message in result.warnings:
        _checks.warn(message)
    return result
