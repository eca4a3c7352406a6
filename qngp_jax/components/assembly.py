"""A sum of components, and a law for what is seen of it, as one model."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.components import starting
from qngp_jax.components.base import Component, Draw, Sum
from qngp_jax.components.structural import Seasonal
from qngp_jax.distributions.gaussian import Normal
from qngp_jax.model.constraints import by_name, positive
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.simulator import Simulator


def in_normal_noise(p: Any, signal: Any, t: Any, u: Any) -> Normal:
    return Normal(signal, p["sigma_noise"])


def _without_noise(p: Any, signal: Any, t: Any, u: Any) -> Normal:
    return Normal(signal, 0.0)


def _told_apart(parts: tuple[Component, ...]) -> tuple[Component, ...]:
    is_unnamed = [isinstance(part, Seasonal) and part.name == "seasonal" for part in parts]
    parts = tuple(
        dataclasses.replace(part, name=f"seasonal_{int(part.period)}")  # type: ignore[attr-defined]
        if flag and sum(is_unnamed) > 1
        else part
        for part, flag in zip(parts, is_unnamed, strict=True)
    )
    names = [name for part in parts for name in {part.name, *part.shown, *part.constraints()}]
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ValueError(
                f"Two components have {name!r}. Drop one (a trend has a level of its own), or give "
                "it another `name`."
            )
    return parts


def _named(parts: tuple[Component, ...], vectors: list[jax.Array]) -> dict[str, jax.Array]:
    """What has no name of its own lies under the component's, after an underscore."""
    state: dict[str, jax.Array] = {}
    for part, vector in zip(parts, vectors, strict=True):
        state |= dict(zip(part.shown, jnp.unstack(vector[: len(part.shown)]), strict=True))
        if len(vector) > len(part.shown):
            state[f"_{part.name}"] = vector[len(part.shown) :]
    return state or {"_none": jnp.zeros(())}


def _vector(part: Component, state: dict[str, jax.Array]) -> jax.Array:
    pieces = [state[name][None] for name in part.shown]
    return jnp.concatenate([*pieces, state.get(f"_{part.name}", jnp.zeros(0))])


def model(
    parts: Component | Sum,
    observation: Callable[..., Any] | None = in_normal_noise,
    *,
    params: dict[str, Any] | None = None,
    constraints: Any = None,
) -> StateSpaceModel:
    """The model of one observed number, whose signal is a sum of components.

    Pass None as the start of `fit`, which then works one out from the data.

    Args:
      parts: such as `c.trend() + c.seasonal(12)`.
      observation: `observation(p, signal, t, u)` gives the distribution of what is seen. By
        default that is normal, with the deviation "sigma_noise". None means no noise.
      params: a start for any parameters of `observation`'s own.
      constraints: on those, as for a `StateSpaceModel`.

    Returns:
      The model. Its state is a dict, with each component under its name.

    Examples:
      >>> counts = c.model(c.trend(), lambda p, signal, t, u: qn.Poisson(jnp.exp(signal)))
      >>> sorted(counts.constraints)
      ['sigma_level', 'sigma_slope']
    """
    if not isinstance(parts, Component | Sum):
        raise TypeError(
            f"`parts` must be components, such as c.trend() + c.seasonal(12), not {parts!r}."
        )
    if not (observation is None or callable(observation)):
        raise TypeError("`observation` must be None, or a function of (p, signal, t, u).")
    each, law = _told_apart((Sum(()) + parts).parts), observation or _without_noise
    is_normal, own = law is in_normal_noise, dict(params or {})
    if observation is None and not any(part.noises for part in each):
        raise ValueError("Nothing in this model is random. Let a component drift, or allow noise.")

    def initial(p: Any) -> Any:
        def drawn(_: Any, draw: Draw) -> dict[str, jax.Array]:
            return _named(each, [part.first(p, draw) for part in each])

        return _once(drawn)

    def transition(p: Any, x: Any, t: Any, u: Any) -> Simulator:
        return Simulator(
            lambda x, draw: _named(each, [part.step(p, _vector(part, x), draw) for part in each]), x
        )

    def seen(p: Any, x: Any, t: Any, u: Any) -> Any:
        return law(p, sum(part.signal(p, _vector(part, x), u) for part in each), t, u)

    def start(series: list[tuple[Any, Any]]) -> dict[str, Any]:
        link = None if is_normal or observation is None else lambda *given: law(own, *given)
        clues, found = starting.of(each, series, link)
        return found | ({"sigma_noise": clues.scale / 2} if is_normal else {}) | own

    limits = {name: limit for part in each for name, limit in part.constraints().items()}
    limits |= ({"sigma_noise": positive} if is_normal else {}) | by_name(constraints)
    return StateSpaceModel(initial, transition, seen, limits, start=start)


def _once(drawn: Callable[[Any, Draw], Any]) -> Simulator:
    """A simulator whose one step makes the state from nothing."""
    outline = jax.eval_shape(lambda: drawn(None, lambda law: law.loc))
    return Simulator(drawn, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), outline))
