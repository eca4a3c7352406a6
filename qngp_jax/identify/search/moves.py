"""The moves that a fit is made of: replicating, climbing and racing."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from qngp_jax.identify.climbers.base import Climber, rough_whitening
from qngp_jax.identify.climbers.bfgs import BFGS
from qngp_jax.identify.climbers.bhhh import BHHH
from qngp_jax.identify.climbers.other_optimizers import Optax
from qngp_jax.identify.climbers.quasi_newton import QNGP
from qngp_jax.identify.objective import Evaluations, Objective, join
from qngp_jax.identify.state import NUM_REPLICATES, FitState

FIRST_REPLICATES = 4  # enough to show that the noise is far below the tolerance
MOST_APPROACH_STEPS = 60  # after which the noise is measured, wherever the approach has got to
MOST_FINAL_STEPS = 30  # to decide a close race between starts
CLOSE_RACE = 10.0  # an approach can settle this far short of its top
EXACT_PRECISION = 1e-5  # of the tolerance: without noise, the last digits take only a few steps


def with_replicates(state: FitState, count: int) -> FitState:
    """At least `count` evaluations at the estimate, or the one that is exact."""
    taken = [] if state.replicates is None else [state.replicates]
    missing = count - sum(len(rows.values) for rows in taken)
    if missing <= 0 or (taken and state.objective.estimator.is_exact):
        return state
    return state.but(replicates=join([*taken, state.objective.replicate(state.estimate, missing)]))


def replicate(state: FitState) -> FitState:
    """Measures the noise at the estimate. A few runs suffice where it is plainly negligible."""
    state.objective.ledger.announce("measuring the noise")
    if state.objective.estimator.is_smooth:
        state = with_replicates(state, FIRST_REPLICATES)
        if state.num_needed < 1 and state.scatter.value_deviation < 0.5:
            return state
    return with_replicates(state, NUM_REPLICATES)


def main_climber(state: FitState, point: np.ndarray, whitening: np.ndarray) -> Climber:
    objective, request = state.objective, state.request
    if request.optimizer is not None:
        return Optax.begin(point, whitening, objective, request.optimizer)
    if objective.estimator.is_exact:
        precision = EXACT_PRECISION * request.tolerance
        return BFGS.begin(point, whitening, objective, precision)
    return QNGP.begin(point, whitening, objective.is_bounded)


def first_climber(state: FitState, point: np.ndarray, there: Evaluations) -> Climber:
    """`there` is one finite evaluation at the point."""
    if state.request.optimizer is None:
        return BHHH.begin(point, state.objective, warm_start=there.warm_starts)
    whitening = rough_whitening(there.outer_products, point, state.objective.is_bounded)
    return main_climber(state, point, whitening).but(warm_start=there.warm_starts)


def approaching(state: FitState, point: np.ndarray) -> Climber:
    """For a point that may be far from its top. A user's optimiser takes over from it at once."""
    return BHHH.begin(point, state.objective, is_settled=state.request.optimizer is not None)


def precision_test(state: FitState, slack: float) -> Callable[[Climber], bool]:
    """Whether a climber's own reckoning, and the measured noise, meet the tolerance."""
    request, needed = state.request, state.num_needed
    if request.wants_errors:  # which shift with the estimate, and cost more than this
        extra = min(100, request.max_iterations / 10)
        needed = min(
            10 * needed, needed + extra / (4 if state.objective.estimator.is_smooth else 1)
        )
    target = request.tolerance / 2 ** min(len(state.resumed_from), 2)
    return lambda climber: climber.is_precise(target, needed / slack)


def newton_step(state: FitState) -> FitState:
    """On the replicates' mean score, with the measured curvature."""
    point = state.estimate + state.whitening @ state.scatter.mean
    climber = main_climber(state, point, state.whitening)
    climber = climber.but(num_averaged=float(state.scatter.num_replicates), is_settled=True)
    history = (*state.history, (point, state.scatter.value))
    return state.moved_to(climber).but(may_step=False, history=history)


def is_settled(climber: Climber) -> bool:
    return climber.is_settled


def _warm_start(objective: Objective, climber: Climber) -> Any:
    return objective.warm_start if climber.warm_start is None else climber.warm_start


