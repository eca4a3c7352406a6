"""Normal distributions whose noise can be drawn in bulk, and may be zero or singular."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from qngp_jax import _checks
from qngp_jax._arrays import as_float, inlined
from qngp_jax.distributions.covariances import (
    added,
    log_density_by_cofactors,
    semidefinite_cholesky,
    whiten_by_entry,
)
from qngp_jax.distributions.logarithm import LOG_ROOT_TWO_PI, log

FEW = 8
VERY_FEW = 4


def matvec(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Elementwise, so that small products fuse with their neighbours when mapped over particles."""
    if len(vector) > FEW:
        return matrix @ vector
    return sum((matrix[:, j] * vector[j] for j in range(1, len(vector))), matrix[:, 0] * vector[0])


@jax.custom_jvp
@inlined
def _log_density(gap: jax.Array, scale: jax.Array) -> jax.Array:
    certain = scale == 0
    scale = jnp.where(certain, 1, scale)
    # A shared scale then costs one division, not one for each particle.
    density = -((gap * (1 / scale)) ** 2) / 2 - log(jnp.abs(scale)) - LOG_ROOT_TWO_PI
    return jnp.where(certain, jnp.where(gap == 0, 0, -jnp.inf), density)


@_log_density.defjvp
def _log_density_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """One division, where automatic differentiation makes three."""
    (gap, scale), (gap_change, scale_change) = primals, tangents
    inverse = jnp.where(scale == 0, 0, 1 / jnp.where(scale == 0, 1, scale))
    z = gap * inverse
    slope = ((z * z - 1) * inverse) * scale_change - (z * inverse) * gap_change
    return _log_density(gap, scale), slope


