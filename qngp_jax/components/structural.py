"""Levels, trends, seasons, cycles and regressions.

References:
  Harvey (1989), and Durbin and Koopman (2012), chapter 3.
"""

import dataclasses
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.components.base import Clues, Component, Draw, Sum, checked_name, shocks
from qngp_jax.distributions.gaussian import Diffuse, Normal
from qngp_jax.model.constraints import interval

MOST_DUMMIES = 60  # beyond which a season has harmonics by default
USUAL_HARMONICS = 6


@dataclasses.dataclass(frozen=True)
class _Drifting(Component):
    drifts: bool

    @property
    def noise(self) -> str:
        return f"sigma_{self.name}" * self.drifts

    @property
    def noises(self) -> tuple[str, ...]:
        return (self.noise,) * self.drifts


@dataclasses.dataclass(frozen=True)
class Level(_Drifting):
    num_diffuse = 1

    def start(self, clues: Clues) -> dict[str, Any]:
        return dict.fromkeys(self.noises, clues.scale / 2)

    def step(self, p: Any, x: jax.Array, draw: Draw) -> jax.Array:
        return x + shocks(p, self.noise, 1, draw)

    def effects(self, length: int, inputs: Any) -> np.ndarray:
        return np.ones((length, 1))


def level(*, drifts: bool = True) -> Level:
    """A level that wanders as a random walk, from an unknown start.

    Its state is "level", and its parameter "sigma_level".

    Args:
      drifts: False makes it an unknown constant.

    Returns:
      A component.

    Examples:
      >>> sorted(qn.fit(c.model(c.level()), None, y, key=key).params)
      ['sigma_level', 'sigma_noise']
    """
    return Level("level", bool(drifts))


@dataclasses.dataclass(frozen=True)
class Trend(_Drifting):
    damped: bool

    shown = ("level", "slope")

    @property
    def num_diffuse(self) -> int:
        return 1 if self.damped else 2

    @property
    def noises(self) -> tuple[str, ...]:
        return ("sigma_level", "sigma_slope")[: 1 + self.drifts]

    def constraints(self) -> dict[str, Any]:
        return super().constraints() | ({"damping": interval(0, 1)} if self.damped else {})

    def start(self, clues: Clues) -> dict[str, Any]:
        found = dict(zip(self.noises, (clues.scale / 2, clues.scale / 20), strict=False))
        return found | ({"damping": 0.9} if self.damped else {})

    def first(self, p: Any, draw: Draw) -> jax.Array:
        if not self.damped:
            return draw(Diffuse(2))
        slope = Normal(0.0, p["sigma_slope"] / jnp.sqrt(1 - p["damping"] ** 2))
        return jnp.stack([draw(Diffuse()), draw(slope)])

    def step(self, p: Any, x: jax.Array, draw: Draw) -> jax.Array:
        level = x[:1] + x[1] + shocks(p, "sigma_level", 1, draw)
        slope = p["damping"] * x[1:] if self.damped else x[1:]
        return jnp.concatenate([level, slope + shocks(p, "sigma_slope" * self.drifts, 1, draw)])

    def effects(self, length: int, inputs: Any) -> np.ndarray:
        return np.vander(np.arange(length), self.num_diffuse)


def trend(*, damped: bool = False, drifts: bool = True) -> Trend:
    """A wandering level that grows by a slope, from an unknown start.

    Its states are "level" and "slope", and its parameters "sigma_level" and "sigma_slope".

    Args:
      damped: whether the slope fades by the factor "damping" in each step. It then starts from its
        stationary law.
      drifts: False makes the slope an unknown constant.

    Returns:
      A component.

    Examples:
      >>> sorted(c.model(c.trend(damped=True)).constraints)
      ['damping', 'sigma_level', 'sigma_noise', 'sigma_slope']
    """
    if damped and not drifts:
        raise ValueError("A `damped` slope that never `drifts` is zero. Use c.level().")
    return Trend("trend", bool(drifts), bool(damped))


