"""What programs need of the whole process. Settings that they change are put back."""

import os
import sys
import threading
from functools import cache
from typing import Any

import jax
import numpy as np

# Whether this process is a copy of one that had run programs. It lacks XLA's threads, so machine
# code would wait for them for ever.
is_forked = False


@cache
def begin() -> None:
    """Once, before the first program."""
    # glibc hands large blocks back to the system unless it has seen a larger one freed, up to
    # 32 MB, and new pages cost more than the work on them. Never touched, this takes no memory.
    np.empty(31 << 20, np.uint8)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def require_compiler() -> None:
    """Refuse where the compiler would hang."""
    if is_forked:
        raise RuntimeError(
            "this needs JAX's compiler, which does not survive a fork. Start processes "
            'with multiprocessing.get_context("spawn")'
        )


def _after_fork() -> None:
    global is_forked, one_blas_thread
    is_forked, one_blas_thread = True, _OneBlasThread()
    # JAX compiles single operations outside programs too, and tells its listeners first.
    jax.monitoring.register_scalar_listener(_refuse_to_lower)


def _refuse_to_lower(event: str, value: float, **_: Any) -> None:
    if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
        require_compiler()


class _OneBlasThread:
    """The matrices are small and the cores already in use, so more threads would only spin."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1 and "OPENBLAS_NUM_THREADS" not in os.environ:
                libraries = _libraries("scipy.linalg" in sys.modules)
                self._before = [(library, library.num_threads) for library in libraries]
                for library in libraries:
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._before and not self._users:
                library, threads = self._before.pop()
                library.set_num_threads(threads)


@cache
def _libraries(with_scipy: bool) -> list[Any]:
    """The loaded ones. SciPy brings its own, which JAX uses too."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


one_blas_thread = _OneBlasThread()
