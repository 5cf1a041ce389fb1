"""The operator of a `Process`: from its events, for one start or a list."""

import dataclasses
from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal._assembly._offers import offered
from renewal._assembly._profile import breaks
from renewal._assembly._rows._cut_tails import decay_truncation, has_heavy_tail, mean_truncation
from renewal._assembly._rows._kernel import ProcessKernel, sizes_of
from renewal._assembly._rows._planning import fits, plan
from renewal._assembly._rows._shifted import Shifted
from renewal._events._form import outline, start_of
from renewal._events._soundness import masses
from renewal._programs import program
from renewal._results._declared import Quantity
from renewal.blocks._account import DOWN, DOWNTIME, UP
from renewal.kernels import Decay, LongRun, transient
from renewal.kernels._grid import Grid
from renewal.kernels._methods._tabulated import Tabulated
from renewal.operators import DECAY_RATE, LIFETIME, Operator, Square, Values, root

_GROSS_MASS_ERROR = 1e-2


@program
def outlasts_exponentials(process: Any, grid: Grid) -> jax.Array:
    """Whether a heavy-tailed duration comes before the first failure, so that nothing decays."""
    return process.operator(grid).is_heavy()


class ProcessOperator(Operator):
    """Of a `Process` with at most one continuous axis. A long list of starts is interpolated."""

    plan, fits = staticmethod(plan), staticmethod(fits)

    def __init__(self, process: Any, grid: Grid, kernel: ProcessKernel | None = None) -> None:
        super().__init__(process, grid)
        self.kernel = process.kernel(grid) if kernel is None else kernel
        self._form, self._is_list = outline(process), np.ndim(process.start) > 0
        self._is_shifted = sizes_of(process, grid).shifted
        self._interpolates = np.size(process.start) > self.kernel.starts
        self.start = self.kernel.start + np.arange(self.kernel.starts)
        if self._interpolates:
            self.start = np.arange(self.kernel.start)
        elif not self._is_list:
            self.start = self.kernel.start
        self._tables: dict[int, Tabulated] = {}
        self.hidden = DOWNTIME if self._form.has_blocks else None

    def offered(self) -> Collection[Quantity]:
        return offered(self.model)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        # The shifted form subtracts sources from each other, so it is given the smaller one.
        flips = UP in names and self._is_shifted
        names = [DOWN if flips and name == UP else name for name in names]
        kernel = self._stopping if stopped else self.kernel
        found = self.march(kernel, names, rate, self.model.until_failure)
        found |= {UP: 1 - found[DOWN]} if flips else {}
        at_starts = jnp.positive if self._is_shifted else self._at_starts
        return {name: at_starts(value * self._timed) for name, value in found.items()}

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        if rate is None:
            return self._in_the_long_run(self.long_run, LongRun.rates, names)
        found = self.by_name(self._each(self.for_ever(rate).rates))
        return {name: self._at_starts(found[name]) for name in names}

    def averages(self, names: Collection[str]) -> Values:
        return self._in_the_long_run(self.long_run, LongRun.averages, names)

    def to_failure(self, names: Collection[str]) -> Values:
        def totals(run: LongRun) -> Values:
            return run.totals_until_failure() | {LIFETIME: run.time_to_failure()}

        return self._in_the_long_run(self._until_failure, totals, names)

    def decay(self, names: Collection[str]) -> Values:
        exists = jnp.where(self.is_heavy(), jnp.nan, 0.0)
        rate = self._decay.rate * self._proper(self._until_failure) + exists
        return {DECAY_RATE: self._at_starts(rate)}

    def variance(self, name: str, rate: Any = None) -> jax.Array:
        variance = super().variance(name, rate)
        return variance if self._is_shifted else self._spread_at_starts(variance)

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        return self._spread_at_starts(super().variance_rate(name, rate))

    def finished(self, result: Quantity, value: jax.Array) -> tuple[jax.Array, Any]:
        if result.question == "decay":
            kernel, run, decay = jax.lax.stop_gradient(
                (self._stopping, self._until_failure, self._decay)
            )
            cut = partial(decay_truncation, kernel, run._samples)
            return value, self._at_starts(jax.vmap(cut)(decay) if self._is_list else cut(decay))
        # Blocks cut their tails further out on each level.
        if result.question in ("rate", "average", "mttf") and self._form.has_densities:
            return value, self._cut_share * jnp.where(jnp.isinf(value), 0.0, value)
        return value, None

    def is_heavy(self) -> jax.Array:
        return has_heavy_tail(*jax.lax.stop_gradient((self._stopping, self._until_failure)))

    def march(
        self, kernel: Any, names: Collection[str], rate: Any, until: Collection[str] = ()
    ) -> Values:
        if not self._is_shifted:
            return super().march(self._looked_up(kernel), names, rate, until)

        def from_start(start: jax.Array) -> Values:
            process = eqx.tree_at(lambda one: one.start, self.model, start)
            alone = dataclasses.replace(kernel, process=process, starts=1, cuts=None)
            rates = 0.0 if rate is None else rate
            if np.ndim(rate):
                rates = jnp.repeat(rate[np.array([0, -1])], alone.size // 2)
            shifted = Shifted(alone, rates)
            return transient(
                shifted, self.grid, self.time, shifted.start, until_failure=until, names=names
            )

        # The solution jumps in the state, so no mesh interpolates it.
        start = jnp.asarray(self.model.start)
        return jax.lax.map(from_start, start) if self._is_list else from_start(start)

    def squared(self, square: Square) -> ProcessKernel:
        return dataclasses.replace(self.kernel, square=square)

    def moments(self, doubled: Any, name: str, rates: Any) -> tuple[jax.Array, jax.Array]:
        # The shifted form has one start only.
        mean = self.march(self.kernel, [name], None if rates is None else rates[-1])
        return self.march(doubled, [name], rates)[name], mean[name]

    @cached_property
    def long_run(self) -> LongRun:
        return LongRun.of(self._looked_up(self.kernel), self.grid, self.kernel.start)

    @cached_property
    def _stopping(self) -> ProcessKernel:
        is_apart = self._form.has_blocks
        return dataclasses.replace(self.kernel, stopped=True) if is_apart else self.kernel

    @cached_property
    def _until_failure(self) -> LongRun:
        if not self._form.has_blocks:
            return self.long_run
        return LongRun.of(self._looked_up(self._stopping), self.grid, self.kernel.start)

    @cached_property
    def _decay(self) -> Decay:
        run = self._until_failure
        return self._each(lambda node: run.starting_at(node).decay())

    @cached_property
    def _cut_share(self) -> jax.Array:
        return mean_truncation(*jax.lax.stop_gradient((self.kernel, self.long_run)))

    @cached_property
    def _timed(self) -> jax.Array:
        """1, or NaN if some term lies before time 0."""
        untimed = jnp.isnan(jnp.concatenate(breaks(self._looked_up(self.kernel)), axis=1)).any()
        return jnp.where(untimed, jnp.nan, 1.0)

    def _looked_up(self, kernel: Any) -> Any:
        """The kernel with its terms worked out once, if they are those of blocks."""
        if not self._form.has_blocks:
            return kernel
        if id(kernel) not in self._tables:
            self._tables[id(kernel)] = Tabulated(kernel)
        return self._tables[id(kernel)]

    def _each(self, function: Callable[[Any], Any]) -> Any:
        return jax.vmap(function)(self.start) if self._is_list else function(self.start)

    def _in_the_long_run(
        self, run: LongRun, read: Callable[[LongRun], Values], names: Collection[str]
    ) -> Values:
        found, proper = self._each(lambda node: read(run.starting_at(node))), self._proper(run)
        return {name: self._at_starts(found[name] * proper) for name in names}

    def _proper(self, run: LongRun) -> jax.Array:
        lost = jnp.max(abs(masses(run._samples, self.kernel.size) - 1))
        return jnp.where(lost < _GROSS_MASS_ERROR, 1.0, jnp.nan)

    def _spread_at_starts(self, variance: jax.Array) -> jax.Array:
        """It is the deviation that is interpolated, so that its error is even among the starts."""
        return self._at_starts(root(variance)) ** 2 if self._interpolates else variance

    def _at_starts(self, values: jax.Array) -> jax.Array:
        """For a long list, from the nodes along the first axis to the starts."""
        if not self._interpolates:
            return values
        x, part = jnp.broadcast_arrays(*start_of(self.model))
        total, first = jnp.zeros(()), 0
        for index, mesh in enumerate(self.kernel.meshes):
            own = values[first : (first := first + (mesh.size if mesh else 1))]
            weights = mesh.weights(x) if mesh else np.ones((len(x), 1))
            finite = jnp.where(jnp.isinf(own), 0.0, own)
            read = jnp.tensordot(weights, finite, 1) + jnp.max(own - finite, 0, keepdims=True)
            total += jnp.where((part == index).reshape(-1, *[1] * (own.ndim - 1)), read, 0.0)
        return total
