"""`renewal forecast`: from readings or lives to the time that each unit has left, and to a plan."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from renewal import InputError
from renewal.cli import options, output
from renewal.cli.commands import _data_options as shared
from renewal.cli.commands._data_options import valued
from renewal.cli.own_code import load_models
from renewal.cli.study_text import find_study, read_study
from renewal.display import picture

if TYPE_CHECKING:
    from renewal.models.fitting import Fit, Forecast


@shared.reads_data
def command(
    data: shared.Data,
    failure_level: Annotated[
        float | None, valued("L", "The reading at which a unit has failed.")
    ] = None,
    within: Annotated[
        float | None, valued("T", "Also give the chance of failing within this time.")
    ] = None,
    until: Annotated[str | None, valued("DATE", "Or by this date or time.")] = None,
    policy: Annotated[
        str | None, valued("STUDY", "Also give the fleet's totals under this study's policy.")
    ] = None,
    settings: options.Set = None,
    load: options.Load = None,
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
    """Give the remaining life of each unit in a file, the most urgent first."""
    source, study = shared.find_data(data), find_study(policy) if policy else None
    if settings and not study:
        raise InputError("--set changes the study of --policy. Give that, or leave it out")
    fit = fit or (_fit_in(study) if study else None)
    inputs = [source, *filter(None, (fit, study)), *(load or ())]
    options.check_outputs(inputs, save=save, csv=csv, plot=plot)

    keywords |= {"failure_level": failure_level, "within": within, "until": until, "now": now}
    notes: list[str] = []
    if policy:
        keywords["policy"] = lambda fitted: _with_fit(policy, fitted, settings or (), load, notes)
    with output.progress("forecasting"):
        from renewal.models.fitting import forecast, load_fit

        load_models(load or ())
        found = forecast(source, fitted=load_fit(fit) if fit else None, **keywords)
    # Files first: a reader that closes the pipe early, as `head` does, ends the command.
    if save:
        found.fit.save(save)
    if csv:
        found.to_csv(csv)
    if plot:
        # The most urgent unit that works, or else the first.
        shown = [None, *[found.units[found.failed.argmin()]] * (found.level is not None)]
        with picture(plot, size=(5.5 * len(shown), 5)) as figure:
            for unit, ax in zip(
                shown, figure.subplots(1, len(shown), squeeze=False)[0], strict=True
            ):
                found.plot(unit, ax=ax)
    notes = [note for note in notes if note not in found.notes]
    if as_json:
        output.print_json(_document(found) | {"notes": [*found.notes, *notes]})
    else:
        output.print_table(found._table())
        output.print_text(*found._summary())
        if found.fleet.results:
            print()
            output.print_table(found._totals())
    output.print_notes([*found.notes * as_json, *notes])


def _fit_in(study: Path) -> Path | None:
    """The saved fit that a study names as its wear or its law."""
    tables = (read_study(study).get(key) for key in ("wear", "lifetime"))
    names = [one["fit"] for one in tables if isinstance(one, dict) and "fit" in one]
    return study.parent / Path(str(names[0])).expanduser() if names else None


def _with_fit(
    study: str, fitted: "Fit", settings: Sequence[str], load: Any, notes: list[str]
) -> Any:
    """The study's model, which takes the fit by the same rules as a saved one."""
    from renewal.cli.studies import load_study

    key = "lifetime" if fitted.law else "wear"
    for setting in (one for one in settings if one.strip().lower().startswith(key)):
        raise InputError(f"--set {setting}: the {key} is the fit's. See --fit and --fix")
    settings = [*["start=none"] * ("start" in read_study(find_study(study))), *settings]
    with tempfile.TemporaryDirectory() as folder:
        fitted.save(path := Path(folder) / "the fit")
        loaded = load_study(study, [f"{key}.fit={path}", *settings], load)
    notes += loaded.notes
    return loaded.model


def _document(found: "Forecast") -> dict[str, Any]:
    columns, dates = found._columns(), found.dates

    def result(name: str, at: int) -> dict[str, Any]:
        value, error, *ends = (columns[name + end][at] for end in ("", "_error", "_low", "_high"))
        dated = {"date": dates[name][at]} if name in dates else {}
        return {"value": value, "error": error, "interval": ends} | dated

    own = [
        key
        for key in ("unit", "time", "level", "count", "failed", "last_seen_date")
        if key in columns
    ]
    units = [
        {key: columns[key][at] for key in own}
        | {"results": {name: result(name, at) for name in found}}
        for at in range(len(found.units))
    ]
    fleet = shared.with_intervals(found.fleet)
    document = {"units": units, "expected_failures": fleet.pop("expected_failures", None)}
    keys = ("failure_level", "within", "until", "now", "time_unit", "confidence", "reading")
    fit = {"results": shared.with_intervals(found.fit), "process": found.fit.process}
    document |= {"fleet": fleet or None} | {key: getattr(found, key) for key in keys}
    return document | {
        "origin": found.origin and found.origin.isoformat(),
        "fit": fit | {"law": found.fit.law},
    }
