"""A model from plain JAX functions: the states, the transitions from a state, and a source."""

import abc
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal._process._cut_tails import decay_truncation
from renewal._process._form import check_states, checked_terms
from renewal._programs import program
from renewal._solving._declared import with_errors
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Flow, Interval, Kernel, Landing, LongRun, transient
from renewal.kernels._grid import Grid
from renewal.kernels._methods._planning import fits_in_time, plan_time
from renewal.kernels._methods._sampling import Samples, is_endless, sample_kernel, survey
from renewal.kernels._states import even_knots
from renewal.parameters import Rule, number

# The long-run solvers take the mass of a transition to be 1. This much may be quadrature error.
MASS_TOLERANCE = 1e-5
_GROSS_MASS_ERROR = 1e-2
_MAX_SAMPLES = 5e7
_DECAY_RATE = "asymptotic_failure_rate"


class Process(Model):
    """Your own Markov renewal process. Declare its parameters, `states` and `transitions`.

    Each name in a reward or a source is a result at `time`. In the long run, a reward also gives
    NAME_rate, and a source that ends gives long_run_NAME. If a transition can fail, there are
    mttf and asymptotic_failure_rate too.

    Parameters
    ----------
    start, start_part
        The state at time 0, and the position in `states` of the part that holds it.
    time
        One time or a list. Without it, only long-run results are given.

    Attributes
    ----------
    until_failure
        A class attribute: the names that stop at the first failure rather than `restart`.
    """

    _: KW_ONLY
    start: jax.Array = number(default=0.0)
    start_part: jax.Array = number(at_least=0, whole=True, default=0.0)
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)

    until_failure: ClassVar[tuple[str, ...]] = ()

    def states(self) -> Sequence[Interval | Any]:
        """The parts of the state space: `Interval`s, and numbers for single points.

        The default is one point, which makes an ordinary renewal equation.
        """
        return [0.0]

    @abc.abstractmethod
    def transitions(self, x: jax.Array, to: Landing) -> Sequence[Atom | Density]:
        """What follows a renewal at the state x, which is traced; `to` says where it lands."""

    def source(self, x: jax.Array, t: jax.Array) -> Mapping[str, Any]:
        """G(x, t) by name, if it is smooth for all t > 0. Otherwise put it in the transitions."""
        return {}

    def restart(self, to: Landing) -> jax.Array | None:
        """Where the process goes on after a failure. None if a failure ends it."""
        return None

    def kernel(self, grid: Grid) -> "ProcessKernel":
        return ProcessKernel(self, grid)

    def plan(self) -> Grid:
        found = _profile(self, Grid())
        if np.isnan(found["atoms"]).any() or np.isnan(found["starts"]).any():
            raise InputError(
                "transitions gives an Atom's time or a Density's start below 0, or NaN"
            )
        spread = found["spread"] if found["spread"] < math.inf else None
        return plan_time(
            self.time,
            resolution=spread and 2 * max(float(spread), float(found["reach"]) / 500),
            reach=float(found["reach"]),
            starts=found["starts"],
            atoms=found["atoms"],
            nodes=len(found["mass"]),
        )

    def fits(self, grid: Grid) -> bool:
        nodes = int(_node_count(self, grid))
        pieces = grid.scaled(grid.lags + 3 + grid.level) if grid.steps or not grid.ticks else 1
        depth = nodes + grid.scaled(3 + grid.level) * grid.order if nodes > 2 else nodes
        return fits_in_time(grid, nodes) and nodes * pieces * grid.order * depth <= _MAX_SAMPLES

    def evaluate(self, grid: Grid, names: Collection[str] | None = None) -> dict[str, jax.Array]:
        kernel = self.kernel(grid)
        start, stopped = kernel.size - 1, self.until_failure
        if unknown := set(stopped) - set(survey(kernel).names):
            raise InputError.unknown("name in until_failure", unknown.pop(), survey(kernel).names)
        results = {}
        if self.time is not None:
            found = transient(kernel, grid, self.time, start, until_failure=stopped, names=names)
            untimed = jnp.isnan(jnp.concatenate(_breaks(kernel), axis=1)).any()
            results = {name: v * jnp.where(untimed, jnp.nan, 1.0) for name, v in found.items()}
        if names and set(names) <= set(results):
            return results
        long_run = LongRun.of(kernel, grid, start)
        samples = long_run._samples
        proper = jnp.max(abs(masses(samples, kernel.size) - 1)) < _GROSS_MASS_ERROR
        decays = survey(kernel).can_fail and (names is None or _DECAY_RATE in names)
        decay = long_run.decay() if decays else None
        for name, compute in _long_run_results(kernel, decay).items():
            if names is None or name in names:
                results[name] = compute(long_run) * jnp.where(proper, 1.0, jnp.nan)
        if decay is not None:
            cut = decay_truncation(*jax.lax.stop_gradient((kernel, samples, decay)))
            results = with_errors(results, truncations={_DECAY_RATE: cut})
        if not (results or names):
            raise InputError(
                f"{type(self).__name__} has no result: give some Flow a reward, a source or a "
                "failure, and give time if the results have no long run"
            )
        return results

    def undefined(self) -> dict[str, str]:
        mass = np.asarray(_profile(self, Grid())["mass"])
        worst = mass[np.argmax(abs(mass - 1))]
        if abs(worst - 1) <= MASS_TOLERANCE:
            return {}
        reason = (
            f"the transitions from some state have mass {worst:.6g}, not 1. Give what is missing "
            "as Flow.failure, or see renewal.check_kernel"
        )
        return dict.fromkeys(_long_run_results(self.kernel(Grid())), reason)

    def optional(self) -> dict[str, str]:
        reason = (
            "it did not settle. That happens where survival falls at about the pace of the tail "
            "of one transition, which the terms cut off"
        )
        return {_DECAY_RATE: reason}

    def _all_rules(self) -> Iterator[Rule]:
        # Here rather than in `rules`, which a subclass overrides.
        yield from super()._all_rules()
        parts = self.states()
        check_states(parts)
        yield Rule("start_part", self.start_part < len(parts), f"must be below {len(parts)}")
        for index, part in enumerate(parts):
            if isinstance(part, Interval):
                inside = (part.low <= self.start) & (self.start <= part.high)
                demand = f"must lie in part {index} of the states, the one that start_part names"
                yield Rule("start", inside | (self.start_part != index), demand)


