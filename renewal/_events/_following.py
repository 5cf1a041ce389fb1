"""Follow the jumps, kinks and narrow features of a user's rules, which the user need not declare.

Those in what is found, in time or in a density cut the integrals. Those in the state become edges
of the mesh. A mesh is continuous, so a jump gets a panel of next to no width on either side.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from renewal._events._form import Probe, outline, source_of, space_of, start_of, transitions_of
from renewal._events._intervals import for_each_part, interval
from renewal._programs import program
from renewal.blocks._block import Block
from renewal.kernels import Density, Flow, Interval, Landing
from renewal.kernels._breaks import ROUGH, SMOOTH, Need, find_breaks
from renewal.kernels._grid import Breaks, Grid
from renewal.kernels._methods._sampling import is_endless
from renewal.kernels._states import edges_of
from renewal.kernels._switches import Switches
from renewal.laws._flaws import FlawError

_MOST_CUTS, _MOST_IN_THE_STATE = 1024, 64
_AN_INTEGRAND, _A_RULE = "an amount, a landing or a density", "a rule in the state"
_SPLITS = (0, 8, 24, 96)
# The width of the panels beside a jump, as a share of the states' size.
_BESIDE = 1e-11
# A plan looks at these shares of each interval, and of each density's length.
_STATES, _TIMES = np.linspace(0, 1, 9), np.array([0.003, 0.05, 0.2, 0.5, 0.95])


class StateBreaks(NamedTuple):
    """The states of one interval at which the rules jump, and those that need an edge too."""

    jumps: Any = np.zeros(0)
    kinks: Any = np.zeros(0)
    splits: Any = np.zeros(0)

    def edges(self, part: Interval) -> jax.Array:
        """All edges that they need."""
        beside = _beside(part)
        return jnp.concatenate([self.jumps, self.jumps - beside, self.jumps + beside, *self[1:]])


# The breaks that there is room for, how many jumps and kinks there are, and the other needs.
_Searched = tuple[StateBreaks, tuple[Any, Any, Need]]


def parts_of(process: Any, x: jax.Array, to: Landing) -> list[Any]:
    """The blocks and terms from a state, and its source as one more."""
    source = Density(
        lambda t: Flow(source=source_of(process, x, to.origin, t)), math.inf, singular=True
    )
    return transitions_of(process, x, to) + [source] * outline(process).has_source


def cuts_of(process: Any, parts: list[Any], to: Probe) -> list[Any]:
    """For each part, where its integrals must be cut. A block has such places for each case."""

    def cuts(part: Any) -> Any:
        if isinstance(part, Block):
            return part._cuts(to)
        if not isinstance(part, Density) or (is_endless(part) and process.time is None):
            return ()
        span = part._replace(length=jnp.max(process.time)) if is_endless(part) else part
        if part.factors is None:
            return to._followed(part.flow, edges_of(span), graded=part.singular)
        return to._followed(part.factors[0], edges_of(span), weight=part.factors[1])

    return list(map(cuts, parts))


def cut_at(part: Any, cuts: Any) -> Any:
    """A part with what `cuts_of` found for it."""
    if not len(cuts):
        return part
    return part._cut_at(cuts) if isinstance(part, Block) else part.jumping_at(cuts)


def state_breaks(process: Any, index: int, room: Breaks) -> StateBreaks:
    """Those of one interval. They are NaN if there is no room for all."""
    if not (room.state_jumps or room.state_kinks or room.state_splits):
        return StateBreaks()
    found, (jumps, kinks, need) = _search_states(process, index, room)
    fits = (jumps <= room.state_jumps) & (kinks <= room.state_kinks) & (need.unseen <= ROUGH)
    return jax.tree.map(lambda places: places * jnp.where(fits, 1.0, jnp.nan), found)


def _beside(part: Interval) -> jax.Array:
    return jax.lax.stop_gradient(_BESIDE * jnp.maximum(abs(part.low), abs(part.high)))


def _rules(process: Any, index: int, jumps: Any, x: jax.Array) -> list[Any]:
    """Every number that the rules make of a state. No comparison with the NaN time ever flips."""

    def numbers(to: Landing, part: Any) -> Any:
        if isinstance(part, Density):
            return part.start, part.length, part.flow(jnp.full((), jnp.nan))
        return part._numbers(to) if isinstance(part, Block) else part

    def in_part(origin: Any) -> list[Any]:
        to = Probe.of(process, origin, jumps)
        return [numbers(to, part) for part in transitions_of(process, x, to)]

    return for_each_part(in_part, process, index)


def _search_states(process: Any, index: int, room: Breaks, judged: bool = False) -> _Searched:
    """Where a state leads to a single next one, a jump there makes a jump here too, and so on."""
    part = interval(process, index)

    def rules(jumps: Any = ()) -> Switches:
        return Switches(partial(_rules, process, index, jumps))

    def search(jumps: jax.Array, _: None) -> tuple[jax.Array, _Searched]:
        found, need = _search(part, rules(jumps), room, judged)
        return jnp.where(np.arange(len(jumps)) < need[0], found.jumps, jnp.inf), (found, need)

    plain, none = rules(), jnp.full(room.state_jumps, jnp.inf)
    if not len(none) or rules(none).count == plain.count:
        return _search(part, plain, room, judged)
    rounds = jax.lax.scan(search, none, length=len(none) + 1)[1]
    return jax.tree.map(lambda each: each[-1], rounds)


def _search(part: Interval, function: Switches, room: Breaks, judged: bool) -> _Searched:
    if not function.bends:
        return StateBreaks(), (0, 0, Need())
    low, high = jnp.asarray(part.low, float), jnp.asarray(part.high, float)
    declared = jnp.ravel(jnp.asarray(part.kinks, float)).clip(low, high)
    edges = jnp.sort(jnp.append(jnp.linspace(low, high, 4), declared))

    def weight(x: jax.Array) -> jax.Array:
        # The ends are nodes, so the levels themselves see what is rough there.
        return ((x - low) * (high - x)) ** 2

    counts = (_MOST_IN_THE_STATE, room.state_splits)
    found = find_breaks(function, edges, *counts, weight=weight, judged=judged)
    if not function.chooses:
        return StateBreaks(splits=found.splits), (0, 0, found.need)
    # A rule may also single out an end, as x == 0 does.
    places = jnp.hstack([low, high, found.cuts])
    is_end = np.arange(len(places)) < 2

    def meets(others: jax.Array) -> jax.Array:
        return abs(places[:, None] - others[None, :]) <= _beside(part)

    is_new = (meets(places).argmax(axis=1) == np.arange(len(places))) & (places >= low)
    steps, is_hidden = _steps_at(places, function, part)
    is_jump = is_new & (steps | (is_hidden & ~is_end))
    is_kink = is_new & ~is_jump & ~is_end & ~meets(declared).any(axis=1)
    if not judged and room.state_jumps:
        # A jump whose two sides have become equal is only a kink, and keeps the room that it had.
        surplus = jnp.cumsum(is_kink) - room.state_kinks
        was_jump = is_kink & (surplus > 0) & (surplus <= room.state_jumps - is_jump.sum())
        is_jump, is_kink = is_jump | was_jump, is_kink & ~was_jump

    def first(chosen: jax.Array, count: int) -> jax.Array:
        at = jnp.argsort(~chosen, stable=True)[:count]
        return jnp.where(chosen[at], places[at], high)

    kept = first(is_jump, room.state_jumps), first(is_kink, room.state_kinks), found.splits
    overflow = jnp.where(found.need.cuts > _MOST_IN_THE_STATE, jnp.inf, 0.0)
    return StateBreaks(*kept), (is_jump.sum() + overflow, is_kink.sum(), found.need)


def _steps_at(places: jax.Array, function: Switches, part: Interval) -> tuple[Any, Any]:
    """Whether some value changes far more across each place than beside it, or is not known."""
    around = places[:, None] + _beside(part) * np.arange(-2.0, 3.0)[None, :]
    values = jax.vmap(function.values)(around.clip(part.low, part.high).ravel())
    values = jax.lax.stop_gradient(values).reshape(*around.shape, -1)  # (place, point, value)
    changes = abs(jnp.diff(values, axis=1))
    smooth = 1e3 * (changes[:, 0] + changes[:, 3]) + 1e-12 * abs(values[:, 2])
    return jnp.any(changes[:, 1] + changes[:, 2] > smooth, axis=1), jnp.isnan(values[:, 2]).any(1)


def plan_breaks(process: Any) -> Breaks:
    """Room for all breaks of a process. Each round looks again with what the last one found."""
    room = Breaks()
    while True:
        jumps, kinks, in_state, in_integrals = _needs(process, room=room)
        cuts = in_integrals.cuts
        limits = (jumps + kinks, _MOST_IN_THE_STATE, _A_RULE), (cuts, _MOST_CUTS, _AN_INTEGRAND)
        for count, most, what in limits:
            if count > most:
                raise FlawError(f"{what} has more than {most} jumps or kinks, which is too many")
        more = room._replace(
            # With one to spare, for the states that the plan does not look at.
            cuts=room.cuts if cuts <= room.cuts else Grid.round_up(cuts + 1),
            state_jumps=_more_jumps(room.state_jumps, int(jumps)),
            state_kinks=max(room.state_kinks, int(kinks)),
        )
        if more == room:
            more = room._replace(
                splits=_more_splits(room.splits, in_integrals, _AN_INTEGRAND),
                state_splits=_more_splits(room.state_splits, in_state, _A_RULE),
            )
        if more == room:
            return room._replace(state_jumps=int(jumps))
        room = more


def _more_jumps(room: int, found: int) -> int:
    """Jumps that are found one after the other get much more room at once."""
    if found <= room or not room:
        return max(room, found)
    return min(4 * found, _MOST_IN_THE_STATE)


def _more_splits(splits: int, need: Need, what: str) -> int:
    if (need.slow if splits else need.unseen) <= SMOOTH:
        return splits
    if splits < _SPLITS[-1]:
        return _SPLITS[_SPLITS.index(splits) + 1]
    if need.unseen <= ROUGH:
        return splits
    raise FlawError(
        f"{what} is too rough to follow: it oscillates, is noisy or is infinite somewhere. "
        f"After {splits} splits of its range, {need.unseen:.1g} of it is still unresolved"
    )


class _Surveyor(Probe):
    """Notes what each search needs, in place of integrating."""

    needs: list[Need]
    trace: Any

    @property
    def _follows(self) -> bool:
        return True

    def _read(self, function: Callable, at: Any, low: Any, high: Any, *options: Any) -> None:
        self._breaks_of(function, at, low, high, *options)

    def _followed(self, function: Callable, edges: jax.Array, **options: Any) -> jax.Array:
        room, switches = self._grid.breaks, Switches(function)
        # What is found inside a user's own `vmap` cannot leave it.
        if switches.bends and get_opaque_trace_state() == self.trace:
            need = find_breaks(switches, edges, room.cuts, room.splits, judged=True, **options).need
            # With other parameters, any switch may come into range.
            self.needs.append(need._replace(cuts=jnp.maximum(need.cuts, switches.count > 0)))
        return jnp.zeros(0)


@program
def _needs(process: Any, *, room: Breaks) -> tuple[Any, Any, Need, Need]:
    """The most jumps and kinks in an interval, its other needs, and those of any integral."""
    in_states: list[Any] = [(0, 0, Need())]
    breaks: list[Any] = []
    starts: list[Any] = [tuple(jnp.ravel(one)[:1] for one in start_of(process))]
    space = space_of(process)
    states = space.parts
    for index in space.meshed():
        found, need = _search_states(process, index, room, judged=True)
        in_states.append(need)
        breaks += found[:2]
        part, origins = interval(process, index), range(len(states)) if space.names else [index]
        values = part.low + (part.high - part.low) * _STATES
        starts.append((jnp.tile(values, len(origins)), np.repeat(origins, len(_STATES))))
    if points := [index for index, part in enumerate(states) if not isinstance(part, Interval)]:
        starts.append((jnp.array([states[index] for index in points], float), np.array(points)))

    def integrals(x: jax.Array, origin: jax.Array, share: jax.Array) -> Need:
        to = _Surveyor.of(process, origin, joined(breaks), Grid(breaks=room))
        to.needs, to.trace = [Need()], get_opaque_trace_state()
        parts = parts_of(process, x, to)
        cuts_of(process, parts, to)
        for part in (part for part in parts if isinstance(part, Density) and not is_endless(part)):
            part.flow(share * part.length)
        return _most(to.needs)

    x, origin = (jnp.concatenate([jnp.ravel(one[at]) for one in starts]) for at in (0, 1))
    # Blocks read no time, so one will do for them.
    shares = _TIMES[: len(_TIMES) if outline(process).has_densities else 1]
    x, origin = (jnp.repeat(one, len(shares)) for one in (x, origin.astype(int)))
    each = jax.vmap(integrals)(x, origin, jnp.asarray(np.resize(shares, len(x))))
    return *_most(in_states), jax.tree.map(jnp.max, each)


def joined(places: list[Any]) -> Any:
    """Vectors as one, which is empty without any trace if they all are."""
    return jnp.concatenate(places) if sum(map(len, places)) else ()


def _most(needs: list[Any]) -> Any:
    return jax.tree.map(lambda *each: jnp.max(jnp.array(each, float)), *needs)
