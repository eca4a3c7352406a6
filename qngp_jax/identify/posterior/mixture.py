"""A mixture of Student's t laws, fitted to weighted points."""

import math
from typing import NamedTuple

import numpy as np

FREEDOM = 6.0
MOST_PARTS = 8
NUM_SWEEPS = 25
SPARE = (0.1, 4.0)  # the share and the relative width of one more part, for the tails


def log_sum(values: np.ndarray, axis: int = 0) -> np.ndarray:
    return np.logaddexp.reduce(values, axis=axis)


class Mixture(NamedTuple):
    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray  # of the scale matrices

    @classmethod
    def around(cls, centre: np.ndarray, root: np.ndarray) -> "Mixture":
        return cls(np.ones(1), centre[None], root[None])._with_spare(centre, root)

    def _with_spare(self, centre: np.ndarray, root: np.ndarray) -> "Mixture":
        return Mixture(
            np.append((1 - SPARE[0]) * self.shares, SPARE[0]),
            np.vstack([self.centres, centre]),
            np.concatenate([self.roots, SPARE[1] * root[None]]),
        )

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        parts = random.choice(len(self.shares), count, p=self.shares)
        z = random.normal(size=(count, self.centres.shape[1]))
        z /= np.sqrt(random.chisquare(FREEDOM, (count, 1)) / FREEDOM)
        return self.centres[parts] + np.einsum("nij,nj->ni", self.roots[parts], z)

    def _by_part(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each part's weighted log density, and the squared distances from it."""
        size = points.shape[1]
        z = np.linalg.solve(self.roots, (points[None] - self.centres[:, None]).mT)
        squares, volumes = np.sum(z**2, axis=1), np.linalg.slogdet(self.roots)[1]
        peak = math.lgamma((FREEDOM + size) / 2) - math.lgamma(FREEDOM / 2)
        peaks = np.log(self.shares) - volumes + peak - size / 2 * math.log(FREEDOM * math.pi)
        return peaks[:, None] - (FREEDOM + size) / 2 * np.log1p(squares / FREEDOM), squares

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self._by_part(points)[0])

    @classmethod
    def fitted(
        cls, points: np.ndarray, weights: np.ndarray, random: np.random.Generator
    ) -> "Mixture":
        """With as many parts as the points can support. `weights` sum to one."""
        points, weights = points[weights > 1e-9], weights[weights > 1e-9]
        size, effective = points.shape[1], 1 / np.sum(weights**2)
        centre = weights @ points
        gaps = np.sqrt(weights)[:, None] * (points - centre)
        scales = np.linalg.norm(gaps, axis=0) + 1e-9 * np.abs(centre) + 1e-100
        correlation = (gaps / scales).T @ (gaps / scales)
        root = scales[:, None] * np.linalg.cholesky(correlation + 1e-10 * np.eye(size))
        z = np.linalg.solve(root, (points - centre).T).T
        count = int(np.clip(effective / (12 * size + size**2), 1, MOST_PARTS))
        firsts = z[random.choice(len(z), count, replace=False, p=weights / weights.sum())]
        found = cls(
            np.full(count, 1 / count), firsts * (count > 1), np.tile(np.eye(size), (count, 1, 1))
        )
        for _ in range(NUM_SWEEPS):
            densities, squares = found._by_part(z)
            owned = weights * np.exp(densities - log_sum(densities)) + 1e-300
            pulls, shares = owned * (FREEDOM + size) / (FREEDOM + squares), owned.sum(axis=1)
            centres = pulls @ z / pulls.sum(axis=1, keepdims=True)
            gaps = z[None] - centres[:, None]
            spreads = (pulls[:, :, None] * gaps).mT @ gaps
            # As if each part had seen one more point, at the usual distance of them all.
            prior = np.eye(size) / effective
            spreads = (spreads + prior) / (shares + 1 / effective)[:, None, None]
            found = cls(
                (shares + 0.002) / (shares + 0.002).sum(), centres, np.linalg.cholesky(spreads)
            )
        found = cls(found.shares, centre + found.centres @ root.T, root @ found.roots)
        return found._with_spare(centre, root)
