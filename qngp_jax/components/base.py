"""What every component is."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.distributions.gaussian import Diffuse, Normal
from qngp_jax.model.constraints import positive

Draw = Callable[[Any], jax.Array]


class Clues(NamedTuple):
    """What the data suggest to a component that is working out its start."""

    signal: np.ndarray  # of the longest series, with NaN in gaps
    scale: float  # of a change from one row to the next
    inputs: Any


@dataclasses.dataclass(frozen=True)
class Component:
    """A part of the signal. Its state is a vector, whose first entries have the names `shown`."""

    name: str

    def __add__(self, other: Any) -> "Sum":
        return Sum((self,)) + other

    def __radd__(self, other: Any) -> "Sum":
        return Sum((self,)).__radd__(other)

    @property
    def shown(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def num_diffuse(self) -> int:
        return 0

    @property
    def noises(self) -> tuple[str, ...]:
        """The names of its noise levels."""
        return ()

    def constraints(self) -> dict[str, Any]:
        return dict.fromkeys(self.noises, positive)

    def start(self, clues: Clues) -> dict[str, Any]:
        return dict.fromkeys(self.noises, clues.scale / 5)

    def first(self, p: Any, draw: Draw) -> jax.Array:
        return draw(Diffuse(self.num_diffuse)) if self.num_diffuse else jnp.zeros(0)

    def step(self, p: Any, x: jax.Array, draw: Draw) -> jax.Array:
        return x

    def signal(self, p: Any, x: jax.Array, u: Any) -> Any:
        return x[0]

    def effects(self, length: int, inputs: Any) -> np.ndarray:
        """Columns that span what its unknown constants can add to the signal."""
        return np.zeros((length, 0))


@dataclasses.dataclass(frozen=True)
class Sum:
    parts: tuple[Component, ...]

    def __add__(self, other: Any) -> "Sum":
        if not isinstance(other, Component | Sum):
            raise TypeError(f"A component adds only to another, such as c.level(), not {other!r}.")
        return Sum(self.parts + (other.parts if isinstance(other, Sum) else (other,)))

    def __radd__(self, other: Any) -> "Sum":
        return self if isinstance(other, int) and other == 0 else self + other  # for sum(...)


def shocks(p: Any, name: str, count: int, draw: Draw) -> Any:
    """Zero for a component that does not drift."""
    return draw(Normal(jnp.zeros(count), p[name])) if name else jnp.zeros(count)


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name or name[0] == "_" or set(name) & set(".[], "):
        raise ValueError(f"`name` must be a word, such as 'weekly', not {name!r}.")
    return name
