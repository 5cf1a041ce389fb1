"""MkDocs hooks that build the API reference from the public names themselves."""

import inspect
import re
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parent.parent
_TREE = tempfile.TemporaryDirectory()


def on_config(config):
    """Lay the three source folders out as the one package that they install as."""
    for folder, place in (("renewal", ""), ("models", "models"), ("validation", "validation")):
        shutil.copytree(ROOT / folder, Path(_TREE.name, "renewal", place), dirs_exist_ok=True)
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_TREE.name]


# Before mkdocstrings reads its settings.
on_config.mkdocs_priority = 100


def on_page_markdown(markdown, **_):
    """Replace each `<!-- names: MODULE -->` by that module's functions and classes, each once."""
    shown = set()

    def entries(match):
        module = import_module(match[1])
        for name in getattr(module, "__all__", None) or vars(module):
            value = getattr(module, name)
            is_code = inspect.isclass(value) or inspect.isroutine(inspect.unwrap(value))
            if is_code and name[0] != "_" and value.__module__.startswith(match[1]):
                path = f"{value.__module__}.{name}"
                if path not in shown:
                    shown.add(path)
                    yield f"::: {path}\n"

    return re.sub(r"<!-- names: (\S+) -->", lambda match: "\n".join(entries(match)), markdown)
