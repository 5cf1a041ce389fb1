"""What commands print. Results go to standard output, and all else to standard error."""

import json
import math
import os
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import zip_longest
from shutil import get_terminal_size
from typing import TYPE_CHECKING, Any

import typer

from renewal.display import Table

if TYPE_CHECKING:
    from renewal import Results

# Text that is wrapped any narrower is harder to read than a line that overflows.
_LEAST_WIDTH = 30


def print_json(document: Mapping[str, Any]) -> None:
    """Print strict JSON: arrays become lists, infinity "inf" or "-inf", and NaN null."""
    print(json.dumps(_plain(document), allow_nan=False))


def results_json(results: "Results", spread: Any = None) -> dict[str, dict[str, Any]]:
    """The object under the "results" key. `spread` holds the intervals that a fit gives."""
    entries = {name: {"value": r.value, "error": r.error} for name, r in results.items()}
    for name, entry in entries.items():
        if spread is not None and name in spread:
            entry |= spread_json(spread, name)
    return entries


def spread_json(spread: Any, name: str) -> dict[str, Any]:
    """The uncertainty that a fit leaves in a result or in a key."""
    import numpy as np

    return {"standard_error": spread[name].error, "interval": np.stack(spread.interval(name), -1)}


def results_table(results: "Results", *, spread: Any = None, error_title: str = "error") -> Table:
    """The table of results, with any intervals from a fit."""
    from renewal._results import _results

    table = _results.results_table(results, error_title)
    places = (entry[:2] for entry in results._entries())
    return table if spread is None else with_intervals(table, places, spread)


def with_intervals(table: Table, places: Iterable[tuple[str, Any]], spread: Any) -> Table:
    """A table with the intervals of a fit. Each row has its place: a name and an index."""
    cells = (spread._interval_text(*place) if place[0] in spread else "" for place in places)
    rows = [[*row, cell] for row, cell in zip(table.rows, cells, strict=True)]
    return Table([*table.header, f"{spread.confidence:.0%} interval from the fit"], rows)


def explained(table: Table, results: "Results") -> Table:
    """A table of results with their meanings, on a terminal that is wide enough."""
    from renewal._results._results import with_meanings

    if not sys.stdout.isatty():
        return table
    wider = with_meanings(table, results)
    return wider if _width(wider) <= get_terminal_size().columns else table


def print_table(table: Table, *, keys: int = 1) -> None:
    """Print a table whole: cutting cells to the terminal's width would change numbers.

    A terminal that is too narrow gets it in parts, each with the first `keys` columns. If
    those would leave little room, they get a line of their own above each row.
    """
    width = get_terminal_size().columns if sys.stdout.isatty() else math.inf
    if _width(table) > width and (lines := _stacked(table, keys, width)):
        _print("\n".join(lines[:2]), bold=True)
        print("\n".join(lines[2:]))
        return
    parts = _folded(table, keys, int(width)) if _width(table) > width else [table]
    for index, part in enumerate(parts):
        header, _, body = str(part).partition("\n")
        _print("\n" * bool(index) + header, bold=True)
        print(body)


def print_text(*lines: str) -> None:
    """Print sentences, which a terminal gets wrapped between words."""
    print(_wrapped("\n".join(lines), sys.stdout))


def print_notes(notes: Iterable[str]) -> None:
    """Print remarks that belong beside the results."""
    for note in notes:
        _print(_wrapped(f"note: {note}", sys.stderr), fg="yellow", err=True)


def print_error(message: str) -> None:
    """Print why a command fails."""
    _print(_wrapped(f"error: {message}", sys.stderr), fg="red", err=True)


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar while the block runs, on a terminal only. It gives ``report(done, total)``."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _print(text: str, *, err: bool = False, **style: Any) -> None:
    """Styled on a terminal only."""
    is_plain = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    typer.secho(text, err=err, color=False if is_plain else None, **style)


def _wrapped(text: str, stream: Any) -> str:
    """A pipe keeps each message on one line, to be searched."""
    if not stream.isatty():
        return text
    width = get_terminal_size().columns
    return "\n".join("\n".join(_lines(line, width, "  ")) for line in text.split("\n"))


def _lines(text: str, width: int, indent: str = "") -> list[str]:
    # Flags, paths and numbers stay whole, to be copied.
    whole: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(text, max(width, _LEAST_WIDTH), subsequent_indent=indent, **whole) or [""]


def _width(table: Table) -> int:
    columns = zip(table.header, *table.rows, strict=True)
    return sum(max(map(len, column)) + 2 for column in columns) - 2


def _stacked(table: Table, keys: int, width: float) -> list[str]:
    names = Table(table.header[:keys], [row[:keys] for row in table.rows])
    values = Table(["    ", *table.header[keys:]], [["", *row[keys:]] for row in table.rows])
    if _width(names) <= width / 2 or _width(values) > width:
        return []
    pairs = zip(str(names).split("\n"), str(values).split("\n"), strict=True)
    return [line for pair in pairs for line in pair]


def _folded(table: Table, keys: int, width: int) -> Iterator[Table]:
    def part(columns: list[int]) -> Table:
        kept = [*range(keys), *columns]
        return Table(
            [table.header[at] for at in kept], [[row[at] for at in kept] for row in table.rows]
        )

    groups: list[list[int]] = [[]]
    for at in range(keys, len(table.header)):
        if groups[-1] and _width(part([*groups[-1], at])) > width:
            # An interval that does not say what it is of stays beside its value.
            is_tied = table.header[at].endswith("% interval") and len(groups[-1]) > 1
            groups.append([groups[-1].pop()] if is_tied else [])
        groups[-1].append(at)
    for header, rows in map(part, groups):
        # What is still too wide ends in a column of sentences.
        room = width - _width(Table([*header[:-1], ""], [[*row[:-1], ""] for row in rows]))
        cells = ([*([cell] for cell in row[:-1]), _lines(row[-1], room)] for row in rows)
        yield Table(header, [line for row in cells for line in zip_longest(*row, fillvalue="")])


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
