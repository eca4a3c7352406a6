"""What replicates at one point say of an estimator's noise and bias."""

import functools

import numpy as np

from qngp_jax.identify.climbers.base import rough_whitening
from qngp_jax.identify.objective import Evaluations
from qngp_jax.policy.estimator import Scatter

QUIET = 0.02  # a score's deviation at which a likelihood can be treated as exact


def guessed_whitening(rows: Evaluations, point: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """Directions about one standard error long, from finite evaluations at one point."""
    better = rows.values >= np.median(rows.values)  # the others may have lost track
    whitening = rough_whitening(rows.informations[better].mean(axis=0), point, is_bounded)
    # The filter's own noise is part of the score's variance, but no part of the information.
    return whitening / np.sqrt(1 - np.minimum((rows.gradients @ whitening).var(axis=0), 0.9))


def scatter(replicates: Evaluations, whitening: np.ndarray) -> Scatter:
    """A single replicate is that of an exact estimator."""
    rows = replicates.usable()
    count, total = len(rows.values), len(replicates.values)
    if count < max(min(3, total), total / 2):
        return Scatter(np.zeros(whitening.shape[1]), np.inf, np.inf, -np.inf, np.inf, np.inf, 1)
    gradients = rows.gradients @ whitening
    value, error = pooled_log_likelihood(replicates.log_likelihoods)
    value += np.mean(rows.values - rows.log_likelihoods.sum(axis=1))  # the prior
    if total == 1:
        return Scatter(gradients[0], 0.0, 0.0, value, 0.0, 0.0, 1)
    variance = gradients.var(axis=0, ddof=1).sum()
    deviation = rows.log_likelihoods.std(axis=0, ddof=1).max()
    if is_spread_over_time(rows):
        squared_bias = _squared_bias(rows.stretch_values, rows.stretch_scores @ whitening)
    else:
        wholes = rows.log_likelihoods[:, :, None], rows.scores[:, :, None] @ whitening
        # Once the log-likelihood varies by much more than one, the bias can only be bounded.
        # The bound takes the score and the log-likelihood to have a correlation of a half.
        bound = variance * deviation**2 / 4 if deviation > 1.5 else 0
        squared_bias = max(_squared_bias(*wholes), bound)
    return Scatter(gradients.mean(axis=0), variance, squared_bias, value, error, deviation, count)


def is_spread_over_time(rows: Evaluations) -> bool:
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


def is_biased(measured: Scatter, tolerance: float) -> bool:
    """See `test_more_particles_for_a_bias`."""
    return measured.squared_bias / 2 > 2 * tolerance


def loses_track(replicates: Evaluations, measured: Scatter) -> bool:
    """Whether the log-likelihood scatters widely, and the filter collapses or its score is wild.

    See `test_a_second_annealing_begins_elsewhere`.
    """
    collapses = (replicates.diagnostics.has_collapsed.mean(axis=0) > 0.5).any()
    is_wild = measured.variance > 2 * len(measured.mean)
    return measured.value_deviation > 2 and bool(collapses or is_wild)


def _log_mean_exp(values: np.ndarray) -> np.ndarray:
    peak = values.max(axis=0)
    return peak + np.log(np.exp(values - peak).mean(axis=0))


@functools.cache
def _damping(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For normal log-likelihoods of each deviation, the share of it that pooling leaves."""
    deviations = np.geomspace(0.05, 50, 16)
    draws = np.random.default_rng(0).normal(size=(count, 1000, 1)) * deviations
    return deviations, _log_mean_exp(draws).std(axis=0) / deviations


def pooled_log_likelihood(log_likelihoods: np.ndarray) -> tuple[float, float]:
    """The log of each series' mean likelihood over replicates, summed, and its standard error.

    The likelihoods' own spread cannot show an error above one, so it comes from their logarithms.
    """
    values = np.where(np.isnan(log_likelihoods), -np.inf, log_likelihoods)
    if not np.isfinite(values.max(axis=0)).all():
        return -np.inf, np.inf
    total, middle = float(_log_mean_exp(values).sum()), np.median(values, axis=0)
    if len(values) == 1 or not np.isfinite(middle).all():
        return total, 0.0 if len(values) == 1 else np.inf
    # The mean likelihood rests on the higher runs, and the lower tail is often much longer.
    upper = np.sqrt(2 * np.mean(np.maximum(values - middle, 0) ** 2, axis=0))
    deviations = np.minimum(
        np.maximum(values, middle - 10 * upper).std(axis=0, ddof=1), 1.2 * upper
    )
    errors = deviations * np.interp(deviations, *_damping(len(values)))
    return total, float(np.linalg.norm(errors))


def level(replicates: Evaluations) -> tuple[float, float]:
    """The typical value at a point, and how far a single one strays from it."""
    rows = replicates.usable()
    if len(rows.values) < 2:
        return (rows.values[0], rows.value_errors[0]) if len(rows.values) else (-np.inf, np.inf)
    return float(np.median(rows.values)), max(rows.values.std(ddof=1), rows.value_errors.min() / 2)
