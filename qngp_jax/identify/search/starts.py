"""Where a fit starts from: the user's point, and others scattered around it."""

import jax
import numpy as np

from qngp_jax.filters.health import NAN_SLOPE
from qngp_jax.identify.climbers.base import Climber, rough_whitening
from qngp_jax.identify.climbers.quasi_newton import prepare_qngp
from qngp_jax.identify.objective import Evaluations
from qngp_jax.identify.search import moves, tuning
from qngp_jax.identify.state import FitState

NUM_ATTEMPTS = 6  # a filter can fail by chance


def first_look(state: FitState) -> tuple[FitState, Evaluations]:
    """One finite evaluation at the start, by an estimator that it does not show to be wrong."""
    request, problem = state.request, state.objective.problem
    if request.optimizer is None and len(request.start) and not state.objective.estimator.is_smooth:
        prepare_qngp(len(request.start), problem.dtype)
    for _ in range(NUM_ATTEMPTS):
        state.objective.prepare(request.start)
        first = state.objective([request.start], audited=True)
        if (better := tuning.correction(state, first)) is not None:
            state = state.using(better)
        elif first.is_finite.all():
            break
    if first.is_finite.all():
        state.but(history=(*state.history, (request.start, first.values[0]))).checkpointed()
        return state, first
    params = jax.device_put(problem.params(request.start))
    state.objective.estimator.raise_if_impossible(first.diagnostics, params, problem.series)
    raise ValueError(
        f"At the start, the gradient or `log_prior` is NaN or infinite. {NAN_SLOPE} "
        "Otherwise start elsewhere."
    )


def rivals(state: FitState, guide: Evaluations, count: int) -> list[Climber]:
    """Up to `count` climbers, scattered around the start where the likelihood is finite."""
    objective, start, found = state.objective, state.request.start, list[Climber]()
    # What a single observation could tell gives a free parameter its scale.
    vague = np.sqrt(objective.num_steps / (np.diag(guide.outer_products[0]) + 1e-300))
    size = np.abs(start)
    spread = np.maximum(size / 2, np.minimum(vague, np.where(size > 0, 2 * size, 1)))
    spread = np.where(objective.is_bounded, 1, spread)
    for _ in range(10):
        if len(found) == count:
            break
        # Bounded, so that a parameter keeps its sign unless the data leave that in doubt.
        shifts = objective.random().uniform(-1.7, 1.7, size=(count - len(found), len(start)))
        points = start + spread * shifts
        there = objective(points, starts=[None] * len(points))
        rows = np.flatnonzero(there.is_finite)
        found += [moves.first_climber(state, points[row], there.rows(row)) for row in rows]
    return found


def approach(state: FitState, first: Evaluations) -> FitState:
    """Climbs from each start to near its top, and goes on from the highest."""
    request, objective = state.request, state.objective
    own = moves.first_climber(state, request.start, first.rows(0))
    state, heights = moves.race(state, [own, *rivals(state, first, request.num_starts - 1)])
    state = moves.take_over(state.but(start_values=tuple(heights.tolist())))
    # The one value at the start may be lucky, so it is marked down.
    luck = 3 * np.ptp(state.measured.values) if state.measured.is_finite.all() else np.inf
    whitening = rough_whitening(first.outer_products[0], request.start, objective.is_bounded)
    return state.but(best=(first.values[0] - luck, own.but(whitening=whitening)))
