"""The scale of a study's levels. Models count wear from 0, and a gauge need not."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from renewal import InputError

# The keys that are levels, in the built-in models and in a user's.
LEVEL_KEYS = ("failure_level", "threshold", "start", "shortest_from")
_SCALES = ("readings", "wear")


class Levels(NamedTuple):
    """Turns a study's levels into wear, and its answers back. Without a `fit`, both are wear."""

    fit: Any = None

    @classmethod
    def of(cls, word: Any, fits: Mapping[str, Any]) -> "Levels":
        """From the study's key `levels`, and its fits of wear by their names."""
        scale = None if word is None else str(word).strip().lower()
        if scale not in (None, *_SCALES):
            raise InputError.unknown("levels", word, _SCALES)
        for name, fit in fits.items():
            if scale is None and fit.levels is None:
                new = "an unknown level" if fit.new_level is None else f"{fit.new_level:.6g}"
                raise InputError(
                    f"by {name}, a new unit reads {new}, so the study must say what failure_level "
                    'and threshold are. Add levels = "readings" if they are what the gauge shows, '
                    'or levels = "wear" if they are the change since new. On the command line, '
                    "that is --set levels=readings or --set levels=wear"
                )
        if scale != "readings":
            return cls()
        if len({(fit._zero, fit.falling) for fit in fits.values()}) != 1:
            raise InputError(
                'levels = "readings" needs one saved fit of wear, which knows what a new unit reads'
            )
        return cls(next(iter(fits.values())))

    def converts(self, key: str) -> bool:
        """Whether a dotted key is given as a reading."""
        return self.fit is not None and key.partition(".")[0] in LEVEL_KEYS

    def sign(self, key: str) -> int:
        """−1 for a reading that falls with wear."""
        return -1 if self.converts(key) and self.fit.falling else 1

    def to_wear(self, key: str, value: Any) -> Any:
        """A key's value for the model. What is no number stays, for the model to refuse."""
        if not self.converts(key) or value is None or isinstance(value, bool):
            return value
        try:
            wear = self.fit.as_wear(value)
        except (TypeError, ValueError):
            return value
        # A unit that reads better than the average new one has no wear.
        return (np.maximum(wear, 0.0) if key.startswith("start") else wear).tolist()

    def bounds(self, key: str, ends: tuple[Any, Any]) -> tuple[Any, ...]:
        """The low and the high end of a key, for the model."""
        return tuple(self.to_wear(key, end) for end in ends)[:: self.sign(key)]

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """For a block whose errors may quote a level, which the model knows only as wear."""
        try:
            yield
        except InputError as error:
            if self.fit is None or not any(key in str(error) for key in LEVEL_KEYS):
                raise
            quoted = rf"\b((?:{'|'.join(LEVEL_KEYS)}) = )(-?\d[\d.]*(?:e[-+]\d+)?)(?<!\.)"
            text = re.sub(quoted, self._as_typed, str(error))
            raise InputError(
                f"{text}. The model's limits are on wear: the change from "
                f"{self.fit.new_level:.6g}, which a new unit reads"
            ) from None

    def shown(self, answer: Any) -> Any:
        """A copy of what a command found, with its levels as the study has them. Only to show."""
        if self.fit is None or answer is None:
            return answer
        converters = {
            "at": self._points,
            "over": self._points,
            "leeway": self._spans,
            "limits": self._spans,
            "others": lambda found: tuple(one._replace(at=self._points(one.at)) for one in found),
            "on_bound": self._sides,
            "rule": lambda rows: [row | self._ends_of(row) for row in rows],
        }
        names = [field.name for field in dataclasses.fields(answer) if field.name in converters]
        changes = {name: converters[name](getattr(answer, name)) for name in names}
        if np.ndim(start := getattr(getattr(answer, "model", None), "start", 0.0)):
            changes["model"] = eqx.tree_at(lambda one: one.start, answer.model, self._read(start))
        return dataclasses.replace(answer, **changes)

    def _as_typed(self, quoted: re.Match[str]) -> str:
        wear = float(quoted[2])
        return f"{quoted[1]}{self._read(wear):g} (a wear of {wear:g})"

    def _read(self, wear: Any) -> Any:
        # Rounded, so that a reading that was typed comes back as it was.
        return np.vectorize(lambda one: float(f"{one:.13g}"))(self.fit.as_reading(wear))[()]

    def _points(self, at: Mapping[str, Any]) -> dict[str, Any]:
        return {key: self._read(one) if self.converts(key) else one for key, one in at.items()}

    def _spans(self, spans: Mapping[str, Any]) -> dict[str, Any]:
        return {
            key: tuple(map(self._read, ends))[:: self.sign(key)] if self.converts(key) else ends
            for key, ends in spans.items()
        }

    def _sides(self, sides: Mapping[str, str]) -> dict[str, str]:
        other = {"lower": "upper", "upper": "lower"}
        return {key: other[side] if self.sign(key) < 0 else side for key, side in sides.items()}

    def _ends_of(self, row: Mapping[str, Any]) -> dict[str, float]:
        return {end: float(self._read(row[end])) for end in ("from", "to")}
