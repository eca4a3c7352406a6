"""Follows an axis around its bends, to tell a level ridge from a weak maximum.

A straight probe falls off a curved ridge, and mistakes that for curvature.
"""

import numpy as np

from qngp_jax.identify.climbers.bfgs import BFGS
from qngp_jax.identify.objective import Evaluations, Objective
from qngp_jax.identify.uncertainty import ellipsoids
from qngp_jax.identify.uncertainty.monte_carlo import QUIET

LEVEL = 0.2  # along a ridge's crest, as a share of the curvature that a straight probe found
EXACTLY_LEVEL = 0.01  # the same without noise
MOST_RIDGE_STEPS = 50  # along the crest, amid noise


def pulled(points: np.ndarray, pulls: np.ndarray, across: np.ndarray, step: int) -> np.ndarray:
    """A step towards the crest on noisy gradients, which shrinks so that their noise averages."""
    pulls = pulls / np.maximum(1, np.linalg.norm(pulls, axis=-1, keepdims=True))
    return points + pulls @ across.T * min(0.7, 2 / (step + 1))


def _may_mislead(pulls: np.ndarray, radius: float, curvature: float) -> bool:
    """By the squared pulls across probes that found `curvature`.

    A level ridge would pull twice as hard as this.
    """
    return bool(pulls.max(initial=0) >= curvature * radius**2 / 8)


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
) -> tuple[float, float, np.ndarray]:
    """The curvature along the crest, its error, and the ends once they have reached it."""
    across, samples, result = axes[:, 1:], [], first
    for step in range(MOST_RIDGE_STEPS):
        if not result.is_finite.all():
            return 1, 0, ends
        ends = pulled(ends, result.gradients @ across, across, step)
        samples.append(result.gradients @ axes)
        settled = np.array(samples[max(3, step // 3) :])
        if len(settled) >= 5:
            slopes, variances = np.transpose([_slope_on_the_crest(settled[:, i]) for i in (0, 1)])
            mean, error = np.array([slopes[1] - slopes[0], np.sqrt(variances.sum())]) / (2 * radius)
            if abs(mean - LEVEL) > 4 * error and (mean > LEVEL or step > 10):
                break
        result = objective(ends)
    return mean, error, ends


def crest(objective: Objective, start: np.ndarray, across: np.ndarray) -> BFGS:
    climber = BFGS.begin(start, across, objective, 1e-8)
    for _ in range(MOST_RIDGE_STEPS + 5 * across.shape[1]):
        if climber.is_settled:
            break
        climber = climber.advance(objective([climber.point], [climber.draw]).rows(0))
    return climber


def _crest_curvature(
    objective: Objective,
    point: np.ndarray,
    level: tuple[float, float],
    axes: np.ndarray,
    radius: float,
    deviation: float,
) -> tuple[float, np.ndarray]:
    """Along the first axis, once the others have followed; zero if that is as good as level.

    Also gives the two ends of that stretch of the crest. Straight probes found a curvature of one.
    `level` is the value at the point and its noise.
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
        return 1, ends
    pulls = np.sum((changes @ axes[:, 1:]) ** 2, axis=1)
    # Off a ridge the curvature falls with the probe's length, so it can be well below one.
    straight = min(1, (changes[1] - changes[0]) @ axes[:, 0] / (2 * radius))
    if deviation < radius / 4 and not _may_mislead(pulls, radius, straight):
        return 1, ends
    if deviation > QUIET or not objective.estimator.is_smooth:
        curvature, error, ends = _amid_noise(objective, ends, first, axes, radius)
    else:
        ahead, behind = (crest(objective, end, axes[:, 1:]) for end in ends)
        if ahead.gradient is None or behind.gradient is None:
            return 1, ends
        ends, error = np.array([ahead.estimate, behind.estimate]), deviation / radius
        curvature = (behind.gradient - ahead.gradient) @ axes[:, 0] / (2 * radius)
        falls = level[0] - np.array([ahead.value, behind.value])
        slight = EXACTLY_LEVEL * radius**2 / 2 - 3 * level[1]
        if abs(falls.mean()) < slight:
            return 0, ends
        # A ridge can turn back before it gets to one of the ends.
        for end, gradient, fall in zip(ends, (ahead.gradient, behind.gradient), falls, strict=True):
            slope = gradient @ axes[:, 0]
            if abs(fall) < slight and abs(slope) < EXACTLY_LEVEL * radius:
                return 0, np.array([end, point])
        # On a kink the slopes say nothing, and the values do.
        curvature = max(curvature, 2 * (falls.mean() - 3 * level[1]) / radius**2)
    if curvature > LEVEL:
        return 1, ends
    return curvature if curvature > max(EXACTLY_LEVEL, 5 * error) else 0, ends


def _most_bent(
    steps: np.ndarray, gradients: np.ndarray, resolved: np.ndarray, flat: np.ndarray, radius: float
) -> np.ndarray | None:
    """`resolved`, turned to the probe whose ends were pulled furthest to one side, if any was."""
    ways = np.linalg.solve(np.column_stack([resolved, flat]), steps.T).T
    own = ways[:, : resolved.shape[1]]
    is_within = np.sum(own**2, axis=1) > np.sum(ways**2, axis=1) / 2
    ways = own[is_within] / np.linalg.norm(own[is_within], axis=1, keepdims=True)
    pulls = gradients[:, is_within].mean(axis=0) @ resolved
    sideways = np.sum(pulls**2, axis=1) - np.sum(pulls * ways, axis=1) ** 2
    if not _may_mislead(sideways, radius, 1 / 4):  # a probe may cross the ridge at a slant
        return None
    return ellipsoids.turned_to(resolved, ways[np.argmax(sideways)])


def without_ridges(
    objective: Objective,
    point: np.ndarray,
    level: tuple[float, float],
    resolved: np.ndarray,
    flat: np.ndarray,
    probes: tuple[np.ndarray, np.ndarray],
    radius: float,
    deviation: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Moves each direction that is level along its crest from `resolved` to `flat`.

    `probes` are the steps that measured the curvature, and the gradients on both sides.

    See `test_parameters_that_are_not_identifiable_are_named`.
    """

    # In units of what each parameter could move alone, a ridge is usually the longest axis.
    def longest() -> np.ndarray:
        units = ellipsoids.lone_scales(np.column_stack([resolved, flat]))
        return ellipsoids.principal(resolved, units)

    # It need not be where it runs along one parameter, as a + b² does at b = 0.
    def most_bent() -> np.ndarray | None:
        return _most_bent(*probes, resolved, flat, radius)

    for suspect in (longest, most_bent):
        while resolved.shape[1] > 1 and (turned := suspect()) is not None:
            resolved = turned
            curvature, ends = _crest_curvature(objective, point, level, resolved, radius, deviation)
            if curvature > 0:
                resolved[:, 0] /= np.sqrt(curvature)
                if curvature < 1:  # the probes' pulls are explained
                    return resolved, flat
                break
            chord = np.linalg.solve(np.column_stack([resolved, flat]), ends[0] - ends[1])
            resolved = ellipsoids.turned_to(resolved, chord[: resolved.shape[1]])
            flat, resolved = np.column_stack([flat, resolved[:, 0]]), resolved[:, 1:]
            resolved = ellipsoids.square_to(resolved, flat)
    return resolved, flat
