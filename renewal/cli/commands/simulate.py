"""`renewal simulate`: the results of one study by Monte Carlo, with standard errors."""

from typing import Annotated

import typer

from renewal.cli import options, output
from renewal.cli.cluster import dask_client


def command(
    source: options.Study,
    settings: options.Set = None,
    load: options.Load = None,
    paths: Annotated[int, typer.Option(metavar="N", help="Paths to simulate.")] = 100_000,
    seed: Annotated[int, typer.Option(metavar="N", help="Same seed, same results.")] = 0,
    names: options.ResultNames = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Estimate a study's results by simulation, which shares no formula with the solver."""
    from renewal.cli.studies import load_study
    from renewal.validation import simulate

    study = load_study(source, settings, load)
    with dask_client(workers, scheduler) as client, output.progress("simulating") as report:
        found = simulate(
            study.model,
            paths=paths,
            seed=seed,
            results=options.distinct(names),
            client=client,
            progress=report,
        )
    found, notes = study.levels.shown(found), [*found.notes, *study.notes]
    if as_json:
        results = output.results_json(found)
        output.print_json({"results": results, "paths": paths, "seed": seed, "notes": notes})
    else:
        output.print_table(output.results_table(found, error_title="standard error"))
    output.print_notes(notes)
