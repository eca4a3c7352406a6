"""Traced values that a model closes over, made parameters so that a score can reach them."""

from typing import Any

from qngp_jax import _checks
from qngp_jax.data.prepare import Prepared
from qngp_jax.model.simulated import Simulated
from qngp_jax.model.traced import abstract_arguments
from qngp_jax.programs import kept
from qngp_jax.programs.tracing import Traced, each_traced, without_constants


def as_parameters(data: Prepared, owner: Any) -> Prepared:
    """Its parameters are then the user's, followed by those values."""
    traced = {id(own): own for own in without_constants(data.model)[1] if _checks.is_traced(own)}
    if not traced or data.model.effects:
        return data
    params = data.params, list(traced.values())
    outline = abstract_arguments(params, None)[0]
    substeps = {id(law.step.program) for law in data.model.laws if isinstance(law, Simulated)}

    def taking_them(old: Traced) -> Traced:
        if id(old) in substeps:  # whose start passes on all that it closes over
            return old

        def function(both: Any, *others: Any) -> Any:
            given = dict(zip(traced, both[1], strict=True))
            return old.given(given.get(id(own), own) for own in old.constants)(both[0], *others)

        return Traced(function, (outline, *old.examples[1:]), owner)

    model = each_traced(data.model, taking_them)
    kept.keep(model, owner)
    return data._replace(model=model, params=params)
