"""The log-likelihood of all the series as one scalar, whose derivative is the score."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from qngp_jax import _checks
from qngp_jax.analysis.slopes import about_no_slope
from qngp_jax.data.prepare import Series
from qngp_jax.filters import devices
from qngp_jax.filters.base import Detail, Estimator
from qngp_jax.filters.health import Diagnostics
from qngp_jax.programs import kept


class Plan(NamedTuple):
    estimator: Estimator
    num_replicates: int = 1
    mesh: Mesh | None = None
    slopeless: tuple[tuple[int, str], ...] = ()  # leaves of the parameters, with their names

    @property
    def model(self) -> Any:
        return self.estimator.model


@jax.custom_jvp
def without_derivatives(tree: Any) -> Any:
    return tree


@without_derivatives.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise TypeError(
        "A particle filter has one derivative: that of qn.log_likelihood by `params`. "
        "For curvature use the "
        "`covariance` from qn.fit; to differentiate by an input, make it a parameter."
    )


def _pooled(
    plan: Plan, detail: Detail, params: Any, panel: Series, key: jax.Array
) -> tuple[jax.Array, Diagnostics, Any]:
    """Averages replicates on the scale of the likelihood, where they are unbiased."""
    estimator, count, mesh, _ = plan
    copies = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], count, axis=0), params)
    keys = key[None] if count == 1 else jax.random.split(key, count)
    terms, diagnostics, score, *_ = devices.evaluate(estimator, detail, mesh, copies, panel, keys)
    values = terms.sum(axis=2)
    totals = values if count == 1 else jax.nn.logsumexp(values, axis=0, keepdims=True)
    nan_share = jnp.zeros(())
    if score is not None:
        shares = jnp.where(totals > -jnp.inf, jnp.exp(values - totals), 0)
        shares = jnp.where(jnp.any(estimator.refuses_score(diagnostics)), jnp.nan, shares)
        score = jax.tree.map(lambda leaf: jnp.tensordot(shares.astype(leaf.dtype), leaf), score)
        wanted = jnp.delete(ravel_pytree(score)[0], np.array(estimator.held, int))
        nan_share = jnp.sum(~jnp.isfinite(wanted)).astype(float) / max(1, len(wanted))
    # One replicate that fails does not make the data impossible.
    impossible_at = jnp.where(totals > -jnp.inf, -1, diagnostics.impossible_at)
    return (
        jnp.sum(totals - math.log(count)),
        diagnostics._replace(impossible_at=impossible_at, nan_share=nan_share),
        score,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimated(plan: Plan, params: Any, panel: Series, key: jax.Array) -> Any:
    return _pooled(plan, "value", params, panel, key)[:2]


def _score_as_derivative(plan: Plan, primals: Any, tangents: Any) -> Any:
    if plan.model.holds_tracers:
        raise TypeError(
            "The model's functions close over a traced value, so a particle filter has no score "
            "for it. Pass that value in `params` or `inputs`."
        )
    changes = jax.tree.leaves(tangents[0])
    is_held = [isinstance(change, SymbolicZero) for change in changes]
    if names := [name for place, name in plan.slopeless if not is_held[place]]:
        _checks.warn(about_no_slope(names))
    unused = np.flatnonzero(np.repeat(is_held, [math.prod(change.shape) for change in changes]))
    held = tuple(sorted({*unused.tolist(), *plan.estimator.held}))
    plan = plan._replace(estimator=dataclasses.replace(plan.estimator, held=held))
    value, diagnostics, score = _pooled(plan, "score", *without_derivatives(primals))
    pairs = zip(jax.tree.leaves(score), changes, is_held, strict=True)
    slope = sum(jnp.sum(leaf * change) for leaf, change, skips in pairs if not skips)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, diagnostics)
    return (value, diagnostics), (jnp.asarray(slope, value.dtype), still)


_estimated.defjvp(_score_as_derivative, symbolic_zeros=True)


@kept.jit(1)
def log_likelihood(
    plan: Plan, params: Any, panel: Series, key: jax.Array
) -> tuple[jax.Array, Diagnostics]:
    if plan.estimator.is_exact:
        value, diagnostics, _ = _pooled(plan, "value", params, panel, key)
    else:
        value, diagnostics = _estimated(plan, params, without_derivatives(panel), key)
    return value, jax.lax.stop_gradient(diagnostics)
