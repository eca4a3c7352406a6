"""How far an estimate may be from the minimiser, from the curvature and the noise of its run.

An average of K iterates has the covariance H⁻¹RH⁻¹/K (Polyak and Juditsky, 1992).
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax.optimize import flat, probes
from qngp_jax.optimize.clock import mean_energy
from qngp_jax.optimize.frame import identity_like, trace
from qngp_jax.optimize.qngp import numbers, unbounded
from qngp_jax.optimize.run import confirmation, stopping
from qngp_jax.optimize.run.course import Course, Status, free_projection, has_matrix
from qngp_jax.optimize.state import QNGPState
from qngp_jax.optimize.trend import matching_curvature

# The squared t-statistic of the least known curvature, below which chance could have given it.
RESOLVED = 4.0


class Doubt(enum.IntEnum):
    NONE = 0
    NOT_CONVERGED = 1
    TOO_MANY = 2
    LEVEL = 3
    UNRESOLVED = 4
    ON_A_BOUND = 5


class Errors(NamedTuple):
    stderr: Any
    hessian: Any
    doubt: Any
    excess_loss: Any = jnp.nan  # where the measured curvature gives one


def none(params: Any, doubt: Any) -> Errors:
    return Errors(jax.tree.map(lambda leaf: leaf * float("nan"), params), None, doubt)


def _amid_noise(state: QNGPState, free: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """In the frame: the Hessian, the estimate's covariance, and how well the Hessian is known."""
    learned = state.calibration
    identity, total = identity_like(free), trace(learned.moments.gradients)
    rounding = 8 * jnp.finfo(free.dtype).eps * total * identity
    positions, cross, gradients = (
        free @ m @ free + total * (identity - free) for m in learned.moments[:3]
    )
    explained = _linalg.solve_lower(_linalg.cholesky(positions + rounding), cross)
    hessian = matching_curvature(
        positions + rounding, cross, gradients + rounding, jnp.zeros_like(total)
    )
    residuals = free @ (gradients - explained.T @ explained) @ free
    noise = residuals * (mean_energy(learned.clock) / trace(residuals))
    slope = free @ learned.frame.gradients(state.average.gradient)
    inverse = _linalg.inv(hessian)
    covariance = (
        inverse @ (noise / stopping.effective_count(state) + jnp.outer(slope, slope)) @ inverse
    )
    correlations = _linalg.solve_lower(_linalg.cholesky(gradients + rounding), explained.T)
    least = _linalg.eigh(correlations @ correlations.T)[0][0]
    return hessian, covariance, least * learned.moments.count


def of(course: Course, gradient: Any) -> Errors:
    """`gradient` is the one at the estimate, if a run without noise has confirmed that."""
    (state, box), is_converged = unbounded(course.state), course.status < Status.BUDGET
    if not has_matrix(state):
        return none(course.params, jnp.where(course.is_level, Doubt.LEVEL, Doubt.TOO_MANY))
    frame, x, is_exact = (
        state.calibration.frame,
        numbers(state, course.params),
        course.status == Status.EXACT,
    )
    held = confirmation.is_held(x, gradient, box)
    held = held if box is None else jnp.where(is_exact, held, box.pressure != 0)
    free = free_projection(frame, held)
    hessian, covariance, known = _amid_noise(state, free)
    # A curvature that chance has made too large must not make the errors too small.
    noisy = jnp.sqrt(jnp.sum(frame.root * (frame.root @ covariance), 1) * (1 + RESOLVED / known))
    exact = jnp.abs(frame.user_steps(free @ frame.gradients(gradient))) + probes.rounding(
        x, course.extent
    )
    is_resolved = (
        (known > RESOLVED) & jnp.isfinite(jnp.sum(jnp.where(held, 0, noisy))) & ~course.is_short
    )
    reasons = {
        Doubt.NOT_CONVERGED: ~is_converged,
        Doubt.LEVEL: is_exact & course.is_level,
        Doubt.UNRESOLVED: ~is_exact & ~is_resolved,
        Doubt.ON_A_BOUND: jnp.any(held),
    }
    doubt = jnp.select(list(reasons.values()), list(map(int, reasons)), 0)
    is_trusted = (doubt == Doubt.NONE) | (doubt == Doubt.ON_A_BOUND)
    stderr = jnp.where(is_trusted & ~held, jnp.where(is_exact, exact, noisy), jnp.nan)
    excess = jnp.where(is_trusted & ~is_exact, jnp.sum(hessian * covariance) / 2, jnp.nan)
    hessian = (
        frame.inverse_root.T
        @ jnp.where(is_exact, identity_like(free), hessian)
        @ frame.inverse_root
    )
    is_known = is_trusted & ~held[:, None] & ~held[None]
    return Errors(
        flat.unflatten(stderr, course.params), jnp.where(is_known, hessian, jnp.nan), doubt, excess
    )
