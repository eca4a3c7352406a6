"""What a caller may give in place of what would be learned."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from qngp_jax import _checks
from qngp_jax._arrays import as_matrix
from qngp_jax.hessian import posterior
from qngp_jax.hessian.kernels import Kernel
from qngp_jax.hessian.quadrature import OBSERVATIONS
from qngp_jax.optimize import linesearch
from qngp_jax.optimize.bounds import check_pair
from qngp_jax.optimize.curvature import manyness
from qngp_jax.optimize.layout import Layout

PAPER_MEMORY = 5
DECAY_POWER = 0.75  # slower than 1 / k, as averaging needs

PriorMean = ArrayLike | Callable[[jax.Array], ArrayLike]


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `qngp`."""

    memory: int | None = None
    prior_mean: PriorMean | None = None
    kernel: Kernel | None = None
    gradient_noise: ArrayLike | None = None
    min_curvature: float | None = None
    observation: str = "line_integral"
    dense_up_to: int | None = None
    sufficient_decrease: float = 1e-4
    backtrack: float = 0.5
    decay_after: float | None = None
    search_until: int | None = None
    safeguards: bool = True
    bounds: tuple[Any, Any] | None = None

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
        linesearch.check_search_options(
            self.sufficient_decrease, self.backtrack, self.decay_after, self.search_until
        )
        check_pair(self.bounds)

    def layout(self, params: optax.Params) -> Layout:
        if _checks.is_traced(self.dense_up_to):
            _checks.positive_integer("dense_up_to", self.dense_up_to)
        return Layout(params, self.dense_up_to if self.kernel is None else 2**31)

    def num_points(self, size: int) -> int:
        """In memory, beside the current one. The paper's p + 1 steps join p + 2 of them."""
        if self.memory is not None:
            return _checks.positive_integer("memory", self.memory) + 2
        if self.kernel is not None:
            return PAPER_MEMORY + 2
        return min(2 * size + 12, int(4 + 20 / (1 + size / 30) ** 0.5))

    def check_size(self, layout: Layout) -> None:
        size, rows, width = layout.size, self.num_points(layout.size), layout.dtype.itemsize
        if self.kernel is not None:
            posterior.check_size(size, size * (rows - 1), layout.dtype)
        if self.memory is not None:
            needed = (4 * rows * size + 50 * rows**2) * width
            what = f"A memory of {rows - 2:,} steps of {size:,} parameters"
            _checks.fits_in_memory(what, needed, "Lower `memory`.")
        if layout.is_dense:
            what = f"A full curvature over {size:,} parameters"
            _checks.fits_in_memory(what, 12 * size**2 * width, "Lower `dense_up_to`.")

    def gain(self, size: int, count: jax.Array, age: jax.Array) -> jax.Array:
        """λ: the share of the Newton step to take, amid noise."""
        if self.decay_after is None:
            return (1 + age / (10 + 30 * manyness(size))) ** -DECAY_POWER
        return linesearch.harmonic_step_size(count, self.decay_after, age.dtype)


def as_square(name: str, value: ArrayLike, layout: Layout) -> jax.Array:
    """A symmetric matrix where the curvature is one, and otherwise a diagonal."""
    if layout.is_dense:
        matrix = as_matrix(name, value, layout.size, layout.dtype)
        return matrix / 2 + matrix.T / 2
    if jnp.shape(value) not in ((), (layout.size,)):
        raise ValueError(
            f"Beyond `dense_up_to` parameters, `{name}` must be a scalar or a diagonal of shape "
            f"({layout.size},), not {jnp.shape(value)}. For a matrix, raise `dense_up_to`."
        )
    return jnp.broadcast_to(jnp.asarray(value, layout.dtype), (layout.size,))
