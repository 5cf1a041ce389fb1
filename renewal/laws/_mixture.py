"""Mixtures of laws, and the choice of one law among many by a traced index."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._terms import Atom, Density, Flow
from renewal.laws._discrete import Discrete
from renewal.laws._families import Fixed
from renewal.laws._law import FlowAt, Law
from renewal.parameters import Rule, number


def _as_tuple(laws: Any) -> Any:
    return tuple(laws) if isinstance(laws, list) else laws


class Mixture(Law):
    """A duration drawn from one of `components`, with the probabilities in `weights`.

    The weights are divided by their sum, so the derivative in one of them is the effect of
    raising it at the expense of all in proportion.
    """

    name: ClassVar[str] = "mixture"
    weights: jax.Array = number(at_least=0, ndim=1)
    components: tuple[Law, ...] = eqx.field(converter=_as_tuple)  # type: ignore[misc]

    def rules(self) -> Iterator[Rule]:
        if not isinstance(self.components, tuple):
            raise InputError(f"components = {self.components!r} must be a list of laws")
        for index, law in enumerate(self.components):
            if not isinstance(law, Law):
                raise InputError(f"components.{index} = {law!r} must be a law")
        if len(self.weights) != len(self.components):
            raise InputError(
                f"weights has {len(self.weights)} entries and components has "
                f"{len(self.components)}: give one weight for each component"
            )
        yield Rule("weights", abs(self.weights.sum() - 1) <= 1e-9, "must sum to 1")
        for index, law in enumerate(self.components):
            yield law.ends(f"components.{index}")

    def parts(self) -> list[tuple[Any, Law]]:
        return self._weighted([law.parts() for law in self.components])

    def support(self) -> tuple[Any, Any]:
        low = self._least(lambda law: law.support()[0])
        return low, -self._least(lambda law: -law.support()[1])

    def density(self, t: ArrayLike) -> jax.Array:
        return self._average(lambda law: law.density(t))

    def cdf(self, t: ArrayLike) -> jax.Array:
        return self._average(lambda law: law.cdf(t))

    def survival(self, t: ArrayLike) -> jax.Array:
        return self._average(lambda law: law.survival(t))

    def mean(self) -> jax.Array:
        return self._average(lambda law: law.mean())

    def tail_rate(self) -> Any:
        return self._least(lambda law: law.tail_rate())

    def after(self, age: Any) -> Law:
        weights, laws = zip(*self._groups(), strict=True)
        logs = jnp.stack([law.log_survival(age) for law in laws])
        # Relative to the likeliest part, so that no share underflows.
        shares = jnp.stack(weights) * jnp.exp(
            jnp.minimum(logs - jnp.max(logs, initial=-jnp.inf, where=jnp.stack(weights) > 0), 0.0)
        )
        return Mixture(shares / shares.sum(), tuple(law.after(age) for law in laws))

    def is_instant(self) -> Any:
        flags = ((weight == 0) | law.is_instant() for weight, law in self._groups())
        return reduce(lambda one, other: one & other, flags)

    def rule(self, grid: Grid, cuts: ArrayLike | tuple[()] = ()) -> tuple[jax.Array, jax.Array]:
        rules = [(share, *law.rule(grid, cuts)) for share, law in self._groups()]
        values = jnp.concatenate([values for _, values, _ in rules])
        return values, jnp.concatenate([share * weights for share, _, weights in rules])

    def terms(
        self, ending: FlowAt, lasting: FlowAt | None = None, **options: Any
    ) -> list[Atom | Density]:
        def share(flow: FlowAt, weight: jax.Array, s: jax.Array) -> Flow:
            return flow(s).scaled(weight)

        return [
            term
            for weight, law in self._groups()
            for term in law.terms(
                partial(share, ending, weight),
                None if lasting is None else partial(share, lasting, weight),
                **options,
            )
        ]

    def _groups(self) -> list[tuple[Any, Law]]:
        values = [law.value for law in self.components if type(law) is Fixed]
        if 1 < len(values) == len(self.components):
            return [(1.0, Discrete(_stack(values), self.weights))]
        return self._weighted([law._groups() for law in self.components])

    def _weighted(self, parts: list[list[tuple[Any, Law]]]) -> list[tuple[Any, Law]]:
        shares = self.weights / self.weights.sum()
        return [(shares[at] * weight, law) for at, own in enumerate(parts) for weight, law in own]

    def _average(self, measure: Callable[[Law], jax.Array]) -> jax.Array:
        return reduce(jnp.add, (weight * measure(law) for weight, law in self._groups()))

    def _least(self, measure: Callable[[Law], Any]) -> jax.Array:
        used = (jnp.where(weight > 0, measure(law), jnp.inf) for weight, law in self._groups())
        return reduce(jnp.minimum, used)


def select(laws: Sequence[Law], index: ArrayLike) -> Law:
    """The law ``laws[index]`` for a traced index, such as a node of a kernel.

    The result is a mixture with one component for each family in `laws`, of weight 0 where it is
    not the one picked. So a kernel has as many terms for a hundred laws as for one of each family.
    """
    if len(laws) == 1:
        return laws[0]
    picked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], stacked(laws))
    weights, components = zip(*picked, strict=True)
    return components[0] if len(components) == 1 else Mixture(jnp.stack(weights), components)


def stacked(laws: Sequence[Law]) -> list[tuple[Any, Law]]:
    """For each family, its weight in each law and its parameters along a new first axis."""
    slots: dict[tuple[Any, int], dict[int, list[Any]]] = {}
    groups = [law._groups() for law in laws]
    tables = [len(law.values) for own in groups for _, law in own if isinstance(law, Discrete)]
    for row, own in enumerate(groups):
        seen: Counter[Any] = Counter()
        for weight, part in own:
            alike = part._padded(max(tables)) if isinstance(part, Discrete) else part
            leaves, family = jax.tree.flatten(alike)
            seen[family] += 1
            slots.setdefault((family, seen[family]), {})[row] = [weight, *leaves]
    families = []
    for (family, _), rows in slots.items():
        unused = [0.0, *next(iter(rows.values()))[1:]]
        table = [rows.get(row, unused) for row in range(len(laws))]
        weights, *leaves = (_stack(column) for column in zip(*table, strict=True))
        families.append((weights, jax.tree.unflatten(family, leaves)))
    return families


def _stack(values: Sequence[Any]) -> Any:
    traced = any(isinstance(value, jax.core.Tracer) for value in values)
    return jnp.stack(values) if traced else np.array(values)
