"""`renewal fit`: from inspection readings to a process of wear, or from lives to a law."""

from pathlib import Path
from typing import Annotated, Any

import typer

from renewal.cli import options, output
from renewal.cli.commands import _data_options as shared
from renewal.cli.commands._data_options import hint, valued
from renewal.display import picture

NewLevel = Annotated[
    float | None, valued("X", "What a new unit reads. Default: from the first readings.")
]


@shared.reads_data
def command(
    data: shared.Data,
    new_level: NewLevel = None,
    law: Annotated[
        str | None, valued("NAME", "Fit lives: weibull, gamma, lognormal or exponential.")
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also rank the other processes or laws by AIC.")
    ] = False,
    save: Annotated[Path | None, valued("FILE", "Save the fit as JSON, for a study.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    status: Annotated[str | None, hint("COLUMN", "whether each life ended in failure.")] = None,
    failed: Annotated[
        str | None, hint("A,B", "the values of the status that are failures.")
    ] = None,
    entry: Annotated[str | None, hint("COLUMN", "the ages at which watching began.")] = None,
    count: Annotated[str | None, hint("COLUMN", "how many lives a row stands for.")] = None,
    **keywords: Any,
) -> None:
    """Fit wear to inspection readings, or a law to lives, and check whether it fits."""
    source = shared.find_data(data)
    options.check_outputs([source], save=save, plot=plot)

    lives: Any = {"law": law, "status": status, "failed": failed, "entry": entry, "count": count}
    with output.progress("fitting"):
        from renewal.models.fitting import fit

        fitted = fit(source, new_level=new_level, compare=compare, **lives, **keywords)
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
