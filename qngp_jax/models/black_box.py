"""A linear system of which only the order is known, with a start from a subspace method.

Its states are the first rows of the observability matrix, which leaves no parameter redundant.

References:
  Larimore (1990), for canonical variate analysis.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.distributions.gaussian import Diffuse, MultivariateNormal, Normal
from qngp_jax.model.constraints import positive_definite
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.simulator import Simulator


def _matrices(p: Any, xp: Any) -> dict[str, Any]:
    count, order = p["A"].shape
    found = {name: xp.asarray(value) for name, value in p.items()}
    found["A"] = xp.vstack([xp.eye(order - count, order, count), p["A"]])
    found["C"] = xp.vstack([xp.eye(count, order), p.get("C", xp.zeros((0, order)))])
    return found


def _driven(p: Any, name: str, u: Any) -> Any:
    return 0 if u is None else p[name] @ jnp.concatenate(list(map(jnp.ravel, jax.tree.leaves(u))))


@dataclasses.dataclass(frozen=True)
class LinearSystem(StateSpaceModel):
    """What `models.linear` gives. Its methods take a fit's `params`, and suit `fit.derived`."""

    def matrices(self, params: Any) -> dict[str, np.ndarray]:
        """The system in full.

        Args:
          params: its parameters.

        Returns:
          "A", "C", "K", "R" and "offset", and with inputs "B" and "D".
        """
        return _matrices(jax.tree.map(lambda leaf: np.asarray(leaf, float), params), np)

    def poles(self, params: Any) -> np.ndarray:
        """The eigenvalues of A. The system is stable if all lie within the unit circle.

        Args:
          params: its parameters.

        Returns:
          Complex numbers, sorted.
        """
        return np.sort_complex(np.linalg.eigvals(self.matrices(params)["A"]))

    def frequency_response(self, params: Any, frequencies: Any) -> np.ndarray:
        """C (zI - A)⁻¹ B + D, at z = exp(i ω).

        Args:
          params: its parameters.
          frequencies: ω, in radians for each row: from 0 to π.

        Returns:
          Complex gains, with the axes (frequencies, outputs, inputs).
        """
        if "B" not in (m := self.matrices(params)):
            raise ValueError("This system has no inputs to respond to. Fit it with `inputs`.")
        z = np.exp(1j * np.ravel(frequencies))[:, None, None]
        return m["C"] @ np.linalg.solve(z * np.eye(len(m["A"])) - m["A"], m["B"][None]) + m["D"]


def _columns(held: Any, length: int) -> np.ndarray:
    parts = held.values() if isinstance(held, dict) else [] if held is None else [held]
    return np.column_stack([np.zeros((length, 0)), *(part.reshape(length, -1) for part in parts)])


