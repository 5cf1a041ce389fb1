"""A law from a table of values. It is one atom of a kernel, however long the table is."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._terms import Atom, Density
from renewal.laws._families import Fixed
from renewal.laws._law import FlowAt, Law, on_nodes
from renewal.laws._numeric import TAIL
from renewal.parameters import Rule, number

# Equal values end this share apart in an integral, so that each has its own derivative.
_APART = 5e-13


class Discrete(Law):
    """One of the `values`, with the probabilities in `weights`, which act as in a `Mixture`."""

    name: ClassVar[str] = "discrete"
    values: jax.Array = number(at_least=0, ndim=1)
    weights: jax.Array = number(at_least=0, ndim=1)

    def rules(self) -> Iterator[Rule]:
        if len(self.weights) != len(self.values):
            raise InputError(
                f"weights has {len(self.weights)} entries and values has {len(self.values)}: "
                "give one weight for each value"
            )
        yield Rule("weights", abs(self.weights.sum() - 1) <= 1e-9, "must sum to 1")

    def parts(self) -> list[tuple[Any, Law]]:
        return list(zip(self._shares, map(Fixed, self.values), strict=True))

    def support(self) -> tuple[Any, Any]:
        values, used = jnp.asarray(self.values), self.weights > 0
        return values.min(initial=np.inf, where=used), values.max(initial=0.0, where=used)

    def density(self, t: ArrayLike) -> jax.Array:
        return jnp.zeros(jnp.shape(t))

    def cdf(self, t: ArrayLike) -> jax.Array:
        order = jnp.argsort(self.values)
        passed = jnp.searchsorted(jnp.asarray(self.values)[order], t, side="right")
        return jnp.cumulative_sum(jnp.asarray(self._shares)[order], include_initial=True)[passed]

    def survival(self, t: ArrayLike) -> jax.Array:
        return _beyond(*jax.lax.sort_key_val(self.values, self._shares), t)

    def mean(self) -> jax.Array:
        return jnp.dot(self._shares, self.values)

    def tail_rate(self) -> Any:
        return np.inf

    def after(self, age: Any) -> Law:
        left = jnp.where(self.values > age, self.weights, 0.0)
        left = jnp.where(left.sum() > 0, left, self.weights)
        return Discrete(jnp.where(self.values > age, self.values - age, 0.0), left / left.sum())

    def is_instant(self) -> Any:
        return ((self.weights == 0) | (self.values == 0)).all()

    def rule(self, grid: Grid, cuts: ArrayLike | tuple[()] = ()) -> tuple[jax.Array, jax.Array]:
        return jnp.asarray(self.values), jnp.asarray(self._shares)

    def terms(
        self,
        ending: FlowAt,
        lasting: FlowAt | None = None,
        *,
        until: ArrayLike | None = None,
        knots: ArrayLike | tuple[()] = (),
        tail: float = TAIL,
        onto: jax.Array | None = None,
    ) -> list[Atom | Density]:
        times, shares = jnp.asarray(self.values), self._shares
        ends, ending_shares = jax.lax.sort_key_val(times, shares)
        if until is not None:
            shares, times = shares * (times <= until), jnp.where(until < times, until, times)
        flows = jax.vmap(lambda s, share: on_nodes(ending(s), onto).scaled(share))
        atom = Atom(times, flows(jnp.asarray(self.values), shares)._replace(source={}))
        if lasting is None:
            return [atom]
        at = np.arange(len(ends))
        last_tie = jax.lax.cummin(
            jnp.where(ends < jnp.append(ends[1:], np.inf), at, len(at)), reverse=True
        )
        ends *= 1 - _APART * (last_tie - at)

        def flow(s: jax.Array) -> Any:
            return on_nodes(lasting(s), onto).scaled(_beyond(ends, ending_shares, s))

        length = ends[-1] if until is None else jnp.where(until < ends[-1], until, ends[-1])
        return [atom, Density(flow, length, knots=knots, jumps=ends[:-1])]

    @property
    def _shares(self) -> jax.Array:
        return self.weights / self.weights.sum()

    def _padded(self, count: int) -> "Discrete":
        """The same law with so many values. The further ones are 0, and have no weight."""
        return jax.tree.map(
            lambda part: (np if isinstance(part, np.ndarray) else jnp).pad(
                part, (0, count - len(part))
            ),
            self,
        )


def _beyond(values: jax.Array, shares: jax.Array, t: ArrayLike) -> jax.Array:
    """The share of the sorted values that lie above t."""
    tails = jnp.append(jax.lax.cumsum(shares, reverse=True), 0.0)
    return tails[jnp.searchsorted(values, t, side="right")]
