"""What the groups of the suite produce, and the report that holds it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from renewal import Result
from renewal.display import Table

# A right solver is this many standard errors from a simulation once in 150,000 comparisons.
MOST_STANDARD_ERRORS = 4.5
# An event that is expected this many times goes unseen less often than that.
UNSEEN_EVENTS = 12


class Check(NamedTuple):
    """One number against its `reference`. It passes within `allowed`, or above if `at_least`.

    `z` is the difference in standard errors, for a simulated reference, and `printed` the figure in
    a paper. The `note` says how the reference was found, why the paper differs, or what went wrong.
    """

    result: str
    value: float
    reference: float
    allowed: float
    at_least: bool = False
    z: float | None = None
    printed: float | None = None
    note: str = ""
    group: str = ""
    model: str = ""
    case: str = ""

    @property
    def passed(self) -> bool:
        """NaN never passes, and neither does a check that would allow anything."""
        gap = 0.0 if self.value == self.reference else self.value - self.reference
        highest = math.inf if self.at_least else self.allowed
        return math.isfinite(self.allowed) and bool(-self.allowed <= gap <= highest)


def agreement(name: str, found: Result, true: Result, note: str = "", printed: Any = None) -> Check:
    """Two values must agree within their errors together."""
    allowed = float(found.error + true.error)
    return Check(name, float(found.value), float(true.value), allowed, printed=printed, note=note)


def statistical(name: str, found: Result, other: Result, note: str, printed: Any = None) -> Check:
    """A value with an error estimate must agree with one that has a standard error."""
    wide = Result(other.value, MOST_STANDARD_ERRORS * other.error)
    check = agreement(name, found, wide, note, printed)
    return check._replace(z=(check.value - check.reference) / float(other.error))


def failure(name: str, reason: str) -> Check:
    """A check that could not be made."""
    return Check(name, math.nan, math.nan, 0.0, note=reason)


class Report(NamedTuple):
    """The outcome of `validate`. It prints as one table for each group."""

    checks: tuple[Check, ...]

    @property
    def failures(self) -> list[Check]:
        """The checks that did not pass."""
        return [check for check in self.checks if not check.passed]

    @property
    def false_alarm_rate(self) -> float:
        """At most this share of seeds fails a right solver, however the rows are correlated."""
        rows = sum(check.z is not None for check in self.checks)
        return rows * math.erfc(MOST_STANDARD_ERRORS / math.sqrt(2))

    def __repr__(self) -> str:
        sections = (
            "\n".join([title, str(table), *notes]) for title, table, notes in self._sections()
        )
        return "\n\n".join([*sections, self._summary()])

    def _sections(self) -> Iterator[tuple[str, Table, list[str]]]:
        for group in dict.fromkeys(check.group for check in self.checks):
            yield group, *_layout([check for check in self.checks if check.group == group])
        if self.failures:
            yield "failed", *_layout(self.failures)

    def _summary(self) -> str:
        summary = f"{len(self.checks) - len(self.failures)} of {len(self.checks)} checks pass."
        if scores := [abs(check.z) for check in self.checks if check.z is not None]:
            summary += (
                f" {len(scores)} are statistical: the largest |z| is {max(scores):.2f}, and "
                f"{MOST_STANDARD_ERRORS} is allowed. The false-alarm rate of the whole table is at "
                f"most {100 * self.false_alarm_rate:.2g} %."
            )
        return summary


def _layout(checks: list[Check]) -> tuple[Table, list[str]]:
    """A table without its empty columns, and the notes under it by number."""
    notes = list(dict.fromkeys(check.note for check in checks if check.note))
    rows = [
        {
            "": "ok" if check.passed else "FAIL",
            # A study that is checked alone need not be named in each row.
            **({} if check.case == "study" else {"model": check.model, "case": check.case}),
            "result": check.result,
            "printed": "" if check.printed is None else f"{check.printed:.10g}",
            "computed": f"{check.value:.9g}",
            "reference": f"{'at least ' * check.at_least}{check.reference:.9g}",
            "allowed": f"{check.allowed:.1e}" if check.allowed else "",
            "z": "" if check.z is None else f"{check.z:+.2f}",
            "note": f"[{notes.index(check.note) + 1}]" if check.note else "",
        }
        for check in checks
    ]
    header = [title for title in rows[0] if any(row[title] for row in rows)]
    table = Table(header, [[row[title] for title in header] for row in rows])
    return table, [f"[{n}] {note}" for n, note in enumerate(notes, start=1)]
