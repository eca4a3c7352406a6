"""From a model and data to an estimate with standard errors, in one call."""

from typing import Any

import jax
import optax
from jax.sharding import Mesh

from qngp_jax.identify import fitting
from qngp_jax.identify.result import FitResult
from qngp_jax.model.definition import StateSpaceModel


def fit(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    key: jax.Array,
    inputs: Any = None,
    by: Any = None,
    method: str = "auto",
    num_particles: int | None = None,
    fixed: Any = None,
    num_starts: int = 1,
    log_prior: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 1000,
    tolerance: float | None = None,
    stderr: bool | str = True,
    score: str = "auto",
    discount: float = 1.0,
    resample_below: float = 0.5,
    resampling: str = "systematic",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> FitResult:
    """Fits a state-space model by maximum likelihood. An interrupt returns the estimate so far.

    Args:
      model: a `StateSpaceModel`.
      params: the start: any pytree, strictly inside the model's constraints. For a model that can
        work one out, such as one of components, it may be None or give only some.
      y: observations with time along the first axis and NaN in gaps, or a list of such series.
      key: a random key.
      inputs: one row for each observation, or a list with the inputs of each series.
      by: for a long table, the column that says which series each row belongs to.
      method: as in `log_likelihood`. "auto" is the cheapest that is accurate for this model and
        data. Given `score`, `discount` or a `proposal` it is "bootstrap", and given `num_particles`
        it uses particles.
      num_particles: the size of the filter. By default 64 (look-ahead) or 1,024 (bootstrap, and
        simulators of counts), raised fourfold while its error is too large, up to 65,536 or about
        5·10⁷ particle-steps, substeps included.
      fixed: names to hold at their start, such as ["phi", "A[0,1]"], or a dict of values.
      num_starts: with more than one, the rest are scattered around `params`, and the best goes on.
      log_prior: a function of the parameters, added to the log-likelihood, or a dict of
        distributions by name. The estimate is then a posterior mode on your scale.
      optimizer: any optax optimiser, in place of `qngp`. It minimises the negative
        log-likelihood over a vector of the unconstrained parameters.
      max_iterations: the most steps of the optimiser.
      tolerance: how far below its maximum the log-likelihood at the estimate may lie, on average,
        because the filter is random. By default 0.01, which is about a seventh of a standard
        error. Beyond three parameters it grows as the root of their number.
      stderr: False measures the curvature only roughly, and gives no standard errors. "robust"
        gives errors that hold even if the noise is correlated or not of the model's kind.
      score: how the bootstrap filter estimates the gradient, as in `log_likelihood`. "auto"
        chooses by the measured noise.
      discount: below 1.0, gives that gradient less spread and some bias.
      resample_below: resample when the effective share of particles falls below this.
      resampling: "systematic", "stratified" or "multinomial".
      mesh: a `jax.sharding.Mesh` over which to spread starts, series and replicates.
      progress: whether to show a progress bar. By default, in a terminal or a notebook.
      max_seconds: after which it returns the estimate so far, from which another fit can go on.
        Compiling counts, and is not cut short.

    Returns:
      The estimate with its standard errors, from which to filter, smooth and forecast.

    Examples:
      >>> fit = qn.fit(model, {"q": 1.0, "r": 1.0}, y, key=key)
      >>> print(f"r = {fit.params['r']:.1f} ± {fit.stderr['r']:.1f}", fit.converged)
      r = 0.9 ± 0.1 True
    """
    return FitResult._of(fitting.announced(fitting.estimated(**locals())))
