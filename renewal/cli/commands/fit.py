"""`renewal fit`: from inspection readings to the shape and rate of gamma wear."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from renewal.cli import options
from renewal.cli.output import print_json, print_notes, results_json
from renewal.cli.study_text import SAMPLES
from renewal.display import picture

if TYPE_CHECKING:
    from renewal.models.fitting import Fit


def _hint(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=f"If the file is ambiguous: {text}")


def command(
    data: Annotated[
        str,
        typer.Argument(metavar="DATA", help="A CSV or .xlsx file, or the sample `simulated-wear`."),
    ],
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the fit as JSON, for a study's `wear.fit`."),
    ] = None,
    resolution: Annotated[
        float | None,
        typer.Option(metavar="STEP", help="The gauge's step: treat increments as censored."),
    ] = None,
    decreases: Annotated[
        str,
        typer.Option(metavar="REMEDY", help="For a falling level: refuse, replacement or skip."),
    ] = "refuse",
    confidence: Annotated[
        float, typer.Option(metavar="P", help="The level of the intervals.")
    ] = 0.95,
    time_unit: Annotated[
        str | None,
        typer.Option(metavar="UNIT", help="Count dates in hours, days (default), weeks, years."),
    ] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    layout: Annotated[str | None, _hint("FORM", "long, or units in rows or columns.")] = None,
    unit: Annotated[
        str | None, _hint("COLUMN", "the units, by a heading or a number from 1.")
    ] = None,
    time: Annotated[str | None, _hint("COLUMN", "the times or dates.")] = None,
    level: Annotated[str | None, _hint("COLUMN", "the levels of wear.")] = None,
    replaced: Annotated[str | None, _hint("COLUMN", "the marks of replacements.")] = None,
    decimal: Annotated[str | None, _hint("MARK", "point or comma.")] = None,
    dates: Annotated[str | None, _hint("ORDER", "day-first, month-first or year-first.")] = None,
    encoding: Annotated[str | None, _hint("NAME", "the text's encoding, as cp1250.")] = None,
    sheet: Annotated[str | None, _hint("NAME", "the sheet of a workbook.")] = None,
) -> None:
    """Fit gamma wear to inspection readings, and check whether it fits."""
    source = Path(data).expanduser()
    if not source.exists():
        source = SAMPLES.get(data.lower(), source)
    options.check_outputs([source], save=save, plot=plot)

    from renewal.models.fitting import fit

    fitted = fit(
        source,
        unit=unit,
        time=time,
        level=level,
        replaced=replaced,
        resolution=resolution,
        decreases=decreases,
        confidence=confidence,
        layout=layout,
        decimal=decimal,
        dates=dates,
        time_unit=time_unit,
        encoding=encoding,
        sheet=sheet,
    )
    if as_json:
        print_json(_document(fitted))
        print_notes(fitted.notes)
    else:
        # A unit's name may be in a script that the terminal cannot encode.
        code = sys.stdout.encoding or "utf-8"
        print(repr(fitted).encode(code, "replace").decode(code))
    if save:
        fitted.save(save)
    if plot:
        with picture(plot, size=(10, 4)) as figure:
            for kind, ax in zip(("paths", "probability"), figure.subplots(1, 2), strict=True):
                fitted.plot(kind, ax=ax)


def _document(fitted: "Fit") -> dict[str, Any]:
    results = results_json(fitted)
    for name, entry in results.items():
        entry["interval"] = fitted.interval(name)
    keys = "confidence covariance log_likelihood units increments resolution reading notes"
    return {"results": results} | {key: getattr(fitted, key) for key in keys.split()}
