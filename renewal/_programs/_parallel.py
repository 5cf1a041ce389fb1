"""Run independent tasks on this machine's cores or on a Dask cluster, with the same results."""

import importlib.util
import operator
import os
import time
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

import jax

from renewal._programs import QUICK_SECONDS
from renewal.errors import InputError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Enough to keep all threads busy behind one slow task, and few enough to bound the memory.
_TASKS_AHEAD_PER_THREAD = 8

_was_quick: dict[Hashable, bool] = {}


def map_tasks(
    function: Callable[[Task], Outcome],
    tasks: Iterable[Task],
    *,
    client: Any = None,
    if_lost: Callable[[Task], Outcome] | None = None,
) -> Generator[Outcome, None, None]:
    """Yield ``function(task)`` for each task in order, computing a bounded number ahead.

    Parameters
    ----------
    client
        A `dask.distributed.Client`. Without one, tasks run on a thread for each core.
    if_lost
        Stands in for a task that kills each worker that runs it. Without it, that is an error.
    """
    remaining = iter(tasks)
    running: deque[tuple[Task, Any]] = deque()
    with ExitStack() as stack:
        executor = _threads() if client is None else _cluster(client)
        submit, threads, lost = stack.enter_context(executor)
        try:
            while True:
                for task in islice(remaining, _TASKS_AHEAD_PER_THREAD * threads - len(running)):
                    running.append((task, submit(partial(_with_x64, function, task))))
                if not running:
                    return
                task, future = running[0]
                try:
                    outcome = future.result()
                except lost:
                    # Dask blames every task on a dead worker. Run alone, an innocent one passes.
                    for _, other in running:
                        other.exception()
                    alone = submit(partial(_with_x64, function, task))
                    is_lost = isinstance(alone.exception(), lost)
                    outcome = if_lost(task) if is_lost and if_lost else alone.result()
                running.popleft()
                yield outcome
        finally:
            for _, future in running:
                future.cancel()


def side_by_side(calls: Sequence[Callable[[], Outcome]], kind: Hashable = None) -> list[Outcome]:
    """Make the first call here, and the others on idle cores. What no core has begun is done here.

    If the first call of this `kind` was quick the last time, no other core is asked.
    """
    shared = [] if _was_quick.get(kind) else calls[1:]
    run = partial(_with_x64, operator.call)
    pending = {call: _helpers().submit(copy_context().run, run, call) for call in shared}
    try:
        started = time.perf_counter()
        outcomes = {calls[0]: calls[0]()}
        _was_quick[kind] = kind is not None and time.perf_counter() - started < QUICK_SECONDS
        for call in calls[:0:-1]:
            if call not in pending or pending[call].cancel():
                outcomes[call] = call()
        return [outcomes[call] if call in outcomes else pending[call].result() for call in calls]
    finally:
        for future in pending.values():
            future.cancel()


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, _cores() - 1), "renewal-helper")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _with_x64(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    # For this call only: the worker may be running the user's other work too.
    with jax.enable_x64(True):
        return function(task)


@contextmanager
def _threads() -> Iterator[tuple[Callable, int, tuple]]:
    pool = ThreadPoolExecutor(_cores())
    try:
        yield lambda call: pool.submit(copy_context().run, call), _cores(), ()
    finally:
        # Ctrl-C should not wait for a compilation to end.
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _cluster(client: Any) -> Iterator[tuple[Callable, int, tuple]]:
    if not hasattr(client, "nthreads"):
        raise InputError(f"client = {client!r} must be a dask.distributed.Client")
    from distributed import KilledWorker

    _check_installed(client)
    threads = max(sum(client.nthreads().values()), 2)
    yield partial(client.submit, pure=False), threads, (KilledWorker,)


def _check_installed(client: Any) -> None:
    """Dask unpickles tasks on the scheduler too, and its own error names neither place nor cure."""
    has_it = partial(importlib.util.find_spec, "renewal")
    places = {"the scheduler": client.run_on_scheduler(has_it)}
    places |= {f"the worker {address}": found for address, found in client.run(has_it).items()}
    if lacking := [place for place, found in places.items() if found is None]:
        raise InputError(
            f"renewal is not installed on {', '.join(lacking)}. The scheduler and every worker "
            'need the same version as here: run pip install ".[dask]" in a clone there'
        )
