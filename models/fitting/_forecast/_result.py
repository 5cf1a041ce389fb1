"""A forecast: its table, its CSV file and its picture."""

import csv
import dataclasses
import datetime
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from renewal import InputError, Result
from renewal.display import Table, axes, format_value
from renewal.files import check_writable, written_whole
from renewal.models.fitting._fit import Fit
from renewal.models.fitting._intervals import Intervals
from renewal.models.fitting._options import as_date

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[=+\-@'#].*|[\d\s.,:/%$€£()-]+(e[-+]?\d+|[ap]m)?|true|false|"
    r"(\d+[-\s/]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-\s/]?\d+|"
    r"\d+[-\s/]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*",
    re.IGNORECASE,
)
_PARTS = ("", "_error", "_low", "_high")
_PLAIN_NUMBER = re.compile(r"0|[1-9]\d{0,10}")


class Forecast(Intervals):
    """The time that each unit has left from `now` on, the most urgent unit first.

    Each result has an entry for each unit. `remaining_life_p05` and `remaining_life_p95` are
    quantiles, which say how much the life itself may vary. The `error` and the `interval` of a
    result say how well the fit knows it.

    Attributes
    ----------
    units
        Their names.
    time, level, count
        Of the last reading of each. Lives have an age and no level, and a row may count several.
    failed
        Whether each is past the failure level. It then has no life left.
    failure_level, within, until
        As they were given. `within` is also the time up to `until`, if all units share it.
    now
        The time that all results count from, or None if each unit's count from its last reading.
    origin, time_unit
        The date of time 0, and the unit of all times here. None where the data do not say.
    fleet, policy
        Totals over all units, with their intervals: the `expected_failures` if nothing is done, and
        the results of the model `policy` at its time, with their 95 % quantiles.
    fit
        The fit that the forecast rests on.
    reading, notes
        How the data were read, and warnings, with those of the fit.
    """

    _: dataclasses.KW_ONLY
    units: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    time: np.ndarray
    level: np.ndarray | None
    count: np.ndarray
    failed: np.ndarray
    failure_level: float | None
    within: float | None
    until: str | None = eqx.field(static=True)
    now: float | None
    origin: datetime.datetime | None = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)
    fleet: Intervals
    policy: Any
    fit: Fit
    reading: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    notes: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    _seen: np.ndarray
    _fans: Any
    _source: Path | None = eqx.field(static=True, default=None)

    @property
    def expected_failures(self) -> Result:
        """How many of the working units fail by then, on average. `fleet` has its interval."""
        return self.fleet["expected_failures"]

    @property
    def dates(self) -> dict[str, list[str | None]]:
        """Where the data have dates: when each unit was `last_seen`, and when each life ends.

        A unit that has already failed has None for the latter.
        """
        if self.origin is None:
            return {}
        start = self._seen if self.now is None else self.now
        start = np.where(self.failed, np.inf, start)
        ends = {name: start + one.value for name, one in self.items() if "life" in name}
        # A life is not known to the second, and its day serves unless times count in less.
        digits = 10 if self.time_unit in ("days", "weeks", "years") else 16

        def date(time: float) -> str | None:
            return (as_date(time, self.origin, self.time_unit) or "")[:digits] or None

        return {name: [*map(date, one)] for name, one in ({"last_seen": self._seen} | ends).items()}

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each unit, and for each result ``NAME``, ``_error``, ``_low`` and ``_high``.

        Where the data have dates, a life also has its ``_date``.
        """
        import pandas

        return pandas.DataFrame(self._columns()).set_index("unit")

    def to_csv(self, path: str | Path) -> None:
        """Write `to_frame`. A name that a spreadsheet would not keep as text gets a leading '."""
        check_writable(path, inputs=[self._source] if self._source else [])
        columns = self._columns() | {"unit": [_as_text(name) for name in self.units]}
        # Without a byte-order mark, a spreadsheet reads other letters in its own code page.
        encoding = "utf-8" if all(map(str.isascii, self.units)) else "utf-8-sig"
        with written_whole(path) as draft, draft.open("w", newline="", encoding=encoding) as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the working units ranked by their risk, or the path of the unit `result`."""
        from renewal.models.fitting._forecast._plots import plot_fan, plot_ranking

        if result is None:
            plot_ranking(self, ax := axes(ax))
            return ax
        if str(result) not in (known := () if self.level is None else self.units):
            raise InputError.unknown("unit with readings", result, known[:20])
        (outlook, order), rank = self._fans, self.units.index(str(result))
        life = self["remaining_life_p95"].value[rank] + outlook.fleet.unread[order[rank]]
        plot_fan(outlook, order[rank], float(life * ~self.failed[rank]), ax := axes(ax))
        return ax

    @property
    def _by(self) -> str:
        return f"by {self.until}" if self.until else f"within {self.within:g}"

    def _columns(self) -> dict[str, list[Any]]:
        own = {"count": self.count.astype(int)} if self.level is None else {"level": self.level}
        arrays, every = {"time": self.time, **own, "failed": self.failed}, self.to_arrays()
        arrays |= {name + end: every[name + end] for name in self for end in _PARTS}
        columns = {"unit": list(self.units)} | {key: one.tolist() for key, one in arrays.items()}
        return columns | {f"{name}_date": dates for name, dates in self.dates.items()}

    def _table(self) -> Table:
        level = f"{100 * self.confidence:g}% interval"
        header = ["unit", *(("age", "count") if self.level is None else ("time", "level"))]
        header += ["mean life left", level, "median", "5% to 95%"]
        header += [f"fails {self._by}", level] if "failure_probability" in self else []
        columns = self._columns()
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return Table(header, [[*_cells(row), *[""] * len(header)][: len(header)] for row in rows])

    def _remarks(self) -> list[str]:
        totals = ["", *str(self._totals()).split("\n")] if self.fleet.results else []
        return self._summary() + totals

    def _totals(self) -> Table:
        fleet, rows = self.fleet, []
        for name, index, value, _ in fleet._entries():
            if name == "expected_failures":
                when = f"{self._by}, with no action"
            else:
                when = f"within {self.policy.time[index]:g}"
            low, high = (_rounded(np.asarray(end)[index]) for end in fleet.interval(name))
            rows.append([name, when, f"{value:.7g}", f"{low} to {high}"])
        return Table(["the whole fleet", "", "value", f"{100 * self.confidence:g}% interval"], rows)

    def _summary(self) -> list[str]:
        values = ", ".join(
            f"{name} {np.array2string(np.asarray(value), formatter={'all': '{:.5g}'.format})}"
            for name, (value, _) in self.fit.items()
            if name != "transition"
        )
        unit, start = self.time_unit, "each unit's last reading"
        if self.now is not None:
            now = as_date(self.now, self.origin, unit) if self.origin else f"time {self.now:.8g}"
            start = f"{now}, by when a unit may have failed unseen"
        return [
            f"Lives count {f'in {unit} ' * bool(unit)}from {start}. '5% to 95%' "
            "is the spread of a life, and an interval is the uncertainty of the fit.",
            f"{self.fit.law or self.fit.process} {'law' if self.fit.law else 'wear'}: {values}",
            *(f"read: {line}" for line in self.reading),
            *(f"warning: {note}" for note in self.notes),
        ]


def _cells(row: dict[str, Any]) -> list[str]:
    time = row.get("last_seen_date") if "level" in row else None
    cells = [row["unit"], time or f"{row['time']:.8g}", f"{row.get('level', row.get('count')):.6g}"]
    if row["failed"]:
        return [*cells, "failed"]
    mean, low, high = (_rounded(row[f"mean_remaining_life{end}"]) for end in ("", "_low", "_high"))
    names = "remaining_life_p05", "median_remaining_life", "remaining_life_p95"
    early, median, late = (row.get(f"{name}_date") or _rounded(row[name]) for name in names)
    cells += [mean, f"{low} to {high}", median, f"{early} to {late}"]
    if "failure_probability" in row:
        chance, low, high = (row[f"failure_probability{end}"] for end in ("", "_low", "_high"))
        cells += [f"{chance:.4f}", f"{low:.4f} to {high:.4f}"]
    return cells


def _rounded(value: float) -> str:
    return format_value(value, 0.01 * value)


def _as_text(name: str) -> str:
    return f"'{name}" if _NOT_TEXT.fullmatch(name) and not _PLAIN_NUMBER.fullmatch(name) else name
