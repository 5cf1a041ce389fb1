"""`renewal decide`: the best rule of any form, and what the study's own policy loses against it."""

from typing import Annotated

import typer

from renewal import InputError, ToleranceError
from renewal.cli import options, output
from renewal.cli.cluster import solving_ahead


def command(
    source: options.Study,
    periods: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="The times to the next inspection to choose from."),
    ] = None,
    settings: options.Set = None,
    load: options.Load = None,
    tol: options.Tol = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find the best action at each state, by policy iteration."""
    try:
        times = None if periods is None else [float(w) for w in periods.strip("[] ").split(",")]
    except ValueError:
        raise InputError(
            f"--periods {periods} must be numbers with commas between, as in 1,2.5"
        ) from None
    missed = None
    with solving_ahead(bool(load)) as solve_ahead, output.progress("deciding"):
        from renewal import decide
        from renewal.cli.studies import load_study

        study = load_study(source, settings, load)
        options.check_outputs(study.inputs, plot=plot)
        # The study's own policy is solved last.
        own = "present_cost" if getattr(study.model, "discount_rate", None) else "cost_rate"
        solve_ahead(study.model, results=[own], tol=tol)
        try:
            found = decide(study.model, periods=times, tol=tol)  # type: ignore[arg-type]
        except ToleranceError as error:
            if error.solution is None:
                raise
            missed, found = error, error.solution
    found = study.levels.shown(found)
    if plot is not None:
        found._save_plot(plot)
    notes = [*found.notes, *study.notes]
    for fit in () if study.fit is None else study.fit.gauges:
        levels = ", ".join(f"{fit.as_reading(row['from']):.5g}" for row in found.rule)
        notes.append(f"the states are wear. As readings, the rows begin at {levels}")
    if as_json:
        document = {"results": output.results_json(found), "rule": found.rule}
        output.print_json(document | {"converged": found.converged, "notes": notes})
    else:
        output.print_table(found._rule_table())
        print()
        output.print_table(output.results_table(found))
    output.print_notes(notes)
    if missed is not None:
        raise missed
