"""The results of sequential checking, and the grid that they need."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Model, Quantity, solve
from renewal.kernels import Decay, Kernel, LongRun, fits_in_time, plan_time
from renewal.laws import Fixed, select, timing
from renewal.models._quantities import at_time, declared, scales
from renewal.models.sequential_checking._chain import FEW_STATES, Chain, doublings, failure_rates
from renewal.models.sequential_checking._hypotheses import Finding, Structure
from renewal.models.sequential_checking._kernel import Checking, Stops
from renewal.models.sequential_checking._operator import SPREAD, Checked, Sizes
from renewal.models.sequential_checking._system import System
from renewal.operators import DECAY_RATE, Operator

# Durations are cut where 10^-digits of them is left. A reliability of 1e-50 may consist of just
# such rare durations, so small systems follow them further.
_TAIL_DIGITS = (16, 40, 100, 250)
# A system is small while its blocks in the march hold at most this many doubles, 32 MB.
_SMALL_BLOCKS = 4e6
# Up to this many restarts, each has its own stop, so that one grid serves all their probabilities.
_ALL_PAIRS = 48
# From this many nodes the march takes most of the time, and refinement begins a level lower.
_MANY_NODES = 64


class Perron(NamedTuple):
    """The quantities of Theorem 2, with one entry for each up-state.

    Entries are 0 for states that the start cannot reach.

    Attributes
    ----------
    rate
        β₀.
    right, left
        η and ξ, scaled so that η is 1 at the start and ξ · η = 1.
    constants
        L_i, the limit of exp(β₀t) R_i(t).
    """

    rate: jax.Array
    right: jax.Array
    left: jax.Array
    constants: jax.Array


class SequentialChecking(System, Model):
    """A Markov system that is inspected, and stopped for maintenance when found degraded.

    It is followed up to its first failure. It cannot fail during maintenance.

    Parameters
    ----------
    generator
        The rates among the m up-states. What a row lacks to sum to 0 is its failure rate.
    good_states
        q. The states from 0 to q − 1 are good, and the others degraded.
    restart
        D: for each degraded state, the probabilities of the state after its maintenance.
    inspection
        ρ: the law of the time to the next inspection, for each up-state or one for all. A
        fixed time may be infinite: the system is then left alone for good.
    maintenance
        μ: the law of a stop's duration, for each entry of `restart`, each row, or one for all.
    start
        The state at time 0.
    time
        One time or a list. Without it, only long-run results are given.
    """

    def quantities(self) -> list[Quantity]:
        decay, total = (partial(Quantity, question=one) for one in ("decay", "to_failure"))
        final = "β₀, the rate at which R(t) finally decays"
        return declared(
            "reliability",
            "failure_probability",
            at_time("failure_rate", "−R′(t) / R(t), continuous from the right"),
            at_time("unmaintained_reliability", "R(t) of the system left alone", "probability"),
            decay("asymptotic_failure_rate", final, equation=DECAY_RATE),
            decay("asymptotic_constant", "L_i, the limit of exp(β₀t) R(t)"),
            total("mttf", "the mean time to failure, stops included", equation="time_lived"),
            total("inspection_rate", "the mean inspections before failure, over `mttf`"),
            total("maintenance_rate", "the mean stops before failure, over `mttf`"),
            decay("unmaintained_asymptotic_failure_rate", "β₀ of the system left alone"),
            total("unmaintained_mttf", "the mean life of the system left alone"),
            total(SPREAD, "the standard deviation of the time to failure", on_request=True),
        )

    def operator(self, grid: Grid) -> Operator:
        return Checked(self, grid)

    def kernel(self, grid: Grid) -> Kernel:
        """The kernel of the long-run results. Its first nodes are the up-states."""
        return self._kernel(grid, long_run=True)

    def perron(self, grid: Grid | None = None) -> Perron:
        """β₀ with both Perron vectors and every L_i.

        With a `grid` the call is pure and traceable. Without, it finds one on which β₀ has ten
        right digits, and raises `InputError` if there is no β₀.
        """
        if grid is None:
            grid = solve(
                self.replace(time=None), rtol=1e-10, results="asymptotic_failure_rate"
            ).grid
        decay, states = _decay(self, grid), len(self.generator)
        right, left = decay.right[:states], decay.left[:states]
        constants = decay.limits["reliability"] * right
        return Perron(
            self._exists(decay.rate) * decay.rate, right, left / (left @ right), constants
        )

    def hypotheses(self) -> dict[str, Finding]:
        """Whether "H1" to "H4" hold, and the conditions "(5)", "(6)" and "(7)" of Theorem 4.

        They are sufficient, not necessary: a result that exists is given even where they fail.
        (5) and (6) concern all times, and are checked at four times an octave.
        """
        return Structure(jax.tree.map(np.asarray, self)).hypotheses()

    def result_scales(self) -> dict[str, float]:
        return scales(self, -len(self.generator) / min(np.trace(self.generator), -1e-300))

    def notes(self) -> list[str]:
        found = self.hypotheses()
        notes = [
            f"{name} {'holds' if found[name].holds else 'fails'}: {found[name].detail}"
            for name in ("H1", "H2", "H3", "H4")
        ]
        faults = [f"{name}: {found[name].detail}" for name in found if not found[name].holds]
        if found["(5)"].holds:
            return [*notes, "Theorem 4: (5) holds, so maintenance does not lower the reliability"]
        faults = [fault for fault in faults if fault.startswith("(")]
        return [
            *notes,
            f"Theorem 4 does not apply, so maintenance may do harm. {'; '.join(faults)}",
        ]

    def undefined(self) -> dict[str, str]:
        def decay() -> Decay:
            return _decay(self, Grid(level=2, sizes=self._long_run_sizes()))

        return Structure(self).undefined(decay)

    def plan(self) -> Grid:
        sizes = self._long_run_sizes()
        nodes = len(self.generator) + sizes.stops
        level = 3 if nodes <= _MANY_NODES else 2
        if self.time is None:
            return Grid(level=level, sizes=sizes)
        horizon = float(np.max(self.time))
        sizes = sizes._replace(doublings=doublings(self.generator, horizon))
        # Steps follow the fastest state if that is cheap. Its effect on R is usually slight.
        fastest = min(-3 / float(self.generator.min()), horizon / 64)
        fastest = max(fastest, horizon / min(max(2400 / nodes, 8), 384))
        grids: list[Grid] = []
        for digits in _TAIL_DIGITS:
            intervals = self._inspections_until(_past(horizon))
            laws = timing([*intervals, *self._maintenances.laws], tail=10.0**-digits)
            if laws.resolution is not None:
                laws = laws._replace(resolution=min(laws.resolution, fastest or math.inf))
            fall = failure_rates(self.generator).max() * min(laws.reach, horizon)
            is_enough = fall <= (digits - 12) * math.log(10)
            is_cut = not is_enough and laws.resolution is not None and laws.reach < horizon
            sizes = sizes._replace(tail_digits=digits, cut=int(is_cut))
            try:
                grid = plan_time(self.time, nodes=nodes, level=level, sizes=sizes, **laws._asdict())
            except InputError:
                if not grids:
                    raise
                break
            if grids and grid.lags * (nodes * grid.order) ** 2 > _SMALL_BLOCKS:
                break
            grids.append(grid)
            if is_enough:
                break
        # With many nodes, a further polynomial in time is far cheaper than a further level.
        boosted = dataclasses.replace(grids[-1], boost=int(nodes > _MANY_NODES))
        return boosted if self.fits(boosted) else grids[-1]

    def fits(self, grid: Grid) -> bool:
        return fits_in_time(grid, len(self.generator) + grid.named(Sizes).stops)

    def _long_run_sizes(self) -> Sizes:
        laws = timing(self._inspections_until(self._short_time), tail=10.0 ** -_TAIL_DIGITS[-1])
        squarings = doublings(self.generator, laws.reach)
        return Sizes(self._stop_count(), squarings, 0, 0, int(self._never.any()))

    def _stop_count(self) -> int:
        if not self._is_by_pair:
            return len(self.restart)
        # The spare one serves the derivative in an entry of 0.
        used = Grid.round_up(int(np.count_nonzero(self.restart)) + 1)
        return min(self.restart.size, max(used, _ALL_PAIRS))

    def _kernel(self, grid: Grid, *, long_run: bool) -> Checking:
        sizes = grid.named(Sizes)
        restart = jnp.asarray(self.restart / self.restart.sum(axis=1, keepdims=True))
        if not self._is_by_pair:
            restart = _opened(restart, self._harmless()) if long_run else restart
            stops = Stops.by_state(restart, self._maintenances)
        else:
            stops = Stops.by_pair(restart, self._maintenances, sizes.stops)
        squarings = sizes.long_run_doublings if long_run else sizes.doublings
        if len(self.generator) > FEW_STATES and not sizes.never:
            # The kernel looks no further than the longest interval.
            squarings = min(squarings, sizes.long_run_doublings)
        digits = 190 + 5 * grid.level if long_run else sizes.tail_digits + grid.level
        chain = self._chain(grid, squarings)
        latest = jnp.asarray(math.inf if long_run else 1.9 * jnp.max(jnp.asarray(self.time)))
        laws, never = self._inspections.laws, None
        if sizes.never and long_run:
            tick = jax.lax.stop_gradient(jnp.asarray(self._short_time))
            laws, never = (*self._inspections_until(tick), Fixed(tick)), jnp.asarray(self._never)
        elif sizes.never:
            laws = self._inspections_until(_past(jnp.max(jnp.asarray(self.time))))
        return Checking(chain, laws, stops, latest, 10.0**-digits, long_run, never)

    def _chain(self, grid: Grid, squarings: int) -> Chain:
        return Chain.of(self.generator, squarings, terms=24 + 2 * grid.order)

    def _exists(self, rate: jax.Array) -> Any:
        """1, or NaN where a stop's tail is slower than `rate`, which is then an artefact."""
        laws, _, places = self._maintenances
        tails = jax.vmap(lambda at: select(laws, at).tail_rate())(jnp.arange(len(laws)))
        return jnp.where(jnp.any(self._in_use()[1] & (tails[places] <= rate)), jnp.nan, 1.0)


@jax.custom_jvp
def _opened(restart: jax.Array, targets: jax.Array) -> jax.Array:
    """`restart`. A derivative in it also sees links to the targets, too faint to carry a value."""
    return restart


@_opened.defjvp
def _opened_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    return primals[0] + 1e-200 * primals[1][None, :], tangents[0]


def _past(horizon: Any) -> Any:
    """A time that stands for never, among results up to the horizon."""
    return 1.5 * horizon + (horizon == 0)


@jax.jit
def _decay(model: SequentialChecking, grid: Grid) -> Decay:
    return LongRun.of(model.kernel(grid), grid, model.start).decay()
