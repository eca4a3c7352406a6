"""Newton's method for many separate, exact likelihoods at once, and a strict test of each top."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From series' numbers and a point for each, to values, gradients and the scores' outer products.
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

MOST_STEPS = 80
PROBE = 0.03  # of a difference, in each coordinate's own standard error
LONGEST_PROBE = 0.02  # in a logarithm or logit
GAIN = 1e-6  # that Newton's step promises at a top
SLIDING = 0.2  # a step of a bounded coordinate that stays so long has no top but its boundary
WEAKEST = 1e-3  # an eigenvalue of the curvature's correlations
VAGUE = 2.0  # a standard error in a logarithm or logit, beyond which a whole fit must look


class Tops(NamedTuple):
    points: np.ndarray
    axes: list[np.ndarray]  # each one standard error long, for the coordinates that are not `ends`
    ends: np.ndarray  # -1 or 1 for a coordinate on its boundary
    is_clear: np.ndarray  # whether all else is a plain maximum
    history: list[list[tuple[np.ndarray, float]]]


def _curvatures(
    evaluate: Evaluate,
    which: np.ndarray,
    points: np.ndarray,
    steps: np.ndarray,
    middle: np.ndarray | None,
) -> np.ndarray:
    """By forward differences from the gradients in the `middle`, or else by central ones."""
    count, size = points.shape
    shifts = steps[:, :, None] * np.eye(size)

    def gradients(sign: int) -> np.ndarray:
        moved = (points[:, None] + sign * shifts).reshape(-1, size)
        return evaluate(np.repeat(which, size), moved)[1].reshape(count, size, size)

    changes = (
        middle[:, None] - gradients(1) if middle is not None else (gradients(-1) - gradients(1)) / 2
    )
    found = np.nan_to_num(changes / steps[:, :, None], posinf=0, neginf=0)
    # Of an entry's two measurements, that from the weaker coordinate's gradient is more precise.
    sizes = np.abs(np.diagonal(found, axis1=1, axis2=2)) * steps**2 + 1e-300
    shares = sizes[:, :, None] / (sizes[:, :, None] + sizes[:, None])
    return shares * found + (shares * found).mT


def _newton(curvatures: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps, and the least eigenvalue of each curvature's correlations."""
    scales = (np.abs(np.diagonal(curvatures, axis1=1, axis2=2)) + 1e-200) ** -0.5
    values, axes = np.linalg.eigh(scales[:, :, None] * curvatures * scales[:, None])
    along = ((scales * gradients)[:, None] @ axes)[:, 0] / np.maximum(np.abs(values), WEAKEST / 10)
    return scales * (axes @ along[:, :, None])[:, :, 0], values[:, 0]


def climb(evaluate: Evaluate, starts: np.ndarray, is_bounded: np.ndarray, rounding: float) -> Tops:
    """`rounding` is that of a value, as a share of its size."""
    (count, size), points, everyone = starts.shape, starts.copy(), np.arange(len(starts))
    values, gradients, products = evaluate(everyone, points)
    history: list[list[tuple[np.ndarray, float]]] = [[] for _ in everyone]
    steps, shares, is_new = np.zeros_like(points), np.ones(count), np.ones(count, bool)
    is_active, is_top = np.isfinite(values + gradients.sum(axis=1)), np.zeros(count, bool)

    def probes(which: np.ndarray) -> np.ndarray:
        errors = (np.diagonal(products[which], axis1=1, axis2=2) + 1e-200) ** -0.5
        return np.minimum(
            PROBE * errors, np.where(is_bounded, LONGEST_PROBE, 1 + abs(points[which]))
        )

    for _ in range(MOST_STEPS):
        which = np.flatnonzero(is_active & is_new)
        if len(which):
            # From afar the outer product is a surer guide, as it is for a single fit.
            guesses = products[which] + np.diag(is_bounded)
            steps[which] = _newton(guesses, gradients[which])[0]
            which = which[np.sum(steps[which] * gradients[which], axis=1) < size]
        if len(which):
            curvatures = _curvatures(
                evaluate, which, points[which], probes(which), gradients[which]
            )
            steps[which], least = _newton(curvatures, gradients[which])
            is_top[which] = (np.sum(steps[which] * gradients[which], axis=1) < 2 * GAIN) & (
                least > 0
            )
        is_active &= ~is_top & (shares > 1e-4)
        if not len(which := np.flatnonzero(is_active)):
            break
        lengths = shares[which] / np.abs(steps[which][:, is_bounded]).max(axis=1, initial=1)
        moves = lengths[:, None] * steps[which]
        new = evaluate(which, points[which] + moves)
        slopes = np.sum(moves * (gradients[which] + new[1]), axis=1)
        slack = np.where(slopes > 0, rounding * np.abs(values[which]), 0)
        is_new[which] = is_kept = (new[0] > values[which] - slack) & np.isfinite(slopes)
        shares[which] = np.where(is_kept, np.minimum(1, 2 * shares[which]), shares[which] / 3)
        kept = which[is_kept]
        points[kept] += moves[is_kept]
        values[kept], gradients[kept], products[kept] = (part[is_kept] for part in new)
        for i in kept:
            history[i].append((points[i].copy(), values[i]))

    ends = np.where(is_bounded & (np.abs(steps) > SLIDING), np.sign(steps), 0).astype(int)
    axes, which = [np.zeros((size, 0))] * count, np.flatnonzero(is_top)
    if len(which):
        curvatures = _curvatures(evaluate, which, points[which], probes(which), None)
    for place, i in enumerate(which):
        is_inner = ends[i] == 0
        own = curvatures[place][np.ix_(is_inner, is_inner)]
        scales = np.abs(np.diag(own)) ** -0.5
        sizes, vectors = np.linalg.eigh(np.nan_to_num(scales[:, None] * own * scales))
        axes[i] = np.eye(size)[:, is_inner] @ (scales[:, None] * vectors / np.sqrt(np.abs(sizes)))
        errors = np.linalg.norm(axes[i], axis=1)[is_bounded]
        is_top[i] = is_inner.any() and sizes[0] > WEAKEST and (errors < VAGUE).all()
    # The values must bear the scores out, along a direction that mixes all the axes.
    if len(which := np.flatnonzero(is_top)):
        moves = np.array([axes[i].mean(axis=1) for i in which]) * 0.2
        ahead, behind = (evaluate(which, points[which] + side * moves) for side in (1, -1))
        rise = np.sum(moves * (ahead[1] + 4 * gradients[which] + behind[1]), axis=1) / 3
        is_top[which] = np.abs(ahead[0] - behind[0] - rise) < 0.005 + rounding * np.abs(
            values[which]
        )
    return Tops(points, axes, ends, is_top, history)
