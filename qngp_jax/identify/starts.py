"""Where a fit starts from: the user's point, others around it, and points off a plateau."""

import numpy as np

from qngp_jax.identify.noise import SINGULAR_NOISE
from qngp_jax.identify.objective import Evaluations, Objective, usable
from qngp_jax.statespace import health


def first_look(objective: Objective, start: np.ndarray, chooses_score: bool) -> Evaluations:
    first = objective([start])
    if chooses_score and first.noise_shares[0] < SINGULAR_NOISE:
        objective.switch(score="pathwise")
        first = objective([start])
    for _ in range(4):  # a filter can fail by chance
        if len(usable(first).values):
            return first
        first = objective([start])
    health.raise_if_impossible(first.verdicts)
    raise ValueError(
        "At the start, the gradient or `log_prior` is NaN or infinite. Check for a root or "
        "logarithm at zero, such as jnp.sqrt of a clipped state, or start elsewhere."
    )


def scatter(
    objective: Objective, start: np.ndarray, first: Evaluations, count: int
) -> list[tuple[np.ndarray, Evaluations]]:
    """Up to `count` points where the likelihood is finite, each with its evaluation."""
    random = np.random.default_rng([*objective.given.key_data, objective.count])
    # What a single observation could tell gives a free parameter its scale.
    vague = np.sqrt(objective.num_steps / (np.diag(first.outer_products[0]) + 1e-300))
    size = np.abs(start)
    spread = np.maximum(size / 2, np.minimum(vague, np.where(size > 0, 2 * size, 1)))
    spread = np.where(objective.is_bounded, 1, spread)
    found: list[tuple[np.ndarray, Evaluations]] = []
    for _ in range(10 * count):
        if len(found) == count:
            break
        # Bounded, so that a parameter keeps its sign unless the data leave that in doubt.
        point = start + spread * random.uniform(-1.7, 1.7, size=len(start))
        evaluation = objective([point])
        if len(usable(evaluation).values):
            found.append((point, evaluation))
    return found


def off_the_plateau(
    objective: Objective,
    point: np.ndarray,
    start: np.ndarray,
    basis: np.ndarray,
    values: np.ndarray,
) -> np.ndarray | None:
    """A clearly better point, found by moving a parameter back from its bound. `values` are here.

    Near a bound the unconstrained gradient vanishes, even where the likelihood rises inwards.
    """
    layout = objective.problem.layout
    is_flat = layout.is_bounded & (np.linalg.norm(basis, axis=1) > 0.7)
    best, found = np.median(values) + 0.2 + 3 * np.std(values), None
    for i in np.flatnonzero(is_flat):
        inwards = -np.sign(point[i]) if layout.has_two_ends[i] else 1
        towards_start = start[i] + (point[i] - start[i]) * np.linspace(0, 0.8, 5) ** 2
        places = np.append(towards_start, point[i] + inwards * np.arange(1.5, 9, 1.5))
        trials = np.tile(point, (len(places), 1))
        trials[:, i] = places
        heights = np.nan_to_num(objective(np.vstack([trials, trials])).values, nan=-np.inf)
        heights = heights.reshape(2, -1).min(axis=0)
        if heights.max() > best:
            best, found = heights.max(), trials[heights.argmax()]
    return found
