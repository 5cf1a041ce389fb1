"""Wear in a Markov environment, after Zhao, Fouladirad, Bérenguer & Bordes (2010)."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import equinox as eqx
import jax

from renewal.blocks import Block, Wear, below, failed, inspection, working
from renewal.kernels import Interval, Landing
from renewal.laws import Law
from renewal.models._catalogue import Costs, Policy
from renewal.parameters import number


class Environment(Policy):
    """An inspection sees the wear and the environment, and uses that state's threshold.

    ``wear.shape`` and `threshold` are lists, with an entry for each state of the chain that
    `generator` describes. It starts in state 0, and a replacement leaves it as it is.
    """

    _: KW_ONLY
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array = number(at_least=0, ndim=(0, 1))
    period: jax.Array | Law = number(above=0)
    generator: jax.Array = number(ndim=2)
    wear: Wear
    costs: Costs = eqx.field(default_factory=Costs)

    at_most: ClassVar = {"threshold": "failure_level"}

    def replace(self, changes: Mapping[str, Any] | None = None, /, **fields: Any) -> Self:
        """A checked copy. When one rate of `generator` is set, its row's diagonal follows."""
        new = super().replace(changes, **fields)
        for key in changes or ():
            if match := re.fullmatch(r"generator\.(\d+)\.(?!\1$)\d+", key):
                rates = new.generator[row := int(match[1])]
                new = Policy.replace(new, {f"generator.{row}.{row}": rates[row] - rates.sum()})
        return new

    def states(self) -> dict[str, Any]:
        states = range(len(self.generator))
        return {"wear": Interval(0.0, self.failure_level), "environment": states}

    def transitions(self, x: Any, to: Landing) -> list[Block]:
        level, costs, new = self.failure_level, self.costs, {"wear": 0.0}
        found = inspection(
            self.wear, x.wear, after=self.period, failure_level=level, environment=self.generator
        )
        down = {"cost_per_time": costs.downtime}
        return found.outcomes(
            below(self.threshold),
            working(then=new, cost=costs.preventive, preventive_replacements=1),
            failed(then=new, cost=costs.corrective, corrective_replacements=1, **down),
            cost=costs.inspection,
            inspections=1,
        )
