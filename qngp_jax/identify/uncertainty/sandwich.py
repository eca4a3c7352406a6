"""Standard errors that hold where the model's noise is wrong: the sandwich H⁻¹ J H⁻¹.

J is the long-run variance of the score's terms, from their slowest cosines in each series. With
many series each is one term.

References:
  Lazarus, Lewis, Stock and Watson (2018), for the number of cosines and the t-quantile.
"""

import math

import numpy as np

from qngp_jax.identify.objective import Evaluations, Objective

ENOUGH = 60  # cosines in all the series, beyond which more would add little
FEWEST = 4
STEP = 0.1  # of a standard error


def _num_cosines(each: list[np.ndarray]) -> int:
    """Fewer where the terms have a long memory."""
    length = np.mean(list(map(len, each)))
    products = sum(np.sum(terms[1:] * terms[:-1], axis=0) for terms in each)
    squares = sum(np.sum(terms**2, axis=0) for terms in each)
    memory = np.clip(np.max(products / (squares + 1e-300), initial=0), 0, 0.999)
    count = max(FEWEST, min(0.4 * length ** (2 / 3), length * (1 - memory) / (1 + memory) / 4))
    return min(int(count) + 1, math.ceil(ENOUGH / len(each)))


def terms(
    objective: Objective, point: np.ndarray, there: Evaluations, axes: np.ndarray
) -> list[np.ndarray]:
    """Each series' score by row, along each of the `axes`.

    A score's own terms say where the parameters act, and can be large ones that cancel, as for a
    regressor beside a level. The slopes of the one-step predictions' terms do not cancel, but only
    an exact filter has them without noise.
    """
    if objective.estimator.is_exact:
        return [own / STEP for own in objective.slopes_by_row(point, STEP * axes.T)]
    each = objective.score_terms(there.usable())
    return [np.vstack([own[0] + own[-1], own[1:-1]]) @ axes for own in each]


def root(each: list[np.ndarray]) -> np.ndarray:
    """Of J, from those terms."""
    from scipy.special import stdtrit  # slow to import, and seldom needed

    centre = np.concatenate(each).mean(axis=0)
    each = [own - centre for own in each]
    count, rows = _num_cosines(each), []
    for own in each:
        orders = np.arange(min(count, len(own)))[:, None]
        cosines = np.cos(np.pi * orders * (np.arange(len(own)) + 0.5) / len(own))
        rows.append(np.sqrt(np.where(orders, 2, 1) / len(orders)) * cosines @ own)
    found = np.concatenate(rows)
    freedom = max(len(found) - 1, 1)
    values, axes = np.linalg.eigh(found.T @ found * (len(found) / freedom))
    # Widened so that the usual 1.96 of them are as wide as Student's interval.
    return axes * np.sqrt(np.maximum(values, 1e-6)) * stdtrit(freedom, 0.975) / 1.96
