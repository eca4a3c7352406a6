"""The top and its curvature from values alone, by fitting a quadratic to them in rounds.

It serves where the score is absent, or far noisier than differences of the likelihood are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qngp_jax.identify.objective import Objective

RADIUS = 1.2  # of the points about the top, in standard errors
FALL = 2.0  # of the log-likelihood, two standard errors out
MOST_HALVINGS = 8
MOST_ROUNDS = 20
MOST_CHANGE = 4.0  # of a curvature, that one round is trusted with
LONGEST_STEP = 2.0  # in standard errors
WIDEST = 2.0  # an axis, in a logarithm or logit. In other coordinates, 100 times the first guess


class Surface(NamedTuple):
    point: np.ndarray
    value: float
    resolved: np.ndarray  # directions, each one standard error long
    flat: np.ndarray
    scatter: np.ndarray  # a root of the covariance with which the top varies by chance
    relative_error: float  # of the curvature
    is_settled: bool


def widths(objective: Objective, point: np.ndarray, level: float, noise: float) -> np.ndarray:
    """Rough standard errors, each with the other coordinates held."""
    steps = np.where(objective.is_bounded, WIDEST, np.abs(point) + (point == 0))
    falls, which = np.zeros(len(point)), np.arange(len(point))
    for _ in range(MOST_HALVINGS):
        shifts = np.diag(steps)[which]
        values = objective.values(np.vstack([point + shifts, point - shifts]), point)
        falls[which] = level - np.nan_to_num(values, nan=-np.inf).reshape(2, -1).mean(axis=0)
        if not len(which := np.flatnonzero(falls > 4 * (FALL + noise))):
            break
        steps[which] /= 2
    return steps / np.sqrt(2 * np.clip(falls, FALL, 4 * (FALL + noise)))


def _quadratic(z: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
    """Its height, slope and curvature at zero, and the deviation of the values about it."""
    pairs, size = np.triu_indices(z.shape[1]), z.shape[1]
    design = np.column_stack([np.ones(len(z)), z, z[:, pairs[0]] * z[:, pairs[1]]])
    weights = np.ones(len(z))
    for _ in range(5):  # Huber's weights, since a filter's errors have a long lower tail
        found = np.linalg.lstsq(design * weights[:, None] ** 0.5, values * weights**0.5)[0]
        errors = np.abs(values - design @ found)
        deviation = np.median(errors) / 0.675 / np.sqrt(1 - design.shape[1] / len(z)) + 1e-9
        weights = 1 / np.maximum(1, errors / (2 * deviation))
    half = np.zeros((size, size))
    half[pairs] = found[1 + size :]
    return found[0], found[1 : 1 + size], -(half + half.T), deviation


def rounds(
    objective: Objective, point: np.ndarray, errors: np.ndarray, tolerance: float
) -> Iterator[Surface]:
    """Each is better than the last. `errors` are the first guess, as from `widths`."""
    size, axes, random = len(point), np.diag(errors), objective.random()
    num_terms, widest = (
        (size + 1) * (size + 2) // 2,
        np.where(objective.is_bounded, WIDEST, 100 * errors),
    )
    points, values = np.zeros((0, size)), np.zeros(0)
    for _ in range(MOST_ROUNDS):
        shifts = RADIUS * random.normal(size=(max(24, 2 * num_terms), size)) @ axes.T
        fresh = np.vstack([point + shifts, point - shifts])
        points, values = (
            np.vstack([points, fresh]),
            np.append(values, objective.values(fresh, point)),
        )
        z = np.linalg.solve(axes, (points - point).T).T
        is_used = np.isfinite(values) & (np.sum(z**2, axis=1) < RADIUS**2 * (size + 3 * size**0.5))
        if (count := is_used.sum()) < 2 * num_terms:
            axes = axes / 2
            continue
        height, slope, curvature, deviation = _quadratic(z[is_used], values[is_used])
        curvatures, turn = np.linalg.eigh(curvature)
        room = 1 / np.abs(axes @ turn / widest[:, None]).max(axis=0)
        scales = np.minimum(np.clip(curvatures, 1 / MOST_CHANGE, MOST_CHANGE) ** -0.5, room)
        is_flat = (scales == room) & (curvatures * scales**2 < 1 / 2)
        axes, step = axes @ turn * scales, scales * (slope @ turn) * ~is_flat
        point = point + axes @ step / max(1, np.linalg.norm(step) / LONGEST_STEP)
        # Along each axis, by the spread that the points have there.
        chance = deviation * scales / np.sqrt(count) / (z[is_used] @ turn).std(axis=0) * ~is_flat
        is_round = np.abs(np.log(scales[~is_flat])).max(initial=0) < np.log(1.25)
        is_settled = is_round and step @ step < 0.25 and chance @ chance < 4 * tolerance
        rough = 2**0.5 * chance.max() / RADIUS
        yield Surface(
            point, height, axes[:, ~is_flat], axes[:, is_flat], axes * chance, rough, is_settled
        )
        if is_settled and chance @ chance < 2 * tolerance:
            return
