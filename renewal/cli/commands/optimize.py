"""`renewal optimize`: the best values of some keys, or the trade-off between two results."""

from collections import OrderedDict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from renewal import InputError, ToleranceError
from renewal.cli import options, output
from renewal.cli.cluster import solving_ahead
from renewal.display import Table, picture

if TYPE_CHECKING:
    from renewal import Optimum
    from renewal.cli.studies import Study
    from renewal.cli.study_levels import Levels

_MOST_PANELS = 6


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


def command(
    source: options.Study,
    over: Annotated[
        list[str],
        _option("--over", "KEY[=LOW:HIGH]", "A key to move, and its bounds. Repeatable."),
    ],
    minimize: Annotated[
        list[str] | None, _option("--minimize", "RESULT", "The result to make least.")
    ] = None,
    maximize: Annotated[
        list[str] | None, _option("--maximize", "RESULT", "The result to make greatest.")
    ] = None,
    require: Annotated[
        list[str] | None,
        _option("--require", "'RESULT>=X'", "A bound on a result, >= or <=. Repeatable."),
    ] = None,
    gradient: Annotated[
        list[str] | None,
        _option("--gradient", "KEY", "Differentiate the optimum in this key. Repeatable."),
    ] = None,
    trade_off: Annotated[
        bool, typer.Option("--trade-off", help="Trace the curve between two objectives.")
    ] = False,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="Points on the trade-off curve. Default: 11.")
    ] = None,
    settings: options.Set = None,
    load: options.Load = None,
    tol: options.Tol = None,
    rtol: options.Rtol = None,
    names: options.ResultNames = None,
    csv: options.Csv = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find the keys at which a result is best, over their whole range."""
    with solving_ahead(bool(load)) as solve_ahead:
        from renewal.cli.studies import load_study

        study = load_study(source, settings, load)
        lower, higher = options.distinct(minimize) or [], options.distinct(maximize) or []
        if trade_off and (gradient or names):
            raise InputError(
                "--gradient and --result apply to one optimum. Drop them or --trade-off"
            )
        if not trade_off and (csv is not None or points is not None):
            raise InputError("--csv and --points apply to a curve. Add --trade-off, or drop them")
        if not trade_off and len(lower + higher) != 1:
            raise InputError(
                "give exactly one of --minimize RESULT and --maximize RESULT, or two with "
                "--trade-off"
            )
        options.check_outputs(study.inputs, csv=csv, plot=plot)
        problem: dict[str, Any] = {
            "over": {
                key: study.levels.bounds(key, ends) for key, ends in _parse_over(over).items()
            },
            "require": [text.lower() for text in require or ()],
            "tol": tol,
            "rtol": rtol,
            "strict": False,
        }
        if trade_off:
            problem |= {"minimize": lower, "maximize": higher}
            _trace(
                study, problem | ({} if points is None else {"points": points}), csv, plot, as_json
            )
        else:
            problem |= {"minimize": lower[0]} if lower else {"maximize": higher[0]}
            problem["results"] = options.distinct(names)
            wanted = names and list(dict.fromkeys([*names, *lower, *higher]))
            solve_ahead(study.model, results=wanted, tol=tol, rtol=rtol)
            _optimize(study, problem, options.distinct(gradient) or [], plot, as_json)


def _parse_over(over: list[str]) -> dict[str, Any]:
    bounds: dict[str, Any] = {}
    for setting in over:
        key, equals, text = (part.strip() for part in setting.lower().partition("="))
        if key in bounds:
            raise InputError(f"--over {key} is given twice")
        try:
            low, high = map(_parse_bound, text.split(":")) if equals else (None, None)
        except ValueError:
            raise InputError(
                f"--over {setting} must have the form KEY or KEY=LOW:HIGH, as in threshold=2:8. "
                "Either bound may be left out, or be a list such as 1,2,3"
            ) from None
        bounds[key] = (low, high)
    return bounds


def _parse_bound(text: str) -> list[float] | None:
    return [float(word) for word in text.strip("[] ").split(",")] if text.strip() else None


def _optimize(
    study: "Study", problem: dict[str, Any], keys: list[str], plot: Path | None, as_json: bool
) -> None:
    import numpy as np

    from renewal import Results, optimize
    from renewal._optimize._optimum import key_tables
    from renewal._optimize._sensitivity import check_other_keys
    from renewal._solving._gradient import check_differentiable

    for key in keys:
        check_differentiable(study.model, key)
    check_other_keys(study.model, keys, list(problem["over"]))
    levels = study.levels
    with output.progress("optimising"), levels.explaining():
        best = optimize(study.model, **problem)
        is_feasible = best.status != "infeasible"
        slopes = best.gradient(keys) if keys and is_feasible else {}
        savings, compared = Results(OrderedDict(best.savings)), best.compared
        spread = study.fit.intervals(best) if study.fit is not None and is_feasible else None
        if plot is not None:
            _save_profiles(best, plot, levels)

    best, spread, notes = levels.shown(best), levels.shown(spread), [*best.notes, *study.notes]
    if is_feasible and "saving" not in savings:
        notes.append(f"there is no saving: the study's own keys give no {best.objective}")
    for name, by_key in slopes.items():
        by_key |= {key: levels.sign(name) * levels.sign(key) * one for key, one in by_key.items()}
    if as_json:
        saved = output.results_json(savings, spread)
        saved = {label: {"result": compared[label]} | one for label, one in saved.items()}
        output.print_json(_optimum_json(best, slopes, spread) | saved | {"notes": notes})
    else:
        tables = key_tables(best)
        if spread is not None:
            places = ((key, at) for key, one in best.at.items() for at in np.ndindex(np.shape(one)))
            tables[0] = output.with_intervals(tables[0], places, spread)
        tables.append(output.results_table(best, spread=spread))
        tables += [_savings_table(savings, compared, spread)] if savings.results else []
        tables += [_slopes_table(slopes)] if slopes else []
        for index, table in enumerate(tables):
            print(end="\n" * bool(index))
            output.print_table(table)
    output.print_notes(notes[not best.converged :])
    if not best.converged:
        raise ToleranceError(notes[0])


def _optimum_json(best: "Optimum", slopes: dict[str, Any], spread: Any) -> dict[str, Any]:
    import numpy as np

    results = output.results_json(best, spread)
    document = {
        "optimum": best.at,
        "results": results,
        "status": best.status,
        "converged": best.converged,
        "optimum_error": best.at_error,
        "on_bound": best.on_bound,
        "binding": best.binding,
        "leeway": {key: np.stack(ends, axis=-1) for key, ends in best.leeway.items()},
        "others": [other._asdict() for other in best.others],
        "evaluations": best.evaluations,
    }
    if slopes:
        document["optimum_gradient"] = {key: slopes[key] for key in best.at}
        for name, entry in results.items():
            entry["gradient"] = slopes[name]
    if spread is not None:
        document["confidence"] = spread.confidence
        document["optimum_intervals"] = {
            key: output.spread_json(spread, key) for key in best.at if key in spread
        }
    return document


def _savings_table(savings: Any, compared: dict[str, str], spread: Any) -> Table:
    header, rows = output.results_table(savings, spread=spread)
    names = (f"{compared[label]}{list(index) or ''}" for label, index, *_ in savings._entries())
    rows = [[name, *row[1:]] for name, row in zip(names, rows, strict=True)]
    return Table(["against the study's keys", "saving", *header[2:]], rows)


def _slopes_table(slopes: dict[str, dict[str, Any]]) -> Table:
    import numpy as np

    rows = [
        [name, *(", ".join(f"{x + 0.0:.5g}" for x in np.ravel(one)) for one in by_key.values())]
        for name, by_key in slopes.items()
    ]
    return Table(["at the optimum", *(f"d/d {key}" for key in next(iter(slopes.values())))], rows)


def _save_profiles(best: "Optimum", path: Path, levels: "Levels") -> None:
    from renewal._optimize._entries import by_number

    names = list(by_number(best.at))[:_MOST_PANELS]
    columns = min(len(names), 2)
    rows = -(-len(names) // columns)
    with picture(path, size=(5 * columns + 1, 3.5 * rows + 0.5)) as figure:
        for place, name in enumerate(names, 1):
            ax = best.plot(ax=figure.add_subplot(rows, columns, place), key=name)
            if levels.converts(name):
                _label_as_readings(ax, levels.fit)


def _label_as_readings(ax: Any, fit: Any) -> None:
    ax.xaxis.set_visible(False)
    ax.secondary_xaxis("bottom", (fit.as_reading, fit.as_wear)).set_xlabel(ax.get_xlabel())
    for text in ax.get_legend().get_texts():
        title, _, wear = text.get_text().partition(", ")
        if wear:
            text.set_text(f"{title}, {fit.as_reading(float(wear)):.5g}")


def _trace(
    study: "Study", problem: dict[str, Any], csv: Path | None, plot: Path | None, as_json: bool
) -> None:
    from renewal import trade_off

    with output.progress("tracing the curve") as report, study.levels.explaining():
        curve = study.levels.shown(trade_off(study.model, **problem, progress=report))
    if csv is not None:
        curve.to_csv(csv)
    if plot is not None:
        with picture(plot) as figure:
            curve.plot(ax=figure.subplots())
    notes = [*curve.notes, *study.notes]
    if as_json:
        points = [
            {
                "at": {key: values[index] for key, values in curve.at.items()},
                "results": {
                    name: {"value": value[index], "error": error[index]}
                    for name, (value, error) in curve.items()
                },
            }
            for index in range(len(next(iter(curve.at.values()))))
        ]
        output.print_json({"points": points, "converged": curve.converged, "notes": notes})
    else:
        table = curve._table()
        output.print_table(table, keys=len(table.header) - len(curve.results))
    output.print_notes(notes[not curve.converged :])
    if not curve.converged:
        raise ToleranceError(notes[0])
