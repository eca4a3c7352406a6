"""The climb to a noisy maximum with `qngp`, in coordinates whitened by a guess at the curvature."""

import dataclasses
import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.identify.climbers.base import Climber, Footing, allowed_share, rough_whitening
from qngp_jax.identify.objective import Evaluations
from qngp_jax.optimize import accuracy
from qngp_jax.optimize.options import Options
from qngp_jax.optimize.solver_state import QNGPState
from qngp_jax.optimize.transformation import QNGP as Method
from qngp_jax.optimize.transformation import arithmetic
from qngp_jax.programs import compiling

# The first step is half of Newton's, since the guess is rough.
_OPTIMIZER = Method(Options(prior_mean=2.0, dense_up_to=2**31))
CHECK_EVERY = 8
STIFF = 4.0  # as a ratio of standard errors
MOST_RESTARTS = 4


@arithmetic
def _qngp_step(
    state: QNGPState, point: jax.Array, value: jax.Array, gradient: jax.Array
) -> tuple[QNGPState, tuple[jax.Array, ...]]:
    # The value only marks a fall: a filter's errors are too skewed for it to judge a step.
    updates, state = _OPTIMIZER.update(gradient + 0 * value, state, point)
    given = _OPTIMIZER.options, _OPTIMIZER.options.layout(point), state
    (inverse,) = accuracy.inverse_curvature(*given).parts
    return state, (
        point + updates,
        state.average.params,
        state.curvature.frame()[0] * jnp.sqrt(inverse),
        accuracy.excess_loss(*given),
        1 / state.average.share,
    )


@functools.lru_cache(maxsize=64)
def prepare_qngp(size: int, dtype: Any) -> tuple[QNGPState, Future[Any]]:
    """The first state, and the step, which compiles in a thread while the filter does."""
    point = np.zeros(size, dtype)
    state = jax.jit(_OPTIMIZER.init)(point)
    lowered = jax.jit(_qngp_step).lower(state, point, point[0], point)
    pool = ThreadPoolExecutor(1)
    step = pool.submit(lowered.compile, compiling.options(is_brief=True))
    pool.shutdown(wait=False)
    return state, step


@dataclasses.dataclass(frozen=True, kw_only=True)
class QNGP(Climber):
    """The optimiser's `position` stands for the point `origin + axes @ position`."""

    is_bounded: np.ndarray
    origin: np.ndarray
    axes: np.ndarray
    position: np.ndarray
    state: QNGPState | None = None  # until the first step, since a fit may never need one
    shortfalls: tuple[float, ...] = (np.inf,) * 5
    footing: Footing = Footing()
    guesses: tuple[np.ndarray, ...] = ()  # at the information, since the last check
    num_restarts: int = 0

    @classmethod
    def begin(cls, start: np.ndarray, whitening: np.ndarray, is_bounded: np.ndarray) -> Self:
        position = np.zeros(len(start), jnp.result_type(float))
        return cls(
            start,
            whitening,
            start,
            is_bounded=is_bounded,
            origin=start,
            axes=whitening,
            position=position,
        )

    def is_precise(self, target: float, num_needed: float) -> bool:
        """It is settled only where a Newton step has put it."""
        return self.is_settled or super().is_precise(target, num_needed)

    def _restarted_if_stiff(self) -> Self:
        """Curvature that is far too large stops the steps that would correct it."""
        guess = rough_whitening(np.mean(self.guesses, axis=0), self.estimate, self.is_bounded)
        is_stiff = np.linalg.norm(np.linalg.solve(self.whitening, guess), 2) > STIFF
        if not is_stiff or self.num_restarts >= MOST_RESTARTS:
            return self.but(guesses=())
        fresh = self.begin(self.estimate, guess, self.is_bounded)
        return fresh.but(num_restarts=self.num_restarts + 1, warm_start=self.warm_start)

    def advance(self, evaluation: Evaluations) -> Self:
        dtype = self.position.dtype
        # Gradients can miss a leap over a ridge, but the value shows it.
        footing = self.footing.after(evaluation.values + 0 * evaluation.informations.sum())
        has_fallen = footing.num_falls > 0
        loss = dtype.type(np.inf if has_fallen else -evaluation.values)
        downhill = (-evaluation.gradients @ self.axes).astype(dtype)
        first, step = prepare_qngp(len(self.position), dtype)
        state = first if self.state is None else self.state
        state, report = step.result()(state, self.position, loss, downhill)
        position, average, root, shortfall, count = map(np.asarray, report)
        move = position - self.position
        if (share := allowed_share(self.axes @ move, self.is_bounded)) < 1:
            position = (self.position + share * move).astype(dtype)
        shortfalls = (*self.shortfalls[1:], float(shortfall))
        moved = self.but(
            estimate=self.origin + self.axes @ average,
            whitening=self.axes @ root,
            point=self.origin + self.axes @ position,
            warm_start=self.warm_start if has_fallen else evaluation.warm_starts,
            num_averaged=float(count),
            shortfall=max(shortfalls),
            is_settled=False,
            position=position,
            state=state,
            shortfalls=shortfalls,
            footing=footing,
            guesses=self.guesses if has_fallen else (*self.guesses, evaluation.informations),
        )
        return moved._restarted_if_stiff() if len(moved.guesses) == CHECK_EVERY else moved
