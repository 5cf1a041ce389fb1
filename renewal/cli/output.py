"""What commands print. Results go to standard output, and all else to standard error."""

import json
import math
import os
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from shutil import get_terminal_size
from typing import TYPE_CHECKING, Any

import typer

from renewal.display import Table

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


def print_table(table: Table, *, keys: int = 1) -> None:
    """Print a table whole: cutting cells to the terminal's width would change numbers.

    A terminal that is too narrow gets it in parts, each with the first `keys` columns. If
    those would leave little room, each row takes a line of each part instead.
    """
    lines = [table.header, *table.rows]
    sizes = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
    room = get_terminal_size().columns + 2 if sys.stdout.isatty() else math.inf
    is_stacked, parts = sum(sizes) > room and sum(sizes[:keys]) > room / 2, [list(range(keys))]
    for at in range(keys, len(sizes)):
        if is_stacked if at == keys else sum(sizes[one] for one in [*parts[-1], at]) > room:
            parts.append([] if is_stacked else list(range(keys)))
        parts[-1].append(at)
    cells = ([[line[at] for at in part] for line in lines] for part in parts)
    texts = [str(Table(header, rows)).split("\n") for header, *rows in cells]
    if is_stacked:
        texts = [["\n      ".join(row) for row in zip(*texts, strict=True)]]
    for index, (header, *rows) in enumerate(texts):
        _print("\n" * bool(index) + header, bold=True)
        print_text(*rows)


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
    # Flags, paths and numbers stay whole, to be copied.
    whole: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    wrapper = textwrap.TextWrapper(get_terminal_size().columns, subsequent_indent="  ", **whole)
    return "\n".join(map(wrapper.fill, text.split("\n")))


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
