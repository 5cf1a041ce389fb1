"""Error against time, for each library on each renewal function."""

import math
from pathlib import Path

from renewal.display import picture
from renewal.validation._benchmark._measure import Row
from renewal.validation._benchmark._tables import ACCURACY, OURS

_FLOOR = 1e-16
_COLUMNS = 3
_STYLES = {
    OURS[0]: ("C0", "o", "-"),
    OURS[1]: ("C0", "x", ":"),
    "voles": ("C1", "s", "-"),
    "ReLife": ("C2", "^", "-"),
    "RePyability": ("C3", "D", "-"),
}


def front(rows: list[Row]) -> list[tuple[float, float]]:
    """The (seconds, error) that no other setting beats on both counts, quickest first."""
    points, least = [], math.inf
    for row in sorted(rows, key=lambda row: row.seconds):
        if row.error is not None and row.error < least:
            least = row.error
            points.append((row.seconds, max(least, _FLOOR)))
    return points


def plot_peers(rows: list[Row], path: Path) -> None:
    """A panel for each case."""
    cases = list(dict.fromkeys(row.case for row in rows))
    lines = math.ceil(len(cases) / _COLUMNS)
    with picture(path, (11, 0.6 + 3.2 * lines)) as figure:
        panels = figure.subplots(lines, _COLUMNS, sharex=True, sharey=True, squeeze=False)
        for case, ax in zip(cases, panels.flat, strict=False):
            for method, (colour, marker, line) in _STYLES.items():
                if points := front([row for row in rows if row[:2] == (case, method)]):
                    times, errors = zip(*points, strict=True)
                    style = {"color": colour, "marker": marker, "linestyle": line, "markersize": 4}
                    ax.loglog([1e3 * time for time in times], errors, label=method, **style)
            ax.axhline(ACCURACY, color="0.6", linewidth=0.8, zorder=0)
            ax.set(title=case, xlabel="time (ms)", ylabel="true error / max(1, M)")
            ax.grid(alpha=0.25)
            ax.label_outer()
        handles, labels = panels[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
