"""The file of a saved fit. Every version that was ever written must stay readable."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from renewal import InputError
from renewal.files import written_whole

_FORMAT = "renewal-fit"
_VERSION = 1
_MOST_BYTES = 1_000_000
_HOW_TO_SAVE = "Write one with `renewal fit DATA --save FILE`"


def write_fit(fields: Callable[[str], Any], path: str | Path) -> None:
    """Write the newest version, from a function that gives each field by its name."""
    document = {"format": _FORMAT, "version": _VERSION}
    document |= {key: np.asarray(fields(key)).tolist() for key in _FIELDS}
    with written_whole(path) as draft:
        draft.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", "utf-8")


def read_fit(path: Path) -> dict[str, Any]:
    """The checked fields of a saved fit."""
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(_MOST_BYTES))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. {_HOW_TO_SAVE}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a saved fit, or is damaged: it is not JSON ({error}). {_HOW_TO_SAVE}"
        ) from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(
            f'{path} is not a saved fit: it lacks "format": "{_FORMAT}". {_HOW_TO_SAVE}'
        )
    version = document.get("version")
    if _is_count(version) and version > _VERSION:  # type: ignore[operator]
        raise InputError(
            f"{path} has format version {version}, and this renewal reads up to version "
            f"{_VERSION}. Upgrade renewal, or fit the data again"
        )
    for key, (holds, wanted) in {"version": _COUNT, **_FIELDS}.items():
        if key not in document:
            raise InputError(f"{path} is damaged: it lacks {key}. Fit the data again")
        if not holds(document[key]):
            raise InputError(
                f"{path} is damaged: {key} = {document[key]!r} must be {wanted}. Fit the data again"
            )
    fields = {key: document[key] for key in _FIELDS}
    return fields | {"covariance": np.array(fields["covariance"], float)}


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def _is_positive(value: Any) -> bool:
    return _is_number(value) and value > 0


def _is_count(value: Any) -> bool:
    return type(value) is int and value > 0


def _is_text(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(line, str) for line in value)


def _is_covariance(value: Any) -> bool:
    match value:
        case [[first, upper], [lower, second]]:
            return (
                all(map(_is_positive, (first, second)))
                and all(map(_is_number, (upper, lower)))
                and math.isclose(upper, lower)
                and abs(upper) <= math.sqrt(first) * math.sqrt(second) * (1 + 1e-12)
            )
    return False


_POSITIVE = (_is_positive, "a number above 0")
_COUNT = (_is_count, "a whole number above 0")
_FIELDS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "shape": _POSITIVE,
    "rate": _POSITIVE,
    "covariance": (_is_covariance, "a 2 by 2 covariance matrix"),
    "confidence": (lambda value: _is_positive(value) and value < 1, "between 0 and 1"),
    "log_likelihood": (_is_number, "a number"),
    "units": _COUNT,
    "increments": _COUNT,
    "resolution": (lambda value: value is None or _is_positive(value), "null or above 0"),
    "reading": (_is_text, "a list of texts"),
    "notes": (_is_text, "a list of texts"),
}
