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
from renewal.validation._tally import Summary, estimate, merge, summarise, summarise_spread
from renewal.validation.simulators import Experiment, Omitted, present

MOST_EVENTS = 1e11
MOST_EVENTS_PER_PATH = 1e6

_BATCH_SAMPLES = 10_000
_BATCH_NUMBERS = 1_000_000
_FEWEST_SAMPLES = 200
# A quantile keeps every sample. This many take 400 MB, and as much again to rank.
_MOST_KEPT = 5e7

_SPREAD = re.compile(r"(?P<source>.+)_(deviation|quantile_(?P<percent>.*))")
# What the spread of "renewal" is taken from, in order of preference.
_RENEWAL_COUNTS = ("renewal_function", "renewals")


class Simulation(Results):
    """Simulated results, each with its standard error.

    Attributes
    ----------
    model, paths, seed
        What was asked for. Together they fix every digit.
    notes
        Why a result is left out, and which errors are 0.
    """

    model: Model
    paths: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=())


class _Statistic(NamedTuple):
    """The mean of the samples named `source`, or their spread: a quantile or the deviation."""

    source: str
    is_spread: bool = False
    percent: int | None = None


_Chosen = tuple[Experiment, dict[str, _Statistic]]


class _Batch(NamedTuple):
    experiment: Experiment
    statistics: dict[str, _Statistic]
    number: int
    size: int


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
    chosen = []
    for experiment, statistics in _choose(model, wanted):
        _check_work(experiment, paths)
        chosen.append((experiment, statistics))
    _check_memory(chosen, paths)

    total = sum(math.ceil(_samples(each, paths) / _batch_size(each)) for each, _ in chosen)
    tallies: dict[str, Summary] = {}
    batches = map_tasks(partial(_tally, seed), _batches(chosen, paths), client=client)
    for done, batch in enumerate(batches, start=1):
        for name, tally in batch.items():
            tallies[name] = merge(tallies[name], tally) if name in tallies else tally
        if progress is not None:
            progress(done, total)

    estimates = {name: estimate(tallies[name]) for name in wanted or tallies}
    found = {name: each for name, each in estimates.items() if isinstance(each, Result)}
    return Simulation(OrderedDict(found), model, paths, seed, (*_method(model), *_notes(estimates)))


def _notes(estimates: dict[str, Result | Omitted]) -> Iterator[str]:
    constant = []
    for name, each in estimates.items():
        if isinstance(each, Omitted):
            yield f"{name} is left out: {each.reason}"
        elif np.all(each.error == 0) and "_quantile_" not in name:
            constant.append(name)
    if constant:
        yield (
            f"every sample agreed on {', '.join(constant)}. An error of 0 says nothing of events "
            "too rare to be seen"
        )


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
            return find_spec(name := f"renewal.validation.simulators.{module}") and name
    return None


def _method(model: Model) -> list[str]:
    return [] if _own_simulator(model) else [_sampling.method_of(model)]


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


def _choose(model: Model, wanted: list[str] | None) -> Iterator[_Chosen]:
    """The experiments that are needed. It stops early, since preparing one may take a pilot run."""
    # The samples of a long-run result are cycles or windows, whose spread describes no history.
    long_run = {one.name for one in model.quantities() if not one.timed} - set(present.RESULTS)
    known: list[str] = []
    left = list(wanted or ())
    for experiment in _offered(model):
        known += (names := _names(experiment))
        asked = left if wanted else experiment.results
        found = {name: one for name in asked if (one := _statistic(name, names, long_run))}
        if found:
            yield experiment, found
        left = [name for name in left if name not in found]
        if wanted and not left:
            return
    if left:
        raise _unknown(model, left[0], known)


def _statistic(name: str, names: Sequence[str], long_run: set[str]) -> _Statistic | None:
    """How the result follows from samples with these names, if it does."""
    if name in names:
        return _Statistic(name)
    if not (match := _SPREAD.fullmatch(str(name))):
        return None
    source, percent = match["source"], match["percent"]
    if source == "renewal":
        source = next((count for count in _RENEWAL_COUNTS if count in names), source)
    if source not in names:
        return None
    if source in long_run:
        raise InputError(
            f"{name} does not exist: {source} is not the outcome of one path. Deviations and "
            "quantiles are for results at a time, and for present_cost"
        )
    if percent is not None and not re.fullmatch("0?[1-9]|[1-9][0-9]", percent):
        raise InputError(
            f"{name} must end in a whole per cent from 1 to 99, as in cost_quantile_95"
        )
    return _Statistic(source, True, None if percent is None else int(percent))


def _unknown(model: Model, name: str, known: list[str]) -> InputError:
    source = match["source"] if (match := _SPREAD.fullmatch(str(name))) else name
    timed = ["renewal", "renewals", *(one.name for one in model.quantities() if one.timed)]
    needs = {"time": timed, "discount_rate": ["discounted_cost", *present.RESULTS]}
    keys = [key for key in needs if source in needs[key] and getattr(model, key, 0) is None]
    hints = "".join(f". It needs the key {key}" for key in keys)
    return InputError(f"{InputError.unknown('simulated result', name, known)}{hints}")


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


def _check_memory(chosen: list[_Chosen], paths: int) -> None:
    kept = sum(
        _samples(experiment, paths) * experiment.width
        for experiment, statistics in chosen
        for statistic in statistics.values()
        if statistic.percent is not None
    )
    if kept > _MOST_KEPT:
        raise InputError(
            f"paths = {paths} is past the limit for quantiles, which keep every sample: "
            f"{_MOST_KEPT:.0e} numbers in all. Ask for at most {int(paths * _MOST_KEPT / kept)}, "
            "or for fewer times"
        )


def _samples(experiment: Experiment, paths: int) -> int:
    return max(min(paths, _FEWEST_SAMPLES), math.ceil(paths * experiment.share))


def _batch_size(experiment: Experiment) -> int:
    return max(1, min(_BATCH_SAMPLES, _BATCH_NUMBERS // experiment.width))


def _batches(chosen: list[_Chosen], paths: int) -> Iterator[_Batch]:
    for experiment, statistics in chosen:
        samples, size = _samples(experiment, paths), _batch_size(experiment)
        for number, first in enumerate(range(0, samples, size)):
            yield _Batch(experiment, statistics, number, min(size, samples - first))


def _tally(seed: int, batch: _Batch) -> dict[str, Summary]:
    # Keyed by name, an experiment's stream does not depend on which others run.
    key = (batch.number, *_names(batch.experiment)[0].encode())
    rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
    samples = batch.experiment.sample(rng, batch.size)
    if batch.experiment.only_means and any(one.is_spread for one in batch.statistics.values()):
        raise InputError(
            "hand-written terms hold only mean amounts, which give no deviation or quantile. "
            "Write the transitions with renewal.blocks"
        )
    return {
        name: summarise_spread(samples[source], percent)
        if is_spread
        else summarise(samples[source])
        for name, (source, is_spread, percent) in batch.statistics.items()
    }
