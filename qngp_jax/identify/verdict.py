"""The errors of a finished fit on the user's scale, and what the user must be told about it."""

import math
from typing import NamedTuple

import numpy as np

from qngp_jax.identify.state import FitState
from qngp_jax.identify.uncertainty import monte_carlo
from qngp_jax.identify.uncertainty.information import Information
from qngp_jax.identify.uncertainty.spread import Spread

WILD = 3.0  # a deviation of the log-likelihood, whose mean is then far too low
NOT_ROBUST = "The standard errors are not robust ones: those need a score, and this fit has none."
SINGULAR = "a singular covariance"
COLLAPSE = 8.0  # a fall of a noise level's logarithm
ROUGH = 0.5  # an error of an approximate log-likelihood that calls for a warning


class Verdict(NamedTuple):
    """Over all the elements of the parameters."""

    values: np.ndarray
    covariance: np.ndarray
    monte_carlo_errors: np.ndarray
    warnings: list[str]
    spread: Spread | None


def on_user_scale(state: FitState, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every element's value, and its slopes by the unconstrained coordinates."""
    problem = state.objective.problem
    return problem.parameterisation.values_and_slopes(point, problem.held)


def _boundaries(state: FitState) -> dict[int, str]:
    """The elements that are on a boundary, each with that boundary."""
    parameterisation, found = state.objective.problem.parameterisation, dict[int, str]()
    for i, end in state.level_ends.items():
        if end:
            found |= parameterisation.limits_reached(i, end)
    return found


def _vanishing(state: FitState) -> list[int]:
    """Noise levels that have all but vanished, while the likelihood went on rising."""
    layout = state.objective.problem.parameterisation
    points, values = (np.array([own[i] for own in state.history]) for i in (0, 1))
    found = []
    for i in np.flatnonzero(layout.is_bounded & ~layout.is_logit) if len(points) else ():
        falls = state.request.start[i] - points[:, i]
        later = np.nan_to_num(values[np.argmax(falls > COLLAPSE / 2) :], nan=-np.inf)
        if falls[-1] > COLLAPSE and later.max() > later[0] + COLLAPSE / 4:
            found.append(int(i))
    return found


def has_no_top(state: FitState) -> bool:
    """Whether a vanishing noise level still has a slope, and only overflow has ended its fall."""
    if state.information is None or state.replicates is None:
        return False
    is_open = state.information.leaves_open(np.eye(len(state.estimate)))
    slopes = state.replicates.gradients.mean(axis=0)
    return any(is_open[i] and slopes[i] < -0.5 for i in _vanishing(state))


def _about_convergence(state: FitState) -> list[str]:
    estimator, parameterisation = (
        state.objective.estimator,
        state.objective.problem.parameterisation,
    )
    if state.converged is None and state.objective.ledger.is_out_of_time:
        return [
            "Not converged: `max_seconds` ran out, and this is the best estimate so far. To go on, "
            "fit again from its `params`."
        ]
    if state.converged is None:
        return ["Not converged: the fit was interrupted, and this is the best estimate so far."]
    fault = None if state.surface else estimator.score_fault(state.measured.diagnostics)
    if not state.converged and (places := _vanishing(state)):
        vanishing = [repr(parameterisation.names[parameterisation.free[i]]) for i in places]
        return [
            f"Not converged: the likelihood grows without limit as {', '.join(vanishing)} falls to "
            "zero, as when a regime fits a few equal observations exactly. Give it a floor with "
            "qn.interval(low, np.inf), or a `log_prior`."
        ]
    if state.wrong_scores:
        names = (parameterisation.names[parameterisation.free[i]] for i in state.wrong_scores)
        fault = fault or (
            "something that depends on it has no derivative, such as a discrete draw, a rounding, "
            "a comparison or `stop_gradient`. Smooth that, or use `fixed` or qn.profile_likelihood"
        )
        return [
            f"Not converged: the gradient for {', '.join(map(repr, names))} is wrong, since it "
            f"disagrees with the likelihood's own values. The cause is that {fault}."
        ]
    found = [] if fault is None else [f"The gradient, and so the estimate, may be biased: {fault}."]
    if not state.converged:
        remedy = "Fit again from this estimate, or raise `max_iterations`."
        if not estimator.is_exact or not state.is_spent:
            remedy += f" If that does not help: {estimator.noise_remedy()}"
        found.append(f"Not converged after {len(state.history)} iterations. {remedy}")
    return found


def _about_errors(state: FitState, ends: dict[int, str], is_open: np.ndarray) -> list[str]:
    estimator, parameterisation = (
        state.objective.estimator,
        state.objective.problem.parameterisation,
    )
    information, names = state.information, parameterisation.names
    if information is None:
        return ["There are no standard errors: the likelihood is not finite around the estimate."]
    if information.is_noisy:
        return [f"The filter is too noisy to give standard errors. {estimator.noise_remedy()}"]
    found = [
        f"{names[i].rpartition('[')[0]!r} is on its boundary ({limit}), and the standard errors "
        "take it to be there. To say so, give qn.MultivariateNormal a `factor` with fewer columns."
        if limit == SINGULAR
        else f"{names[i]!r} is on its boundary ({limit}), so it has no standard error. Fix it "
        "there, or use qn.profile_likelihood for an interval."
        for i, limit in sorted(ends.items())
    ]
    if others := [repr(names[i]) for i in np.flatnonzero(is_open) if i not in ends]:
        # Away from a maximum, a lack of curvature says nothing about the data.
        found.append(
            f"Not identifiable from these data: {', '.join(others)}. The likelihood is flat in "
            "some direction, which leaves no standard error. Fix a parameter or simplify the "
            "model. If the estimate is absurd, add `constraints` or try another start."
            if state.converged
            else f"There is no standard error for {', '.join(others)} at this estimate."
        )
    if information.is_widened:
        found.append(
            "The likelihood has a flat top, so the standard errors are rough: they come from where "
            "it falls away. Check them with qn.profile_likelihood."
        )
    elif information.relative_error > 0.3 and information.resolved.size:
        found.append(
            f"The standard errors are rough, by about {information.relative_error / 2:.0%}. "
            + estimator.noise_remedy()
        )
    return found


def _about_noise(state: FitState) -> list[str]:
    estimator = state.objective.estimator
    found = estimator.warnings(state.measured.diagnostics)
    if state.surface is not None:
        is_biased = state.scatter.value_deviation > WILD
        found += [NOT_ROBUST] * state.request.is_robust
    else:
        limit = 4 * state.request.tolerance
        is_biased = bool(len(state.estimate)) and monte_carlo.is_biased(state.scatter, limit)
    if is_biased and not estimator.is_exact:
        found.append(
            f"The log-likelihood varies by {state.scatter.value_deviation:.2g} between runs, and "
            f"the estimate may be biased. {estimator.noise_remedy()}"
        )
    return found


def _monte_carlo_errors(state: FitState, slopes: np.ndarray) -> np.ndarray:
    if state.objective.estimator.is_exact and state.converged:
        return np.zeros(len(slopes))
    if state.surface is not None:
        return np.linalg.norm(slopes @ state.surface.scatter, axis=1)
    if state.replicates is None or len((rows := state.replicates.usable()).values) < 2:
        return np.where(slopes.any(axis=1), np.nan, 0)
    newton_steps = rows.gradients @ state.whitening @ (slopes @ state.whitening).T
    return newton_steps.std(axis=0, ddof=1) / math.sqrt(state.climber.num_averaged)


def _error_axes(state: FitState, information: Information) -> np.ndarray:
    return information.resolved if state.sandwich is None else information.resolved @ state.sandwich


def _spread(state: FitState) -> Spread | None:
    point, information = state.estimate, state.information
    if not len(point):
        return Spread(point, np.zeros((0, 0)), np.zeros((0, 0)))
    if not state.request.wants_errors or information is None or information.is_noisy:
        return None
    is_at_end = np.array([bool(state.level_ends.get(i)) for i in range(len(point))])
    resolved, unresolved = (
        np.where(is_at_end[:, None], 0, axes)
        for axes in (_error_axes(state, information), information.unresolved)
    )
    ends = np.eye(len(point))[:, is_at_end]
    return Spread(point, resolved, np.column_stack([unresolved, ends]), information.walked)


def verdict(state: FitState) -> Verdict:
    (values, slopes), information = on_user_scale(state, state.estimate), state.information
    is_free = ~np.isin(np.arange(len(values)), state.objective.problem.parameterisation.held)
    covariance = np.where(np.outer(is_free, is_free), np.nan, 0)
    warnings, spread = _about_convergence(state), _spread(state)
    if state.request.wants_errors and len(state.estimate):
        ends, is_open = {}, np.zeros(len(values), bool)
        if information is not None and spread is not None:
            ends, is_open = _boundaries(state), information.leaves_open(slopes)
            axes = slopes @ _error_axes(state, information)
            covariance = axes @ axes.T
            errors = np.sqrt(np.diag(covariance))
            is_open |= spread.refutes(lambda point: on_user_scale(state, point)[0], errors)
            # A variance may be well known though the correlations beside it are at their limit.
            known = [i for i, limit in ends.items() if limit == SINGULAR and values[i] > errors[i]]
            is_open[known] = False
            vague = [*set(ends) - set(known), *np.flatnonzero(is_open)]
            covariance[vague, vague] = np.inf
        if state.converged is not None and not state.wrong_scores:
            warnings += _about_errors(state, ends, is_open)
    if state.converged is not None:
        warnings += _about_noise(state)
    if state.approximation is not None and state.approximation[1] > ROUGH:
        warnings.append(
            f"The log-likelihood is approximate, and may be out by {state.approximation[1]:.2g}. "
            + state.objective.estimator.noise_remedy()
        )
    noise = _monte_carlo_errors(state, slopes)
    return Verdict(values, covariance, noise, warnings, spread)
