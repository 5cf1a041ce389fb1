"""Units that wear independently, and are inspected and maintained together."""

import dataclasses
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from renewal.blocks._account import Account, Running
from renewal.blocks._block import Block, Features
from renewal.blocks._inspection import WearInspection
from renewal.blocks._outcomes import Outcome, parted
from renewal.errors import InputError
from renewal.kernels._space import Space
from renewal.laws import Law
from renewal.laws._flaws import Flaws
from renewal.operators import TRANSITIONS


def together(
    units: Iterable[Sequence[Block]], *, needed: Any = None, **amounts: Any
) -> list[Block]:
    """One inspection of several units, each of which has a continuous axis of its own.

    The units meet in `total`, which holds the sum over the units of each of their amounts. So
    ``when=lambda total: total.calls > 0`` applies if the outcome of any unit has ``calls=1``. A
    condition sees the sums as they would be if no `when` applied.

    Parameters
    ----------
    units
        For each axis in turn, ``inspection(wear, ...).outcomes(...)``. All have the same `after`.
        Their amounts are numbers, and a `when` may be a function of `total`.
    needed
        The system works while this many units do. By default it needs all.
    amounts
        Paid once at each inspection: numbers, or functions of `total`. One such as
        ``cost_per_time=25`` runs while the system is down.
    """
    blocks: list[Any] = [
        block for unit in units for block in (unit if isinstance(unit, list) else [unit])
    ]
    for block in blocks:
        if type(block) is not WearInspection or not block.endings or block.noise is not None:
            raise InputError(
                "together takes inspection(wear, ...).outcomes(...) for each unit, with wear that "
                "only grows, and no noise, hazard, environment or age"
            )
        if isinstance(block.after, Law):
            raise InputError("units that are inspected together need a fixed wait, not a law")
        if block.running.while_failed or not block.hidden:
            raise InputError(
                "the failure of a unit in together is hidden, and only the system has downtime: "
                "give cost_per_time to together"
            )
    paid, while_down = parted(amounts)
    names = dict.fromkeys(
        [*(n for one in blocks for n in one.endings[0].amounts), *paid, *while_down]
    )
    joint = Outcome(
        "failed", None, 0.0, 0, 1.0, None, dict.fromkeys(names, 0.0) | paid | {TRANSITIONS: 1.0}
    )
    needed = len(blocks) if needed is None else needed
    running = Running({}, while_down, False, {})
    return [Together(units=tuple(blocks), needed=needed, endings=(joint,), running=running)]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Together(Block):
    """Its one ending holds the joint amounts. An operator of its own solves it."""

    units: tuple[Any, ...]
    needed: Any

    _kinds: ClassVar = ()

    def total(self, sums: Mapping[str, Any]) -> Any:
        """What conditions and joint amounts are functions of, from the sums of all amounts."""
        return namedtuple("Total", self.counted)(*(sums[name] for name in self.counted))

    @property
    def counted(self) -> list[str]:
        """The names of the amounts."""
        return [name for name in self.endings[0].amounts if name != TRANSITIONS]

    def _conditions(self, unit: Block, total: Any) -> list[Outcome]:
        """The outcomes of a unit, with the chances that they have at these totals."""
        return list(unit._decided(lambda when: when(total) if callable(when) else when).endings)

    def _plain(self, unit: Block) -> list[Outcome]:
        """For each outcome of a unit, the one that applies in its place if no `when` does."""
        plain: dict[int, Outcome] = {}
        for case in unit._cases():
            others = [one for one in case if one.when is None]
            if len(others) not in (1, len(case)):
                raise InputError("in together, outcomes with a `when` need just one without it")
            plain |= {id(one): one if one.when is None else others[0] for one in case}
        return [plain[id(one)] for one in unit.endings]

    def _sums(self, picks: Any, outcomes: Callable[[Block], Sequence[Outcome]]) -> dict[str, Any]:
        """The amounts of one outcome of each unit, by its position, added up."""

        def own(name: str, unit: Block) -> jax.Array:
            return jnp.array([one.amounts.get(name, 0.0) for one in outcomes(unit)], float)

        pairs = list(zip(self.units, picks, strict=True))
        return {name: sum(own(name, unit)[at] for unit, at in pairs) for name in self.counted}

    def _seen(self, picks: Any) -> Any:
        """The totals that conditions get."""
        return self.total(self._sums(picks, self._plain))

    def _paid(self, picks: Any) -> dict[str, jax.Array]:
        """All amounts of an inspection with these outcomes."""
        sums, joint = self._sums(picks, lambda unit: unit.endings), self.endings[0].amounts
        return {
            name: sums.get(name, jnp.zeros(())) + (one(self.total(sums)) if callable(one) else one)
            for name, one in joint.items()
        }

    def _chance(self, picks: Any) -> jax.Array:
        """That the rules pick these outcomes, if the units are found in their cases."""
        seen = self._seen(picks)
        each = ([one.chance for one in self._conditions(unit, seen)] for unit in self.units)
        return jnp.prod(
            jnp.array([jnp.array(own, float)[at] for own, at in zip(each, picks, strict=True)])
        )

    def _settings(self) -> list[Any]:
        each = [(unit._settings(), unit.after) for unit in self.units]
        picks = [0] * len(each)
        return [each, self.needed, self.running, self._chance(picks), self._paid(picks)]

    def _flaws(self) -> Flaws:
        flaws, needed = Flaws(), jnp.asarray(self.needed, float)
        waits = jnp.array([unit.after for unit in self.units], float)
        sentence = "the units must have the same `after`, and theirs differ by {:.6g}"
        flaws[sentence] = jnp.ptp(waits) > 0, jnp.ptp(waits)
        is_possible = (needed >= 1) & (needed <= len(self.units))
        flaws[f"needed is {{:.6g}}, and must be from 1 to {len(self.units)}"] = ~is_possible, needed
        return flaws

    def _among(self, space: Space, x: Any) -> Block:
        starts = x if len(space.continuous) == len(space.names) else ()
        if [id(unit.x) for unit in self.units] != list(map(id, starts)):
            raise InputError(
                "together needs states with one named Interval for each unit and no other axis, "
                "and each unit's inspection must begin at its own axis, in their order"
            )

        def placed(unit: Block) -> Block:
            if any(isinstance(one.then, Mapping) or one.part is not None for one in unit.endings):
                raise InputError("in together, `then` is the unit's own next wear, with no names")
            endings = [one.with_its_draw().among([axis]) for one in unit.endings]
            # In the order of the solver's channels.
            endings.sort(key=lambda one: ("below", "working", "failed").index(one.kind))
            return dataclasses.replace(unit, endings=tuple(endings))

        axis = space.parts[0]
        return dataclasses.replace(self, units=tuple(map(placed, self.units)))

    def _check(self) -> None:
        """`together` has checked its units."""

    def _terms(self, account: Account) -> list[Any]:
        raise InputError("together must be all that transitions returns")

    def _features(self) -> Features:
        return Features()
