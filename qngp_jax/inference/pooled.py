"""The log-likelihood of all the series as one scalar, whose derivative is the score."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from qngp_jax import _checks
from qngp_jax.analysis.slopes import about_no_slope
from qngp_jax.filters import devices, noise
from qngp_jax.filters.base import Filter
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.timeline import Rows
from qngp_jax.policy.estimator import Estimator
from qngp_jax.programs import staging
from qngp_jax.programs.tracing import with_constants, without_constants


class Plan(NamedTuple):
    estimator: Estimator
    num_replicates: int = 1
    mesh: Mesh | None = None
    slopeless: tuple[tuple[int, str], ...] = ()  # leaves of the parameters, with their names
    longest: int = 0  # of the series


@jax.custom_jvp
def without_derivatives(tree: Any) -> Any:
    return tree


@without_derivatives.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise TypeError(
        "A particle filter has one derivative: that of qn.log_likelihood by `params`. For "
        "curvature use the `covariance` from qn.fit; to differentiate by an input, make it a "
        "parameter."
    )


def _pooled(
    filter: Filter, params: Any, panel: Rows, seed: Any, *, count: int, mesh: Any, **how: Any
) -> tuple[Any, Diagnostics, Any]:
    """Averages replicates on the scale of the likelihood, where they are unbiased."""
    xp = staging.numpy()
    copies = jax.tree.map(lambda leaf: xp.repeat(xp.asarray(leaf)[None], count, axis=0), params)
    seeds = noise.varied(seed, np.arange(count))
    found = devices.for_each(devices.evaluate, filter, copies, panel, seeds, None, mesh, **how)[0]
    values = totals = found.terms.sum(axis=2)
    if count > 1:
        peak = xp.nan_to_num(values.max(axis=0, keepdims=True), neginf=0)
        totals = peak + xp.log(xp.exp(values - peak).sum(axis=0, keepdims=True))
    score, nan_share = None, xp.zeros((), values.dtype)
    if found.score is not None:
        shares = xp.where(totals > -np.inf, xp.exp(values - totals), 0)
        score = jax.tree.map(
            lambda leaf: xp.tensordot(shares.astype(leaf.dtype), leaf), found.score.rest
        )
        is_bad = ~xp.isfinite(xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(score)]))
        is_free = xp.asarray(panel.is_free)[0]
        nan_share = ((is_bad & is_free).sum() / xp.maximum(1, is_free.sum())).astype(values.dtype)
    # One replicate that fails does not make the data impossible.
    impossible_at = xp.where(totals > -np.inf, -1, found.diagnostics.impossible_at)
    diagnostics = found.diagnostics._replace(impossible_at=impossible_at, nan_share=nan_share)
    return (totals - math.log(count)).sum(), diagnostics, score


def _evaluated(plan: Plan, filter: Filter, detail: str, *arrays: Any) -> Any:
    how = {"count": plan.num_replicates, "mesh": plan.mesh, "detail": detail, "audited": True}
    value, *others = staging.drive(_pooled, filter, *arrays, **how)
    return value if _checks.is_traced(value) else jax.device_put(value), *others


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _estimated(plan: Plan, bare: Filter, params: Any, constants: Any, *others: Any) -> Any:
    value, diagnostics, _ = _evaluated(
        plan, with_constants(bare, constants), "value", params, *others
    )
    return value, diagnostics


def _warn_of_fault(estimator: Estimator, diagnostics: Diagnostics) -> None:
    diagnostics = jax.tree.map(np.asarray, diagnostics)
    if (fault := estimator.score_fault(diagnostics)) and not np.any(
        estimator.refuses_score(diagnostics)
    ):
        _checks.warn(f"The gradient is wrong: {fault}.")


def _score_as_derivative(plan: Plan, bare: Filter, primals: Any, tangents: Any) -> Any:
    bare.check_memory(plan.longest, True)
    changes = jax.tree.leaves(tangents[0])
    is_held = [isinstance(change, SymbolicZero) for change in changes]
    if names := [name for place, name in plan.slopeless if not is_held[place]]:
        _checks.warn(about_no_slope(names))
    is_used = ~np.repeat(is_held, [math.prod(change.shape) for change in changes])
    params, constants, panel, seed = (
        primals if bare.is_differentiable else without_derivatives(primals)
    )
    is_free = panel.is_free if _checks.is_traced(panel.is_free) else np.asarray(panel.is_free)
    panel = panel._replace(is_free=is_free & is_used[None])
    filter = with_constants(bare, constants)
    value, diagnostics, score = _evaluated(plan, filter, "score", params, panel, seed)
    if bare.structure.may_jump and not bare.is_exact and staging.is_staging():
        jax.debug.callback(functools.partial(_warn_of_fault, plan.estimator), diagnostics)
    pairs = zip(jax.tree.leaves(score), changes, is_held, strict=True)
    slope = sum(jnp.sum(leaf * change) for leaf, change, skips in pairs if not skips)
    slope *= jnp.where(jnp.any(plan.estimator.refuses_score(diagnostics)), jnp.nan, 1)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, diagnostics)
    return (value, diagnostics), (jnp.asarray(slope, value.dtype), still)


_estimated.defjvp(_score_as_derivative, symbolic_zeros=True)


def log_likelihood(
    plan: Plan, params: Any, panel: Rows, seed: Any
) -> tuple[jax.Array, Diagnostics]:
    filter = plan.estimator.filter
    bare, constants = without_constants(filter)
    is_plain = staging.is_concrete(filter, params, panel, seed)
    # Outside `jit` an exact score goes the way of the others too, so that a NaN in it is seen.
    is_plain |= filter.is_differentiable and not staging.is_concrete(filter, panel)
    if is_plain and not staging.varying_axes((params, constants, panel)):
        value, diagnostics, _ = _evaluated(plan, filter, "value", params, panel, seed)
    else:
        value, diagnostics = _estimated(
            plan, bare, params, *without_derivatives((constants, panel)), seed
        )
    is_traced = _checks.is_traced(diagnostics)
    return value, jax.lax.stop_gradient(diagnostics) if is_traced else diagnostics
