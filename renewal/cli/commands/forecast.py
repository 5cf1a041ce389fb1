"""`renewal forecast`: from inspection readings to the time that each unit has left."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from renewal.cli import options, output
from renewal.cli.commands import _data_options as shared
from renewal.cli.commands._data_options import valued
from renewal.display import picture

if TYPE_CHECKING:
    from renewal.models.fitting import Forecast


@shared.reads_data
def command(
    data: shared.Data,
    failure_level: Annotated[float, valued("L", "The reading at which a unit has failed.")],
    within: Annotated[
        float | None, valued("T", "Also give the chance of failing within this time.")
    ] = None,
    now: Annotated[
        str | None,
        valued("WHEN", "Count from this date or time, or last-reading. Default: the latest date."),
    ] = None,
    fit: Annotated[Path | None, valued("FILE", "Use a saved fit, rather than fit DATA.")] = None,
    save: Annotated[Path | None, valued("FILE", "Save the fit as JSON.")] = None,
    csv: options.Csv = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    **keywords: Any,
) -> None:
    """Give the remaining life of each unit in a file of readings, the most urgent first."""
    source = shared.find_data(data)
    options.check_outputs([source, *([fit] if fit else [])], save=save, csv=csv, plot=plot)

    keywords |= {"failure_level": failure_level, "within": within, "now": now}
    with output.progress("forecasting"):
        from renewal.models.fitting import forecast, load_fit

        found = forecast(source, fitted=load_fit(fit) if fit else None, **keywords)
    # Files first: a reader that closes the pipe early, as `head` does, ends the command.
    if save:
        found.fit.save(save)
    if csv:
        found.to_csv(csv)
    if plot:
        with picture(plot, size=(8, 5)) as figure:
            found.plot(ax=figure.subplots())
    if as_json:
        output.print_json(_document(found))
        output.print_notes(found.notes)
    else:
        output.print_table(found._table())
        output.print_text(*found._remarks())


def _document(found: "Forecast") -> dict[str, Any]:
    named, limits = list(found.items()), found.limits
    columns = {key: getattr(found, key) for key in ("time", "level", "failed")}

    def results(at: int) -> dict[str, Any]:
        return {
            name: {
                "value": value[at],
                "error": error[at],
                "interval": [end[at] for end in limits[name]],
            }
            for name, (value, error) in named
        }

    units = [
        {"unit": name}
        | {key: column[at] for key, column in columns.items()}
        | {"results": results(at)}
        for at, name in enumerate(found.units)
    ]
    keys = ("failure_level", "within", "now", "time_unit", "confidence", "reading", "notes")
    fitted = {"results": shared.fit_json(found.fit)["results"], "process": found.fit.process}
    rest = {"origin": found.origin and found.origin.isoformat(), "fit": fitted}
    return {"units": units} | {key: getattr(found, key) for key in keys} | rest
