"""Everything that the optimiser learns from gradients, and how one more gradient changes it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import all_finite, as_matrix, ratio, select, squared_norm
from qngp_jax.hessian.memory import Memory
from qngp_jax.hessian.posterior import prior_mean_at
from qngp_jax.optimize.clock import Clock, allow_for_softening, tick
from qngp_jax.optimize.diagonal import learn_diagonal
from qngp_jax.optimize.frame import Frame, identity_like, trace
from qngp_jax.optimize.noise import Noise, student_weight, update_noise
from qngp_jax.optimize.probes import probe_length, scales_of
from qngp_jax.optimize.trend import Centre, Moments, Sample, learn_dense, recentre, reframe

STEEPEST_WALL = 1e3  # as a multiple of the learned curvature


class Calibration(NamedTuple):
    memory: Memory
    frame: Frame
    noise: Noise
    centre: Centre
    moments: Moments
    clock: Clock

    @classmethod
    def empty(cls, num_pairs: int, size: int, dtype: Any, dense: bool) -> "Calibration":
        # Every leaf is its own array, so that a jitted step can donate the state.
        def zeros(*shape: int) -> jax.Array:
            return jnp.zeros(shape, dtype)

        square = (size, size) if dense else (size,)
        return cls(
            Memory.empty(num_pairs, size, dtype),
            Frame(identity_like(zeros(*square)), identity_like(zeros(*square))),
            Noise(zeros(*square), jnp.zeros((), jnp.int32), zeros()),
            Centre(zeros(size), zeros(size), zeros()),
            Moments(zeros(*square), zeros(*square), zeros(*square), zeros(), zeros()),
            Clock(zeros(), zeros(size), zeros()),
        )

    @property
    def is_dense(self) -> bool:
        return self.frame.root.ndim == 2

    def noise_level(self) -> jax.Array:
        """The expected squared norm of a gradient's noise in the frame, rounding included."""
        gradient = self.memory.gradients[-1]
        rounding = self.frame.gradients(jnp.finfo(gradient.dtype).eps * gradient)
        return trace(self.noise.covariance) + squared_norm(rounding)

    def _as_square(self, name: str, value: Any) -> jax.Array:
        """A scalar, diagonal or matrix from the user, in the form that the frame has."""
        size, dtype = len(self.frame.root), self.frame.root.dtype
        if self.is_dense:
            return as_matrix(name, value, size, dtype)
        if jnp.shape(value) not in ((), (size,)):
            raise ValueError(
                f"Beyond `dense_up_to` parameters, `{name}` must be a scalar or a diagonal."
            )
        return jnp.broadcast_to(jnp.asarray(value, dtype), (size,))

    def with_noise(self, gradient_noise: Any) -> "Calibration":
        """Puts a known noise covariance in place of the learned one."""
        if gradient_noise is None:
            return self
        known = self.frame.gradient_covariance(self._as_square("gradient_noise", gradient_noise))
        noise = Noise(known, jnp.ones_like(self.noise.num_repeats), jnp.zeros_like(self.clock.age))
        return self._replace(noise=noise)


def begin(
    state: Calibration, x: jax.Array, gradient: jax.Array, resolution: float, prior_mean: Any
) -> Calibration:
    """Takes the first point. Without a prior mean, the first step is a short probe."""
    # Slightly uneven, or a symmetric start would end on a symmetric saddle.
    uneven = (1 + 1e-3 * np.sin(np.arange(x.size))).astype(x.dtype)
    scales = uneven * scales_of(x, jnp.sqrt(jnp.mean(x**2)))
    slopes = jnp.abs(gradient * scales)
    slope = jnp.max(slopes) * jnp.linalg.norm(ratio(slopes, jnp.max(slopes)))
    frame = Frame.from_root(scales * jax.lax.rsqrt(slope / probe_length(resolution)))
    if state.is_dense:
        frame = Frame(*map(jnp.diag, frame))
    if prior_mean is not None:
        guess = prior_mean_at(prior_mean, x) if state.is_dense else prior_mean
        given = Frame.from_curvature(state._as_square("prior_mean", guess))
        frame = select(all_finite(given), given, frame)
    zero = jnp.zeros_like(state.clock.age)
    started = state._replace(
        memory=state.memory.append(x, gradient, zero),
        frame=frame,
        centre=Centre(jnp.zeros_like(x), gradient, zero + 1),
    )
    return select(all_finite(frame), started, state)  # a zero gradient shows no scale


