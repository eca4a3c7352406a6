"""Figures of results. All but `diagnostics` draw on the axes `ax`, or on new ones."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("qngp_jax.plot needs matplotlib: pip install matplotlib") from error

from qngp_jax.plot.checks import diagnostics
from qngp_jax.plot.fits import loss, parameters, profile
from qngp_jax.plot.series import effective_sample_size, forecast, residuals, states

__all__ = [
    "diagnostics",
    "effective_sample_size",
    "forecast",
    "loss",
    "parameters",
    "profile",
    "residuals",
    "states",
]
