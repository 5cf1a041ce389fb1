"""`renewal solve`: the results of one study, with error estimates."""

import sys
from shutil import get_terminal_size
from typing import Annotated, Any

import typer

from renewal import ToleranceError
from renewal.cli import options, output
from renewal.display import Table

Gradient = Annotated[
    list[str] | None,
    typer.Option("--gradient", metavar="KEY", help="Differentiate in this key. Repeatable."),
]


def command(
    source: options.Study,
    settings: options.Set = None,
    load: options.Load = None,
    tol: options.Tol = None,
    rtol: options.Rtol = None,
    names: options.ResultNames = None,
    gradient: Gradient = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Compute a study's results, each with an estimate of its error."""
    from renewal import solve
    from renewal._results._results import with_meanings
    from renewal._solving._gradient import check_differentiable
    from renewal._solving._gradient import gradient as differentiate
    from renewal.cli.studies import load_study

    study = load_study(source, settings, load)
    keys = options.distinct(gradient) or []
    for key in keys:
        check_differentiable(study.model, key)
    options.check_outputs(study.inputs, plot=plot)

    missed = None
    with output.progress("solving"):
        try:
            solution = solve(study.model, tol=tol, rtol=rtol, results=options.distinct(names))
        except ToleranceError as error:
            missed, solution = error, error.solution
        slopes = {
            key: {name: (study.levels.sign(key) * one.value, one.error) for name, one in by.items()}
            for key, by in differentiate(solution, keys).items()
        }
        spread = None if study.fit is None else study.fit.intervals(solution)

    notes = [*solution.notes, *study.notes]
    if solution.sampled:
        notes.append(f"sampled, so the error is a standard error: {', '.join(solution.sampled)}")
    if as_json:
        results = output.results_json(solution, spread)
        for name in solution if keys else ():
            results[name]["gradient"] = {key: slopes[key][name][0] for key in keys}
            results[name]["gradient_error"] = {key: slopes[key][name][1] for key in keys}
        for mark in ("sampled", "rough"):
            for name in getattr(solution, mark):
                results[name][mark] = True
        document = {"results": results, "converged": missed is None, "notes": notes}
        output.print_json(document | ({} if spread is None else {"confidence": spread.confidence}))
    else:
        table = output.results_table(study.levels.shown(solution), spread=spread)
        table = _with_gradients(table, slopes, solution) if keys else table
        wider = with_meanings(table, solution)
        fits = max(map(len, str(wider).split("\n"))) <= get_terminal_size().columns
        output.print_table(wider if fits and sys.stdout.isatty() else table)
    output.print_notes(notes)
    if plot is not None:
        with output.progress("plotting"):
            solution._save_plot(plot)
    if missed is not None:
        raise missed


def _with_gradients(table: Table, slopes: dict[str, Any], solution: Any) -> Table:
    import numpy as np

    from renewal._results._results import format_error

    rows = []
    for row, (name, index, _, _) in zip(table.rows, solution._entries(), strict=True):
        cells = {}
        for key, by_name in slopes.items():
            values, errors = (part[index] for part in by_name[name])
            for entry, number in np.ndenumerate(values):
                title = "d/d " + ".".join([key, *map(str, entry)])
                # Five digits are shown, and the error only where it reaches them.
                is_hidden = errors[entry] <= 5e-6 * abs(number) or errors[entry] < 1e-10
                cells[title] = f"{number + 0.0:.5g}"
                cells[title] += "" if is_hidden else f" ± {format_error(errors[entry])}"
        rows.append([*row, *cells.values()])
    return Table([*table.header, *cells], rows)
