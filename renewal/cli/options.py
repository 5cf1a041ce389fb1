"""Arguments and options that mean the same in every command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Study = Annotated[
    str, Argument(metavar="STUDY", help="A TOML file, or a name from `renewal example`.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key, as in `wear.rate=2`. Repeatable."),
]
Json = Annotated[bool, Option("--json", help="Print only JSON to standard output.")]
Tol = Annotated[
    float | None,
    Option("--tol", metavar="X", help="Refine until error <= X max(1, |value|). Default: 1e-6."),
]
Rtol = Annotated[
    float | None,
    Option("--rtol", metavar="X", help="Also refine until error <= X |value|, for tiny results."),
]
ResultNames = Annotated[
    list[str] | None,
    Option("--result", metavar="NAME", help="Compute only this result. Repeatable."),
]
Plot = Annotated[
    Path | None, Option("--plot", metavar="FILE", help="Save a picture (.png, .pdf, .svg).")
]
Csv = Annotated[Path | None, Option("--csv", metavar="FILE", help="Save the table as CSV.")]
Workers = Annotated[
    int | None,
    Option("--workers", metavar="N", min=1, help="Run on a local Dask cluster of N processes."),
]
Scheduler = Annotated[
    str | None,
    Option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
]


def distinct(names: list[str] | None) -> list[str] | None:
    """The values of a repeatable option, in lower case and each once; None if there are none."""
    return list(dict.fromkeys(name.strip().lower() for name in names or ())) or None
