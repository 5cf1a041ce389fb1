"""One driver for every simulator: seeded batches, merged in a fixed order."""

import math
import numbers
import re
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from renewal import InputError, Model, Process, Result, Results
from renewal._programs._parallel import map_tasks
from renewal.validation import _sampling
from renewal.validation._tally import Moments, merge, summarise
from renewal.validation.simulators import Experiment, Omitted, present

MOST_EVENTS = 1e11
MOST_EVENTS_PER_PATH = 1e6

_BATCH_SAMPLES = 10_000
_BATCH_NUMBERS = 1_000_000
_FEWEST_SAMPLES = 200
# A quantile keeps every sample. This many take 400 MB, and as much again to rank.
_MOST_KEPT = 5e7
# An event that is expected more often than this is seen in 19 runs of 20.
_UNSEEN_EVENTS = 3

_SPREAD = re.compile(r"(?P<source>.+)_(deviation|quantile_(?P<percent>.*))")


class Simulation(Results):
    """Simulated results, each with its standard error.

    Attributes
    ----------
    model, paths, seed
        What was asked for. Together they fix every digit.
    notes
        Why a result is left out, and on which all samples agreed.
    """

    model: Model
    paths: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    # With an error of 0 where all samples agreed, for checks that make their own allowance.
    _as_seen: dict[str, Result]


class _Run(NamedTuple):
    """An experiment and its size. Each result has the name of its samples and a statistic."""

    experiment: Experiment
    statistics: dict[str, tuple[str, str | int]]
    samples: int
    batch: int


