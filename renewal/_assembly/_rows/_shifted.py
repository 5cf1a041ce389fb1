"""Values at a time, where the wait τ(x) for an inspection depends on the wear x.

V(x, t) then jumps along t = τ(x), which no mesh can follow. So renewals are counted at the end of
the wait instead. Extend G, the flow during the wait, smoothly beyond it and put

    V(x, t) = G(x, t) + 1{t ≥ τ(x)} W(x, t − τ(x)),
    W(x, u) = r(x) − G(x, τ(x) + u) + ∫ m(x, dy) G(y, u) + ∫ m(x, dy) W(y, u − τ(y)),

where the inspection pays r and lands by m. The last term has a density in time wherever τ varies
with y, and an atom wherever it does not. The solver takes both as they are.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from renewal._assembly._rows._kernel import ProcessKernel
from renewal._events._form import probed, space_of
from renewal.blocks._account import Account
from renewal.blocks._inspection import Band, WearInspection
from renewal.blocks._outcomes import at
from renewal.kernels import Atom, Density, Flow, Kernel, Mesh
from renewal.kernels._quadrature import snapped

# G is extended to twice the longest wait, and faded out with this many smooth derivatives.
_SMOOTHNESS = 7
_TIME_PANELS = 8


class Shifted(Kernel):
    """W at the nodes of a kernel that is one inspection block, and then V at its start.

    `rates` discounts each node, where the solver's own factors would count the wrong wait.
    """

    inner: ProcessKernel
    rates: jax.Array
    waits: jax.Array
    endings: Flow
    times: Mesh
    during: Flow

    def __init__(self, inner: ProcessKernel, rate: Any = 0.0) -> None:
        self.inner, self.rates = inner, jnp.broadcast_to(rate, inner.size)
        nodes = jnp.arange(inner.size)
        self.waits = jax.vmap(lambda node: jnp.asarray(self._block(node).after, float))(nodes)
        longest = jax.lax.stop_gradient(jnp.max(self.waits))
        self.times = Mesh(longest * np.linspace(0, 2, _TIME_PANELS + 1), inner.grid.order + 3)

        def tabulated(node: jax.Array) -> tuple[Flow, Flow]:
            block, account, rate = self._block(node), inner.account(node), self.rates[node]

            def during(time: jax.Array) -> Flow:
                faded = jnp.exp(-rate * time) * _fading(time / longest - 1)
                return block._waiting(account).flow(time).scaled(faded)

            ending = block._ending(account).scaled(jnp.exp(-rate * block.after))
            return ending, jax.vmap(during)(self.times.nodes)

        self.endings, self.during = jax.vmap(tabulated)(nodes)

    @property
    def size(self) -> int:
        return self.inner.size + 1

    @property
    def start(self) -> int:
        """The node of V at the start."""
        return self.inner.size

    def entered(self) -> np.ndarray:
        return np.append(self.inner.entered(), False)

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        is_due = node < self.start
        own = jnp.where(is_due, node, self.inner.start)
        ending = jax.tree.map(lambda part: part[own] * is_due, self.endings)
        first = np.eye(self.inner.size)[self.inner.start] * ~is_due
        next_wait = jax.tree.map(lambda table: (ending.move + first) @ table, self.during)
        last_wait = jax.tree.map(lambda table: -1.0 * is_due * table[own], self.during)

        def during(time: jax.Array) -> Flow:
            now, beyond = self.times.weights(time), self.times.weights(time + self.waits[own])
            return jax.tree.map(lambda one, other: now @ one + beyond @ other, next_wait, last_wait)

        end = self.times.edges[-1]
        weight = is_due * jnp.exp(-self.rates[own] * self.waits[own])
        return [
            Atom(0.0, ending._replace(move=None)),
            Atom(self.waits[own] * ~is_due, Flow(jnp.append(first, 0.0))),
            Density(during, end, knots=self.times.edges[1:-1]),
            *self._onward(self._block(own), self.inner.account(own), weight),
        ]

    def _block(self, node: jax.Array) -> Any:
        return self.inner.parts(node, self.inner.account(node).to)[0]

    def _wait_at(self, y: jax.Array) -> jax.Array:
        return jnp.asarray(probed(self.inner.process, y, 0)[0].after, float)

    def _onward(
        self, block: WearInspection, account: Account, weight: jax.Array
    ) -> Iterator[Atom | Density]:
        """The last term of W, by outcome and by the pieces on which τ is smooth."""

        def moved(tally: Any, lost: Any = None) -> Flow:
            move = account.ending(block.running, block.after, tally, lost).move
            return Flow(jnp.append(weight * move, 0.0))

        for outcome in [] if account.stopped else block._of_kind("failed"):
            masses = [block._tails(block.after)[1]]
            masses += [] if account.square is None else [block._lost(account, block.after)]
            tallies = (account.tally(outcome, jnp.zeros(1), block.weight * m[None]) for m in masses)
            yield Atom(self._wait_at(jnp.asarray(outcome.then, float)), moved(*tallies))
        (states,) = space_of(self.inner.process).parts
        kinks = jnp.hstack([jnp.ravel(jnp.asarray(states.kinks, float)), *self.inner.breaks[0][:2]])
        for band in block._bands():
            low, high = block._possible(*block._span(band))
            bottom, top = _landing(block, band, jnp.array([low, high]))
            shares = jnp.sort((kinks - bottom) / jnp.where(top == bottom, 1.0, top - bottom))
            shares = jnp.where(shares <= 0, 0.0, jnp.where(shares >= 1, 1.0, shares))
            edges = jnp.hstack([low, low + (high - low) * shares, high])
            if len(breaks := band.outcome.breaks[: self.inner.grid.breaks.cuts]):
                cuts = (breaks - block.x).clip(low, high)
                edges = jnp.sort(jnp.append(snapped(edges, cuts, block.x), cuts))
            for piece in range(len(edges) - 1):
                yield from self._piece(block, account, band, edges[piece], edges[piece + 1], moved)

    def _piece(
        self, block: WearInspection, account: Account, band: Band, low: Any, high: Any, moved: Any
    ) -> Iterator[Atom | Density]:
        def clock(past: jax.Array) -> jax.Array:
            return self._wait_at(_landing(block, band, (low + past)[None])[0])

        first, last = clock(0.01 * (high - low)), clock(0.99 * (high - low))
        is_flat = abs(last - first) <= 1e-12 * first
        gains, mass = block._gains(account, band, low, high)
        mass *= is_flat
        # The mean of equal waits, so that a derivative sees them part.
        total = jnp.where(mass.sum() > 1e-100, mass.sum(), 1.0)
        wait = first + mass @ (jax.vmap(clock)(gains - low) - first) / total
        yield Atom(wait * is_flat, moved(account.tally(band.outcome, block.x + gains, mass)))

        def flow(past: jax.Array) -> Flow:
            found = (block.x + low + past)[None]
            density = block._density(low + past)
            density *= block.weight * ~is_flat * block._read_in(band, found)
            return moved(account.tally(band.outcome, found, density * jnp.ones(1)))

        knots = block._gain_knots() - low
        yield Density(flow, high - low, knots=knots, singular=True, clock=clock)


def _landing(block: WearInspection, band: Band, gains: jax.Array) -> jax.Array:
    return jnp.broadcast_to(at(band.outcome.then, block.x + gains), gains.shape)


def _fading(share: jax.Array) -> jax.Array:
    """1 up to the share 0 and 0 from 1 on, as the tail of a binomial law."""
    share, count = jnp.clip(share, 0.0, 1.0), 2 * _SMOOTHNESS + 1
    terms = (
        scipy.special.comb(count, k) * share**k * (1 - share) ** (count - k)
        for k in range(_SMOOTHNESS + 1)
    )
    return sum(terms, jnp.zeros(()))
