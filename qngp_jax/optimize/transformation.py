"""The optimiser as an optax transformation: trees in and out of a step, and its line search."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from qngp_jax._arrays import full_precision, once, varying_like
from qngp_jax.hessian.kernels import Kernel
from qngp_jax.optimize import bounds as bounding
from qngp_jax.optimize import linesearch, meshes
from qngp_jax.optimize.arguments import (
    ValueAfter,
    bind_value_fn,
    differentiated,
    not_differentiable,
    scalar,
)
from qngp_jax.optimize.layout import Layout
from qngp_jax.optimize.options import Options, PriorMean, as_square
from qngp_jax.optimize.solver_state import Point, QNGPState, first_state
from qngp_jax.optimize.step import step

MAX_TRIALS = 8
SLACK_DEVIATIONS = 3.0


def arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under the settings that the optimiser is written for, whatever the caller's are."""
    promoted = jax.numpy_dtype_promotion("standard")(jax.numpy_rank_promotion("allow")(function))
    return full_precision(promoted)


def box_of(options: Options, layout: Layout, params: optax.Params) -> bounding.Box | None:
    if options.bounds is None:
        return None
    return bounding.Box(*map(layout.vector, bounding.ends(options.bounds, params)))


@dataclasses.dataclass(frozen=True, eq=False)
class QNGP:
    """Its `init` and `update` are those that `qngp` returns."""

    options: Options

    def init(self, params: optax.Params) -> QNGPState:
        options, layout = self.options, self.options.layout(params)
        if layout.size == 0:
            return first_state(options, layout, params)
        options.check_size(layout)
        if options.bounds is not None:
            bounding.refuse_pairs(options.bounds, params)
            bounding.check_inside(params, *bounding.ends(options.bounds, params))
        params = jax.tree.map(
            lambda a: jnp.zeros_like(a) if isinstance(a, jax.ShapeDtypeStruct) else a, params
        )
        return self._first_state(params)

    @functools.cached_property
    def _first_state(self) -> Callable[[optax.Params], QNGPState]:
        @arithmetic
        def first(params: optax.Params) -> QNGPState:
            layout = self.options.layout(params)
            return meshes.placed(
                functools.partial(first_state, self.options, layout), layout, params
            )

        return jax.jit(first)

    def _stepped(
        self, state: QNGPState, params: optax.Params, grads: optax.Updates, *given: jax.Array | None
    ) -> tuple[optax.Updates, QNGPState, jax.Array]:
        options, layout, (value, hessian) = self.options, self.options.layout(params), given
        known = (0, 0) if value is None else (value, 1)
        gradient = layout.vector(grads).map(once)  # or XLA would work it out again for each use
        new = Point(layout.vector(params), gradient, *jnp.asarray(known, layout.dtype))
        box = box_of(options, layout, params)
        new, state = varying_like((new, state))
        update, new_state, slope = step(
            options, layout, state, new, hessian, box, value is not None
        )
        new_state = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new_state, state)
        return layout.tree(update), new_state, slope

    @functools.cached_property
    def _step(self) -> Callable[..., tuple[optax.Updates, QNGPState, jax.Array]]:
        @arithmetic
        def stepped(state: QNGPState, params: optax.Params, *others: Any) -> Any:
            like = params, state, state.step_size
            return meshes.like(self._stepped, like, state, params, *others)

        return jax.jit(stepped)

    def _searched(
        self,
        state: QNGPState,
        value_after: Callable[[jax.Array, jax.Array], jax.Array],
        slope: jax.Array,
        resolution: float,
        max_trials: ArrayLike | None,
    ) -> tuple[jax.Array, QNGPState]:
        """The share of the update that passes Armijo's test."""
        options, value = self.options, state.base.value
        deviation = jnp.sqrt(2 * state.noise.value_variance) + 4 * resolution * jnp.abs(value)
        if options.search_until is None:
            allowed = jnp.where(state.is_quiet & (-slope > deviation), MAX_TRIALS, 0)
        else:
            allowed = options.search_until - state.count
        if max_trials is not None:
            allowed = jnp.minimum(allowed, max_trials)
        search = linesearch.backtracking_search(
            value_after,
            jnp.ones_like(value),
            ceiling=value + SLACK_DEVIATIONS * deviation if options.safeguards else value,
            slope=jnp.asarray(options.sufficient_decrease, slope.dtype) * slope,
            backtrack=options.backtrack,
            max_trials=jnp.where(jnp.isnan(slope), 0, allowed),
        )
        share = search.step_size
        if options.search_until is None:  # where the values disagree, the gradients decide
            share = jnp.where(linesearch.disagrees(search, value, options.backtrack), 1, share)
        plan = state.plan._replace(
            step=state.plan.step * share, reach=jnp.where(share < 1, 1, state.plan.reach)
        )
        share = jnp.where(jnp.isfinite(search.value), share, 0)
        return share, state._replace(
            step_size=share * state.step_size,
            num_trials=state.num_trials + search.num_trials,
            num_nonfinite=state.num_nonfinite + search.num_nonfinite,
            plan=plan,
        )

    def update(
        self,
        updates: optax.Updates,
        state: QNGPState,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        value_fn: Callable[..., ArrayLike] | None = None,
        hessian: ArrayLike | None = None,
        grad: optax.Updates | None = None,
        max_trials: ArrayLike | None = None,
        **extra: Any,
    ) -> tuple[optax.Updates, QNGPState]:
        del grad  # the updates are the gradient
        params, whole = differentiated(updates, params)
        layout, bounds = self.options.layout(params), self.options.bounds
        if layout.size == 0:
            return updates, state
        _check_form(self.options, layout, state)
        value_after: ValueAfter | None
        value_after = bind_value_fn(value, value_fn, params, whole, extra, layout.dtype)
        value = None if value is None else scalar("`value`", value, layout.dtype)
        hessian = None if hessian is None else as_square("hessian", hessian, layout)
        found, state, slope = self._step(
            *not_differentiable((state, params, updates, value, hessian))
        )

        def scaled(share: jax.Array | None = None) -> optax.Updates:
            step = found
            if share is not None:
                step = jax.tree.map(lambda leaf: share.astype(leaf.dtype) * leaf, found)
            if bounds is None:
                return step
            return bounding.kept_inside(params, step, *bounding.ends(bounds, params))

        if value_after is None:
            return scaled(), state
        with jax.numpy_dtype_promotion("standard"):
            share, state = self._searched(
                state,
                lambda share, index: value_after(scaled(share), index),
                slope,
                layout.resolution,
                max_trials,
            )
        return scaled(share), state


