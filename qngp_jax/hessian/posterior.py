"""The paper's posterior over the Hessian, for any kernel, with a dense Gram matrix."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from qngp_jax import _checks, _linalg
from qngp_jax._arrays import all_finite, as_float, as_matrix, full_precision
from qngp_jax.hessian import quadrature
from qngp_jax.hessian.kernels import ROUGH_KERNEL_NODES, Kernel, Stationary


class HessianPosterior(NamedTuple):
    """The mean (n, n), and the covariance of vech(H): the lower triangle, column by column."""

    mean: jax.Array
    covariance: jax.Array


class Path(NamedTuple):
    """Oldest first. The last `count` rows are in use."""

    iterates: jax.Array
    gradients: jax.Array
    count: jax.Array  # type: ignore[assignment]


class Observations(NamedTuple):
    """values[i] = operators[i] @ (vech H averaged over segments[i]) + noise."""

    segments: quadrature.Segment
    operators: jax.Array
    values: jax.Array
    noise: jax.Array  # covariance of all the values, flattened


def vech(matrix: jax.Array) -> jax.Array:
    columns, rows = np.triu_indices(len(matrix))
    return matrix[rows, columns]


def unvech(vector: jax.Array, size: int) -> jax.Array:
    columns, rows = np.triu_indices(size)
    index = np.zeros((size, size), int)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return vector[index]


def step_operator(step: jax.Array) -> jax.Array:
    """(sᵀ ⊗ I) D, which takes vech(H) to H s."""
    size = step.size
    blank = jnp.zeros(size * (size + 1) // 2, step.dtype)
    return jax.jacrev(lambda h: unvech(h, size) @ step)(blank)


def gradient_differences(path: Path, noise: jax.Array, rule: quadrature.Rule) -> Observations:
    """Neighbouring differences share a gradient: 2R on the diagonal and -R beside it."""
    rows = len(path.iterates)
    in_use = (jnp.arange(rows - 1) >= rows - path.count)[:, None]
    steps, changes = (jnp.where(in_use, jnp.diff(a, axis=0), 0) for a in path[:2])
    # An unused pair sits at the newest point, where a user's kernel and mean are surely defined.
    starts = jnp.where(in_use, path.iterates[:-1], path.iterates[-1:])
    differencing = jnp.diff(jnp.eye(rows, dtype=steps.dtype), axis=0) * in_use
    return Observations(
        quadrature.segments(starts, steps, rule),
        jax.vmap(step_operator)(steps),
        changes,
        jnp.kron(differencing @ differencing.T, noise),
    )


def direct_observations(points: jax.Array, hessians: jax.Array, noise: jax.Array) -> Observations:
    values = jax.vmap(vech)((hessians + hessians.mT) / 2)
    count, width = values.shape
    return Observations(
        quadrature.single_points(points),
        jnp.broadcast_to(jnp.eye(width, dtype=values.dtype), (count, width, width)),
        values,
        jnp.kron(jnp.eye(count, dtype=values.dtype), noise),
    )


def prior_mean_at(prior_mean: Any, x: jax.Array) -> jax.Array:
    value = prior_mean(x) if callable(prior_mean) else prior_mean
    matrix = as_matrix("prior_mean", value, x.size, x.dtype)
    return (matrix + matrix.T) / 2


def _residuals(group: Observations, prior_mean: Any) -> jax.Array:
    """y - m."""
    means = jax.vmap(
        lambda segment: quadrature.line_integral(
            lambda x: vech(prior_mean_at(prior_mean, x)), segment
        )
    )(group.segments)
    return (group.values - jnp.einsum("iam,im->ia", group.operators, means)).ravel()


def _covariance(kernel: Kernel, left: Observations, right: Observations) -> jax.Array:
    """Blocks D̄ᵢ ∬κ D̄ⱼᵀ."""
    width, dtype = left.operators.shape[-1], left.operators.dtype
    if isinstance(kernel, Stationary):  # M comes out of the integrals
        integral = jax.vmap(jax.vmap(quadrature.double_integral, (None, None, 0)), (None, 0, None))
        correlation = integral(kernel.correlation, left.segments, right.segments)
        scaled = left.operators @ as_matrix("M", kernel.M, width, dtype)
        blocks = jnp.einsum("iam,jbm->iajb", scaled, right.operators)
        blocks *= correlation[:, None, :, None]
    else:

        def block(first: Any, second: Any) -> jax.Array:
            value = quadrature.double_integral(
                lambda x, z: jnp.asarray(kernel(x, z), dtype), first[0], second[0]
            )
            return first[1] @ as_matrix("kernel(x, z)", value, width, dtype) @ second[1].T

        # One block at a time: each holds nodes² kernel values.
        blocks = jax.lax.map(
            lambda first: jax.lax.map(lambda second: block(first, second), right[:2]), left[:2]
        ).swapaxes(1, 2)
    return blocks.reshape(left.values.size, right.values.size)


def _whiten(gram: jax.Array, columns: jax.Array, is_in_a_step: bool) -> jax.Array:
    """L⁻¹ columns, where L Lᵀ = gram. Rows without variance carry no information and drop out."""
    diagonal = jnp.diag(gram)
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    correlation = gram * jnp.outer(scale, scale)
    eps = float(jnp.finfo(gram.dtype).eps)

    # A step may be batched, which `_linalg` makes safe, but is never differentiated, which it bars.
    cholesky = _linalg.cholesky if is_in_a_step else jnp.linalg.cholesky
    solve = _linalg.solve_lower if is_in_a_step else partial(solve_triangular, lower=True)

    def factor(jitter: float) -> jax.Array:
        return cholesky(jnp.fill_diagonal(correlation, 1 + jitter, inplace=False))

    # Noise-free pairs are redundant, since H is symmetric, and leave the Gram matrix singular.
    root = factor(4 * eps)
    root = jax.lax.cond(all_finite(root), lambda: root, lambda: factor(len(gram) * 30 * eps))
    return solve(root, scale[:, None] * columns)


@full_precision
def condition(
    x: jax.Array,
    groups: list[Observations],
    prior_mean: Any,
    kernel: Kernel,
    is_in_a_step: bool = False,
) -> HessianPosterior:
    """Mean μ + Kₓ K⁻¹ (y - m) and covariance κ - Kₓ K⁻¹ Kₓᵀ."""
    width = x.size * (x.size + 1) // 2
    mean = prior_mean_at(prior_mean, x)
    target = direct_observations(x[None], mean[None], jnp.zeros((width, width), x.dtype))
    prior_covariance = _covariance(kernel, target, target)
    groups = [group for group in groups if len(group.values)]
    if not groups:
        return HessianPosterior(mean, prior_covariance)
    gram = jnp.block([[_covariance(kernel, a, b) for b in groups] for a in groups])
    gram += block_diag(*(group.noise for group in groups))
    cross = jnp.concatenate([_covariance(kernel, group, target) for group in groups])
    residuals = jnp.concatenate([_residuals(group, prior_mean) for group in groups])
    whitened = _whiten(gram, jnp.column_stack([residuals, cross]), is_in_a_step)
    residuals, cross = whitened[:, 0], whitened[:, 1:]
    covariance = prior_covariance - cross.T @ cross
    return HessianPosterior(
        mean + unvech(residuals @ cross, x.size), (covariance + covariance.T) / 2
    )


def rule_for_kernel(kernel: Kernel, observation: str) -> quadrature.Rule:
    _checks.one_of("observation", observation, quadrature.OBSERVATIONS)
    if not callable(kernel):
        raise TypeError("`kernel` must be a function k(x, z), such as qn.SquaredExponential(M, V).")
    return quadrature.rule_for(observation, getattr(kernel, "num_nodes", ROUGH_KERNEL_NODES))


def check_size(size: int, num_rows: int, dtype: Any) -> None:
    side = num_rows + size * (size + 1) // 2
    _checks.fits_in_memory(
        f"A dense Gaussian process over {size} parameters",
        3 * side**2 * jnp.dtype(dtype).itemsize,
        "Use fewer points, or qn.qngp() without `kernel`, whose cost is linear in the parameters.",
    )


def _finite_array(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """An array of rows of the given shape; in one dimension a plain vector will do."""
    array = jnp.asarray(value, dtype)
    if array.ndim == 1 and (np.prod(shape) == 1 or array.size == 0):
        array = array.reshape(len(array), *shape)
    if array.shape[1:] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"`{name}` has shape {array.shape}. To match `x`, give (k, {wanted}).")
    if not _checks.is_traced(array) and not all_finite(array):
        raise ValueError(f"`{name}` holds NaN or infinity. Drop those points.")
    return array


def hessian_posterior(
    x: Any,
    iterates: Any,
    gradients: Any,
    *,
    prior_mean: Any,
    kernel: Kernel,
    gradient_noise: Any,
    observation: str = "line_integral",
    hessian_points: Any = (),
    hessians: Any = (),
    hessian_noise: Any = 0.0,
) -> HessianPosterior:
    """The Gaussian-process posterior of the Hessian at `x`, from noisy gradients along a path.

    Each difference of neighbouring gradients observes the Hessian integrated along the step
    between them: g[k+1] - g[k] = ∫ H(x[k] + τ s[k]) dτ s[k] + noise.

    Args:
      x: where to predict, of shape (n,).
      iterates: the path, of shape (k, n), oldest first.
      gradients: the gradients measured there, of shape (k, n).
      prior_mean: a scalar (times I), a diagonal, a matrix, or a function of x that returns one.
      kernel: `SquaredExponential`, `Matern52`, or a function k(x, z) that returns the covariance
        of vech(H) as a scalar, a diagonal or a matrix.
      gradient_noise: covariance R of one gradient: a scalar, a diagonal or a matrix.
      observation: "line_integral", or "secant" to hold the Hessian constant over each step.
      hessian_points: places, of shape (j, n), where the Hessian itself was measured.
      hessians: those measurements, of shape (j, n, n).
      hessian_noise: covariance of vech of one such measurement.

    Returns:
      The Hessian's `mean` (n, n), and the `covariance` of its lower triangle, column by column.

    Examples:
      >>> path = jnp.array([[0.0], [1.0], [2.0]])  # on 1.5 x², whose Hessian is 3
      >>> options = {"prior_mean": 1.0, "kernel": qn.Matern52(100.0, 0.01), "gradient_noise": 1e-3}
      >>> print(qn.hessian_posterior(path[1], path, 3 * path, **options).mean.round(1))
      [[3.]]

    Reference:
      Wills and Schön, "Stochastic quasi-Newton with line-search regularization".
    """
    rule = rule_for_kernel(kernel, observation)
    _checks.covariance("gradient_noise", gradient_noise)
    _checks.covariance("hessian_noise", hessian_noise)
    dtype = jnp.result_type(jnp.float32, as_float(iterates), as_float(gradients))
    x = jnp.atleast_1d(jnp.asarray(x, dtype))
    if x.ndim != 1:
        raise ValueError(f"`x` must be one point, not shape {x.shape}. Use jax.vmap for several.")
    size, width = x.size, x.size * (x.size + 1) // 2
    x = _finite_array("x", x[None], (size,), dtype)[0]
    iterates = _finite_array("iterates", iterates, (size,), dtype)
    gradients = _finite_array("gradients", gradients, (size,), dtype)
    hessian_points = _finite_array("hessian_points", hessian_points, (size,), dtype)
    hessians = _finite_array("hessians", hessians, (size, size), dtype)
    if len(iterates) != len(gradients) or len(hessian_points) != len(hessians):
        raise ValueError(
            "Give one row of `gradients` for each of `iterates`, "
            "and one of `hessians` for each of `hessian_points`."
        )
    check_size(size, iterates.size + len(hessians) * width, dtype)
    noise = as_matrix("gradient_noise", gradient_noise, size, dtype)
    groups = [
        direct_observations(
            hessian_points, hessians, as_matrix("hessian_noise", hessian_noise, width, dtype)
        )
    ]
    if len(iterates) > 1:
        path = Path(iterates, gradients, jnp.array(len(iterates)))
        groups.append(gradient_differences(path, noise, rule))
    return condition(x, groups, prior_mean, kernel)
