"""Processes for NumPy work that is to run beside a solve.

Tracing holds Python's global lock, so threads would leave cores idle for seconds at a time.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module

from renewal._cores import cores

# The solve is the longer chain of work, so it goes first.
_NICENESS = 5
# Each takes 200 MB.
_MOST_PROCESSES = 4


@contextmanager
def background(module: str) -> Iterator[Executor | None]:
    """Processes that have begun to import a module, or None where threads must do."""
    pool = None
    # A copy of this process is safe only before JAX has started its threads.
    if sys.platform == "linux" and "jax" not in sys.modules:
        count = min(cores() // 2, _MOST_PROCESSES)
        # It fails on one core, and on a system without semaphores.
        with suppress(OSError, ValueError, NotImplementedError):
            pool = ProcessPoolExecutor(
                count, multiprocessing.get_context("fork"), _begin, (module,)
            )
            pool.submit(int)
    try:
        yield pool
    finally:
        if pool:
            pool.shutdown(wait=False, cancel_futures=True)


def _begin(module: str) -> None:
    os.nice(_NICENESS)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    import_module(module)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
