"""The optimiser's options, its state, and what one step is given."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax.optimize import linesearch
from qngp_jax.optimize.averaging import Average
from qngp_jax.optimize.direction import HessianModel
from qngp_jax.optimize.safeguards import SLACK_DEVIATIONS

MAX_TRIALS = 8


class ValueNoise(NamedTuple):
    variance: jax.Array
    expected: jax.Array  # the value at the next point, if `has_expected`; else at the last kept
    has_expected: jax.Array

    def variance_given(self, value: jax.Array) -> jax.Array:
        sample = (value - self.expected) ** 2 / 2
        updated = self.variance + jnp.where(self.variance == 0, 1, 0.3) * (sample - self.variance)
        return jnp.where((self.has_expected != 0) & jnp.isfinite(updated), updated, self.variance)


class QNGPState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array  # the last step, as a multiple of the quasi-Newton step
    num_trials: jax.Array  # calls of `value_fn`
    num_nonfinite: jax.Array  # gradients, values and trials that were set aside
    calibration: Any  # a Calibration, or for a large problem a Large
    guard: Any  # a Guard, or for a large problem None; with bounds, either within a Bounded
    value_noise: ValueNoise
    average: Average


@dataclasses.dataclass(frozen=True)
class Options:
    model: HessianModel
    sufficient_decrease: Any
    backtrack: Any
    decay_after: Any
    search_until: Any
    safeguards: bool

    @property
    def are_defaults(self) -> bool:
        """Whether everything is left to be learned."""
        model = self.model
        given = (
            model.memory,
            model.prior_mean,
            model.kernel,
            model.gradient_noise,
            model.dense_up_to,
        )
        return self.safeguards and all(
            q is None for q in (*given, self.decay_after, self.search_until)
        )

    def is_large(self, size: int) -> bool:
        """The paper's quantities refer to one flat vector, so any of them keeps that form."""
        model = self.model
        given = (model.prior_mean, model.gradient_noise, self.decay_after, self.search_until)
        return not model.is_dense(size) and self.safeguards and all(q is None for q in given)


class Evaluation(NamedTuple):
    """Points and gradients are vectors, or for a large problem tuples of parts."""

    x: Any
    gradient: Any
    value: jax.Array  # zero if unknown
    resolution: float
    value_after: Any  # the objective after a step, given the trial's number; or None
    max_trials: Any
    # From `minimize` alone: each coordinate's largest size so far. Its values surely belong to its
    # gradients, so the evaluation after a step is that step's trial.
    extent: Any


def search_along(
    options: Options,
    seen: Evaluation,
    direction: Any,
    step_size: jax.Array,
    slope: jax.Array,
    variance: jax.Array,
    may_search: jax.Array,
    count: jax.Array,
) -> tuple[jax.Array, linesearch.Search]:
    """The Armijo search from the point just seen, and the step size that follows from it."""
    deviation = jnp.sqrt(variance) + 4 * seen.resolution * jnp.abs(seen.value)
    if options.search_until is None:
        allowed = jnp.where(-step_size * slope > deviation, MAX_TRIALS, 0)
    else:
        allowed = options.search_until - count
    if seen.max_trials is not None:
        allowed = jnp.minimum(allowed, seen.max_trials)

    def trial(size: jax.Array, index: jax.Array) -> jax.Array:
        return seen.value_after(jax.tree.map(lambda part: size * part, direction), index)

    search = linesearch.backtracking_search(
        None if seen.value_after is None else trial,
        step_size,
        ceiling=seen.value + SLACK_DEVIATIONS * deviation if options.safeguards else seen.value,
        slope=jnp.asarray(options.sufficient_decrease, slope.dtype) * slope,
        backtrack=options.backtrack,
        max_trials=jnp.where(may_search, allowed, 0),
    )
    found = linesearch.finite_step_size(search)
    if seen.value_after is not None and options.search_until is None:
        disagrees = linesearch.disagrees(search, seen.value, options.backtrack)
        found = jnp.where(disagrees, step_size, found)  # then the gradients decide
    return found, search
