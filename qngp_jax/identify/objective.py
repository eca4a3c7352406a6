"""Noisy evaluations of the log-likelihood and its score, in unconstrained coordinates."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import full_precision
from qngp_jax.identify.parameterisation import Parameterisation
from qngp_jax.statespace import likelihood
from qngp_jax.statespace.data import Series
from qngp_jax.statespace.health import Verdict


class Problem(NamedTuple):
    """The part of a fit that its compiled code depends on."""

    method: likelihood.Method
    layout: Parameterisation
    log_prior: Callable[[Any], Any] | None

    def prior_term(self, free: jax.Array, held: jax.Array) -> jax.Array:
        if self.log_prior is None:
            return jnp.zeros((), free.dtype)
        return jnp.sum(self.log_prior(self.params(free, held))).astype(free.dtype)

    def params(self, free: jax.Array, held: jax.Array) -> Any:
        return self.layout.to_tree(self.layout.to_values(free, held))


class Given(NamedTuple):
    """The arrays that a fit holds constant."""

    held: Any
    panel: Series
    key_data: Any


class Evaluations(NamedTuple):
    """One row for each point. Gradients point uphill, and include the prior."""

    log_likelihoods: Any  # by series
    scores: Any  # by series
    stretch_values: Any  # by series and stretch of time
    stretch_scores: Any  # likewise
    values: Any
    gradients: Any
    outer_products: Any  # of the score's terms by time: a rough guide to the curvature
    informations: Any  # the same over stretches of time: a closer guide, near the maximum
    noise_shares: Any
    verdicts: Verdict


def key_for(given: Given, index: jax.Array) -> jax.Array:
    return jax.random.fold_in(jax.random.wrap_key_data(given.key_data, impl="threefry2x32"), index)


def _by_stretch(terms: jax.Array, width: int) -> jax.Array:
    """Sums (rows, series, time, size) over stretches of time."""
    padded = jnp.pad(terms, [(0, 0), (0, 0), (0, -terms.shape[2] % width), (0, 0)])
    return padded.reshape(*terms.shape[:2], -1, width, terms.shape[3]).sum(axis=3)


def _long_run_variance(terms: jax.Array) -> jax.Array:
    """Neighbouring terms of a smoothed score partly cancel, so they are summed before squaring."""
    _, num_series, length, size = terms.shape
    width = max(1, min(math.isqrt(2 * length), num_series * length // (4 * size)))
    sums = _by_stretch(terms, width)
    return jnp.einsum("rsbf,rsbg->rfg", sums, sums)


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _evaluate(problem: Problem, given: Given, points: jax.Array, indices: jax.Array) -> Evaluations:
    params = jax.vmap(problem.params, (0, None))(points, given.held)
    keys = jax.vmap(key_for, (None, 0))(given, indices)
    result = likelihood.evaluate(problem.method, params, given.panel, keys)
    slopes = jax.vmap(jax.jacfwd(problem.layout.to_values), (0, None))(points, given.held)

    def unconstrained(tree: Any, num_axes: int) -> jax.Array:
        leaves = [leaf.reshape(*leaf.shape[:num_axes], -1) for leaf in jax.tree.leaves(tree)]
        return jnp.einsum("r...e,ref->r...f", jnp.concatenate(leaves, axis=-1), slopes)

    scores, terms = unconstrained(result.score.total, 2), unconstrained(result.score.by_time, 3)
    width = math.isqrt(terms.shape[2])
    stretch_values = _by_stretch(jnp.asarray(result.by_time)[..., None], width)[..., 0]
    stretch_scores = _by_stretch(terms, width)
    terms = jnp.concatenate([terms, (scores - terms.sum(axis=2))[:, :, None]], axis=2)
    prior, pull = jax.vmap(jax.value_and_grad(problem.prior_term), (0, None))(points, given.held)
    outer_products = jnp.einsum("rstf,rstg->rfg", terms, terms)
    return Evaluations(
        result.log_likelihood,
        scores,
        stretch_values,
        stretch_scores,
        result.log_likelihood.sum(axis=1) + prior,
        scores.sum(axis=1) + pull,
        outer_products,
        _long_run_variance(terms) + 0.02 * outer_products,
        jnp.min(jnp.asarray(result.noise_share), axis=1),
        result.verdict,
    )


def join(parts: list[Evaluations]) -> Evaluations:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@dataclasses.dataclass
class Objective:
    """Evaluates with fresh noise each time. The noise does not depend on the devices in use."""

    problem: Problem
    given: Given
    on_evaluation: Callable[[int], Any]
    count: int = 0

    @property
    def num_particles(self) -> int:
        return self.problem.method.sampler.num_particles

    @property
    def is_bounded(self) -> np.ndarray:
        return self.problem.layout.is_bounded

    @property
    def num_steps(self) -> int:
        return int(np.sum(self.given.panel.length))

    @property
    def score(self) -> str:
        return str(self.problem.method.score)

    def switch(self, *, score: str | None = None, num_particles: int | None = None) -> None:
        method = self.problem.method
        sampler = dataclasses.replace(
            method.sampler, num_particles=num_particles or self.num_particles
        )
        self.problem = self.problem._replace(
            method=method._replace(sampler=sampler, score=score or self.score)
        )

    def temper(self, power: float) -> None:
        """Raises the observation density to a power. Below one, the filter keeps track better."""
        powers = np.full(len(self.given.panel.y), power, self.given.held.dtype)
        self.given = self.given._replace(panel=self.given.panel._replace(power=powers))

    def __call__(self, points: Any) -> Evaluations:
        points = np.asarray(points, jnp.result_type(float))
        mesh = self.problem.method.mesh
        # Always as many points as fill the devices evenly, so that one compilation serves.
        lanes = 1 if mesh is None else mesh.size // math.gcd(mesh.size, len(self.given.panel.y))
        parts = []
        for first in range(0, len(points), lanes):
            rows = np.minimum(first + np.arange(lanes, dtype=np.int32), len(points) - 1)
            result = _evaluate(self.problem, self.given, points[rows], self.count + rows)
            parts.append(jax.tree.map(_on_host, result))
            self.on_evaluation(min(lanes, len(points) - first))
        self.count += len(points)
        return jax.tree.map(lambda leaf: leaf[: len(points)], join(parts))

    def replicate(self, point: np.ndarray, count: int) -> Evaluations:
        return self(np.tile(point, (count, 1)))


def _on_host(array: jax.Array) -> np.ndarray:
    local = np.asarray(array.addressable_data(0))
    return local.astype(float) if local.dtype.kind == "f" else local


def usable(evaluations: Evaluations) -> Evaluations:
    """The rows with a finite value and gradient."""
    finite = np.isfinite(evaluations.values) & np.isfinite(evaluations.gradients).all(axis=1)
    return jax.tree.map(lambda leaf: leaf[finite], evaluations)
