"""This package and other libraries on renewal functions, each over a range of its settings.

Lives are gamma with rate 1, so the n-th renewal is gamma too: M(t) = Σₙ P(n · shape, t). A ladder
is one family of settings, from coarse to fine. Each of its calls gives M at the last of `TIMES`,
or at all of them, and is scored on each case that it answers.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import gammainc

from renewal import solve
from renewal._solving._evaluate import evaluate
from renewal.display import picture
from renewal.validation._benchmark._measure import Row, once, peak_megabytes, timed
from renewal.validation._cases import GAMMA_RENEWALS

_Ladder = list[tuple[str, Callable[[], Any]]]

PEERS = ("ReLife", "RePyability", "voles")
HORIZON = 20.0
TIMES = np.linspace(0, HORIZON, 101)[1:]

_NAME = "renewal_function"
_ACCURACY, _NEGLIGIBLE = 1e-8, 1e-10
_BUDGET = 0.05
# Uniform grids that hold every one of `TIMES`, and whole intervals of voles' widest mesh.
_STEPS = [400 * count for count in (1, 2, 3, 4, 6, 8, 16, 32, 48, 64, 96, 128, 256, 512)]
_INTERVALS = (5, 10, 14, 20, 28, 40, 56, 80, 160)
_MOST_NODES = 5  # that voles is compiled for


def found() -> list[str]:
    """This package's two methods, and the libraries that are installed."""
    return [name for name in _LADDERS if name not in PEERS or find_spec(name.lower())]


def true_error(shape: float, values: np.ndarray) -> float:
    """The largest error, relative to max(1, M), of values at the last of the `TIMES`."""
    times = TIMES[-np.size(values) :]
    exact = gammainc(shape * np.arange(1, 150 / shape)[:, None], times).sum(axis=0)
    return float(np.max(abs(values - exact) / np.maximum(1, exact)))


def renewing(method: str, patience: float) -> Iterator[Row]:
    """Climb each ladder until the error is negligible, or a call takes `patience` seconds."""
    for shape in (2.0, 2.5, 0.5):
        for ladder in _LADDERS[method](shape):
            for rung, (setting, call) in enumerate(ladder):
                values, seconds = once(call)
                # A first call may import, fill caches or trace.
                if seconds < 4 * _BUDGET or not rung or method not in PEERS:
                    seconds = timed(call, _BUDGET).seconds
                cases = {"M(20)": np.ravel(values)[-1], "M at 100 times": values}
                for case, answer in list(cases.items())[: 1 + np.ndim(values)]:
                    name, error = f"shape {shape:g}, {case}", true_error(shape, answer)
                    yield Row(name, method, setting, seconds, None, peak_megabytes(), error)
                if error < _NEGLIGIBLE or seconds > patience:
                    break


def quickest(rows: list[Row]) -> list[Row]:
    """For each case and method, the quickest row that is accurate enough, or the most accurate."""
    return [
        min(some, key=lambda row: (max(_error(row), _ACCURACY), row.seconds))
        for methods in _grouped(rows).values()
        for some in methods.values()
    ]


def plot(rows: list[Row], path: Path) -> None:
    """Error against time for each case, at the settings that no other beats on both counts."""
    with picture(path, (11, 7)) as figure:
        panels = figure.subplots(2, 3, sharex=True, sharey=True).T.flat
        for (case, methods), ax in zip(_grouped(rows).items(), panels, strict=False):
            for method, some in methods.items():
                times, errors = np.array(sorted((1e3 * r.seconds, _error(r)) for r in some)).T
                best = errors == np.minimum.accumulate(errors)
                ax.loglog(times[best], errors[best].clip(1e-16), "o-", ms=4, label=method)
            ax.axhline(_ACCURACY, color="0.6", linewidth=0.8, zorder=0)
            ax.set(title=case, xlabel="time (ms)", ylabel="true error / max(1, M)")
            ax.label_outer()
        figure.axes[0].legend(frameon=False)


def _error(row: Row) -> float:
    return math.inf if row.error is None or math.isnan(row.error) else row.error


