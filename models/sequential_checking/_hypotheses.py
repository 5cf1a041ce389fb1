"""The hypotheses of Theorems 2 to 4 of Mercier and Roussignol, and when β₀ and L exist.

All of it works on NumPy values. The set I of the paper is taken to be the states that the start
reaches and that are never left for good.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

from renewal.kernels import Decay, reachable
from renewal.laws import Fixed, Law, select
from renewal.models.sequential_checking._chain import failure_rates
from renewal.models.sequential_checking._system import System

# Floats hold e^(βs) up to about this exponent, so durations must be over by then.
_LAST_EXPONENT = 400.0
_NEGLIGIBLE_EXPONENT = 25.0


class Finding(NamedTuple):
    """Whether a hypothesis holds, and why or where not."""

    holds: bool
    detail: str


class Structure:
    """The classes of states of a system, and the tails of its durations."""

    def __init__(self, system: System) -> None:
        self.system, self.intervals, self.stops = system, system._inspections, system._maintenances
        self.links, self.finds = system._links()
        self.paths = reachable(self.links)
        self.live, self.pairs = system._in_use()
        self.returns = (self.links & self.paths.T).any(axis=1) & self.live
        self.closed = (self.paths <= self.paths.T).all(axis=1) & self.live
        # The states that the system can be in once it is left alone for good.
        self.alone = reachable(system.generator > 0)[self.live & system._never].any(axis=0)
        # No hazard exceeds the greatest failure rate of a state.
        self.bound = failure_rates(system.generator).max()
        self.inspection, self.maintenance = self._tails(self.bound)

    def hypotheses(self) -> dict[str, Finding]:
        """H1 to H4, and the conditions (5), (6) and (7) of Theorem 4."""
        return self._theorem_2() | _theorem_4(self.system)

    def undefined(self, decay: Callable[[], Decay]) -> dict[str, str]:
        """Why β₀ or L does not exist. `decay` is called only if the structure leaves it open."""
        names = ("asymptotic_failure_rate", "asymptotic_constant")
        if key := self.stops.first(self.pairs & (self.maintenance[0] == 0)):
            reason = (
                f"{key} has a heavy tail, with no exponential moment, so the reliability falls "
                "more slowly than any exponential and there is no β₀"
            )
            return dict.fromkeys(names, reason)
        one_class = self.paths[np.ix_(self.returns, self.returns)].all()
        leading = self.returns
        is_plain = one_class and not self.alone.any()
        if not is_plain or self._outlasts(self.bound, self.inspection, self.maintenance):
            found = decay()
            rate = float(found.rate) if np.isfinite(found.rate) else self.bound
            if key := self._outlasts(rate, *self._tails(rate)):
                reason = (
                    f"the reliability falls at the pace of the longest durations of {key}: β₀ "
                    "would be past the rate of their tail, or too near it to compute"
                )
                return dict.fromkeys(names, reason)
            share = np.nan_to_num(np.asarray(found.left) * np.asarray(found.right))
            state = np.argmax(share[: len(self.links)] * self.returns)
            leading = self.paths[state] & self.paths[:, state]
            if self._is_tied(rate):
                reason = "two classes of states, one after the other, both decay at β₀"
                return {names[1]: f"{reason}, so exp(β₀t) R(t) grows without limit"}
            if (self.alone & self._decays_at(rate)).any():
                return {}
        if not self._has_density(leading):
            reason = f"all durations that recur among the states {_listed(leading)} are fixed"
            return {names[1]: f"{reason}, so exp(β₀t) R(t) may oscillate for ever"}
        return {}

    def _theorem_2(self) -> dict[str, Finding]:
        pairs = self.pairs & self.closed[None, :]
        irreducible = bool(self.paths[np.ix_(self.closed, self.closed)].all())
        classes = f"I is the states {_listed(self.closed)}"
        if not irreducible:
            classes = f"the states {_listed(self.closed)} form several closed classes"
        elif not self.closed[int(self.system.start)]:
            classes += ", which the start is outside"
        slow = self.intervals.first(
            self.closed & (np.isfinite(self.inspection[0]) | self.system._never)
        )
        long = self.stops.first(pairs & np.isfinite(self.maintenance[0]))
        spread = self.stops.first(pairs & (self.maintenance[2] > 0))

        def moments(key: str) -> Finding:
            if key:
                return Finding(False, f"some exponential moments of {key} are infinite")
            return Finding(True, "all exponential moments are finite")

        return {
            "H1": Finding(irreducible, classes),
            "H2": moments(slow),
            "H3": moments(long),
            "H4": Finding(bool(spread), f"{spread or 'no maintenance duration'} has a density"),
        }

    def _tails(self, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Tail rate, log survival at the last time and share of density, by state and by pair."""
        laws = (self.system._inspections_until(0.0), self.stops.laws)
        by_state, by_pair = map(np.asarray, _describe(laws, _LAST_EXPONENT / rate))
        return by_state[:, self.intervals.places], by_pair[:, self.stops.places]

    def _outlasts(self, rate: float, inspection: np.ndarray, maintenance: np.ndarray) -> str:
        """The key of a duration whose tail, tilted by e^(rate × s), is not negligible."""

        def lasts(tails: np.ndarray, decay: np.ndarray | float) -> np.ndarray:
            exponent = tails[1] + _LAST_EXPONENT * (1 - decay / rate)
            return (tails[0] + decay <= rate) | (exponent > -_NEGLIGIBLE_EXPONENT)

        if key := self.stops.first(self.pairs & lasts(maintenance, 0.0)):
            return key
        if not (self.live & lasts(inspection, 0.0)).any():
            return ""
        # An interval also ends when the system fails.
        return self.intervals.first(self.live & lasts(inspection, self._decay_from))

    @cached_property
    def _class_rates(self) -> np.ndarray:
        """For each state, the decay rate of the unmaintained system within its class."""
        generator = np.asarray(self.system.generator)
        paths = reachable(generator > 0)
        labels = np.argmax(paths & paths.T, axis=1)
        rates = -generator.diagonal()
        for label in np.flatnonzero(np.bincount(labels) > 1):
            members = labels == label
            rates[members] = -np.linalg.eigvals(generator[np.ix_(members, members)]).real.max()
        return rates

    @property
    def _decay_from(self) -> np.ndarray:
        paths = reachable(self.system.generator > 0)
        return np.where(paths, self._class_rates[None, :], np.inf).min(axis=1)

    def _is_tied(self, rate: float) -> bool:
        """Whether two classes in a row decay at `rate`. Only unmaintained ones tie in practice."""
        tied = (self.returns & ~self.closed | self.alone) & self._decays_at(rate)
        paths = self.paths | (reachable(self.system.generator > 0) & self.alone[None, :])
        return bool((paths > paths.T)[np.ix_(tied, tied)].any())

    def _decays_at(self, rate: float) -> np.ndarray:
        return abs(self._class_rates - rate) <= 1e-4 * rate

    def _has_density(self, states: np.ndarray) -> bool:
        pairs = self.finds[states].any(axis=0)[:, None] & self.pairs & states[None, :]
        return bool(self.inspection[2][states].any() or self.maintenance[2][pairs].any())