def _check_form(options: Options, layout: Layout, state: QNGPState) -> None:
    if not isinstance(state, QNGPState):
        raise TypeError(
            f"`state` is a {type(state).__name__}, and not what this optimiser's `init` gives. "
            "Convert one that an earlier version stored with qn.upgrade_state."
        )
    forms = [(basis.scale.ndim, len(basis.scale)) for basis in state.curvature.bases]
    if (
        forms != [(len(block.shape), block.shape[0]) for block in layout.blocks]
        or (options.bounds is None) != (state.pressure is None)
        or sum(part.size for part in state.base.x.parts)
        != sum(math.prod(block.shape) for block in layout.blocks)
    ):
        raise ValueError(
            "`state` belongs to other `params`, or to another `dense_up_to` or `bounds`. For one "
            "that an earlier version stored, give qn.upgrade_state this optimiser too."
        )


def qngp(
    *,
    memory: int | None = None,
    prior_mean: PriorMean | None = None,
    kernel: Kernel | None = None,
    gradient_noise: ArrayLike | None = None,
    min_curvature: float | None = None,
    observation: str = "line_integral",
    dense_up_to: int | None = None,
    sufficient_decrease: float = 1e-4,
    backtrack: float = 0.5,
    decay_after: float | None = None,
    search_until: int | None = None,
    safeguards: bool = True,
    bounds: tuple[Any, Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A stochastic quasi-Newton optimiser that needs no tuning.

    `update(grads, state, params)` works on gradients alone. It also takes these keywords:

    - `value=`, the objective at `params`, which judges the last step and allows bolder ones.
    - `value_fn=` beside it, for a line search while values can tell good steps from bad. It
      receives the further keywords that it names, and `max_trials=` limits its calls.
    - `hessian=`, a guess or a noisy measurement over the flattened parameters: a scalar, a diagonal
      or a matrix. It becomes the prior mean, which gradients correct. One with NaN is ignored.

    Read the estimate with `averaged_params(state)`. Now and then an update is zero, to measure the
    noise, or undoes the one before.

    No option is needed: whatever is None is learned. With all of the paper's quantities given and
    `safeguards=False`, this is its Algorithm 2.

    Args:
      memory: the paper's p: the GP sees the last p + 1 steps. By default there are about 20 for
        few parameters, and 4 for very many.
      prior_mean: μ, a guess at the Hessian: a scalar, a diagonal, a matrix or a function of x.
      kernel: such as `SquaredExponential(M, V)`, which selects the paper's dense GP.
      gradient_noise: R, the covariance of one gradient: a scalar, a diagonal or a matrix.
      min_curvature: ε, for the paper's eigenvalue shift. Needs a `kernel`.
      observation: "line_integral" or "secant", as in `hessian_posterior`.
      dense_up_to: up to this many parameters (700 by default) the prior mean is a full matrix.
        Beyond, it has Kronecker factors for matrices and ever narrower blocks for vectors.
      sufficient_decrease: c, the share of the predicted decrease that a step must achieve.
      backtrack: ρ, the factor by which a failed step is shortened.
      decay_after: ξ, the step from which step sizes fall as ξ / k.
      search_until: τ, the step at which the line search ends.
      safeguards: whether to limit the growth of steps, undo those that went uphill, clip outliers,
        repeat evaluations to measure the noise, and allow for noise in the Armijo test.
      bounds: (low, high), each a scalar or a tree like the parameters. An end may be infinite.
        Updates keep the parameters within them.

    Returns:
      An optax optimiser. Its state's public fields are `count`, `step_size`, `num_trials`,
        `num_nonfinite` and `num_rollbacks`.

    Examples:
      >>> optimizer, w = qn.qngp(bounds=(0.0, 2.0)), jnp.ones(2)
      >>> update, state = jax.jit(optimizer.update), optimizer.init(w)
      >>> for _ in range(30):
      ...     updates, state = update(w - jnp.array([0.5, 3.0]), state, w)
      ...     w = optax.apply_updates(w, updates)
      >>> print(qn.averaged_params(state).round(2))
      [0.5 2. ]

    Reference:
      Wills and Schön, "Stochastic quasi-Newton with line-search regularization".
    """
    method = QNGP(
        Options(
            *(memory, prior_mean, kernel, gradient_noise, min_curvature, observation, dense_up_to),
            *(sufficient_decrease, backtrack, decay_after, search_until, safeguards, bounds),
        )
    )
    return optax.GradientTransformationExtraArgs(method.init, method.update)


def method_of(optimizer: optax.GradientTransformation) -> QNGP:
    if not isinstance(method := getattr(optimizer.update, "__self__", None), QNGP):
        raise TypeError("`optimizer` must come from qn.qngp(...). Run others in your own loop.")
    return method


class ScaleByGPHessianState(NamedTuple):
    num_nonfinite: jax.Array
    fields: tuple[Any, ...]  # of a `QNGPState`, unnamed so that `optax.tree.get` passes them by

    @classmethod
    def of(cls, state: QNGPState) -> "ScaleByGPHessianState":
        return cls(state.num_nonfinite + 0, tuple(state))


def scale_by_gp_hessian(
    *,
    memory: int | None = None,
    prior_mean: PriorMean | None = None,
    kernel: Kernel | None = None,
    gradient_noise: ArrayLike | None = None,
    min_curvature: float | None = None,
    observation: str = "line_integral",
    dense_up_to: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Scales a gradient g to B g, where B approximates the inverse Hessian.

    As with `optax.scale_by_lbfgs`, follow it with `optax.scale(-1)` and a step size. Whatever is
    left as None is learned from the gradients. Vectors and matrices refer to the flattened
    parameters. A non-finite gradient gives a zero update and adds to `state.num_nonfinite`.

    Args:
      memory: the paper's p: the GP sees the last p + 1 steps. With a `kernel`, p is 5 by default.
      prior_mean: μ: a scalar, a diagonal, a matrix or a function of x. Without a `kernel` it is
        only the first guess at the curvature.
      kernel: a kernel in your own units, such as `SquaredExponential(M, V)`. With one, the GP is
        the paper's: dense, and blind to the newest gradient.
      gradient_noise: R, the covariance of one gradient: a scalar, a diagonal or a matrix.
      min_curvature: ε, for the paper's eigenvalue shift. Needs a `kernel`.
      observation: "line_integral" or "secant", as in `hessian_posterior`.
      dense_up_to: up to this many parameters (700 by default) the prior mean is a full matrix.

    Returns:
      An optax transformation.

    Examples:
      >>> scaling, w = qn.scale_by_gp_hessian(prior_mean=4.0), jnp.ones(2)
      >>> direction, state = jax.jit(scaling.update)(jnp.array([2.0, 8.0]), scaling.init(w), w)
      >>> print(direction.round(2))
      [0.5 2. ]
    """
    # The direction is a whole step of `qngp` with nothing to shorten it, turned round.
    given = memory, prior_mean, kernel, gradient_noise, min_curvature, observation, dense_up_to
    method = QNGP(Options(*given, decay_after=math.inf, safeguards=False))

    def flattened(tree: optax.Params, layout: Layout) -> jax.Array:
        return layout.flat(layout.vector(tree)) if layout.size else jnp.zeros(0, layout.dtype)

    def init(params: optax.Params) -> ScaleByGPHessianState:
        return ScaleByGPHessianState.of(method.init(flattened(params, Layout(params, 0))))

    def update(
        updates: optax.Updates,
        state: ScaleByGPHessianState,
        params: optax.Params | None = None,
        **_: Any,
    ) -> tuple[optax.Updates, ScaleByGPHessianState]:
        params = differentiated(updates, params)[0]
        if (layout := Layout(params, 0)).size == 0:
            return updates, state
        gradient, x = flattened(updates, layout), flattened(params, layout)
        found, new = method.update(gradient, QNGPState(*state.fields), x)
        found = jnp.where(new.alarms.nonfinite > 0, 0, -found)
        return layout.tree(layout.from_flat(found)), ScaleByGPHessianState.of(new)

    return optax.GradientTransformationExtraArgs(init, update)
