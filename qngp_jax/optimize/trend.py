"""A long-memory regression of gradient on position, which gives the GP its prior mean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax import _linalg
from qngp_jax._arrays import inner_products, ratio, settle, squared_norm
from qngp_jax.optimize.frame import (
    Frame,
    diagonal,
    identity_like,
    keep_positive,
    outer_like,
    sandwich,
    trace,
)
from qngp_jax.optimize.noise import student_weight

SURPRISE_THRESHOLD = 3.0
GREATEST_FALL = 4.0
USUAL_RISE = 1.25
SILENT_FALL = 1.15
SILENT_LEAD = 2.0
CAUTIOUS_AGE = 10.0
TELLING = 1.0  # a sample's leverage, from which it outweighs the earlier ones in its direction
SECANT_DAMPING = 3.0
SECANT_FALL = 10.0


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
    length: jax.Array  # the squared norm of `position`
    energy: jax.Array  # that of `gradient`
    noise: jax.Array  # that of its noise, on average
    weight: jax.Array  # below one for a likely outlier
    signal_share: jax.Array  # near one only when the step dwarfs the noise

    @classmethod
    def of(
        cls, position: Any, gradient: Any, length: Any, energy: Any, residual: Any, noise: Any
    ) -> "Sample":
        weight, share = student_weight(residual, noise + length), ratio(length, noise + length) ** 4
        return cls(position, gradient, length, energy, *settle(noise, weight, share))

    @property
    def size(self) -> jax.Array:
        return self.noise + self.length


def recentre(
    centre: Centre, step: jax.Array, gradient: jax.Array, sample: Sample, retention: jax.Array
) -> Centre:
    """Adds a point. After a step far longer than the noise it is the centre by itself."""
    old = centre.weight * retention
    old *= sample.noise / (sample.noise + old * sample.length * sample.signal_share)
    kept, weight = old / (old + sample.weight), old + sample.weight
    kept, weight = settle(jnp.where(kept > 0, kept, 0), jnp.where(weight >= 0, weight, 1))
    mean = jnp.where(kept > 0, gradient + kept * (centre.gradient - gradient), gradient)
    return Centre(kept * (centre.offset - step), mean, weight)


def accumulate(moments: Moments, sample: Sample, retention: jax.Array) -> Moments:
    """Samples are scaled to unit size, so that early, long steps do not drown later ones."""
    scale, retention = settle(jnp.sqrt(ratio(sample.weight, sample.size)), retention)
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
    squares = moments.positions + moments.gradients, positions, gradients
    before, *after = jnp.sum(jnp.stack(list(map(diagonal, squares))), axis=1)
    scale = ratio(before, after[0] + after[1])
    return moments._replace(
        positions=scale * keep_positive(positions, after[0]),
        cross=scale * sandwich(change.inverse_root.T, moments.cross, change.root),
        gradients=scale * keep_positive(gradients, after[1]),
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
    explored = ratio(squared_norm(frame.user_steps(sample.position)), sample.length)
    is_near = jnp.sum(frame.root**2) < SILENT_LEAD * len(frame.root) * explored
    return jnp.where(is_near & (sample.signal_share < 0.9), SILENT_FALL, 1)


def _ridge(moments: Moments, sample: Sample) -> tuple[jax.Array, jax.Array]:
    """The current curvature enters as a ridge: it stands wherever the data are silent."""
    rounding = 8 * jnp.finfo(sample.size.dtype).eps * trace(moments.positions + moments.gradients)
    return 1e-6 + rounding + 1e-2 * sample.signal_share, rounding


def by_regression(
    moments: Moments,
    sample: Sample,
    age: jax.Array,
    frame: Frame,
    trusted: jax.Array,
    novelty: Any,
    span: Any,
) -> Frame:
    """The change of frame that the moments call for, `span` steps after the last."""
    size, identity, (ridge, rounding) = (
        len(sample.position),
        identity_like(moments.cross),
        _ridge(moments, sample),
    )
    # A step into unexplored directions is the best guide to those that are still unexplored.
    slope = jnp.sqrt(ratio(sample.energy + sample.noise, sample.size))
    guess = jnp.clip(slope, 1e-2, 1e3) ** novelty / _silent_fall(sample, frame) ** span
    # On a smooth approach, the residuals of the first short steps would keep every direction stiff.
    # They count once noise rules, or once steps are being cut short.
    doubt = age / CAUTIOUS_AGE + jnp.where(moments.count > size, 1 - trusted, 0)
    # Noise alone must not stiffen a direction by much, or no later step would explore it.
    ceiling = jnp.maximum(1, ratio(sample.energy, sample.size + 2 * sample.noise))
    *ridges, caution, floor, ceiling = settle(
        ridge / guess + rounding,
        ridge,
        ridge * guess + rounding,
        jnp.minimum(1, (size + 2) / moments.count) * jnp.clip(doubt, 0, 1),
        jnp.minimum(1, guess) / GREATEST_FALL ** jnp.sqrt(span),
        ceiling * USUAL_RISE ** jnp.sqrt(span),
    )
    sums = [moment + ridge * identity for moment, ridge in zip(moments, ridges, strict=False)]
    return Frame.from_curvature(
        matching_curvature(sums[0], sums[1], sums[2], caution), floor, ceiling
    )


class Lesson(NamedTuple):
    """What one sample adds to the regression."""

    retention: jax.Array  # the share of the old data that is kept
    novelty: jax.Array  # the share of its step that lies in unexplored directions
    influence: jax.Array  # the direction in which it changes the slopes
    leverage: jax.Array


def absorb(moments: Moments, sample: Sample, age: jax.Array) -> tuple[Moments, Lesson]:
    identity, ridge = identity_like(moments.cross), _ridge(moments, sample)[0]
    root = _linalg.cholesky(moments.positions + ridge * identity)
    influence = _linalg.solve_upper(root.T, _linalg.solve_lower(root, sample.position))
    residual = sample.gradient - influence @ moments.cross - ridge * influence
    leverage, misfit = inner_products([sample.position, residual], [influence, residual])
    expected = sample.noise * (1 + ratio(leverage, sample.size)) + ridge * leverage
    surprise = 0.7 * moments.surprise + 0.3 * ratio(sample.weight * misfit, expected)
    memory = 1 - 0.5 / (age + 20 + 2 * len(root))
    retention, novelty, surprise = settle(
        jnp.clip(SURPRISE_THRESHOLD / surprise, 0.3, 1) * memory,
        ratio(ridge * leverage, sample.size + 4 * sample.noise),
        jnp.minimum(surprise, SURPRISE_THRESHOLD),
    )
    moments = accumulate(moments, sample, retention)._replace(surprise=surprise)
    return moments, Lesson(retention, novelty, influence, leverage)


def is_telling(sample: Sample, lesson: Lesson, age: jax.Array) -> jax.Array:
    return (lesson.leverage > TELLING * sample.size) | (age < 1)


def by_secant(sample: Sample, lesson: Lesson) -> Frame:
    """BFGS on the part of the step that earlier ones do not span, so that those still hold.

    In a factor it has rank one. The curvature is made positive.
    """
    way, residual = lesson.influence, sample.gradient - sample.position
    length, along = inner_products([way, way], [way, residual])
    # The change of slope along `way` is `gain` times the residual.
    gain = length / (lesson.leverage + SECANT_DAMPING * sample.size / sample.weight)
    along = length + gain * along
    bend = jnp.maximum(jnp.abs(along), length / SECANT_FALL)
    bend = jnp.sqrt(bend**2 + gain**2 * length * sample.noise)
    root = jnp.sqrt(bend) * jnp.sqrt(length)
    weights = 1 / root - (length + bend - along) / length / bend, gain / bend, bend / root
    by_way, by_residual, inverse = settle(*(jnp.where(root > 0, w, 0) for w in weights))
    turn = jnp.outer(way, by_way * way - by_residual * residual)
    identity = identity_like(turn)
    return Frame(identity + turn, identity - inverse * turn)
