"""The parameters of sequential checking, their rules, and which states and laws are in use."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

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
        listed = isinstance(self.inspection, tuple)
        for index, law in enumerate(self._inspections):
            yield Rule(
                f"inspection.{index}" if listed else "inspection",
                law.is_instant() ^ True,
                "must not be an interval of 0: time would never advance",
            )
        width = states if len(self._maintenance_shape) == 2 else 1
        for index, law in enumerate(self._maintenances):
            yield law.ends(self._maintenance_key(*divmod(index, width)))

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
        return is_known & (len(self._maintenance_shape) < 2)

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
        _check_laws("inspection", self.inspection, [(states, "up-state")])
        rows = self.maintenance if isinstance(self.maintenance, tuple) else ()
        sizes = [(degraded, "row of restart"), (states, "up-state")]
        by_pair = any(isinstance(row, tuple) for row in rows)
        _check_laws("maintenance", self.maintenance, sizes[: 1 + by_pair])

    @property
    def _inspections(self) -> tuple[Law, ...]:
        """One law, or one for each state."""
        return self.inspection if isinstance(self.inspection, tuple) else (self.inspection,)

    @property
    def _never(self) -> Any:
        """For each state, whether an interval that begins in it is infinite."""
        flags = [law.ends("").holds ^ True for law in self._inspections]
        xp = jnp if any(isinstance(flag, jax.Array) for flag in flags) else np
        return xp.broadcast_to(xp.array(flags), len(self.generator))

    def _inspections_until(self, limit: Any) -> tuple[Law, ...]:
        """The laws, with `limit` in place of each infinite interval."""

        def cut(value: Any) -> Any:
            xp = jnp if isinstance(value, jax.Array) or isinstance(limit, jax.Array) else np
            return xp.where(xp.isinf(value), limit, value)

        laws = self._inspections
        return tuple(jax.tree.map(cut, law) if isinstance(law, Fixed) else law for law in laws)

    @property
    def _short_time(self) -> Any:
        """The mean stay in the fastest state."""
        return -1 / self.generator.min()

    @property
    def _maintenance_shape(self) -> tuple[int, ...]:
        """The shape of `maintenance` as a table: (), (degraded,) or (degraded, states)."""
        if not isinstance(self.maintenance, tuple):
            return ()
        return self.restart.shape[: 1 + any(isinstance(row, tuple) for row in self.maintenance)]

    @property
    def _maintenances(self) -> tuple[Law, ...]:
        """That table, row by row."""
        rows: Any = self.maintenance if isinstance(self.maintenance, tuple) else (self.maintenance,)
        if len(self._maintenance_shape) < 2:
            return rows
        states = len(self.generator)
        return tuple(
            law for row in rows for law in (row if isinstance(row, tuple) else [row] * states)
        )

    def _inspection_key(self, state: int) -> str:
        return f"inspection.{state}" if isinstance(self.inspection, tuple) else "inspection"

    def _maintenance_key(self, row: int, state: int) -> str:
        if not isinstance(self.maintenance, tuple):
            return "maintenance"
        return f"maintenance.{row}" + f".{state}" * isinstance(self.maintenance[row], tuple)

    def _per_pair(self, values: Any) -> Any:
        """One value for each of `_maintenances`, spread to the shape of `restart`."""
        shape = (*self._maintenance_shape, 1, 1)[:2]
        return values.reshape(shape) + np.zeros(self.restart.shape)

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


def _check_laws(key: str, laws: Any, sizes: list[tuple[int, str]]) -> None:
    if isinstance(laws, Law):
        return
    if not sizes or not isinstance(laws, tuple):
        raise InputError(f'{key} = {laws!r} must be a law, such as {{ law = "fixed", value = 1 }}')
    count, what = sizes[0]
    if len(laws) != count:
        raise InputError(
            f"{key} has {len(laws)} entries; give one for each {what} ({count}), or one law for all"
        )
    for index, law in enumerate(laws):
        _check_laws(f"{key}.{index}", law, sizes[1:])