def observe(
    state: Calibration,
    x: jax.Array,
    gradient: jax.Array,
    *,
    is_repeat: jax.Array,
    accept: jax.Array,
    trusted: jax.Array,
    pressure: jax.Array | None,
    merge_repeats: bool,
) -> Calibration:
    """Learns from a further point. One that is not accepted teaches curvature and no more.

    `trusted` is the share of the full step that led here, and `pressure` the part of the gradient
    that bounds hold back.
    """
    memory, frame, centre = state.memory, state.frame, state.centre
    step = x - memory.iterates[-1]
    framed_step = frame.steps(step)
    ends = frame.gradients(jnp.stack([memory.gradients[-1], gradient]))
    change = frame.gradients(gradient - memory.gradients[-1])
    # The slope high up a wall says little about the curvature at its foot.
    usual = squared_norm(framed_step) + squared_norm(ends[0]) + trace(state.noise.covariance)
    shrinking = ratio(STEEPEST_WALL * jnp.sqrt(usual), jnp.max(jnp.abs(change)))
    is_wall = ~accept & (shrinking < 1) & (shrinking > 0)
    change = jnp.where(is_wall, shrinking * change, change)
    gradient = jnp.where(
        is_wall, memory.gradients[-1] + shrinking * (gradient - memory.gradients[-1]), gradient
    )
    noise = update_noise(state.noise, framed_step, change, is_repeat, trusted)
    # The first pair cannot be its own measure of the noise.
    is_first = (memory.count == 1) & ~is_repeat
    level = select(is_first, state, state._replace(noise=noise)).noise_level()

    sample = Sample(
        frame.steps(step - centre.offset),
        frame.gradients(gradient - centre.gradient),
        level * (1 + 1 / jnp.maximum(centre.weight, 1)),
        jnp.ones_like(level),
    )
    residual = squared_norm(sample.gradient - sample.position)
    sample = sample._replace(weight=student_weight(residual, sample.size))
    if state.is_dense:
        moments, turn, retention = learn_dense(
            state.moments, sample, state.clock.age, frame, trusted
        )
    else:
        moments, turn, retention = learn_diagonal(
            state.moments, sample, state.clock.age, frame, framed_step, ends[0], ends[1], trusted
        )
    learned = state._replace(
        frame=frame.then(turn),
        noise=noise._replace(covariance=turn.gradient_covariance(noise.covariance)),
        moments=reframe(moments, turn),
    )
    # Squares can overflow where the gradient did not. The frame stands and the sums start again.
    restarted = state._replace(
        noise=select(all_finite(noise), noise, state.noise),
        moments=jax.tree.map(jnp.zeros_like, moments),
    )
    learned = select(all_finite(learned.frame, learned.noise, learned.moments), learned, restarted)

    excess_noise = ratio(1, sample.weight) - 1
    appended = memory.append(x, gradient, excess_noise)
    if merge_repeats:
        appended = select(is_repeat, memory.replace_newest(x, gradient, excess_noise), appended)
    free = gradient if pressure is None else gradient - pressure
    clock = tick(state.clock, free, learned.frame, learned.noise_level(), is_repeat)
    if state.is_dense:
        clock = allow_for_softening(clock, turn)
    centre = recentre(centre, step, gradient, sample, retention)
    accepted = learned._replace(
        memory=appended,
        centre=select(all_finite(centre), centre, Centre(0 * x, gradient, jnp.ones_like(level))),
        clock=select(all_finite(clock) & ~is_first, clock, state.clock),
    )
    return select(accept, accepted, learned)
