"""What the heading of a column says that it holds."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

_WORDS = {
    "time": "time times date dates datetime timestamp age seconds minute minutes hour hours "
    "hrs day days week weeks month months year years cycle cycles kcycles kilocycles megacycles "
    "mileage odometer zeit datum stunden temps heures jours tiempo fecha horas tempo tijd",
    "level": "level levels wear degradation deterioration damage value reading measurement measure "
    "length depth loss increase crack corrosion verschleiss wert messwert usure niveau valeur "
    "desgaste nivel valor usura livello",
    "unit": "unit units id item specimen sample device asset component machine equipment part path "
    "serial name subject system einheit probe gerat unite unidad unita",
}
_VOCABULARY = {role: frozenset(words.split()) for role, words in _WORDS.items()}
_WHOLE_HEADINGS = {
    "time": "t|h|hr|km",
    "row number": "|n|no|nr|num|number|row|row no|row number|line|index|idx|obs|unnamed",
    "replaced": "(is |was |unit )?(replaced|replacement|renewed|new)( unit| flag)?",
}
_TIME_UNITS = {
    "hours": "h hh hr hrs hour hours std stunden heures horas",
    "minutes": "min mins minute minutes minuten",
    "seconds": "sec secs second seconds sekunden",
    "days": "d day days tage",
    "weeks": "week weeks wochen",
    "years": "yr yrs year years jahre",
}
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|minimum|maximum|sd|"
    r"std|stdev|count):?",
    re.IGNORECASE,
)
_DIGITS = re.compile(r"\d+")
_TIME_HEADING = re.compile(r"(\D*?)(\d(?:[\d.,]*\d)?)(\D*)")


def role_of(heading: Any) -> str | None:
    """One of "unit", "time", "level", "replaced" and "row number", or None."""
    # Digits do not count, so the thousands of units of a wide table share one look-up.
    return _role(_DIGITS.sub("0", str(heading)))


@lru_cache(maxsize=1024)
def _role(heading: str) -> str | None:
    words = words_of(heading)
    if not words and heading not in ("", "#"):
        return None
    for role, pattern in _WHOLE_HEADINGS.items():
        if re.fullmatch(pattern, " ".join(words)):
            return role
    if words[-1] in ("id", "no", "nr", "number", "name"):
        counts = not _VOCABULARY["unit"].intersection(words) or words[0] in ("row", "reading")
        return "row number" if counts else "unit"
    return next((role for role, known in _VOCABULARY.items() if known.intersection(words)), None)


def roles_of(header: Sequence[str]) -> list[str | None]:
    """The role of each heading among the others: in a wide table, H, N, T and T1 may be units."""
    cut = times_in(header)
    roles = [role_of(heading) for heading in (header if cut is None else cut)]
    times = [at for at, role in enumerate(roles) if role == "time"]
    likeliest = max(times, key=lambda at: len(header[at]) > 1, default=None)
    for at, heading in enumerate(header):
        if len(heading) == 1 and heading.isalpha() and at not in (0, likeliest):
            roles[at] = None
    return roles


def time_unit_in(heading: str) -> str | None:
    """The unit of time that a heading names, as in "Hours" and "age (min)"."""
    words = re.findall(r"[^\W\d_]+", heading.casefold())
    return next((unit for unit, names in _TIME_UNITS.items() if {*names.split()} & {*words}), None)


def unit_in(heading: str) -> str | None:
    """The unit in a heading's brackets."""
    return found[1].strip() if (found := re.search(r"[(\[](.+)[)\]]", heading)) else None


def share_a_word(headings: Sequence[str]) -> bool:
    """Whether one word stands in all of these headings."""
    return bool(set.intersection(*(set(words_of(heading)) for heading in headings[:100])))


def is_summary(heading: str) -> bool:
    """Whether a row or a column under this name is computed from the others."""
    return _SUMMARY.fullmatch(heading) is not None


def times_in(header: Sequence[str]) -> np.ndarray | None:
    """For headings such as t=0, t=250 or 0h, 250h: the header with those cut to their numbers."""
    found = [_TIME_HEADING.fullmatch(heading.casefold()) for heading in header]
    timed = [match for match in found if match and role_of(f"{match[1]} {match[3]}") == "time"]
    if len(timed) < 2 or len({(match[1], match[3]) for match in timed}) > 1:
        return None
    cut = [
        m[2] if m and m.group(1, 3) == timed[0].group(1, 3) else heading
        for m, heading in zip(found, header, strict=True)
    ]
    return np.array(cut, object)


def words_of(heading: str) -> list[str]:
    """Lower-case words without accents, and without a unit of measure in brackets."""
    plain = re.sub(r"(?<=\S)\s*[(\[].*", "", unicodedata.normalize("NFKD", heading))
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    if len(re.findall("[a-z][A-Z]", plain)) == 1 and re.search("[a-z]{3}[A-Z]", plain):
        plain = re.sub("(?<=[a-z])(?=[A-Z])", " ", plain)
    return re.findall(r"[^\W\d_]+", plain.casefold())
