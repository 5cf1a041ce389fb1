"""Arguments and options that mean the same in every command."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from renewal import InputError
from renewal.display import check_picture
from renewal.files import check_writable, expanded

Study = Annotated[
    str, Argument(metavar="STUDY", help="A TOML file, or a name from `renewal example`.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key, as in `wear.rate=2`. Repeatable."),
]
Load = Annotated[
    list[Path] | None,
    Option("--load", metavar="FILE.py", help="Run this file, and offer its models and laws."),
]
Json = Annotated[bool, Option("--json", help="Print only JSON to standard output.")]
Tol = Annotated[
    float | None,
    Option(
        "--tol",
        metavar="X",
        help="Refine until error <= X max(|value|, scale). The scale is in the result's own unit, "
        "and 1 for probabilities and counts. Default: 1e-6.",
    ),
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


def check_outputs(inputs: Sequence[Path], **outputs: Path | None) -> None:
    """Refuse, before the work, output files that cannot all be written. Keywords name the flags."""
    given = {flag: expanded(path) for flag, path in outputs.items() if path is not None}
    for flag, path in given.items():
        (check_picture if flag == "plot" else check_writable)(path, inputs=inputs)
    for one, other in combinations(given, 2):
        if given[one].resolve() == given[other].resolve():
            raise InputError(
                f"--{one} and --{other} each need their own file, not {given[one]}. Give two names"
            )


def output_folder(folder: Path, names: Iterable[str]) -> Path:
    """Make a folder, and refuse it before the work if these files could not be written there."""
    try:
        (folder := expanded(folder)).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for name in names:
        check_writable(folder / name)
    return folder
