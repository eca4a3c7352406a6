"""Walks far along a direction that has no curvature, before the data are said to leave it open.

A top can be level just where it is highest, as when two maxima have nearly merged, and yet fall
away on both sides.
"""

from typing import NamedTuple

import numpy as np

from qngp_jax.identify.climbers.base import allowed_share
from qngp_jax.identify.objective import Objective
from qngp_jax.identify.uncertainty import ellipsoids, ridges
from qngp_jax.identify.uncertainty.information import Information
from qngp_jax.identify.uncertainty.spread import CLEAR_CHANGE, Walked

VALLEY_STRIDE = 0.2  # of a flat axis, on a walk to see whether its crest falls further out
MOST_VALLEY_STRIDES = 12  # to each side
NUM_PULLS = 10  # noisy steps up to the crest, of which the later half give its height
DROP = 1.92  # of the log-likelihood, at the limits of a 95% interval


class Side(NamedTuple):
    limit: np.ndarray | None  # where the crest has fallen by `DROP`, if it does
    better: np.ndarray | None = None  # a point that is clearly higher
    walked: Walked = ()


def _crest(
    objective: Objective, point: np.ndarray, across: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The highest point across the ridge, its height, and how much that may be out."""
    if objective.estimator.is_smooth:
        top = ridges.crest(objective, point, across)
        return top.estimate, top.value, 4 * top.shortfall
    values, pulls = [], []
    for step in range(NUM_PULLS):
        result = objective([point]).rows(0)
        if not result.is_finite:
            return point, -np.inf, np.inf
        values.append(result.values)
        pulls.append(result.gradients @ across)
        point = ridges.pulled(point, pulls[-1], across, step)
    later, pull = np.array(values[NUM_PULLS // 2 :]), np.mean(pulls[NUM_PULLS // 2 :], axis=0)
    # The logarithm of an unbiased estimate is low by half its variance.
    noise = later.var(ddof=1)
    return point, later.mean() + noise / 2, 2 * np.sqrt(noise / len(later)) + pull @ pull


def side(
    objective: Objective,
    point: np.ndarray,
    level: tuple[float, float],
    way: np.ndarray,
    across: np.ndarray,
) -> Side:
    """Follows the crest from `point`, at first along `way`. `level` is the value and its noise."""
    (height, noise), stride, fall = level, way * VALLEY_STRIDE, 0.0
    units = ellipsoids.lone_scales(np.column_stack([way, across]))
    limit, doubt, walked = None, 0.0, []
    for _ in range(MOST_VALLEY_STRIDES):
        # Square to a level path, or a bend would look like its end. A slope would lead back.
        if fall < CLEAR_CHANGE + doubt:
            heading = stride / units / np.linalg.norm(stride / units)
            across = across - np.outer(units * heading, heading @ (across / units[:, None]))
        reached, value, doubt = _crest(objective, point + stride, across)
        before, fall, doubt = fall, height + noise**2 / 2 - value, doubt + noise
        if not np.isfinite(fall + doubt):
            break
        if fall < -CLEAR_CHANGE - 3 * doubt:
            return Side(None, reached)
        stride = reached - point
        walked.append((reached, max(fall, 0) + doubt))
        if fall < DROP or limit is None:
            roots = np.sqrt(np.maximum([before, fall], 0))
            limit = None if fall < DROP else point + stride * np.interp(DROP**0.5, roots, [0, 1])
        if fall > DROP + doubt:
            return Side(limit, walked=tuple(walked))
        point, stride = reached, stride * allowed_share(stride, objective.is_bounded)
    return Side(None, walked=tuple(walked))


def explored(information: Information, one: Side, other: Side) -> Information:
    """With both limits, the flat axis is resolved: along their chord, as the further needs."""
    ahead, behind = one.limit, other.limit
    if ahead is None or behind is None:
        return information._replace(walked=one.walked + other.walked)
    basis, chord = information.axes, ahead - behind
    moves = np.column_stack([ahead - information.point, behind - information.point, chord])
    lengths = np.abs(np.linalg.solve(basis, moves)[-1])
    axis = chord * lengths[:2].max() / lengths.max() / 1.96
    resolved, none = np.column_stack([information.resolved, axis]), basis[:, :0]
    return information._replace(resolved=resolved, flat=none, rising=none, is_widened=True)
