"""`renewal benchmark`: time the solvers on this machine."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from renewal.cli import options, output
from renewal.files import expanded

_GROUPS = "peers, solvers, policies, simulation, commands, growth or optima"


def command(
    only: Annotated[
        list[str] | None,
        Option("--only", "--group", metavar="GROUP", help=f"Only {_GROUPS}. Repeatable."),
    ] = None,
    thorough: Annotated[
        bool, Option("--thorough", help="Add the slow cases, and give other libraries longer.")
    ] = False,
    folder: Annotated[
        Path, Option("--output", metavar="FOLDER", help="Where the tables, CSV and plot go.")
    ] = Path("renewal-benchmark"),
    as_json: options.Json = False,
) -> None:
    """Time the solvers against other libraries, against simulation, and as problems grow."""
    from renewal.validation._benchmark import benchmark

    with output.progress("measuring") as progress:
        groups = options.distinct(only)
        report = benchmark(groups, thorough=thorough, folder=expanded(folder), progress=progress)
    if as_json:
        output.print_json(
            {
                "groups": {
                    name: [row._asdict() for row in rows] for name, rows in report.rows.items()
                },
                "machine": report.machine,
                "notes": report.notes,
                "failures": report.failures,
                "folder": str(folder),
                "seconds": report.seconds,
            }
        )
    else:
        for title, table in report.tables.items():
            print(title)
            output.print_table(table)
            print()
        print(f"Measured on {report.machine}.")
        print(f"Took {report.seconds:.0f} s. The files are in {folder}.")
        output.print_notes(report.notes)
    for failure in report.failures:
        output.print_error(failure)
    if report.failures:
        raise Exit(1)
