"""Long-run values, from linear solves with the kernel's moments. No time grid is involved.

With P = ∫ q(ds), π its stationary law, μ the mean time of a transition and r its mean reward,

    rate = π · r / π · μ,        mean time to failure = (I − P)⁻¹ μ, with P taken without failures.

These are the limit theorems of Markov renewal theory (Çinlar, 1975, chapter 10).
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from renewal.kernels._graph import reachable as closure
from renewal.kernels._grid import Grid
from renewal.kernels._methods._linear import linear_solve
from renewal.kernels._methods._perron import anchored, perron_root, restrict, tilted
from renewal.kernels._methods._sampling import Samples, sample_kernel, survey
from renewal.kernels._terms import Kernel

# A link below this cannot govern the decay before survival has underflowed.
_FAINT = 1e-250


class Decay(NamedTuple):
    """How survival dies out.

    Attributes
    ----------
    rate
        The β at which ∫ e^(βs) q(ds), without failures, has spectral radius 1. It is infinite if
        no state can be returned to.
    right, left
        The Perron vectors of that matrix, 0 where the start cannot reach. They are scaled so
        that ``right[start] = 1`` and ``left · ∫ s e^(βs) q(ds) · right = 1``.
    limits
        The limit of e^(βt) V(start, t) for each source; its mean over a period for a lattice.
    """

    rate: jax.Array
    right: jax.Array
    left: jax.Array
    limits: dict[str, jax.Array]


class LongRun(eqx.Module):
    """The long run of a kernel from one start. Build it with `of`."""

    _samples: list[Samples]
    _restart: jax.Array | None
    _start: jax.Array
    # The chain's matrix without failures, the failures, and the mean time to either.
    _moments: tuple[jax.Array, jax.Array, jax.Array]
    _groups: tuple[int, ...] = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, grid: Grid, start: ArrayLike) -> "LongRun":
        """Sample the kernel on its knots, for a process that begins at the node `start`."""
        groups = tuple(int(group) for group in kernel.groups())
        start = jnp.asarray(start).astype(int)
        samples, names = sample_kernel(kernel, grid), survey(kernel).names
        return cls(samples, kernel.restart(), start, _moments(samples, kernel.size), groups, names)

    def starting_at(self, start: ArrayLike) -> "LongRun":
        """The same samples, for a process that begins at another node."""
        return dataclasses.replace(self, _start=jnp.asarray(start).astype(int))

    def visits(self) -> jax.Array:
        """Renewals per unit of time at each node. All are 0 if the process ends in failure."""
        return self._visits()

    # Under `jit`, a method that several results need is traced once.
    @jax.jit
    def _visits(self) -> jax.Array:
        move, failure, duration = self._moments
        if self._restart is not None:
            move, failure = move + jnp.outer(failure, self._restart), jnp.zeros_like(failure)
        leads = self._leads_to(move)
        reachable = leads[self._start]
        closed = jnp.all(~leads | (leads.T & (failure == 0)[None, :]), axis=1) & reachable
        generator, start = (
            _generator(move, failure),
            jax.nn.one_hot(self._start, len(move), dtype=float),
        )
        # Solved apart from the classes' own laws: in one solve, a class that mixes slowly would
        # leave its probability as a difference of huge numbers.
        passing = linear_solve(restrict(generator, reachable & ~closed).T, start)
        # One balance of each class follows from the others, and gives way to the total. It is that
        # of a busy node, so that rare ones keep their digits.
        ends = leads & closed[None, :]
        busiest = jnp.argmax(jnp.where(ends, jnp.sum(move, axis=0)[None, :], -jnp.inf), axis=1)
        member = jax.nn.one_hot(busiest, len(move), dtype=float) * ends
        heads = jnp.diag(member)
        law = linear_solve(restrict(generator + member, reachable).T, heads)
        cycle = jnp.where(heads > 0, (law * duration) @ member, 1.0)
        return law * (member @ ((passing * closed) @ member / cycle))

    def stationary(self) -> jax.Array:
        """The stationary law of the state at renewals, as weights on the nodes."""
        visits = self.visits()
        return visits / jnp.sum(visits)

    def rates(self) -> dict[str, jax.Array]:
        """Each reward per unit of time."""
        return self._by_name(self.visits() @ self._integral("reward"))

    def averages(self) -> dict[str, jax.Array]:
        """The time average of each equation that has a source and no reward."""
        return self._by_name(self.visits() @ self._integral("source"))

    def time_to_failure(self) -> jax.Array:
        """The mean time to the first failure; infinite if failure is not certain."""
        return self._until_failure()[0]

    def totals_until_failure(self) -> dict[str, jax.Array]:
        """The expected amount of each reward up to the first failure, included."""
        return self._by_name(self._until_failure()[1:])

    def decay(self) -> Decay:
        """The rate at which the probability of no failure falls, with its Perron vectors."""
        move, failure, duration = self._moments
        move = jnp.where(abs(move) > _FAINT, move, move - jax.lax.stop_gradient(move))
        links, leads = _paths(move != 0, self._groups)
        reachable = leads[self._start]
        returns = jnp.any(links & leads.T, axis=1)
        rate, right, left = perron_root(
            [sample for sample in self._samples if sample.move is not None],
            _generator(move, failure),
            failure,
            reachable,
            _anchor(leads, reachable, failure),
            guess=1 / jnp.max(duration * reachable),
            exists=jnp.any(returns & reachable),
        )
        right, left = right / right[self._start], left * right[self._start]
        limits = self._by_name(left @ self._integral("source", jnp.where(jnp.isinf(rate), 0, rate)))
        return Decay(rate, right, left, limits)

    def _by_name(self, values: jax.Array) -> dict[str, jax.Array]:
        return dict(zip(self._names, values, strict=True))

    def _integral(self, part: str, tilt: jax.Array | None = None) -> jax.Array:
        total = jnp.zeros((len(self._groups), len(self._names)))
        for sample in self._samples:
            if (values := getattr(sample, part)) is not None:
                factor = 1.0 if tilt is None else 1 + tilted(sample.time, tilt)[..., None]
                total += jnp.sum(values * factor, axis=1)
        return total

    def _leads_to(self, move: jax.Array) -> jax.Array:
        return _paths(move != 0, self._groups)[1]

    @jax.jit
    def _until_failure(self) -> jax.Array:
        """The time, and then each reward."""
        move, failure, duration = self._moments
        rewards = jnp.column_stack([duration, self._integral("reward")])
        leads = self._leads_to(move)
        certain = jnp.all(jnp.any(leads & (failure > 0)[None, :], axis=1) | ~leads[self._start])
        reachable = leads[self._start] & certain
        generator = _generator(move, failure)
        matrix, unfold = anchored(
            restrict(generator, reachable),
            jnp.where(reachable, failure, 0.0) + ~certain,
            reachable,
            _anchor(leads, leads[self._start], failure),
        )
        totals = jax.vmap(unfold, 1, 1)(linear_solve(matrix, rewards * reachable[:, None]))
        # One more step from the start, whose total may be far below the anchor's.
        onward = move[self._start].at[self._start].set(0.0) @ totals
        leaving = jnp.where(certain, generator[self._start, self._start], 1.0)
        return jnp.where(certain, (rewards[self._start] + onward) / leaving, jnp.inf)


def _moments(samples: list[Samples], size: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    total, duration = jnp.zeros((size, size + 1)), jnp.zeros(size)
    for sample in samples:
        if sample.move is not None:
            total += sample.on_nodes(jnp.sum(sample.move, axis=1, keepdims=True))[:, 0]
            duration += jnp.sum(sample.time * sample.ending(), axis=1)
    return total[:, :-1], total[:, -1], duration


def _generator(move: jax.Array, failure: jax.Array) -> jax.Array:
    """I − move, with the diagonal taken from what leaves, which involves no subtraction."""
    others = move * ~np.eye(len(move), dtype=bool)
    return jnp.diag(jnp.sum(others, axis=1) + failure) - others


@partial(jax.jit, static_argnames="groups")
def _paths(moves: jax.Array, groups: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """Whether the group of node j can be reached from that of i: in one move, and in any number."""
    member = (np.array(groups)[:, None] == np.arange(max(groups) + 1)[None, :]).astype(np.float32)
    links = member.T @ moves.astype(np.float32) @ member > 0
    return member @ links @ member.T > 0, member @ closure(links) @ member.T > 0


def _anchor(leads: jax.Array, reachable: jax.Array, failure: jax.Array) -> jax.Array:
    """A node where the process lingers: reached from the most others, and then the safest."""
    fed = jnp.sum(leads & reachable[:, None], axis=0)
    return jnp.argmin(jnp.where(reachable & (fed == jnp.max(fed)), failure, jnp.inf))
