"""A forecast: its table, its CSV file and its picture."""

import csv
import dataclasses
import datetime
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from renewal import InputError
from renewal.display import Table, axes, format_value
from renewal.files import check_writable, written_whole
from renewal.models.fitting._fit import Fit
from renewal.models.fitting._forecast._clock import moment
from renewal.models.fitting._intervals import Intervals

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
    time, level
        Of the last reading of each.
    failed
        Whether each is past the failure level. It then has no life left.
    failure_level, within
        As they were given.
    now
        The time that all results count from, or None if each unit's count from its last reading.
    origin, time_unit
        The date of time 0, and the unit of all times here. None where the data do not say.
    fit
        The fit that the forecast rests on.
    reading, notes
        How the data were read, and warnings, with those of the fit.
    """

    _: dataclasses.KW_ONLY
    units: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    time: np.ndarray
    level: np.ndarray
    failed: np.ndarray
    failure_level: float
    within: float | None
    now: float | None
    origin: datetime.datetime | None = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)
    fit: Fit
    reading: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    notes: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    _fans: Any = None
    _source: Path | None = eqx.field(static=True, default=None)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each unit, and for each result ``NAME``, ``_error``, ``_low`` and ``_high``."""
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
        """Draw the paths of the most urgent units fanning out, or that of the unit `result`."""
        from renewal.models.fitting._forecast._plots import MOST_UNITS, plot_fans

        if result is not None and str(result) not in self.units:
            raise InputError.unknown("unit", result, self.units[:20])
        # A failed unit has no fan, so working ones come first.
        shown = np.argsort(self.failed, kind="stable")[:MOST_UNITS].tolist()
        shown = shown if result is None else [self.units.index(str(result))]
        ax = axes(ax)
        lives = self["remaining_life_p95"].value + (0 if self.now is None else self.now - self.time)
        ends = {at: float(lives[at] * ~self.failed[at]) for at in shown}
        plot_fans(self._fans, ends, self.failure_level, len(self.units), ax)
        if self.now is not None and self.time.min() < self.now:
            ax.axvline(self.now, color="0.5", linestyle=":", linewidth=1)
        if self.time_unit:
            ax.set_xlabel(f"time, in {self.time_unit}", parse_math=False)
        return ax

    def _columns(self) -> dict[str, list[Any]]:
        arrays = {"time": self.time, "level": self.level, "failed": self.failed}
        for name, (value, error) in self.items():
            low, high = self.limits[name]
            arrays |= {
                name: value,
                f"{name}_error": error,
                f"{name}_low": low,
                f"{name}_high": high,
            }
        return {"unit": list(self.units)} | {key: one.tolist() for key, one in arrays.items()}

    def _table(self) -> Table:
        level = f"{100 * self.confidence:g}% interval"
        header = ["unit", "time", "level", "mean life left", level, "median", "5% to 95%"]
        header += [] if self.within is None else [f"fails within {self.within:g}", level]
        columns = self._columns()
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return Table(header, [[*_cells(row), *[""] * len(header)][: len(header)] for row in rows])

    def _remarks(self) -> list[str]:
        values = ", ".join(
            f"{name} {np.array2string(np.asarray(value), formatter={'all': '{:.5g}'.format})}"
            for name, (value, _) in self.fit.items()
            if name != "transition"
        )
        unit, start = self.time_unit, "each unit's last reading"
        if self.now is not None:
            start = f"{moment(self.now, self.origin, unit)}, by when a unit may have failed unseen"
        return [
            f"Lives count {f'in {unit} ' * bool(unit)}from {start}. '5% to 95%' "
            "is the spread of a life, and an interval is the uncertainty of the fit.",
            f"{self.fit.process} wear: {values}",
            *(f"read: {line}" for line in self.reading),
            *(f"warning: {note}" for note in self.notes),
        ]


def _cells(row: dict[str, Any]) -> list[str]:
    cells = [row["unit"], f"{row['time']:.8g}", f"{row['level']:.6g}"]
    if row["failed"]:
        return [*cells, "failed"]
    mean, low, high = (_life(row[f"mean_remaining_life{end}"]) for end in ("", "_low", "_high"))
    cells += [mean, f"{low} to {high}", _life(row["median_remaining_life"])]
    cells.append(f"{_life(row['remaining_life_p05'])} to {_life(row['remaining_life_p95'])}")
    if "failure_probability" in row:
        chance, low, high = (row[f"failure_probability{end}"] for end in ("", "_low", "_high"))
        cells += [f"{chance:.4f}", f"{low:.4f} to {high:.4f}"]
    return cells


def _life(value: float) -> str:
    return format_value(value, 0.01 * value)


def _as_text(name: str) -> str:
    return f"'{name}" if _NOT_TEXT.fullmatch(name) and not _PLAIN_NUMBER.fullmatch(name) else name
