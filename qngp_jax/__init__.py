"""Tuning-free noisy optimisation, and maximum-likelihood fits of state-space models."""

from qngp_jax import components, models
from qngp_jax.distributions.families import (
    Binomial,
    Categorical,
    Gamma,
    Multinomial,
    NegativeBinomial,
    Poisson,
    StudentT,
)
from qngp_jax.distributions.gaussian import Diffuse, MultivariateNormal, Normal
from qngp_jax.hessian.kernels import Matern52, SquaredExponential
from qngp_jax.hessian.posterior import hessian_posterior
from qngp_jax.identify.after.comparison import compare
from qngp_jax.identify.each import fit_each
from qngp_jax.identify.fit import fit
from qngp_jax.identify.profile import profile_likelihood
from qngp_jax.inference.filtering import kalman_filter, particle_filter
from qngp_jax.inference.forecasting import forecast
from qngp_jax.inference.likelihood import log_likelihood
from qngp_jax.inference.online import online_filter
from qngp_jax.inference.simulation import simulate
from qngp_jax.inference.smoothing import smooth
from qngp_jax.model.constraints import interval, positive, positive_definite, simplex
from qngp_jax.model.definition import StateSpaceModel
from qngp_jax.model.simulator import Simulator
from qngp_jax.optimize.average import averaged_params
from qngp_jax.optimize.linesearch import scale_by_stochastic_linesearch
from qngp_jax.optimize.minimize import minimize
from qngp_jax.optimize.scipy_bridge import scipy_method
from qngp_jax.optimize.transformation import qngp, scale_by_gp_hessian
from qngp_jax.optimize.upgrade import upgrade_state

__all__ = [
    "Binomial",
    "Categorical",
    "Diffuse",
    "Gamma",
    "Matern52",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Simulator",
    "SquaredExponential",
    "StateSpaceModel",
    "StudentT",
    "averaged_params",
    "compare",
    "components",
    "fit",
    "fit_each",
    "forecast",
    "hessian_posterior",
    "interval",
    "kalman_filter",
    "log_likelihood",
    "minimize",
    "models",
    "online_filter",
    "particle_filter",
    "positive",
    "positive_definite",
    "profile_likelihood",
    "qngp",
    "scale_by_gp_hessian",
    "scale_by_stochastic_linesearch",
    "scipy_method",
    "simplex",
    "simulate",
    "smooth",
    "upgrade_state",
]
