from qngp_jax.hessian.kernels import Matern52, SquaredExponential
from qngp_jax.hessian.posterior import hessian_posterior
from qngp_jax.optimize.averaging import averaged_params
from qngp_jax.optimize.direction import scale_by_gp_hessian
from qngp_jax.optimize.linesearch import scale_by_stochastic_linesearch
from qngp_jax.optimize.minimize import minimize
from qngp_jax.optimize.qngp import qngp
