"""Notice that code or a value that a trace rests on has changed."""

import gc
import os
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

from renewal._programs._reach import Reach

# Tracing holds Python's global lock, so threads gain nothing by doing it at once. In turn, they
# share the traces of inner functions.
_lock = threading.RLock()
_watches: dict[tuple[int, ...], "Watch"] = {}
_recent: deque["Watch"] = deque(maxlen=12)


class Watch:
    """Some roots, and the `Reach` that stands for their present version."""

    def __init__(self, roots: list[Any]) -> None:
        self._roots = roots
        self._version = self._latest = Reach(roots)

    @classmethod
    def of(cls, roots: Iterable[Any]) -> "Watch":
        """The one that all programs share."""
        distinct = {id(root): root for root in roots}
        with _lock:
            if (key := tuple(distinct)) not in _watches:
                _watches[key] = cls(list(distinct.values()))
            if (watch := _watches[key]) in _recent:
                _recent.remove(watch)
            _recent.append(watch)
        return watch

    def version(self) -> Reach:
        """The same object for as long as nothing changes."""
        if not self._latest.holds():
            with _lock:
                if self._has_changed():
                    self._version = self._latest
                    # JAX keeps the traces of inner functions, the user's own among them.
                    jax.clear_caches()
        return self._version

    def _has_changed(self) -> bool:
        if (before := self._latest).holds():
            return False
        self._latest = now = Reach(self._roots)
        return (now.digest, now.unknown) != (before.digest, before.unknown)


@contextmanager
def tracing() -> Iterator[None]:
    """What code changes while it is traced, such as a count of its calls, makes no new version.

    Python's collector of cycles is off meanwhile, since it would take a quarter of the time.
    """
    with _lock:
        for watch in (watches := list(_recent)):
            watch.version()
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            # JAX sets this by itself within a derivative, and would then reuse no earlier trace.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                yield
        finally:
            if was_enabled:
                gc.enable()
            for watch in watches:
                watch._has_changed()


def _unlock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)
