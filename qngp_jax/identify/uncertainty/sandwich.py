"""Standard errors that hold where the model's noise is wrong: the sandwich H⁻¹ J H⁻¹.

J is the long-run variance of the score's terms, from their slowest cosines in each series. With
many series each is one term. The terms are those of the one-step predictions. A score's own terms
say where the parameters act, and can be large ones that cancel, as for a regressor beside a level.

References:
  Lazarus, Lewis, Stock and Watson (2018), for the number of cosines and the t-quantile.
"""

import math
from typing import Any

import numpy as np

from qngp_jax.identify.objective import Objective

ENOUGH = 60  # cosines in all the series, beyond which more would add little
FEWEST = 4
STEP = 0.1  # of a standard error
QUIET = 0.05  # a variance of the mean score, beside that of one from the data
MOST_RUNS = 12


def _num_cosines(length: float, num_series: int, memory: float = 0) -> int:
    count = max(FEWEST, min(0.4 * length ** (2 / 3), length * (1 - memory) / (1 + memory) / 4))
    return min(int(count) + 1, math.ceil(ENOUGH / num_series))


def _by_row(objective: Objective, point: np.ndarray, axes: np.ndarray) -> tuple[Any, int]:
    """With fewer cosines where the terms have a long memory."""
    each = [own / STEP for own in objective.slopes_by_row(point, STEP * axes.T)]
    products = sum(np.sum(terms[1:] * terms[:-1], axis=0) for terms in each)
    squares = sum(np.sum(terms**2, axis=0) for terms in each)
    memory = np.clip(np.max(products / (squares + 1e-300), initial=0), 0, 0.999)
    return each, _num_cosines(objective.num_steps / len(each), len(each), memory)


def _by_stretch(
    objective: Objective, point: np.ndarray, axes: np.ndarray, noise: float
) -> tuple[Any, int]:
    """What each stretch adds to the score of the rows before it, with the same random numbers."""
    lengths = np.array([len(series.y) for series in objective.problem.series])
    count = _num_cosines(lengths.mean(), len(lengths))
    draws = objective.ledger.fresh_draws(int(np.clip(noise / QUIET, 2, MOST_RUNS)))
    totals = [np.zeros((len(lengths), axes.shape[1]))]
    for share in np.arange(1, count + 1) / count:
        runs = objective.shortened(share)(np.tile(point, (len(draws), 1)), draws)
        scores = runs.scores.mean(axis=0) @ axes
        is_known = np.isfinite(scores).all(axis=1) & ~runs.diagnostics.is_undetermined.any(axis=0)
        totals.append(np.where(is_known[:, None], scores, totals[-1]))
    return list(np.diff(totals, axis=0).swapaxes(0, 1)), count


def root(objective: Objective, point: np.ndarray, axes: np.ndarray, noise: float) -> np.ndarray:
    """Of J, along the `axes`. `noise` is the variance of one score along them."""
    from scipy.special import stdtrit  # slow to import, and seldom needed

    if objective.estimator.is_exact:
        each, count = _by_row(objective, point, axes)
    else:
        each, count = _by_stretch(objective, point, axes, noise / axes.shape[1])
    centre, rows = np.concatenate(each).mean(axis=0), []
    for own in (own - centre for own in each):
        orders = np.arange(min(count, len(own)))[:, None]
        cosines = np.cos(np.pi * orders * (np.arange(len(own)) + 0.5) / len(own))
        rows.append(np.sqrt(np.where(orders, 2, 1) / len(orders)) * cosines @ own)
    found = np.concatenate(rows)
    freedom = max(len(found) - 1.0, 1)
    values, axes = np.linalg.eigh(found.T @ found * (len(found) / freedom))
    # Where a few terms make most of it, the variance is less sure, as by Satterthwaite's rule.
    squares = ((np.concatenate(each) - centre) @ axes) ** 2
    heaviness = np.max(np.sum(squares**2, axis=0) / (squares.sum(axis=0) ** 2 + 1e-300), initial=0)
    freedom = 2 / (2 / freedom + max(heaviness - 3 / len(squares), 0))
    # Widened so that the usual 1.96 of them are as wide as Student's interval.
    return axes * np.sqrt(np.maximum(values, 1e-6)) * stdtrit(freedom, 0.975) / 1.96
