"""Holds the score against differences of the likelihood's own values.

Along any segment, the values minus the integral of the score must be constant. The probes for the
curvature screen for that at no cost, and a suspect segment is then swept more finely.
"""

import numpy as np

from qngp_jax.identify.objective import Evaluations, Objective
from qngp_jax.identify.uncertainty import ellipsoids, monte_carlo
from qngp_jax.identify.uncertainty.information import Information

NUM_NODES = 9  # on a segment, over which the score is integrated
MOST_SWEEPS = 8  # of that segment, to tell a fault from noise
MOST_SUSPECTS = 3  # segments
MOST_ZOOMS = 6  # each on the stretch between two nodes


def _allowance(noise: float, tolerance: float) -> float:
    """Over one standard error: what would cost the tolerance, and the bias of a noisy logarithm."""
    return np.sqrt(2 * tolerance) + noise**2 / 4


def _suspects(
    information: Information, here: Evaluations, tolerance: float, is_doubted: bool
) -> list[np.ndarray]:
    (height, noise), (steps, values, gradients) = monte_carlo.level(here), information.probes
    middle, (ahead, behind) = steps @ here.gradients.mean(axis=0), np.sum(gradients * steps, axis=2)
    integrals = np.array([5 * ahead + 8 * middle - behind, ahead - 8 * middle - 5 * behind]) / 12
    gaps, allowed = values - height - integrals, _allowance(noise, tolerance)
    scaled = np.linalg.solve(information.axes, steps.T).T
    excess = np.abs(gaps).max(axis=0) - allowed * np.linalg.norm(scaled, axis=1) - 4 * noise
    worst = [i for i in np.argsort(-excess)[: MOST_SUSPECTS - 1] if excess[i] > 0]
    found = [steps[i] for i in worst]
    # Many probes together show a tilt that is lost in the noise of each.
    solver = np.linalg.pinv(scaled)
    tilt, chance = solver @ (gaps[0] - gaps[1]) / 2, np.sum(solver**2) * noise**2 / 2
    is_tilted = tilt @ tilt > allowed**2 + chance * (1 + 3 / np.sqrt(len(tilt)))
    if is_tilted or (is_doubted and tilt.any()):
        found.append(information.axes @ tilt / np.linalg.norm(tilt))
    return found


def _disagreement(
    objective: Objective,
    point: np.ndarray,
    step: np.ndarray,
    noise: float,
    tolerance: float,
    zooms: int = MOST_ZOOMS,
) -> float:
    """Between `point ± step`, as a multiple of what is allowed. Above one, the score is wrong."""
    places = np.linspace(-1, 1, NUM_NODES)
    width, solver = places[1] - places[0], np.linalg.pinv(np.vander(places, 3))
    # How far a parabola through the gaps departs, at each end, from its value in the middle.
    departures = np.array([[1, 1, 0], [1, -1, 0]]) @ solver
    sweeps, ratio = list[tuple[np.ndarray, np.ndarray]](), 0.0
    for _ in range(1 if objective.estimator.is_exact else MOST_SWEEPS):
        result = objective(point + np.outer(places, step))
        if not result.is_finite.all():
            step, sweeps = step / 2, []
            continue
        slopes = result.gradients @ step
        integrals = width * (np.cumsum(slopes) - slopes / 2)
        sweeps.append((result.values - integrals, slopes))
        gaps, slopes = np.array(sweeps).swapaxes(0, 1)
        spread = noise if len(gaps) == 1 else np.sqrt(gaps.var(axis=0, ddof=1).mean())
        error = max(spread, noise) * np.linalg.norm(departures[0]) / np.sqrt(len(gaps))
        quadrature = width / 4 * np.abs(np.diff(slopes.mean(axis=0), 2)).sum()
        allowed = _allowance(max(spread, noise), tolerance) + quadrature
        gap = np.abs(departures @ gaps.mean(axis=0)).max()
        ratio = gap / (allowed + 3 * error)
        if len(gaps) > 1 and (gap > allowed + 5 * error or gap < allowed + 0.3 - 2 * error):
            break
    if ratio > 1 and zooms and len(sweeps) == 1:
        # A steep rise can hide between two nodes. Unlike a jump, it shows on a closer look.
        leaps = np.abs(np.diff(sweeps[0][0]))
        if leaps.max() > leaps.sum() / 2:
            middle = point + (places[np.argmax(leaps)] + width / 2) * step
            return _disagreement(objective, middle, width / 2 * step, noise, tolerance, zooms - 1)
    return ratio


def wrong_scores(
    objective: Objective, information: Information, here: Evaluations, tolerance: float
) -> tuple[int, ...]:
    """The coordinates whose score disagrees with the values. `here` is at the estimate."""
    here, point = here.usable(), information.point
    if not len(here.values):
        return ()
    noise = monte_carlo.level(here)[1]
    is_doubted = objective.estimator.score_fault(here.diagnostics) is not None
    for step in _suspects(information, here, tolerance, is_doubted):
        if _disagreement(objective, point, step, noise, tolerance) > 1:
            alone = ellipsoids.lone_scales(information.axes)
            ways = np.diag(np.where(objective.is_bounded, np.minimum(alone, 1), alone))
            ratios = np.array(
                [_disagreement(objective, point, way, noise, tolerance) for way in ways]
            )
            return tuple(np.flatnonzero(ratios >= min(1, ratios.max())).tolist())
    return ()
