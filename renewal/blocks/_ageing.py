"""An inspection of wear that depends on the age, which is a second continuous axis."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from renewal.blocks._block import Block
from renewal.blocks._inspection import WearInspection, check_wear
from renewal.errors import InputError
from renewal.kernels._space import Space
from renewal.laws import Law
from renewal.laws._flaws import Flaws


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class AgeingInspection(WearInspection):
    """Its wear is stationary on the clock ``age ** exponent``. An operator of its own solves it."""

    age: Any
    exponent: Any

    _kinds: ClassVar = ("aged", "below", "working", "failed")

    @classmethod
    def of(cls, wear: Any, age: Any, settings: dict[str, Any]) -> Self:
        """From a wear that may have an `exponent`, and the other arguments of `inspection`."""
        if (exponent := getattr(wear, "exponent", None)) is not None:
            wear = dataclasses.replace(wear, exponent=None)
        check_wear(wear, settings["failure_level"])
        if isinstance(settings["after"], Law) or not settings["hidden"]:
            raise InputError(
                "an inspection of wear and age needs a fixed wait and a hidden failure"
            )
        return cls(wear=wear, age=age, exponent=1.0 if exponent is None else exponent, **settings)

    def elapsed(self, age: jax.Array, time: jax.Array) -> jax.Array:
        """How far the wear's clock goes in a time, from an age."""

        def clock(age: jax.Array) -> jax.Array:
            return jnp.where(age > 0, jnp.where(age > 0, age, 1.0) ** self.exponent, 0.0)

        return clock(age + time) - clock(age)

    def _among(self, space: Space, x: Any) -> Block:
        if space.names[1:] != ("age",) or self.x is not x[0] or self.age is not x.age:
            raise InputError(
                'an inspection with an age needs two Intervals as axes, the wear and then "age", '
                "and must begin at their values in x"
            )
        for outcome in self.endings:
            names_age = isinstance(outcome.then, Mapping) and "age" in outcome.then
            if names_age or (outcome.kind == "failed" and outcome.then is not None):
                raise InputError(
                    "the age goes on until the unit is new, as it must be after a failure. Leave "
                    "out `then` for a new unit, and else give only the wear"
                )
        return super()._among(space, x)

    def _flaws(self) -> Flaws:
        limit = self._of_kind("aged")[0].level
        longest = self.elapsed(jnp.array([0.0, limit]), self.after).max()
        flaws = WearInspection._flaws(dataclasses.replace(self, after=longest))
        begun = jnp.maximum(abs(self.x), abs(self.age))
        flaws["wear and age must both start at 0, and one starts at {:.6g}"] = begun > 0, begun
        flaws["aged needs a finite limit, not {:.6g}"] = ~jnp.isfinite(limit), limit
        power = jnp.asarray(self.exponent)
        flaws["the exponent is {:.6g}, and must be above 0"] = ~(power > 0), power
        return flaws

    def _settings(self) -> list[Any]:
        return [super()._settings(), self.exponent]

    def _check(self) -> None:
        super()._check()
        if len(self._of_kind("aged")) != 1:
            raise InputError("an inspection of wear and age needs one outcome aged(limit, ...)")
