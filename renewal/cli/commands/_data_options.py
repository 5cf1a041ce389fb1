"""What `fit` and `forecast` share: their data, and the options that say what to do with them."""

import functools
import inspect
import os
import shlex
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from renewal import InputError
from renewal.cli.output import print_error, results_json, spread_json
from renewal.cli.study_text import SAMPLES
from renewal.files import expanded

if TYPE_CHECKING:
    from renewal.models.fitting import Fit


def valued(metavar: str, text: str) -> Any:
    """An option that takes a value."""
    return Option(metavar=metavar, help=text)


def hint(metavar: str, text: str) -> Any:
    """An option that settles how a file is read."""
    return valued(metavar, f"If the file is ambiguous: {text}")


Data = Annotated[
    str, Argument(metavar="DATA", help="A CSV or .xlsx file, or the sample `simulated-wear`.")
]
_Word = str | None


def _shared(
    process: Annotated[
        _Word, valued("NAME", "The wear: gamma (default) or inverse-gaussian.")
    ] = None,
    trend: Annotated[
        bool, Option("--trend", help="Wear speeds up or slows down with age.")
    ] = False,
    varying_units: Annotated[
        bool, Option("--varying-units", help="Each unit has its own rate.")
    ] = False,
    noise: Annotated[bool, Option("--noise", help="Readings have normal errors.")] = False,
    falling: Annotated[bool, Option("--falling", help="The measure declines with wear.")] = False,
    from_zero: Annotated[
        bool, Option("--from-zero", help="Every unit was at level 0 at time 0.")
    ] = False,
    profile: Annotated[_Word, valued("COLUMN", "The usage profiles: fit a shape for each.")] = None,
    resolution: Annotated[
        float | None, valued("STEP", "The gauge's step: treat increments as censored.")
    ] = None,
    decreases: Annotated[
        str, valued("REMEDY", "For a level that drops: refuse, replacement or skip.")
    ] = "refuse",
    confidence: Annotated[
        float | None, valued("P", "The level of the intervals. Default: 0.95.")
    ] = None,
    time_unit: Annotated[
        _Word, valued("UNIT", "Count time in hours, days, weeks or years.")
    ] = None,
    layout: Annotated[_Word, hint("FORM", "long, or units in rows or columns.")] = None,
    unit: Annotated[_Word, hint("COLUMN", "the units, by a heading or a number from 1.")] = None,
    time: Annotated[_Word, hint("COLUMN", "the times or dates.")] = None,
    level: Annotated[_Word, hint("COLUMN", "the levels of wear.")] = None,
    replaced: Annotated[_Word, hint("COLUMN", "the marks of replacements, or events.")] = None,
    decimal: Annotated[_Word, hint("MARK", "point or comma.")] = None,
    dates: Annotated[_Word, hint("ORDER", "day-first, month-first or year-first.")] = None,
    encoding: Annotated[_Word, hint("NAME", "the text's encoding, as cp1250.")] = None,
    sheet: Annotated[_Word, hint("NAME", "the sheet of a workbook.")] = None,
) -> None:
    """The options of both commands, which are keywords of the Python functions too."""


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared options as its `**keywords`, where they are not at their defaults.

    Where the data have several readings, it shows the line to run for each.
    """
    *own, _ = inspect.signature(command).parameters.values()
    every = [*own, *inspect.signature(_shared).parameters.values()]

    def changed(given: dict[str, Any]) -> dict[str, Any]:
        return {one.name: given[one.name] for one in every if given[one.name] != one.default}

    @functools.wraps(command)
    def asking(**given: Any) -> None:
        try:
            command(**changed(given))
        except InputError as error:
            if not (choices := getattr(error, "choices", None)):
                raise
            print_error(error.args[0])
            for meaning, keywords in choices:
                # Printed as it is, since a line that is wrapped cannot be pasted.
                line = _command_line(command.__module__.split(".")[-1], **changed(given | keywords))
                print(f"If {meaning}:\n    {line}", file=sys.stderr)
            raise Exit(2) from None

    asking.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
    asking.__annotations__ = command.__annotations__ | _shared.__annotations__
    return asking


def _command_line(command: str, data: str, **given: Any) -> str:
    words = ["renewal", command, f"./{data}" if data[0] == "-" else data]
    for name, value in given.items():
        flag = "--" + name.removeprefix("as_").replace("_", "-")
        words += [flag] if value is True else [flag, str(value)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def find_data(data: str) -> Path:
    """The file of that name, or else the sample."""
    source = expanded(data)
    return source if source.exists() else SAMPLES.get(data.lower(), source)


def fit_json(fitted: "Fit") -> dict[str, Any]:
    """The object that `fit --json` prints."""
    results = results_json(fitted)
    for name, entry in results.items():
        entry["interval"] = spread_json(fitted, name)["interval"]
    keys = "confidence covariance log_likelihood aic process law units increments failures"
    keys += " resolution new_level falling time_unit level_unit profiles candidates reading notes"
    return {"results": results} | {key: getattr(fitted, key) for key in keys.split()}
