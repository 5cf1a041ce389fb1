"""Wear, and fatal shocks that depend on it, after Huynh, Barros, Bérenguer & Castro (2011)."""

from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from renewal.blocks import Block, Wear, below, failed, inspection, working
from renewal.kernels import Interval, Landing
from renewal.laws import Law
from renewal.models._catalogue import Costs, Policy
from renewal.parameters import Parameters, number


class Shocks(Parameters):
    """They come at `rate`, and at `worn_rate` as soon as the wear has reached `worn_from`."""

    _: KW_ONLY
    rate: jax.Array = number(at_least=0)
    worn_rate: jax.Array = number(at_least=0)
    worn_from: jax.Array = number(at_least=0)

    def hazard(self, wear: jax.Array) -> jax.Array:
        """Their rate at this wear."""
        return jnp.where(wear < self.worn_from, self.rate, self.worn_rate)


class WearAndShocks(Policy):
    """A unit fails by wear or by a shock. It is inspected, and replaced from a threshold on."""

    _: KW_ONLY
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array = number(at_least=0)
    period: jax.Array | Law = number(above=0)
    wear: Wear
    shocks: Shocks
    costs: Costs = eqx.field(default_factory=Costs)

    at_most: ClassVar = {"threshold": "failure_level"}

    def states(self) -> list[Interval]:
        return [Interval(0.0, self.failure_level)]

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        level, hazard, costs = self.failure_level, self.shocks.hazard, self.costs
        found = inspection(self.wear, x, after=self.period, failure_level=level, hazard=hazard)
        return found.outcomes(
            below(self.threshold),
            working(cost=costs.preventive, preventive_replacements=1),
            failed(cost=costs.corrective, cost_per_time=costs.downtime, corrective_replacements=1),
            cost=costs.inspection,
            inspections=1,
        )
