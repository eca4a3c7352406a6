"""A model held to what it computed when a fit ran."""

import dataclasses
from typing import Any, Self

from qngp_jax.model.definition import StateSpaceModel


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pinned(StateSpaceModel):
    """Keeps its first traces, so a loop variable or a global that changes later has no effect."""

    original: StateSpaceModel
    log_prior: Any = dataclasses.field(default=None, compare=False)  # of that fit
    drafts: dict[Any, Any] = dataclasses.field(default_factory=dict, compare=False)
    finished: dict[Any, Any] = dataclasses.field(default_factory=dict, compare=False)

    def __reduce__(self) -> Any:
        # Lambdas cannot be pickled, and a named function would have to exist wherever it is loaded.
        return type(None), ()

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def pinned(model: Any, log_prior: Any = None) -> Any:
    """Anything but a model is left for the usual check."""
    if not isinstance(model, StateSpaceModel):
        return model
    if isinstance(model, Pinned):
        return dataclasses.replace(model, log_prior=log_prior)
    fields = {item.name: getattr(model, item.name) for item in dataclasses.fields(StateSpaceModel)}
    return Pinned(**fields, original=model, log_prior=log_prior)
