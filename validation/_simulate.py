"""One driver for every simulator: seeded batches, merged in a fixed order."""

import math
import numbers
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from renewal import InputError, Model, Result, Results
from renewal._programs._parallel import map_tasks
from renewal.validation._tally import Tally, estimate, merge, summarise
from renewal.validation.simulators import Experiment, Omitted

MOST_EVENTS = 1e11
MOST_EVENTS_PER_PATH = 1e6

_BATCH_SAMPLES = 10_000
_BATCH_NUMBERS = 1_000_000
_FEWEST_SAMPLES = 200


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


class _Batch(NamedTuple):
    experiment: Experiment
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
        A model of `renewal.models`.
    paths
        Independent paths for results at a time, and renewal cycles for long-run results.
        Memory does not grow with it.
    seed
        Equal seeds give equal digits, on any number of threads or workers.
    results
        The names to estimate. The default is all that simulation can give; see
        `Simulation.notes` for any that are left out.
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
    experiments = []
    for experiment in _choose(experiments_of(model), wanted):
        _check_work(experiment, paths)
        experiments.append(experiment)

    total = sum(math.ceil(_samples(each, paths) / _batch_size(each)) for each in experiments)
    tallies: dict[str, Tally | Omitted] = {}
    batches = map_tasks(partial(_tally, seed), _batches(experiments, paths), client=client)
    for done, batch in enumerate(batches, start=1):
        for name, tally in batch.items():
            tallies[name] = merge(tallies[name], tally) if name in tallies else tally
        if progress is not None:
            progress(done, total)

    estimates = {name: estimate(tallies[name]) for name in wanted or tallies}
    found = {name: each for name, each in estimates.items() if isinstance(each, Result)}
    return Simulation(OrderedDict(found), model, paths, seed, tuple(_notes(estimates)))


def _notes(estimates: dict[str, Result | Omitted]) -> Iterator[str]:
    constant = []
    for name, each in estimates.items():
        if isinstance(each, Omitted):
            yield f"{name} is left out: {each.reason}"
        elif np.all(each.error == 0):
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
    """What the model's simulator offers."""
    # A subclass may change the rules, which its parent's simulator would not follow.
    match type(model).__module__.split("."):
        case ["renewal", "models", module, *_]:
            return import_module(f"renewal.validation.simulators.{module}").experiments(model)
    raise InputError(f"{type(model).__name__} has no simulator; the models of renewal.models do")


def _choose(offered: Iterable[Experiment], wanted: list[str] | None) -> Iterator[Experiment]:
    """The experiments that are needed. It stops early, since preparing one may take a pilot run."""
    known: list[str] = []
    for experiment in offered:
        known += experiment.results
        if not wanted or set(wanted) & set(experiment.results):
            yield experiment
        if wanted and set(wanted) <= set(known):
            return
    for name in wanted or ():
        if name not in known:
            raise InputError.unknown("simulated result", name, known)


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


def _samples(experiment: Experiment, paths: int) -> int:
    return max(min(paths, _FEWEST_SAMPLES), math.ceil(paths * experiment.share))


def _batch_size(experiment: Experiment) -> int:
    return max(1, min(_BATCH_SAMPLES, _BATCH_NUMBERS // experiment.width))


def _batches(experiments: list[Experiment], paths: int) -> Iterator[_Batch]:
    for experiment in experiments:
        samples, size = _samples(experiment, paths), _batch_size(experiment)
        for number, first in enumerate(range(0, samples, size)):
            yield _Batch(experiment, number, min(size, samples - first))


def _tally(seed: int, batch: _Batch) -> dict[str, Tally | Omitted]:
    # Keyed by name, an experiment's stream does not depend on which others run.
    key = (batch.number, *batch.experiment.results[0].encode())
    rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
    samples = batch.experiment.sample(rng, batch.size)
    return {name: summarise(samples[name]) for name in batch.experiment.results}