def _grouped(rows: list[Row]) -> dict[str, dict[str, list[Row]]]:
    cases: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        cases.setdefault(row.case, {}).setdefault(row.method, []).append(row)
    return cases


def _ours(is_fixed: bool, shape: float) -> Iterator[_Ladder]:
    """`solve` is held to the tolerance that promises the accuracy, though less often gives it."""

    def solved(model: Any) -> np.ndarray:
        return solve(model, tol=_ACCURACY, results=_NAME)[_NAME].value

    def on_grid(model: Any, grid: Any) -> np.ndarray:
        return np.asarray(evaluate(model, grid, (_NAME,))[_NAME])

    for time in (HORIZON, TIMES):
        model = GAMMA_RENEWALS.replace({"lifetime.shape": shape}, time=time)
        grids = [replace(model.plan(), level=level) for level in range(1, 6)]
        fixed: _Ladder = [(f"level {grid.level}", partial(on_grid, model, grid)) for grid in grids]
        yield fixed if is_fixed else [(f"tol {_ACCURACY:g}", partial(solved, model))]


def _at_times(values: np.ndarray) -> np.ndarray:
    stride = (len(values) - 1) // len(TIMES)
    return values[stride::stride]


def _relife(shape: float) -> Iterator[_Ladder]:
    from relife.lifetime_models import Gamma
    from relife.stochastic_processes import RenewalProcess

    def curve(steps: int) -> np.ndarray:
        return _at_times(RenewalProcess(Gamma(shape, 1.0)).renewal_function(HORIZON, steps + 1)[1])

    yield [(f"{steps} steps", partial(curve, steps)) for steps in _STEPS]


def _repyability(shape: float) -> Iterator[_Ladder]:
    """The failures of one unit that is repaired at once. There is no setting for accuracy."""
    from repyability import RepairableRBD
    from surpyval import Gamma

    def curve() -> np.ndarray:
        unit = {"reliability": Gamma.from_params([shape, 1.0]), "repairability": "instant"}
        system = RepairableRBD([("in", "unit"), ("unit", "out")], {"unit": unit})
        return system.expected_failures(TIMES)

    yield [("default", curve)]


def _voles(shape: float) -> Iterator[_Ladder]:
    """Sampled kernels where the density is finite, and callable ones on several meshes."""
    import voles

    def density(time: np.ndarray) -> np.ndarray:
        return time ** (shape - 1) * np.exp(-time) / math.gamma(shape)

    def sampled(quadrature: str, divisions: int, steps: int) -> np.ndarray:
        times = np.linspace(0, HORIZON, steps + 1)
        values = voles.solve_VIE_2(
            kernel_values=density(times),
            g_values=gammainc(shape, times),
            time_step=HORIZON / steps,
            coll_divs=divisions,
            quadrature=quadrature,
        )
        return _at_times(values)

    def graded(power: float, intervals: int) -> np.ndarray:
        _, solution = voles.function_solve_VIE_2(
            kernel=density,
            g=partial(gammainc, shape),
            mesh_breakpoints=HORIZON * np.linspace(0, 1, intervals + 1) ** power,
            coll_nodes=voles.radau_iia_nodes(_MOST_NODES),
            kernel_singularity={0.0: 1 - shape} if shape < 1 else 0.0 if shape % 1 else None,
            return_function=True,
            show_warnings=False,
        )
        return solution(TIMES)

    for rule in [("collocation", 4), ("product", 4), ("product", 6)] * (shape >= 1):
        name = "{} rule, {} divisions".format(*rule)
        yield [(f"{name}, {steps} steps", partial(sampled, *rule, steps)) for steps in _STEPS]
    # The last power is that of `optimal_graded_mesh`. Milder gradings often do better here.
    for power in (3, 5, _MOST_NODES / shape) if shape < 1 else (1, 2):
        name = f"callable, grading {power:g}"
        yield [(f"{name}, {n} intervals", partial(graded, power, n)) for n in _INTERVALS]


_LADDERS: dict[str, Callable[[float], Iterator[_Ladder]]] = {
    "renewal": partial(_ours, False),
    "renewal, one grid": partial(_ours, True),
    **dict(zip(PEERS, (_relife, _repyability, _voles), strict=True)),
}
