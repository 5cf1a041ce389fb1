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

import typer

from renewal import InputError
from renewal.cli.output import print_error, results_json
from renewal.cli.study_text import SAMPLES
from renewal.files import expanded

if TYPE_CHECKING:
    from renewal.models.fitting import Fit


def valued(metavar: str, text: str) -> Any:
    """An option that takes a value."""
    return typer.Option(metavar=metavar, help=text)


def hint(metavar: str, text: str) -> Any:
    """An option that settles how a file is read."""
    return valued(metavar, f"If the file is ambiguous: {text}")


Data = Annotated[
    str, typer.Argument(metavar="DATA", help="A CSV or .xlsx file, or the sample `simulated-wear`.")
]
Process = Annotated[str | None, valued("NAME", "The wear: gamma (default) or inverse-gaussian.")]
Trend = Annotated[bool, typer.Option("--trend", help="Wear speeds up or slows down with age.")]
VaryingUnits = Annotated[bool, typer.Option("--varying-units", help="Each unit has its own rate.")]
Noise = Annotated[bool, typer.Option("--noise", help="Readings have normal errors.")]
Falling = Annotated[bool, typer.Option("--falling", help="The measure declines with wear.")]
FromZero = Annotated[bool, typer.Option("--from-zero", help="Every unit was at level 0 at time 0.")]
Profile = Annotated[str | None, valued("COLUMN", "The usage profiles: fit a shape for each.")]
Resolution = Annotated[
    float | None, valued("STEP", "The gauge's step: treat increments as censored.")
]
Decreases = Annotated[str, valued("REMEDY", "For a level that drops: refuse, replacement or skip.")]
TimeUnit = Annotated[
    str | None, valued("UNIT", "Count dates in hours, days (default), weeks, years.")
]
Layout = Annotated[str | None, hint("FORM", "long, or units in rows or columns.")]
Unit = Annotated[str | None, hint("COLUMN", "the units, by a heading or a number from 1.")]
Time = Annotated[str | None, hint("COLUMN", "the times or dates.")]
Level = Annotated[str | None, hint("COLUMN", "the levels of wear.")]
Replaced = Annotated[str | None, hint("COLUMN", "the marks of replacements.")]
Decimal = Annotated[str | None, hint("MARK", "point or comma.")]
Dates = Annotated[str | None, hint("ORDER", "day-first, month-first or year-first.")]
Encoding = Annotated[str | None, hint("NAME", "the text's encoding, as cp1250.")]
Sheet = Annotated[str | None, hint("NAME", "the sheet of a workbook.")]


def asks(command: Callable[..., None]) -> Callable[..., None]:
    """Where the data have several readings, let a command show the line to run for each."""

    @functools.wraps(command)
    def asking(**given: Any) -> None:
        try:
            command(**given)
        except InputError as error:
            if not (choices := getattr(error, "choices", None)):
                raise
            print_error(error.args[0])
            for meaning, keywords in choices:
                # Printed as it is, since a line that is wrapped cannot be pasted.
                line = _command_line(command, given | keywords)
                print(f"If {meaning}:\n    {line}", file=sys.stderr)
            raise typer.Exit(2) from None

    return asking


def _command_line(command: Callable[..., None], given: dict[str, Any]) -> str:
    data = given["data"]
    words = [
        "renewal",
        command.__module__.rpartition(".")[2],
        f"./{data}" if data[0] == "-" else data,
    ]
    parameters = inspect.signature(command).parameters
    for name, value in given.items():
        if name != "data" and value != parameters[name].default:
            flag = "--" + name.removeprefix("as_").replace("_", "-")
            words += [flag] if value is True else [flag, str(value)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def find_data(data: str) -> Path:
    """The file of that name, or else the sample."""
    source = expanded(data)
    return source if source.exists() else SAMPLES.get(data.lower(), source)


def fit_json(fitted: "Fit") -> dict[str, Any]:
    """The object that `fit --json` prints."""
    import numpy as np

    results = results_json(fitted)
    for name, entry in results.items():
        entry["interval"] = np.stack(fitted.interval(name), axis=-1)
    keys = "confidence covariance log_likelihood aic process law units increments failures"
    keys += " resolution new_level falling time_unit level_unit profiles candidates reading notes"
    return {"results": results} | {key: getattr(fitted, key) for key in keys.split()}
