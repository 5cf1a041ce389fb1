"""The form of a `Process`, found without computing, and the slips of form that users make."""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs import program
from renewal._programs._memo import by_identity
from renewal.blocks._ageing import AgeingInspection
from renewal.blocks._alarm import Alarm
from renewal.blocks._block import Block
from renewal.blocks._evolving import EvolvingInspection
from renewal.blocks._falling import FallingInspection
from renewal.blocks._inspection import WearInspection
from renewal.blocks._together import Together
from renewal.blocks._wait import Wait
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Flow, Interval, Landing, Mesh
from renewal.kernels._grid import Grid
from renewal.kernels._methods._sampling import is_endless
from renewal.kernels._space import Space
from renewal.laws import Law
from renewal.operators import TRANSITIONS

# A time that is computed from the state may round to just below 0.
_EARLIEST = -1e-9
_LAYOUTS: dict[type, str] = {Together: "units", AgeingInspection: "ages"}


class Outline(NamedTuple):
    """What a process has. `names` are its own amounts and sources, in the order of mention."""

    names: tuple[str, ...]
    rewarded: tuple[str, ...]  # the names that add up over time
    sourced: tuple[str, ...]  # those that hand-written terms give as sources
    endless: tuple[str, ...]  # sources that never end, and so have no long-run mean
    has_densities: bool  # some hand-written term is a Density
    has_blocks: bool
    only_blocks: bool
    has_source: bool  # its method `source` gives something
    can_fail: bool
    can_be_down: bool
    goes_on: bool  # no failure ends it
    can_shift: bool  # it is one inspection of wear on one interval, as `Shifted` needs
    has_alarm: bool
    alarms: bool  # every transition is an alarm
    falls: bool  # some wear can fall
    evolves: bool  # the law of some wear is evolved on the mesh
    layout: str  # of its kernel: "rows", or for several continuous axes "units" or "ages"
    bands: tuple  # by unit: how many outcomes have a number for `then`, and how many a function


@by_identity
def outline(process: Any) -> Outline:
    """The form of a process, from one trace of `transitions` that integrates nothing."""
    return Outline(*json.loads(next(iter(_outline(process)))))


def space_of(process: Any) -> Space:
    """Its states, checked."""
    return Space.of(process.states())


def start_of(process: Any) -> tuple[Any, Any]:
    """The value and the part at time 0."""
    found = process.beginning()
    if not isinstance(found, Mapping):
        return found
    (space := space_of(process)).check_names(found)
    named = space.first() | dict(found)
    return named.get(next(iter(space.continuous), ""), 0.0), jnp.asarray(space.part_with(named))


def transitions_of(process: Any, x: Any, to: Landing) -> list[Any]:
    """The terms and blocks from a value in the part `to.origin`, checked."""
    space = space_of(process)
    state = space.state(x, to.origin)
    parts = checked_terms(process.transitions(state, to))
    return [one._among(space, state) if isinstance(one, Block) else one for one in parts]


def source_of(process: Any, x: Any, origin: Any, time: jax.Array) -> dict[str, Any]:
    """Its `source` from a value in a part."""
    return dict(process.source(space_of(process).state(x, origin), time))


def probed(process: Any, x: Any, origin: Any) -> list[Any]:
    """`transitions_of`, with a stand-in for every landing and integral."""
    return transitions_of(process, x, Probe.of(process, origin))


class Probe(Landing):
    """Integrates nothing, but leaves the switches of what it is given in the trace."""

    @classmethod
    def of(cls, process: Any, origin: Any, breaks: Any = (), grid: Grid | None = None) -> Self:
        unit = Mesh(jnp.arange(2.0), 1)
        meshes = [unit if isinstance(part, Interval) else None for part in space_of(process).parts]
        return cls(meshes, grid or Grid(), jnp.asarray(origin), _breaks=breaks)

    def point(self, value: Any, part: int = 0) -> jax.Array:
        return jnp.pad(self._watched(value) + np.eye(2)[1], (0, self._size - 2))

    def density(self, density: Callable, low: Any, high: Any, **options: Any) -> jax.Array:
        at = options.get("at") or jnp.positive
        return self.integral(density, low, high, **options | {"at": at}) * np.eye(self._size)[0]

    def integral(self, function: Callable, low: Any, high: Any, **options: Any) -> jax.Array:
        settings = options.get("knots", ()), options.get("singular", False)
        self._read(function, options.get("at"), low, high, *settings)
        return jnp.full((), 0.5)

    def _read(self, function: Callable, at: Any, low: Any, high: Any, *_: Any) -> None:
        # No comparison with NaN ever flips, which leaves those that hold for the whole range.
        for one in filter(None, (function, at)):
            one(jnp.full((), jnp.nan))


