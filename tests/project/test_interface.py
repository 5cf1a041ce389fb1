"""The public names, signatures, flags and JSON keys. See pins.py."""

import dataclasses
import inspect
import json
from importlib import import_module

import typer

import renewal
from renewal.cli import build_app, main, studies
from renewal.models import MODEL_NAMES, model_class
from tests.project.pins import check_pinned, json_lines
from tests.toy_model import Decay

MODULES = [
    "renewal",
    *(f"renewal.{name}" for name in renewal.__all__ if inspect.ismodule(getattr(renewal, name))),
    "renewal.models.fitting",
    "renewal.models.passage",
    *(f"renewal.models.{name.replace('-', '_')}" for name in MODEL_NAMES),
    "renewal.validation.usage_figures",
]
COMMANDS = {
    "solve": "solve toy.toml --gradient rate",
    "simulate": "simulate two-unit --paths 200",
    "sweep": "sweep toy.toml --over rate=1,11",
    "optimize": "optimize toy.toml --over rate=1:2 --minimize cost --gradient noise",
    "trade-off": "optimize toy.toml --over rate=1:2 --minimize cost --minimize mttf --trade-off "
    "--points 3",
    "fit": "fit simulated-wear",
    "forecast": "forecast simulated-wear --failure-level 30 --within 5",
    "validate": "validate --model two-unit --group exact",
    "validate --errors": "validate --errors 2 --model two-unit",
    "example": "example",
    "example NAME": "example usage",
}


def signature_lines(name, function):
    """Required arguments share a line, so that a new one shows as a broken promise."""
    required = []
    parameters = inspect.signature(function).parameters.values()
    for place, one in enumerate(each for each in parameters if each.name != "self"):
        by_keyword = one.kind is one.KEYWORD_ONLY
        if one.name.startswith("_"):
            continue
        if one.default is one.empty:
            required.append(
                one.name + "=" if by_keyword else str(one.replace(annotation=one.empty))
            )
        else:
            plain = isinstance(one.default, str | int | float | tuple | None)
            default = repr(one.default) if plain else "..."
            yield f"{name} {'keyword' if by_keyword else f'argument {place}'} {one.name}={default}"
    yield f"{name}({', '.join(required)})"


def class_lines(name, kind):
    is_returned = issubclass(kind, renewal.Results | BaseException)
    yield from [name] if is_returned else signature_lines(name, kind)
    fields = (
        [one.name for one in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    members = set(fields) if is_returned else set()
    for base in kind.__mro__:
        # What a public base class gives is pinned there.
        if base is not kind and base.__name__ in {*renewal.__all__, "Parameters", "Law"}:
            members -= set(dir(base)) | set(base.__dataclass_fields__)
            break
        if base.__module__.startswith("renewal"):
            members |= set(vars(base)) - set(fields)
    for member in (each for each in members if not each.startswith("_")):
        value = getattr(kind, member, None)
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        yield from signature_lines(f"{name}.{member}", value) if is_method else [f"{name}.{member}"]


def python_lines():
    seen = set()
    for module in map(import_module, MODULES):
        classes = inspect.getmembers(module, inspect.isclass)
        own = [name for name, kind in classes if kind.__module__ == module.__name__]
        for name in getattr(module, "__all__", [name for name in own if name[0] != "_"]):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not callable(value) or value in seen:
                yield path
            else:
                seen.add(value)
                yield from (class_lines if inspect.isclass(value) else signature_lines)(path, value)


def test_python_names_and_signatures():
    check_pinned("python", python_lines())


def test_commands_and_flags():
    lines = []
    for name, command in typer.main.get_command(build_app()).commands.items():
        required = [one for one in command.params if one.required]
        shown = (one.opts[0] if one.opts[0][0] == "-" else one.metavar for one in required)
        lines.append(" ".join([name, *shown]))
        lines += [f"{name} [{flag}]" for one in command.params for flag in one.opts if "--" in flag]
    check_pinned("commands", lines)


def test_json_keys(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(studies, "model_class", lambda n: Decay if n == "toy" else model_class(n))
    (tmp_path / "toy.toml").write_text('model = "toy"\ntime = 2\n')
    lines = []
    for name, line in COMMANDS.items():
        main([*line.split(), "--json"])
        lines += json_lines(name, json.loads(capsys.readouterr().out))
    check_pinned("json", lines)
