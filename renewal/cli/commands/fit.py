"""`renewal fit`: from inspection readings to a process of wear, or from lives to a law."""

from pathlib import Path
from typing import Annotated

import typer

from renewal.cli import options, output
from renewal.cli.commands import _data_options as shared
from renewal.cli.commands._data_options import hint, valued
from renewal.display import picture

NewLevel = Annotated[
    float | None, valued("X", "What a new unit reads. Default: from the first readings.")
]


@shared.asks
def command(
    data: shared.Data,
    process: shared.Process = None,
    trend: shared.Trend = False,
    varying_units: shared.VaryingUnits = False,
    noise: shared.Noise = False,
    falling: shared.Falling = False,
    from_zero: shared.FromZero = False,
    new_level: NewLevel = None,
    profile: shared.Profile = None,
    law: Annotated[
        str | None, valued("NAME", "Fit lives: weibull, gamma, lognormal or exponential.")
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also rank the other processes or laws by AIC.")
    ] = False,
    save: Annotated[Path | None, valued("FILE", "Save the fit as JSON, for a study.")] = None,
    resolution: shared.Resolution = None,
    decreases: shared.Decreases = "refuse",
    confidence: Annotated[float, valued("P", "The level of the intervals.")] = 0.95,
    time_unit: shared.TimeUnit = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    layout: shared.Layout = None,
    unit: shared.Unit = None,
    time: shared.Time = None,
    level: shared.Level = None,
    replaced: shared.Replaced = None,
    status: Annotated[str | None, hint("COLUMN", "whether each life ended in failure.")] = None,
    failed: Annotated[
        str | None, hint("A,B", "the values of the status that are failures.")
    ] = None,
    entry: Annotated[str | None, hint("COLUMN", "the ages at which watching began.")] = None,
    count: Annotated[str | None, hint("COLUMN", "how many lives a row stands for.")] = None,
    decimal: shared.Decimal = None,
    dates: shared.Dates = None,
    encoding: shared.Encoding = None,
    sheet: shared.Sheet = None,
) -> None:
    """Fit wear to inspection readings, or a law to lives, and check whether it fits."""
    given = dict(locals())
    source = shared.find_data(data)
    options.check_outputs([source], save=save, plot=plot)

    own = ("data", "save", "plot", "as_json")
    with output.progress("fitting"):
        from renewal.models.fitting import fit

        fitted = fit(source, **{name: value for name, value in given.items() if name not in own})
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
