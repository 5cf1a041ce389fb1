"""What `fit` and `forecast` share: their data, and the options that say what to do with them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from renewal.cli.output import results_json
from renewal.cli.study_text import SAMPLES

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


def find_data(data: str) -> Path:
    """The file of that name, or else the sample."""
    source = Path(data).expanduser()
    return source if source.exists() else SAMPLES.get(data.lower(), source)


def fit_json(fitted: "Fit") -> dict[str, Any]:
    """The object that `fit --json` prints."""
    import numpy as np

    results = results_json(fitted)
    for name, entry in results.items():
        entry["interval"] = np.stack(fitted.interval(name), axis=-1)
    keys = "confidence covariance log_likelihood aic process law units increments failures"
    keys += " resolution new_level profiles candidates reading notes"
    return {"results": results} | {key: getattr(fitted, key) for key in keys.split()}
