"""Compiled code and other costly results, kept for as long as their model may be used again.

That is while a user holds a model that does the same, and for the last few models beyond that.
"""

import collections
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax.numpy as jnp

from qngp_jax.programs.tracing import digest_of, holds_its_owner, without_constants

T = TypeVar("T")
NUM_RECENT = 8
MOST_FACTS = 256
MOST_FOR_ONE_OWNER = 8  # a model that reads a changing global is a new one each time


class _Shelf(dict[Hashable, Any]):
    pass


_SHELVES: weakref.WeakValueDictionary[Hashable, _Shelf] = weakref.WeakValueDictionary()
_RECENT: collections.deque[_Shelf] = collections.deque(maxlen=NUM_RECENT)
_OWNED: dict[int, collections.deque[_Shelf]] = {}


def keep(model: Hashable, owner: Any) -> None:
    """`model` is traced, and `owner` is the user's object that it came from."""
    shelf = _SHELVES.setdefault(without_constants(model)[0], _Shelf())
    queues = [_RECENT]
    if id(owner) not in _OWNED:
        _OWNED[id(owner)] = collections.deque(maxlen=MOST_FOR_ONE_OWNER)
        weakref.finalize(owner, _OWNED.pop, id(owner), None)
    if not holds_its_owner(model):  # which would then never be freed
        queues.append(_OWNED[id(owner)])
    for queue in queues:
        others = [other for other in queue.copy() if other is not shelf]
        queue.clear()
        queue.extend([*others, shelf])


def remembered(model: Hashable, key: Hashable, compute: Callable[[], T]) -> T:
    shelf = _SHELVES.get(model, _Shelf())
    return shelf[key] if key in shelf else shelf.setdefault(key, compute())  # one, for all threads


@functools.lru_cache(MOST_FACTS)
def _slot(key: Hashable) -> list[Any]:
    return []


def fact(method: Callable[[Any], T]) -> functools.cached_property[T]:
    """A property of a traced law that its floats cannot change, so a new trace need not find it."""

    def recalled(law: Any) -> T:
        slot = (
            [] if holds_its_owner(law) else _slot((method, digest_of(law), jnp.result_type(float)))
        )
        if not slot:
            slot.append(method(law))
        return slot[0]

    return functools.cached_property(functools.wraps(method)(recalled))
