"""The data of a fit as its result holds them: a copy, which stays closed until it is needed."""

import pickle
from typing import Any


def sealed(y: Any, inputs: Any, by: Any) -> bytes | None:
    """Bytes, so that a stored result opens without the library that its frames came from."""
    try:
        return pickle.dumps((y, inputs, by))
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError):
        return None


def opened(data: bytes | None, name: str) -> dict[str, Any]:
    """`name` is the public function that does the same without a result."""
    if data is None:
        name = name if name in ("particle_filter", "smooth", "forecast") else "fit"
        raise ValueError(
            "This result does not hold its data: they could not be pickled, or version 0.1 stored "
            f"it. Call qn.{name}(model, fit.params, y, key=key, method=fit.method)."
        )
    return dict(zip(("y", "inputs", "by"), (*pickle.loads(data), None), strict=False))
