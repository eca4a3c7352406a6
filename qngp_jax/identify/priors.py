"""A prior, as a function of the parameters or as a distribution for each."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import split_static
from qngp_jax.data.prepare import Prepared
from qngp_jax.distributions import foreign
from qngp_jax.identify.parameterisation import Parameterisation, parameterise
from qngp_jax.model.constraints import Names, by_name
from qngp_jax.model.traced import TracedModel, abstract_arguments
from qngp_jax.programs import staging
from qngp_jax.programs.tracing import Traced

NUM_FOR_MASS = 2**17  # draws, which show the share of a prior within its constraint to 0.3%


@dataclasses.dataclass(frozen=True)
class Prior:
    model: TracedModel  # with which its code is kept
    log_density: Traced

    def value(self, params: Any) -> jax.Array:
        return jnp.sum(self.log_density(params)).astype(float)

    @staging.program
    def value_and_slope(self, params: Any) -> tuple[jax.Array, Any]:
        return jax.value_and_grad(self.value)(params)

    @staging.program
    def values(self, rows: Any) -> jax.Array:
        return jax.vmap(self.value)(rows)


def _terms(priors: Mapping[Any, Any], params: Any, layout: Parameterisation) -> list[Any]:
    """Each distribution that bears on a free parameter, with its elements in their shape."""
    names, found = Names(params), []
    for name, law in by_name(priors).items():
        if not hasattr(law, "log_prob"):
            raise TypeError(f"`log_prior` gives {law!r} for {name!r}. Give a distribution.")
        places = np.reshape(own := names.find("log_prior", name), names.shapes.get(name, -1))
        if not set(own) <= set(layout.held):
            found.append((law, places.reshape(()) if name in names.elements else places))
    return found


def _of_distributions(terms: list[Any], layout: Parameterisation) -> Callable[[Any], Any]:
    is_free = ~np.isin(np.arange(len(layout.names)), layout.held)

    def log_density(params: Any) -> jax.Array:
        values, total = (
            jnp.concatenate(list(map(jnp.ravel, jax.tree.leaves(params)))),
            jnp.zeros(()),
        )
        for law, places in terms:
            own = foreign.log_prob(law, values[places], True)
            total += jnp.sum(
                jnp.where(is_free[places], own, 0) if own.shape == places.shape else own
            )
        return total

    return log_density


def traced(log_prior: Any, data: Prepared, layout: Parameterisation) -> Prior | None:
    if log_prior is None:
        return None
    if isinstance(log_prior, Mapping):
        function = _of_distributions(_terms(log_prior, data.params, layout), layout)
    elif callable(log_prior) and not hasattr(log_prior, "log_prob"):

        def function(params: Any) -> Any:
            return log_prior(data.static.joined(params))
    else:
        raise TypeError(
            "`log_prior` must be a function from the parameters to a log density, or a dict of "
            "distributions by name."
        )
    examples = abstract_arguments(data.params, None)[:1]
    return Prior(data.model, Traced(function, examples, log_prior))


def log_mass(log_prior: Any, params: Any, layout: Parameterisation) -> float:
    """Of a dict of distributions within the constraints. It must have one for each parameter."""
    if not isinstance(log_prior, Mapping):
        return 0.0
    terms, total = _terms(log_prior, params, layout), 0.0
    covered = {i for _, places in terms for i in places.ravel().tolist()}
    if lacking := [repr(layout.names[i]) for i in layout.free if i not in covered]:
        raise ValueError(
            f"`log_prior` has no distribution for {', '.join(lacking[:8])}. Add one, or for a flat "
            "prior give a function."
        )
    for law, places in terms:
        low, high = (ends[places] for ends in layout.bounds)
        if not (hasattr(law, "sample") and np.isfinite([low, high]).any()):
            continue
        keys = jax.random.split(jax.random.key(0), NUM_FOR_MASS)
        draws = np.asarray(jax.jit(jax.vmap(lambda key, law=law: foreign.sample(law, key)))(keys))
        draws = draws.reshape(len(draws), *[1] * (places.ndim + 1 - draws.ndim), *draws.shape[1:])
        is_inside = (low <= draws) & (draws <= high) | np.isin(places, layout.held)
        total += np.log(is_inside.mean(axis=0)).sum()
    return float(total)


def at(log_prior: Any, params: Any) -> float:
    """With the terms of held parameters too."""
    if not isinstance(log_prior, Mapping):
        return float(np.sum(log_prior(params)))
    params = split_static(params)[0]
    layout = parameterise(params, None, None)[0]
    return float(_of_distributions(_terms(log_prior, params, layout), layout)(params))
