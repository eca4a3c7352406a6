"""The observed information, from central differences of the score.

Differences are taken about a standard error apart, where they stand well above the filter's
noise. That distance is unknown at first, so the axes are rescaled as the differences come in,
until the curvature along each is near one or cannot be.
"""

from typing import NamedTuple

import numpy as np

from qngp_jax.identify.objective import Objective

TARGET_ERROR = 0.06  # of the information: half that in a standard error
MOST_RIDGE_STEPS = 50
MOST_EVALUATIONS = 600
LONGEST_BOUNDED_AXIS = 2.0
QUADRATIC_REACH = 0.5
FLAT = 0.1
LEVEL = 0.2


class Information(NamedTuple):
    """Columns are directions in the unconstrained parameters."""

    resolved: np.ndarray  # one standard error long: resolved @ resolved.T is the covariance
    flat: np.ndarray  # along which the likelihood barely changes
    rising: np.ndarray  # along which it curves upwards
    relative_error: float
    is_noisy: bool  # so much that flat directions cannot be told from others
    point: np.ndarray  # where it was measured

    def holds_at(self, point: np.ndarray) -> bool:
        if self.flat.size or self.rising.size or self.is_noisy:
            return False
        return bool(np.linalg.norm(np.linalg.solve(self.resolved, point - self.point)) < 0.5)


