"""Remember what a function found for an object that cannot be hashed, while that is alive."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

Found = TypeVar("Found")

# In lower case and outside any closure, so that `_reach` does not take a new entry for new code.
_remembered: dict[tuple[Callable, int], Any] = {}


def by_identity(function: Callable[[Any], Found]) -> Callable[[Any], Found]:
    """Call a function once for each object, which must never change."""

    @functools.wraps(function)
    def remembering(value: Any) -> Found:
        if (key := (function, id(value))) not in _remembered:
            _remembered[key] = function(value)
            weakref.finalize(value, _remembered.pop, key, None)
        return _remembered[key]

    return remembering