@program
def _outline(process: Any) -> dict[str, int]:
    """A program returns arrays, so the outline travels as the key of a dictionary."""
    x = jax.lax.stop_gradient(jnp.ravel(process.start)[0])
    parts, source = probed(process, x, 0), source_of(process, x, 0, 1 + 0 * x)
    names: dict[str, Any] = {}
    rewarded: set[str] = set()
    blocks = [part for part in parts if isinstance(part, Block)]
    ends, sourced, endless = False, set(source), set(source)
    for part in parts:
        if isinstance(part, Block):
            amounts = {name: 0 for name in part.endings[0].amounts if name != TRANSITIONS}
            flow = Flow(reward=amounts, source=part.running.sources)
        else:
            flow = part.flow if isinstance(part, Atom) else part.flow(1 + 0 * x)
            sourced |= set(flow.source)
            endless |= set(flow.source if isinstance(part, Density) and is_endless(part) else ())
        names |= dict.fromkeys([*flow.reward, *flow.source])
        rewarded, ends = rewarded | set(flow.reward), ends or flow.failure is not None
    space, waits = space_of(process), [one for one in blocks if isinstance(one, Wait)]
    found = Outline(
        names=tuple(names | source),
        rewarded=tuple(sorted(rewarded)),
        sourced=tuple(sorted(sourced)),
        has_densities=any(isinstance(part, Density) for part in parts),
        endless=tuple(sorted(endless)),
        has_blocks=bool(blocks),
        only_blocks=bool(blocks) and len(blocks) == len(parts),
        has_source=bool(source),
        can_fail=ends or any(block._of_kind("failed") for block in blocks),
        can_be_down=any(b.running.down is not False or isinstance(b, Together) for b in blocks)
        or any(one.hidden for one in waits),
        goes_on=not ends or process.restart(Probe.of(process, 0)) is not None,
        can_shift=len(parts) == len(space.parts) == len(space.meshed()) == 1
        and not source
        and _is_plain_inspection(parts[0]),
        has_alarm=any(isinstance(one, Alarm) for one in parts),
        alarms=all(isinstance(one, Alarm) for one in parts),
        falls=any(isinstance(one, FallingInspection) for one in waits),
        evolves=any(isinstance(one, EvolvingInspection) for one in waits),
        layout=_layout(space, parts, bool(source)),
        bands=tuple(
            [sum(callable(one.then) == is_so for one in unit.endings) for is_so in (False, True)]
            for block in blocks
            for unit in getattr(block, "units", ())
        ),
    )
    return {json.dumps(found): 0}


def _is_plain_inspection(part: Any) -> bool:
    if type(part) not in (WearInspection, FallingInspection) or isinstance(part.after, Law):
        return False
    return part.hidden and all(outcome.draw is None for outcome in part.endings)


def _layout(space: Space, parts: list[Any], has_source: bool) -> str:
    layouts = [_LAYOUTS.get(type(part), "rows") for part in parts]
    if set(layouts) <= {"rows"} and len(space.continuous) < 2:
        if any(isinstance(one, EvolvingInspection) for one in parts) and (
            space.meshed() != [0] or not (space.names or len(space.parts) == 1)
        ):
            raise InputError("a hazard or an environment needs states with just one Interval")
        return "rows"
    if len(parts) > 1 or has_source or layouts == ["rows"]:
        raise InputError(
            "with several continuous axes, transitions must return one block and nothing else: "
            "together(...) for units, or inspection(..., age=x.age) for wear and age"
        )
    return layouts[0]


def checked_terms(terms: Any) -> list[Any]:
    """The terms, with each flow checked when it is made, and NaN for a negative time."""
    if isinstance(terms, Block):
        raise InputError("say what follows the block: return block.outcomes(...)")
    if isinstance(terms, Atom | Density):
        raise InputError(f"transitions must return a list: put the {_kind(terms)} in brackets")
    if terms is None:
        raise InputError("transitions must return block.outcomes(...) or a list of terms, not None")
    return [_checked_term(term) for term in terms]


def _checked_term(term: Any) -> Any:
    if isinstance(term, Block):
        return term if term.endings else checked_terms(term)
    if isinstance(term, Atom):
        return Atom(_not_before_zero(term.time), term.mapped(lambda _, f: _checked_flow(f)).flow)
    if not isinstance(term, Density):
        raise InputError(f"transitions must return a list of Atom and Density, not {_kind(term)}")
    if not callable(term.flow):
        raise InputError("a Density takes a function of time: Density(lambda r: Flow(...), length)")
    start = _not_before_zero(term.start)
    return term._replace(flow=lambda time: _checked_flow(term.flow(time)), start=start)


def _checked_flow(flow: Any) -> Flow:
    if not isinstance(flow, Flow):
        raise InputError(f"a term needs a Flow, as in Flow(to.state(0)), not {_kind(flow)}")
    if flow.move is not None and np.ndim(flow.move) != 1:
        raise InputError("Flow.move must be a multiple of a landing, as in 0.5 * to.state(0)")
    for name, amounts in (("reward", flow.reward), ("source", flow.source)):
        if not isinstance(amounts, Mapping):
            raise InputError(f'Flow.{name} must name its amounts, as in {name}={{"cost": 1.0}}')
    return flow


def _not_before_zero(time: Any) -> Any:
    if isinstance(time, int | float):
        return time if time >= _EARLIEST else np.nan
    return jnp.where(time >= _EARLIEST, time, jnp.nan)


def _kind(value: Any) -> str:
    return "an array" if hasattr(value, "shape") else type(value).__name__
