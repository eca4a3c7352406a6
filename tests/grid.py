"""A filter on a grid in NumPy, for a scalar state with normal noise."""

import numpy as np
import scipy.stats

POINTS, WIDTH = np.linspace(-7, 7, 561, retstep=True)


def filtered(first, mean, scale, densities):
    """The log-likelihood and each filtered mean. `densities` has the axes (time, point)."""
    moves = WIDTH * scipy.stats.norm.pdf(POINTS, mean[:, None], np.reshape(scale, (-1, 1)))
    mass, total, means = WIDTH * first, 0.0, []
    for row in densities:
        mass = mass * row
        total += np.log(mass.sum())
        means.append(mass @ POINTS / mass.sum())
        mass = mass / mass.sum() @ moves
    return total, np.array(means)
