"""Figures 2 to 4 of Deloux, Fouladirad & Bérenguer, recomputed.

Each policy is tuned as in the paper: HBM over its threshold and period, HUBM1 and HUBM2 profile
by profile, and then the period of usage inspections for HUBM2 and UBM. The rates of the actions
do not depend on what inspections cost, so all the points of a figure share them.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy.interpolate import CubicSpline

from renewal._solving._evaluate import evaluate
from renewal._solving._solve import require_x64
from renewal.display import Table, axes
from renewal.validation._build import example

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

__all__ = ["PAPER", "PRINTED_COST_RATE", "Curves", "chain", "figure_2", "figure_3", "figure_4"]


def chain(switching: float) -> list[list[float]]:
    """The paper's transition matrix (11), which leaves a profile with probability λ."""
    stay, half = 1 - switching, switching / 2
    return [[stay, switching, 0], [half, stay, half], [0, switching, stay]]


# The optimum of Figure 2 as printed, and its printed cost, which is not reproduced.
PAPER = example("usage")
PRINTED_COST_RATE = 2.07

_THRESHOLDS = np.linspace(0, 20, 21)
_PERIODS = range(1, 13)
_USAGE_PERIODS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16)
_SWITCHING = (0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
_NAMES = ("cost_rate", "health_inspection_rate", "usage_inspection_rate")


class Curves(NamedTuple):
    """Cost rates along one axis, by name: solved to about 1e-5, or for UBM sampled to 1e-3."""

    title: str
    label: str
    x: np.ndarray
    cost_rates: dict[str, np.ndarray]

    def table(self) -> Table:
        """A row for each x."""
        columns = zip(self.x, *self.cost_rates.values(), strict=True)
        rows = [[f"{x:g}", *(f"{cost:.3f}" for cost in costs)] for x, *costs in columns]
        return Table([self.label, *self.cost_rates], rows)

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame with a column for each curve, indexed by x."""
        import pandas

        return pandas.DataFrame(self.cost_rates, index=pandas.Index(self.x, name=self.label))

    def __repr__(self) -> str:
        return f"{self.title}\n{self.table()}"

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves, and return the axes."""
        ax = axes(ax)
        for name, costs in self.cost_rates.items():
            ax.plot(self.x, costs, marker=".", label=name)
        ax.set(title=self.title, xlabel=self.label, ylabel="cost rate")
        ax.legend()
        return ax


def figure_2(*, usage_after_replacement: str = "keep") -> Curves:
    """HBM against its threshold, for the periods from 1 to 5, at λ = 0.05."""
    thresholds = np.linspace(6, 18, 25)
    cost = partial(_cost, ("hbm", 0.05, usage_after_replacement, 0), 0.9, 0)
    curves = {f"period {n}": np.array([cost(at, n) for at in thresholds]) for n in range(1, 6)}
    return Curves(f'HBM, usage "{usage_after_replacement}"', "threshold", thresholds, curves)


def figure_3(
    total: float = 1.0, *, points: int = 6, usage_after_replacement: str = "keep"
) -> Curves:
    """The four policies at λ = 0.01, as the `total` cost of both inspections shifts to usage.

    The paper's panels have totals of 1 and 5.
    """
    prices = np.linspace(0, total, points)
    found = [_tuned(0.01, usage_after_replacement, total - price, price) for price in prices]
    title = f"Both inspections cost {total:g}"
    return Curves(title, "cost of a usage inspection", prices, _by_policy(found))


def figure_4(
    usage_inspection: float = 0.1,
    *,
    switching: Sequence[float] = _SWITCHING,
    usage_after_replacement: str = "keep",
) -> Curves:
    """The four policies against λ, when both inspections together cost 1.

    The paper's panels have usage inspections at 0.1 and 0.5 (its caption says 0.05).
    """
    prices = (1 - usage_inspection, usage_inspection)
    found = [_tuned(each, usage_after_replacement, *prices) for each in switching]
    title = f"A usage inspection costs {usage_inspection:g}"
    return Curves(title, "λ", np.array(switching), _by_policy(found))


def _by_policy(points: list[dict[str, float]]) -> dict[str, np.ndarray]:
    return {name: np.array([point[name] for point in points]) for name in points[0]}


def _tuned(switching: float, after: str, health: float, usage: float) -> dict[str, float]:
    """The cost rate of each policy, for these prices of the two inspections."""
    PAPER.costs.replace(health_inspection=health, usage_inspection=usage)  # Refuses bad prices.
    hbm, ubm, hubm2 = (partial(_cost, (n, switching, after, 0)) for n in ("hbm", "ubm", "hubm2"))
    tuned = _by_profile(health)
    return {
        "HBM": hbm(health, 0, *_best(partial(hbm, health, 0))),
        "UBM": _with_best_clock(lambda price, clock: ubm(0, price, 0.0, clock), usage),
        # HUBM1 acts as HUBM2 does when usage is seen at every step, but pays only with health.
        "HUBM1": hubm2(health + usage, 0, *_by_profile(health + usage)),
        "HUBM2": _with_best_clock(lambda price, clock: hubm2(health, price, *tuned, clock), usage),
    }


def _by_profile(price: float) -> tuple:
    """The thresholds and the periods that are best for each profile alone."""
    alone = (_best(partial(_cost, ("hbm", 0, "keep", start), price, 0)) for start in range(3))
    return tuple(zip(*alone, strict=True))


def _best(cost: Callable[[float, int], float]) -> tuple[float, int]:
    """The best threshold, on a spline through whole ones, and the best period."""
    costs = [[cost(at, period) for at in _THRESHOLDS] for period in _PERIODS]
    between = np.linspace(_THRESHOLDS[0], _THRESHOLDS[-1], 2001)
    smooth = CubicSpline(_THRESHOLDS, costs, axis=1)(between)
    row, column = np.unravel_index(smooth.argmin(), smooth.shape)
    return float(between[column]), _PERIODS[int(row)]


def _with_best_clock(cost: Callable[[float, int], float], price: float) -> float:
    """The least cost over the periods of usage inspections, while rarer ones would pay if free."""
    best = math.inf
    for clock in _USAGE_PERIODS:
        best = min(best, cost(price, clock))
        if cost(0, clock) > 1.01 * best:
            break
    return best


def _cost(case: tuple, health: float, usage: float, *settings: Any) -> float:
    """`case` is the policy, λ, what a replacement does to usage, and the first profile."""
    return float(_rates(case, *settings) @ [1, health, usage])


@lru_cache(maxsize=100_000)
def _rates(case: tuple, threshold: Any, period: Any, clock: int = 1) -> np.ndarray:
    """The cost rate with free inspections, and the rates of the two inspections."""
    model, grid = _prepared(*case, clock)
    # Thousands of points are visited, and checking each would take longer than solving it.
    settings = (np.array(threshold, float), np.array(period, float))
    model = eqx.tree_at(lambda model: (model.threshold, model.period), model, settings)
    values = evaluate(model, grid, _NAMES)
    return np.array([values[name] for name in _NAMES])


@cache
def _prepared(policy: str, switching: float, after: str, start: int, clock: int) -> tuple:
    """A checked model with free inspections, and a grid for all its thresholds and periods."""
    require_x64()
    model = PAPER.replace(
        policy=policy,
        transition=chain(switching),
        usage_after_replacement=after,
        threshold=[0, 0, 0] if policy == "hubm2" else 0,
        period=[1, 1, _PERIODS[-1]] if policy == "hubm2" else _PERIODS[-1],
        usage_period=clock,
        start_profile=start,
        costs=PAPER.costs.replace(health_inspection=0, usage_inspection=0),
    )
    # Few different numbers of phases, so that little compiles.
    room = next(phases for phases in (4, 8, 16) if phases >= clock)
    return model, model.replace(usage_period=room).plan().refined(-1)
