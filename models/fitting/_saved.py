"""The file of a saved fit. Every version that was ever written must stay readable."""

import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from renewal import InputError
from renewal.files import written_whole
from renewal.models.fitting._estimate import Estimate

_FORMAT = "renewal-fit"
_VERSION = 3
_OF_THE_AXES = ("ends", "unlimited", "widening")
_MOST_BYTES = 1_000_000
_HOW_TO_SAVE = "Write one with `renewal fit DATA --save FILE`"


def write_fit(estimate: Estimate, fields: Callable[[str], Any], path: str | Path) -> None:
    """Write an estimate, from a function that gives the other fields of its fit."""
    own = {"parameters": estimate.free} | {key: getattr(estimate, key) for key in _OF_THE_AXES}
    document: dict[str, Any] = {"format": _FORMAT, "version": _VERSION}
    document |= {name: np.asarray(value).tolist() for name, value in estimate.values.items()}
    document |= {
        key: np.asarray(own[key] if key in own else fields(key)).tolist() for key in _FIELDS
    }
    with written_whole(path) as draft:
        draft.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", "utf-8")


def read_fit(path: Path) -> tuple[Estimate, dict[str, Any]]:
    """The checked estimate of a saved fit, and its other fields."""
    document = _read_document(path)

    def field(key: str, holds: Callable[[Any], bool], wanted: str) -> Any:
        if key not in document:
            raise InputError(f"{path} is damaged: it lacks {key}. Fit the data again")
        if not holds(document[key]):
            raise InputError(
                f"{path} is damaged: {key} = {repr(document[key])[:200]} must be {wanted}. "
                "Fit the data again"
            )
        return document[key]

    document = _migrated(document, field("version", *_COUNT))
    fields = {key: field(key, *rule) for key, rule in _FIELDS.items()}
    kind = (fields["process"], fields["law"])
    field("process", lambda _: kind in _NAMES, "a process of wear, or else null beside a law")
    needed, optional = _NAMES[kind]
    names = [*needed, *(name for name in optional if name in document)]
    names += ["transition"] * bool(fields["profiles"] and kind == ("gamma", None))
    count = len(fields["profiles"])
    shapes = {"shape": (count,), "transition": (count, count)} if "transition" in names else {}
    values = {}
    for name in names:
        holds, wanted = _RANGES.get(name, _POSITIVE)
        shape = shapes.get(name, ())
        wanted += f" for each of {count} profiles" * bool(shape)
        values[name] = np.array(field(name, partial(_is_array, shape, holds), wanted), float)[()]
    size = sum(map(np.size, values.values()))
    field("covariance", partial(_is_covariance, size), f"a {size} by {size} covariance matrix")
    covariance = np.array(fields.pop("covariance"), float)
    estimate = Estimate(values, covariance, fields.pop("log_likelihood"), fields.pop("parameters"))
    logs = estimate.scales == "log"
    field("covariance", lambda _: all(np.diag(covariance)[logs]), "above 0 on its diagonal")
    ends, unlimited, widening = map(fields.pop, _OF_THE_AXES)
    if ends is not None:
        wanted = f"null, or for each axis two rows of {size} parameters"
        field("ends", partial(_is_array, (len(ends), 2, size), _is_number), wanted)
        field("ends", lambda _: np.array(ends)[..., logs].min() > 0, wanted)
        estimate = estimate._replace(ends=np.array(ends, float))
    if unlimited is not False:
        field("unlimited", partial(_is_array, (2, size), _FLAG[0]), f"two rows of {size} flags")
        estimate = estimate._replace(unlimited=np.array(unlimited))
    if widening != 0:
        axes = len(ends or ())
        wanted = f"0, or for each axis two rows of {axes} numbers"
        field("widening", partial(_is_array, (axes, 2, axes), _is_number), wanted)
        estimate = estimate._replace(widening=np.array(widening, float))
    return estimate, fields


