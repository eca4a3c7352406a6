"""A simulator as a user writes it, and its tracing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax import _checks
from qngp_jax.model.packing import Packing, described, is_alike, outline_of
from qngp_jax.model.simulated import Simulated
from qngp_jax.model.sites import Site, site_of
from qngp_jax.model.substep import SimulatorError, Substep, placeholder
from qngp_jax.programs.tracing import Traced, closure_converted

MOST_TRACES = 8  # each widens the dtype or shape of some leaf


class Simulator:
    """The distribution of `state` after `step(state, draw)` has been applied `num_steps` times.

    `step` returns the next state, and takes every random number from `draw(distribution)`. It
    needs no density or derivative, whatever mix of counts and real numbers it draws.

    Args:
      step: written in `jax.numpy`, for one particle. If it has a third argument, that counts the
        steps from zero.
      state: where it starts: an array or any pytree, such as a dict.
      num_steps: how often to apply it: a Python int.

    Examples:
      >>> def day(x, draw):
      ...     return {"tagged": draw(qn.Binomial(x["tagged"], 0.9)), "days": x["days"] + 1}
      >>> print(qn.Simulator(day, {"tagged": 100, "days": 0}, num_steps=7).sample(key)["days"])
      7
    """

    def __init__(self, step: Callable[..., Any], state: Any, num_steps: int = 1) -> None:
        if not callable(step):
            raise SimulatorError("`step` of qn.Simulator must be a function of (x, draw).")
        if any(map(is_distribution, parts_of(state))):
            raise SimulatorError("`state` of qn.Simulator holds a distribution. Draw it in `step`.")
        if _checks.is_traced(num_steps):
            raise SimulatorError(
                "`num_steps` of qn.Simulator must be a Python int. For irregular times, keep it "
                "fixed and let each step last the interval / num_steps."
            )
        self.step, self.state = step, state
        self.num_steps = _checks.positive_integer("num_steps", num_steps)

    def _advanced(self, state: Any, draw: Any, index: Any) -> Any:
        is_counted = _checks.needs_more_arguments(self.step, 2)
        return self.step(state, draw, index) if is_counted else self.step(state, draw)

    def sample(self, key: jax.Array) -> Any:
        law = traced(lambda: self, (), self.step)
        packing = Packing.of(law.outline, is_plain=False)
        return packing.unpack(law.packed(packing)().sample(_checks.typed_key(key)))


def is_distribution(item: Any) -> bool:
    return any(callable(getattr(item, name, None)) for name in ("sample", "log_prob"))


def parts_of(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=is_distribution)


def _drawing(sites: list[Site], owner: Any) -> Callable[[Any], Any]:
    def one(part: Any) -> Any:
        if not is_distribution(part):
            return part
        if isinstance(part, Simulator):
            state = jax.tree.map(jnp.asarray, part.state)
            for index in range(part.num_steps):
                state = part._advanced(state, draw, jnp.int32(index))
            return state
        if not hasattr(part, "sample"):
            raise SimulatorError(f"A {type(part).__name__} cannot be drawn. Give it `sample(key)`.")
        site, operands = site_of(part, owner)
        sites.append(site)
        return placeholder(len(sites) - 1, site, operands)

    def draw(distribution: Any) -> Any:
        if not any(map(is_distribution, parts_of(distribution))):
            raise SimulatorError("`draw` takes a distribution, as in draw(qn.Poisson(rate)).")
        return jax.tree.map(one, distribution, is_leaf=is_distribution)

    return draw


def _of_parts(parts: Any) -> Simulator:
    """A pytree of distributions and plain values is one step that draws the former."""
    is_drawn = any(map(is_distribution, parts_of(parts)))
    return Simulator(lambda _, draw: draw(parts) if is_drawn else parts, None)


def _widened(before: Any, after: Any) -> Any:
    """A plain number in the starting state takes the shape and dtype that the step gives it."""
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=False)
    if not is_alike(before, after) or any(
        a.shape not in ((), b.shape) and b.shape != () for a, b in pairs
    ):
        raise SimulatorError(
            f"`step` of qn.Simulator is given a state of shape {described(before)} but returns "
            f"one of shape {described(after)}. Make them agree."
        )
    return jax.tree.map(
        lambda a, b: jax.ShapeDtypeStruct(a.shape or b.shape, jnp.promote_types(a.dtype, b.dtype)),
        before,
        after,
    )


def _fitted(tree: Any, outline: Any) -> Any:
    return jax.tree.map(
        lambda leaf, like: jnp.broadcast_to(jnp.asarray(leaf, like.dtype), like.shape),
        tree,
        outline,
    )


def traced(function: Callable[..., Any], examples: tuple[Any, ...], owner: Any) -> Simulated:
    """For a function that returns a simulator, or a pytree of distributions and plain values."""
    seen: dict[str, Any] = {}

    def start(*arguments: Any) -> Any:
        given, sites = function(*arguments), list[Site]()
        simulator = given if isinstance(given, Simulator) else _of_parts(given)

        def step(state: Any, index: jax.Array) -> Any:
            sites.clear()
            following = simulator._advanced(state, _drawing(sites, owner), index)
            if any(map(is_distribution, parts_of(following))):
                raise SimulatorError("`step` returns a distribution. Pass it to `draw` first.")
            following = jax.tree.map(jnp.asarray, following)
            if simulator is not given:
                return following
            return _fitted(following, _widened(outline_of(state), outline_of(following)))

        outline, index = outline_of(simulator.state), jax.ShapeDtypeStruct((), jnp.int32)
        for _ in range(MOST_TRACES):
            run, closed, following = closure_converted(step, outline, index)
            if simulator is not given or outline_of(following) == outline:
                break
            outline = outline_of(following)
        parts = parts_of(given)
        has_density = not any(isinstance(part, Simulator) for part in parts)
        has_density &= all(site.part.density_shape is not None for site in sites)
        seen.update(
            step=Substep(Traced(run, (outline_of(closed), outline, index), owner), tuple(sites)),
            num_steps=simulator.num_steps,
            is_drawn=tuple(map(is_distribution, parts)) if has_density else None,
        )
        return closed, _fitted(simulator.state, outline)

    return Simulated(Traced(start, examples, owner), **seen)
