"""`renewal validate`: the validation suite, or a test of the error estimates."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from renewal import InputError, ToleranceError
from renewal.cli import cache, options, output
from renewal.files import check_writable

_GROUPS = "simulation, exact, identities, convergence, gradients, kernels or papers"


def command(
    source: Annotated[str | None, Argument(metavar="STUDY", help="Check this study alone.")] = None,
    settings: options.Set = None,
    load: options.Load = None,
    groups: Annotated[
        list[str] | None, Option("--group", metavar="NAME", help=f"Only {_GROUPS}. Repeatable.")
    ] = None,
    models: Annotated[
        list[str] | None, Option("--model", metavar="NAME", help="Only this model. Repeatable.")
    ] = None,
    thorough: Annotated[
        bool, Option("--thorough", help="Ten times the paths, and more cases.")
    ] = False,
    seed: Annotated[int, Option(metavar="N", help="Same seed, same results.")] = 0,
    errors: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Instead, test the error estimates on N random cases."),
    ] = None,
    own_grids: Annotated[
        bool, Option("--own-grids", help="With --errors: share no grids between cases. Slow.")
    ] = False,
    gradients: Annotated[
        bool, Option("--gradients", help="With --errors: test the errors of gradients instead.")
    ] = False,
    save: Annotated[
        Path | None,
        Option(metavar="FILE", help="With --errors: save each case's levels as a line of JSON."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Check the solvers against simulation, exact answers and the papers. Exit 1 on a failure."""
    if errors is None and (save or own_grids or gradients):
        raise InputError("--gradients, --save and --own-grids need --errors N")
    if errors is not None and (groups or thorough):
        raise InputError("--errors runs instead of the suite; leave out --group and --thorough")
    if source is None and (settings or load):
        raise InputError("--set and --load need a STUDY")
    if source is not None and (errors or models):
        raise InputError("a STUDY is checked alone; leave out --errors and --model")
    if save:
        check_writable(save)
    if errors is None and not thorough:
        cache.compile_quickly()
    common: dict[str, Any] = {"models": options.distinct(models), "seed": seed}
    if source is not None:
        from renewal.cli.studies import load_study

        common["model"] = load_study(source, settings, load).model
    if errors is None:
        _suite(as_json, groups=options.distinct(groups), thorough=thorough, **common)
    else:
        _audit(as_json, save, cases=errors, own_grids=own_grids, gradients=gradients, **common)


def _suite(as_json: bool, **choices: Any) -> None:
    from renewal.validation import validate

    with output.progress("validating") as progress:
        report = validate(progress=progress, **choices)
    if as_json:
        checks = [check._asdict() | {"passed": check.passed} for check in report.checks]
        verdict = {"passed": not report.failures, "false_alarm_rate": report.false_alarm_rate}
        output.print_json(verdict | {"checks": checks})
    else:
        for title, table, notes in report._sections():
            print(title)
            output.print_table(table, keys=list(table.header).index("result") + 1)
            output.print_text(*notes, "")
        output.print_text(report._summary())
    if report.failures:
        raise ToleranceError(f"{len(report.failures)} of {len(report.checks)} checks failed")


def _audit(as_json: bool, save: Path | None, **choices: Any) -> None:
    from renewal.validation import audit_errors

    with output.progress("solving") as progress:
        audit = audit_errors(progress=progress, **choices)
    if as_json:
        rows = {name: row._asdict() for name, row in audit.rows.items()}
        worst = [trial.record() for trial in audit.worst]
        output.print_json({"passed": audit.passed, "models": rows, "worst": worst})
    else:
        print(audit)
    if save:
        audit.save(save)
    total = audit.rows["all"]
    if not (total.results or total.wrong or total.crashed):
        raise ToleranceError("no result had an answer precise enough to be checked against")
    if not audit.passed:
        raise ToleranceError("under 99.9 % of results are covered, or a case is wrong or crashed")
