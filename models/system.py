"""Units that share a team, with the opportunistic rule of Castanier, Grall & Bérenguer (2005)."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax

from renewal import InputError
from renewal.blocks import Block, Wear, below, failed, inspection, together, working
from renewal.kernels import Interval, Landing
from renewal.models._catalogue import Bounded, Policy, price
from renewal.parameters import Parameters, Rule, number


class Unit(Bounded):
    """It calls the team from `threshold` on. Any team replaces it from `opportunity` on."""

    _: KW_ONLY
    wear: Wear
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array = number(at_least=0)
    opportunity: jax.Array = number(at_least=0)
    preventive: jax.Array = price()
    corrective: jax.Array = price()

    at_most: ClassVar = {"opportunity": "threshold", "threshold": "failure_level"}


class Costs(Parameters):
    """The cost of inspecting all units, of a visit, and of downtime per unit of time."""

    _: KW_ONLY
    inspection: jax.Array = price()
    setup: jax.Array = price()
    downtime: jax.Array = price()


class System(Policy):
    """Units that are inspected together. The system works while `needed` of them do."""

    _: KW_ONLY
    units: tuple[Unit, ...] = eqx.field(converter=lambda v: tuple(v) if type(v) is list else v)
    needed: jax.Array = number(at_least=1, whole=True)
    period: jax.Array = number(above=0)
    costs: Costs = eqx.field(default_factory=Costs)

    def rules(self) -> Iterator[Rule]:
        if type(self.units) is not tuple or {type(one) for one in self.units} != {Unit}:
            raise InputError("units must be a list of tables, each with a unit's wear and levels")
        yield Rule("needed", self.needed <= len(self.units), "must not exceed the number of units")
        yield Rule("start", self.start == 0, "must be 0: all units start new")

    def states(self) -> dict[str, Any]:
        return {f"unit{at}": Interval(0.0, one.failure_level) for at, one in enumerate(self.units)}

    def transitions(self, x: Any, to: Landing) -> list[Block]:
        def team(total: Any) -> jax.Array:
            return total.preventive_replacements + total.corrective_replacements > 0

        def rules(unit: Unit, wear: jax.Array) -> list[Block]:
            early = {"cost": unit.preventive, "preventive_replacements": 1}
            found = inspection(unit.wear, wear, after=self.period, failure_level=unit.failure_level)
            return found.outcomes(
                below(unit.opportunity),
                below(unit.threshold, when=team, then=0.0, **early),
                below(unit.threshold),
                working(**early),
                failed(cost=unit.corrective, corrective_replacements=1),
            )

        return together(
            map(rules, self.units, x),
            needed=self.needed,
            cost=lambda total: self.costs.inspection + self.costs.setup * team(total),
            cost_per_time=self.costs.downtime,
            inspections=1,
            visits=team,
        )
