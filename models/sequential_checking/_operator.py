"""Sequential checking on one grid."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from renewal import Grid, Quantity
from renewal.models.sequential_checking import _unmaintained
from renewal.models.sequential_checking._squared import life_variance
from renewal.operators import DECAY_RATE, Operator, Values, root

SPREAD = "time_to_failure_deviation"
# Results that are one equation over another.
_RATIOS = {
    "failure_rate": ("density", "reliability"),
    "inspection_rate": ("inspections", "time_lived"),
    "maintenance_rate": ("maintenances", "time_lived"),
}


class Sizes(NamedTuple):
    """The meaning of `Grid.sizes`."""

    stops: int
    long_run_doublings: int
    doublings: int
    tail_digits: int
    never: int = 0  # 1 if some interval is infinite
    cut: int = 0  # 1 if the durations that are left out may hold much of R(t)


class Checked(Operator):
    """The maintained system from its two kernels, and the system left alone from its chain."""

    def __init__(self, model: Any, grid: Grid) -> None:
        super().__init__(model, grid)
        self.start = jnp.asarray(model.start).astype(int)
        self._alone = (jnp.asarray(model.generator), self.start, grid)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        equations = ["reliability", "failure_probability", *{"density"} & set(names)]
        found = self.march(self.model._kernel(self.grid, long_run=False), equations, rate)
        chain = self.model._chain(self.grid, self.grid.named(Sizes).doublings)
        alone = jnp.vectorize(lambda time: chain.outlook(self.start, time)[0])(self.time)
        # The end of a stop is a large feature in the equation of R and a slight one in that of
        # 1 − R, which is thus the more accurate until R is small.
        failed = found["failure_probability"]
        self._reliability = jnp.where(failed < 0.999, 1 - failed, found["reliability"])
        return found | {"reliability": self._reliability, "unmaintained_reliability": alone}

    def to_failure(self, names: Collection[str]) -> Values:
        found = self.long_run.totals_until_failure()
        if SPREAD in names:
            found[SPREAD] = root(life_variance(self.kernel, self.grid, self.long_run, self.start))
        return found | {"unmaintained_mttf": _unmaintained.mean_life(*self._alone)}

    def decay(self, names: Collection[str]) -> Values:
        found = super().decay(names)
        exists = self.model._exists(found[DECAY_RATE])
        return {
            DECAY_RATE: exists * found[DECAY_RATE],
            "asymptotic_constant": exists * found["reliability"],
            "unmaintained_asymptotic_failure_rate": _unmaintained.decay_rate(*self._alone),
        }

    def needs(self, name: str) -> Collection[str]:
        return _RATIOS.get(name, [name])

    def read(self, name: str, found: Mapping[str, Any]) -> Any:
        return found[_RATIOS[name][0]] / found[_RATIOS[name][1]] if name in _RATIOS else found[name]

    def finished(self, result: Quantity, value: jax.Array) -> tuple[jax.Array, Any]:
        sizes = self.grid.named(Sizes)
        if not sizes.cut or result.name not in ("reliability", "failure_rate"):
            return value, None
        lost = jnp.full(value.shape, 10.0 ** -(sizes.tail_digits + self.grid.level - 1))
        return value, lost if result.name == "reliability" else lost * value / self._reliability
