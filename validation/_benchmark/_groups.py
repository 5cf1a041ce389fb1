"""What is measured: for each group its jobs, and the tables that their rows make."""

from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import NamedTuple

from renewal.display import Table
from renewal.validation._benchmark import _tables
from renewal.validation._benchmark._jobs import Job
from renewal.validation._benchmark._measure import Row

PEERS = ("ReLife", "RePyability", "voles")


class Group(NamedTuple):
    """Jobs, and how their rows become tables by title. A job in two groups runs once."""

    jobs: list[Job]
    tables: Callable[[list[Row]], Mapping[str, Table]]


def absent_peers() -> list[str]:
    """The libraries that are not installed."""
    return [name for name in PEERS if find_spec(name.lower()) is None]


def groups(thorough: bool) -> dict[str, Group]:
    """All groups, by name."""

    def job(function: str, *arguments: str | float) -> Job:
        return Job(function, arguments)

    def solve(name: str) -> Job:
        """One job for a problem, whichever groups show it."""
        extras = {name: ["gradient"] for name in ("model-1", "model-2", "own-kernel")}
        extras["monitoring"] = ["value"]
        return job("_solvers.solving", name, *extras.get(name, ()))

    models = ["model-1", "model-2"][: 1 + thorough]
    repairs = ["degradation", "age"][: 1 + thorough]
    simulated = ["model-1", "model-2", "checking-10", "hbm", "hubm1", "hubm2"]
    solved = [
        *("model-1", "model-2", *["model-1-short-delay", "model-2-short-delay"] * thorough),
        *("monitoring", "hbm", "hubm1", "hubm2", "checking-100", "own-kernel"),
    ]
    horizons = [*((name, f"{name}-long") for name in models), ("renewals-200", "renewals-2000")]
    counts = (100, 1000) if thorough else (10, 100)
    sweeps = [job("_commands.sweeping", repair, *counts) for repair in repairs]
    fits = job("_commands.fitting", 100_000, 1_000_000)
    peers = [name for name in PEERS if name not in absent_peers()]
    return {
        "peers": Group(
            [
                job("_ours.renewing"),
                *(job("_peers.renewing", name, 10.0 if thorough else 1.0) for name in peers),
            ],
            _tables.peers,
        ),
        "solvers": Group(
            [*map(solve, solved), job("_solvers.gradient", "decay-100")], _tables.solvers
        ),
        "policies": Group(
            [
                *map(solve, ("inspection", "virtual-age", "semi-markov", "semi-markov-50")),
                job("_solvers.deciding"),
                job("_fleets.budgeting", "ReLife" in peers),
            ],
            _tables.policies,
        ),
        "simulation": Group(
            [*map(solve, simulated), job("_solvers.simulating", *simulated)], _tables.simulation
        ),
        "commands": Group(
            [
                *(job("_commands.solving", repair) for repair in repairs),
                *sweeps,
                *(job("_solvers.simulating_sweep", m, 100 if thorough else 5) for m in models),
                fits,
            ],
            _tables.commands,
        ),
        "growth": Group(
            [
                *(solve(name) for pair in horizons for name in pair),
                *map(solve, ("checking-10", "checking-100")),
                *sweeps,
                fits,
            ],
            _tables.growth,
        ),
        "optima": Group(
            [
                job("_optima.optimising", "monitoring", "two-unit", "age-replacement"),
                *(job("_optima.optimising", name) for name in ("model-1", "model-2", "hubm1")),
            ],
            _tables.optima,
        ),
    }
