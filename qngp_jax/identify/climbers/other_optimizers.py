"""The climb with a user's own optax optimiser."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from qngp_jax.filters.noise import varied
from qngp_jax.filters.timeline import Rows
from qngp_jax.identify.climbers.base import Climber
from qngp_jax.identify.objective import Evaluations, Objective
from qngp_jax.identify.parameterisation import Parameterisation
from qngp_jax.identify.priors import Prior
from qngp_jax.inference import pooled
from qngp_jax.model.traced import TracedModel
from qngp_jax.policy.estimator import Estimator
from qngp_jax.programs import staging


@dataclasses.dataclass(frozen=True)
class _Loss:
    """The objective as one JAX function, for an optimiser with a line search."""

    model: TracedModel
    estimator: Estimator
    layout: Parameterisation
    prior: Prior | None
    mesh: Mesh | None

    @staging.program
    def step(
        self,
        given: tuple[Any, list[Rows], list[Any]],
        state: Any,
        point: Any,
        *downhill: Any,
        optimizer: Any,
    ) -> tuple[Any, optax.OptState]:
        (held, panels, seeds), (value, gradient) = given, downhill
        if self.estimator.filter.is_differentiable:
            panels = [panel._replace(count=None) for panel in panels]

        def value_fn(free: jax.Array) -> jax.Array:
            params = self.layout.to_tree(self.layout.to_values(free, held, jnp))
            plan = pooled.Plan(self.estimator, 1, self.mesh)
            pairs = zip(panels, seeds, strict=True)
            total: Any = sum(pooled.log_likelihood(plan, params, *pair)[0] for pair in pairs)
            return -total - (self.prior.value(params) if self.prior else 0)

        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, point, value=value, grad=gradient, value_fn=value_fn
        )
        return optax.apply_updates(point, updates), state


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optax(Climber):
    """Runs a user's optimiser on the unconstrained parameters, and averages its later half."""

    optimizer: optax.GradientTransformation
    loss: _Loss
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
        problem, estimator = objective.problem, objective.estimator
        return cls(
            start,
            whitening,
            start,
            draw=int(objective.ledger.fresh_draws(1)[0]),
            optimizer=optimizer,
            loss=_Loss(
                estimator.filter.model,
                estimator,
                problem.parameterisation,
                problem.prior,
                problem.mesh,
            ),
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
        # `log_likelihood` varies its seed once more, for its one replicate.
        seed = varied(objective.problem.seed, (self.draw or 0) - 1, -1)
        downhill = -evaluation.values, -evaluation.gradients
        panels = [group.rows for group in objective.groups]
        given = objective.problem.held, panels, [group.seed(seed) for group in objective.groups]
        point, state = self.loss.step(
            given, self.state, self.point, *downhill, optimizer=self.optimizer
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
