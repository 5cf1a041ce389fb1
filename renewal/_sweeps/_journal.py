"""Keep a sweep's finished points on disk: a header line, then a line of JSON for each point."""

import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from renewal import __version__
from renewal._results._results import Result
from renewal.errors import InputError
from renewal.files import check_writable, expanded, written_whole

_FORMAT = "renewal-sweep"
# Version 1 lacks the digest of the user's code.
_VERSION = 2
_LONGEST_HEADER = 1000


class Outcome(NamedTuple):
    """What solving one point gave. `failure` is empty if the tolerance was met."""

    results: dict[str, Result]
    failure: str = ""
    notes: tuple[str, ...] = ()
    bad_input: bool = False


class Journal:
    """The resume file of the sweep that `study` describes, with the digest of a user's `code`.

    It is made with the first point.
    """

    def __init__(self, path: str | Path, study: str, code: str | None) -> None:
        self._path = expanded(path)
        self._header = {
            "format": _FORMAT,
            "version": _VERSION,
            "study": hashlib.sha256(study.encode()).hexdigest(),
            "code": code,
        }
        check_writable(path)

    def read(self) -> dict[int, Outcome]:
        """The finished points by index. A damaged line is skipped, so its point is solved again."""
        if self._is_new():
            return {}
        try:
            with self._path.open("r+b") as file:
                self._check_header(file.readline(_LONGEST_HEADER))
                finished = dict(filter(None, map(_parse, file)))
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    file.write(b"\n")
        except OSError as error:
            raise InputError(f"cannot resume from {self._path}: {error.strerror}") from None
        return finished

    def add(self, index: int, outcome: Outcome) -> None:
        """Append a point. One without results is left out, so that it is tried again."""
        if not outcome.results:
            return
        if self._is_new():
            with written_whole(self._path) as draft:
                draft.write_text(json.dumps(self._header) + "\n")
        results = {name: np.array(result).tolist() for name, result in outcome.results.items()}
        line = json.dumps([index, results, outcome.failure, outcome.notes, __version__])
        try:
            with self._path.open("a") as file:
                file.write(line + "\n")
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None

    def confirm(self, stored: Outcome, again: Outcome) -> None:
        """Refuse the file if a point that was solved again differs by more than both errors."""
        for name, (value, error) in stored.results.items():
            now = again.results.get(name) if again.results else Result(np.nan, 0.0)
            if now is None:
                continue
            if np.shape(now.value) != value.shape or not np.allclose(
                now.value, value, 1e-9, np.nan_to_num(error + now.error, nan=1e300), equal_nan=True
            ):
                raise self._refusal(f"your model no longer gives the {name} that it holds")

    def _is_new(self) -> bool:
        return not self._path.exists() or self._path.stat().st_size == 0

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            reason = "it is not a sweep's resume file"
        elif (version := header.get("version")) not in (1, _VERSION):
            reason = f"its format version is {version}, and up to {_VERSION} is read here"
        elif header.get("study") != self._header["study"]:
            reason = "it belongs to another study, or to other points, results or tolerances"
        elif version > 1 and header.get("code") != self._header["code"]:
            reason = "your model's code, a value that it reads, or Python's version has changed"
        else:
            return
        raise self._refusal(reason)

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"cannot resume from {self._path}: {reason}. Choose another file")


def _parse(line: bytes) -> tuple[int, Outcome] | None:
    try:
        index, pairs, failure, notes, release = json.loads(line)
        if release != __version__:
            notes.append(f"Some points are from the resume file, computed by renewal {release}.")
        results = {name: Result(*np.array(pair, dtype=float)) for name, pair in pairs.items()}
        return int(index), Outcome(results, str(failure), tuple(notes))
    except (ValueError, TypeError, AttributeError):
        return None
