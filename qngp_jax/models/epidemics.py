"""Models of infectious disease. Calls are cached, so that they share compiled code."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax.distributions.families import Binomial, NegativeBinomial
from qngp_jax.model.constraints import interval, positive
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.simulator import Simulator


@functools.cache
def sir(
    population: int, *, infected: int = 1, susceptible: int | None = None, num_steps: int = 7
) -> StateSpaceModel:
    """People fall ill at the rate beta I / population, and recover at the rate mu.

    Rates are per reporting interval, which is simulated in `num_steps` steps. The state holds "S",
    "I", "R" and "cases", the interval's recoveries. Reports are negative binomial, with the mean
    rho · cases and the given `concentration`.

    Args:
      population: its size.
      infected: how many are ill one interval before the first report.
      susceptible: how many could then fall ill. By default, all the others.
      num_steps: in each interval.

    Returns:
      The model.

    Examples:
      >>> params = {"beta": 2.0, "mu": 1.0, "rho": 0.5, "concentration": 20.0}
      >>> qn.simulate(qn.models.sir(1000, infected=5), params, key=key, num_steps=20)[1].shape
      (20,)
    """
    population = _checks.positive_integer("population", population)
    infected = _checks.positive_integer("infected", infected)
    num_steps = _checks.positive_integer("num_steps", num_steps)
    _checks.in_range("infected", infected, 1, population - 1)
    others = population - infected
    at_risk = _checks.positive_integer(
        "susceptible", others if susceptible is None else susceptible
    )
    _checks.in_range("susceptible", at_risk, 1, others)

    def advanced(p: Any, x: dict[str, Any]) -> Simulator:
        def step(x: dict[str, jax.Array], draw: Any) -> dict[str, jax.Array]:
            force = p["beta"] * x["I"] / population
            ill = draw(Binomial(x["S"], -jnp.expm1(-force / num_steps)))
            well = draw(Binomial(x["I"], -jnp.expm1(-p["mu"] / num_steps)))
            changes = {"S": -ill, "I": ill - well, "R": well, "cases": well}
            return {name: x[name] + change for name, change in changes.items()}

        return Simulator(step, x | {"cases": 0}, num_steps)

    return StateSpaceModel(
        initial=lambda p: advanced(p, {"S": at_risk, "I": infected, "R": others - at_risk}),
        transition=lambda p, x, t, u: advanced(p, x),
        observation=lambda p, x, t, u: NegativeBinomial(p["rho"] * x["cases"], p["concentration"]),
        constraints=dict.fromkeys(("beta", "mu", "concentration"), positive)
        | {"rho": interval(0, 1)},
    )
