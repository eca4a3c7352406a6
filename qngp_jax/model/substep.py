"""A simulator's step as a program in which each draw is one operation, to be filled in later."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching

from qngp_jax.model.sites import Site
from qngp_jax.programs.tracing import Traced, run_piece

DRAW = core.Primitive("qngp_draw")
DRAW.def_abstract_eval(lambda *_, index, shape, dtype: jax.core.ShapedArray(shape, dtype))
NOT_AT_TOP = (
    "`draw` cannot be called within vmap, cond, scan or jit. Draw a whole array at once, choose "
    "among draws with jnp.where, and repeat with `num_steps` or a Python loop."
)


class SimulatorError(TypeError):
    """Names its own remedy."""


def _refuse(*_: Any, **__: Any) -> Any:
    raise SimulatorError(NOT_AT_TOP)


batching.primitive_batchers[DRAW] = _refuse


def placeholder(index: int, site: Site, operands: list[Any]) -> jax.Array:
    return DRAW.bind(*operands, index=index, shape=site.part.shape, dtype=site.part.dtype)


def _draws_within(equation: Any) -> bool:
    inner = [item for body in core.jaxprs_in_params(equation.params) for item in body.eqns]
    return any(item.primitive is DRAW or _draws_within(item) for item in inner)


@dataclasses.dataclass(frozen=True)
class Substep:
    program: Traced  # of what the step closes over, the state and the substep's index
    sites: tuple[Site, ...]

    def __post_init__(self) -> None:
        if any(map(_draws_within, self.program.program.eqns)):
            _refuse()

    def __call__(
        self, closed: Any, state: Any, substep: Any, draw: Callable[[int, Site, list[Any]], Any]
    ) -> Any:
        """The next state, where `draw(index, site, operands)` gives each drawn value."""
        jaxpr, given = self.program.program.jaxpr, self.program.flat((closed, state, substep))
        given = [*self.program.program.consts, *given]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(variables: Any) -> list[Any]:
            return [
                jnp.asarray(
                    var.val if isinstance(var, core.Literal) else known[var], var.aval.dtype
                )
                for var in variables
            ]

        for is_draw, group in itertools.groupby(jaxpr.eqns, lambda item: item.primitive is DRAW):
            if not is_draw:
                known |= run_piece(jaxpr, list(group), known)
                continue
            for item in group:
                index = item.params["index"]
                value = draw(index, self.sites[index], read(item.invars))
                known[item.outvars[0]] = jnp.asarray(value, item.params["dtype"])
        return jax.tree.unflatten(jax.tree.structure(self.program.results), read(jaxpr.outvars))
