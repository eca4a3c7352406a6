"""A start that a model works out from the data, which are read before the model can be traced."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from qngp_jax.data import alignment, groups, inputs, panels, tables
from qngp_jax.data.prepare import Prepared
from qngp_jax.data.tables import Table
from qngp_jax.model.definition import StateSpaceModel


def _numbers(held: Any) -> Any:
    """A frame becomes a dict of those of its columns that hold numbers."""
    if isinstance(held, Table) and held.columns is None:
        return np.asarray(held.values, float)
    if held is None:
        return None
    found, is_frame = {}, isinstance(held, Table)
    for name in held.columns if is_frame else sorted(held):
        with contextlib.suppress(TypeError):
            found[name] = _numbers(held.column(name) if is_frame else held[name])
    return found


def _series(y: Any, given: Any, by: Any) -> list[tuple[Any, Any]]:
    y, given = tables.opened("y", y), tables.opened("inputs", given)
    if by is not None:
        y, given, _ = groups.grouped(by, y, given, None)
    lengths = {len(item) for item in y if isinstance(item, Table)} if panels.is_nested(y) else ()
    if by is None and not (len(lengths) > 1 or any(length > len(y) for length in lengths)):
        y, given = [y], None if given is None else [given]
    found = []
    for own, beside in zip(y, given if panels.is_nested(given) else [given] * len(y), strict=False):
        own = inputs.read("y", own)
        beside = inputs.with_length(inputs.read("inputs", beside), len(jax.tree.leaves(own)[0]))
        own, beside = alignment.aligned((own, beside)).tables
        values = np.asarray(own.values, float) if isinstance(own, Table) else _numbers(own)
        found.append((values, _numbers(beside)))
    return found


def completed(model: Any, params: Any, y: Any, given: Any, by: Any) -> Any:
    """`params`, with what the model's `start` adds to them."""
    if not isinstance(model, StateSpaceModel):
        return params
    if model.start is None and params is None:
        raise TypeError("`params` is None, but this model cannot work out a start. Give a guess.")
    if model.start is None or not isinstance(params, Mapping | None):
        return params
    with np.errstate(all="ignore"):
        return model.start(_series(y, given, by)) | dict(params or {})


def refuse_strays(model: Any, given: Any, data: Prepared) -> None:
    """Where `start` fills in what is missing, a misspelt name would pass as another parameter."""
    laws = data.model.laws
    if model.start is None or not isinstance(given, Mapping) or not all(w.programs for w in laws):
        return
    programs = [own for law in laws for own in law.programs]
    programs += [data.model.effects.law] if data.model.effects else []
    reads = [own.arguments.children()[0].unflatten(own.reads(0)) for own in programs]
    used = [name for name in data.params if any(jax.tree.leaves([own[name] for own in reads]))]
    for name in (name for name in given if name in data.params and name not in used):
        raise ValueError(f"`params` has {name!r}, which the model never uses. Its own are {used}.")
