"""The climb with a user's own optax optimiser."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qngp_jax.filters import pooled
from qngp_jax.identify.climbers.base import Climber
from qngp_jax.identify.objective import Evaluations, Given, Objective, Problem, key_for
from qngp_jax.programs import kept


@kept.jit(2)
def _optax_step(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    given: Given,
    state: optax.OptState,
    point: jax.Array,
    value: jax.Array,
    gradient: jax.Array,
    draw: jax.Array,
) -> tuple[Any, optax.OptState]:
    def value_fn(free: jax.Array) -> jax.Array:
        plan, params = (
            pooled.Plan(problem.estimator, 1, problem.mesh),
            problem.params(free, given.held),
        )
        total = pooled.log_likelihood(plan, params, given.panel, key_for(given, draw))[0]
        return -total - problem.prior_term(free, given.held)

    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=value_fn
    )
    return optax.apply_updates(point, updates), state


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optax(Climber):
    """Runs a user's optimiser on the unconstrained parameters, and averages its later half."""

    optimizer: optax.GradientTransformation
    objective: Objective
    state: optax.OptState
    history: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @classmethod
    def begin(
        cls,
        start: np.ndarray,
        whitening: np.ndarray,
        objective: Objective,
        optimizer: optax.GradientTransformation,
    ) -> Self:
        return cls(
            start,
            whitening,
            start,
            draw=int(objective.ledger.fresh_draws(1)[0]),
            optimizer=optimizer,
            objective=objective,
            state=optimizer.init(jnp.asarray(start)),
        )

    def advance(self, evaluation: Evaluations) -> Self:
        # A line search must see the random numbers of this evaluation, so the draws are named.
        objective = self.objective
        draw = int(objective.ledger.fresh_draws(1)[0])
        if not evaluation.is_finite:
            is_lost = not np.isfinite(self.point).all()
            point = self.estimate if is_lost else (self.point + self.estimate) / 2
            return self.but(point=point, draw=draw)
        point, state = _optax_step(
            objective.problem,
            self.optimizer,
            objective.given,
            self.state,
            self.point,
            -evaluation.values,
            -evaluation.gradients,
            self.draw,
        )
        history = (*self.history, (self.point, evaluation.gradients))
        points, gradients = np.array(history[len(history) // 2 :]).swapaxes(0, 1)
        whitened, is_long = gradients @ self.whitening, len(points) >= 10
        drift, noise = np.sum(whitened.mean(axis=0) ** 2), whitened.var(axis=0).sum() / len(points)
        return self.but(
            estimate=points.mean(axis=0),
            point=np.asarray(point, float),
            draw=draw,
            warm_start=evaluation.warm_starts,
            num_averaged=len(points),
            shortfall=(drift + noise) / 2 if is_long else np.inf,
            is_settled=is_long and drift < max(noise, 0.04),
            state=state,
            history=history,
        )
