"""What all blocks share: their outcomes, and what the solver may ask of them."""

import abc
import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal.blocks._account import Account, Running
from renewal.blocks._outcomes import Outcome, chances, parted
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Landing
from renewal.kernels._space import Space
from renewal.laws._flaws import Flaws
from renewal.operators import TRANSITIONS


class Features(NamedTuple):
    """What a mesh of states must follow in the solution.

    Attributes
    ----------
    rough_below
        Levels that the solution approaches from below like a fractional power.
    rough_at_zero
        Whether it leaves the lowest state so.
    grains
        The range of wear in units of its grain. The solution bends on the scale of its root.
    failure_levels
        Those at which it is singular, and beyond which the rules still hold.
    depth
        For wear that can fall, the drop that it ever makes with the chance 1 / e.
    laws
        Those whose age the state is. They say how far an endless interval must reach.
    maps
        For each outcome that changes the wear: the ends of its band, where they lead, and the power
        of the solution below a level. What it leads to a level is rough too, with twice that power.
    stride
        How far a usual wait moves such an age, or how far noise moves wear that can fall.
    """

    rough_below: Any = ()
    rough_at_zero: bool = False
    grains: Any = 0.0
    failure_levels: Any = ()
    depth: Any = 0.0
    laws: tuple[Any, ...] = ()
    maps: Any = ()
    stride: Any = 0.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Block(abc.ABC):
    """One transition of a policy. `inspection`, `alarm`, `life` and `together` make them."""

    endings: tuple[Outcome, ...] = ()
    running: Running = Running({}, {}, False, {})
    weight: Any = 1.0

    # The kinds of outcome that it can take.
    _kinds: ClassVar[tuple[str, ...]]

    def outcomes(
        self,
        *outcomes: Outcome,
        weight: Any = 1.0,
        down: Any = False,
        sources: Mapping[str, Any] | None = None,
        **amounts: Any,
    ) -> list["Block"]:
        """Say what follows. The list is what `transitions` returns, alone or added to others.

        Parameters
        ----------
        outcomes
            From `below`, `working`, `failed`, `ended` and `aged`.
        weight
            The probability that this block is the one that happens, such as ``to.origin == 1``.
        down
            Whether the system is unavailable throughout, as during a repair.
        sources
            Values that hold while it lasts. Each name becomes a result: its mean at `time`.
        amounts
            Paid whatever the outcome, as ``cost=1`` is, or throughout, as ``cost_per_time=3`` is.
        """
        shared, throughout = parted(amounts)
        own: list[dict[str, Any]] = []
        while_failed: dict[str, Any] = {}
        for outcome in outcomes:
            if not isinstance(outcome, Outcome) or outcome.kind not in self._kinds:
                given = outcome.kind if isinstance(outcome, Outcome) else repr(outcome)
                takes = ", ".join(f"{kind}(...)" for kind in self._kinds)
                raise InputError(f"the outcomes of this block are {takes}, not {given}")
            if callable(outcome.chance) or callable(outcome.part):
                raise InputError(
                    "chance and part must be numbers, not functions of what was found. Use "
                    "below(...) for each range of the wear, or a function for `then`"
                )
            paid, running = parted(outcome.amounts)
            if running and outcome.kind != "failed":
                raise InputError(
                    f"{next(iter(running))}_per_time belongs in failed(...), or in outcomes(...) "
                    "if it runs throughout"
                )
            if twice := running.keys() & while_failed.keys():
                raise InputError(
                    f"{min(twice)}_per_time runs before the outcome is known, so give it in one "
                    "failed(...) only"
                )
            own.append(paid)
            while_failed |= running
        shared[TRANSITIONS] = 1.0
        names = [*shared, *(name for paid in own for name in paid), *throughout, *while_failed]
        endings = tuple(
            outcome._replace(amounts={n: _sum(shared.get(n), paid.get(n)) for n in names})
            for outcome, paid in zip(outcomes, own, strict=True)
        )
        lasting = Running(throughout, while_failed, down, sources or {})
        block = dataclasses.replace(self, endings=endings, running=lasting, weight=weight)
        block._check()
        return [block]

    def _paying(self, name: str) -> "Block":
        """The same block, with an amount of 0 where it has none of this name."""
        endings = (one._replace(amounts={name: 0.0, **one.amounts}) for one in self.endings)
        return dataclasses.replace(self, endings=tuple(endings))

    def _of_kind(self, *kinds: str) -> list[Outcome]:
        return [outcome for outcome in self.endings if outcome.kind in kinds]

    def _among(self, space: Space, x: Any) -> "Block":
        """The same block from the state x, with each outcome's place among the states."""
        endings = []
        for outcome, found in self._found(space, x):
            if space.names:
                outcome = outcome.on_axes(space, found).with_its_draw()
            elif isinstance(outcome.then, Mapping):
                space.check_names(outcome.then)
            else:
                outcome = outcome.with_its_draw().among(space.parts)
            numbers = [outcome.then, outcome.part, *outcome.amounts.values()]
            sizes = {np.size(one) for one in numbers if not callable(one)}
            if sizes - {1, np.size(outcome.chance)}:
                raise InputError(
                    "a vector for then, part or an amount needs a chance for each of its entries"
                )
            endings.append(outcome)
        block = dataclasses.replace(self, endings=tuple(endings))
        block._check()
        return block._decided(_plain_truth)

    def _found(self, space: Space, x: Any) -> list[tuple[Outcome, dict[str, Any]]]:
        """Each outcome, and what it finds on each named axis. By default nothing has moved."""
        return [(outcome, x._asdict() if space.names else {}) for outcome in self.endings]

    def _decided(self, holds: Callable[[Any], Any]) -> "Block":
        """The same block, with each `when` turned into a chance."""
        if all(one.when is None for one in self.endings):
            return self
        shares: dict[int, Any] = {}
        for case in self._cases():
            shares |= zip(map(id, case), chances(case, holds), strict=True)
        endings = (one._replace(chance=shares[id(one)], when=None) for one in self.endings)
        return dataclasses.replace(self, endings=tuple(endings))

    def _cuts(self, to: Landing) -> list[Any]:
        """For each case, the findings at which its functions break."""

        def cuts(case: list[Outcome]) -> Any:
            if not any(one.functions() for one in case) or not (found := self._findings(case[0])):
                return ()
            return to._followed(partial(_effects, to, case), found[0], weight=found[1])

        return list(map(cuts, self._cases()))

    def _cut_at(self, cuts: list[Any]) -> "Block":
        """The same block, whose outcomes know these."""
        pairs = zip(self._cases(), cuts, strict=True)
        breaks = {id(outcome): places for case, places in pairs for outcome in case}
        endings = (one._replace(breaks=breaks[id(one)]) for one in self.endings)
        return dataclasses.replace(self, endings=tuple(endings))

    def _numbers(self, to: Landing) -> list[Any]:
        """All that it is made of, for finding where a rule breaks in the state."""
        found = [self._effects_nearby(one) for one in self.endings if one.functions()]
        for outcome in self.endings:
            sure = self._sure_finding(outcome)
            if sure is not None or not callable(outcome.then):
                then = outcome.then(sure) if callable(outcome.then) else outcome.then
                found.append(list(map(to._watched, jnp.ravel(jnp.asarray(then, float)))))
        leaves = jax.tree.leaves([vars(self), found])
        return [leaf for leaf in leaves if not (callable(leaf) or isinstance(leaf, str))]

    def _effects_nearby(self, outcome: Outcome) -> list[Any]:
        # No comparison with NaN ever flips, which leaves those that read the state alone.
        sure = self._sure_finding(outcome)
        return [one(jnp.full((), jnp.nan) if sure is None else sure) for one in outcome.functions()]

    def _sure_finding(self, outcome: Outcome) -> Any:
        """What an outcome finds, if that is one value."""
        return None

    def _cases(self) -> list[list[Outcome]]:
        """The outcomes in groups, within each of which the chances must sum to 1."""
        cases: dict[Any, list[Outcome]] = {}
        for kinds in (("working",), ("failed", "ended"), ("aged",)):
            for outcome in self._of_kind(*kinds):
                cases.setdefault((kinds, outcome.phase), []).append(outcome)
        return list(cases.values())

    def _findings(self, outcome: Outcome) -> tuple[jax.Array, Callable | None] | None:
        """Edges across all that an outcome can find, and any density. None for a single value."""
        return None

    def _flaws(self) -> Flaws:
        """Of the settings that only this kind of block has."""
        return OrderedDict()

    @abc.abstractmethod
    def _check(self) -> None:
        """Refuse outcomes that leave a case open."""

    @abc.abstractmethod
    def _terms(self, account: Account) -> list[Atom | Density]:
        """Its part of the kernel."""

    @abc.abstractmethod
    def _features(self) -> Features:
        """What the mesh of the states that it starts from must follow."""


def _plain_truth(when: Any) -> Any:
    if callable(when):
        raise InputError(
            "`when` must be a condition on the state x. It is a function of the totals only for "
            "units that are inspected `together`; for the wear that is found, use below(...)"
        )
    return when


def _effects(to: Landing, case: list[Outcome], found: jax.Array) -> list[Any]:
    return [
        to._watched(function(found)) if function is outcome.then else function(found)
        for outcome in case
        for function in outcome.functions()
    ] + [outcome.part(found) for outcome in case if callable(outcome.part)]


def _sum(one: Any, other: Any) -> Any:
    if one is None or other is None:
        return next((amount for amount in (one, other) if amount is not None), 0.0)
    if not (callable(one) or callable(other)):
        return one + other
    return lambda found: sum(part(found) if callable(part) else part for part in (one, other))
