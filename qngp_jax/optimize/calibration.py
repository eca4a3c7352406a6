"""Everything that the optimiser learns from gradients, and how one more gradient changes it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import (
    all_finite,
    as_matrix,
    branch,
    inner_products,
    once,
    ratio,
    select,
    squared_norm,
)
from qngp_jax.hessian.memory import Memory
from qngp_jax.hessian.posterior import prior_mean_at
from qngp_jax.optimize import trend
from qngp_jax.optimize.clock import Clock, softening, tick
from qngp_jax.optimize.diagonal import learn_diagonal
from qngp_jax.optimize.frame import Frame, as_square_like, diagonal, identity_like, trace
from qngp_jax.optimize.noise import Noise, update_noise
from qngp_jax.optimize.probes import probe_length, scales_of
from qngp_jax.optimize.trend import Centre, Moments, Sample, recentre, reframe

STEEPEST_WALL = 1e3  # as a multiple of the learned curvature
# Solving the regression is cubic. A light step does so after each telling sample while there are
# few parameters, and otherwise now and then, with secant updates between.
FEW = 32
PERIOD = 8
FIRST_SOLVES = 4  # steps that each have one, since the first guess may be far off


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
    root = once(scales * jax.lax.rsqrt(slope / probe_length(resolution)))
    shows_scale = jnp.isfinite(jnp.sum(0 * root + 0 / root))  # which a zero gradient does not
    frame = Frame(*(as_square_like(state.frame.root, part) for part in (root, 1 / root)))
    if prior_mean is not None:
        guess = prior_mean_at(prior_mean, x) if state.is_dense else prior_mean
        given = Frame.from_curvature(state._as_square("prior_mean", guess))
        frame, shows_scale = (
            select(all_finite(given), given, frame),
            shows_scale | all_finite(given),
        )
    zero = jnp.zeros_like(state.clock.age)
    started = state._replace(
        memory=state.memory.append(x, gradient, zero),
        frame=frame,
        centre=Centre(jnp.zeros_like(x), gradient, zero + 1),
    )
    return branch(shows_scale, [lambda: state, lambda: started], state)


class Change(NamedTuple):
    """From the newest point in memory to another, with vectors in the frame."""

    step: jax.Array
    gradient: jax.Array  # its change
    ends: jax.Array  # both gradients
    from_centre: tuple[jax.Array, jax.Array]  # of the position and of the gradient
    length: jax.Array  # squared, as the next two are
    first_energy: jax.Array
    level: jax.Array  # see `Calibration.noise_level`
    first_slope: jax.Array
    last_slope: jax.Array

    @classmethod
    def to(cls, state: Calibration, x: jax.Array, gradient: jax.Array) -> "Change":
        memory, frame, centre = state.memory, state.frame, state.centre
        step, before = x - memory.iterates[-1], memory.gradients[-1]
        steps = frame.steps(jnp.stack([step, step - centre.offset]))
        rows = frame.gradients(
            jnp.stack([before, gradient, gradient - before, gradient - centre.gradient])
        )
        variances = diagonal(state.noise.covariance)
        length, energy, noise, *slopes = inner_products(
            [steps[0], rows[0], variances, step, step],
            [steps[0], rows[0], jnp.ones_like(x), before, gradient],
        )
        level = noise + jnp.finfo(x.dtype).eps ** 2 * energy
        return cls(steps[0], rows[2], rows[:2], (steps[1], rows[3]), length, energy, level, *slopes)

    @property
    def rise(self) -> jax.Array:
        """Of the objective, by the trapezoid rule."""
        return (self.first_slope + self.last_slope) / 2

    @property
    def deviation(self) -> jax.Array:
        """Of a slope."""
        return jnp.sqrt(self.level) * jnp.sqrt(self.length)


class Point(NamedTuple):
    """A further evaluation. One that is not accepted teaches curvature and no more."""

    x: jax.Array
    gradient: jax.Array
    change: Change
    is_repeat: jax.Array
    is_accepted: jax.Array
    trusted: jax.Array  # the share of the full step that led here
    pressure: jax.Array | None = None  # the part of the gradient that bounds hold back
    turn: jax.Array | None = None  # the step's number, if the regression is solved only at times


def _below_walls(state: Calibration, point: Point) -> Point:
    """The slope high up a wall says little about the curvature at its foot."""
    change, before = point.change, state.memory.gradients[-1]
    usual = STEEPEST_WALL * jnp.sqrt(change.length + change.first_energy + change.level)
    share = usual / jnp.max(jnp.abs(change.gradient))
    is_wall = ~point.is_accepted & (share < 1) & (share > 0)
    lower = share * change.gradient
    away = change.from_centre[1]
    away = jnp.where(is_wall, state.frame.gradients(before - state.centre.gradient) + lower, away)
    lower, away = once(jnp.stack([jnp.where(is_wall, lower, change.gradient), away]))
    return point._replace(
        change=change._replace(gradient=lower, from_centre=(change.from_centre[0], away))
    )


def _turned(state: Calibration, turn: Frame, is_afresh: bool) -> Calibration:
    return state._replace(
        frame=state.frame.then(turn, is_afresh),
        noise=state.noise._replace(covariance=turn.gradient_covariance(state.noise.covariance)),
        moments=reframe(state.moments, turn),
    )


def _learned(state: Calibration, point: Point, sample: Sample) -> tuple[Calibration, Any, Any]:
    """With the share of the old data that was kept, and the factor by which the age changes."""
    moments, age, frame, change = state.moments, state.clock.age, state.frame, point.change
    if not state.is_dense:
        moments, turn, retention = learn_diagonal(
            moments, sample, age, frame, change.step, change.ends[0], change.ends[1], point.trusted
        )
        return _turned(state._replace(moments=moments), turn, True), retention, 1
    moments, lesson = trend.absorb(moments, sample, age)
    state, size = state._replace(moments=moments), len(frame.root)

    def solved(span: Any) -> Frame:
        return trend.by_regression(moments, sample, age, frame, point.trusted, lesson.novelty, span)

    if (count := point.turn) is None:
        return _turned(state, turn := solved(1.0), True), lesson.retention, softening(turn)
    is_telling, short = trend.is_telling(sample, lesson, age), 1 if size <= FEW else size // 6
    period = jnp.where(is_telling, jnp.where(count < FIRST_SOLVES, 1, short), max(short, PERIOD))
    is_due = jax.lax.rem(count, period.astype(count.dtype)) == 0

    def turned() -> tuple[Calibration, jax.Array]:
        ways = [lambda: trend.by_secant(sample, lesson), lambda: solved(period.astype(age.dtype))]
        turn = ways[1]() if size <= FEW else branch(is_due, ways, frame)
        return _turned(state, turn, False), softening(turn)

    still = state, jnp.ones_like(age)
    state, factor = branch(is_due | is_telling, [lambda: still, turned], still)
    return state, lesson.retention, factor


def observe(state: Calibration, point: Point, merge_repeats: bool) -> Calibration:
    """Learns from a further point."""
    x, gradient, change, is_repeat, is_accepted, trusted, pressure, _ = point = _below_walls(
        state, point
    )
    memory, centre = state.memory, state.centre
    rows = [change.gradient - change.step, *change.from_centre]
    rows.append(rows[2] - rows[1])
    misfit, length, energy, residual = inner_products(rows, rows)
    noise, level = update_noise(state.noise, rows[0], misfit, change.length, is_repeat, trusted)
    # The first pair cannot be its own measure of the noise.
    is_first = (memory.count == 1) & ~is_repeat
    rounding = jnp.finfo(x.dtype).eps ** 2 * change.first_energy
    level = jnp.where(is_first, change.level, level + rounding)
    level *= 1 + 1 / jnp.maximum(centre.weight, 1)
    sample = Sample.of(*change.from_centre, length, energy, residual, level)
    learned, retention, factor = _learned(state._replace(noise=noise), point, sample)

    def restarted() -> Calibration:
        """Squares can overflow where the gradient did not. The frame stands."""
        return state._replace(moments=jax.tree.map(jnp.zeros_like, state.moments))

    squares = *learned.frame, learned.noise.covariance, *learned.moments[:3]
    is_sound = jnp.isfinite(
        jnp.sum(sum(0 * square for square in squares)) + learned.moments.surprise
    )
    learned = branch(is_sound, [restarted, lambda: learned], state)

    def accepted() -> tuple[Memory, Centre, Clock]:
        free = gradient if pressure is None else gradient - pressure
        clock = tick(state.clock, free, learned.frame, learned.noise.covariance, is_repeat, factor)
        keeps = is_sound & ~is_first & jnp.isfinite(clock.scatter)
        return (
            memory.append(x, gradient, ratio(1, sample.weight) - 1, is_repeat & merge_repeats),
            recentre(centre, x - memory.iterates[-1], gradient, sample, retention),
            select(keeps, clock, state.clock),
        )

    before = memory, centre, state.clock
    memory, centre, clock = branch(is_accepted, [lambda: before, accepted], before)
    return learned._replace(memory=memory, centre=centre, clock=clock)
