"""Trends, seasons, cycles, regressions and ARIMA, which add up to a `StateSpaceModel`."""

from qngp_jax.components.assembly import model
from qngp_jax.components.autoregressive import arima
from qngp_jax.components.structural import cycle, level, regression, seasonal, trend

__all__ = ["arima", "cycle", "level", "model", "regression", "seasonal", "trend"]