class ProcessKernel(Kernel):
    """A `Process` on the nodes of its parts, and one more for the start."""

    process: Process
    grid: Grid
    # Applied to every density in state; the conformance check looks at negative parts with it.
    view: Callable[[jax.Array], jax.Array] = eqx.field(static=True, default=jnp.positive)

    @property
    def size(self) -> int:
        return len(self.groups())

    def groups(self) -> np.ndarray:
        sizes = [1 if mesh is None else mesh.size for mesh in self._meshes()]
        return np.repeat(np.arange(len(sizes) + 1), [*sizes, 1])

    def values(self) -> jax.Array:
        """The state at each node."""
        parts: list[tuple[Any, Any]] = list(zip(self.process.states(), self._meshes(), strict=True))
        points = jnp.array([0.0 if mesh else part for part, mesh in parts], float)
        origin = self.process.start_part.astype(int)
        in_interval = jnp.array([mesh is not None for _, mesh in parts])[origin]
        start = jnp.where(in_interval, self.process.start, points[origin])
        return jnp.hstack([*(mesh.nodes if mesh else part for part, mesh in parts), start])

    def restart(self) -> jax.Array | None:
        return self.process.restart(Landing(self._meshes(), self.grid))

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        origins = jnp.append(self.groups()[:-1], self.process.start_part.astype(int))
        x = self.values()[node]
        to = Landing(self._meshes(), self.grid, origins[node], self.view)
        terms = list(map(self._with_knots, checked_terms(self.process.transitions(x, to))))
        if type(self.process).source is not Process.source:
            endless = Density(
                lambda t: Flow(source=self.process.source(x, t)), math.inf, singular=True
            )
            terms.append(endless)
        return terms

    def _with_knots(self, term: Atom | Density) -> Atom | Density:
        if isinstance(term, Atom) or is_endless(term):
            return term
        own = jnp.asarray(term.knots, float).ravel()
        return term._replace(knots=jnp.append(own, even_knots(term.length, self.grid)))

    def _meshes(self) -> list[Any]:
        parts = self.process.states()
        return [part.mesh(self.grid) if isinstance(part, Interval) else None for part in parts]


