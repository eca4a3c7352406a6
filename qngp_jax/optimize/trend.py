"""A long-memory regression of gradient on position, which gives the GP its prior mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import ratio, squared_norm
from qngp_jax.optimize.frame import Frame, identity_like, keep_positive, outer_like, sandwich, trace

SURPRISE_THRESHOLD = 3.0
GREATEST_FALL = 4.0
USUAL_RISE = 1.25
SILENT_FALL = 1.15
SILENT_LEAD = 2.0
CAUTIOUS_AGE = 10.0


class Centre(NamedTuple):
    """The weighted mean of recent points, in the user's coordinates."""

    offset: jax.Array  # from the newest point in memory, which keeps it accurate in float32
    gradient: jax.Array
    weight: jax.Array


class Moments(NamedTuple):
    """Weighted sums, in the frame, over deviations d of position and e of gradient."""

    positions: jax.Array  # Σ d dᵀ
    cross: jax.Array  # Σ d eᵀ
    gradients: jax.Array  # Σ e eᵀ
    count: jax.Array  # type: ignore[assignment]
    surprise: jax.Array  # recent squared residuals, as a multiple of what was expected


class Sample(NamedTuple):
    """A new point's deviation from the centre, in the frame."""

    position: jax.Array
    gradient: jax.Array
    noise: jax.Array  # expected squared norm of the noise in `gradient`
    weight: jax.Array  # below one for a likely outlier

    @property
    def size(self) -> jax.Array:
        return self.noise + squared_norm(self.position)

    @property
    def signal_share(self) -> jax.Array:
        """Near one only when the step dwarfs the noise, so that any misfit is the model's."""
        return ratio(squared_norm(self.position), self.size) ** 4


def recentre(
    centre: Centre, step: jax.Array, gradient: jax.Array, sample: Sample, retention: jax.Array
) -> Centre:
    """Adds a point. After a step far longer than the noise it is the centre by itself."""
    old = centre.weight * retention
    misfit = old * squared_norm(sample.position) * sample.signal_share
    old *= ratio(sample.noise, sample.noise + misfit)
    share = ratio(sample.weight, old + sample.weight)
    return Centre(
        (1 - share) * (centre.offset - step),
        centre.gradient + share * (gradient - centre.gradient),
        old + sample.weight,
    )


def accumulate(moments: Moments, sample: Sample, retention: jax.Array) -> Moments:
    """Samples are scaled to unit size, so that early, long steps do not drown later ones."""
    scale = jnp.sqrt(ratio(sample.weight, sample.size))
    d, e = scale * sample.position, scale * sample.gradient
    return moments._replace(
        positions=retention * moments.positions + outer_like(moments.cross, d, d),
        cross=retention * moments.cross + outer_like(moments.cross, d, e),
        gradients=retention * moments.gradients + outer_like(moments.cross, e, e),
        count=retention * moments.count + 1,
    )


def reframe(moments: Moments, change: Frame) -> Moments:
    positions = sandwich(change.inverse_root.T, moments.positions, change.inverse_root.T)
    gradients = change.gradient_covariance(moments.gradients)
    # Old samples keep their total weight against new ones.
    scale = ratio(trace(moments.positions + moments.gradients), trace(positions + gradients))
    return moments._replace(
        positions=scale * keep_positive(positions),
        cross=scale * sandwich(change.inverse_root.T, moments.cross, change.root),
        gradients=scale * keep_positive(gradients),
    )


def matching_curvature(
    positions: jax.Array, cross: jax.Array, gradients: jax.Array, caution: jax.Array
) -> jax.Array:
    """The positive definite W with W S W = Cᵀ S⁻¹ C + caution · (the unexplained part of G).

    For exact data from a quadratic W is the Hessian, with negative curvature reflected. Residuals
    can only stiffen it, so it is never softer than the data resolve.
    """
    position_root = _linalg.cholesky(positions)
    explained = _linalg.solve_lower(position_root, cross)
    target_root = jnp.vstack(
        [jnp.sqrt(1 - caution) * explained, jnp.sqrt(caution) * _linalg.cholesky(gradients).T]
    )
    # Singular values of the roots: eigenvalues of the product would square the condition number.
    vectors, values, _ = _linalg.svd((target_root @ position_root).T)
    root = _linalg.solve_upper(position_root.T, vectors * jnp.sqrt(values)[None, :])
    return root @ root.T


def _silent_fall(sample: Sample, frame: Frame) -> jax.Array:
    """Amid noise, a direction that is far too stiff gets no steps, and so no data to correct it.

    It softens by itself, but not far beyond the explored ones, or rounding would move a parameter
    that is truly flat.
    """
    explored = ratio(squared_norm(frame.user_steps(sample.position)), squared_norm(sample.position))
    is_near = jnp.sum(frame.root**2) < SILENT_LEAD * len(frame.root) * explored
    return jnp.where(is_near & (sample.signal_share < 0.9), SILENT_FALL, 1)


def learn_dense(
    moments: Moments, sample: Sample, age: jax.Array, frame: Frame, trusted: jax.Array
) -> tuple[Moments, Frame, jax.Array]:
    """Returns the moments, the change of frame and the share of old data that was kept."""
    size = len(sample.position)
    identity = identity_like(moments.cross)
    # The current curvature enters as a ridge: it stands wherever the data are silent.
    rounding = 8 * jnp.finfo(identity.dtype).eps * trace(moments.positions + moments.gradients)
    ridge = 1e-6 + rounding + 1e-2 * sample.signal_share
    root = _linalg.cholesky(moments.positions + ridge * identity)
    influence = _linalg.solve_upper(root.T, _linalg.solve_lower(root, sample.position))
    leverage = sample.position @ influence
    residual = sample.gradient - influence @ (moments.cross + ridge * identity)
    expected = sample.noise * (1 + ratio(leverage, sample.size)) + ridge * leverage
    surprise = 0.7 * moments.surprise + 0.3 * ratio(
        sample.weight * squared_norm(residual), expected
    )
    retention = jnp.clip(SURPRISE_THRESHOLD / surprise, 0.3, 1) * (1 - 0.5 / (age + 20 + 2 * size))
    moments = accumulate(moments, sample, retention)
    moments = moments._replace(surprise=jnp.minimum(surprise, SURPRISE_THRESHOLD))

    # A step into unexplored directions is the best guide to those that are still unexplored.
    novelty = ratio(ridge * leverage, sample.size + 4 * sample.noise)
    slope = jnp.sqrt(ratio(squared_norm(sample.gradient) + sample.noise, sample.size))
    guess = jnp.clip(slope, 1e-2, 1e3) ** novelty
    guess /= _silent_fall(sample, frame)
    # On a smooth approach, the residuals of the first short steps would keep every direction stiff.
    # They count once noise rules, or once steps are being cut short.
    doubt = age / CAUTIOUS_AGE + jnp.where(moments.count > size, 1 - trusted, 0)
    curvature = matching_curvature(
        moments.positions + (ridge / guess + rounding) * identity,
        moments.cross + ridge * identity,
        moments.gradients + (ridge * guess + rounding) * identity,
        caution=jnp.minimum(1, (size + 2) / moments.count) * jnp.clip(doubt, 0, 1),
    )
    floor = jnp.minimum(1, guess) / GREATEST_FALL
    # Noise alone must not stiffen a direction by much, or no later step would explore it.
    ceiling = USUAL_RISE * jnp.maximum(
        1, ratio(squared_norm(sample.gradient), sample.size + 2 * sample.noise)
    )
    return moments, Frame.from_curvature(curvature, floor, ceiling), retention
