"""The model as a user writes it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from qngp_jax.model.constraints import named_constraints


@dataclasses.dataclass(frozen=True)
class StateSpaceModel:
    """For t = 0 … T-1: x[0] ~ initial, y[t] ~ observation(x[t]), x[t+1] ~ transition(x[t]).

    Each function is written for one particle and returns a distribution: a built-in one, or any
    object with `sample(key)` and `log_prob(x)`. `p` is any pytree of parameters, and `u` is the
    input at time t, or None.

    Args:
      initial: `initial(p)`, or `initial(p, u)` to see the first input.
      transition: `transition(p, x, t, u)`. It and `initial` may return a `Simulator`, or a pytree
        of independent distributions and plain values. The state is then that pytree.
      observation: `observation(p, x, t, u)`. It may return a dict of distributions.
      constraints: from parameter names to `positive`, `interval(...)`, `simplex` or
        `positive_definite`.
      proposal: `proposal(p, x, t, u, y)` draws x[t+1] in the filter, knowing y = y[t+1].
      random: `random(p)` or `random(p, u)` gives a dict of normal distributions. Each is drawn once
        for each series, and joined to `p` under its name.
      start: `start(series)` works out parameters from a list of (y, inputs) in NumPy's arrays.
        `fit` takes from it those that it is not given.

    Examples:
      >>> counts = qn.StateSpaceModel(
      ...     initial=lambda p: qn.Normal(0.0, 1.0),
      ...     transition=lambda p, x, t, u: qn.Normal(p["phi"] * x, p["sigma"]),
      ...     observation=lambda p, x, t, u: qn.Poisson(jnp.exp(x)),
      ...     constraints={"phi": qn.interval(-1, 1), "sigma": qn.positive},
      ... )
    """

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    observation: Callable[..., Any]
    # Compiled filters do not depend on the constraints.
    constraints: Any = dataclasses.field(default=None, compare=False)
    proposal: Callable[..., Any] | None = None
    random: Callable[..., Any] | None = None
    start: Callable[..., Any] | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name in ("initial", "transition", "observation", "proposal", "random"):
            function = getattr(self, name)
            is_absent = name in ("proposal", "random") and function is None
            if not is_absent and (not callable(function) or hasattr(function, "log_prob")):
                raise TypeError(
                    f"`{name}` must be a function that returns a distribution, "
                    "such as `lambda p: qn.Normal(0.0, 1.0)`."
                )
        named_constraints(self.constraints)