def steps(
    objective: Objective,
    climbers: Sequence[Climber],
    is_done: Callable[[Climber], bool],
    limit: int,
) -> Iterator[tuple[list[Climber], Climber, float]]:
    """Advances climbers side by side, in one launch. Yields them all, the highest and its value."""
    climbers = list(climbers)
    for _ in range(limit):
        places = [i for i, climber in enumerate(climbers) if not is_done(climber)]
        if not places:
            return
        active, fresh = [climbers[i] for i in places], objective.ledger.fresh_draws(len(places))
        result = objective.tempered(active[0].power)(
            [one.point for one in active],
            [new if one.draw is None else one.draw for one, new in zip(active, fresh, strict=True)],
            [_warm_start(objective, one) for one in active],
        )
        for row, place in enumerate(places):
            climbers[place] = climbers[place].advance(result.rows(row))
        best = int(np.argmax(np.where(np.isnan(result.values), -np.inf, result.values)))
        yield list(climbers), climbers[places[best]], result.values[best]


def climb(
    state: FitState,
    climbers: Sequence[Climber],
    is_done: Callable[[Climber], bool],
    limit: int,
    is_detour: bool = False,
) -> tuple[FitState, list[Climber]]:
    """The state follows the first of the climbers, and records the highest.

    A detour may lead downhill, and so is no answer to an interrupt.
    """
    state.objective.ledger.announce("climbing")
    limit = min(limit, state.request.max_iterations - len(state.history))
    state, reached = state.moved_to(climbers[0]), list(climbers)
    for reached, highest, value in steps(state.objective, climbers, is_done, limit):
        history = (*state.history, (highest.estimate, value))
        state = state.but(history=history).moved_to(reached[0])
        state = state if is_detour else state.checkpointed()
    return state, reached


def heights(objective: Objective, climbers: Sequence[Climber]) -> np.ndarray:
    count = 1 if objective.estimator.is_exact else 4
    points = np.repeat([climber.estimate for climber in climbers], count, axis=0)
    starts = [_warm_start(objective, climber) for climber in climbers for _ in range(count)]
    values = objective(points, starts=starts).values.reshape(-1, count)
    return np.median(np.where(np.isnan(values), -np.inf, values), axis=1)


def race(
    state: FitState, climbers: Sequence[Climber], is_detour: bool = False
) -> tuple[FitState, np.ndarray]:
    """Approaches the top with each, and goes on with the highest. Gives the heights of several."""
    state, climbers = climb(state, climbers, is_settled, MOST_APPROACH_STEPS, is_detour)
    objective, is_own = state.objective, state.request.optimizer is None
    is_smooth = is_own and objective.estimator.is_smooth
    if is_smooth:
        # Amid noise, the top for one key is no nearer than this to the true one.
        precision = state.request.tolerance / (20 if objective.estimator.is_exact else 2)
        climbers = [
            BFGS.begin(one.estimate, one.whitening, objective, precision).but(
                warm_start=one.warm_start
            )
            for one in climbers
        ]
        limit = MOST_APPROACH_STEPS + 5 * len(state.estimate)
        state, climbers = climb(state, climbers, is_settled, limit, is_detour)
    if len(climbers) == 1:
        return state, np.zeros(0)
    found = heights(objective, climbers)
    close = np.flatnonzero(found > found.max() - CLOSE_RACE)
    if is_own and not is_smooth and len(close) > 1 and not state.is_spent:
        finalists = [
            main_climber(state, climbers[i].estimate, climbers[i].whitening) for i in close
        ]
        state, finalists = climb(
            state, finalists, lambda one: one.shortfall < 0.1, MOST_FINAL_STEPS, is_detour
        )
        for i, finalist, height in zip(
            close, finalists, heights(objective, finalists), strict=True
        ):
            if height > found[i]:
                climbers[i], found[i] = finalist, height
    return state.moved_to(climbers[int(np.argmax(found))]), found


def take_over(state: FitState) -> FitState:
    """Starts the optimiser proper, from the estimate and the best guess at its curvature."""
    state = replicate(state)
    whitening = state.climber.whitening if state.is_exact else state.guessed_whitening
    return state.but(climber=main_climber(state, state.estimate, whitening))


def go_on_from(state: FitState, climber: Climber) -> FitState:
    """After the estimator has changed, or the estimate has leapt."""
    return take_over(race(state.but(information=None), [climber])[0])