@dataclasses.dataclass(frozen=True)
class Seasonal(_Drifting):
    period: float
    harmonics: int | None

    @property
    def num_diffuse(self) -> int:
        return int(min(self.period - 1, 2 * (self.harmonics or math.inf)) + 0.999)

    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """For the state and the noise, in coordinates of which the first is the season's value."""
        size = self.num_diffuse
        if self.harmonics is None:
            return np.vstack([-np.ones(size), np.eye(size - 1, size)]), np.eye(size, 1)
        angles = 2 * np.pi * np.arange(1, self.harmonics + 1) / self.period
        turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
        summing = np.eye(size)
        summing[0, ::2] = 1
        from scipy.linalg import block_diag  # slow to import, and seldom needed

        return summing @ block_diag(*turns)[:size, :size] @ np.linalg.inv(summing), summing

    def start(self, clues: Clues) -> dict[str, Any]:
        return dict.fromkeys(self.noises, clues.scale / 10 / (self.harmonics or 1))

    def step(self, p: Any, x: jax.Array, draw: Draw) -> jax.Array:
        moves, loads = (matrix.astype(x.dtype) for matrix in self._matrices())
        return moves @ x + loads @ shocks(p, self.noise, loads.shape[1], draw)

    def effects(self, length: int, inputs: Any) -> np.ndarray:
        count = self.harmonics or int(self.period) // 2
        angles = np.outer(np.arange(length), 2 * np.pi * np.arange(1, count + 1) / self.period)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=2)
        return waves.reshape(length, -1)[:, : self.num_diffuse]


