"""The renewal equation of a second moment, from the same events as the mean.

Let a transition last T, land at Y and cost c, counted at its value at the time T. With the
discount rate δ, the mean V and the second moment M of the total cost obey

    V(x) = E[e^(−δT) (c + V(Y))],        M(x) = E[e^(−2δT) (c² + 2 c V(Y) + M(Y))].

So M is a renewal equation with the same kernel, at twice the rate. Costs that run in time enter c²
through its rate of growth, 2 c dc/ds, which needs no joint law beyond that of the mean downtime.
The factors e^(−δT) are applied later, to the whole kernel.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal.discounting import annuity
from renewal.kernels import Atom, Density, Flow, Kernel

# Interest is compounded up to this exponent. Later events are discounted to nothing anyway.
_MOST_GROWTH = 150.0


class Tally(NamedTuple):
    """Sums over some ways of ending a transition, weighted by their probabilities.

    Attributes
    ----------
    landed, failure
        As a flow's `move` and `failure`.
    paid
        The amounts that are paid at the end.
    landed_paid, squared
        For a second moment: the landing weighted by its amount, and the mean of its square.
    """

    landed: Any
    failure: Any
    paid: dict[str, Any]
    landed_paid: Any = None
    squared: Any = None


class Square(eqx.Module):
    """Which second moment is wanted. It turns the events of a transition into its flows.

    Attributes
    ----------
    name, rate
        The amount, and its discount rate.
    future, centre
        For ever, `future` holds V at the nodes, for costs less `centre` per unit of time. That
        leaves no large mean to subtract from M.
    second
        Without a `future`, the nodes come twice: for M, and then for V. This says if the node is
        of the first kind.
    """

    name: str = eqx.field(static=True)
    rate: Any = 0.0
    future: Any = None
    centre: Any = 0.0
    second: Any = True

    def tally(
        self, prices: Sequence[Any], chances: Sequence[Any], landings: Sequence[Any]
    ) -> Tally:
        """Of some ways of ending: each has a price, a chance, and a landing of that mass."""

        def total(parts: Sequence[Any], power: int) -> Any:
            return sum(price**power * part for price, part in zip(prices, parts, strict=True))

        paid = {self.name: total(chances, 1)}
        return Tally(sum(landings), 0.0, paid, total(landings, 1), total(chances, 2))

    def ending(
        self, time: Any, tally: Tally, lost: Tally | None, steady: Any = 0.0, extra: Any = 0.0
    ) -> Flow:
        """The flow when a transition ends.

        `lost` tallies the failures, weighted by their downtime with interest. The amount runs at
        the rate `steady` throughout, and at `extra` more while the unit is failed.
        """
        name, before = self.name, (steady - self.centre) * self.compounded(time)
        crossed = tally.landed_paid + before * tally.landed
        square = tally.squared + 2 * before * tally.paid[name]
        if lost is not None:
            crossed, square = crossed + extra * lost.landed, square + 2 * extra * lost.paid[name]
        if self.future is not None:
            return Flow(tally.landed, reward={name: square + 2 * crossed @ self.future})
        halves = [self.second * tally.landed, jnp.where(self.second, 2 * crossed, tally.landed)]
        reward = jnp.where(self.second, square, tally.paid[name])
        return Flow(jnp.concatenate(halves), reward={name: reward})

    def lasting(
        self, time: Any, lasts: Any, broken: Any, lost: Any, steady: Any = 0.0, extra: Any = 0.0
    ) -> Flow:
        """The flow while a transition lasts, from the chances that it does, and does so failed.

        `lost` is the mean of the time failed so far, with interest, where it still lasts.
        """
        steady = steady - self.centre
        mean = steady * lasts + extra * broken
        growth = 2 * (steady * self.compounded(time) * mean + extra * lost * (steady + extra))
        return Flow(reward={self.name: jnp.where(self.second, growth, mean)})

    def on_rows(self, onto: jax.Array) -> tuple[Self, jax.Array]:
        """For tallies that land on some rows: the square to book them, and its `Density.onto`."""
        if self.future is None:
            return self, jnp.kron(np.eye(2), onto)
        return dataclasses.replace(self, future=onto @ self.future), onto

    def groups(self, own: np.ndarray) -> np.ndarray:
        """`Kernel.groups`, from those of the mean's kernel."""
        return np.append(own, own + own.max() + 1) if self.future is None else own

    def compounded(self, time: Any) -> jax.Array:
        """The value at `time` of 1 per unit of time until then."""
        return annuity(-self._capped(time), time)

    def interest(self, time: Any) -> jax.Array:
        """The factor by which a sum grows over a time."""
        return jnp.exp(self._capped(time) * time)

    def _capped(self, time: Any) -> jax.Array:
        is_long = self.rate * time > _MOST_GROWTH
        return jnp.where(is_long, _MOST_GROWTH / jnp.where(is_long, time, 1.0), self.rate)


class Squared(Kernel):
    """A base for the kernel of a second moment, where that of the mean is written by hand."""

    mean: Any
    square: Square

    @abc.abstractmethod
    def booked(self, node: jax.Array, square: Square) -> Sequence[Atom | Density]:
        """The terms from a node of `mean`, with flows from `square`."""

    @property
    def size(self) -> int:
        return len(self.groups())

    def groups(self) -> np.ndarray:
        return self.square.groups(self.mean.groups())

    def pace(self, horizon: jax.Array) -> tuple[jax.Array, jax.Array] | None:
        return self.mean.pace(horizon)

    def terms(self, node: jax.Array) -> Sequence[Atom | Density]:
        square = dataclasses.replace(self.square, second=node < self.mean.size)
        return self.booked(node % self.mean.size, square)


def root(variance: jax.Array) -> jax.Array:
    """The standard deviation, with a finite slope at 0."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0 * variance)
