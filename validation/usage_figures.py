"""Figures 2 to 4 of Deloux, Fouladirad & Bérenguer, recomputed.

Each policy is tuned as in the paper: HBM over its threshold and period, HUBM1 and HUBM2 profile
by profile, and then the period of usage inspections for HUBM2 and UBM. The rates of the actions
do not depend on what inspections cost, so all the points of a figure share them.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy.interpolate import CubicSpline

from renewal import Grid
from renewal._solving._evaluate import evaluate
from renewal._solving._solve import require_x64
from renewal.display import Table, axes
from renewal.models import GammaWear
from renewal.models.usage import Costs, Usage

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

__all__ = ["PAPER", "PRINTED_COST_RATE", "Curves", "chain", "figure_2", "figure_3", "figure_4"]


def chain(switching: float) -> list[list[float]]:
    """The paper's transition matrix (11), which leaves a profile with probability λ."""
    stay, half = 1 - switching, switching / 2
    return [[stay, switching, 0], [half, stay, half], [0, switching, stay]]


_COSTS: dict[str, Any] = {
    "corrective": 100,
    "preventive": 20,
    "downtime": 30,
    "health_inspection": 0.9,
    "usage_inspection": 0.1,
}
_KEYS: dict[str, Any] = {
    "failure_level": 20,
    "threshold": 12.5,
    "period": 3,
    "transition": chain(0.05),
}

# The optimum of Figure 2 as printed, and its printed cost, which is not reproduced.
PAPER = Usage(**_KEYS, wear=GammaWear(shape=[1, 2, 3], scale=1), costs=Costs(**_COSTS))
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


class _Policy(NamedTuple):
    """A policy and its surroundings, in a form that can key a cache."""

    name: str
    switching: float
    after_replacement: str
    threshold: Any = 0.0
    period: Any = 1
    usage_period: int = 1
    start_profile: int = 0


def figure_2(*, usage_after_replacement: str = "keep") -> Curves:
    """HBM against its threshold, for the periods from 1 to 5, at λ = 0.05."""
    thresholds = np.linspace(6, 18, 25)
    policy = _Policy("hbm", 0.05, usage_after_replacement)
    curves = {
        f"period {period}": np.array(
            [_cost(policy._replace(threshold=at, period=period), 0.9, 0) for at in thresholds]
        )
        for period in range(1, 6)
    }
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
    hbm, ubm = (_Policy(name, switching, after) for name in ("hbm", "ubm"))
    hubm1 = _Policy("hubm2", switching, after, *_by_profile(health + usage))
    hubm2 = _Policy("hubm2", switching, after, *_by_profile(health))
    return {
        "HBM": _cost(_best(hbm, health), health, 0),
        "UBM": _with_best_clock(lambda clock: ubm._replace(period=clock), 0, usage),
        # HUBM1 acts as HUBM2 does when usage is seen at every step, but pays only with health.
        "HUBM1": _cost(hubm1, health + usage, 0),
        "HUBM2": _with_best_clock(lambda clock: hubm2._replace(usage_period=clock), health, usage),
    }


def _by_profile(price: float) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The thresholds and the periods that are best for each profile alone."""
    alone = [_best(_Policy("hbm", 0, "keep", start_profile=start), price) for start in range(3)]
    return tuple(best.threshold for best in alone), tuple(best.period for best in alone)


def _best(policy: _Policy, price: float) -> _Policy:
    """HBM at its best period, and at its best threshold on a spline through whole ones."""
    costs = [
        [_cost(policy._replace(threshold=at, period=period), price, 0) for at in _THRESHOLDS]
        for period in _PERIODS
    ]
    between = np.linspace(_THRESHOLDS[0], _THRESHOLDS[-1], 2001)
    smooth = CubicSpline(_THRESHOLDS, costs, axis=1)(between)
    row, column = np.unravel_index(smooth.argmin(), smooth.shape)
    return policy._replace(threshold=between[column], period=_PERIODS[int(row)])


def _with_best_clock(policy: Callable[[int], _Policy], health: float, usage: float) -> float:
    """The least cost over the periods of usage inspections.

    The search stops once seeing usage so rarely would not pay even if it were free.
    """
    best = math.inf
    for clock in _USAGE_PERIODS:
        best = min(best, _cost(policy(clock), health, usage))
        if _cost(policy(clock), health, 0) > 1.01 * best:
            break
    return best


def _cost(policy: _Policy, health: float, usage: float) -> float:
    return float(_rates(policy) @ [1, health, usage])


@lru_cache(maxsize=100_000)
def _rates(policy: _Policy) -> np.ndarray:
    """The cost rate with free inspections, and the rates of the two inspections."""
    model, grid = _prepared(policy._replace(threshold=0.0, period=1))
    # Thousands of points are visited, and checking each would take longer than solving it.
    settings = (np.array(policy.threshold, float), np.array(policy.period, float))
    model = eqx.tree_at(lambda model: (model.threshold, model.period), model, settings)
    values = evaluate(model, grid, _NAMES)
    return np.array([values[name] for name in _NAMES])


@cache
def _prepared(policy: _Policy) -> tuple[Usage, Grid]:
    """A checked model with free inspections, and a grid for all its thresholds and periods."""
    require_x64()
    model = PAPER.replace(
        policy=policy.name,
        transition=chain(policy.switching),
        usage_after_replacement=policy.after_replacement,
        threshold=[0, 0, 0] if policy.name == "hubm2" else 0,
        period=[1, 1, _PERIODS[-1]] if policy.name == "hubm2" else _PERIODS[-1],
        usage_period=policy.usage_period,
        start_profile=policy.start_profile,
        costs=PAPER.costs.replace(health_inspection=0, usage_inspection=0),
    )
    # Few different numbers of phases, so that little compiles.
    room = next(phases for phases in (4, 8, 16) if phases >= policy.usage_period)
    return model, model.replace(usage_period=room).plan().refined(-1)
