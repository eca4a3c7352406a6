"""The climb with a user's own optax optimiser."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qngp_jax.identify.climber import Climber
from qngp_jax.identify.objective import Evaluations, Given, Objective, Problem, key_for
from qngp_jax.statespace.likelihood import compiled_log_likelihood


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
        super().__init__(start, basis)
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
