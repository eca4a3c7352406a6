"""Seasonal ARIMA, in Harvey's form: the value, then what the past adds to each later one.

The differences are a part of the autoregression, which makes the state as short as it can be.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.components.base import Clues, Component, Draw, checked_name, shocks
from qngp_jax.distributions.gaussian import Diffuse
from qngp_jax.filters.factors import inverse_root
from qngp_jax.model.constraints import Stable, interval, partial_correlations


def _product(plain: Any, seasonal: Any, period: int, size: int) -> jax.Array:
    """The coefficients of (1 + plain(z)) (1 + seasonal(z^period)), with zeros up to that size."""
    terms = jnp.outer(jnp.append(1.0, plain), jnp.append(1.0, seasonal)).ravel()
    powers = np.add.outer(np.arange(len(plain) + 1), period * np.arange(len(seasonal) + 1))
    return (np.arange(size)[:, None] == powers.ravel()).astype(terms.dtype) @ terms


def _by_lag(coefficients: Any, lags: np.ndarray) -> Any:
    """A matrix of a polynomial's coefficients, with zeros for the lags that it lacks."""
    is_known = (lags >= 0) & (lags < len(coefficients))
    return coefficients[lags.clip(0, len(coefficients) - 1)] * is_known


@dataclasses.dataclass(frozen=True)
class Arima(Component):
    orders: tuple[int, ...]  # p, d, q, then the same for the season
    period: int
    has_mean: bool

    @property
    def noises(self) -> tuple[str, ...]:
        return (f"sigma_{self.name}",)

    @property
    def prefix(self) -> str:
        return "" if self.name == "arima" else f"{self.name}_"

    @property
    def lags(self) -> dict[str, np.ndarray]:
        """Of each polynomial's coefficients."""
        p, _, q, seasonal_p, _, seasonal_q = self.orders
        counts = {"ar": p, "ma": q, "seasonal_ar": seasonal_p, "seasonal_ma": seasonal_q}
        return {
            self.prefix + name: np.arange(1, count + 1) * (self.period if "_" in name else 1)
            for name, count in counts.items()
        }

    @property
    def differencing(self) -> np.ndarray:
        season = np.r_[1, np.zeros(self.period - 1), -1]
        factors = [np.array([1, -1])] * self.orders[1] + [season] * self.orders[4]
        return functools.reduce(np.convolve, factors, np.ones(1))

    @property
    def num_diffuse(self) -> int:
        return len(self.differencing) - 1

    @property
    def degrees(self) -> list[int]:
        """Of the autoregression and of the moving average."""
        return [self.orders[i] + self.period * self.orders[i + 3] for i in (0, 2)]

    @property
    def memory(self) -> int:
        return max(self.degrees)

    @property
    def size(self) -> int:
        ar, ma = self.degrees
        return max(ar + self.num_diffuse, ma + 1)

    def constraints(self) -> dict[str, Any]:
        return super().constraints() | {
            name: interval(-1, 1) if len(lags) == 1 else Stable(1 if name.endswith("ar") else -1)
            for name, lags in self.lags.items()
            if len(lags)
        }

    def start(self, clues: Clues) -> dict[str, Any]:
        """By Hannan and Rissanen's two regressions, drawn well inside the limits."""
        changes = np.convolve(clues.signal, self.differencing, "valid")
        mean = np.nanmean(changes) if np.isfinite(changes).any() else 0.0  # gaps may spoil them all
        found: dict[str, Any] = {f"{self.prefix}mean": mean} if self.has_mean else {}
        changes = np.nan_to_num(changes - mean)

        def lagged(values: np.ndarray, lags: Any) -> np.ndarray:
            places = np.arange(len(values))[:, None] - np.asarray(lags, int)[None]
            return np.where(places >= 0, values[places.clip(0)], 0)

        past = lagged(changes, 1 + np.arange(min(self.memory + 8, len(changes) // 4)))
        errors = changes - past @ np.linalg.lstsq(past, changes)[0]
        columns = [lagged(changes if n.endswith("ar") else errors, i) for n, i in self.lags.items()]
        solved = np.linalg.lstsq(np.hstack(columns), changes)[0]
        for name, lags in self.lags.items():
            own, solved, sign = (
                solved[: len(lags)],
                solved[len(lags) :],
                1 if name.endswith("ar") else -1,
            )
            while np.abs(partial_correlations(sign * own)).max(initial=0) > 0.9:
                own = own * 0.95 ** np.arange(1, len(own) + 1)
            found |= {name: own} if len(own) else {}
        return found | {self.noises[0]: np.std(errors) or clues.scale}

    def _polynomials(self, p: Any) -> tuple[jax.Array, jax.Array]:
        """The autoregressive one and the moving average, from their leading one."""
        ar, ma, seasonal_ar, seasonal_ma = (
            jnp.reshape(p[name], len(lags)) if len(lags) else jnp.zeros(0)
            for name, lags in self.lags.items()
        )
        sizes = self.period, self.memory + 1
        return _product(-ar, -seasonal_ar, *sizes), _product(ma, seasonal_ma, *sizes)

    def _mean(self, p: Any) -> Any:
        return p[f"{self.prefix}mean"] if self.has_mean else 0.0

    def first(self, p: Any, draw: Draw) -> jax.Array:
        """From the last few values, and those of the pure autoregression behind the average."""
        (ar, ma), past, count = self._polynomials(p), np.arange(self.memory + 1), self.num_diffuse
        has_ar = self.orders[0] or self.orders[3]
        hidden = shocks(p, self.noises[0], len(past), draw)
        if has_ar:  # Gohberg and Semencul's form of the precision
            gaps = np.subtract.outer(past, past)
            ahead, behind = _by_lag(ar, gaps), _by_lag(ar, len(past) - gaps)
            hidden = hidden @ inverse_root(ahead @ ahead.T - behind @ behind.T)
        values = draw(Diffuse(count)) if count else (self._mean(p) + ma @ hidden)[None]
        later = np.arange(1, self.size)[:, None]
        carried = _by_lag(self.differencing, later + np.arange(1, len(values))).astype(ma.dtype)
        found = self._mean(p) + _by_lag(ma, later + past) @ hidden - carried @ values[1:]
        if has_ar:
            gaps = later - np.arange(self.size)
            found = _by_lag(ar, gaps) @ jnp.concatenate([values[:1], found])
            found -= _by_lag(ma, gaps[:, 1:]) @ (_by_lag(ar, later + past) @ hidden)
        return jnp.concatenate([values[:1], found - self._mean(p) * ar.sum()])

    def step(self, p: Any, x: jax.Array, draw: Draw) -> jax.Array:
        (ar, ma), lags = self._polynomials(p), np.arange(self.size)
        whole = _by_lag(self.differencing, np.subtract.outer(lags + 1, np.arange(len(ar))))
        pushed = _by_lag(ma, lags) * shocks(p, self.noises[0], 1, draw)
        moved = jnp.append(x[1:], 0) + (lags == 0) * self._mean(p) * ar.sum()
        return moved - whole.astype(x.dtype) @ ar * x[0] + pushed

    def effects(self, length: int, inputs: Any) -> np.ndarray:
        count = self.num_diffuse
        found = np.eye(max(length, count), count)
        for t in range(count, length):
            found[t] = -self.differencing[:0:-1] @ found[t - count : t]
        return np.hstack(
            [
                found[:length],
                np.arange(length)[:, None]
                ** np.array([self.orders[1] + self.orders[4]] * self.has_mean)[None],
            ]
        )


def arima(
    p: int = 0,
    d: int = 0,
    q: int = 0,
    *,
    seasonal: tuple[int, int, int, int] | None = None,
    mean: bool = False,
    name: str = "arima",
) -> Arima:
    """Box and Jenkins' model, stationary and invertible once it has been differenced.

    Its state is "arima". Its parameters are "ar", "ma", "seasonal_ar", "seasonal_ma" and
    "sigma_arima", with the signs that R and statsmodels give them.

    Args:
      p: the order of the autoregression.
      d: how often the series is differenced.
      q: the order of the moving average.
      seasonal: (P, D, Q, period): the same three for the season.
      mean: whether the differenced series has a parameter "mean". Otherwise that is zero.
      name: of the state. Any other goes before each coefficient's name too.

    Returns:
      A component.

    Examples:
      >>> qn.fit(c.model(c.arima(0, 1, 1), None), None, y, key=key).names
      ('ma[0]', 'sigma_arima')
    """
    if seasonal is not None and np.shape(seasonal) != (4,):
        raise ValueError(f"`seasonal` must be (P, D, Q, period), not {seasonal!r}.")
    *orders, period = p, d, q, *((0, 0, 0, 2) if seasonal is None else seasonal)
    _checks.in_range("period", period, 2, 1000)
    for label, order in zip(("p", "d", "q", *["seasonal"] * 3), orders, strict=True):
        _checks.in_range(label, order, 0, 1000)
        _checks.positive_integer(label, order or 1)
    period = _checks.positive_integer("period", period)
    return Arima(checked_name(name), tuple(map(int, orders)), period, bool(mean))
