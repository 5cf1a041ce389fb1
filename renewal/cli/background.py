"""Processes for work that holds Python's global lock, as tracing and interpreting do."""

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

# Each takes 200 MB.
_MOST_PROCESSES = 4


@contextmanager
def background(module: str, count: int) -> Iterator[Executor | None]:
    """Up to so many processes that have imported a module, or None where threads must do."""
    pool = None
    # A copy of this process is safe only before JAX has computed, which starts its threads.
    if sys.platform == "linux" and "jax" not in sys.modules and count and cores() > 1:
        import_module(module)
        # It fails on a system without semaphores.
        with suppress(OSError, NotImplementedError):
            context = multiprocessing.get_context("fork")
            pool = ProcessPoolExecutor(min(count, _MOST_PROCESSES), context, _begin)
            pool.submit(int)
    try:
        yield pool
    finally:
        if pool:
            pool.shutdown(wait=False, cancel_futures=True)


def _begin() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
