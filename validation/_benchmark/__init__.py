"""Time the solvers: against other libraries, against simulation, and as problems grow."""

import os
import platform
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from renewal import __version__
from renewal._cores import cores
from renewal.display import Table
from renewal.files import written_whole
from renewal.validation._benchmark._measure import Row, apart

FILES = ("benchmark.md", "benchmark.csv", "error-against-time.png")

_WORK = "import sys; from renewal.validation._benchmark._jobs import work; work(*sys.argv[1:])"
_AFRESH = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0", "RENEWAL_CACHE": "off"}


def benchmark(
    groups: Sequence[str], thorough: bool, folder: Path, progress: Callable[[int, int], None]
) -> tuple[dict[str, Any], dict[str, Table]]:
    """Run and save some groups. Gives the report and the tables. A failed job stops no other."""
    # Imported late, or the timed commands would import them too.
    from renewal._results._results import write_csv
    from renewal.validation._benchmark import _jobs, _peers

    started, jobs = time.perf_counter(), _jobs.jobs(thorough)
    work = [(group, number) for group in groups for number in range(len(jobs[group]))]
    rows: dict[str, list[Row]] = {group: [] for group in groups}
    notes, failures, libraries = [], [], ["jax", "numpy", "scipy"]
    for done, (group, number) in enumerate(work):
        progress(done, len(work))
        try:
            found = apart(_WORK, str(thorough), group, str(number), **_AFRESH)
            rows[group] += [Row(*cells) for cells in found]
        except ChildProcessError as error:
            failures.append(f"{group}, {jobs[group][number][0]}: {error}")
    if "peers" in groups:
        libraries += [name for name in _peers.PEERS if name in _peers.found()]
        if absent := ", ".join(name for name in _peers.PEERS if name not in libraries):
            notes.append(f'Skipped, as not installed: {absent}. Run: pip install ".[peers]"')
    if flags := os.environ.get("XLA_FLAGS"):
        notes.append(f"XLA_FLAGS is set, which changes the times: {flags}")
    seconds, machine = time.perf_counter() - started, _machine(libraries)

    shown = rows | ({"peers": _peers.quickest(rows["peers"])} if "peers" in rows else {})
    tables = {group: table(some) for group, some in shown.items() if some}
    page = [f"Measured on {machine}, in {seconds:.0f} s.", *notes]
    page += [f"Failed: {failure}" for failure in failures]
    for group, (header, lines) in tables.items():
        cells = (f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *lines])
        page += [f"## {group}", "\n".join(cells)]
    with written_whole(folder / FILES[0]) as draft:
        draft.write_text("\n\n".join(page) + "\n", encoding="utf-8")
    columns = zip(*((group, *row) for group in rows for row in rows[group]), strict=True)
    write_csv(folder / FILES[1], dict(zip(("group", *Row._fields), columns, strict=False)))
    if rows.get("peers"):
        _peers.plot(rows["peers"], folder / FILES[2])
    records = {group: [row._asdict() for row in some] for group, some in rows.items()}
    report = {"groups": records, "machine": machine, "notes": notes, "failures": failures}
    return report | {"folder": str(folder), "seconds": seconds}, tables


def table(rows: list[Row]) -> Table:
    """The columns that some row fills. A ratio is to the time of the case's first row."""
    firsts = {row.case: row for row in reversed(rows)}
    columns: dict[str, Callable[[Row], Any]] = {
        "case": lambda row: row.case,
        "method": lambda row: ", ".join(filter(None, [row.method, row.setting])),
        "time": lambda row: _duration(row.seconds),
        "ratio": lambda row: (
            row is not (one := firsts[row.case]) and _short(row.seconds / one.seconds)
        ),
        "evaluations": lambda row: row.evaluations and str(row.evaluations),
        "error": lambda row: row.error is not None and f"{row.error:.1e}".replace("e-0", "e-"),
        "compile": lambda row: row.compile_seconds is not None and f"{row.compile_seconds:.1f} s",
        "peak memory": lambda row: row.megabytes and f"{row.megabytes:,.0f} MB",
    }
    header = [title for title, cell in columns.items() if any(map(cell, rows))]
    return Table(header, [[columns[title](row) or "" for title in header] for row in rows])


def _duration(seconds: float) -> str:
    return f"{_short(seconds)} s" if seconds >= 1 else f"{_short(1e3 * seconds)} ms"


def _short(number: float) -> str:
    return f"{number:,.0f}" if number >= 9.95 else f"{number:#.2g}"


def _machine(libraries: Sequence[str]) -> str:
    processor, listing = platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and "model name" in (text := listing.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip(": \t")
    versions = ", ".join(f"{name} {version(name)}" for name in libraries)
    return (
        f"{cores()} cores of {processor}, {platform.system()}, Python {platform.python_version()}, "
        f"renewal {__version__}, {versions}"
    )
