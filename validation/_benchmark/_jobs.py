"""Run each measurement in a new process, so that it compiles afresh and has its own memory."""

import json
import os
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from renewal.validation._benchmark._measure import Row


class Job(NamedTuple):
    """A generator of rows in this package, as "module.function", and its arguments."""

    function: str
    arguments: tuple[str | int | float, ...] = ()

    def __str__(self) -> str:
        return " ".join(map(str, [self.function.partition(".")[2], *self.arguments]))


def run_apart(job: Job) -> tuple[list[Row], str]:
    """The rows that a job finished, and why it failed, if it did."""
    environment = {**os.environ, "JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    environment["RENEWAL_CACHE"] = "off"
    with tempfile.TemporaryDirectory(prefix="renewal-benchmark-") as folder:
        # Rows travel in a file, because other libraries may print.
        path = Path(folder) / "rows.json"
        path.touch()
        ended = subprocess.run(
            [sys.executable, "-m", __name__, json.dumps(job), str(path)],
            env=environment | {"TMPDIR": folder},
            capture_output=True,
            text=True,
            errors="replace",
        )
        rows = [Row(*json.loads(line)) for line in path.read_text().splitlines()]
    return rows, last_words(ended.returncode, ended.stderr)


def last_words(status: int, errors: str) -> str:
    """Why a process failed; nothing if it did not."""
    return (errors.strip().splitlines() or [f"exit status {status}"])[-1] if status else ""


def _work(job: Job, path: Path) -> None:
    module, _, name = job.function.partition(".")
    function = getattr(import_module(f"{__package__}.{module}"), name)
    with path.open("w") as file:
        for row in function(*job.arguments):
            print(json.dumps(row), file=file, flush=True)


if __name__ == "__main__":
    _work(Job(*json.loads(sys.argv[1])), Path(sys.argv[2]))
