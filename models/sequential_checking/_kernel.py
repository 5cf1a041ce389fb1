"""The kernel of equations (1) to (3) of Mercier and Roussignol.

Node i < m is "running from state i, with a new inspection interval". The further nodes are
"stopped for maintenance". With them the convolution in (2) is done by the solver:

    R_i(t) = R_i^ini(t) P(S_i > t) + Σ_j ∫ P_s(i, j) R_next(j)(t − s) ρ_i(ds),
    R_stop(k)(t) = P(M_k > t) + Σ_j D(k, j) ∫ R_j(t − s) μ_kj(ds),

where next(j) is j for a good state and stop(j) for a degraded one.

An interval that never ends has no next renewal, and the long run needs one. So it is cut into
pieces by a clock that inspects nothing, on m last nodes, "left alone and now in state i".
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal.kernels import Atom, Density, Flow, Kernel
from renewal.laws import Law, select
from renewal.models.sequential_checking._chain import Chain
from renewal.models.sequential_checking._system import Laws


class Stops(NamedTuple):
    """The maintenance nodes."""

    entry: jax.Array  # the probabilities by (degraded state, stop)
    restart: jax.Array  # by (stop, up-state)
    law: jax.Array  # for each stop, the index of its duration in `laws`
    laws: tuple[Law, ...]

    @classmethod
    def by_state(cls, restart: jax.Array, laws: Laws) -> "Stops":
        """One stop for each degraded state, which draws the restart at its end."""
        return cls(jnp.eye(len(restart)), restart, jnp.asarray(laws.places[:, 0]), laws.laws)

    @classmethod
    def by_pair(cls, restart: jax.Array, laws: Laws, count: int) -> "Stops":
        """One stop for each of `count` entries of `restart`, the positive ones first."""
        pairs = jnp.argsort(restart.ravel() == 0)[:count]
        found, target = jnp.divmod(pairs, restart.shape[1])
        chances = restart.ravel()[pairs] * jnp.where(jnp.sum(restart > 0) > count, jnp.nan, 1.0)
        entry = jax.nn.one_hot(found, len(restart), dtype=float).T * chances[None, :]
        targets = jax.nn.one_hot(target, restart.shape[1], dtype=float)
        return cls(entry, targets, jnp.ravel(laws.places)[pairs], laws.laws)


class Checking(Kernel):
    """The maintained system, up to its first failure.

    With `long_run` its equations are those of the asymptotic results, and else those at a time.
    Nothing that happens after `latest` reaches a result. With `never`, which marks the states
    whose interval is infinite, the last law of `inspection` is that of the clock.
    """

    chain: Chain
    inspection: tuple[Law, ...]
    stops: Stops
    latest: jax.Array
    tail: float = eqx.field(static=True)
    long_run: bool = eqx.field(static=True)
    never: jax.Array | None = None

    @property
    def size(self) -> int:
        return sum(self.stops.restart.shape) + (0 if self.never is None else len(self.never))

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        count, states = self.stops.restart.shape
        alone = node >= states + count
        running = jnp.where((node < states) | alone, 1.0, 0.0)
        state = jnp.where(alone, node - states - count, jnp.minimum(node, states - 1))
        return [
            *self._run(state, running, None if self.never is None else alone | self.never[state]),
            *self._stop(jnp.clip(node - states, 0, count - 1), 1 - running),
        ]

    def _run(
        self, state: jax.Array, weight: jax.Array, alone: jax.Array | None
    ) -> list[Atom | Density]:
        good = self.stops.restart.shape[1] - len(self.stops.entry)

        def inspected(time: jax.Array) -> Flow:
            # The chain's tables need not reach an inspection that comes too late to matter.
            row = weight * self.chain.row(state, jnp.where(time < self.latest, time, self.latest))
            up, failed = row[:-1], row[-1]
            up, unseen = (up, up[:0]) if alone is None else (up * ~alone, up * alone)
            stopped = up[good:] @ self.stops.entry
            move = jnp.concatenate([up[:good], jnp.zeros_like(up[good:]), stopped, unseen])
            counts = {"inspections": up.sum(), "maintenances": up[good:].sum()}
            # A failure is booked when the inspection was due. Nothing follows it, and the time
            # lived is counted apart, so no result depends on the difference.
            return Flow(move, failed, counts if self.long_run else {"failure_probability": failed})

        def waiting(time: jax.Array) -> Flow:
            alive, failed, density = weight * self.chain.outlook(state, time)
            if self.long_run:
                return self._alive(alive)
            failing = {"failure_probability": failed, "density": density}
            return Flow(source={"reliability": alive, **failing})

        # Each rate of the chain has its own time scale, and each gets a knot.
        knots = self.chain.step * 2.0 ** np.arange(len(self.chain.squares))
        last = len(self.inspection) - 1
        law = state if alone is None else jnp.where(alone, last, jnp.minimum(state, last - 1))
        return select(self.inspection, law).terms(inspected, waiting, knots=knots, tail=self.tail)

    def _stop(self, stop: jax.Array, weight: jax.Array) -> list[Atom | Density]:
        onto = jnp.pad(self.stops.restart[stop], (0, self.size - self.stops.restart.shape[1]))[
            None, :
        ]
        done = Flow(move=weight[None])
        law = select(self.stops.laws, self.stops.law[stop])
        return law.terms(lambda _: done, lambda _: self._alive(weight), tail=self.tail, onto=onto)

    def _alive(self, chance: jax.Array) -> Flow:
        lived = {"time_lived": chance} if self.long_run else {}
        return Flow(reward=lived, source={"reliability": chance})
