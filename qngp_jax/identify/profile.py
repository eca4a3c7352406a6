"""The likelihood maximised over all the parameters but one."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax.data.prepare import read_params
from qngp_jax.identify.fit import fit
from qngp_jax.identify.parameterisation import fixed_names, parameterise
from qngp_jax.model.constraints import Names
from qngp_jax.model.definition import StateSpaceModel


class Profile(NamedTuple):
    """The likelihood along one parameter, with the others fitted.

    Attributes:
      name: of the parameter.
      values: at which it was held.
      log_likelihood: at each value.
      log_likelihood_error: how much each would vary with the key.
      converged: whether each fit did.
      maximum: the highest log-likelihood found, the estimate's included.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray
    converged: np.ndarray
    maximum: float


def profile_likelihood(
    model: StateSpaceModel,
    params: Any,
    y: Any,
    *,
    name: str,
    values: Any,
    key: jax.Array,
    **options: Any,
) -> Profile:
    """Holds one parameter at each of several values, and fits the others.

    Values whose log-likelihood is within 1.92 of the maximum form a 95% confidence interval. Near a
    boundary, or with few data, that is better than one from a standard error.

    Args:
      model: a `StateSpaceModel`.
      params: the estimate, from which each fit starts. Its own value is fitted too, so that
        `maximum` does not depend on the grid.
      y: the observations, as for `fit`.
      name: of one number among the parameters, such as "phi" or "A[0,1]".
      values: at which to hold it.
      key: a random key.
      **options: passed to `fit`, such as `inputs` or `fixed`.

    Returns:
      The log-likelihood at each value. With a `log_prior`, it includes that.

    Examples:
      >>> found = qn.profile_likelihood(model, fit.params, y, name="q", values=[0.1, 0.5], key=key)
      >>> print(found.maximum - found.log_likelihood < 1.92)
      [False  True]
    """
    params, static = read_params(model, params)
    names = Names(params)
    found = names.find("name", name)
    if len(found) != 1:
        raise ValueError(f"`name` must be one number, such as {names.elements[found[0]]!r}.")
    values = np.asarray(values, float)
    if values.ndim != 1 or not values.size:
        raise ValueError("`values` must be a non-empty list of numbers.")
    fixed = options.pop("fixed", None)
    parameterisation, held = parameterise(params, model.constraints, fixed)
    fixed = [*fixed_names(fixed), name]
    options.setdefault("stderr", False)
    fits, own = [], held[found[0]]
    tried = values if own in values else np.append(values, own)
    for value, fit_key in zip(
        tried, jax.random.split(_checks.typed_key(key), len(tried)), strict=True
    ):
        start = parameterisation.to_tree(parameterisation.with_element(held, found[0], value))
        fits.append(fit(model, static.joined(start), y, key=fit_key, fixed=fixed, **options))
    log_prior = options.get("log_prior") or (lambda params: 0.0)
    heights = np.array([one.log_likelihood + float(np.sum(log_prior(one.params))) for one in fits])
    fits = fits[: len(values)]
    return Profile(
        str(name),
        values,
        heights[: len(values)],
        np.array([result.log_likelihood_error for result in fits]),
        np.array([result.converged for result in fits]),
        float(heights.max()),
    )
