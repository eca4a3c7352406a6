"""Figures of results. All but `diagnostics` and `posterior` draw on `ax`, or on new axes."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("qngp_jax.plot needs matplotlib: pip install matplotlib") from error

from qngp_jax.plot.checks import diagnostics
from qngp_jax.plot.draws import posterior
from qngp_jax.plot.fits import loss, parameters, profile
from qngp_jax.plot.series import backtest, effective_sample_size, forecast, residuals, states

__all__ = [
    "backtest",
    "diagnostics",
    "effective_sample_size",
    "forecast",
    "loss",
    "parameters",
    "posterior",
    "profile",
    "residuals",
    "states",
]
