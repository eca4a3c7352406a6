"""Measures the filter's noise and bias, and chooses the score and the particle count from them."""

from typing import NamedTuple

import numpy as np

from qngp_jax.identify.climber import rough_basis
from qngp_jax.identify.objective import Evaluations, Objective, usable
from qngp_jax.statespace.health import collapses
from qngp_jax.statespace.scores import FAINT_NOISE

NUM_REPLICATES = 12
FIRST_PARTICLES = 1024
PARTICLE_GROWTH = 4
MOST_PARTICLES = 65536
MOST_PARTICLE_STEPS = 5e7
# Below this noise share the transition has no density to working precision.
SINGULAR_NOISE = 1e-5


class Noise(NamedTuple):
    """Squared norms are in standard errors, as far as the basis knows them."""

    mean: np.ndarray
    variance: float  # of one score, summed over directions
    squared_bias: float
    value_deviation: float  # of the worst series
    num_replicates: int


def estimated_basis(rows: Evaluations, point: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """Directions about one standard error long, from finite evaluations at one point."""
    better = rows.values >= np.median(rows.values)  # the others may have lost track
    basis = rough_basis(rows.informations[better].mean(axis=0), point, is_bounded)
    # The filter's own noise is part of the score's variance, but no part of the information.
    return basis / np.sqrt(1 - np.minimum((rows.gradients @ basis).var(axis=0), 0.9))


def measure(replicates: Evaluations, basis: np.ndarray) -> Noise:
    rows = usable(replicates)
    count = len(rows.values)
    if count < max(3, len(replicates.values) / 2):
        return Noise(np.zeros(basis.shape[1]), np.inf, np.inf, np.inf, 1)
    gradients = rows.gradients @ basis
    variance = gradients.var(axis=0, ddof=1).sum()
    deviation = rows.log_likelihoods.std(axis=0, ddof=1).max()
    if _is_spread_over_time(rows):
        squared_bias = _squared_bias(rows.stretch_values, rows.stretch_scores @ basis)
    else:
        wholes = rows.log_likelihoods[:, :, None], rows.scores[:, :, None] @ basis
        # Once the log-likelihood varies by much more than one, the bias can only be bounded.
        # The bound takes the score and the log-likelihood to have a correlation of a half.
        bound = variance * deviation**2 / 4 if deviation > 1.5 else 0
        squared_bias = max(_squared_bias(*wholes), bound)
    return Noise(gradients.mean(axis=0), variance, squared_bias, deviation, count)


def _is_spread_over_time(rows: Evaluations) -> bool:
    """Whether the filter's error is a sum of small, nearly independent errors."""
    parts, wholes = rows.stretch_values.var(axis=0, ddof=1), rows.log_likelihoods.var(axis=0)
    return bool(parts.max() <= 1 and wholes.sum() <= 3 * parts.sum())


def _squared_bias(values: np.ndarray, scores: np.ndarray) -> float:
    """The likelihood times the score is unbiased, so the bias is about minus their covariance.

    Axes are (replicate, series, stretch). Distant stretches would add only noise to it.
    """
    padded = np.pad(scores - scores.mean(axis=0), [(0, 0), (0, 0), (1, 1), (0, 0)])
    nearby = padded[:, :, :-2] + padded[:, :, 1:-1] + padded[:, :, 2:]
    products = np.einsum("rsb,rsbf->rf", values - values.mean(axis=0), nearby)
    chance = 3 * products.var(axis=0, ddof=1).sum() / len(products)
    return max(0, np.sum(products.mean(axis=0) ** 2) - chance)


def is_biased(noise: Noise, tolerance: float) -> bool:
    return noise.squared_bias / 2 > 2 * tolerance


def loses_track(replicates: Evaluations, noise: Noise) -> bool:
    """Whether the log-likelihood scatters widely, and the filter collapses or its score is wild."""
    collapsed = collapses(np.median(replicates.verdicts.least_effective_size, axis=0)).any()
    return noise.value_deviation > 2 and bool(collapsed or noise.variance > 2 * len(noise.mean))


def more_particles(objective: Objective) -> int | None:
    count = PARTICLE_GROWTH * objective.num_particles
    steps = np.prod(objective.given.panel.y.shape[:2])
    return count if count <= MOST_PARTICLES and count * steps <= MOST_PARTICLE_STEPS else None


def better_score(
    objective: Objective,
    point: np.ndarray,
    basis: np.ndarray,
    replicates: Evaluations,
    noise: Noise,
) -> str:
    """Tries the other score where it may help, and takes it if it agrees and is much steadier."""
    current, share = objective.score, np.median(replicates.noise_shares)
    if share < SINGULAR_NOISE:
        return "pathwise"
    if noise.variance < 0.7 * len(point) and (share > FAINT_NOISE or current == "pathwise"):
        return current
    other = "pathwise" if current == "backward" else "backward"
    objective.switch(score=other)
    try:
        rival = measure(objective.replicate(point, NUM_REPLICATES), basis)
    finally:
        objective.switch(score=current)
    # They disagree where the model jumps with the state, which the pathwise score cannot see.
    agrees = np.sum((noise.mean - rival.mean) ** 2) < 10 * noise.variance / noise.num_replicates
    return other if agrees and rival.variance < noise.variance / 2 else current


def pooled_log_likelihood(log_likelihoods: np.ndarray) -> tuple[float, float]:
    """The log of each series' mean likelihood over replicates, summed, and its standard error."""
    peak = log_likelihoods.max(axis=0)
    if not np.isfinite(peak).all():
        return -np.inf, np.inf
    ratios = np.exp(log_likelihoods - peak)
    means = ratios.mean(axis=0)
    if len(ratios) < 2:
        return float(peak.sum()), np.inf
    variance = np.sum(ratios.var(axis=0, ddof=1) / means**2) / len(ratios)
    return float(np.sum(peak + np.log(means))), float(np.sqrt(variance))
