"""Which parameters a model uses in a way that has no slope at all, as through a rounded count."""

from typing import Any

import jax

from qngp_jax.analysis.structure import one_step, step_arguments, structure_of
from qngp_jax.data.prepare import Prepared
from qngp_jax.model.constraints import Names
from qngp_jax.programs import kept
from qngp_jax.programs.dependence import of_program

NO_SLOPE = (
    "no gradient, since the model uses {0} only through a rounding, a cast to integers or a "
    "comparison. Draw that count or event, as with qn.Poisson or qn.Binomial, or use qn.fit, which "
    "does without."
)


def about_no_slope(names: list[str]) -> str:
    verb, pronoun = ("has", "it") if len(names) == 1 else ("have", "them")
    return f"{', '.join(map(repr, names))} {verb} {NO_SLOPE.format(pronoun)}"


def _reaches(function: Any, params: Any, *others: Any) -> list[bool]:
    """For each leaf of the parameters, whether some result depends on it."""
    program = jax.make_jaxpr(function)(params, *others)
    places = range(len(program.in_avals))
    return [
        any(of_program(program, [int(place == leaf) for place in places]))
        for leaf in range(len(jax.tree.leaves(params)))
    ]


def _slopeless(data: Prepared) -> list[bool]:
    (params, x), held = step_arguments(data)

    def values(params: Any, x: jax.Array, held: Any) -> Any:
        return [one_step(data.model, holds, (params, x), held) for holds in (False, True)]

    def slopes(weights: Any, params: Any, x: jax.Array, held: Any) -> Any:
        return jax.jvp(lambda params: values(params, x, held), (params,), (weights,))[1]

    pairs = _reaches(values, params, x, held), _reaches(slopes, params, params, x, held)
    return [is_used and not has_slope for is_used, has_slope in zip(*pairs, strict=True)]


def slopeless_leaves(data: Prepared) -> dict[int, str]:
    """Their places and names. Only where a simulator's draws show all that a score could use."""
    parts = data.layout.initial, data.layout.transition
    is_shown = all(part.draws or part.noise_size is not None for part in parts)
    is_shown &= any(part.draws for part in parts) and data.model.proposal is None
    is_shown &= data.model.effects is None
    if not (is_shown and structure_of(data).may_jump):
        return {}
    flags = kept.remembered(data.model, _slopeless, lambda: _slopeless(data))
    return {i: name for i, name in enumerate(Names(data.params).shapes) if flags[i]}
