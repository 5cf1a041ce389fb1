"""Whether a life ended in a failure, from its status as people write it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._reading._cells import Place, as_name, is_missing
from renewal.models.fitting._reading._headings import words_of
from renewal.models.fitting._reading._tables import listed

_FAILED = {"failed", "failure", "failures", "fail", "event", "dead", "died", "death", "broken"}
_FAILED |= {"observed", "uncensored", "ausfall", "ausgefallen"}
_RUNNING = {"suspended", "suspension", "censored", "running", "working", "alive", "survived"}
_RUNNING |= {"survivor", "operating", "unfailed", "active", "ok", "zensiert"}
# Headings under which 1 is a failure by custom, and those that are used in both senses.
_NEUTRAL = {"status", "state", "delta", "outcome", "condition", "result"}
_TWO_FACED = {"censor", "censoring", "cens", "c"}
_YES, _NO = {"1", "yes", "y", "true", "wahr", "ja"}, {"0", "no", "n", "false", "falsch", "nein"}
_MEANINGS = {
    **dict.fromkeys([*_FAILED, "f"], True),
    **dict.fromkeys([*_RUNNING, "s", "c", "right censored", "in service", "not failed"], False),
}


def names_status(heading: str) -> bool:
    """Whether a heading suggests a status."""
    return bool({*words_of(heading)} & (_FAILED | _RUNNING | _NEUTRAL | _TWO_FACED))


def is_status(cells: list[Any]) -> bool:
    """Whether all of some cells could be a status."""
    words = {_word(cell) for cell in cells} - {""}
    return bool(words) and words <= {*_MEANINGS, *_YES, *_NO, "t"}


def read_status(
    cells: np.ndarray, place: Place, heading: str, given: Any, log: list[str]
) -> np.ndarray:
    """Which lives ended in a failure. `given` lists the values that say so, if the caller does."""
    codes, distinct = pd.factorize(cells)
    words = [_word(cell) for cell in distinct]

    def where(word: str) -> str:
        return place(int(np.argmax(codes == words.index(word))))

    if "" in words:
        raise InputError(f"{where('')}: the status is missing. Say whether the unit had failed")
    known = sorted(set(words))
    if given is not None:
        failures = {
            _word(one)
            for one in (given.split(",") if isinstance(given, str) else np.ravel(given).tolist())
        }
        if unseen := sorted(failures - {*known}):
            raise InputError(f"--failed {unseen[0]}: no row has this status, only {_quoted(known)}")
    elif {*known} <= _YES | _NO or {*known} in ({"t"}, {"t", "f"}):
        yes = _YES | {"t"}
        failures = {word for word in known if (word in yes) == _yes_is_failure(heading, known)}
    elif unknown := [word for word in known if word not in _MEANINGS]:
        odd = next((word for word in unknown if word not in _YES | _NO), unknown[0])
        raise InputError(
            f"{where(odd)}: cannot tell whether the status {odd[:30]!r} is a failure, among "
            f"{_quoted(known)}. Name the values that are, as in --failed {odd[:30]}"
        )
    else:
        failures = {word for word in known if _MEANINGS[word]}
    meanings = {
        "a failure": sorted(failures),
        "a unit that had not failed": [word for word in known if word not in failures],
    }
    read = " and ".join(f"{_quoted(one)} as {meaning}" for meaning, one in meanings.items() if one)
    log.append(f"status{f' {heading!r}' * bool(heading)}: {read} (see --failed)")
    return np.array([word in failures for word in words])[codes]


def _yes_is_failure(heading: str, known: list[str]) -> bool:
    words = {*words_of(heading)}
    failed, running = bool(words & _FAILED), bool(words & _RUNNING)
    # A key in the heading, as in "status (1 = censored)", is for a person to read.
    if not (words & _TWO_FACED or re.search(r"\b[01]\b", heading)):
        if failed != running:
            return failed != bool(words & {"not", "no", "non"})
        if not failed and (words & _NEUTRAL or not heading):
            return True
    raise InputError(
        f"the heading {heading!r} does not settle which of {_quoted(known)} marks a failure. Say "
        f"which: {' or '.join(f'--failed {word}' for word in known[:2])}"
    )


def _word(cell: Any) -> str:
    word = "" if is_missing(cell) else as_name(cell).casefold().replace("_", " ").rstrip(".")
    return re.sub(r"^(\d+)[.,]0*$", r"\1", word).replace("right-", "right ")


def _quoted(words: list[str]) -> str:
    return listed([repr(word[:30]) for word in words])
