"""The eight figures of Castro & Mercier, section 5: Models I and II against the threshold.

The paper simulates each point. Here the curves are solved, and simulation checks them.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from renewal import Result
from renewal._programs._parallel import side_by_side
from renewal._results._results import write_csv
from renewal._sweeps._journal import Outcome
from renewal._sweeps._result import remarks
from renewal._sweeps._sweep import gather, solve_points
from renewal.files import written_whole
from renewal.models.imperfect_repair import Costs, ImperfectRepair
from renewal.models.wear import GammaWear
from renewal.validation import simulate
from renewal.validation._exact import exact_results

_WEAR: dict[str, Any] = {"shape": 1.5, "rate": 3}
_COSTS: dict[str, Any] = {"corrective": 100, "preventive": 60, "repair": 5, "downtime": 2}
_POLICY: dict[str, Any] = {
    "failure_level": 10,
    "threshold": 4,
    "delay": 10,
    "efficiency": 0.5,
    "time": 75,
}

PAPER = ImperfectRepair(wear=GammaWear(**_WEAR), costs=Costs(**_COSTS), **_POLICY)
REPAIRS = ("degradation", "age")

# A right solver exceeds this at one of the 160 simulated points for about 1 seed in 1,000.
MOST_STANDARD_ERRORS = 4.5

# Far finer than a figure shows. The default would take half as long again.
_TOL = 2e-5
_SIMULATED_THRESHOLDS = 10
_AXIS_TITLES = {
    "availability": "Availability",
    "cost": "Expected cost",
    "reliability": "Reliability",
}
_DPI = 150
# Left, bottom, width and height. Fitting them to the labels would take as long as the drawing.
_AXES = (0.173, 0.145, 0.809, 0.763)
_STYLES = (
    ("Model I (degradation)", "#0072B2", "-", "o"),
    ("Model II (age)", "#D55E00", "--", "s"),
)


class Case(NamedTuple):
    """The keys that differ between the figures."""

    efficiency: float
    delay: float
    time: float


class Figure(NamedTuple):
    """What one figure shows, and the largest gap between the models that the paper prints."""

    number: int
    result: str
    case: Case
    printed_gap: float | None = None


FIGURES = (
    Figure(1, "availability", Case(0.5, 10, 75)),
    Figure(2, "cost", Case(0.5, 10, 75), 19.1295),
    Figure(3, "availability", Case(0.75, 10, 75)),
    Figure(4, "cost", Case(0.75, 10, 75), 10.14),
    Figure(5, "availability", Case(0.75, 2, 75)),
    Figure(6, "cost", Case(0.75, 2, 75), 255.7646),
    Figure(7, "reliability", Case(0.75, 5, 20)),
    Figure(8, "reliability", Case(0.75, 3, 10)),
)


class Curves(NamedTuple):
    """One figure's numbers: a row for each model, and a column for each threshold.

    `simulated` is NaN at the thresholds that were only solved.
    """

    figure: Figure
    thresholds: np.ndarray
    solved: Result
    simulated: Result
    paths: int

    def largest_gap(self) -> tuple[float, float]:
        """Model II less Model I where they differ most, and the threshold there."""
        gaps = self.solved.value[1] - self.solved.value[0]
        place = np.argmax(np.nan_to_num(abs(gaps)))
        return float(gaps[place]), float(self.thresholds[place])

    def z_scores(self) -> np.ndarray:
        """Simulated less solved, in standard errors, at each simulated point."""
        # A sample can miss an event of probability 3 / paths, and then shows no error for it.
        event = PAPER.costs.corrective if self.figure.result == "cost" else 1.0
        error = self.simulated.error + 3 * event / self.paths + self.solved.error
        return ((self.simulated.value - self.solved.value) / error)[~np.isnan(self.simulated.value)]


def compute_figures(
    *,
    thresholds: int,
    paths: int,
    client: Any,
    progress: Callable[[int, int], None],
    simulating: Any = None,
) -> tuple[list[Curves], list[str]]:
    """The curves of every figure, and why any point failed.

    `simulating` takes the place of `client` for the simulations.
    """
    levels = np.linspace(0, PAPER.failure_level, thresholds)
    checked = np.unique(np.linspace(0, thresholds - 1, _SIMULATED_THRESHOLDS).round().astype(int))
    cases = list(dict.fromkeys(figure.case for figure in FIGURES))
    shape = (len(cases), len(REPAIRS), thresholds)
    points = [
        cases[case]._asdict() | {"repair": REPAIRS[repair], "threshold": levels[level]}
        for case, repair, level in np.ndindex(shape)
    ]
    to_simulate = [index for index in range(len(points)) if index % thresholds in checked]
    done, total = itertools.count(1), len(points) + len(to_simulate)
    # All figures at once and with the same results, so that they share compiled programs.
    names = tuple(_AXIS_TITLES)
    outcomes = {}
    simulated = {name: np.full((2, len(points)), np.nan) for name in names}

    def solve_all() -> None:
        above = [index for index in range(len(points)) if index % thresholds]
        options = {"tol": _TOL, "results": names}
        solving = solve_points(PAPER, [points[i] for i in above], options, client)
        with closing(solving):
            for place, outcome in solving:
                outcomes[above[place]] = outcome
                progress(next(done), total)

    def at_zero() -> None:
        """No repair can hold there. That leaves periodic replacement, which has a closed form."""
        for index in range(0, len(points), thresholds):
            exact = exact_results(PAPER.replace(points[index]))
            outcomes[index] = Outcome({name: exact[name] for name in names}, "")
            progress(next(done), total)

    def simulate_at(index: int) -> None:
        model = PAPER.replace(points[index])
        found = simulate(model, paths=paths, seed=index, results=names, client=simulating or client)
        for name, result in found._as_seen.items():
            simulated[name][:, index] = result
        progress(next(done), total)

    # No kind of work keeps all cores busy by itself. Matplotlib looks for its fonts meanwhile.
    calls: list[Any] = [solve_all, at_zero, partial(import_module, "matplotlib.figure")]
    calls += (partial(simulate_at, index) for index in to_simulate)
    side_by_side(calls)
    axes = {"case": np.arange(len(cases)), "repair": np.array(REPAIRS), "threshold": levels}
    solved = gather(PAPER, axes, [outcomes[index] for index in range(len(points))])

    def curves(figure: Figure) -> Curves:
        case = cases.index(figure.case)
        exact = Result(*(part[case] for part in solved[figure.result]))
        sampled = Result(*simulated[figure.result].reshape(2, *shape)[:, case])
        return Curves(figure, levels, exact, sampled, paths)

    return list(map(curves, FIGURES)), list(remarks(solved)) if solved.failures else []


def file_names() -> Iterator[str]:
    """The files that `save_figures` writes."""
    for figure in FIGURES:
        yield from (f"figure-{figure.number}.{ending}" for ending in ("png", "pdf", "csv"))
    yield "figures.png"


def save_figures(figures: list[Curves], folder: Path) -> None:
    """Write each figure as PNG, PDF and CSV, and all of them on one sheet."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure as Canvas
    from matplotlib.image import imsave

    images = {}
    for curves in figures:
        stem = folder / f"figure-{curves.figure.number}"
        write_csv(stem.with_suffix(".csv"), _columns(curves))
        canvas = Canvas(figsize=(5.5, 3.8), dpi=_DPI)
        _draw(curves, canvas.add_axes(_AXES))
        with written_whole(stem.with_suffix(".pdf")) as draft:
            canvas.savefig(draft)
        (screen := FigureCanvasAgg(canvas)).draw()
        images[f"{stem.name}.png"] = np.array(screen.buffer_rgba())
    pixels = list(images.values())
    images["figures.png"] = np.hstack([np.vstack(pixels[::2]), np.vstack(pixels[1::2])])

    def save(name: str) -> None:
        with written_whole(folder / name) as draft:
            imsave(draft, images[name], dpi=_DPI, pil_kwargs={"compress_level": 2})

    side_by_side([partial(save, name) for name in reversed(images)])


