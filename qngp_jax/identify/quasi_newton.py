"""The climb to the maximum with `qngp`, in coordinates whitened by a guess at the curvature."""

import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.identify.climber import Climber, Footing, allowed_share, rough_basis
from qngp_jax.identify.objective import Evaluations
from qngp_jax.optimize import stopping
from qngp_jax.optimize.averaging import averaged_params, effective_count
from qngp_jax.optimize.qngp import QNGPState, qngp

# The first step is half of Newton's, since the guess is rough.
_OPTIMIZER = qngp(prior_mean=2.0, dense_up_to=500)
# A step takes no time beside a filter, and these options cut its compile time to a third.
QUICK_COMPILE: Any = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
CHECK_EVERY = 8
STIFF = 4.0  # as a ratio of standard errors
MOST_RESTARTS = 4


def _qngp_step(
    state: QNGPState, point: jax.Array, value: jax.Array, gradient: jax.Array
) -> tuple[QNGPState, tuple[jax.Array, ...]]:
    updates, state = _OPTIMIZER.update(gradient, state, point, value=value)
    calibration = state.calibration
    return state, (
        point + updates,
        averaged_params(state),
        calibration.frame.root,
        stopping.excess_loss(state),
        effective_count(calibration.clock.age),
    )


def _compile_quickly(lowered: jax.stages.Lowered) -> Any:
    try:
        return lowered.compile(QUICK_COMPILE)
    except jax.errors.JaxRuntimeError:  # not every XLA has these options
        return lowered.compile()


@functools.lru_cache(maxsize=64)
def prepare_qngp(size: int, dtype: Any) -> tuple[QNGPState, Future[Any]]:
    """The first state, and the step, which compiles in a thread while the filter does."""
    point = np.zeros(size, dtype)
    state = jax.jit(_OPTIMIZER.init)(point)
    lowered = jax.jit(_qngp_step).lower(state, point, point[0], point)
    pool = ThreadPoolExecutor(1)
    step = pool.submit(_compile_quickly, lowered)
    pool.shutdown(wait=False)
    return state, step


class QNGPClimber(Climber):
    def __init__(self, start: np.ndarray, basis: np.ndarray, is_bounded: np.ndarray) -> None:
        self._is_bounded, self._num_restarts = is_bounded, 0
        self._begin(start, basis)

    def _begin(self, start: np.ndarray, basis: np.ndarray) -> None:
        super().__init__(start, basis)
        self._origin, self._whitening = start, basis
        self._position = np.zeros(len(start), jnp.result_type(float))
        self._state, self._step = prepare_qngp(len(start), self._position.dtype)
        self._shortfalls = [np.inf] * 5
        self._footing = Footing()
        self._guesses: list[np.ndarray] = []

    def _restart_if_stiff(self) -> None:
        """Curvature that is far too large stops the steps that would correct it."""
        guess = np.mean(self._guesses, axis=0)
        basis = rough_basis(guess, self.estimate, self._is_bounded)
        if np.linalg.norm(np.linalg.solve(self.basis, basis), 2) > STIFF:
            self._num_restarts += 1
            self._begin(self.estimate, basis)
            self.shortfall = np.inf

    def advance(self, evaluation: Evaluations) -> None:
        value, gradient, dtype = evaluation.values, evaluation.gradients, self._position.dtype
        # Gradients can miss a leap over a ridge, but the value shows it.
        if self._footing.must_retreat(value):
            value = -np.inf
        elif np.isfinite(value + evaluation.informations.sum()):
            self._footing.accept(value)
            self._guesses.append(evaluation.informations)
        with np.errstate(all="ignore"):
            downhill = (-gradient @ self._whitening).astype(dtype)
        step = self._step.result()
        self._state, report = step(self._state, self._position, dtype.type(-value), downhill)
        proposed, average, root, shortfall, count = map(np.asarray, report)
        move = proposed - self._position
        share = allowed_share(self._whitening @ move, self._is_bounded)
        self._position = proposed if share == 1 else (self._position + share * move).astype(dtype)
        self.point = self._origin + self._whitening @ self._position
        self.estimate = self._origin + self._whitening @ average
        self.basis = self._whitening @ (root if root.ndim == 2 else np.diag(root))
        self.num_averaged = float(count)
        self._shortfalls = [*self._shortfalls[1:], float(shortfall)]
        self.shortfall = max(self._shortfalls)
        if len(self._guesses) == CHECK_EVERY:
            if self._num_restarts < MOST_RESTARTS:
                self._restart_if_stiff()
            self._guesses.clear()
