"""Promises are pinned in interface/, one a line.

To record additions, run the tests with RENEWAL_RECORD=1. That never removes a line: a line that
no longer holds breaks someone's code.
"""

import os
from pathlib import Path

# The keys inside these objects are the names of results, parameters or examples.
BY_NAME = {"results", "gradient", "at", "examples", "leeway", "on_bound", "models"}
BY_NAME |= {"optimum", "optimum_error", "optimum_gradient", "gradient_error"}


def check_pinned(name, lines):
    path = Path(__file__).parent / "interface" / f"{name}.txt"
    pinned, found = set(path.read_text("utf-8").splitlines()), set(lines)
    if os.environ.get("RENEWAL_RECORD"):
        pinned |= found
        path.write_text("".join(f"{line}\n" for line in sorted(pinned)), "utf-8")
    assert sorted(pinned - found) == [], "these promises are broken"
    assert sorted(found - pinned) == [], "if these are meant to be public, set RENEWAL_RECORD=1"


def json_lines(path, value, by_name=False):
    yield path
    if isinstance(value, list):
        for item in (item for item in value if isinstance(item, dict)):
            yield from json_lines(f"{path}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            nested = path.endswith("optimum_gradient") or (key in BY_NAME and not by_name)
            yield from json_lines(f"{path}.{'*' if by_name else key}", item, nested)
