"""Money over time, for any kernel: an amount paid at the time s is worth e^(−δs).

Up to a time, that is the same renewal equation with each flow multiplied by e^(−δs). For ever, the
present value V grows like 1 / δ. So it is written g / δ + h, with h = 0 at the start, and

    h(x) + g E[a(T)] = E[discounted reward] + E[e^(−δT) h(Y)],       a(T) = (1 − e^(−δT)) / δ.

This keeps its digits as δ tends to 0, where it becomes Poisson's equation and g the long-run rate.
"""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal._results._declared import Quantity
from renewal.kernels import Atom, Density, Flow, Kernel, reachable
from renewal.kernels._grid import Grid
from renewal.kernels._methods._linear import linear_solve
from renewal.kernels._methods._sampling import is_endless, sample_kernel, survey
from renewal.kernels._quadrature import gauss, rule, rule_edges

__all__ = [
    "QUANTITIES",
    "Forever",
    "annuity",
    "discounted",
    "equivalent_rates",
    "notes",
    "present_value",
]

QUANTITIES = tuple(
    Quantity(name, meaning, timed=question == "discounted", question=question, equation="cost")
    for name, meaning, question in (
        ("discounted_cost", "with a `discount_rate`, the cost up to `time`", "discounted"),
        ("present_cost", "with a `discount_rate`, the cost for ever", "present"),
        ("equivalent_cost_rate", "`discount_rate` times `present_cost`", "equivalent"),
    )
)
# Times at which the discount factor has fallen by these powers of e.
_FOLDS = np.array([2.0, 6.0, 14.0, 30.0])
# A first cycle that keeps less than e^−3, or 5 %, of its cost suggests a rate in per cent.
_SUSPECT_FOLDS = 3.0


def annuity(rate: Any, time: Any) -> jax.Array:
    """(1 − e^(−rate × time)) / rate, the value of 1 per unit of time, also at and near rate 0."""
    folds = rate * time
    is_small = abs(folds) < 1e-4
    series = time * (1 - folds / 2 + folds**2 / 6 - folds**3 / 24)
    return jnp.where(is_small, series, -jnp.expm1(-folds) / jnp.where(is_small, 1.0, rate))


def present_value(equivalent_rate: Any, rate: Any) -> jax.Array:
    """The value of paying a rate for ever. Without discounting it is infinite, unless it is 0."""
    unbounded = jnp.where(equivalent_rate == 0, 0.0, jnp.sign(equivalent_rate) * jnp.inf)
    value = equivalent_rate / jnp.where(rate > 0, rate, 1.0)
    return jnp.where(rate > 0, value, jax.lax.stop_gradient(unbounded))


def notes(rate: Any, cycle: Any) -> list[str]:
    """Remarks on a discount rate, for a model whose first cycle lasts about this long."""
    if rate is None:
        return []
    if rate == 0:
        return ["present_cost is infinite at discount_rate = 0; equivalent_cost_rate is cost_rate"]
    if rate * cycle < _SUSPECT_FOLDS:
        return []
    return [
        f"discount_rate = {rate:g} leaves {np.exp(-rate * cycle):.1g} of a cost after the first "
        f"cycle, of about {cycle:.3g}. It is a rate per unit of time: 5 % is 0.05"
    ]


def discounted(
    kernel: Kernel, grid: Grid, rate: Any, *, names: Collection[str] | None = None
) -> Kernel:
    """The kernel whose rewards up to a time are discounted. `rate` may have an entry per node.

    A name that is both a reward and a source is taken as an amount that accrues, which adds an
    atom. If only some `names` will be solved for, giving them spares the others that treatment.
    """
    rates, wanted = jnp.broadcast_to(rate, kernel.size), None if names is None else frozenset(names)
    return _Discounted(kernel, grid, rates, moves_too=True, names=wanted)


