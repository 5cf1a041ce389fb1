"""`renewal example`: list or print the studies that ship with the package."""

from typing import Annotated

import typer

from renewal import InputError
from renewal.cli import options
from renewal.cli.output import print_json, print_table
from renewal.cli.study_text import CODE, EXAMPLES, SAMPLES
from renewal.display import Table


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The example to print.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """List the example studies and data, or print one to start your own from."""
    paths = EXAMPLES | CODE | SAMPLES
    if name is None:
        subjects = {
            example: path.read_text("utf-8").partition("\n")[0].removeprefix("# ")
            for example, path in paths.items()
        }
        if as_json:
            print_json({"examples": subjects})
        else:
            print_table(Table(["example", "subject"], list(subjects.items())))
    elif name.lower() not in paths:
        raise InputError.unknown("example", name, paths)
    elif as_json:
        print_json({"text": paths[name.lower()].read_text("utf-8")})
    else:
        print(paths[name.lower()].read_text("utf-8"), end="")
