"""From a model and data to an estimate with standard errors, in one call."""

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from tqdm import tqdm

from qngp_jax import _checks
from qngp_jax.identify import diagnostics, noise
from qngp_jax.identify.ascent import Ascent
from qngp_jax.identify.course import Course
from qngp_jax.identify.objective import Given, Objective, Problem, usable
from qngp_jax.identify.parameterisation import parameterise, values_and_slopes
from qngp_jax.identify.result import FitResult, FitTrace, as_params
from qngp_jax.statespace import devices, scores
from qngp_jax.statespace.constraints import check_params
from qngp_jax.statespace.data import prepare, stack
from qngp_jax.statespace.likelihood import Method
from qngp_jax.statespace.model import StateSpaceModel
from qngp_jax.statespace.particles import Sampler


def _errors(course: Course, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance and the Monte Carlo error of every element, on the user's scale."""
    unknown = np.where(slopes.any(axis=1), np.nan, 0)
    monte_carlo, information = unknown, course.information
    basis = course.basis()
    axes = slopes @ basis
    if course.replicates is not None and len(usable(course.replicates).values) > 1:
        newton_steps = usable(course.replicates).gradients @ basis @ axes.T
        monte_carlo = newton_steps.std(axis=0, ddof=1) / math.sqrt(course.climber.num_averaged)
    if information is None or information.is_noisy:
        return np.where(np.outer(unknown != 0, unknown != 0), np.nan, 0), monte_carlo
    covariance = axes @ axes.T
    vague = np.flatnonzero(diagnostics.undetermined(information, slopes))
    covariance[vague, vague] = np.inf
    return covariance, monte_carlo


def _result(ascent: Ascent, messages: list[str]) -> FitResult:
    course, objective = ascent.course, ascent.course.objective
    layout, held = objective.problem.layout, objective.given.held

    def on_user_scale(point: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(part, float) for part in values_and_slopes(layout, point, held)]

    values, slopes = on_user_scale(course.estimate)
    covariance, monte_carlo = _errors(course, slopes)
    visited = np.array([on_user_scale(point)[0] for point, _ in course.history])
    trace = FitTrace(
        layout.to_tree(visited.reshape(len(visited), len(values))),
        np.array([value for _, value in course.history]),
    )
    value, error = (trace.log_likelihood[-1] if course.history else np.nan), np.inf
    if course.replicates is not None:
        value, error = noise.pooled_log_likelihood(course.replicates.log_likelihoods)
    panel = objective.given.panel
    present = ~np.isnan(panel.y).reshape(*panel.y.shape[:2], -1).all(axis=2)
    return FitResult(
        params=as_params(layout, values),
        stderr=as_params(layout, np.sqrt(np.diag(covariance))),
        monte_carlo_error=as_params(layout, monte_carlo),
        covariance=covariance,
        log_likelihood=float(value),
        log_likelihood_error=error,
        converged=ascent.converged,
        warnings=tuple(messages),
        num_observations=int(
            sum(row[:n].sum() for row, n in zip(present, panel.length, strict=True))
        ),
        num_particles=objective.num_particles,
        score=objective.score,
        num_iterations=len(course.history),
        num_evaluations=objective.count,
        start_log_likelihoods=tuple(ascent.start_values),
        trace=trace,
        _layout=layout,
    )


def fit(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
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
      num_particles: chosen from the measured noise and bias unless given.
      fixed: names to hold at their start, such as ["phi", "A[0,1]"], or a dict of values.
      num_starts: with more than one, the rest are scattered around `params`, and the best goes on.
      log_prior: a function of the parameters, added to the log-likelihood.
      optimizer: any optax optimiser, in place of `qngp`. It minimises the negative
        log-likelihood over a vector of the unconstrained parameters.
      max_iterations: the most steps of the optimiser.
      tolerance: the log-likelihood that Monte Carlo error may cost: 0.01 for three parameters,
        growing as the root of their number.
      stderr: False skips the standard errors, which can take half of the time.
      score: as in `log_likelihood`. "auto" chooses by the measured noise.
      discount: as in `log_likelihood`.
      resample_below: as in `log_likelihood`.
      resampling: as in `log_likelihood`.
      mesh: a `jax.sharding.Mesh` over which to spread starts, series and replicates.
      progress: whether to show a progress bar. By default, in a terminal or a notebook.
    """
    if _checks.is_traced(params, y, key, inputs):
        raise TypeError(
            "qn.fit decides as it goes, so it cannot run under jit, vmap or grad. Call it in a "
            "Python loop, or use qn.minimize on qn.log_likelihood."
        )
    data = prepare(model, params, y, inputs)
    layout, held = parameterise(data.params, model.constraints, fixed)
    check_params(layout.to_tree(held), model.constraints)
    count = noise.FIRST_PARTICLES if num_particles is None else num_particles
    sampler = Sampler.checked(model, data, count, resample_below, resampling)
    scores.check_score(sampler, score, discount)
    _checks.in_range("tolerance", tolerance, 0, math.inf, "()")
    num_starts = _checks.positive_integer("num_starts", num_starts)
    max_iterations = _checks.positive_integer("max_iterations", max_iterations)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError("`optimizer` must be an optax optimiser, such as optax.adam(0.02).")
    if log_prior is not None and not callable(log_prior):
        raise TypeError("`log_prior` must be a function from the parameters to a log density.")
    available = scores.differentiable_by(sampler)
    method = Method(
        sampler,
        available[0] if score == "auto" else score,
        float(discount),
        True,
        devices.check_mesh(mesh),
    )
    # Plain arrays, which every process of a distributed run can pass in.
    key_data = np.asarray(jax.random.bits(_checks.typed_key(key), (2,), jnp.uint32))
    given = Given(held.astype(jnp.result_type(float)), stack(data.series), key_data)
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())

    start, was_interrupted = layout.to_free(held), False
    with tqdm(desc="compiling", unit=" filters", disable=not progress, leave=False) as bar:
        objective = Objective(Problem(method, layout, log_prior), given, bar.update)
        ascent = Ascent(
            Course(objective, start, optimizer, max_iterations, bar.set_description_str),
            tolerance or 0.01 * math.sqrt(max(1, len(start) / 3)),
            chooses_score=score == "auto" and len(available) > 1,
            chooses_particles=num_particles is None,
            wants_information=stderr,
        )
        try:
            with np.errstate(over="ignore"):  # a trial point that overflows is rejected
                ascent.run(num_starts)
        except KeyboardInterrupt:
            was_interrupted, ascent.converged = True, False
    messages = diagnostics.diagnose(ascent, was_interrupted)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return _result(ascent, messages)
