"""The normal approximation to an estimate's error, on the unconstrained scale."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from qngp_jax.identify.parameterisation import Parameterisation

NUM_DRAWS = 256
CLEAR_CHANGE = 0.05  # of the log-likelihood along a crest, beyond which that is not level

Walked = tuple[tuple[np.ndarray, float], ...]  # points along a ridge, and how far it may fall there


class Spread(NamedTuple):
    """Columns are directions. A result stores these as a plain tuple."""

    point: np.ndarray
    resolved: np.ndarray  # each one standard error long
    unresolved: np.ndarray  # along a ridge, or towards a boundary
    walked: Walked = ()

    @classmethod
    def of_covariance(
        cls, layout: Parameterisation, values: np.ndarray, covariance: np.ndarray
    ) -> "Spread | None":
        """For a result of version 0.1, which has only the covariance on the user's scale.

        None for a fit of any version that has no standard errors.
        """
        if np.isnan(covariance).any():
            return None
        point = np.nan_to_num(layout.to_free(values), posinf=30, neginf=-30)
        free = list(layout.free)
        slopes = layout.values_and_slopes(point, values)[1][free]
        is_known = np.isfinite(np.diag(covariance))[free]
        own = np.ix_(is_known, is_known)
        variances, axes = np.linalg.eigh(covariance[np.ix_(free, free)][own])
        resolved = np.zeros((len(free), len(variances)))
        resolved[is_known] = np.linalg.solve(slopes[own], axes * np.sqrt(np.abs(variances)))
        return cls(point, resolved, np.eye(len(free))[:, ~is_known])

    def refutes(
        self, evaluate: Callable[[np.ndarray], np.ndarray], errors: np.ndarray
    ) -> np.ndarray:
        """Which of the values at a point moved much further along a ridge than `errors` allow.

        Where a ridge turns back, what it leaves open has no slope along it.
        """
        found = np.zeros(len(errors), bool)
        for point, fall in self.walked:
            moves = evaluate(point) - evaluate(self.point)
            found |= moves**2 / 2 > 4 * (fall + CLEAR_CHANGE) * errors**2
        return found

    def draws(self, key: jax.Array) -> np.ndarray:
        """Rows of points, which fill the distribution evenly. The first is the estimate."""
        from scipy.stats import qmc  # slow to import, and seldom needed

        size = self.resolved.shape[1]
        if not size:
            return self.point[None]
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
        normals = qmc.MultivariateNormalQMC(np.zeros(size), seed=random).random(NUM_DRAWS)
        return np.vstack([self.point, self.point + normals @ self.resolved.T])