def equivalent_rates(kernel: Kernel, grid: Grid, start: Any, rate: Any) -> dict[str, jax.Array]:
    """For each reward, the rate times its present value from the node `start`, for ever."""
    system = Forever.of(kernel, grid, rate)
    return dict(zip(survey(kernel).names, system.rates(start), strict=True))


class _Discounted(Kernel):
    kernel: Kernel
    grid: Grid
    rates: jax.Array
    moves_too: bool = eqx.field(static=True)
    names: frozenset[str] | None = eqx.field(static=True, default=None)

    @property
    def size(self) -> int:
        return self.kernel.size

    def restart(self) -> jax.Array | None:
        return self.kernel.restart()

    def pace(self, horizon: jax.Array) -> tuple[jax.Array, jax.Array] | None:
        return self.kernel.pace(horizon)

    def groups(self) -> np.ndarray:
        return self.kernel.groups()

    def entered(self) -> np.ndarray:
        return self.kernel.entered()

    def terms(self, node: jax.Array) -> Sequence[Atom | Density]:
        form, rate = survey(self.kernel), self.rates[node]
        accrued = sorted(form.rewarded & form.sourced & (self.names or form.sourced))
        terms: list[Atom | Density] = []
        for term in self.kernel.terms(node):
            if isinstance(term, Atom):
                terms.append(term.mapped(partial(self._at_once, rate)))
                continue
            folds = jax.lax.stop_gradient(_FOLDS / jnp.maximum(rate, 1e-300) - term.start)
            term = term._replace(knots=jnp.append(jnp.asarray(term.knots, float), folds))
            names = [n for n in accrued if n in jax.eval_shape(term.flow, 1.0).source]
            terms.append(term._replace(flow=partial(self._flow, term, rate, names)))
            if names and not is_endless(term):
                interest = self._interest(term, rate, names, term.length)
                terms.append(Atom(term.start + term.length, Flow(reward=interest)))
        return terms

    def _at_once(self, rate: jax.Array, time: Any, flow: Flow) -> Flow:
        return self._shrunk(flow, rate * jnp.where(jnp.isinf(time), 0.0, time))

    def _flow(self, term: Density, rate: jax.Array, accrued: list[str], since: jax.Array) -> Flow:
        time = term.start + (since if term.clock is None else term.clock(since))
        flow = self._shrunk(term.flow(since), rate * time)
        interest = self._interest(term, rate, accrued, since) if accrued else {}
        return flow._replace(source={n: v + interest.get(n, 0.0) for n, v in flow.source.items()})

    def _shrunk(self, flow: Flow, folds: jax.Array) -> Flow:
        shrunk = flow.scaled(jnp.exp(-folds))
        return shrunk if self.moves_too else shrunk._replace(move=flow.move, failure=flow.failure)

    def _interest(self, term: Density, rate: jax.Array, names: list[str], until: Any) -> dict:
        """δ ∫ e^(−δs) G(s) ds, where a source G is the part of a reward that has accrued so far."""

        def by_piece(times: jax.Array, weights: jax.Array) -> jax.Array:
            sources = jax.vmap(jax.vmap(lambda since: term.flow(since).source))(times)
            weights *= rate * jnp.exp(-rate * (term.start + times))
            return jnp.stack([jnp.sum(weights * sources[name], axis=1) for name in names])

        if term.singular or is_endless(term):
            whole = rule(until, term.knots, term.singular, self.grid, jumps=term.jumps)[:2]
            total = by_piece(*whole).sum(axis=1)
        else:
            # The pieces between knots are the same for every `until`, so many reads share them.
            edges = rule_edges(term.length, term.knots, False, self.grid, jumps=term.jumps)[0][:-1]
            count = self.grid.order + 3
            last = jnp.stack([jnp.max(jnp.where(edges < until, edges, 0.0)), until])
            total = by_piece(*gauss(edges, count)) @ (edges[1:] < until).astype(float)
            # One point at a time, so that a read takes no more memory than an undiscounted one.
            points = [part.reshape(count, 1, 1) for part in gauss(last, count)]
            total = jax.lax.scan(
                lambda so_far, at: (so_far + by_piece(*at)[:, 0], None), total, points
            )[0]
        return dict(zip(names, total, strict=True))


