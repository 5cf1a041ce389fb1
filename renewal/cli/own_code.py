"""Run the files that `--load` names, and point at their lines when something goes wrong."""

import inspect
import sys
import traceback
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from renewal import InputError
from renewal.files import expanded

# The files that this command has run.
_files: list[Path] = []


def load_models(paths: Sequence[Path]) -> dict[str, Any]:
    """Run each file, and give the models that it holds by their class names.

    A law or a wear is offered under its class name, as well as under any `name` that it has.
    """
    from renewal import Model
    from renewal.blocks import Wear
    from renewal.laws import Law

    models = {}
    for path in paths:
        for name, kind in vars(_run(expanded(path))).items():
            if not inspect.isclass(kind) or kind.__module__.partition(".")[0] == "renewal":
                continue
            if issubclass(kind, Model):
                models[name] = kind
            elif issubclass(kind, Law | Wear):
                kind._offer_as(name)
    return models


def where(error: BaseException) -> str:
    """The last line of a loaded file that an error passed through, or nothing."""
    if isinstance(error, SyntaxError) and Path(error.filename or "") in _files:
        return f"{error.filename}, line {error.lineno}:\n    {(error.text or '').strip()}\n"
    frames = [
        one for one in traceback.extract_tb(error.__traceback__) if Path(one.filename) in _files
    ]
    if not frames:
        cause = error.__cause__ or error.__context__
        return "" if cause is None else where(cause)
    return f"{frames[-1].filename}, line {frames[-1].lineno}:\n    {frames[-1].line}\n"


def _module_name(path: Path) -> str:
    # Resume files hold this name, so it must not depend on the folder.
    return f"loaded_{path.stem}".replace(".", "_")


def _run(path: Path) -> types.ModuleType:
    try:
        text = path.read_bytes()
    except OSError as error:
        raise InputError(f"--load {path}: {error.strerror}") from None
    if b"\0" in text:
        raise InputError(f"--load {path}: it is UTF-16, or no text at all. Save it as UTF-8")
    _files.append(path)
    module = types.ModuleType(_module_name(path))
    module.__file__, sys.modules[module.__name__] = str(path), module
    # As for a script, so that the file can import those beside it.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        exec(compile(text, str(path), "exec"), vars(module))
    finally:
        del sys.path[0]
    return module
