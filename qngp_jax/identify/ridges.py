"""Follows the longest axis around its bends, to tell a level ridge from a weak maximum.

A straight probe falls off a curved ridge, and mistakes that for curvature.
"""

import numpy as np

from qngp_jax.identify import thresholds
from qngp_jax.identify.climbers.bfgs import BFGS
from qngp_jax.identify.objective import Evaluations, Objective


def _slope_on_the_crest(gradients: np.ndarray) -> tuple[float, float]:
    """The first column's mean where the others are zero, and the variance of that estimate.

    Where a ridge has turned away from the first axis, the pull across it leaks into that column.
    """
    count, size = gradients.shape
    design = np.column_stack([np.ones(count), gradients[:, 1:]])
    design = design[:, : size if count > size + 3 else 1]
    solver = np.linalg.pinv(design)
    residuals = gradients[:, 0] - design @ solver @ gradients[:, 0]
    variance = residuals @ residuals / (count - design.shape[1])
    return solver[0] @ gradients[:, 0], variance * solver[0] @ solver[0]


def _amid_noise(
    objective: Objective, ends: np.ndarray, first: Evaluations, axes: np.ndarray, radius: float
) -> tuple[float, float]:
    across, samples, result = axes[:, 1:], [], first
    for step in range(thresholds.MOST_RIDGE_STEPS):
        if not result.is_finite.all():
            return 1, 0
        pulls = result.gradients @ across
        pulls /= np.maximum(1, np.linalg.norm(pulls, axis=1, keepdims=True))
        ends = ends + pulls @ across.T * min(0.7, 2 / (step + 1))
        samples.append(result.gradients @ axes)
        settled = np.array(samples[max(3, step // 3) :])
        if len(settled) >= 5:
            slopes, variances = np.transpose([_slope_on_the_crest(settled[:, i]) for i in (0, 1)])
            mean, error = np.array([slopes[1] - slopes[0], np.sqrt(variances.sum())]) / (2 * radius)
            if abs(mean - thresholds.LEVEL) > 4 * error and (mean > thresholds.LEVEL or step > 10):
                break
        result = objective(ends)
    return mean, error


def crest(objective: Objective, start: np.ndarray, across: np.ndarray) -> BFGS:
    climber = BFGS.begin(start, across, objective, 1e-8)
    for _ in range(thresholds.MOST_RIDGE_STEPS + 5 * across.shape[1]):
        if climber.is_settled:
            break
        climber = climber.advance(objective([climber.point], [climber.draw]).rows(0))
    return climber


def crest_curvature(
    objective: Objective,
    point: np.ndarray,
    level: tuple[float, float],
    axes: np.ndarray,
    radius: float,
    deviation: float,
) -> float:
    """Along the first axis, once the others have followed; zero if that is as good as level.

    Straight probes found a curvature of one. `level` is the value at the point and its noise.
    """
    ends = point + radius * np.array([axes[:, 0], -axes[:, 0]])
    if objective.estimator.is_smooth and not objective.estimator.is_exact:
        # Against the middle, with its random numbers, the pulls are free of noise.
        (draw,) = objective.ledger.fresh_draws(1)
        middle = objective([point], [draw]).rows(0)
        first = objective(ends, [draw] * 2, [middle.warm_starts] * 2)
        changes = first.gradients - middle.gradients
    else:
        first = objective(ends)
        changes = first.gradients
    if not first.is_finite.all():
        return 1
    # A ridge that bends enough to mislead would pull twice as hard as this.
    pulls = np.sum((changes @ axes[:, 1:]) ** 2, axis=1)
    if deviation < radius / 4 and pulls.max() < radius**2 / 8:
        return 1
    if deviation > thresholds.QUIET or not objective.estimator.is_smooth:
        curvature, error = _amid_noise(objective, ends, first, axes, radius)
    else:
        ahead, behind = (crest(objective, end, axes[:, 1:]) for end in ends)
        if ahead.gradient is None or behind.gradient is None:
            return 1
        curvature, error = (
            (behind.gradient - ahead.gradient) @ axes[:, 0] / (2 * radius),
            deviation / radius,
        )
        # On a kink the slopes say nothing, and the values do.
        fall = level[0] - (ahead.value + behind.value) / 2
        curvature = max(curvature, 2 * (fall - 3 * level[1]) / radius**2)
        if abs(fall) + 3 * level[1] < thresholds.EXACTLY_LEVEL * radius**2 / 2:
            return 0
    if curvature > thresholds.LEVEL:
        return 1
    return curvature if curvature > max(thresholds.EXACTLY_LEVEL, 5 * error) else 0
