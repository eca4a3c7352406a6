"""The observed information, from central differences of the score.

Differences are taken about half a standard error apart, where they stand above a filter's noise.
That distance is unknown at first, so the axes are rescaled as the differences come in, until the
curvature along each is near one or cannot be. Without noise, shorter differences then take it to
its limit.
"""

from typing import Any, NamedTuple

import numpy as np

from qngp_jax.identify.objective import Evaluations, Objective, join
from qngp_jax.identify.uncertainty import ellipsoids, monte_carlo, ridges
from qngp_jax.identify.uncertainty.spread import Walked

RADIUS = 0.4  # of differences: nearly quadratic, and above the noise of most filters
TARGET_ERROR = 0.06  # of the information, and so half that of a standard error
SMOOTH_TARGET_ERROR = 0.015  # at first, where common random numbers may make precision cheap
ERROR_PER_PROBE = 7e-4  # the error accepted grows with the probes spent, once that is larger
MOST_PROBES = 600  # evaluations, about what a noisy climb takes
LONGEST_BOUNDED_AXIS = 2.0  # in a logarithm, beyond which curvature means little
LONGEST_AXIS = 1e4  # times the first guess: a flat axis would otherwise grow until it overflows
QUADRATIC_REACH = 0.5  # in a logarithm, beyond which a difference overstates the curvature
OVERSHOOT = 100.0  # a curvature that shows a probe to be far too long
FLAT = 0.1  # a curvature, along the longest axis allowed, that is as good as none
MOST_QUIET_ROUNDS = 16
MOST_ROUGH_ROUNDS = 2
SYMMETRY_TELLS = 5  # parameters, from which one round of differences shows its own noise
MOST_SHORTENINGS = 6  # each by a factor of three
SETTLED = 1e-3  # the error that is left in the curvature from two of these


class Probes(NamedTuple):
    """Evaluations at `point ± steps`. The others have the axes (side, probe), ahead first."""

    steps: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    @property
    def changes(self) -> np.ndarray:
        """The information times each step; NaN where a filter failed."""
        changes = (self.gradients[1] - self.gradients[0]) / 2
        return np.where(np.isfinite(self.values).all(axis=0)[:, None], changes, np.nan)

    def rows(self, index: np.ndarray) -> "Probes":
        return Probes(self.steps[index], self.values[:, index], self.gradients[:, index])

    def joined(self, other: "Probes") -> "Probes":
        pairs = zip(self, other, (0, 1, 1), strict=True)
        return Probes(*(np.concatenate([a, b], axis) for a, b, axis in pairs))


class Information(NamedTuple):
    """Columns are directions in the unconstrained parameters."""

    resolved: np.ndarray  # one standard error long: resolved @ resolved.T is the covariance
    flat: np.ndarray  # along which the likelihood barely changes
    rising: np.ndarray  # along which it curves upwards
    relative_error: float
    is_noisy: bool  # so much that flat directions cannot be told from others
    point: np.ndarray  # where it was measured
    reach: float  # how far from there it holds
    probes: Any = None  # `Probes`, if it comes from differences of the score
    is_widened: bool = False  # the last resolved axis comes from a walk, and not from curvature
    walked: Walked = ()

    @property
    def unresolved(self) -> np.ndarray:
        return np.column_stack([self.flat, self.rising])

    @property
    def axes(self) -> np.ndarray:
        return np.column_stack([self.resolved, self.unresolved])

    def without_rise(self) -> "Information":
        return self._replace(flat=self.unresolved, rising=self.rising[:, :0])

    def holds_at(self, point: np.ndarray) -> bool:
        if self.unresolved.size or self.is_noisy or self.is_widened:
            return False
        return bool(np.linalg.norm(np.linalg.solve(self.resolved, point - self.point)) < self.reach)

    def leaves_open(self, slopes: np.ndarray) -> np.ndarray:
        """Which rows of `slopes` move more along unresolved directions than along the others."""
        moves = [np.linalg.norm(slopes @ axes, axis=1) for axes in (self.unresolved, self.resolved)]
        return moves[0] > moves[1]


def _probe(objective: Objective, point: np.ndarray, steps: np.ndarray) -> Probes:
    if objective.estimator.is_smooth:  # common random numbers cancel most of the noise
        draws = objective.ledger.fresh_draws(len(steps))
        ahead = objective(point + steps, draws)
        starts = [ahead.rows(row).warm_starts for row in range(len(steps))]
        result = join([ahead, objective(point - steps, draws, starts)])
    else:
        result = objective(point + np.concatenate([steps, -steps]))
    return Probes(steps, result.values.reshape(2, -1), result.gradients.reshape(2, *steps.shape))


