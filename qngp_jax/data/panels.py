"""Whether a list holds several series or the rows of one, and which inputs go with each."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qngp_jax import _checks
from qngp_jax.data import inputs, named
from qngp_jax.data.inputs import Form
from qngp_jax.data.tables import Table
from qngp_jax.model.joint import Joint
from qngp_jax.model.traced import Draft


class Split(NamedTuple):
    form: Form
    is_panel: bool
    observations: list[Any]
    inputs: list[Any]


def is_nested(items: Any) -> bool:
    return isinstance(items, list) and all(isinstance(item, Table | dict) for item in items)


def _are_series(shape: tuple[int, ...], count: int, drafted: Draft) -> bool:
    """Whether `count` items of one shape are each a series, and not each one observation."""
    wanted = drafted.model.observation.part.shape
    if wanted is not None:
        return shape != wanted and (math.prod(shape) > 1 or len(shape) > max(1, len(wanted)))
    row = () if shape[1:] == (1,) else shape[1:]
    if shape == (1,) or drafted.density_shape(row) is None:
        return False
    if (terms := drafted.density_shape(shape)) is None:
        return True
    if drafted.density_shape((shape[0] + 1, *shape[1:])) is None:
        return False
    if len(shape) == 1 and (terms == () or count > shape[0]):
        _checks.warn(
            f"`y` is taken as {count} series of {shape[0]} steps, but `observation` could read "
            f"it as one series of {count} steps. For that, pass np.array(y). To say that they are "
            f"series, give each the shape ({shape[0]}, 1)."
        )
    return True


def _is_certain(y: list[Any]) -> bool:
    """That these are series, whatever the model."""
    if not all(isinstance(item, Table) for item in y):
        return False
    return y[0].series is not None or len(set(map(len, y))) > 1


def _holds_series(y: Any, drafted: Draft) -> bool:
    if not is_nested(y):
        return False
    if isinstance(joint := drafted.model.observation, Joint):
        return not named.is_record(joint, y[0])
    if isinstance(y[0], dict) or _is_certain(y):
        return True
    shapes = {item.values.shape for item in y}
    return len(shapes) > 1 or _are_series(shapes.pop(), len(y), drafted)


def split(trace: Callable[[Any], Draft], y: Any, given: Any) -> Split:
    """For what `tables.opened` gives."""
    if is_nested(y) and is_nested(given):
        try:
            form = Form.of(trace, inputs.read("inputs[0]", given[0]))
        except (TypeError, ValueError):
            if _is_certain(y) or named.may_be_named(given):
                raise
        else:
            if _holds_series(y, form.drafted):
                if len(given) != len(y):
                    raise ValueError(
                        f"`y` holds {len(y)} series but `inputs` {len(given)}. Give one for each."
                    )
                return Split(form, True, y, given)
    form = Form.of(trace, whole := inputs.read("inputs", given))
    if not _holds_series(y, form.drafted):
        return Split(form, False, [y], [whole])
    # One constant for each series, where it cannot be one row for each step.
    has_other_length = any(not isinstance(item, Table) or len(item) != len(y) for item in y)
    if isinstance(given, list) and len(given) == len(y) and has_other_length:
        return Split(form, True, y, [[item] if isinstance(item, Table) else item for item in given])
    return Split(form, True, y, [whole] * len(y))
