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
from renewal.cli.output import print_error, spread_json
from renewal.cli.study_text import SAMPLES, parse_value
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
        _Word, valued("NAME", "The wear: gamma (default), inverse-gaussian or wiener.")
    ] = None,
    law: Annotated[
        _Word, valued("NAME", "Fit lives: weibull, gamma, lognormal, exponential, or your own.")
    ] = None,
    covariate: Annotated[
        list[str] | None, valued("COLUMN", "A condition that scales the life. Repeatable.")
    ] = None,
    repairs: Annotated[
        _Word, valued("KIND", "Rows are repairs: as-new, minimal, last-run or whole-age.")
    ] = None,
    lower: Annotated[_Word, valued("COLUMN", "The ages at which units last worked.")] = None,
    upper: Annotated[_Word, valued("COLUMN", "The ages by which they had failed.")] = None,
    fix: Annotated[
        list[str] | None, valued("KEY=VALUE", "Hold a parameter at a value. Repeatable.")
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
    status: Annotated[_Word, hint("COLUMN", "whether each life ended in failure.")] = None,
    failed: Annotated[_Word, hint("A,B", "the values of the status that are failures.")] = None,
    entry: Annotated[_Word, hint("COLUMN", "the ages at which watching began.")] = None,
    count: Annotated[_Word, hint("COLUMN", "how many lives a row stands for.")] = None,
    installed: Annotated[_Word, hint("COLUMN", "the dates that ages count from.")] = None,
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
            keywords = changed(given)
            if "fix" in keywords:
                for one in (one for one in keywords["fix"] if "=" not in one):
                    raise InputError(f"--fix {one} must be KEY=VALUE, as in shape=2")
                pairs = (one.rpartition("=") for one in keywords["fix"])
                keywords["fix"] = {key.strip(): parse_value(text) for key, _, text in pairs}
            command(**keywords)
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
        flag = "--set" if name == "settings" else flag
        for one in value if isinstance(value, list) else [value]:
            words += [flag] if one is True else [flag, str(one)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def find_data(data: str) -> Path:
    """The file of that name, or else the sample."""
    source = expanded(data)
    return source if source.exists() else SAMPLES.get(data.lower(), source)


def with_intervals(found: Any) -> dict[str, Any]:
    """The value, the standard error and the interval of each result."""
    return {
        name: {"value": value, "error": error, "interval": spread_json(found, name)["interval"]}
        for name, (value, error) in found.items()
    }


def fit_json(fitted: "Fit") -> dict[str, Any]:
    """The object that `fit --json` prints."""
    keys = "confidence covariance log_likelihood aic process law units increments failures"
    keys += " covariates repairs fixed"
    keys += " resolution new_level falling time_unit level_unit profiles candidates reading notes"
    return {"results": with_intervals(fitted)} | {key: getattr(fitted, key) for key in keys.split()}
