"""A command's workers: a Dask cluster, or processes for work that holds Python's global lock."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import renewal
from renewal import InputError
from renewal._cores import cores
from renewal.cli.output import print_notes

_SECONDS_TO_CONNECT = 4
_MOST_WORKERS_PER_CORE = 4
# Each takes 200 MB.
_MOST_PROCESSES = 4


@contextmanager
def dask_client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client for the block, or None without either option, in which case Dask is not needed."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("give --workers for a local cluster or --scheduler for yours, not both")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler needs an address of the form tcp://HOST:PORT")
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--workers and --scheduler need Dask. In the project's folder, run: "
            'pip install ".[dask]"'
        ) from None
    # Dask logs tracebacks for faults that it recovers from, or that are reported here.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if workers is not None:
        with local_cluster(workers) as cluster, distributed.Client(cluster) as client:
            yield client
        return
    try:
        client = distributed.Client(scheduler, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {scheduler}: cannot reach a Dask scheduler there ({error}). "
            "Check that it is running, and that the address has the form tcp://HOST:PORT"
        ) from None
    with client:
        if not client.nthreads():
            print_notes([f"the scheduler at {scheduler} has no workers yet; waiting for one"])
        yield client


def local_cluster(workers: int) -> Any:
    """Processes of one thread each, with every port on the loopback interface."""
    from distributed import LocalCluster

    if workers > (most := _MOST_WORKERS_PER_CORE * max(cores(), 2)):
        raise InputError(f"--workers {workers} must be at most {most} on this machine")
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        # Compiled programs cannot be spilled, so a worker paused for memory would never go on.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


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


@contextmanager
def solving_ahead(is_own_code: bool) -> Iterator[Callable[..., None]]:
    """A function like `solve` that only leaves its traces on disk, from another process.

    A command that will need them later then finds them. A user's code is never found so.
    """
    with background("renewal._solving._solve", int(not is_own_code)) as pool:

        def begin(model: Any, **settings: Any) -> None:
            if pool is not None:
                pool.submit(renewal.solve, model, strict=False, **settings)

        yield begin


def _begin() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
