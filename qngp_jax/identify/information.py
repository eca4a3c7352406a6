"""The observed information, from central differences of the score.

Differences are taken about a standard error apart, where they stand well above the filter's
noise. That distance is unknown at first, so the axes are rescaled until the curvature along each
is near one, or cannot be.
"""

from typing import NamedTuple

import numpy as np

from qngp_jax.identify.objective import Objective

TARGET_ERROR = 0.08  # of the information: half that in a standard error
MOST_SWEEPS = 40
MOST_EVALUATIONS = 600
MOST_RESCALINGS = 6
LONGEST_BOUNDED_AXIS = 2.0
FLAT = 0.1


class Information(NamedTuple):
    """Columns are directions in the unconstrained parameters."""

    resolved: np.ndarray  # one standard error long: resolved @ resolved.T is the covariance
    flat: np.ndarray  # along which the likelihood barely changes
    rising: np.ndarray  # along which it curves upwards
    relative_error: float


class _Differences:
    """Repeated sweeps over some axes, each giving the curvature between every pair of them."""

    def __init__(
        self, objective: Objective, point: np.ndarray, axes: np.ndarray, radius: float
    ) -> None:
        self._objective, self._point, self._axes, self._radius = objective, point, axes, radius
        self.sweeps: list[np.ndarray] = []

    def add(self, count: int) -> None:
        steps = self._radius * self._axes.T
        for _ in range(count):
            result = self._objective(self._point + np.concatenate([steps, -steps]))
            gradients = np.where(np.isfinite(result.values)[:, None], result.gradients, np.nan)
            ahead, behind = np.split(gradients @ self._axes, 2)
            self.sweeps.append((behind - ahead) / (2 * self._radius))

    def mean(self) -> np.ndarray:
        return np.mean(self.sweeps, axis=0)

    def variance(self) -> np.ndarray:
        """Of each entry of the mean."""
        return np.var(self.sweeps, axis=0, ddof=1) / len(self.sweeps)

    def symmetric(self) -> tuple[np.ndarray, float]:
        """Each entry is measured twice, and the quieter measurement counts for more."""
        noise = self.variance().mean(axis=0) + 1e-12
        share = noise[:, None] / (noise[:, None] + noise[None, :])
        weighted = share * self.mean()
        entry = noise[:, None] * noise[None, :] / (noise[:, None] + noise[None, :])
        # Errors off the diagonal add up, to first order in the eigenvalues.
        return weighted + weighted.T, float(np.sqrt(max(noise.mean(), entry.sum(axis=0).max() / 8)))


def _limit(axes: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    reach = np.abs(axes[is_bounded]).max(axis=0, initial=0)
    return axes / np.maximum(1, reach / LONGEST_BOUNDED_AXIS)


def _principal(axes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The same ellipsoid on its principal axes, longest first, with parameters in units `scale`."""
    directions, lengths, _ = np.linalg.svd(axes / scale[:, None], full_matrices=False)
    return scale[:, None] * directions * lengths


def _bends_only_far_out(
    objective: Objective, point: np.ndarray, axis: np.ndarray, radius: float
) -> bool:
    """A straight probe falls off a curved ridge, but its curvature then fades nearer in."""
    near = _Differences(objective, point, axis[:, None], radius / 2)
    near.add(3)
    while abs(near.mean().item() - 0.5) < 3 * np.sqrt(near.variance().item()):
        if len(near.sweeps) >= 2 * MOST_SWEEPS:
            break
        near.add(1)
    return near.mean().item() < 0.5


def observed_information(
    objective: Objective, point: np.ndarray, basis: np.ndarray, score_deviation: float
) -> Information | None:
    """None where the likelihood is not finite around the point."""
    is_bounded = objective.problem.layout.is_bounded
    radius = float(np.clip(2 * score_deviation, 0.4, 1))
    budget = int(np.clip(MOST_EVALUATIONS / (2 * len(point)), 4, MOST_SWEEPS))
    axes = _limit(
        _principal(basis, np.where(is_bounded, 1, np.linalg.norm(basis, axis=1))), is_bounded
    )
    for attempt in range(MOST_RESCALINGS):
        differences = _Differences(objective, point, axes, radius)
        differences.add(2)
        broken = ~np.isfinite(differences.mean()).all(axis=1)
        if broken.any():
            axes = axes / np.where(broken, 4, 1)
            continue
        while True:
            curvature, error = differences.symmetric()
            values, vectors = np.linalg.eigh(curvature)
            # Curvatures that stand clear of the noise, and a cautious guess at the rest.
            stretch = np.clip(np.maximum(np.abs(values), 2 * error), 1 / 25, None) ** -0.5
            rescaled = _limit(axes @ vectors * stretch, is_bounded)
            change = np.linalg.norm(rescaled, axis=0) / np.linalg.norm(axes @ vectors, axis=0)
            is_misscaled = attempt < MOST_RESCALINGS - 1 and np.abs(np.log(change)).max() > np.log(
                1.8
            )
            enough = error <= TARGET_ERROR * max(values[0], 0.5) and len(differences.sweeps) >= 3
            if is_misscaled or enough or len(differences.sweeps) >= budget:
                break
            differences.add(1)
            if not np.isfinite(differences.sweeps[-1]).all():
                differences.sweeps.pop()
                break
        if not is_misscaled:
            return _classify(objective, point, axes @ vectors, values, error, radius)
        axes = rescaled
    return None


def _classify(
    objective: Objective,
    point: np.ndarray,
    axes: np.ndarray,
    values: np.ndarray,
    error: float,
    radius: float,
) -> Information:
    is_resolved = values > max(FLAT, error)
    is_rising = values < -max(3 * FLAT, 4 * error)
    resolved = axes[:, is_resolved] / np.sqrt(values[is_resolved])
    flat = axes[:, ~is_resolved & ~is_rising]
    if is_resolved.all():
        # In units of what each parameter could move alone, a ridge is the longest axis.
        resolved = _principal(resolved, 1 / np.linalg.norm(np.linalg.inv(resolved), axis=0))
        while resolved.shape[1] > 1 and _bends_only_far_out(
            objective, point, resolved[:, 0], radius
        ):
            flat, resolved = np.column_stack([flat, resolved[:, 0]]), resolved[:, 1:]
    relative_error = error / np.median(values[is_resolved]) if is_resolved.any() else np.inf
    return Information(resolved, flat, axes[:, is_rising], float(relative_error))
