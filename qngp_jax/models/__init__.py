"""Ready-made models. Each is a short example of how to write one."""

from qngp_jax.models.black_box import linear
from qngp_jax.models.engineering import cascaded_tanks, hammerstein_wiener, interferometer
from qngp_jax.models.epidemics import sir
from qngp_jax.models.standard import (
    linear_gaussian,
    markov_switching,
    nonlinear_benchmark,
    stochastic_volatility,
)

__all__ = [
    "cascaded_tanks",
    "hammerstein_wiener",
    "interferometer",
    "linear",
    "linear_gaussian",
    "markov_switching",
    "nonlinear_benchmark",
    "sir",
    "stochastic_volatility",
]
