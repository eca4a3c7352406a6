"""The log-likelihood, with a score estimate as its derivative."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from qngp_jax import _checks
from qngp_jax.analysis.slopes import slopeless_leaves
from qngp_jax.data.prepare import prepare
from qngp_jax.filters import devices, noise, ragged
from qngp_jax.inference import closed_over, pooled
from qngp_jax.inference._running import report
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.policy import choose


def log_likelihood(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array | None = None,
    inputs: Any = None,
    by: Any = None,
    method: str = "bootstrap",
    num_particles: int = 1000,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    score: str = "auto",
    discount: float = 1.0,
    num_replicates: int = 1,
    mesh: Mesh | None = None,
) -> jax.Array:
    """The log of an unbiased estimate of the likelihood. Its `jax.grad` estimates the score.

    An impossible observation, or a NaN, raises a ValueError that names its cause. Under `jit` it
    gives -inf and a zero gradient: call again without `jit` to learn why.

    Args:
      model: a `StateSpaceModel`.
      params: its parameters.
      y: observations with time along the first axis and NaN in gaps, or a list of such series.
      key: a random key. An exact method needs none.
      inputs: one row for each observation, or a list with the inputs of each series.
      by: for a long table, the column that says which series each row belongs to.
      method: "bootstrap" suits any model, and draws from its `proposal` if it has one.
        "lookahead" is far more accurate for a transition with Gaussian noise, and guides a
        `Simulator` of counts too. "kalman" (linear and Gaussian) and "finite" (finitely many
        states) are exact, with derivatives of any order. "switching" (regimes beside a linear
        state) and "extended" (normal noise) have no noise either, but approximate.
        "auto" is exact where the model allows, and otherwise "bootstrap".
      num_particles: the size of the filter.
      resample_below: resample when the effective share of particles falls below this; 1.0
        resamples at every step.
      resampling: "systematic", "stratified" or "multinomial".
      score: for the bootstrap filter. "backward", "paths" and "marginal" use Fisher's identity,
        which needs a transition density whose support stays put. "pathwise" differentiates the
        draws, which needs a model without jumps. "auto" takes one that is right. Naming one that
        cannot be raises a ValueError, and under `jit` gives a gradient of NaN. A `Simulator` has
        "paths", which takes the slope of every draw's log density, and "pathwise", which does so
        only for the discrete ones.
      discount: below 1.0, later observations count for less in the score: less spread, but a
        bias that more particles do not remove.
      num_replicates: independent filters to average.
      mesh: a `jax.sharding.Mesh` over which to spread the series and replicates.

    Returns:
      A scalar, summed over the series.

    Examples:
      >>> value, score = jax.value_and_grad(qn.log_likelihood, 1)(model, params, y, method="auto")
      >>> value.shape, sorted(score)
      ((), ['q', 'r'])
    """
    data = prepare(model, params, y, inputs, by=by)
    options = choose.Options(method, num_particles, resample_below, resampling, score, discount)
    estimator = choose.for_call(data, options)
    num_replicates = _checks.positive_integer("num_replicates", num_replicates)
    seed = np.zeros(2, np.uint32) if estimator.is_exact and key is None else noise.seed_of(key)
    slopeless = () if estimator.is_exact else tuple(slopeless_leaves(data).items())
    longest = max(len(series.y) for series in data.series)
    count, mesh = 1 if estimator.is_exact else num_replicates, devices.check_mesh(mesh)
    estimator.filter.check_memory(longest, False)
    wider = data if estimator.filter.is_differentiable else closed_over.as_parameters(data, model)
    if wider is not data:
        data, estimator = wider, choose.for_call(wider, options)
    plan = pooled.Plan(estimator, count, mesh, slopeless, longest)
    groups = estimator.filter.groups(data.series, data.params)
    values, each = zip(
        *(pooled.log_likelihood(plan, data.params, own.rows, own.seed(seed)) for own in groups),
        strict=True,
    )
    if not _checks.is_traced(each):
        report(estimator, data, jax.tree.map(lambda *own: ragged.in_columns(groups, own), *each))
    return sum(values[1:], values[0])
