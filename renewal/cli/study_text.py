"""From a study file as people save it, and `--set` overrides, to nested dictionaries."""

import json
import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from renewal import InputError
from renewal.files import contents, expanded

_FOLDER = Path(__file__).parent / "examples"
EXAMPLES = {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}
CODE = {path.stem: path for path in sorted(_FOLDER.glob("*.py"))}
SAMPLES = {path.stem: path for path in sorted(_FOLDER.glob("*.csv"))}

_MOST_BYTES = 10_000_000
# What word processors and web pages put in place of quotes, spaces and minus signs.
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u202f−–", '"""\'\'  --', "\u200b\ufeff\x1a")
_NOT_STUDIES = {
    ".py": "Name its model in a study, as `renewal example own-study` does, and add --load {}",
    ".json": "A study takes a saved fit with --set wear.fit={0} or --set lifetime.fit={0}",
} | dict.fromkeys((".csv", ".tsv", ".xlsx"), "Data go to `renewal fit` and `renewal forecast`")


def find_study(source: str) -> Path:
    """The file of that name, or else the example."""
    path = expanded(source)
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112
        return path
    if source.lower() not in EXAMPLES:
        unknown = InputError.unknown("example", source, EXAMPLES)
        raise InputError(f"cannot read {source}: there is no such file; {unknown}")
    return EXAMPLES[source.lower()]


def read_study(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, with keys in lower case."""
    text = re.sub(r"\r+\n|\r", "\n", _decode(contents(path, _MOST_BYTES)))
    try:
        return _lower_keys(_parse(text))
    except (RecursionError, ValueError) as error:
        if (advice := _NOT_STUDIES.get(path.suffix.lower())) is not None:
            raise InputError(f"{path} is not a study in TOML. {advice.format(path)}") from None
        place, lines = re.search(r"at line (\d+)", str(error)), text.rstrip().split("\n")
        line = lines[: place and int(place[1])][-1][:200]
        advice = "Put words in quotes, and write decimals with a point"
        raise InputError(f"{path} is not valid TOML: {error}: {line!r}. {advice}") from None


def parse_value(text: str) -> Any:
    """A TOML value, a number in any spelling such as ``.5``, or else a bare word."""
    with suppress(tomllib.TOMLDecodeError):
        return _lower_keys(_parse(f"value = {text}")["value"])
    with suppress(ValueError):
        return float(text)
    return text.strip()


def split_setting(option: str, setting: str, form: str) -> tuple[str, str]:
    """The key, in lower case, and the text after its equals sign."""
    key, _, text = setting.partition("=")
    if not (all(key.strip().split(".")) and text.strip()):
        raise InputError(f"{option} {setting} must have the form {form}")
    return key.strip().lower(), text.strip()


def set_key(study: dict[str, Any], key: str, value: Any) -> None:
    """Put a value at a dotted key, in which a number picks from a list. "none" removes it."""
    parts = key.split(".")
    holder: Any = study
    for depth, part in enumerate(parts):
        above = ".".join(parts[:depth])
        index: Any = part
        if isinstance(holder, list):
            if not (part.isdecimal() and int(part) < len(holder)):
                raise InputError(f"{key}: {above} has entries 0 to {len(holder) - 1}, not {part}")
            index = int(part)
        elif not isinstance(holder, dict):
            raise InputError(f"{key}: {above} = {holder!r} has no parts. Set {above} whole")
        if depth < len(parts) - 1:
            holder = holder.setdefault(index, {}) if isinstance(holder, dict) else holder[index]
        elif not (isinstance(holder, dict) and str(value).lower() == "none"):
            holder[index] = value
        elif holder.pop(index, None) is None:
            raise InputError(f"{key} = none removes a key, and the study has no {key}")


def _decode(data: bytes) -> str:
    try:
        # JSON's detection suits any text that starts in ASCII: marks, and UTF-16 without one.
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        # Keys and values are ASCII, so the choice of code page can only alter comments.
        return data.decode("cp1252", errors="replace")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.translate(_TYPOGRAPHY))


def _lower_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        if key.strip().lower() in lowered:
            raise InputError(f"{key} is given twice, in different letter case")
        lowered[key.strip().lower()] = _lower_keys(item)
    return lowered
