"""`renewal benchmark`: time the solvers on this machine."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from renewal.cli import options, output

_GROUPS = (
    "peers",
    "solvers",
    "policies",
    "simulation",
    "catalogue",
    "commands",
    "fits",
    "growth",
    "optima",
)


def command(
    only: Annotated[
        list[str] | None,
        Option("--only", "--group", metavar="GROUP", help=f"Only {'/'.join(_GROUPS)}."),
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
    from renewal.validation._benchmark import FILES, benchmark
    from renewal.validation._build import chosen

    groups = chosen("group", options.distinct(only), _GROUPS)
    folder = options.output_folder(folder, FILES)
    with output.progress("measuring") as progress:
        report, tables = benchmark(groups, thorough, folder, progress)
    if as_json:
        output.print_json(report)
    else:
        for group, table in tables.items():
            print(group)
            output.print_table(table, keys=2)
            print()
        print(f"Measured on {report['machine']}.")
        print(f"Took {report['seconds']:.0f} s. The files are in {folder}.")
        output.print_notes(report["notes"])
    for failure in report["failures"]:
        output.print_error(failure)
    if report["failures"]:
        raise Exit(1)