def simulate(
    model: Model,
    *,
    paths: int = 100_000,
    seed: int = 0,
    results: Sequence[str] | None = None,
    client: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> Simulation:
    """Estimate a model's results by exact simulation, with standard errors.

    Parameters
    ----------
    model
        A model of `renewal.models`, or any `renewal.Process`.
    paths
        Independent paths for results at a time, and renewal cycles for long-run results.
        Memory does not grow with it, unless a quantile is asked for.
    seed
        Equal seeds give equal digits, on any number of threads or workers.
    results
        The names to estimate. The default is every mean that simulation can give; see
        `Simulation.notes` for any that are left out. For a result at a time, and for the present
        cost, names such as ``cost_deviation`` and ``cost_quantile_95`` give the spread over paths.
    client
        A Dask client. Without one, the batches run on this machine's cores.
    progress
        Called with the batches done and their total.

    Raises
    ------
    InputError
        For a bad argument, or for work past 1e6 events a path or 1e11 in all.
    """
    paths, seed = whole_number("paths", paths, 2), whole_number("seed", seed, 0)
    model = _with_numpy_leaves(model)
    wanted = None if results is None else [results] if isinstance(results, str) else list(results)
    runs = list(_runs(model, wanted, paths))
    _check_memory(runs, paths)

    total = sum(math.ceil(run.samples / run.batch) for run in runs)
    batches = ((run, first) for run in runs for first in range(0, run.samples, run.batch))
    tallies: dict[str, Any] = {}
    for done, batch in enumerate(map_tasks(partial(_tally, seed), batches, client=client), start=1):
        for name, tally in batch.items():
            tallies[name] = merge(tallies[name], tally) if name in tallies else tally
        if progress is not None:
            progress(done, total)

    notes = [] if _own_simulator(model) else [_sampling.method_of(model)]
    seen, found, agreed = {}, {}, []
    for name in dict.fromkeys(wanted or tallies):
        one = tally if isinstance(tally := tallies[name], Omitted) else tally.estimate()
        if isinstance(one, Omitted):
            notes.append(f"{name} is left out: {one.reason}")
            continue
        seen[name] = found[name] = one
        if "_quantile_" not in name:
            same = one.error <= 1e-12 * abs(one.value)
            bound = _bound(model, name, tally, one.value, same)
            found[name] = Result(one.value, np.maximum(one.error, bound)[()])
            agreed += [name] * bool(np.all(same & (bound > 0)))
    if agreed:
        notes.append(
            f"every sample agreed on {', '.join(agreed)}. The error is the effect of "
            f"{_UNSEEN_EVENTS} events that were not seen"
        )
    return Simulation(OrderedDict(found), model, paths, seed, tuple(notes), seen)


def _bound(model: Any, name: str, tally: Any, value: Any, same: Any) -> Any:
    """How far events that no sample met may move a cost, or a result where all are the `same`."""
    source, share = name.removesuffix("_deviation"), _UNSEEN_EVENTS / tally.size
    kind = next((one.kind for one in model.quantities() if one.name == source), "count")
    time = 1.0 if getattr(model, "time", None) is None else model.time
    # What one event adds to a sample. A result with a unit of its own is its own measure.
    event = same * (time if source == "downtime" else (value == 0) | (kind == "count"))
    if "cost" in source and (keys := [k for k in list(model.keys()) if k.startswith("costs.")]):
        event = max(np.max(abs(model.get(k))) * np.max(time) ** ("downtime" in k) for k in keys)
        event *= model.discount_rate if source == "equivalent_cost_rate" else 1.0
    if isinstance(tally, Moments):
        return same * math.sqrt(share) * np.maximum(event, abs(tally.centre))
    if kind == "probability":
        return same * share
    return share * np.maximum(event * tally.slope(0), same * abs(value))


def whole_number(name: str, value: Any, least: int) -> int:
    """The value as an int, or an `InputError` that names it."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value == int(value)):
        raise InputError(f"{name} = {value!r} must be a whole number, at least {least}")
    return int(value)


def _with_numpy_leaves(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"simulate needs a renewal.Model, not {model!r}")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(model)):
        raise InputError("simulate cannot run under jit, vmap or grad. Use renewal.solve there")
    model = jax.tree.map(partial(np.asarray, dtype=float), model)
    model.check()
    return model


def experiments_of(model: Model) -> Iterable[Experiment]:
    """What the simulator named as the model's module offers, or else that of any `Process`."""
    if name := _own_simulator(model):
        return import_module(name).experiments(model)
    if isinstance(model, Process):
        return _sampling.experiments(model)
    raise InputError(
        f"{type(model).__name__} has no simulator; the models of renewal.models do, and so does "
        "any renewal.Process"
    )


def _own_simulator(model: Model) -> str | None:
    # A subclass may change the rules, which its parent's simulator would not follow.
    match type(model).__module__.split("."):
        case ["renewal", "models", module, *_]:
            return name if find_spec(name := f"renewal.validation.simulators.{module}") else None
    return None


def _offered(model: Model) -> Iterator[Experiment]:
    """The simulator's experiments, and then long paths for a present cost that it lacks."""
    known: list[str] = []
    for experiment in experiments_of(model):
        known += _names(experiment)
        yield experiment
    rate = getattr(model, "discount_rate", None)
    if rate is not None and "present_cost" not in known and hasattr(model, "time"):
        yield present.for_ever(float(rate), partial(_discounted_paths, model))


def _discounted_paths(model: Model, time: float) -> Experiment | None:
    offered = experiments_of(_with_numpy_leaves(model.replace(time=time)))
    return next((each for each in offered if "discounted_cost" in _names(each)), None)


def _names(experiment: Experiment) -> tuple[str, ...]:
    return (*experiment.results, *experiment.on_request)


def _runs(model: Model, wanted: list[str] | None, paths: int) -> Iterator[_Run]:
    """The experiments that are needed. It stops early, since preparing one may take a pilot run."""
    known: list[str] = []
    left = list(wanted or ())
    for experiment in _offered(model):
        known += (names := _names(experiment))
        asked = left if wanted else experiment.results
        if found := {name: one for name in asked if (one := _statistic(model, name, names))}:
            _check_work(experiment, paths)
            samples = max(min(paths, _FEWEST_SAMPLES), math.ceil(paths * experiment.share))
            batch = max(1, min(_BATCH_SAMPLES, _BATCH_NUMBERS // experiment.width))
            yield _Run(experiment, found, samples, batch)
        left = [name for name in left if name not in found]
        if wanted and not left:
            return
    if left:
        source = match["source"] if (match := _SPREAD.fullmatch(str(left[0]))) else left[0]
        timed = ["renewal", "renewals", *(one.name for one in model.quantities() if one.timed)]
        needs = {"time": timed, "discount_rate": ["discounted_cost", *present.RESULTS]}
        keys = [key for key in needs if source in needs[key] and getattr(model, key, 0) is None]
        hints = "".join(f". It needs the key {key}" for key in keys)
        raise InputError(f"{InputError.unknown('simulated result', left[0], known)}{hints}")


def _statistic(model: Model, name: str, names: Sequence[str]) -> tuple[str, str | int] | None:
    """How the result follows from samples with these names, if it does."""
    if name in names:
        return name, "mean"
    if not (match := _SPREAD.fullmatch(str(name))):
        return None
    source, percent = match["source"], match["percent"]
    if source == "renewal":
        source = "renewal_function" if "renewal_function" in names else "renewals"
    if source not in names:
        return None
    # The samples of a long-run result are cycles or windows, whose spread describes no history.
    if source in {one.name for one in model.quantities() if not one.timed} - set(present.RESULTS):
        raise InputError(
            f"{name} does not exist: {source} is not the outcome of one path. Deviations and "
            "quantiles are for results at a time, and for present_cost"
        )
    if percent is not None and not re.fullmatch("0?[1-9]|[1-9][0-9]", percent):
        raise InputError(f"{name} must end in a whole per cent from 1 to 99")
    return source, "deviation" if percent is None else int(percent)


def _check_work(experiment: Experiment, paths: int) -> None:
    if not experiment.events <= MOST_EVENTS_PER_PATH:
        raise InputError(
            f"{experiment.cause or 'this model'} needs about {experiment.events:.1e} events in "
            f"each path, past the simulator's limit of {MOST_EVENTS_PER_PATH:.0e}. Shorten the "
            "path, or use solve"
        )
    most = MOST_EVENTS / (max(experiment.events, 1.0) * experiment.share)
    if paths > most:
        raise InputError(
            f"paths = {paths} is past the simulator's limit of {MOST_EVENTS:.0e} events in all. "
            f"Ask for at most {int(most)}"
        )


def _check_memory(runs: list[_Run], paths: int) -> None:
    kept = sum(
        run.samples * run.experiment.width * isinstance(statistic, int)
        for run in runs
        for _, statistic in run.statistics.values()
    )
    if kept > _MOST_KEPT:
        raise InputError(
            f"paths = {paths} is past the limit for quantiles, which keep every sample: "
            f"{_MOST_KEPT:.0e} numbers in all. Ask for at most {int(paths * _MOST_KEPT / kept)}, "
            "or for fewer times"
        )


def _tally(seed: int, task: tuple[_Run, int]) -> dict[str, Any]:
    (experiment, statistics, total, batch), first = task
    # Keyed by name, an experiment's stream does not depend on which others run.
    key = (first // batch, *_names(experiment)[0].encode())
    rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
    if experiment.only_means and any(statistic != "mean" for _, statistic in statistics.values()):
        raise InputError(
            "hand-written terms hold only mean amounts, which give no deviation or quantile. "
            "Write the transitions with renewal.blocks"
        )
    samples = experiment.sample(rng, min(batch, total - first))
    return {name: summarise(samples[source], kind) for name, (source, kind) in statistics.items()}
