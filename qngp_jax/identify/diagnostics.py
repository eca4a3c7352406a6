"""What a user must be told about a finished fit."""

import numpy as np

from qngp_jax.identify import noise
from qngp_jax.identify.ascent import Ascent
from qngp_jax.identify.course import Course
from qngp_jax.identify.information import Information
from qngp_jax.statespace import health


def undetermined(information: Information, slopes: np.ndarray) -> np.ndarray:
    """Which rows of `slopes` move more along unresolved directions than along all the others."""
    unresolved = np.column_stack([information.flat, information.rising])
    return np.linalg.norm(slopes @ unresolved, axis=1) > np.linalg.norm(
        slopes @ information.resolved, axis=1
    )


def _about_parameters(course: Course, information: Information) -> list[str]:
    layout, point = course.objective.problem.layout, course.estimate
    vague = undetermined(information, np.eye(len(point)))
    # A flat direction that belongs to one bounded parameter, which went far, ends at its bound.
    alone = vague.sum() <= information.flat.shape[1]
    found, others = [], []
    for i in np.flatnonzero(vague):
        element = layout.free[i]
        limit = (layout.high if point[i] > course.start[i] else layout.low)[element]
        if alone and layout.is_bounded[i] and abs(point[i] - course.start[i]) > 1:
            found.append(
                f"{layout.names[element]!r} is on its boundary ({limit:g}), so it has no standard "
                "error. Fix it there, or use qn.profile_likelihood for an interval."
            )
        else:
            others.append(repr(layout.names[element]))
    if others:
        found.append(
            f"Not identifiable from these data: {', '.join(others)}. The likelihood is flat in "
            "some direction, which leaves no standard error. Fix a parameter or simplify the "
            "model. If the estimate is absurd, add `constraints` or try another start."
        )
    return found


def diagnose(ascent: Ascent, was_interrupted: bool) -> list[str]:
    if was_interrupted:
        return ["Not converged: the fit was interrupted, and this is the best estimate so far."]
    course, found = ascent.course, []
    if not ascent.converged:
        found.append(
            f"Not converged after {len(course.history)} iterations. Fit again from this estimate, "
            "or raise `max_iterations` or `num_particles`."
        )
    information, replicates = course.information, course.replicates
    if information is not None and information.is_noisy:
        found.append("The filter is too noisy to give standard errors. Raise `num_particles`.")
    elif information is not None:
        found += _about_parameters(course, information)
        if information.relative_error > 0.3 and information.resolved.size:
            found.append(
                f"The standard errors are rough, by about {information.relative_error / 2:.0%}. "
                "Raise `num_particles`."
            )
    elif ascent.wants_information and len(course.start):
        found.append(
            "There are no standard errors: the likelihood is not finite around the estimate."
        )
    if replicates is not None:
        found += health.concerns(replicates.verdicts, course.objective.num_particles)
        measured = noise.measure(replicates, course.basis())
        if noise.is_biased(measured, 4 * ascent.tolerance):
            found.append(
                f"With {course.objective.num_particles} particles the log-likelihood varies by "
                f"{measured.value_deviation:.2g} between runs, and the estimate may be biased. "
                "Raise `num_particles`, or give the model a `proposal`."
            )
    return found