def _migrated(document: dict[str, Any], version: int) -> dict[str, Any]:
    """The document as the present version would hold it."""
    if version == 1:
        # Plain gamma wear, with the delta method's intervals.
        document = document | {"process": "gamma", "law": None, "failures": 0, "parameters": 2}
        document |= {"new_level": None, "profiles": [], "ends": None}
    if version <= 2:
        # Only a falling measure had a new level, and only a sentence told the unit of time.
        lines = document["reading"] if _is_text(document.get("reading")) else []
        units = (found[1] for line in lines if (found := re.match(r"times are in (\w+)", line)))
        document = document | {"time_unit": next(units, None), "level_unit": None}
        document |= {"unlimited": False, "widening": 0}
        document |= {"falling": document.get("new_level") is not None, "levels": "wear"}
    return document


def _read_document(path: Path) -> dict[str, Any]:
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
    return document


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def _is_positive(value: Any) -> bool:
    return _is_number(value) and value > 0


def _is_count(value: Any) -> bool:
    return type(value) is int and value > 0


def _is_text(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(line, str) for line in value)


def _is_array(shape: tuple[int, ...], holds: Callable[[Any], bool], value: Any) -> bool:
    if not shape:
        return holds(value)
    is_row = isinstance(value, list) and len(value) == shape[0]
    return is_row and all(_is_array(shape[1:], holds, one) for one in value)


def _is_covariance(size: int, value: Any) -> bool:
    if not _is_array((size, size), _is_number, value) or np.diag(value).min() < 0:
        return False
    errors = np.sqrt(np.diag(np.array(value, float)))
    errors[errors == 0] = 1.0
    with np.errstate(over="ignore"):
        scaled = np.array(value, float) / errors / errors[:, None]
    is_bounded = np.abs(scaled).max() < 2 and np.allclose(scaled, scaled.T, rtol=1e-9, atol=1e-12)
    return bool(is_bounded and np.linalg.eigvalsh(scaled)[0] > -1e-12)


def _or_null(holds: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: value is None or holds(value)


Rule = tuple[Callable[[Any], bool], str]

_POSITIVE = (_is_positive, "a number above 0")
_COUNT = (_is_count, "a whole number above 0")
_WHOLE = (lambda value: type(value) is int and value >= 0, "a whole number")
_DEVIATION = (lambda value: _is_number(value) and value >= 0, "a number, at least 0")
_FLAG = (lambda value: type(value) is bool, "true or false")
_TEXTS = (_is_text, "a list of texts")
_NAME = (_or_null(lambda value: isinstance(value, str)), "a name or null")
_FIELDS: dict[str, Rule] = {
    "covariance": (lambda value: isinstance(value, list), "a covariance matrix"),
    "confidence": (lambda value: _is_positive(value) and value < 1, "between 0 and 1"),
    "log_likelihood": (_is_number, "a number"),
    "units": _COUNT,
    "increments": _WHOLE,
    "resolution": (_or_null(_is_positive), "null or above 0"),
    "reading": _TEXTS,
    "notes": _TEXTS,
    "process": _NAME,
    "law": _NAME,
    "failures": _WHOLE,
    "new_level": (_or_null(_is_number), "null or a number"),
    "falling": _FLAG,
    "levels": (lambda value: value in ("wear", None), '"wear" or null'),
    "time_unit": _NAME,
    "level_unit": _NAME,
    "profiles": _TEXTS,
    "parameters": _COUNT,
    "ends": (_or_null(lambda value: isinstance(value, list) and bool(value)), "null or a list"),
    "unlimited": (lambda value: value is False or isinstance(value, list), "false or a list"),
    "widening": (
        lambda value: value == 0 or (isinstance(value, list) and bool(value)),
        "0 or a list",
    ),
}
_RANGES: dict[str, Rule] = {
    "mu": (_is_number, "a number"),
    "rate_variation": _DEVIATION,
    "noise": _DEVIATION,
    "transition": (lambda value: _is_number(value) and 0 <= value <= 1, "a row of probabilities"),
}
# By process and law: the parameters that a fit has, and those that it may have, in their order.
_NAMES: dict[tuple[str | None, str | None], tuple[list[str], list[str]]] = {
    ("gamma", None): (["shape", "rate"], ["exponent", "rate_variation", "noise"]),
    ("inverse-gaussian", None): (["mean", "shape"], ["noise"]),
    (None, "weibull"): (["shape", "scale"], []),
    (None, "gamma"): (["shape", "rate"], []),
    (None, "lognormal"): (["mu", "sigma"], []),
    (None, "exponential"): (["rate"], []),
}
