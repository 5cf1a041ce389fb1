"""Time a call, and read a process's peak memory. Nothing here imports JAX."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

_MOST_CALLS = 200
# The first call waits for machine code, and the next settles the use of threads.
_FIRST_CALLS = 2


class Row(NamedTuple):
    """One measurement, with the columns of docs/benchmarks.md. What does not apply is None."""

    case: str  # if empty, that of its job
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
    from renewal._programs import compiled

    with compiled():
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


def apart(code: str, *arguments: str, **variables: str) -> Any:
    """Run code in a new process, and give the JSON of the last line that it prints."""
    line = [sys.executable, "-c", code, *arguments]
    ended = subprocess.run(line, env=os.environ | variables, capture_output=True, errors="replace")
    if ended.returncode:
        last_words = ended.stderr.strip().rpartition("\n")[2]
        raise ChildProcessError(last_words or f"exit status {ended.returncode}")
    return json.loads(ended.stdout.splitlines()[-1])


def peak_megabytes() -> float | None:
    """The most memory that this process has held, where the system tells."""
    if sys.platform == "linux":
        # Its resource usage would start from the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-6
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-6
    return None