def _differences(objective: Objective, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For each row of `steps`, the information times that step; NaN where a filter failed."""
    result = objective(point + np.concatenate([steps, -steps]))
    gradients = np.where(np.isfinite(result.values)[:, None], result.gradients, np.nan)
    ahead, behind = np.split(gradients, 2)
    return (behind - ahead) / 2


def _regress(steps: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric matrix that takes steps to changes, and the variance of each entry."""
    inverse = np.linalg.inv(steps.T @ steps)
    matrix = inverse @ steps.T @ changes
    noise = np.sum((changes - steps @ matrix) ** 2, axis=0) / (len(steps) - len(matrix))
    variance = np.outer(np.diag(inverse), noise + 1e-12)
    # Each entry off the diagonal is measured twice, and the quieter measurement counts for more.
    share = variance.T / (variance + variance.T)
    pooled = share * variance
    np.fill_diagonal(pooled, np.diag(variance))
    return share * matrix + (share * matrix).T, pooled


def _reach(axes: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """How far each axis moves any bounded parameter."""
    return np.abs(axes[is_bounded]).max(axis=0, initial=0)


def _limit(axes: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    return axes / np.maximum(1, _reach(axes, is_bounded) / LONGEST_BOUNDED_AXIS)


def _probes(axes: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """In a logarithm the likelihood soon ceases to be quadratic, and a long step overstates it."""
    return (axes / np.clip(_reach(axes, is_bounded) / QUADRATIC_REACH, 1, 1.7)).T


def _principal(axes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The same ellipsoid on its principal axes, longest first, with parameters in units `scale`."""
    directions, lengths, _ = np.linalg.svd(axes / scale[:, None], full_matrices=False)
    return scale[:, None] * directions * lengths


def _slope_on_the_crest(gradients: np.ndarray) -> tuple[float, float]:
    """The first column's mean where the others are zero, and the variance of that estimate.

    Where a ridge has turned away from the first axis, the pull across it leaks into that column.
    """
    count, size = gradients.shape
    design = np.column_stack([np.ones(count), gradients[:, 1:]])[
        :, : size if count > size + 3 else 1
    ]
    solver = np.linalg.pinv(design)
    residuals = gradients[:, 0] - design @ solver @ gradients[:, 0]
    variance = residuals @ residuals / (count - design.shape[1])
    return solver[0] @ gradients[:, 0], variance * solver[0] @ solver[0]


def _is_a_ridge(objective: Objective, point: np.ndarray, axes: np.ndarray, radius: float) -> bool:
    """Whether the likelihood is level along the first axis, once the others follow its bends.

    A straight probe falls off a curved ridge, and mistakes that for curvature.
    """
    ends = point + radius * np.array([axes[:, 0], -axes[:, 0]])
    across, samples = axes[:, 1:], []
    for step in range(MOST_RIDGE_STEPS):
        result = objective(ends)
        if not np.isfinite(result.gradients).all() or not np.isfinite(result.values).all():
            return False
        pulls = result.gradients @ across
        pulls /= np.maximum(1, np.linalg.norm(pulls, axis=1, keepdims=True))
        ends += pulls @ across.T * min(0.7, 2 / (step + 1))
        samples.append(result.gradients @ axes)
        settled = np.array(samples[max(3, step // 3) :])
        if len(settled) >= 5:
            slopes, variances = np.transpose(
                [_slope_on_the_crest(settled[:, end]) for end in (0, 1)]
            )
            mean, error = np.array([slopes[1] - slopes[0], np.sqrt(variances.sum())]) / (2 * radius)
            if abs(mean - LEVEL) > 4 * error and (mean > LEVEL or step > 10):
                break
    return bool(mean < LEVEL)


def observed_information(
    objective: Objective, point: np.ndarray, basis: np.ndarray, score_deviation: float
) -> Information | None:
    """None where the likelihood is not finite around the point."""
    size, is_bounded = len(point), objective.is_bounded
    radius = float(np.clip(3 * score_deviation, 0.4, 1))
    budget = max(6, MOST_EVALUATIONS // (2 * size))
    scale = np.where(is_bounded, 1, np.linalg.norm(basis, axis=1))
    axes = _limit(_principal(basis, scale), is_bounded)
    steps = changes = np.zeros((0, size))
    found = None
    for _ in range(budget):
        probes = _probes(radius * axes, is_bounded)
        new = _differences(objective, point, probes)
        sound = np.isfinite(new).all(axis=1)
        steps, changes = np.vstack([steps, probes[sound]]), np.vstack([changes, new[sound]])
        axes = axes / np.where(sound, 1, 2)
        # Earlier differences still count, unless they have turned out to reach too far.
        scaled = np.linalg.solve(axes, steps.T).T
        near = np.linalg.norm(scaled, axis=1) < 1.7 * radius
        if near.sum() < max(2 * size, size + 3) or np.linalg.matrix_rank(scaled[near]) < size:
            continue
        curvature, variance = _regress(scaled[near], changes[near] @ axes)
        values, vectors = np.linalg.eigh(curvature)
        # The error along each eigenvector, or what the entries off the diagonal add up to.
        along = np.einsum("ik,ij,jk->k", vectors**2, variance * (2 - np.eye(size)), vectors**2)
        errors = np.sqrt(np.maximum(along, variance.sum(axis=0).mean() / 4))
        found = axes @ vectors, values, errors
        plausible = np.clip(1, np.abs(values) - errors, np.abs(values) + errors)
        axes = _limit(axes @ vectors / np.sqrt(np.maximum(plausible, 1 / 25)), is_bounded)
        change = np.linalg.norm(axes, axis=0) / np.linalg.norm(found[0], axis=0)
        is_scaled = np.abs(np.log(change)).max() < np.log(1.5)
        doubt = 1 + 2 / (near.sum() - size)  # a few differences can look quiet by chance
        if is_scaled and (doubt * errors <= TARGET_ERROR * np.maximum(values, 0.7)).all():
            break
    return None if found is None else _classify(objective, point, *found, radius)


def _classify(
    objective: Objective,
    point: np.ndarray,
    axes: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    radius: float,
) -> Information:
    is_resolved = values > np.maximum(FLAT, errors)
    is_rising = values < -np.maximum(3 * FLAT, 4 * errors)
    resolved = axes[:, is_resolved] / np.sqrt(values[is_resolved])
    flat = axes[:, ~is_resolved & ~is_rising]
    if is_resolved.all():
        # In units of what each parameter could move alone, a ridge is the longest axis.
        resolved = _principal(resolved, 1 / np.linalg.norm(np.linalg.inv(resolved), axis=0))
        while resolved.shape[1] > 1 and _is_a_ridge(objective, point, resolved, radius):
            flat, resolved = np.column_stack([flat, resolved[:, 0]]), resolved[:, 1:]
    relative_error = np.mean((errors / values)[is_resolved]) if is_resolved.any() else np.inf
    is_noisy = bool((errors > 0.35 * np.maximum(values, 1)).any())
    return Information(resolved, flat, axes[:, is_rising], float(relative_error), is_noisy, point)
