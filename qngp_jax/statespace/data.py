"""Observations and inputs, from whatever form they come in to checked arrays."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import float_tree
from qngp_jax.statespace.constraints import check_params
from qngp_jax.statespace.model import Layout, StateSpaceModel, layout_of


class Series(NamedTuple):
    """One series, or several along a leading axis. Rows from `length` on are padding."""

    y: Any  # NaN where missing
    inputs: Any
    length: Any
    power: Any = None  # tempers the observation density


class Prepared(NamedTuple):
    params: Any
    layout: Layout
    series: list[Series]
    is_panel: bool


def _to_array(name: str, value: Any, keep_integers: bool = False) -> Any:
    """A NumPy array with NaN in every gap, or a traced array."""
    if _checks.is_traced(value):
        traced = jnp.asarray(value)
        return traced if keep_integers else traced.astype(jnp.result_type(traced, 0.0))
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype == object:
            is_gap = np.vectorize(
                lambda v: v is None or type(v).__name__ == "NAType", otypes=[bool]
            )
            array = np.array(np.where(is_gap(array), np.nan, array).tolist())
        if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
            raise TypeError(f"its dtype is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be an array of real numbers, with time along the first axis: {error}"
        ) from None
    if array.ndim == 0:
        raise ValueError(f"`{name}` is a single number. Give one row for each time step.")
    return array if keep_integers and array.dtype.kind in "biu" else array.astype(float)


def _first(flags: np.ndarray) -> int:
    return int(np.flatnonzero(flags.reshape(len(flags), -1).any(axis=1))[0])


def read_inputs(inputs: Any, name: str = "inputs") -> Any:
    """An array or a dict of arrays. Integers stay integers, so that they can index."""
    if inputs is None:
        return None
    if isinstance(inputs, Mapping):
        return {key: read_inputs(item, f"{name}[{key!r}]") for key, item in inputs.items()}
    array = _to_array(name, inputs, keep_integers=True)
    if _checks.is_traced(array):
        return array
    if not np.isfinite(array).all():
        raise ValueError(
            f"`{name}` is NaN or infinite at index {_first(~np.isfinite(array))}. "
            "Only observations may be missing: fill or interpolate the inputs."
        )
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def check_label_order(labels: str, **arguments: Any) -> None:
    """Data are matched by position, so the same pandas `labels` in another order are a mistake."""
    seen: list[tuple[str, Any]] = []
    for name, argument in arguments.items():
        for item in _pandas_objects(argument):
            own = getattr(item, labels, None)
            if own is None or any(own.equals(other) for _, other in seen):
                continue
            for other_name, other in seen:
                if len(own) == len(other) and set(own) == set(other):
                    raise ValueError(
                        f"`{name}` has the same {labels} as `{other_name}` in another order, but "
                        "data are matched by position. Put them in one order."
                    )
            seen.append((name, own))


def _pandas_objects(argument: Any) -> list[Any]:
    if hasattr(argument, "iloc"):
        return [argument]
    if isinstance(argument, Mapping):
        argument = list(argument.values())
    if not isinstance(argument, list | tuple):
        return []
    return [found for item in argument for found in _pandas_objects(item)]


def check_input_length(inputs: Any, length: int, name: str = "inputs") -> None:
    for leaf in jax.tree.leaves(inputs):
        if len(leaf) != length:
            hint = ""
            if leaf.shape[-1] == length:
                hint = " Transpose it."
            elif name.startswith("inputs") and len(leaf) > length:
                hint = " Keep missing observations in `y` as NaN."
            raise ValueError(
                f"`{name}` has {len(leaf)} rows for {length} time steps. "
                f"Give one row for each step.{hint}"
            )


def fit_inputs_to_model(model: StateSpaceModel, params: Any, inputs: Any) -> tuple[Layout, Any]:
    """A single input may come as (T,) or (T, 1), whichever way the model was written."""
    try:
        return layout_of(model, params, inputs), inputs
    except (TypeError, ValueError) as error:
        if getattr(inputs, "shape", (0, 0))[1:] not in ((), (1,)):
            raise
        other = inputs[:, None] if inputs.ndim == 1 else inputs[:, 0]
        try:
            return layout_of(model, params, other), other
        except (TypeError, ValueError):
            raise error from error.__cause__


def _read_observations(name: str, y: Any, shape: tuple[int, ...] | None) -> Any:
    array = _to_array(name, y)
    if array.size == 0:
        raise ValueError(f"`{name}` is empty. Give at least one observation.")
    if shape is None:  # a density alone does not show its shape
        shape = () if array.shape[1:] == (1,) else array.shape[1:]
    if array.shape[1:] != shape and not np.prod(array.shape[1:]) == np.prod(shape) == 1:
        transposed = array.ndim == 2 and array.shape[0] == np.prod(shape)
        remedy = "Transpose it." if transposed else "Pass several series as a list of arrays."
        raise ValueError(
            f"`{name}` has shape {array.shape}, but `observation` describes values of shape "
            f"{shape}, so it should have shape {('T', *shape)}. {remedy}".replace("'", "")
        )
    array = array.reshape(len(array), *shape)
    if _checks.is_traced(array):
        return array
    with np.errstate(over="ignore"):
        stored = array.astype(jnp.result_type(float))
    if np.isinf(stored).any():
        raise ValueError(
            f"`{name}` is infinite at index {_first(np.isinf(stored))}. Mark it missing with NaN."
        )
    if np.isnan(stored).all():
        raise ValueError(f"`{name}` is wholly missing. Give at least one observation.")
    _warn_if_coarse(name, array, stored.dtype)
    return stored


def _warn_if_coarse(name: str, array: np.ndarray, dtype: Any) -> None:
    for column in array.reshape(len(array), -1).T:
        values = column[~np.isnan(column)]
        moves = np.abs(np.diff(values))
        if moves.any() and np.finfo(dtype).eps * np.median(np.abs(values)) > 0.01 * moves.mean():
            warnings.warn(
                f"`{name}` varies too little about its level for {dtype} to resolve. Subtract the "
                'level, or call jax.config.update("jax_enable_x64", True).',
                stacklevel=5,
            )


def _is_panel(y: Any, layout: Layout) -> bool:
    """A list holds several series unless each of its items is one observation."""
    if not isinstance(y, list | tuple) or not y or not all(np.ndim(item) for item in y):
        return False
    shapes, wanted = {np.shape(item) for item in y}, layout.observation.shape
    if len(shapes) > 1 or wanted is None:
        return len(shapes) > 1
    shape = shapes.pop()
    return shape != wanted and (math.prod(shape) > 1 or len(shape) > max(1, len(wanted)))


def _may_be_panel(y: Any, inputs: Any) -> bool:
    """Whether `inputs` pairs up with `y` as a list of series would."""
    if not (isinstance(y, list | tuple) and isinstance(inputs, list | tuple) and y and inputs):
        return False
    return bool(np.ndim(y[0])) and (isinstance(inputs[0], Mapping) or bool(np.ndim(inputs[0])))


def prepare(model: StateSpaceModel, params: Any, y: Any, inputs: Any) -> Prepared:
    """Reads and checks what every function of a model and data is given."""
    params = float_tree(params)
    check_params(params, getattr(model, "constraints", None))

    def layout_with(item: Any) -> Layout:
        return fit_inputs_to_model(model, params, read_inputs(item))[0]

    is_panel = False
    if _may_be_panel(y, inputs):
        try:
            is_panel = _is_panel(y, layout_with(inputs[0]))
        except (TypeError, ValueError):
            if len({np.shape(item) for item in y}) > 1:
                raise
    if not is_panel and _is_panel(y, layout_with(inputs)):
        is_panel, inputs = True, [inputs] * len(y)
    if is_panel and len(inputs) != len(y):
        raise ValueError(
            f"`y` holds {len(y)} series but `inputs` {len(inputs)}. Give one for each."
        )
    check_label_order("columns", y=y)
    check_label_order("columns", inputs=inputs)
    series = []
    for i, (values, given) in enumerate(zip(y, inputs, strict=True) if is_panel else [(y, inputs)]):
        suffix = f"[{i}]" if is_panel else ""
        check_label_order("index", y=values, inputs=given)
        layout, given = fit_inputs_to_model(model, params, read_inputs(given, f"inputs{suffix}"))
        values = _read_observations(f"y{suffix}", values, layout.observation.shape)
        check_input_length(given, len(values), f"inputs{suffix}")
        series.append(Series(values, given, np.int32(len(values))))
    layout = layout._replace(has_partial_gaps=bool(_has_partial_gaps(series, layout)))
    return Prepared(params, layout, series, is_panel)


def _has_partial_gaps(series: list[Series], layout: Layout) -> bool:
    """Whether some, but not all, components of an observation are or may be missing."""
    if _checks.is_traced([item.y for item in series]):
        return series[0].y[0].size > 1
    for item in series:
        gaps = np.isnan(item.y).reshape(len(item.y), -1)
        partial = gaps.any(axis=1) & ~gaps.all(axis=1)
        if not partial.any():
            continue
        part = layout.observation
        if part.noise_size is None and part.density_shape != part.shape:
            raise ValueError(
                f"`y` is partly missing at index {_first(partial)}, but `observation` gives one "
                "joint density. Use qn.MultivariateNormal or a distribution with one term for "
                "each component, or mark the whole row missing."
            )
        return True
    return False


def stack(series: list[Series]) -> Series:
    """Pads to the longest series by repeating the last row."""
    longest = max(len(item.y) for item in series)
    module: Any = jnp if _checks.is_traced(series) else np

    def pad(leaf: Any) -> Any:
        return leaf[np.minimum(np.arange(longest), len(leaf) - 1)] if leaf.ndim else leaf

    return jax.tree.map(lambda *leaves: module.stack([pad(leaf) for leaf in leaves]), *series)