def masses(samples: Sequence[Samples], nodes: int) -> jax.Array:
    """The probability that a transition from each node ends, in a move or in failure."""
    ends = (sample.ending() for sample in samples if sample.move is not None)
    return sum((jnp.sum(ending, axis=1) for ending in ends), jnp.zeros(nodes))


def _long_run_results(
    kernel: ProcessKernel, decay: Any = None
) -> dict[str, Callable[[LongRun], jax.Array]]:
    form, stopped = survey(kernel), kernel.process.until_failure
    results: dict[str, Any] = {}
    if not form.can_fail or jax.eval_shape(lambda: kernel.restart()) is not None:
        for name in form.names:
            if name in stopped or name in form.endless:
                continue
            if name in form.rewarded:
                results[f"{name}_rate"] = lambda run, name=name: run.rates()[name]
            else:
                results[f"long_run_{name}"] = lambda run, name=name: run.averages()[name]
    if form.can_fail:
        results["mttf"] = LongRun.time_to_failure
        results[_DECAY_RATE] = lambda run: decay.rate
    return results


def _breaks(kernel: Kernel) -> tuple[jax.Array, jax.Array]:
    """For each node, where its densities start or are cut off, and where its atoms lie."""

    def breaks(node: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms = kernel.terms(node)
        spans = [term for term in terms if isinstance(term, Density)]
        ends = [term.start + term.length for term in spans if term.abrupt]
        atoms = [term.time for term in terms if isinstance(term, Atom)]
        return jnp.array([*(term.start for term in spans), *ends], float), jnp.array(atoms, float)

    return jax.vmap(breaks)(jnp.arange(kernel.size))


@program
def _node_count(model: Process, grid: Grid) -> int:
    return model.kernel(grid).size


@program
def _profile(model: Process, grid: Grid) -> dict[str, jax.Array]:
    """What planning needs to know of a kernel: its masses, its breaks and its time scales."""
    kernel = model.kernel(grid)
    starts, atoms = _breaks(kernel)
    reach, spread = jnp.zeros(()), jnp.full((), jnp.inf)
    samples = sample_kernel(kernel, grid)
    for sample in samples:
        acting = [
            abs(part).sum(axis=2) for part in (sample.move, sample.reward) if part is not None
        ]
        present = [abs(part).sum(axis=2) for part in sample[1:4] if part is not None]
        for size in present:
            matters = size > 1e-17 * jnp.max(size)
            reach = jnp.maximum(reach, 1.05 * jnp.max(sample.time * matters))
        if acting and sample.time.shape[1] > 1:
            total = jnp.sum(acting[0], axis=1, keepdims=True)
            share = acting[0] / (total + 1e-300)
            mean = jnp.sum(share * sample.time, axis=1, keepdims=True)
            deviation = jnp.sqrt(jnp.sum(share * (sample.time - mean) ** 2, axis=1))
            spread = jnp.min(deviation, initial=jnp.inf, where=total[:, 0] > 1e-9).clip(max=spread)
    if survey(kernel).has_densities:
        spread = jnp.minimum(spread, jnp.where(reach > 0, reach, 1.0))
    found = {"starts": starts, "atoms": atoms, "reach": reach, "spread": spread}
    return found | {"mass": masses(samples, kernel.size)}