class Gaussian:
    """A draw is `from_noise(z)`, for standard normal z of shape `noise_shape`."""

    loc: jax.Array
    noise_shape: tuple[int, ...]

    def from_noise(self, noise: jax.Array) -> jax.Array:
        raise NotImplementedError

    def log_prob(self, x: Any) -> jax.Array:
        raise NotImplementedError

    def flat_factor(self) -> jax.Array:
        """The matrix that takes the flattened noise to the flattened draw."""
        raise NotImplementedError

    def whiten(self, x: jax.Array, observed: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each flattened component's standard score and deviation, given those before it."""
        raise NotImplementedError

    def flat_covariance(self) -> jax.Array:
        return self.flat_factor() @ self.flat_factor().T

    def has_atom(self) -> jax.Array:
        """Whether some component has no noise."""
        return ~self.flat_factor().any(axis=1).all()

    def sample(self, key: jax.Array) -> jax.Array:
        return self.from_noise(jax.random.normal(key, self.noise_shape, self.loc.dtype))


class Normal(Gaussian):
    """Independent normal components.

    Args:
      loc: the mean: a number or an array.
      scale: the standard deviation, which may be zero.
      variance: in place of `scale`. Give this where it may be zero, as between tied times, since
        jnp.sqrt has no slope there.

    Examples:
      >>> law = qn.Normal(0.0, scale=1.0)
      >>> print(f"{jnp.exp(law.log_prob(0.0)):.3f}")
      0.399
    """

    def __init__(self, loc: Any, scale: Any = None, *, variance: Any = None) -> None:
        if (scale is None) == (variance is None):
            raise TypeError("qn.Normal takes one of `scale` and `variance`.")
        if variance is not None:
            if not _checks.is_traced(variance) and min(_checks.numbers(variance), default=0) < 0:
                raise ValueError("`variance` of qn.Normal is negative. Give zero or more.")
            variance = as_float(variance)
            scale = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
        if not _checks.is_traced(scale) and (jnp.size(scale) and min(_checks.numbers(scale)) < 0):
            raise ValueError("`scale` of qn.Normal is negative. Give a standard deviation.")
        self.loc, self.scale = jnp.broadcast_arrays(as_float(loc), as_float(scale))
        self.noise_shape = self.loc.shape

    def from_noise(self, noise: jax.Array) -> jax.Array:
        return self.loc + self.scale * noise.astype(self.loc.dtype)

    @inlined
    def flat_factor(self) -> jax.Array:
        return jnp.where(np.eye(self.scale.size, dtype=bool), self.scale.reshape(-1, 1), 0)

    def whiten(self, x: jax.Array, observed: jax.Array) -> tuple[jax.Array, jax.Array]:
        scale = jnp.where(observed, jnp.abs(self.scale), 1)
        return (jnp.where(observed, x - self.loc, 0) / scale).ravel(), scale.ravel()

    def log_prob(self, x: Any) -> jax.Array:
        """One term for each component. With zero scale, 0 at `loc` and -inf elsewhere."""
        return _log_density(jnp.asarray(x) - self.loc, self.scale)


class Diffuse(Normal):
    """For `initial`: nothing is known of this part of the first state.

    The likelihood is the integral over all its values, with a density of one. `simulate` starts
    it at zero.

    Args:
      shape: of the part. By default it is one number.

    Examples:
      >>> walk = qn.StateSpaceModel(lambda p: qn.Diffuse(), model.transition, model.observation)
      >>> print(f"{qn.log_likelihood(walk, params, [1e4], method='auto'):.1f}")
      0.0
    """

    def __init__(self, shape: int | tuple[int, ...] = ()) -> None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        super().__init__(jnp.zeros([_checks.positive_integer("shape", n) for n in sizes]), 1.0)


class MultivariateNormal(Gaussian):
    """A normal vector with correlated components.

    Args:
      loc: the mean, of shape (d,), or one number for all.
      covariance: of shape (d, d). It may be singular. With fewer columns than rows, it is a factor.
      factor: in place of `covariance`, a matrix F that gives the covariance F Fᵀ.

    Examples:
      >>> law = qn.MultivariateNormal(0.0, jnp.array([[1.0, 0.6], [0.6, 1.0]]))
      >>> print(f"{jnp.exp(law.log_prob(jnp.zeros(2))):.3f}")
      0.199
    """

    def __init__(self, loc: Any, covariance: Any = None, *, factor: Any = None) -> None:
        if (covariance is None) == (factor is None):
            raise TypeError("qn.MultivariateNormal takes one of `covariance` and `factor`.")
        matrix = as_float(factor if covariance is None else covariance)
        loc = as_float(loc)
        if matrix.ndim != 2 or loc.shape not in ((), matrix.shape[:1]):
            raise ValueError(
                f"qn.MultivariateNormal got `loc` of shape {loc.shape} and a matrix of shape "
                f"{matrix.shape}. Give (d,) and (d, d), or use qn.Normal for a diagonal."
            )
        rows, columns = matrix.shape
        self._is_triangular = covariance is not None and columns >= rows
        self.covariance = None  # as it was given, where it could not be checked
        if self._is_triangular:
            _checks.covariance("covariance", covariance)
            self.covariance = matrix if _checks.is_traced(covariance) else None
            matrix = semidefinite_cholesky(matrix)
        self.factor = matrix
        self.loc = jnp.broadcast_to(loc, (rows,)).astype(jnp.result_type(loc, matrix))
        self.noise_shape = (columns,)

    def from_noise(self, noise: jax.Array) -> jax.Array:
        return self.loc + matvec(self.factor, noise.astype(self.loc.dtype))

    def flat_factor(self) -> jax.Array:
        return self.factor

    def whiten(self, x: jax.Array, observed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        scores, deviations = self._whitened(x, observed)
        return jnp.stack(scores), jnp.stack(deviations)

    def _whitened(self, x: Any, observed: jax.Array | None) -> tuple[list[Any], list[Any]]:
        gap = jnp.asarray(x) - self.loc
        if observed is None and not self._is_triangular and max(self.factor.shape) <= VERY_FEW:
            return whiten_by_entry(self.factor, gap)
        identity = jnp.eye(len(gap), dtype=gap.dtype)
        if observed is not None:
            # Unobserved components become independent unit normals, sitting at their mean.
            both = observed[:, None] & observed[None, :]
            root = semidefinite_cholesky(jnp.where(both, self.flat_covariance(), identity))
            gap = jnp.where(observed, gap, 0)
        elif self._is_triangular:
            root = self.factor
        else:
            root = semidefinite_cholesky(self.flat_covariance())
        deviations, scores = jnp.sum(jnp.where(identity == 1, root, 0), axis=1), []
        root = jnp.where(jnp.any(deviations == 0), identity, root)
        for j in range(len(gap)):  # forward substitution
            scores.append(gap[j] / root[j, j])
            gap -= scores[-1] * root[:, j]
        return scores, list(jnp.unstack(deviations))

    def log_prob(self, x: Any, observed: jax.Array | None = None) -> jax.Array:
        """The density of the `observed` components. A singular distribution has none: -inf."""
        is_small_square = self.factor.shape in ((2, 2), (3, 3)) and not self._is_triangular
        if observed is None and is_small_square:
            return log_density_by_cofactors(self.factor, jnp.asarray(x) - self.loc)
        scores, deviations = self._whitened(x, observed)
        count = len(scores) if observed is None else jnp.sum(observed, dtype=scores[0].dtype)
        pairs = zip(scores, deviations, strict=True)
        total = added(log(jnp.where(d == 0, 1, d)) + z**2 / 2 for z, d in pairs)
        is_singular = functools.reduce(operator.or_, (d == 0 for d in deviations))
        return jnp.where(is_singular, -jnp.inf, -total - LOG_ROOT_TWO_PI * count)


class Reshaped(Gaussian):
    """A normal vector whose draws are given another shape."""

    def __init__(self, flat: MultivariateNormal, shape: tuple[int, ...]) -> None:
        self.flat, self.loc, self.noise_shape = flat, flat.loc.reshape(shape), flat.noise_shape

    def from_noise(self, noise: jax.Array) -> jax.Array:
        return self.flat.from_noise(noise).reshape(self.loc.shape)

    def flat_factor(self) -> jax.Array:
        return self.flat.factor

    def log_prob(self, x: jax.Array) -> jax.Array:
        return self.flat.log_prob(x.ravel())


def joined(parts: list[Any]) -> Gaussian:
    """Independent Gaussians as one vector."""
    loc = jnp.concatenate([part.loc.ravel() for part in parts]).astype(float)
    if all(isinstance(part, Normal) for part in parts):
        return Normal(loc, jnp.concatenate([part.scale.ravel() for part in parts]))
    return MultivariateNormal(loc, factor=block_diag(*(part.flat_factor() for part in parts)))