class Forever(NamedTuple):
    """The equations for g and h, by node: discounted moves, E[a(T)], and discounted rewards."""

    move: jax.Array
    length: jax.Array
    rewards: jax.Array
    leads: jax.Array
    rate: Any

    @classmethod
    def of(cls, kernel: Kernel, grid: Grid, rate: Any) -> "Forever":
        """Integrate a kernel."""
        size, rates = kernel.size, jnp.broadcast_to(rate, kernel.size)
        total, length = jnp.zeros((size, size + 1)), jnp.zeros(size)
        rewards = jnp.zeros((size, len(survey(kernel).names)))
        for sample in sample_kernel(_Discounted(kernel, grid, rates, moves_too=False), grid):
            if sample.move is not None:
                factors = jnp.exp(-rate * sample.time)[:, None, :]
                total += sample.on_nodes(factors @ sample.move)[:, 0]
                length += jnp.sum(annuity(rate, sample.time) * sample.ending(), axis=1)
            if sample.reward is not None:
                rewards += jnp.sum(sample.reward, axis=1)
        move, failure = total[:, :-1], total[:, -1]
        if (restart := kernel.restart()) is not None:
            move += jnp.outer(failure, restart)
        elif survey(kernel).can_fail:
            # After the end, nothing is paid for the rest of time.
            rate = jnp.where(rate > 0, rate, 1e-200)
            length += failure / rate
        groups = kernel.groups()
        member = np.eye(groups.max() + 1, dtype=np.float32)[groups]
        links = member.T @ (move != 0).astype(np.float32) @ member > 0
        return cls(move, length, rewards, reachable(links)[groups][:, groups], rate)

    def rates(self, start: Any) -> jax.Array:
        """δV at the start, for each reward.

        Each closed class has a g of its own, so that a start which can end in several keeps its
        digits as δ tends to 0. The other nodes then follow from δV = δ reward + move δV.
        """
        start, nodes = jnp.asarray(start).astype(int), np.arange(len(self.move))
        keep, matrix, unit = self.leads[start], self._leaving(), np.eye(len(nodes))
        closed = keep & jnp.all(~self.leads | self.leads.T, axis=1)
        head = jnp.where(self.leads[:, start], start, jnp.argmax(self.leads, axis=1))
        within = jnp.where(head[:, None] == nodes[None, :], self.length[:, None], matrix)
        found = linear_solve(
            jnp.where(closed[:, None], within, unit), self.rewards * closed[:, None]
        )
        settled = found[head] + self.rate * found * (head != nodes)[:, None]
        passing = (keep & ~closed)[:, None]
        known = jnp.where(passing, self.rate * self.rewards, settled * closed[:, None])
        # Rows of one size, or pivoting would round away a node that is all but never left.
        scale = jax.lax.stop_gradient(jnp.where(passing, jnp.diag(matrix)[:, None], 1.0))
        return linear_solve(jnp.where(passing, matrix, unit) / scale, known / scale)[start]

    def solve(self, start: Any) -> tuple[jax.Array, jax.Array]:
        """g for each reward, and h by node and reward. Nodes out of reach are left at 0."""
        start = jnp.asarray(start).astype(int)
        keep, matrix = self.leads[start], self._leaving()
        matrix = jnp.where(keep[:, None], matrix.at[:, start].set(self.length), np.eye(len(keep)))
        solved = linear_solve(matrix, self.rewards * keep[:, None])
        return solved[start], solved.at[start].set(0.0)

    def _leaving(self) -> jax.Array:
        """I − move, with the diagonal taken from what leaves, which involves no subtraction."""
        others = self.move * ~np.eye(len(self.move), dtype=bool)
        return jnp.diag(others.sum(axis=1) + self.rate * self.length) - others