def seasonal(
    period: float, *, harmonics: int | None = None, drifts: bool = True, name: str = "seasonal"
) -> Seasonal:
    """A pattern that repeats and sums to zero, from an unknown start.

    Its state has its `name`, and its parameter is "sigma_" and that. Several that are left unnamed
    are told apart by their periods, as "seasonal_7" is.

    Args:
      period: in rows. It need not be whole.
      harmonics: how many sine waves make up the pattern. By default it has a free value for each
        row of a whole period of up to 60, and otherwise six waves.
      drifts: False keeps the pattern the same for ever.
      name: of the state.

    Returns:
      A component.

    Examples:
      >>> daily = c.model(c.level() + c.seasonal(7) + c.seasonal(365.25, harmonics=2))
      >>> sorted(daily.constraints)[2:]
      ['sigma_seasonal_365', 'sigma_seasonal_7']
    """
    _checks.in_range("period", period, 2, math.inf, "[)")
    if harmonics is None and (period % 1 or period > MOST_DUMMIES):
        harmonics = min(USUAL_HARMONICS, int(period // 2))
    if harmonics is not None:
        harmonics = _checks.positive_integer("harmonics", harmonics)
        _checks.in_range("harmonics", harmonics, 1, int(period // 2))
    return Seasonal(checked_name(name), bool(drifts), float(period), harmonics)


@dataclasses.dataclass(frozen=True)
class Cycle(Component):
    period: float | None

    @property
    def noises(self) -> tuple[str, ...]:
        return (f"sigma_{self.name}",)

    def constraints(self) -> dict[str, Any]:
        own = {f"{self.name}_period": interval(2, math.inf), f"{self.name}_damping": interval(0, 1)}
        return super().constraints() | own

    def start(self, clues: Clues) -> dict[str, Any]:
        """Without a period, that of the highest peak in the changes' smoothed periodogram."""
        power = np.abs(np.fft.rfft(changes := np.nan_to_num(np.diff(clues.signal)))) ** 2
        periods = len(changes) / np.arange(len(power)).clip(1)
        power = np.convolve(power * periods, [1, 2, 1])[1:-1] * (periods < len(changes) / 3)
        period = self.period or max(3.0, periods[np.argmax(power)])
        found = {f"{self.name}_period": period, f"{self.name}_damping": 0.85}
        return found | dict.fromkeys(self.noises, clues.scale / 2)

    def first(self, p: Any, draw: Draw) -> jax.Array:
        return shocks(p, self.noises[0], 2, draw) / jnp.sqrt(1 - p[f"{self.name}_damping"] ** 2)

    def step(self, p: Any, x: jax.Array, draw: Draw) -> jax.Array:
        angle = 2 * np.pi / p[f"{self.name}_period"]
        turned = jnp.cos(angle) * x + jnp.sin(angle) * jnp.stack([x[1], -x[0]])
        return p[f"{self.name}_damping"] * turned + shocks(p, self.noises[0], 2, draw)


def cycle(period: float | None = None, *, name: str = "cycle") -> Cycle:
    """A damped swing that noise keeps going, such as a business cycle. Its period is estimated.

    Its state is "cycle", and its parameters are "cycle_period", "cycle_damping" and "sigma_cycle".

    Args:
      period: a first guess, in rows. By default it comes from the data.
      name: in place of "cycle".

    Returns:
      A component.

    Examples:
      >>> sorted(c.model(c.cycle(11), None).constraints)
      ['cycle_damping', 'cycle_period', 'sigma_cycle']
    """
    _checks.in_range("period", period, 2, math.inf, "()")
    return Cycle(checked_name(name), period)


@dataclasses.dataclass(frozen=True)
class Regression(_Drifting):
    column: Any

    @property
    def shown(self) -> tuple[str, ...]:
        return (self.name,) * self.drifts

    @property
    def num_diffuse(self) -> int:
        return int(self.drifts)

    def effects(self, length: int, inputs: Any) -> np.ndarray:
        if isinstance(inputs, dict) and isinstance(self.column, int) and self.column not in inputs:
            inputs = np.column_stack(list(inputs.values()))
        known = list(inputs) if isinstance(inputs, dict) else []
        if isinstance(inputs, np.ndarray):
            inputs = dict(enumerate(inputs.reshape(length, -1).T))
        if inputs is None or self.column not in inputs:
            raise ValueError(
                f"c.regression names {self.column!r}, but `inputs` has no such column of numbers"
                f"{f', only {known}' * bool(known)}. Pass a data frame or a dict that has it."
            )
        return inputs[self.column].reshape(length, 1)

    def start(self, clues: Clues) -> dict[str, Any]:
        size = np.sqrt(np.mean(self.effects(len(clues.signal), clues.inputs) ** 2))
        return {self.noise: clues.scale / 10 / size} if self.drifts else {self.name: 0.0}

    def step(self, p: Any, x: jax.Array, draw: Draw) -> jax.Array:
        return x + shocks(p, self.noise, len(x), draw)

    def signal(self, p: Any, x: jax.Array, u: Any) -> Any:
        is_place = isinstance(self.column, int) and not isinstance(u, dict | None)
        if is_place and not -jnp.size(u) <= self.column < jnp.size(u):  # JAX would take the last
            raise ValueError(
                f"`observation` asks for column {self.column} in c.regression, but `inputs` has "
                f"only {jnp.size(u)}, counted from zero."
            )
        value = (jnp.ravel(u) if is_place else u)[self.column]
        return jnp.reshape(value, ()) * (x[0] if self.drifts else p[self.name])


def regression(*columns: Any, drifts: bool = False) -> Sum:
    """A coefficient times each of some inputs. The coefficients are parameters with their names.

    Args:
      *columns: of `inputs`, by name, or by position for an array. Column 0 is called "beta_0".
      drifts: whether each coefficient is a state, which wanders from an unknown start. Its
        parameter is then "sigma_" and its name.

    Returns:
      A component.

    Examples:
      >>> shifted, u = c.model(c.level() + c.regression("law")), {"law": np.arange(100) > 50}
      >>> qn.fit(shifted, None, y, inputs=u, key=key).names
      ('law', 'sigma_level', 'sigma_noise')
    """
    columns = tuple(columns[0]) if len(columns) == 1 and np.ndim(columns[0]) else columns
    if not columns:
        raise ValueError(
            'c.regression needs the names of some inputs, as in c.regression("price").'
        )
    names = [
        re.sub(r"[.\[\], ]+", "_", own).strip("_") if isinstance(own, str) else f"beta_{own}"
        for own in columns
    ]
    pairs = zip(names, columns, strict=True)
    return Sum(tuple(Regression(name, bool(drifts), column) for name, column in pairs))
