"""Run independent tasks on this machine's cores or on a Dask cluster, with the same results."""

import importlib.util
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

import jax

from renewal._cores import cores
from renewal.errors import InputError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Enough to keep all threads busy behind one slow task, and few enough to bound the memory.
_TASKS_AHEAD_PER_THREAD = 24

# Work that ends within this time gains less from other threads than waking them costs.
_QUICK_SECONDS = 8e-4

_THREAD_NAME = "renewal-pool"
_quick: set[Hashable] = set()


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
        A `dask.distributed.Client` or an `Executor`. Without one, tasks run on threads.
    if_lost
        Stands in for a task that kills each worker that runs it. Without it, that is an error.
    """
    if client is None and _is_in_pool():
        # A task that waited for tasks of its own could leave no thread to run them.
        yield from map(function, tasks)
        return
    submit, threads, lost = _place(client, function)
    remaining = iter(tasks)
    running: deque[tuple[Task, Any]] = deque()
    try:
        while True:
            for task in islice(remaining, _TASKS_AHEAD_PER_THREAD * threads - len(running)):
                running.append((task, submit(task)))
            if not running:
                return
            task, future = running[0]
            try:
                outcome = future.result()
            except lost:
                # Dask blames every task on a dead worker. Run alone, an innocent one passes.
                for _, other in running:
                    other.exception()
                alone = submit(task)
                is_lost = isinstance(alone.exception(), lost)
                outcome = if_lost(task) if is_lost and if_lost else alone.result()
            running.popleft()
            yield outcome
    finally:
        for _, future in running:
            future.cancel()


def side_by_side(calls: Sequence[Callable[[], Outcome]], kind: Hashable = None) -> list[Outcome]:
    """Make the first call here, and the others on idle cores. What no core has begun is done here.

    Once the first call of a `kind` has been quick, no other core is asked again.
    """
    if kind in _quick:
        return [call() for call in calls]
    # Within a task they queue behind the other tasks, and so take idle cores only.
    role = "tasks" if _is_in_pool() else "helpers"
    futures = {at: _submit(partial(_with_x64, call), role) for at, call in enumerate(calls) if at}
    try:
        started = time.perf_counter()
        here = {0: calls[0]()}
        if kind is not None and time.perf_counter() - started < _QUICK_SECONDS:
            _quick.add(kind)
        here |= {at: calls[at]() for at in reversed(futures) if futures[at].cancel()}
        return [here[at] if at in here else futures[at].result() for at in range(len(calls))]
    finally:
        for future in futures.values():
            future.cancel()


@cache
def _pool(threads: int, role: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, f"{_THREAD_NAME}-{role}")


if hasattr(os, "register_at_fork"):
    # A copy of this process has the pools, but not their threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _submit(call: Callable[[], Outcome], role: str = "tasks") -> Future[Outcome]:
    # Tasks wait for Python's global lock at times, and a further thread then keeps the cores busy.
    threads = cores() + (role == "tasks" and cores() > 1)
    return _pool(threads, role).submit(copy_context().run, call)


def _is_in_pool() -> bool:
    return threading.current_thread().name.startswith(_THREAD_NAME)


def _with_x64(function: Callable[..., Outcome], *given: Any) -> Outcome:
    # For this call only: the worker may be running the user's other work too.
    with jax.enable_x64(True):
        return function(*given)


def _place(client: Any, function: Callable) -> tuple[Callable, int, tuple]:
    """How to submit a task, the number of threads, and the errors of a lost worker."""
    if isinstance(client, Executor | None):
        submit = _submit if client is None else client.submit
        return lambda task: submit(partial(_with_x64, function, task)), cores(), ()
    if not hasattr(client, "nthreads"):
        raise InputError(f"client = {client!r} must be a dask.distributed.Client")
    from distributed import KilledWorker

    from renewal._programs._sending import packed, run_packed

    _check_installed(client)
    threads, run = max(sum(client.nthreads().values()), 2), partial(run_packed, packed(function))
    return (
        lambda task: client.submit(partial(run, packed(task)), pure=False),
        threads,
        (KilledWorker,),
    )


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
