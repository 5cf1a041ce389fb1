"""Models I and II over threshold × delay × efficiency, the comparison Castro & Mercier hoped for.

If model A is true and the threshold is tuned under model B, the loss is

    cost_A(best threshold of B) / cost_A(best threshold of A) − 1,

with the expected cost at the paper's time, and its other parameters.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from renewal import Sweep, sweep
from renewal._results._charts import draw_map
from renewal._results._results import write_csv
from renewal._sweeps import check_size
from renewal.display import picture
from renewal.validation import compare

FILE_NAMES = ("points.csv", "maps.csv", "maps.png", "maps.pdf")

# By column of maps.csv: the title of a panel, and that of its colour bar.
MAPS = {
    "cost_gap": ("Largest gap in cost", "Model II against Model I (%)"),
    "best_threshold_degradation": ("Best threshold under Model I", "Threshold $M$"),
    "loss_if_degradation": ("Tuned under II while I is true", "Extra cost (%)"),
    "availability_gap": ("Largest gap in availability", "Model II less Model I"),
    "best_threshold_age": ("Best threshold under Model II", "Threshold $M$"),
    "loss_if_age": ("Tuned under I while II is true", "Extra cost (%)"),
}

# Finer than a map can show, and twice as quick as the default.
TOL = 1e-4

_THRESHOLDS_SEARCHED = 2001


def solve_cube(
    *, thresholds: int, side: int, resume: Path, client: Any, progress: Callable[[int, int], None]
) -> Sweep:
    """Cost and availability of both models, at `side` delays and as many efficiencies."""
    check_size([len(compare.REPAIRS), thresholds, side, side])
    over = {
        "repair": compare.REPAIRS,
        "threshold": np.linspace(0, compare.PAPER.failure_level, thresholds + 1)[1:],
        "delay": np.linspace(1, 10, side),
        "efficiency": np.linspace(0.05, 0.95, side),
    }
    names = ("availability", "cost")
    return sweep(
        compare.PAPER, over, tol=TOL, results=names, client=client, resume=resume, progress=progress
    )


def summarise(cube: Sweep) -> dict[str, np.ndarray]:
    """Each of `MAPS` over delay and efficiency. It is NaN where any threshold failed."""
    is_solved = cube.converged.all(axis=(0, 1))
    cost, availability = (
        np.where(is_solved, cube[name].value, 1.0) for name in ("cost", "availability")
    )
    # Between the solved thresholds, since on them alone a small shift of the optimum costs 0.
    thresholds = cube.over["threshold"]
    searched = np.linspace(thresholds[0], thresholds[-1], _THRESHOLDS_SEARCHED)
    curves = CubicSpline(thresholds, cost, axis=1)(searched)
    best = curves.argmin(axis=1)
    mistuned = np.take_along_axis(curves, best[::-1, None], axis=1)[:, 0]
    losses = 100 * (mistuned / curves.min(axis=1) - 1)
    maps = {
        "cost_gap": _largest(100 * (cost[1] / cost[0] - 1)),
        "availability_gap": _largest(availability[1] - availability[0]),
    }
    for row, repair in enumerate(compare.REPAIRS):
        maps |= {f"best_threshold_{repair}": searched[best[row]], f"loss_if_{repair}": losses[row]}
    return {name: np.where(is_solved, values, np.nan) for name, values in maps.items()}


def save_maps(cube: Sweep, maps: dict[str, np.ndarray], folder: Path) -> None:
    """Write every point, the maps' numbers, and their picture."""
    plane = {key: cube.over[key] for key in ("delay", "efficiency")}
    keys = dict(zip(plane, np.meshgrid(*plane.values(), indexing="ij"), strict=True))
    cube.to_csv(folder / "points.csv")
    write_csv(folder / "maps.csv", {name: one.ravel() for name, one in (keys | maps).items()})
    for name in ("maps.png", "maps.pdf"):
        with picture(folder / name, (13, 7)) as canvas:
            for (key, (title, unit)), ax in zip(
                MAPS.items(), canvas.subplots(2, 3).flat, strict=True
            ):
                draw_map(ax, plane, maps[key], unit, **_colours(key, maps))
                ax.set(title=title, xlabel=r"Delay $\tau$", ylabel=r"Efficiency $\rho$")


def _largest(gaps: np.ndarray) -> np.ndarray:
    """Along the thresholds, the gap farthest from 0, with its sign."""
    return np.take_along_axis(gaps, abs(gaps).argmax(axis=0)[None], axis=0)[0]


def _colours(name: str, maps: dict[str, np.ndarray]) -> dict[str, Any]:
    if name.endswith("gap"):
        reach = np.nanmax(abs(maps[name]), initial=1e-12)
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    # The two models' panels share a scale.
    pair = np.array([values for key, values in maps.items() if key[:4] == name[:4]])
    highest = np.nanmax(pair, initial=1e-12)
    colours = "magma_r" if name.startswith("loss") else "viridis"
    return {"cmap": colours, "vmin": np.nanmin(pair, initial=highest), "vmax": highest}
