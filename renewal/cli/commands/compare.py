"""`renewal compare`: Models I and II side by side, in the paper's figures or at scale."""

import math
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

from renewal import ToleranceError
from renewal._cores import cores
from renewal.cli import cache, options, output
from renewal.cli.cluster import background, dask_client
from renewal.display import Table
from renewal.files import expanded

_SIMULATOR = "renewal.validation.simulators.imperfect_repair"

Maps = Annotated[
    bool, Option("--maps", help="Map the models over threshold, delay and efficiency.")
]
Folder = Annotated[Path, Option("--output", metavar="FOLDER", help="Where the files go.")]
Thresholds = Annotated[
    int | None,
    Option(metavar="N", min=2, max=10_000, help="Thresholds. Default: 100; with `--maps`, 25."),
]
Side = Annotated[int, Option(metavar="N", min=2, help="With `--maps`: delays, and efficiencies.")]
Paths = Annotated[int, Option(metavar="N", min=100, help="Paths for each simulated point.")]


class _Report(NamedTuple):
    document: dict[str, Any]
    table: Table
    summary: str
    failures: list[str]


def command(
    maps: Maps = False,
    folder: Folder = Path("renewal-compare"),
    thresholds: Thresholds = None,
    side: Side = 20,
    paths: Paths = 40_000,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Recompute Castro & Mercier's eight figures, and check them against simulation."""
    cache.compile_quickly(runs_often=True)
    started, folder = time.perf_counter(), expanded(folder)
    with (
        dask_client(workers, scheduler) as client,
        nullcontext(client)
        if client or maps
        else background(_SIMULATOR, cores() // 2) as simulating,
        output.progress("comparing") as progress,
    ):
        running = {"client": client, "progress": progress}
        if maps:
            report = _maps(folder, thresholds or 25, side, **running)
        else:
            report = _figures(folder, thresholds or 100, paths, simulating=simulating, **running)
    seconds = time.perf_counter() - started
    if as_json:
        ending = {"failures": report.failures, "folder": str(folder), "seconds": seconds}
        output.print_json(report.document | ending)
    else:
        output.print_table(report.table)
        output.print_text(
            f"\n{report.summary}\nPictures and CSV files are in {folder}. It took {seconds:.1f} s."
        )
    if report.failures:
        raise ToleranceError("\n".join(report.failures))


def _figures(folder: Path, thresholds: int, paths: int, **running: Any) -> _Report:
    import numpy as np

    from renewal.validation import compare

    options.output_folder(folder, compare.file_names())
    figures, failures = compare.compute_figures(thresholds=thresholds, paths=paths, **running)
    compare.save_figures(figures, folder)

    entries, rows = [], []
    for curves in figures:
        number, result, case, printed = curves.figure
        gap, threshold = curves.largest_gap()
        error, z = curves.solved.error.max(), abs(curves.z_scores()).max()
        entries.append(
            {"figure": number, "result": result, **case._asdict(), "largest_gap": gap}
            | {"threshold": threshold, "printed_gap": printed, "error": error, "largest_z": z}
        )
        numbers = [f"{gap:+.5g}", f"{threshold:.2f}", str(printed or "-"), f"{error:.0e}"]
        rows.append([str(number), result, *(f"{key:g}" for key in case), *numbers, f"{z:.1f}"])
        if not z <= compare.MOST_STANDARD_ERRORS:
            failures.append(f"figure {number} is {z:.1f} standard errors from simulation")
    header = ["figure", "result", "rho", "delay", "time", "gap", "at", "paper", "error", "z"]
    scores = abs(np.concatenate([curves.z_scores() for curves in figures]))
    summary = (
        "gap: the largest difference, Model II less Model I, and the threshold it is at.\n"
        "paper: its size as printed, from simulation. error: the solver's largest one.\n"
        "z: the largest distance from simulation, in standard errors. rho: efficiency.\n\n"
        f"Of {scores.size} simulated points ({paths:,} paths each), {np.mean(scores <= 2):.0%} "
        f"are within 2 standard errors;\nthe farthest is at {scores.max():.1f}, and the check "
        f"fails past {compare.MOST_STANDARD_ERRORS}."
    )
    return _Report({"figures": entries, "paths": paths}, Table(header, rows), summary, failures)


def _maps(folder: Path, thresholds: int, side: int, **running: Any) -> _Report:
    import numpy as np

    from renewal._sweeps._result import remarks
    from renewal.validation import maps

    resume = folder / f"maps-{thresholds}x{side}x{side}.resume"
    options.output_folder(folder, maps.FILE_NAMES)
    cube = maps.solve_cube(thresholds=thresholds, side=side, resume=resume, **running)
    found = maps.summarise(cube)
    maps.save_maps(cube, found, folder)
    if not cube.failures:
        resume.unlink(missing_ok=True)

    largest, rows = {}, []
    for name in ("cost_gap", "availability_gap", "loss_if_degradation", "loss_if_age"):
        row, column = np.unravel_index(np.nan_to_num(abs(found[name])).argmax(), (side, side))
        at = {"delay": cube.over["delay"][row], "efficiency": cube.over["efficiency"][column]}
        largest[name] = {"value": found[name][row, column], "at": at}
        value = f"{found[name][row, column]:+.3g}{'' if name == 'availability_gap' else '%'}"
        rows.append([maps.MAPS[name][0], value, *(f"{key:.3g}" for key in at.values())])
    points = math.prod(cube.shape[1:])
    summary = f"Both models at {points:,} points; {len(cube.failures)} solves failed."
    table = Table(["map", "extreme", "delay", "efficiency"], rows)
    failures = list(remarks(cube)) if cube.failures else []
    return _Report({"maps": largest, "points": points}, table, summary, failures)
