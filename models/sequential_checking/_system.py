"""The parameters of sequential checking, their rules, and which states and laws are in use."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import InputError
from renewal.kernels import reachable
from renewal.laws import Fixed, Law
from renewal.models.sequential_checking._chain import failure_rates
from renewal.parameters import Parameters, Range, Rule, number


def _as_tuples(laws: Any) -> Any:
    return tuple(map(_as_tuples, laws)) if isinstance(laws, list | tuple) else laws


class Laws(NamedTuple):
    """The laws that a key holds, the key of each, and which of them serves each state or pair."""

    laws: tuple[Law, ...]
    keys: tuple[str, ...]
    places: np.ndarray

    @classmethod
    def of(cls, key: str, given: Any, axes: list[tuple[int, str]]) -> "Laws":
        """From one law for all, or a list along the first axis. Each axis is a size and a name."""
        if isinstance(given, Law):
            return cls((given,), (key,), np.zeros([size for size, _ in axes], int))
        if not axes or not isinstance(given, tuple):
            example = '{ law = "fixed", value = 1 }'
            raise InputError(f"{key} = {given!r} must be a law, such as {example}")
        if len(given) != axes[0][0]:
            wanted = f"one for each {axes[0][1]} ({axes[0][0]}), or one law for all"
            raise InputError(f"{key} has {len(given)} entries; give {wanted}")
        rows = (cls.of(f"{key}.{at}", one, axes[1:]) for at, one in enumerate(given))
        laws, keys, indices = zip(*rows, strict=True)
        firsts = np.cumsum([0, *map(len, laws[:-1])])
        return cls(sum(laws, ()), sum(keys, ()), np.array([*map(np.add, indices, firsts)]))

    def first(self, flags: np.ndarray) -> str:
        """The key of the first state or pair that is flagged, or none."""
        return self.keys[self.places[flags][0]] if flags.any() else ""


class System(Parameters):
    """The fields of `SequentialChecking`. Its methods work on NumPy and traced values alike."""

    _: KW_ONLY
    generator: jax.Array = number(ndim=2)
    good_states: jax.Array = number(at_least=0, whole=True)
    restart: jax.Array = number(at_least=0, ndim=2)
    inspection: Law | tuple[Law, ...] = eqx.field(converter=_as_tuples)
    maintenance: Law | tuple[Law, ...] | tuple[tuple[Law, ...], ...] = eqx.field(
        converter=_as_tuples
    )
    start: jax.Array = number(at_least=0, whole=True, default=0)
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)

    def rules(self) -> Iterator[Rule]:
        self._check_sizes()
        degraded, states = self.restart.shape
        yield Rule(
            "good_states",
            self.good_states == states - degraded,
            f"must be {states - degraded}: generator has {states} states, and restart has one row "
            f"for each of {degraded} degraded ones",
        )
        yield Rule("start", self.start < states, f"must be an up-state, from 0 to {states - 1}")
        yield Rule(
            "generator",
            (self.generator >= 0) | np.eye(states, dtype=bool),
            "must be at least 0: it is the rate from one state to another",
        )
        exits = failure_rates(self.generator)
        yield Rule(
            "generator", exits >= 0, "must sum to 0 or less: what the row lacks is its failure rate"
        )
        yield Rule(
            "generator",
            (reachable(self.generator > 0) & (exits > 0)[None, :]).any(axis=1),
            "is a state from which the system cannot fail: make this row, or one that it leads "
            "to, sum to less than 0",
        )
        yield Rule("restart", abs(self.restart.sum(axis=1) - 1) <= 1e-9, "must sum to 1")
        for law, key in zip(*self._inspections[:2], strict=True):
            demand = "must not be an interval of 0: time would never advance"
            yield Rule(key, law.is_instant() ^ True, demand)
        for law, key in zip(*self._maintenances[:2], strict=True):
            yield law.ends(key)

    def range(self, key: str) -> Range:
        degraded, states = self.restart.shape
        if key == "start":
            return Range(0, states - 1, open_high=False, whole=True)
        if key == "good_states":
            return Range(states - degraded, states - degraded, open_high=False, whole=True)
        if key.startswith("inspection") and key.endswith(".value") and "components" not in key:
            return super().range(key)._replace(open_low=True, open_high=False)
        return super().range(key)

    def slope_sides(self) -> dict[str, Any]:
        # The long run leaves out what cannot be reached, so an entry that opens a path is special.
        met = self._in_use()[0] @ reachable(self.generator > 0)
        rises = met & (failure_rates(self.generator) > 0)
        return {
            "generator": rises[:, None] & ~met[None, :],
            "restart": (self.restart == 0) & ~self._harmless()[None, :],
        }

    def _harmless(self) -> Any:
        """The states in which a restart would bring no further state or stop into use."""
        live, used = self._in_use()
        links, finds = self._links()
        is_known = ~((links @ ~live) | (finds @ ~used.any(axis=1)) | self._never) | live
        return is_known & (not self._is_by_pair)

    def _check_sizes(self) -> None:
        states, columns = self.generator.shape
        if states != columns:
            raise InputError(f"generator has {states} rows of {columns} rates; it must be square")
        degraded, columns = self.restart.shape
        if columns != states or degraded > states:
            raise InputError(
                f"restart has {degraded} rows of {columns} entries; it needs one row for each "
                f"degraded state, with one entry for each of the {states} states of generator"
            )

    @property
    def _inspections(self) -> Laws:
        return Laws.of("inspection", self.inspection, [(len(self.generator), "up-state")])

    @property
    def _maintenances(self) -> Laws:
        axes = [(len(self.restart), "row of restart"), (len(self.generator), "up-state")]
        return Laws.of("maintenance", self.maintenance, axes)

    @property
    def _is_by_pair(self) -> bool:
        """Whether the duration of some stop depends on the state after it."""
        rows = self.maintenance if isinstance(self.maintenance, tuple) else ()
        return any(isinstance(row, tuple) for row in rows)

    @property
    def _never(self) -> Any:
        """For each state, whether an interval that begins in it is infinite."""
        flags = [law.ends("").holds ^ True for law in self._inspections.laws]
        xp = jnp if any(isinstance(flag, jax.Array) for flag in flags) else np
        return xp.broadcast_to(xp.array(flags), len(self.generator))

    def _inspections_until(self, limit: Any) -> tuple[Law, ...]:
        """The laws, with `limit` in place of each infinite interval."""

        def cut(value: Any) -> Any:
            xp = jnp if isinstance(value, jax.Array) or isinstance(limit, jax.Array) else np
            return xp.where(xp.isinf(value), limit, value)

        laws = self._inspections.laws
        return tuple(jax.tree.map(cut, law) if isinstance(law, Fixed) else law for law in laws)

    @property
    def _short_time(self) -> Any:
        """The mean stay in the fastest state."""
        return -1 / self.generator.min()

    def _links(self) -> tuple[Any, Any]:
        """Where A⁰ is positive, and which degraded states an inspection can find from each."""
        degraded, states = self.restart.shape
        good, paths = states - degraded, reachable(self.generator > 0) & ~self._never[:, None]
        finds = paths[:, good:]
        return (paths & (np.arange(states) < good)[None, :]) | (finds @ self.restart > 0), finds

    def _in_use(self) -> tuple[Any, Any]:
        """The states that an interval can begin in, and the entries of `restart` that occur."""
        links, finds = self._links()
        here = np.arange(len(links)) == self.start
        live = (reachable(links) & here[:, None]).any(axis=0)
        return live, (finds & live[:, None]).any(axis=0)[:, None] & (self.restart > 0)
