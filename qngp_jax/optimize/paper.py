"""The direction of Algorithm 2: the paper's dense Gaussian process, for a kernel that is given."""

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import as_matrix
from qngp_jax.hessian import posterior
from qngp_jax.optimize.options import Options
from qngp_jax.optimize.solver_state import QNGPState

LEAST_CURVATURE = 0.5  # without ε, as a share of the learned one


def newton_step(
    options: Options, state: QNGPState, gradient: jax.Array, noise_energy: jax.Array
) -> jax.Array:
    """-B g. The memory ends one point before this gradient, so B is independent of it."""
    assert options.kernel is not None
    (x,), memory, size = state.base.x.parts, state.memory, len(gradient)
    (columns, inverse), (root,) = state.curvature.frame(), state.curvature.inverse.sqrt().parts
    columns, inverse = columns * root, inverse / root[:, None]
    learned = inverse.T @ inverse
    prior_mean = learned if options.prior_mean is None else options.prior_mean
    noise = options.gradient_noise
    noise = learned * noise_energy / size if noise is None else noise
    (points,), (gradients,) = memory.points.parts, memory.gradients.parts
    path = posterior.Path(
        jnp.where(memory.count > 0, jnp.roll(points, -memory.count, 0), x),
        jnp.roll(gradients, -memory.count, 0),
        jnp.minimum(memory.count, min(memory.size, options.num_points(size))),
    )
    observations = posterior.gradient_differences(
        path,
        as_matrix("gradient_noise", noise, size, x.dtype),
        posterior.rule_for_kernel(options.kernel, options.observation),
    )
    hessian = posterior.condition(x, [observations], prior_mean, options.kernel, True).mean
    if options.min_curvature is not None:
        values, vectors = _linalg.eigh(hessian)
        values += jnp.asarray(options.min_curvature, x.dtype) - jnp.minimum(0, values[0])
    else:
        values, vectors = _linalg.eigh(columns.T @ hessian @ columns)
        values, vectors = jnp.maximum(jnp.abs(values), LEAST_CURVATURE), columns @ vectors
    return -vectors @ (gradient @ vectors / values)
