"""Ways to time a model or a command. Each yields its rows, the one to compare with first."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from renewal import Model, Result, solve
from renewal.validation import simulate
from renewal.validation._benchmark._measure import Row, apart, once, timed

_PATHS = 40_000
# Like the command itself, it ends without waiting for a compilation, but reports its memory first.
_COMMAND = """
import json, os, sys, renewal.cli, renewal.validation._benchmark._measure as measure
status = renewal.cli.main(sys.argv[1:])
print(json.dumps(measure.peak_megabytes()), flush=True)
os._exit(status)
"""


def calling(function: Callable, *arguments: Any, **options: Any) -> Iterator[Row]:
    """Any call that gives results, with the largest of their errors."""
    run = timed(lambda: function(*arguments, **options))
    error = max(_scaled(result) for _, result in run.value.items())
    yield run.row("", function.__name__, error=error)


def solving(model: Model, results: Any = None, tol: float = 1e-6) -> Iterator[Row]:
    """`solve`, by default for all results."""
    for row in calling(solve, model, results=results, tol=tol):
        yield row._replace(setting=f"tol {tol:g}")


def beside_gradient(model: Model, name: str, results: Any = None) -> Iterator[Row]:
    """`solve`, and the gradient of one result in every number, on the grid that it chose."""
    yield from solving(model, results)
    grid = solve(model, results=results).grid
    slopes = jax.value_and_grad(lambda model: solve(model, grid=grid, results=name)[name].value)
    run = timed(lambda: jax.block_until_ready(slopes(model)))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run.value)):
        raise FloatingPointError(f"the gradient of {name} is not finite")
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(model))
    yield run.row("", f"gradient of {name}", f"in {count:,} numbers")


def beside_simulation(model: Model, name: str, results: Any = None) -> Iterator[Row]:
    """`solve`, and `simulate` with the standard error of one result."""
    yield from solving(model, results)
    run = timed(lambda: simulate(model, paths=_PATHS, results=results))
    yield Row("", "simulate", f"{_PATHS:,} paths", run.seconds, error=_scaled(run.value[name]))


def growing(small: Model, large: Model, *options: Any) -> Iterator[Row]:
    """`solve` at two sizes."""
    yield from solving(small, *options)
    yield from (row._replace(method="solve, larger") for row in solving(large, *options))


def commanding(*lines: str) -> Iterator[Row]:
    """Each command with an empty cache, and then again."""
    for line in lines:
        with tempfile.TemporaryDirectory() as cache:
            for setting in ("empty cache", "warm cache"):
                yield _command(f"renewal {line}", setting, cache, *line.split())


def fitting(*units: int) -> Iterator[Row]:
    """`renewal fit` on files of so many units, each read 100 times at uneven gaps."""
    for count in units:
        rng = np.random.default_rng(0)
        gaps = rng.uniform(1, 3, (count, 100))
        times, levels = np.cumsum([gaps, rng.gamma(1.5 * gaps, 1 / 3)], axis=2).reshape(2, -1)
        table = np.column_stack([np.arange(count).repeat(100), times, levels])
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "readings.csv"))
            np.savetxt(path, table, "u%d,%.4f,%.9f", header="unit,time,level", comments="")
            yield _command("renewal fit", f"{len(table):,} readings", folder, "fit", path)


def _command(method: str, setting: str, cache: str, *arguments: str) -> Row:
    variables = {"RENEWAL_CACHE": "on", "RENEWAL_CACHE_DIR": cache}
    megabytes, seconds = once(lambda: apart(_COMMAND, *arguments, "--json", **variables))
    return Row("", method, setting, seconds, megabytes=megabytes)


def _scaled(result: Result) -> float:
    return float(np.max(result.error / np.maximum(1, abs(result.value))))
