"""`renewal fit`: from inspection readings to a process of wear, or from lives to a law."""

from pathlib import Path
from typing import Annotated, Any

import typer

from renewal.cli import options, output
from renewal.cli.commands import _data_options as shared
from renewal.cli.commands._data_options import valued
from renewal.cli.own_code import load_models
from renewal.display import picture

NewLevel = Annotated[
    float | None, valued("X", "What a new unit reads. Default: from the first readings.")
]


@shared.reads_data
def command(
    data: shared.Data,
    new_level: NewLevel = None,
    now: Annotated[
        str | None, valued("DATE", "Units with no date of removal were running then.")
    ] = None,
    compare: Annotated[
        bool,
        typer.Option("--compare", help="Also rank the other processes, laws or repairs by AIC."),
    ] = False,
    save: Annotated[Path | None, valued("FILE", "Save the fit as JSON, for a study.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    load: options.Load = None,
    **keywords: Any,
) -> None:
    """Fit wear to inspection readings, or a law to lives, and check whether it fits."""
    source = shared.find_data(data)
    options.check_outputs([source, *(load or ())], save=save, plot=plot)

    with output.progress("fitting"):
        from renewal.models.fitting import fit

        load_models(load or ())
        fitted = fit(source, new_level=new_level, now=now, compare=compare, **keywords)
    # Files first: a reader that closes the pipe early, as `head` does, ends the command.
    if save:
        fitted.save(save)
    if plot:
        with picture(plot, size=(10, 4)) as figure:
            for kind, ax in zip((None, "probability"), figure.subplots(1, 2), strict=True):
                fitted.plot(kind, ax=ax)
    if as_json:
        output.print_json(shared.fit_json(fitted))
        output.print_notes(fitted.notes)
    else:
        output.print_table(fitted._table())
        output.print_text(*fitted._summary())
        if fitted.candidates:
            print()
            output.print_table(fitted._ranking())
