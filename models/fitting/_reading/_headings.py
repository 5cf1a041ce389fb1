"""What the heading of a column says that it holds."""

import re
import unicodedata
from functools import lru_cache

_SPELLINGS = {
    "seconds": "s sec secs second seconds sekunden",
    "minutes": "min mins minute minutes minuten",
    "hours": "h hh hr hrs hour hours std stunden betriebsstunden heures horas ore",
    "days": "d day days tage jours dias",
    "weeks": "week weeks wochen",
    "months": "month months monate",
    "years": "yr yrs year years jahre",
    "cycles": "cycle cycles zyklen",
    "km": "km kilometres kilometers",
    "miles": "mi miles",
}
TIME_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_SPANS = " ".join(word for word in TIME_UNITS if word not in ("s", "d"))
_MEASURES = "mm cm um μm nm mils pct percent ppm"
UNITS = TIME_UNITS | {word: word.replace("μ", "u") for word in _MEASURES.split()}
_FAILED = "failed failure failures fail event dead died death broken observed uncensored exact "
_FAILED += "ausfall ausfalle ausgefallen"
_RUNNING = "suspended suspension suspensions censored running working alive survived survivor "
_RUNNING += "survivors operating unfailed active ok zensiert"
MEANINGS = dict.fromkeys([*_FAILED.split(), "f"], True) | dict.fromkeys(_RUNNING.split(), False)
MEANINGS |= dict.fromkeys(["s", "c", "right", "right censored", "right-censored"], False)
MEANINGS |= {f"{side}{gap}censored": True for side in ("left", "interval") for gap in " -"}
MEANINGS |= dict.fromkeys(["in service", "not failed", "still running"], False)
_IDS = "id no nr number name tag code"
# For each role: the words that suggest it, and those that may join them in a usual name.
_VOCABULARY = {
    "entry": ("entry entered truncation truncated trunc tl", f"age time at left in s d {_SPANS}"),
    "count": ("count counts quantity qty anzahl", "of unit units item items"),
    "time": (
        f"{_SPANS} t time times date dates datetime timestamp age kcycles kilocycles megacycles "
        "mileage odometer life lives lifetime lifetimes duration survival runtime ttf tbf exit "
        "zeit laufzeit lebensdauer datum temps tiempo fecha tempo tijd",
        "s d to at in of on since between until new failure failures service operation operating "
        "running run elapsed total cumulative test inspection reading measurement stamp meter",
    ),
    "level": (
        "level levels wear degradation deterioration damage value reading measurement measure "
        "length depth thickness loss increase crack corrosion vibration verschleiss wert messwert "
        "usure niveau valeur desgaste nivel valor usura livello",
        f"{_MEASURES} in of measured total cumulative wall tread flank size",
    ),
    "unit": (
        "unit id name tag item specimen sample device asset component machine equipment part "
        "path serial subject system pump engine motor vehicle truck einheit probe gerat unite "
        "unidad unita",
        _IDS,
    ),
    "status": (
        f"{_FAILED} {_RUNNING} status state delta outcome condition result censor censoring cens",
        "is has not still flag type",
    ),
    "replaced": ("replaced replacement renewed event events action", "is was unit flag type"),
}
_USUAL = {role: ({*a.split()}, {*f"{a} {b}".split()}) for role, (a, b) in _VOCABULARY.items()}
# Words that make a column a rival for a role, and never give it the role.
_HINTS = {
    "entry": "start begin from lower left last previous initial",
    "count": "n no nr num number frequency freq weight weights units items amount",
    "time": "period interval distance",
    "level": "capacity resistance clearance gap current",
    "replaced": "new repair repaired maintenance overhaul",
}
_SUGGESTING = {role: {*own, *_HINTS.get(role, "").split()} for role, (own, _) in _USUAL.items()}
# These spare a question. A label describes a unit or its use, and a note may also tell its fate.
_LABELS = "site location plant area region line model make manufacturer supplier vendor batch lot "
_LABELS += "operator inspector technician temperature temp celsius load stress voltage speed cost"
_LABELS += " price pressure humidity"
_NOTES = "remark remarks comment comments note notes description type mode cause reason"
_ASIDES = dict.fromkeys(_LABELS.split(), "label") | dict.fromkeys(_NOTES.split(), "note")
ROW_NUMBERS = re.compile(r"(?i)(#|no|nr|id|row( no| number)?|index|obs|unnamed: 0)\.?|n|number|")
SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|minimum|maximum|"
    r"sd|std|stdev|count):?",
    re.IGNORECASE,
)


class Heading:
    """The roles that a heading `names` as a whole, and the `hints` that any word of it gives.

    `usual` is the first of those it names, or else "label" or "note" if it is one.
    """

    def __init__(self, text: str) -> None:
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        found = re.fullmatch(r"(?s)(.+?)[(\[]([^)\]]*).?(.*)", text)
        text, self.bracket = (f"{found[1]} {found[3]}", found[2].strip()) if found else (text, "")
        text = re.sub("(?<=[a-z]{3})(?=[A-Z])", " ", text).casefold()
        text = re.sub(r"^(number|no\.?) (of units|of items|in state)$", "count", text)
        self.words = words = re.findall(r"[^\W\d_]+|\d+", text)
        hints = {role for role, known in _SUGGESTING.items() if known.intersection(words)}
        usual = [
            role for role, (own, all_) in _USUAL.items() if own & {*words} and all_ >= {*words}
        ]
        noun = next((word for word in words[::-1] if word not in _IDS.split()), "")
        self.usual = usual[0] if usual else _ASIDES.get("temp" if "°" in text else noun)
        self.names = {*usual}
        self.hints = self.names or (hints - {"unit"} if self.usual else hints)
        self.hints -= {"level"} if noun not in words[-1:] else set()
        self.measures = frozenset(_SUGGESTING["level"].intersection(words))
        self.level_unit = self.bracket or next((w for w in words if w in _MEASURES.split()), None)
        # Whether it speaks of failures, or of units that had not failed.
        senses = {MEANINGS[word] for word in words if word in MEANINGS and len(word) > 1}
        is_plain = len(senses) == 1 and "no" not in words
        self.sense = senses.pop() != bool({"not", "non"} & {*words}) if is_plain else None
        # As in "Hours" and "age (min)"; or else whatever the brackets hold, as in "time (1000 h)".
        words = re.findall(r"\w+", self.bracket.casefold()) or words
        is_scaled = re.search(r"\d|thousand|million|\bk\b", " ".join(words))
        units = [TIME_UNITS[word] for word in words if word in TIME_UNITS and not is_scaled]
        self.time_unit = units[0] if units else self.bracket.casefold() or None


_known = lru_cache(maxsize=1024)(Heading)


def heading_of(text: str) -> Heading:
    """The meaning of a heading. The numbered units of a wide table share one."""
    return _known(re.sub(r"\d+$", "0", text))
