"""The renewal process: a unit is replaced by a new one at each failure.

With F the law of a life and f its density, the renewal function M and its density m solve

    M(t) = F(t) + ∫₀ᵗ M(t − s) F(ds),        m(t) = f(t) + ∫₀ᵗ m(t − s) F(ds).
"""

from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from renewal import Grid, InputError, Model, Quantity
from renewal.kernels import Atom, Density, Flow, fits_in_time, transient
from renewal.laws import Fixed, Law, select, timing
from renewal.models._lives import Ending, Lives, LivesOperator, Sizes, lasts, plan_lives
from renewal.models._quantities import at_time, declared, deviations, scales
from renewal.operators import Values
from renewal.parameters import Rule, number


class RenewalProcess(Model):
    """Lives that follow one another, independent and of one law.

    The results are `renewal_function`, the mean number of renewals up to and including `time`;
    `renewal_density`, its slope; and the long-run `renewal_rate`.

    Parameters
    ----------
    lifetime
        F.
    first_lifetime
        The law of the first life, if it differs.
    time
        One time or a list. Without it, only the long-run rate is given.
    """

    _: KW_ONLY
    lifetime: Law
    first_lifetime: Law | None = None
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)

    def rules(self) -> Iterator[Rule]:
        if not isinstance(self.first_lifetime, Law | None):
            raise InputError(f"first_lifetime = {self.first_lifetime!r} must be a Law")
        yield lasts(self.lifetime)
        for key, law in zip(("lifetime", "first_lifetime"), self._lives, strict=False):
            yield law.ends(key)

    def quantities(self) -> list[Quantity]:
        return declared(
            at_time("renewal_function", "the mean number of renewals up to `time`", "count"),
            at_time("renewal_density", "its slope, from the right and without jumps"),
            Quantity("renewal_rate", "the inverse of the mean life", question="rate"),
            *deviations(renewals="renewals", count="renewal_function"),
        )

    def plan(self) -> Grid:
        return plan_lives(self.time, timing(self._lives), len(self._lives))

    def fits(self, grid: Grid) -> bool:
        return fits_in_time(grid, len(self._lives))

    def result_scales(self) -> dict[str, float]:
        return scales(self)

    def notes(self) -> list[str]:
        parts = (part for law in self._lives for _, part in law.parts())
        if self.time is not None and any(isinstance(part, Fixed) for part in parts):
            return ["renewal_density is the slope between jumps; fixed lives add to the jumps only"]
        return []

    def kernel(self, grid: Grid) -> Lives:
        return _Lives(self._lives)

    def operator(self, grid: Grid) -> LivesOperator:
        return _Renewals(self, grid, self.kernel(grid), {"renewal_function": 1.0})

    @property
    def _lives(self) -> tuple[Law, ...]:
        first = () if self.first_lifetime is None else (self.first_lifetime,)
        return (self.lifetime, *first)


class _Lives(Lives):
    laws: tuple[Law, ...]

    @property
    def size(self) -> int:
        return len(self.laws)

    def life(self, node: jax.Array, ending: Ending, knots: Any = ()) -> list[Atom | Density]:
        renewal = partial(ending, "renewal_function", jnp.eye(self.size)[0])
        return select(self.laws, node).terms(renewal, knots=knots)

    def counted(self, amount: str, landing: Any, time: jax.Array) -> Flow:
        return super().counted(amount, landing, time)._replace(source={"renewal_density": 1.0})


class _Renewals(LivesOperator):
    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        iterate = not self.time.ndim or bool(self.grid.named(Sizes).iterate)
        found = transient(
            self.kernel, self.grid, self.time, self.start, iterate=iterate, names=names
        )
        if "renewal_density" in names:
            # The solver never evaluates a density at 0, where it may be infinite.
            at_zero = self.kernel.laws[-1].density(jnp.asarray(self.time))
            marched = found.get("renewal_density", 0.0)
            found["renewal_density"] = jnp.where(self.time == 0, at_zero, marched)
        return found

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        return {"renewal_rate": 1 / self.model.lifetime.mean()}
