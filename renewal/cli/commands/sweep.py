"""`renewal sweep`: a study's results at every combination of some keys' values."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from renewal import InputError, ToleranceError
from renewal._cores import cores
from renewal._sweeps import POINTS_TO_COMPILE, check_size
from renewal.cli import cache, options, output
from renewal.cli.cluster import background, dask_client
from renewal.cli.study_text import split_setting

if TYPE_CHECKING:
    from renewal import Sweep

_FORM = "KEY=FIRST:LAST:COUNT or KEY=A,B,C"
# These are interpreted, which threads cannot do side by side. More points get machine code.
_POINTS_FOR_PROCESSES = range(10, POINTS_TO_COMPILE)

Over = Annotated[
    list[str],
    typer.Option(
        "--over",
        metavar="KEY=FIRST:LAST:COUNT",
        help="Evenly spaced values of a key, or a list as in `repair=degradation,age`. Repeatable.",
    ),
]
Resume = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Keep finished points in this file, and go on from it."),
]


def command(
    source: options.Study,
    over: Over,
    settings: options.Set = None,
    load: options.Load = None,
    tol: options.Tol = None,
    rtol: options.Rtol = None,
    names: options.ResultNames = None,
    csv: options.Csv = None,
    plot: options.Plot = None,
    resume: Resume = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Solve a study at every combination of some keys' values."""
    cache.compile_quickly(runs_often=True)
    axes = _parse_axes(over)
    is_plain = not (load or resume or workers or scheduler is not None)
    is_shared = is_plain and math.prod(map(len, axes.values())) in _POINTS_FOR_PROCESSES
    with background("renewal._sweeps._sweep", cores() if is_shared else 0) as processes:
        from renewal import sweep
        from renewal._results._charts import check_drawable
        from renewal._sweeps._result import remarks
        from renewal.cli.studies import load_study

        study = load_study(source, settings, load)
        options.check_outputs(study.inputs, csv=csv, plot=plot, resume=resume)
        if plot is not None:
            check_drawable(axes)
        with (
            dask_client(workers, scheduler) as client,
            output.progress("solving") as report,
            study.levels.explaining(),
        ):
            found = sweep(
                study.model,
                {key: study.levels.to_wear(key, values) for key, values in axes.items()},
                tol=tol,
                rtol=rtol,
                results=options.distinct(names),
                client=client or processes,
                resume=resume,
                progress=report,
            )
    found = study.levels.shown(found)
    # Files first: a reader that closes the pipe early, as `head` does, ends the command.
    if csv is not None:
        found.to_csv(csv)
    if plot is not None and found.results:
        found._save_plot(plot)
    if as_json:
        output.print_json({"points": _points_json(found), "notes": [*found.notes, *study.notes]})
    else:
        table = found._table()
        output.print_table(table, keys=len(axes) + (table.header[len(axes)] == "time"))
    output.print_notes([*remarks(found), *study.notes])
    if found.failures:
        raise ToleranceError(f"{len(found.failures)} of {math.prod(found.shape)} points failed")


def _parse_axes(over: list[str]) -> dict[str, Any]:
    axes = {}
    for setting in over:
        key, text = split_setting("--over", setting, _FORM)
        if key in axes:
            raise InputError(f"--over {key} is given twice")
        axes[key] = _parse_span(setting, text) if ":" in text else _parse_list(text)
    return axes


def _parse_span(setting: str, text: str) -> Any:
    import numpy as np

    try:
        first, last, count = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--over {setting} must have the form {_FORM}") from None
    if not math.isfinite(last - first):
        raise InputError(f"--over {setting}: FIRST and LAST must be finite numbers")
    if not (count.is_integer() and count >= 1):
        raise InputError(
            f"--over {setting}: COUNT must be a whole number, at least 1. It counts the values, "
            "and is not a step"
        )
    check_size([int(count)])
    # Rounded, so that 0:1:11 gives 0.3 as one would type it, not 0.30000000000000004.
    inner = [float(f"{value:.15g}") for value in np.linspace(first, last, int(count))[1:-1]]
    return [first, *inner, last][: int(count)]


def _parse_list(text: str) -> list[Any]:
    words = [word.strip(" \"'") for word in text.strip("[]").split(",")]
    try:
        return [float(word) for word in words]
    except ValueError:
        return words


def _points_json(sweep: "Sweep") -> list[dict[str, Any]]:
    import numpy as np

    points = []
    for index in np.ndindex(sweep.shape):
        results = {
            name: {"value": value[index], "error": error[index]}
            for name, (value, error) in sweep.results.items()
            if not np.isnan(error[index]).all()
        }
        failure = {"failure": sweep.failures[index]} if index in sweep.failures else {}
        points.append({"at": sweep.point(index), "results": results} | failure)
    return points
