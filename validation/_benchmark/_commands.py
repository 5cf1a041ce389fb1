"""Time commands as whole processes. Nothing here imports JAX, whose memory they would inherit."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from renewal.validation._benchmark._jobs import last_words
from renewal.validation._benchmark._measure import Row, megabytes_of

_NAMES = {"degradation": "Model I", "age": "Model II"}
_READINGS_PER_UNIT = 100


def solving(repair: str) -> Iterator[Row]:
    """The first `solve` of the shipped example, and a repeat."""
    with tempfile.TemporaryDirectory() as cache:
        for setting in ("empty cache", "warm cache"):
            ran = _run(cache, "solve", "imperfect-repair", "--set", f"repair={repair}")
            yield Row(_NAMES[repair], "renewal solve", setting, ran[0], megabytes=ran[1])


def sweeping(repair: str, *counts: int) -> Iterator[Row]:
    """For each count, a sweep over that many thresholds, run twice."""
    with tempfile.TemporaryDirectory() as cache:
        for count in counts:
            over = ("--set", f"repair={repair}", "--over", f"threshold=0.1:10:{count}")
            (first, _), (seconds, memory) = (
                _run(cache, "sweep", "imperfect-repair", *over) for _ in range(2)
            )
            case, extra = f"{_NAMES[repair]}, {count} thresholds", max(first - seconds, 0.0)
            yield Row(case, "renewal sweep", "warm cache", seconds, extra, memory)


def fitting(*counts: int) -> Iterator[Row]:
    """For each count, a file of that many simulated readings at uneven times."""
    with tempfile.TemporaryDirectory() as folder:
        for count in counts:
            _write_readings(path := Path(folder) / "readings.csv", count)
            seconds, memory = _run(folder, "fit", str(path))
            yield Row(f"{count:,} readings", "renewal fit", "CSV", seconds, megabytes=memory)


def _write_readings(path: Path, count: int) -> None:
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("unit,time,level\n")
        for unit in range(count // _READINGS_PER_UNIT):
            gaps = random.uniform(1, 3, _READINGS_PER_UNIT)
            pairs = np.cumsum([gaps, random.gamma(1.5 * gaps, 1 / 3)], axis=1).T.tolist()
            file.writelines(f"u{unit},{at:.4f},{level:.9f}\n" for at, level in pairs)


def _run(cache: str, *arguments: str) -> tuple[float, float | None]:
    """The seconds and peak megabytes of one command."""
    started, memory = time.perf_counter(), None
    with subprocess.Popen(
        [sys.executable, "-m", "renewal.cli", *arguments, "--json"],
        env={**os.environ, "RENEWAL_CACHE": "on", "RENEWAL_CACHE_DIR": cache},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
    ) as process:
        errors = process.stderr.read() if process.stderr else ""
        if hasattr(os, "wait4"):
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode, memory = os.waitstatus_to_exitcode(status), megabytes_of(usage)
    seconds = time.perf_counter() - started
    if reason := last_words(process.returncode, errors):
        raise ChildProcessError(f"renewal {arguments[0]}: {reason}")
    return seconds, memory
