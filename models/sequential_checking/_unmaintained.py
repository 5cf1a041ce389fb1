"""The long run of the system left alone.

Seen at the jumps of a Poisson clock of rate Λ, it is a kernel with one atom: the matrix
I + Q / Λ, a unit of time later. If that decays at the rate b, the system does at Λ (1 − e^(−b)).
"""

import jax
import jax.numpy as jnp

from renewal import Grid
from renewal.kernels import Atom, Flow, Kernel, LongRun, linear_solve, reachable
from renewal.models.sequential_checking._chain import failure_rates

_SQUARINGS = 40
_BESIDE = 1e-9


class _Jumps(Kernel):
    moves: jax.Array
    failures: jax.Array

    @property
    def size(self) -> int:
        return len(self.moves)

    def terms(self, node: jax.Array) -> list[Atom]:
        return [Atom(1.0, Flow(self.moves[node], self.failures[node]))]


def mean_life(generator: jax.Array, start: jax.Array, grid: Grid) -> jax.Array:
    """The mean time to failure."""
    clock = _clock(generator)
    jumps = _Jumps(jnp.eye(len(generator)) + generator / clock, failure_rates(generator) / clock)
    return LongRun.of(jumps, grid, start).time_to_failure() / clock


def decay_rate(generator: jax.Array, start: jax.Array, grid: Grid) -> jax.Array:
    """β^ini: the least decay rate among the classes of states that the start can reach.

    One class has a simple root, even where the generator has none, as in a chain of equal rates.
    """
    paths = reachable(generator > 0)
    within = generator * (paths & paths.T)
    leaving = failure_rates(generator) + jnp.sum(generator - within, axis=1)
    clock = _clock(generator)
    jumps = _Jumps(jnp.eye(len(generator)) + within / clock, leaving / clock)
    slowest = _slowest(jax.lax.stop_gradient(within), paths[start])
    rate = -clock * jnp.expm1(-LongRun.of(jumps, grid, slowest).decay().rate)
    # A rate of 0 that would close a circle through that class has a slope too. Just beside the
    # root, the resolvent is the product of the two eigenvectors, which gives it.
    still, shift = jax.lax.stop_gradient((generator, rate * (1 - _BESIDE)))
    unit = jnp.eye(len(still))
    resolvent = linear_solve(still * paths[start][:, None] + shift * unit, unit)
    slopes = jnp.nan_to_num(-resolvent.T / jnp.trace(resolvent))
    return rate + jnp.sum(jnp.where(paths.T & ~paths, slopes, 0.0) * (generator - still))


def _clock(generator: jax.Array) -> jax.Array:
    return jax.lax.stop_gradient(-2 * generator.min())


def _slowest(within: jax.Array, allowed: jax.Array) -> jax.Array:
    """A state of the class that dominates high powers of the matrix of mean sojourn times."""
    # The nudge keeps a class that fails once in 1e16 jumps from being singular.
    nudged = within + 1e-14 * jnp.diag(within.diagonal())
    sojourns = abs(linear_solve(nudged, jnp.eye(len(within)))) * allowed[:, None]

    def square(_: int, matrix: jax.Array) -> jax.Array:
        matrix /= matrix.max()
        return matrix @ matrix

    return jnp.argmax(jax.lax.fori_loop(0, _SQUARINGS, square, sojourns).sum(axis=1))
