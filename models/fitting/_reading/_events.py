"""Where paths end, from a column of flags or of events such as Replaced, Repaired and Failed."""

import numpy as np
import pandas as pd

from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._cells import Column
from renewal.models.fitting._reading._columns import Columns
from renewal.models.fitting._reading._questions import Unclear, listed
from renewal.models.fitting._readings import Readings

_FAILURES = ["fail", "failed", "failure", "breakdown"]
_EVENTS = ["replace", "replaced", "replacement", "renewed", "changed", "exchanged", "swapped"]
_EVENTS += ["repair", "repaired", "overhaul", "overhauled", *_FAILURES]
_MARKS = {*_EVENTS, "yes", "y", "true", "1", "x", "new", "installed"}
_NOTHING = {"", "no", "n", "false", "0", "ok", "normal", "routine", "check", "checked", "reading"}
_NOTHING |= {"inspection", "inspected", "measurement", "measured"}


def find_events(columns: Columns) -> None:
    """Settle the column of events. Any that tells of one is a suspect."""

    def is_marks(one: Column) -> bool:
        return not one.numeric or (one.distinct.size < 4 and {*one.words} <= {"", "0", "1"})

    columns.by_heading("replaced", is_marks)
    texts = [one for one in columns.free if is_marks(one) and one.heading.usual != "unit"]
    suspects = [one for one in texts if "replaced" in one.heading.hints or one.mentions(_EVENTS)]
    # In any language, events are a few words or flags among empty cells. Names of units that
    # stand once, over their readings, begin in the first row.
    unknown = (one for one in texts if not one.heading.usual and one.distinct.size <= 4)
    marks = [one for one in unknown if one.words[0] in ("", "0") and one.number > 1]
    suspects = [*dict.fromkeys(suspects + marks)]
    columns.ask("replaced", [one for one in suspects if {*one.words} - _NOTHING])


def with_events(readings: Readings, column: Column, options: Options, log: list[str]) -> Readings:
    """The readings, with the first after each event marked."""
    words, events = column.words, [word for word in column.words if word in _MARKS]
    if column.listed is not None:
        events = column.chosen("--replaced", column.listed)
    elif odd := [word for word in words if word not in _MARKS and word not in _NOTHING]:
        likely = events + [word for word in odd if {*word.split()} & {*_EVENTS}]
        lists = {",".join(one): 0 for one in (likely, events + odd) if 0 < len(one) < 20}
        choices = [(f"these do: {one}", {"replaced": f"{column.number}={one}"}) for one in lists]
        choices += [("none does", {"replaced": "none"})] * (not events)
        raise Unclear(
            f"{column.where(words.index(odd[0]))} may or may not undo wear. List the events that "
            "do, as in --replaced COLUMN=replaced,repaired",
            choices if column.number else [],
        )
    if not (marked := np.isin(words, events)[column.codes]).any():
        return readings

    # A log gives the reading before an event, or that after it. The drops tell which, by word.
    wear = readings.level * options.sign
    order = np.lexsort((-wear, readings.time, readings.unit))
    paths, code = pd.Series(wear[order]).groupby(readings.unit[order]), column.codes[order]
    into, out = (np.fmin(change, 0) for change in (paths.diff(), -paths.diff(-1)))
    lead = np.bincount(code, into - out)
    follows = np.where(lead == 0, np.isin(words, _FAILURES), lead > 0)
    after = marked[order] & follows[code] & ~np.isnan(wear[order])
    last = np.diff(readings.unit[order], append=-1) != 0
    marked[order] = (marked[order] & ~after) | np.roll(after & ~last, 1)
    log.append(f"paths end at {listed(events)}; {after.sum()} of these follow their row's reading")
    return readings._replace(replaced=marked).with_unread(order[after & last])