@jax.jit
def _describe(tables: tuple[tuple[Law, ...], ...], time: jax.Array) -> list[jax.Array]:
    def describe(law: Law) -> jax.Array:
        spread = sum(weight for weight, part in law.parts() if not isinstance(part, Fixed))
        return jnp.array([law.tail_rate(), jnp.log(law.survival(time)), spread], dtype=float)

    def table(laws: tuple[Law, ...]) -> jax.Array:
        return jax.vmap(lambda at: describe(select(laws, at)), out_axes=1)(jnp.arange(len(laws)))

    return [table(laws) for laws in tables]


def _theorem_4(system: System) -> dict[str, Finding]:
    degraded, states = system.restart.shape
    good = states - degraded
    alive, failed = _unmaintained_curves(np.asarray(system.generator))
    restart = np.asarray(system.restart / system.restart.sum(axis=1, keepdims=True))

    def harms(after: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Where the laws `after` are at some time less reliable, judged on both tails."""
        slack = 1 + 1e-9
        worse = slack * (after @ alive) + 1e-100 < before @ alive
        return (worse | (after @ failed > slack * (before @ failed) + 1e-15)).any(axis=1)

    identity = np.eye(states)
    harmed = good + np.flatnonzero(harms(restart, identity[good:]))
    unordered = np.flatnonzero(harms(identity[:-1], identity[1:]))
    worsened = good + np.flatnonzero(np.triu(restart, good + 1).any(axis=1))

    def finding(faults: np.ndarray, holds: str, fails: str) -> Finding:
        return Finding(False, fails.format(faults[0])) if faults.size else Finding(True, holds)

    return {
        "(5)": finding(
            harmed,
            "no maintenance lowers the reliability",
            "maintenance in state {} lowers the reliability",
        ),
        "(6)": finding(
            unordered, "states are ranked by reliability", "state {} is less reliable than the next"
        ),
        "(7)": finding(
            worsened, "no restart is in a later state", "state {} may restart in a later one"
        ),
    }


def _unmaintained_curves(generator: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R^ini and 1 − R^ini from each state, at four times an octave, until failure is certain."""
    states = len(generator)
    full = np.pad(np.column_stack([generator, failure_rates(generator)]), ((0, 1), (0, 0)))
    step = np.maximum(expm(full / (-64 * generator.min())), 0.0)
    ends = np.column_stack([np.arange(states + 1) < states, np.arange(states + 1) == states])
    curves = [ends.astype(float)]
    while curves[-1][:states, 0].max() > 1e-30 and len(curves) < 600:
        for _ in range(4):
            curves.append(step @ curves[-1])
        step = step @ step
        # Products of subnormal numbers are slow.
        step = np.where(step > 1e-150, step, 0.0) / step.sum(axis=1, keepdims=True)
    alive, failed = np.transpose(curves)[:, :states]
    return alive, failed


def _listed(flags: np.ndarray) -> str:
    states = np.flatnonzero(flags)
    if len(states) > 3 and states[-1] - states[0] == len(states) - 1:
        return f"{states[0]} to {states[-1]}"
    return ", ".join(map(str, states))
