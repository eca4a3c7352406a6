"""`minimize` as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from qngp_jax import _checks
from qngp_jax.optimize.minimize import minimize
from qngp_jax.optimize.run.course import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPYS_STATUS = {Status.BUDGET: 1, Status.UNRESOLVED: 1, Status.INTERRUPTED: 99}  # else 2


def _ends(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    if bounds is None or hasattr(bounds, "lb"):
        return bounds and (np.broadcast_to(bounds.lb, size), np.broadcast_to(bounds.ub, size))
    if np.shape(pairs := np.array(list(bounds), float)) not in ((size, 2), (1, 2)):
        raise ValueError(
            f"`bounds` must be {size} pairs of (min, max), or a scipy.optimize.Bounds."
        )
    return tuple(np.broadcast_to(np.where(np.isnan(pairs), [-np.inf, np.inf], pairs), (size, 2)).T)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **others: Any,
) -> "OptimizeResult":
    """Minimises a noisy function through `scipy.optimize.minimize(..., method=qn.scipy_method)`.

    Args:
      fun: `fun(x, *args)`, any Python function of a vector.
      x0: the start.
      args: passed to `fun` and `jac`.
      jac: True if `fun` returns (value, gradient), or a function that gives the gradient.
      bounds: a (min, max) pair for each parameter, or a `Bounds`.
      tol: stop once the objective is estimated to lie within this much of its minimum.
      callback: `callback(xk)` or `callback(intermediate_result)`. It may raise StopIteration.
      maxiter: the most iterations, each of which is one evaluation. 2,000 by default.
      disp: whether to show progress.
      **others: SciPy's further arguments. `constraints` are refused, and `hess` is not used.

    Returns:
      An `OptimizeResult`, which also has `stderr` and `hess`.

    Examples:
      >>> import scipy.optimize
      >>> def fun(x):
      ...     return (x - 3) @ (x - 3), 2 * (x - 3)
      >>> found = scipy.optimize.minimize(fun, [0.0, 0.0], jac=True, method=qn.scipy_method)
      >>> print(found.x.round())
      [3. 3.]
    """
    from scipy.optimize import OptimizeResult

    if others.pop("constraints", None):
        raise ValueError(
            "qn.scipy_method takes no `constraints`. Use `bounds`, or change the parameters."
        )
    for name in (name for name, value in others.items() if value is not None):
        _checks.warn(f"qn.scipy_method does not use `{name}`. Leave it out.")
    if jac is not True and not callable(jac):
        raise ValueError(
            "qn.scipy_method needs a gradient: pass `jac`. Differences of noisy values are no "
            'substitute. Without one, use a method for values alone, such as "COBYQA".'
        )
    # For jac=True SciPy remembers the last point, which would hide the noise of a repeat.
    if getattr(jac, "__self__", None) is fun and hasattr(fun, "fun"):
        fun, jac = fun.fun, True
    last, stops = [np.nan], []

    def both(x: np.ndarray) -> Any:
        value, gradient = fun(x, *args) if jac is True else (fun(x.copy(), *args), jac(x, *args))
        last[0], gradient = np.asarray(value).item(), np.array(gradient, float).reshape(x.shape)
        return (last[0], (last[0], gradient)), gradient

    def on_step(x: np.ndarray) -> None:
        assert callback is not None
        try:
            if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
                callback(intermediate_result=OptimizeResult(x=x, fun=last[0]))
            else:
                callback(x)
        except StopIteration as stop:
            stops.append(stop)
            raise

    x0 = np.atleast_1d(np.asarray(x0, float))
    found = minimize(
        both,
        x0,
        max_evaluations=1
        + _checks.positive_integer("maxiter", 2000 if maxiter is None else maxiter),
        has_gradient=True,
        has_aux=True,
        bounds=_ends(bounds, len(x0)),
        tolerance=tol or None,
        jit=False,
        callback=callback and on_step,
        progress=bool(disp),
    )
    (value, gradient), count = found.aux or (last[0], None), int(found.num_evaluations)
    result = OptimizeResult(
        x=found.params,
        fun=value,
        jac=gradient,
        hess=found.hessian,
        stderr=found.stderr,
        success=bool(found.converged),
        status=0 if found.converged else _SCIPYS_STATUS.get(Status(int(found.status)), 2),
        message=found.message,
        nit=int(found.num_steps),
        nfev=count,
        njev=count,
    )
    if found.status == Status.INTERRUPTED and not stops:
        # SciPy's drivers, such as basinhopping, would otherwise go on to their next run.
        interrupt = KeyboardInterrupt("The estimate so far is this exception's `result.x`.")
        interrupt.result = result  # type: ignore[attr-defined]
        raise interrupt
    return result
