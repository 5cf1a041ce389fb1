"""What commands print. Results go to standard output, and all else to standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich.console import Console

from renewal.display import Table, format_value

if TYPE_CHECKING:
    from renewal import Results


def print_json(document: Mapping[str, Any]) -> None:
    """Print strict JSON: arrays become lists, infinity "inf" or "-inf", and NaN null."""
    print(json.dumps(_plain(document), allow_nan=False))


def results_json(results: "Results", spread: Any = None) -> dict[str, dict[str, Any]]:
    """The object under the "results" key. `spread` holds the intervals that a fit gives."""
    entries = {name: {"value": r.value, "error": r.error} for name, r in results.items()}
    for name, entry in entries.items():
        if spread is not None and name in spread:
            import numpy as np

            interval = np.stack(spread.interval(name), axis=-1)
            entry |= {"standard_error": spread[name].error, "interval": interval}
    return entries


def results_table(results: "Results", *, spread: Any = None, error_title: str = "error") -> Table:
    """The table of results, with any intervals from a fit."""
    import numpy as np

    from renewal._results import _results

    table = _results.results_table(results, error_title)
    if spread is None:
        return table
    rows = []
    for row, (name, index, _, _) in zip(table.rows, results._entries(), strict=True):
        interval = ""
        if name in spread:
            error = np.asarray(spread[name].error)[index]
            ends = (format_value(np.asarray(end)[index], error) for end in spread.interval(name))
            interval = " to ".join(ends)
        rows.append([*row, interval])
    return Table([*table.header, f"{spread.confidence:.0%} interval from the fit"], rows)


def explained(table: Table, results: "Results") -> Table:
    """A table of results with their meanings, on a terminal that is wide enough."""
    from renewal._results._results import with_meanings

    if not sys.stdout.isatty():
        return table
    wider = with_meanings(table, results)
    return wider if max(map(len, str(wider).split("\n"))) <= Console().width else table


def print_table(table: Table) -> None:
    """Print a table whole: cutting cells to the terminal's width would change numbers."""
    header, _, body = str(table).partition("\n")
    _print(header, style="bold")
    print(body)


def print_notes(notes: Iterable[str]) -> None:
    """Print remarks that belong beside the results."""
    for note in notes:
        _print(f"note: {note}", style="yellow", stderr=True)


def print_error(message: str) -> None:
    """Print why a command fails."""
    _print(f"error: {message}", style="red", stderr=True)


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar while the block runs, on a terminal only. It gives ``report(done, total)``."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _print(text: str, *, style: str, stderr: bool = False) -> None:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    console.print(text.encode(console.encoding, "replace").decode(console.encoding), style=style)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
