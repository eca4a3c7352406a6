"""What users pass to `update` and `minimize`: trees, values and functions, checked and bound."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax

T = TypeVar("T")
ValueAfter = Callable[[Any, jax.Array], jax.Array]  # from updates and the trial's number


@jax.custom_jvp
def not_differentiable(arrays: T) -> T:
    return arrays


@not_differentiable.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "The optimiser's steps cannot be differentiated: they accept, reject and factorise. Apply "
        "jax.lax.stop_gradient to what goes in. For the slope of a minimum, differentiate its "
        "zero gradient implicitly, as jax.lax.custom_root does."
    )


def scalar(name: str, value: Any, dtype: Any) -> jax.Array:
    if isinstance(value, tuple) or jnp.size(value) != 1:
        raise ValueError(
            f"{name} must be one real number. Return the loss alone, summed or averaged."
        )
    return jnp.asarray(value, dtype).reshape(())


def _shapes(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path): getattr(leaf, "shape", ())
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def differentiated(updates: Any, params: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The leaves of `params` that have gradients, and a function that puts the others back.

    Equinox marks a leaf that has no gradient with None.
    """
    if params is None:
        raise ValueError("`params` is missing: call update(grads, state, params).")
    nodes = jax.tree.leaves_with_path(updates, is_leaf=lambda node: node is None)
    absent = {path for path, node in nodes if node is None}
    leaves, structure = jax.tree.flatten_with_path(params)
    moving = jax.tree.unflatten(structure, [None if p in absent else leaf for p, leaf in leaves])
    given, wanted = _shapes(updates), _shapes(moving)
    for name in [*wanted, *given]:
        if given.get(name) != wanted.get(name):
            raise ValueError(
                f"The gradients' leaf {name} has shape {given.get(name)}, but in `params` it has "
                f"{wanted.get(name)}. Pass the same tree that was differentiated."
            )
    if list(given) != list(wanted):
        raise ValueError("The gradients and `params` order their leaves differently. Use one type.")

    def whole(moved: Any) -> Any:
        new = iter(jax.tree.leaves(moved))
        return jax.tree.unflatten(structure, [x if p in absent else next(new) for p, x in leaves])

    return moving, whole


def bind_value_fn(
    value: Any,
    value_fn: Callable[..., Any] | None,
    params: Any,
    whole: Callable[[Any], Any],
    extra: dict[str, Any],
    dtype: Any,
) -> ValueAfter | None:
    """None where there is no search."""
    if value_fn is None:
        return None
    if value is None:
        raise ValueError(
            "`value_fn` needs `value`, the objective at `params`. Pass both or neither."
        )
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):
        raise ValueError(
            "Inside optax.masked or optax.partition the line search sees only some parameters, "
            "so it cannot call `value_fn`. Leave `value_fn` out: gradients alone are enough."
        )
    signature = inspect.signature(value_fn)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        names = list(signature.parameters)[1:]
        extra = {name: item for name, item in extra.items() if name in names}
    try:
        signature.bind(params, **extra)
    except TypeError as error:
        raise TypeError(
            f"`value_fn` cannot be called: {error}. Pass its other arguments to `update` by name."
        ) from None

    def value_after(updates: Any, index: jax.Array) -> jax.Array:
        arguments = dict(extra)
        if arguments.get("key") is not None:
            # Far from the small numbers that a caller's own split or fold_in would use.
            arguments["key"] = jax.random.fold_in(arguments["key"], index + 0x51A7E000)
        try:
            result = value_fn(whole(optax.apply_updates(params, updates)), **arguments)
        except TypeError as error:
            if "'NoneType' object is not callable" not in str(error):
                raise
            raise TypeError(
                "`value_fn` called a part of `params` that is None. With Equinox, pass `update` "
                "the whole model, and not the filtered one."
            ) from error
        return not_differentiable(scalar("The result of `value_fn`", result, dtype))

    return value_after