def _regress(
    steps: np.ndarray, changes: np.ndarray, is_quiet: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric matrix that takes steps to changes, and the variance of each entry."""
    inverse = np.linalg.inv(steps.T @ steps)
    matrix = inverse @ steps.T @ changes
    noise = np.sum((changes - steps @ matrix) ** 2, axis=0) / max(1, len(steps) - len(matrix))
    if len(steps) == len(matrix) and not is_quiet:  # only the lack of symmetry shows the noise
        noise = np.sum((matrix - matrix.T) ** 2, axis=0) / (len(matrix) - 1) / 2 / np.diag(inverse)
    variance = np.outer(np.diag(inverse), noise + 1e-12)
    # Each entry off the diagonal is measured twice, and the quieter measurement counts for more.
    share = variance.T / (variance + variance.T)
    pooled = share * variance
    np.fill_diagonal(pooled, np.diag(variance))
    return share * matrix + (share * matrix).T, pooled


def _reach(axes: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """How far each axis moves any bounded parameter."""
    return np.abs(axes[is_bounded]).max(axis=0, initial=0)


def _shortened(axes: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """In a logarithm the likelihood soon ceases to be quadratic, and a long step overstates it.

    See `test_parameters_that_are_not_identifiable_are_named`.
    """
    return axes / np.clip(_reach(axes, is_bounded) / QUADRATIC_REACH, 1, 1.7)


class _Curvature(NamedTuple):
    axes: np.ndarray
    values: np.ndarray  # along each
    errors: np.ndarray
    probes: Probes
    radius: float


def _scaled_curvature(
    objective: Objective,
    point: np.ndarray,
    here: Evaluations,
    guess: np.ndarray,
    radius: float,
    is_quiet: bool,
    is_rough: bool,
) -> _Curvature | None:
    size, is_bounded = len(point), objective.is_bounded
    scale = np.where(is_bounded, 1, np.linalg.norm(guess, axis=1))
    longest = scale * np.where(is_bounded, LONGEST_BOUNDED_AXIS, LONGEST_AXIS)

    def limited(axes: np.ndarray) -> np.ndarray:
        return axes / np.maximum(1, np.abs(axes / longest[:, None]).max(axis=0))

    is_smooth = objective.estimator.is_smooth
    target = SMOOTH_TARGET_ERROR if is_smooth else TARGET_ERROR
    budget = MOST_QUIET_ROUNDS if is_quiet else max(6, MOST_PROBES // (2 * size))
    axes, probes, found, num_fits = limited(ellipsoids.principal(guess, scale)), None, None, 0
    for _ in range(budget):
        if not is_smooth:  # an axis that has grown has a noisier score
            radius = np.clip(3 * (here.usable().gradients @ axes).std(axis=0).max(), radius, 1)
        new = _probe(objective, point, _shortened(radius * axes, is_bounded).T)
        steepness = np.nan_to_num(np.abs(np.sum(new.changes * new.steps, axis=1)) / radius**2)
        is_sound = np.isfinite(new.changes @ axes).all(axis=1) & (steepness < OVERSHOOT)
        new = new.rows(is_sound)
        probes = new if probes is None or is_quiet else probes.joined(new)
        axes = axes / np.where(is_sound, 1, np.clip(steepness**0.25, 3, 30))
        # Earlier differences still count, unless they have turned out to reach too far.
        scaled = np.linalg.solve(axes, probes.steps.T).T
        near = np.linalg.norm(scaled, axis=1) < 1.7 * radius
        least = (
            size if is_quiet or (is_smooth and size >= SYMMETRY_TELLS) else max(2 * size, size + 3)
        )
        if near.sum() < least or np.linalg.matrix_rank(scaled[near]) < size:
            continue
        curvature, variance = _regress(scaled[near], probes.changes[near] @ axes, is_quiet)
        values, vectors = np.linalg.eigh(curvature)
        # The error along each eigenvector, or what the entries off the diagonal add up to.
        along = np.einsum("ik,ij,jk->k", vectors**2, variance * (2 - np.eye(size)), vectors**2)
        errors = np.sqrt(np.maximum(along, variance.sum(axis=0).mean() / 4))
        found = _Curvature(
            axes @ ellipsoids.oriented(vectors), values, errors, probes.rows(near), radius
        )
        num_fits += 1
        plausible = np.maximum(np.clip(1, np.abs(values) - errors, np.abs(values) + errors), 1 / 25)
        axes = limited(found.axes / np.sqrt(plausible))
        change = np.linalg.norm(axes / scale[:, None], axis=0)
        change /= np.linalg.norm(found.axes / scale[:, None], axis=0)
        is_scaled = np.abs(np.log(change)).max() < np.log(1.5)
        if is_smooth and not is_quiet:  # short differences are then as precise as long ones
            is_scaled |= (values > FLAT).all() and (values < 1.5**2).all()
        # A few differences can look quiet by chance.
        doubt = 1 + 2 / max(1, near.sum() - size or size - 1)
        goal = 0.25 if is_rough else max(target, is_smooth * near.sum() * ERROR_PER_PROBE)
        if is_scaled and (doubt * errors <= goal * np.maximum(values, 0.7)).all():
            break
        if is_rough and not is_quiet and num_fits >= MOST_ROUGH_ROUNDS:
            break
    return found


def _limiting(
    objective: Objective, point: np.ndarray, axes: np.ndarray, deviation: float
) -> np.ndarray | None:
    """The axes for differences of no length, by Richardson's extrapolation; None on a kink.

    See `test_exact_errors_are_those_of_the_curvature_at_the_top`.
    """
    radius, best = RADIUS, (0.1, None)
    last = np.eye(axes.shape[1])  # what the longer differences found
    for _ in range(MOST_SHORTENINGS):
        radius /= 3
        if radius < 10 * deviation:
            break
        matrix = _probe(objective, point, radius * axes.T).changes @ axes / radius
        if np.isfinite(matrix + last).all():
            values, vectors = np.linalg.eigh((9 * (matrix + matrix.T) - last - last.T) / 16)
            if values.min() > ridges.EXACTLY_LEVEL:  # or it lies between two kinks
                root = vectors / np.sqrt(values)
                gap = np.linalg.norm(root.T @ (matrix - last) @ root, 2) / 8
                best = (gap, axes @ root) if gap < best[0] else best
        if best[0] < SETTLED:
            break
        last = matrix
    return best[1]


def _is_a_bowl(probes: Probes, height: float) -> bool:
    """Whether the values have fallen on both sides of every probe as the slopes foretell."""
    foretold = np.sum(probes.changes * probes.steps, axis=1) / 2
    misses = np.abs(height - probes.values - foretold[None])
    is_wide = foretold.min() > RADIUS**2 / 8
    return bool(is_wide and (misses < foretold[None] / (3 * len(foretold))).all())


def _falls_both_ways(
    objective: Objective, point: np.ndarray, level: tuple[float, float], axes: np.ndarray
) -> np.ndarray:
    """A shelf that runs off to infinity has curvature too, from its one edge.

    See `test_the_edge_of_a_shelf_is_no_maximum`.
    """
    shares = RADIUS / np.maximum(1, _reach(axes, objective.is_bounded) / 4)
    values = np.nan_to_num(_probe(objective, point, (shares * axes).T).values, nan=-np.inf)
    return values.max(axis=0) < level[0] - ridges.EXACTLY_LEVEL * shares**2 + 3 * level[1]


def observed_information(
    objective: Objective,
    point: np.ndarray,
    here: Evaluations,
    guess: np.ndarray,
    is_rough: bool,
) -> Information | None:
    """None where the likelihood is not finite around the point.

    `here` are replicates at it. A rough measurement only has to tell a maximum from a saddle.
    """
    level = monte_carlo.level(here)
    deviation = np.sqrt(monte_carlo.scatter(here, guess).variance / len(point))
    margin = 5 if objective.estimator.is_smooth else 3
    radius = float(np.clip(margin * deviation, RADIUS, 1))
    is_quiet = deviation < monte_carlo.QUIET / 10
    found = _scaled_curvature(objective, point, here, guess, radius, is_quiet, is_rough)
    if found is None:
        return None
    axes, values, errors, probes, radius = found
    is_resolved = values > np.maximum(FLAT, errors)
    is_rising = values < -np.maximum(3 * FLAT, 4 * errors)
    resolved = axes[:, is_resolved] / np.sqrt(values[is_resolved])
    flat, reach = axes[:, ~is_resolved & ~is_rising], 0.5
    if is_quiet and resolved.size and not is_rough and not _is_a_bowl(probes, level[0]):
        falls = _falls_both_ways(objective, point, level, resolved)
        flat, resolved = np.column_stack([flat, resolved[:, ~falls]]), resolved[:, falls]
    if resolved.size and not is_rising.any() and not is_rough:
        seen = probes.steps, probes.gradients
        resolved, flat = ridges.without_ridges(
            objective, point, level, resolved, flat, seen, radius, deviation
        )
        if is_quiet and (exact := _limiting(objective, point, resolved, deviation)) is not None:
            resolved, reach = exact, 0.005
    relative_error = (
        np.mean(errors[is_resolved] / values[is_resolved]) if is_resolved.any() else np.inf
    )
    is_noisy = bool((errors > 0.35 * np.maximum(values, 1)).any())
    return Information(
        resolved, flat, axes[:, is_rising], float(relative_error), is_noisy, point, reach, probes
    )
