"""What the policies of the catalogue share: their prices, and the results that they give."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import ClassVar

import jax

from renewal import Process, Quantity
from renewal.laws import Law
from renewal.models._quantities import declared, deviations, scales
from renewal.parameters import Parameters, Range, Rule, number

_COUNTS = {
    "inspections": "inspections up to `time`",
    "repairs": "repairs up to `time`",
    "visits": "visits of the team up to `time`",
}
_USUAL = (
    *("cost", "availability", "reliability", "downtime", *_COUNTS),
    *("preventive_replacements", "corrective_replacements"),
    *("cost_rate", "long_run_unavailability", "mttf"),
    *("discounted_cost", "present_cost", "equivalent_cost_rate"),
)


def price() -> jax.Array:
    """Declare a cost, which is 0 unless it is given."""
    return number(at_least=0, linear=True, default=0.0)


class Costs(Parameters):
    """The cost of an inspection, of each action on top of it, and of downtime per unit of time."""

    _: KW_ONLY
    inspection: jax.Array = price()
    preventive: jax.Array = price()
    corrective: jax.Array = price()
    downtime: jax.Array = price()


class RepairCosts(Costs):
    """The same, and the cost of a repair."""

    _: KW_ONLY
    repair: jax.Array = price()


class Bounded(Parameters):
    """Parameters of which some bound others.

    Attributes
    ----------
    at_most
        Keys, each with the key that it must not exceed. That also bounds the optimiser.
    """

    at_most: ClassVar[dict[str, str]] = {}

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        for key, limit in self.at_most.items():
            yield Rule(key, self.get(key) <= self.get(limit), f"must not exceed {limit}")

    def range(self, key: str) -> Range:
        own = super().range(key)
        for low, high in self.at_most.items():
            if key.partition(".")[0] == low:
                own = own._replace(high=self.get(high), open_high=False)
            elif key == high and self.get(low).max() > own.low:
                own = own._replace(low=self.get(low).max(), open_low=False)
        return own


class Policy(Bounded, Process):
    """A process with a `period`, which gives those of the usual results that it has."""

    def quantities(self) -> list[Quantity]:
        has = {one.name for one in super().quantities()}
        usual = (Quantity(n, _COUNTS[n], "count", True) if n in _COUNTS else n for n in _USUAL)
        every = declared(*usual, *deviations("cost", "discounted_cost", "present_cost"))
        return [one for one in every if one.name in has or "_cost" in one.name]

    def result_scales(self) -> dict[str, float]:
        period = self.get("period")
        return scales(self, float(period.mean()) if isinstance(period, Law) else period)
