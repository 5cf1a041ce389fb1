"""Whether a life ended in a failure, from its status as people write it."""

import re
from typing import Any

import numpy as np

from renewal import InputError
from renewal.models.fitting._reading._cells import Column
from renewal.models.fitting._reading._headings import MEANINGS
from renewal.models.fitting._reading._questions import Unclear, listed

_YES, _NO = {"1", "yes", "y", "true", "wahr", "ja"}, {"0", "no", "n", "false", "falsch", "nein"}
RUNNING = [word for word, failed in MEANINGS.items() if len(word) > 1 and not failed]
_LEFT, _BETWEEN = r"left([- ]censored)?|lc?", r"interval([- ]censored)?|ic"
# Alone, "left" may tell of a unit that left the study. Beside these it is a kind of censoring.
_KINDS = {"right": False, "r": False, "rc": False, "interval": True, "ic": True}


def is_status(column: Column) -> bool:
    """Whether all the cells of a column could be a status."""
    is_few = len({*column.sample}) < 12 and column.distinct.size < 30
    return (
        is_few
        and bool(column.sample)
        and {*column.words} <= {"", "t", "-1", *MEANINGS, *_YES, *_NO}
    )


def read_status(
    column: Column, given: Any, has_ends: bool, log: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Which lives ended in a failure, and which of those at an unknown age before their time.

    `given` lists the values that are failures, if the caller does.
    """
    words = column.words
    for word in (word for word in words if re.fullmatch(_BETWEEN, word) and not has_ends):
        raise InputError(
            f"{column.where(words.index(word))} marks a failure whose age is not known. Name the "
            "columns of the ages that it lies between with --lower and --upper"
        )
    if "-1" in words:
        raise InputError(
            f"{column.where(words.index('-1'))} may mark left censoring, or a unit still running. "
            "Write the status in words: failed, left censored, right censored"
        )
    early = [word for word in words if re.fullmatch(_LEFT, word)]
    if (
        column.numeric
        and (len(words) > 4 or not column.whole or max(column.rough) > 99)
        and given is None
    ):
        raise InputError(f"{column} holds numbers, not a status. If they are counts, see --count")
    meanings: dict[str, Any] = {word: MEANINGS.get(word) for word in words}
    if {*words} & {*_KINDS} and (early or has_ends):
        meanings |= {word: _KINDS.get(word, True) for word in words if word in (*early, *_KINDS)}
    if given is not None:
        failures = column.chosen("--failed", given)
        meanings = {word: word in failures for word in words}
    elif {*words} <= {"", *_YES, *_NO} or {*words} in ({"t"}, {"t", "f"}):
        yes = _yes_is_failure(column)
        told = [] if yes is None else filter(None, words)
        meanings = {word: (word in {*_YES, "t"}) == yes for word in told}
    failed, running = ([one for one in meanings if meanings[one] is fate] for fate in (True, False))
    # An empty cell may stand for one of the two outcomes, if nothing else does.
    if "" in words and (words == [""] or (any(failed) and any(running))):
        raise InputError(f"{column.where(words.index(''))} gives no status. Fill it in")
    if odd := [word for word in dict.fromkeys(words) if meanings.get(word) is None]:
        likely = [word for word in odd if not any(one in word for one in RUNNING if one != "ok")]
        lists = [failed, failed + likely]
        if not (failed or running or likely != odd):
            lists = [[*filter(None, odd)], [""]] if "" in odd else [[word] for word in odd]
        texts = {",".join(word or "blank" for word in one): 0 for one in lists if 0 < len(one) < 20}
        raise Unclear(
            f"{column.where(words.index(odd[0]))} may or may not mark a failure. List the values "
            "that do with --failed",
            [(f"only these are failures: {text}", {"failed": text}) for text in texts],
        )
    log.append(
        f"status{f' {column.name!r}' * bool(column.name)}: {listed(list(map(repr, failed)))} as a "
        f"failure, and {listed(list(map(repr, running))) or 'no value'} as running (see --failed)"
    )
    early = [word for word in early if word in failed]
    log += [f"{listed(list(map(repr, early)))} is a failure before its time"] * bool(early)
    return np.isin(words, failed)[column.codes], np.isin(words, early)[column.codes]


def _yes_is_failure(column: Column) -> bool | None:
    """`censor` and `condition` go both ways, and "status (1 = censored)" is for people."""
    words = {*column.heading.words}
    if words & {"censor", "censoring", "cens", "c"} or re.search(r"\b[01]\b", column.name):
        return None
    is_neutral = not column.name or (words & {"status", "delta"} and not words & {*MEANINGS})
    return True if is_neutral else column.heading.sense
