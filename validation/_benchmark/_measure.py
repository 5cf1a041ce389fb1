"""Time a call, and read a process's peak memory. Nothing here imports JAX."""

import statistics
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

_MOST_CALLS = 200
# A program is interpreted twice, and compiled at its third call.
_FIRST_CALLS = 3


class Row(NamedTuple):
    """One measurement. What does not apply is None.

    Attributes
    ----------
    case, method, setting
        The problem, what solved it, and with which options.
    seconds
        The median time of a call after the first three.
    compile_seconds
        By how much those three took longer in all.
    megabytes
        The peak memory of the whole process up to here, compilation included.
    error
        Relative to max(1, |value|). For an optimum, the relative error of its keys.
    evaluations
        Of the model, in a search.
    """

    case: str
    method: str
    setting: str
    seconds: float
    compile_seconds: float | None = None
    megabytes: float | None = None
    error: float | None = None
    evaluations: int | None = None


class Timed(NamedTuple):
    """What a call returned, the extra time of its first calls, and the time of a later one."""

    value: Any
    extra: float
    seconds: float

    def row(self, case: str, method: str, setting: str = "", **more: Any) -> Row:
        """The row for these times, with this process's peak memory."""
        return Row(case, method, setting, self.seconds, self.extra, peak_megabytes(), **more)


def timed(call: Callable[[], Any], budget: float = 0.5) -> Timed:
    """Warm a call up, then repeat it for `budget` seconds. It must wait for its result."""
    values, firsts = zip(*(once(call) for _ in range(_FIRST_CALLS)), strict=True)
    later = [once(call)[1]]
    while sum(later) < budget and len(later) < _MOST_CALLS:
        later.append(once(call)[1])
    seconds = statistics.median(later)
    return Timed(values[0], max(sum(firsts) - _FIRST_CALLS * seconds, 0.0), seconds)


def once(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its wall-clock time."""
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def peak_megabytes() -> float | None:
    """The most memory that this process has held, where the system tells."""
    # Linux's resource usage starts from the parent's peak; this figure does not.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-6
    with suppress(ImportError):
        import resource

        return megabytes_of(resource.getrusage(resource.RUSAGE_SELF))
    return None


def megabytes_of(usage: Any) -> float:
    """The peak in a record of resource usage, which macOS gives in bytes and others in KiB."""
    return usage.ru_maxrss * (1e-6 if sys.platform == "darwin" else 1024e-6)
