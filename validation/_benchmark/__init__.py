"""Time the solvers: against other libraries, against simulation, and as problems grow.

This process only starts the jobs and lays out their rows. It never imports JAX.
"""

import csv
import os
import platform
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from renewal import InputError, __version__
from renewal.display import Table
from renewal.files import check_writable, written_whole
from renewal.validation._benchmark._measure import Row

_FILES = ("benchmark.md", "benchmark.csv", "error-against-time.png")


class Report(NamedTuple):
    """The rows of each group, the tables by title, and what was skipped or failed."""

    rows: dict[str, list[Row]]
    tables: dict[str, Table]
    machine: str
    seconds: float
    notes: list[str]
    failures: list[str]

    def save(self, folder: Path) -> None:
        """Write the tables as Markdown, every row as CSV, and the plot if its group ran."""
        from renewal.validation._benchmark._plot import plot_peers
        from renewal.validation._benchmark._tables import markdown

        page, sheet, plot = (folder / name for name in _FILES)
        parts = [f"Measured on {self.machine}, in {self.seconds:.0f} s."]
        parts += [f"## {title}\n\n{markdown(table)}" for title, table in self.tables.items()]
        parts += [*self.notes, *(f"Failed: {failure}" for failure in self.failures)]
        with written_whole(page) as draft:
            draft.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
        with written_whole(sheet) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            lines = [(group, *row) for group, rows in self.rows.items() for row in rows]
            csv.writer(file).writerows([("group", *Row._fields), *lines])
        if self.rows.get("peers"):
            plot_peers(self.rows["peers"], plot)


def benchmark(
    only: Sequence[str] | None = None,
    *,
    thorough: bool = False,
    folder: Path | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Report:
    """Run some groups, by default all, one job at a time, and save the report in `folder`.

    A job that fails is listed in `Report.failures`. It costs its own rows, and no others.
    """
    # Imported late, because each job's process runs `_jobs` as its main module.
    from renewal.validation._benchmark import _groups, _jobs

    started, known = time.perf_counter(), _groups.groups(thorough)
    for name in only or ():
        if name not in known:
            raise InputError.unknown("group", name, known)
    groups = {name: group for name, group in known.items() if name in (only or known)}
    if folder is not None:
        _prepare(folder)
    jobs = list(dict.fromkeys(job for group in groups.values() for job in group.jobs))
    found, failed = {}, {}
    for done, job in enumerate(jobs):
        progress(done, len(jobs))
        found[job], reason = _jobs.run_apart(job)
        if reason:
            failed[job] = f"{job}: {reason}"

    rows, notes = {}, []
    tables: dict[str, Table] = {}
    for name, group in groups.items():
        rows[name] = [row for job in group.jobs for row in found[job]]
        if name == "growth" and failed.keys() & group.jobs:
            notes.append("The table of growth is left out, because it lacks half of a pair.")
        else:
            tables.update(group.tables(rows[name]))
    libraries = ["jax", "numpy", "scipy"]
    if "peers" in groups:
        absent = _groups.absent_peers()
        libraries += [name for name in _groups.PEERS if name not in absent]
        if absent:
            notes.append(
                f"Skipped, as not installed: {', '.join(absent)}. "
                'In the project\'s folder, run: pip install ".[peers]"'
            )
    if flags := os.environ.get("XLA_FLAGS"):
        notes.append(f"XLA_FLAGS is set, which changes the times: {flags}")
    seconds = time.perf_counter() - started
    report = Report(rows, tables, _machine(libraries), seconds, notes, list(failed.values()))
    if folder is not None:
        report.save(folder)
    return report


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for name in _FILES:
        check_writable(folder / name)


def _machine(libraries: Sequence[str]) -> str:
    processor, listing = platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and "model name" in (text := listing.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip(": \t")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = ", ".join(f"{name} {version(name)}" for name in libraries)
    return (
        f"{cores} cores of {processor}, {platform.system()}, Python {platform.python_version()}, "
        f"renewal {__version__}, {versions}"
    )
