"""The search direction B g, from a Gaussian-process model of the Hessian."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qngp_jax import _checks, _linalg
from qngp_jax._arrays import all_finite, as_matrix, branch, full_precision, select
from qngp_jax.hessian import posterior
from qngp_jax.hessian.kernels import Kernel
from qngp_jax.hessian.memory import Memory
from qngp_jax.hessian.quadrature import OBSERVATIONS
from qngp_jax.optimize import flat
from qngp_jax.optimize.arguments import not_differentiable
from qngp_jax.optimize.calibration import Calibration, Change, Point, begin, observe
from qngp_jax.optimize.frame import Frame
from qngp_jax.optimize.local import local_direction

DEFAULT_MEMORY = 5
DEFAULT_DENSE_UP_TO = 100


def shifted_solve(hessian: jax.Array, gradient: jax.Array, min_curvature: Any) -> jax.Array:
    """(H + λ I)⁻¹ g, with λ = ε - min(0, the least eigenvalue of H)."""
    values, vectors = _linalg.eigh(hessian)
    shifted = values - jnp.minimum(0, values[0]) + jnp.asarray(min_curvature, values.dtype)
    return vectors @ (gradient @ vectors / shifted)


@dataclasses.dataclass(frozen=True)
class HessianModel:
    """The options of `scale_by_gp_hessian`, and what follows from them."""

    memory: Any
    prior_mean: Any
    kernel: Kernel | None
    gradient_noise: Any
    min_curvature: Any
    observation: str
    dense_up_to: Any

    def __post_init__(self) -> None:
        _checks.in_range("memory", self.memory, 1, math.inf, "[)")
        _checks.in_range("dense_up_to", self.dense_up_to, 0, math.inf)
        _checks.in_range("min_curvature", self.min_curvature, 0, math.inf, "()")
        _checks.covariance("gradient_noise", self.gradient_noise)
        _checks.one_of("observation", self.observation, OBSERVATIONS)
        if self.kernel is not None:
            posterior.rule_for_kernel(self.kernel, self.observation)
        elif self.min_curvature is not None:
            raise ValueError(
                "`min_curvature` shifts the GP of a given `kernel`. Give both or neither."
            )

    def is_dense(self, size: int) -> bool:
        limit = DEFAULT_DENSE_UP_TO if self.dense_up_to is None else self.dense_up_to
        return self.kernel is not None or bool(size <= limit)

    @property
    def num_pairs(self) -> int:
        memory = DEFAULT_MEMORY if self.memory is None else self.memory
        return _checks.positive_integer("memory", memory) + 1

    def init(self, params: Any) -> Calibration:
        size, dtype = flat.size_and_dtype(params)
        num_pairs, dense = self.num_pairs, self.is_dense(size)
        if self.kernel is not None:
            posterior.check_size(size, size * num_pairs, dtype)
        else:
            _checks.fits_in_memory(
                f"A Gaussian process over {size} parameters with a memory of {num_pairs - 1}",
                (12 * size**2 * dense + 150 * num_pairs**2) * jnp.dtype(dtype).itemsize,
                "Lower `dense_up_to` or `memory`.",
            )
        return Calibration.empty(num_pairs, size, dtype, dense)

    def learn(
        self, state: Calibration, point: Point, resolution: float, is_finite: Any = True
    ) -> Calibration:
        """`state` has any known noise in place."""
        changes = [
            lambda: state,
            lambda: begin(state, point.x, point.gradient, resolution, self.prior_mean),
            lambda: observe(state, point, merge_repeats=self.kernel is None),
        ]
        index = is_finite * (1 + jnp.minimum(state.memory.count, 1))
        return branch(index, changes, state).with_noise(self.gradient_noise)

    def direction(
        self, state: Calibration, earlier: Memory, x: jax.Array, gradient: jax.Array
    ) -> jax.Array:
        """B g at x."""
        if self.kernel is None:
            return local_direction(state, gradient, self.observation)
        # The memory from before this gradient keeps B independent of it: the two-step lag.
        return self._kernel_direction(self.kernel, state, earlier, x, gradient)

    def _kernel_direction(
        self, kernel: Kernel, state: Calibration, memory: Memory, x: jax.Array, gradient: jax.Array
    ) -> jax.Array:
        frame, unframe = state.frame, Frame(state.frame.inverse_root, state.frame.root)
        prior_mean, noise = self.prior_mean, self.gradient_noise
        if prior_mean is None:
            prior_mean = frame.inverse_root.T @ frame.inverse_root
        if noise is None:
            noise = unframe.gradient_covariance(state.noise.covariance)
        memory = select(
            memory.count == 0, memory.append(x, gradient, jnp.zeros((), x.dtype)), memory
        )
        observations = posterior.gradient_differences(
            memory,
            as_matrix("gradient_noise", noise, x.size, x.dtype),
            posterior.rule_for_kernel(kernel, self.observation),
        )
        hessian = posterior.condition(x, [observations], prior_mean, kernel).mean
        if self.min_curvature is not None:
            return shifted_solve(hessian, gradient, self.min_curvature)
        safe = frame.then(Frame.from_curvature(frame.gradient_covariance(hessian), floor=0.5))
        return safe.user_steps(safe.gradients(gradient))


class ScaleByGPHessianState(NamedTuple):
    calibration: Calibration
    num_nonfinite: jax.Array


def scale_by_gp_hessian(
    *,
    memory: int | None = None,
    prior_mean: Any = None,
    kernel: Kernel | None = None,
    gradient_noise: Any = None,
    min_curvature: float | None = None,
    observation: str = "line_integral",
    dense_up_to: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Scales a gradient g to B g, where B approximates the inverse Hessian.

    As with `optax.scale_by_lbfgs`, follow it with `optax.scale(-1)` and a step size. Whatever is
    left as None is learned from the gradients. Vectors and matrices refer to the flattened
    parameters. A non-finite gradient gives a zero update and adds to `state.num_nonfinite`.

    Args:
      memory: the paper's p: the GP sees the last p + 1 steps. 5 by default.
      prior_mean: μ: a scalar, a diagonal, a matrix or a function of x. Without a `kernel` it is
        only the first guess at the curvature.
      kernel: a kernel in your own units, such as `SquaredExponential(M, V)`. With one, the GP is
        the paper's: dense, and blind to the newest gradient.
      gradient_noise: R, the covariance of one gradient: a scalar, a diagonal or a matrix.
      min_curvature: ε, for the paper's eigenvalue shift. Needs a `kernel`.
      observation: "line_integral" or "secant", as in `hessian_posterior`.
      dense_up_to: beyond this many parameters (100 by default) the learned prior mean is
        diagonal, and time and memory are linear in their number.

    Returns:
      An optax transformation.

    Examples:
      >>> scaling, w = qn.scale_by_gp_hessian(prior_mean=4.0), jnp.ones(2)
      >>> direction, state = jax.jit(scaling.update)(jnp.array([2.0, 8.0]), scaling.init(w), w)
      >>> print(direction.round(2))
      [0.5 2. ]
    """
    model = HessianModel(
        memory, prior_mean, kernel, gradient_noise, min_curvature, observation, dense_up_to
    )

    def init(params: optax.Params) -> ScaleByGPHessianState:
        return ScaleByGPHessianState(model.init(params), jnp.zeros((), jnp.int32))

    @full_precision
    def update(
        updates: Any, state: ScaleByGPHessianState, params: Any = None, **_: Any
    ) -> tuple[Any, ScaleByGPHessianState]:
        x, gradient = flat.flatten_pair(updates, params)
        if x.size == 0:
            return updates, state
        x, gradient = not_differentiable((x, gradient))
        before = state.calibration.with_noise(gradient_noise)
        is_repeat, change = jnp.all(x == before.memory.iterates[-1]), Change.to(before, x, gradient)
        point = Point(x, gradient, change, is_repeat, jnp.array(True), jnp.ones((), x.dtype))
        learned = model.learn(before, point, flat.resolution(params))
        direction = model.direction(learned, state.calibration.memory, x, gradient)
        finite = all_finite(x, gradient, direction)
        return flat.unflatten(jnp.where(finite, direction, 0), params), ScaleByGPHessianState(
            select(finite, learned, state.calibration), state.num_nonfinite + ~finite
        )

    return optax.GradientTransformationExtraArgs(init, update)
