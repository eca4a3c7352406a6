"""An optimiser on its way uphill, fed one evaluation at a time."""

import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qngp_jax.identify.objective import Evaluations, Given, Objective, Problem, key_for
from qngp_jax.optimize import stopping
from qngp_jax.optimize.averaging import averaged_params, effective_count
from qngp_jax.optimize.qngp import QNGPState, qngp
from qngp_jax.statespace.likelihood import compiled_log_likelihood

# In whitened coordinates the first step is a fraction of Newton's, since the guess is rough.
_OPTIMIZER = qngp(prior_mean=2.0, dense_up_to=500)
SETTLING_AGE = 12
# A step takes no time beside a filter, and these options cut its compile time to a third.
QUICK_COMPILE: Any = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


class Climber:
    """`basis` whitens: basis @ basis.T is the best guess at the inverse curvature."""

    point: np.ndarray  # where to evaluate next
    estimate: np.ndarray
    basis: np.ndarray
    num_averaged: float = 1.0
    shortfall: float = np.inf  # the estimated gap to the maximum, noise included
    is_settled: bool = False  # near enough to the top that the noise is worth measuring

    def advance(self, evaluation: Evaluations) -> None:
        """Takes the one evaluation at `point`."""
        raise NotImplementedError


def is_a_fall(value: float, earlier: list[float]) -> bool:
    """Judged by the worst recent value, since a filter's errors have a long lower tail."""
    return bool(earlier) and value < min(earlier[-15:]) - 10


def allowed_share(step: np.ndarray, is_bounded: np.ndarray) -> float:
    """A variance should not change by more than a factor of e at once, whatever its units."""
    return 1 / np.abs(step[is_bounded]).max(initial=1)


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
        calibration.clock.age,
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
        self._is_bounded = is_bounded
        self.point = self.estimate = self._origin = start
        self.basis = self._whitening = basis
        self._position = np.zeros(len(start), jnp.result_type(float))
        self._state, self._step = prepare_qngp(len(start), self._position.dtype)
        self._shortfalls = [np.inf] * 5
        self._values: list[float] = []

    def advance(self, evaluation: Evaluations) -> None:
        value, gradient, dtype = evaluation.values, evaluation.gradients, self._position.dtype
        # Gradients can miss a leap over a ridge, but the value shows it.
        if is_a_fall(value, self._values) and self._state.guard.num_failures < 4:
            value = -np.inf
        elif np.isfinite(value):
            self._values.append(value)
        with np.errstate(all="ignore"):
            downhill = (-gradient @ self._whitening).astype(dtype)
        step = self._step.result()
        self._state, report = step(self._state, self._position, dtype.type(-value), downhill)
        proposed, average, root, shortfall, age, count = map(np.asarray, report)
        move = proposed - self._position
        share = allowed_share(self._whitening @ move, self._is_bounded)
        self._position = proposed if share == 1 else (self._position + share * move).astype(dtype)
        self.point = self._origin + self._whitening @ self._position
        self.estimate = self._origin + self._whitening @ average
        self.basis = self._whitening @ (root if root.ndim == 2 else np.diag(root))
        self.num_averaged = float(count)
        self._shortfalls = [*self._shortfalls[1:], float(shortfall)]
        self.shortfall = max(self._shortfalls)
        self.is_settled = age >= SETTLING_AGE or self.shortfall < 0.02


@functools.partial(jax.jit, static_argnums=(0, 1))
def _optax_step(
    optimizer: Any,
    problem: Problem,
    given: Given,
    state: Any,
    point: jax.Array,
    value: jax.Array,
    gradient: jax.Array,
    index: jax.Array,
) -> tuple[jax.Array, Any]:
    def value_fn(free: jax.Array) -> jax.Array:
        method, params = problem.method._replace(detailed=False), problem.params(free, given.held)
        total = compiled_log_likelihood(method, 1, params, given.panel, key_for(given, index))[0]
        return -total - problem.prior_term(free, given.held)

    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=value_fn
    )
    return optax.apply_updates(point, updates), state  # type: ignore[return-value]


class OptaxClimber(Climber):
    """Runs a user's optimiser on the unconstrained parameters, and averages its later half."""

    def __init__(
        self, start: np.ndarray, basis: np.ndarray, optimizer: Any, objective: Objective
    ) -> None:
        self.point, self.estimate, self.basis = start, start, basis
        self._optimizer, self._objective = optimizer, objective
        self._state = optimizer.init(jnp.asarray(start))
        self._history: list[tuple[np.ndarray, np.ndarray]] = []

    def advance(self, evaluation: Evaluations) -> None:
        value, gradient = evaluation.values, evaluation.gradients
        if not np.isfinite([value, *gradient]).all():
            self.point = (
                (self.point + self.estimate) / 2 if np.isfinite(self.point).all() else self.estimate
            )
            return
        self._history.append((self.point, gradient))
        objective = self._objective
        point, self._state = _optax_step(
            self._optimizer,
            objective.problem,
            objective.given,
            self._state,
            self.point,
            -value,
            -gradient,
            objective.count - 1,
        )
        self.point = np.asarray(point, float)
        points, gradients = np.array(self._history[len(self._history) // 2 :]).swapaxes(0, 1)
        self.estimate, self.num_averaged = points.mean(axis=0), len(points)
        if len(points) >= 10:
            whitened = gradients @ self.basis
            drift, noise = (
                np.sum(whitened.mean(axis=0) ** 2),
                whitened.var(axis=0).sum() / len(points),
            )
            self.shortfall = (drift + noise) / 2
            self.is_settled = drift < max(noise, 0.04)
