"""A maximum where the slope jumps, as at a saturation in a model with no process noise.

The gradient is nowhere zero there, but some weighted mean of the gradients around it is.

References:
  Burke, Lewis and Overton (2005), for gradient sampling.
"""

import numpy as np

from qngp_jax.identify.objective import Objective

RADIUS = 0.02  # of a standard error, within which gradients are sampled


def _shortest_mean(rows: np.ndarray) -> np.ndarray:
    """The point of the rows' convex hull that is nearest to zero."""
    from scipy.optimize import nnls  # slow to import, and seldom needed

    system = np.vstack([rows.T, np.ones(len(rows))])
    weights = nnls(system, np.eye(len(system))[-1])[0]
    return weights @ rows / weights.sum()


def tops_a_kink(
    objective: Objective, point: np.ndarray, value: float, axes: np.ndarray, tolerance: float
) -> bool:
    """For a likelihood without noise. The columns of `axes` are one standard error long.

    See `test_a_maximum_on_a_kink_is_recognised`.
    """
    size = axes.shape[1]
    steps = RADIUS * objective.random().normal(size=(2 * size + 2, size)) @ axes.T
    around = objective(point + np.vstack([steps, -steps])).usable()
    if not len(around.values) or around.values.max() > value + 2 * tolerance:
        return False
    return bool(np.sum(_shortest_mean(around.gradients @ axes) ** 2) < 4 * tolerance)
