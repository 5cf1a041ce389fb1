"""The few solves that all results are made of, with their defaults over a `Kernel`."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import discounting
from renewal._results._declared import Quantity
from renewal.errors import InputError
from renewal.kernels import Kernel, LongRun, transient
from renewal.kernels._grid import Grid
from renewal.kernels._methods._sampling import survey
from renewal.operators._square import Square

# By equation. The axes of each are those of the starts, and then those of the times.
Values = dict[str, jax.Array]

# Equations that need no entry in a kernel. They are no Python names, so no amount can be one.
LIFETIME, DECAY_RATE, TRANSITIONS = "time to failure", "decay rate", "transitions made"


class Operator:
    """A model on one grid: the primitives from which every result follows.

    The primitives are `totals`, `rates`, `averages`, `to_failure`, `decay`, `variance` and
    `variance_rate`. They take the names of equations, and work in the model's unit of time. By
    default they solve ``model.kernel(grid)``. Override those for which a model has a better way:
    no question sees a kernel or a mesh, so neither has to exist.

    Attributes
    ----------
    start
        The kernel's node at time 0.
    speed
        The kernel's units of time in one of the model's.
    prices
        By amount, if the equation named cost is their sum rather than an amount of the kernel.
    renewals
        The counts that add up to `TRANSITIONS`, if the kernel has no such amount.
    until_failure
        The equations that stop at the first failure, although the kernel restarts.
    hidden
        The amount of time from a failure until the kernel sees it, if that is later.
    """

    start: Any = 0
    speed: Any = 1.0
    prices: Mapping[str, Any] = {}
    renewals: Collection[str] = ()
    until_failure: Collection[str] = ()
    hidden: str | None = None

    def __init__(self, model: Any, grid: Grid) -> None:
        self.model, self.grid = model, grid
        self.time: Any = getattr(model, "time", None)
        self.discount_rate: Any = getattr(model, "discount_rate", None)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        """The equations at the model's times: discounted at a rate, or stopped at a failure."""
        return self.march(self.kernel, names, rate, names if stopped else self.until_failure)

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        """Amounts per unit of time in the long run, or `rate` times their present values."""
        if rate is None:
            found = self.long_run.rates()
        else:
            found = self.by_name(self.for_ever(rate).rates(self.start))
        return {name: found[name] * self.speed for name in names}

    def averages(self, names: Collection[str]) -> Values:
        """The long-run means of sources."""
        return self.long_run.averages()

    def to_failure(self, names: Collection[str]) -> Values:
        """The mean amounts until the kernel sees a failure. `LIFETIME` is the time until then."""
        run = self.long_run
        return run.totals_until_failure() | {LIFETIME: run.time_to_failure() / self.speed}

    def decay(self, names: Collection[str]) -> Values:
        """β as `DECAY_RATE`, and for each source the limit of e^(βt) V(t) before any failure."""
        decay = self.long_run.decay()
        return decay.limits | {DECAY_RATE: decay.rate * self.speed}

    def variance(self, name: str, rate: Any = None) -> jax.Array:
        """Of an amount up to the model's times, discounted if there is a rate."""
        doubled = self.squared(Square(name, 0.0 if rate is None else rate / self.speed))
        rates = None if rate is None else rate * np.repeat([2.0, 1.0], doubled.size // 2)
        square, mean = self.moments(doubled, name, rates)
        variance = abs(square - mean**2)
        # One that is only the rounding of the mean square counts as 0.
        return jnp.where(variance > 1e-14 * square, variance, 0.0 * variance)

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        """Twice the rate times the variance of an amount's present value. It is finite at 0."""
        system, own = self.for_ever(rate), rate / self.speed

        def from_node(node: Any) -> jax.Array:
            # A priced amount that the kernel lacks is certain, and adds no variance.
            parts = (dict.fromkeys(self.prices, 0.0) | self.by_name(p) for p in system.solve(node))
            centre, future = (self.read(name, part) for part in parts)
            kernel = self.squared(Square(name, own, future, centre))
            return discounting.equivalent_rates(kernel, self.grid, node, 2 * own)[name]

        each = jax.lax.map(from_node, self.start) if np.ndim(self.start) else from_node(self.start)
        return abs(each) * self.speed

    def offered(self) -> Collection[Quantity]:
        """The results that can be asked for. One with no question is left to `Model.evaluate`."""
        if not (declared := [one for one in self.model.quantities() if one.question]):
            name = type(self.model).__name__
            raise InputError(f"{name} must define evaluate, or quantities that have a question")
        return declared

    def needs(self, name: str) -> Collection[str]:
        """The equations that `read` makes this one of."""
        return self.prices if name == "cost" and self.prices else [name]

    def read(self, name: str, found: Mapping[str, Any]) -> Any:
        """One equation from what a primitive found. Override it for those that are derived."""
        if name != "cost" or not self.prices:
            return found[name]
        return sum((price * self.read(one, found) for one, price in self.prices.items()), 0.0)

    def weights(self, name: str) -> Mapping[str, Any]:
        """An amount as a multiple of each one that has a price, for a second moment by hand."""
        if name not in ("cost", TRANSITIONS, *self.prices):
            raise InputError.unknown("amount", name, ["cost", *self.prices])
        counted = self.renewals if name == TRANSITIONS else [name]
        return (
            self.prices if name == "cost" else {one: 1.0 * (one in counted) for one in self.prices}
        )

    def finished(self, result: Quantity, value: jax.Array) -> tuple[jax.Array, Any]:
        """A result, NaN if the grid cannot give it, and the most that was cut off it or None."""
        return value, None

    def amend(self, change: Callable[[Quantity, jax.Array, Any], tuple[jax.Array, Any]]) -> None:
        """Pass what `finished` gives through a function, in an operator made by other code."""
        before = self.finished
        vars(self)["finished"] = lambda result, value: change(result, *before(result, value))

    @cached_property
    def kernel(self) -> Any:
        """The model's kernel, made once."""
        if (kernel := self.model.kernel(self.grid)) is None:
            raise InputError(
                f"{type(self.model).__name__} must define evaluate, kernel or operator"
            )
        return kernel

    @cached_property
    def long_run(self) -> LongRun:
        """The kernel's samples, made once."""
        return LongRun.of(self.kernel, self.grid, self.start)

    def for_ever(self, rate: Any) -> discounting.Forever:
        """The linear system of the present values, in the kernel's unit of time."""
        return discounting.Forever.of(self.kernel, self.grid, rate / self.speed)

    def march(
        self, kernel: Kernel, names: Collection[str], rate: Any, until: Collection[str] = ()
    ) -> Values:
        """Some equations of a kernel at the model's times. `rate` may have an entry per node."""
        if rate is not None:
            kernel = discounting.discounted(kernel, self.grid, rate / self.speed, names=names)
        time = self.time * self.speed
        return transient(kernel, self.grid, time, self.start, until_failure=until, names=names)

    def squared(self, square: Square) -> Kernel:
        """The kernel of a second moment, which the variances need."""
        raise InputError(f"the kernel of {type(self.model).__name__} holds only mean amounts")

    def moments(self, doubled: Kernel, name: str, rates: Any) -> tuple[jax.Array, jax.Array]:
        """The mean square and the mean, from the two copies of the start in one march."""
        if rates is not None:
            doubled = discounting.discounted(doubled, self.grid, rates / self.speed)
        starts = self.start + np.array([0, doubled.size // 2])
        square, mean = transient(doubled, self.grid, self.time * self.speed, starts)[name]
        return square, mean

    def by_name(self, columns: jax.Array) -> Values:
        """An array whose last axis is that of the kernel's equations."""
        return dict(zip(survey(self.kernel).names, jnp.unstack(columns, axis=-1), strict=True))