def _columns(curves: Curves) -> dict[str, np.ndarray]:
    columns = {"threshold": curves.thresholds}
    for kind, result in (("", curves.solved), ("_simulated", curves.simulated)):
        for row, repair in enumerate(REPAIRS):
            name = f"{curves.figure.result}_{repair}{kind}"
            columns |= {name: result.value[row], f"{name}_error": result.error[row]}
    return columns


def _draw(curves: Curves, ax: Any) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    handles = []
    for row, (_, colour, dashes, marker) in enumerate(_STYLES):
        (line,) = ax.plot(curves.thresholds, curves.solved.value[row], dashes, color=colour)
        dots = ax.errorbar(
            curves.thresholds,
            curves.simulated.value[row],
            2 * curves.simulated.error[row],
            fmt=marker,
            color=colour,
            markerfacecolor="none",
            markersize=4 + 2 * row,
            markeredgewidth=0.8,
            elinewidth=0.8,
            capsize=2,
        )
        handles += [line, dots]
    labels = [text for name, *_ in _STYLES for text in (name, "simulated, ± 2 standard errors")]
    ax.legend(handles, labels, frameon=False, fontsize="small")
    number, result, (efficiency, delay, time), _ = curves.figure
    # Plain text at a fixed height. Formulas and a fitted title would add half to the time.
    ax.set_title(f"Figure {number}: efficiency ρ = {efficiency:g}, delay τ = {delay:g}", y=1)
    ax.set(xlabel="Threshold M", ylabel=f"{_AXIS_TITLES[result]} at t = {time:g}")
    ax.ticklabel_format(useOffset=False)
    if result == "cost" and np.nanmax(curves.solved.value) > 10 * np.nanmin(curves.solved.value):
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