def _left_by(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - columns @ np.linalg.lstsq(columns, values)[0]


def _subspace(order: int, series: list[tuple[Any, Any]]) -> dict[str, Any]:
    if isinstance(series[0][0], dict):
        raise TypeError("models.linear takes `y` as an array or a data frame, and not as a dict.")
    records = [np.hstack([_columns(y, len(y)), _columns(u, len(y))]) for y, u in series]
    count, (whole, width) = (
        _columns(series[0][0], len(series[0][0])).shape[1],
        (np.vstack(records), records[0].shape[1]),
    )
    centre, scale = np.nanmean(whole, axis=0), np.nanstd(whole, axis=0)
    if not (scale > 0).all():
        raise ValueError("A column of `y` or `inputs` is constant, and so shows nothing. Drop it.")
    least = -(-order // count) + 1
    for lags in range(max(least, min(2 * least + 6, len(whole) // (10 * width))), least - 1, -1):
        long = [(one - centre) / scale for one in records if len(one) > 2 * lags]
        views = [np.lib.stride_tricks.sliding_window_view(one, 2 * lags, 0).mT for one in long]
        windows = np.concatenate([np.zeros((0, 2 * lags, width)), *views])
        if len(windows := windows[np.isfinite(windows).all(axis=(1, 2))]) > 3 * lags * width:
            break
    else:
        raise ValueError(f"`y` has too few rows in a run for the order {order}. Lower `order`.")
    rows, ones = len(windows), np.ones((len(windows), 1))
    past, next_past = (windows[:, i : lags + i].reshape(rows, -1) for i in (0, 1))
    planned = np.hstack([windows[:, lags:, count:].reshape(rows, -1), ones])
    own, future = (
        _left_by(planned, past),
        _left_by(planned, windows[:, lags:, :count].reshape(rows, -1)),
    )
    basis, sizes, _ = np.linalg.svd(future, full_matrices=False)
    predictor = np.linalg.lstsq(own, basis[:, sizes > 1e-9 * sizes[0]], 1e-9)[0]
    to_state = predictor @ np.linalg.svd(own @ predictor, full_matrices=False)[2][:order].T
    y, given = (
        windows[:, lags, :count],
        np.hstack([past @ to_state, windows[:, lags, count:], ones]),
    )
    errors = _left_by(given, y)
    seeing = np.linalg.lstsq(given, y)[0].T * scale[:count, None]
    moving = np.linalg.lstsq(np.hstack([given, errors]), next_past @ to_state)[0].T
    a, b, constant, k = np.split(moving, [order, given.shape[1] - 1, given.shape[1]], axis=1)
    c, d = seeing[:, :order], seeing[:, order:-1] / scale[count:]
    turn = np.vstack([c @ np.linalg.matrix_power(a, i) for i in range(least)])[:order]
    b, back, errors = b / scale[count:], np.linalg.pinv(turn), errors * scale[:count]
    rest = np.linalg.lstsq(np.eye(order) - a, constant[:, 0] - b @ centre[count:])[0]
    found = {
        "A": (turn @ a @ back)[-count:],
        "K": turn @ k / scale[:count],
        "R": errors.T @ errors / rows + np.diag(1e-10 * scale[:count] ** 2),
        "offset": centre[:count] + seeing[:, -1] - d @ centre[count:] + c @ rest,
    }
    found |= {"C": (c @ back)[order:]} if count > order else {}
    return found | ({"B": turn @ b, "D": d} if width > count else {})


@functools.cache
def linear(order: int) -> LinearSystem:
    """x' = A x + B u + K e and y = C x + D u + offset + e, with e ~ N(0, R), from an unknown state.

    The numbers of inputs and outputs are the data's. Pass None as the start of `fit`. The
    parameters "A" and "C" hold only those rows that are free, and the model's `matrices` has them
    all. Inputs are in the order of their columns, or for a dict, of its sorted names.

    Args:
      order: the number of states.

    Returns:
      The model, which also has `matrices`, `poles` and `frequency_response`.

    Examples:
      >>> system = qn.models.linear(1)
      >>> print(system.poles(qn.fit(system, None, y - y[0], key=key).params).real.round())
      [1.]
    """
    order = _checks.positive_integer("order", order)

    def error(p: Any) -> MultivariateNormal:
        return MultivariateNormal(0.0, p["R"])

    def transition(p: Any, x: dict[str, jax.Array], t: Any, u: Any) -> dict[str, Any]:
        moved = _matrices(p, jnp)["A"] @ x["x"] + _driven(p, "B", u) + p["K"] @ x["_e"]
        return Simulator(lambda _, draw: {"x": moved, "_e": draw(error(p))}, x)  # type: ignore

    def observation(p: Any, x: dict[str, jax.Array], t: Any, u: Any) -> Normal:
        mean = _matrices(p, jnp)["C"] @ x["x"] + _driven(p, "D", u) + p["offset"] + x["_e"]
        return Normal(mean[0] if len(mean) == 1 else mean, 0.0)

    return LinearSystem(
        lambda p: {"x": Diffuse(order), "_e": error(p)},
        transition,
        observation,
        {"R": positive_definite},
        start=functools.partial(_subspace, order),
    )
