"""The second moment of the time to failure: an amount that runs at the rate 1 while alive."""

from functools import partial

import jax
import jax.numpy as jnp

from renewal import Grid
from renewal.kernels import Atom, Density, Flow, Kernel, LongRun
from renewal.operators import Square, Squared

_LIVED = "time_lived"


def life_variance(kernel: Kernel, grid: Grid, run: LongRun, start: jax.Array) -> jax.Array:
    """From the kernel of the long run, and its samples. It is infinite where the mean is."""
    means = jax.lax.map(
        lambda node: run.starting_at(node).totals_until_failure()[_LIVED], jnp.arange(kernel.size)
    )
    future = jnp.where(jnp.isinf(means), 0.0, means)
    squared = _SquaredLife(kernel, Square(_LIVED, future=future))
    return LongRun.of(squared, grid, start).totals_until_failure()[_LIVED] - future[start] ** 2


class _SquaredLife(Squared):
    def booked(self, node: jax.Array, square: Square) -> list[Atom | Density]:
        def spread(term: Density, square: Square, since: jax.Array) -> Flow:
            return _squared(square, term.start + since, term.flow(since))

        terms: list[Atom | Density] = []
        for term in self.mean.terms(node):
            if isinstance(term, Atom):
                terms.append(term.mapped(partial(_squared, square)))
            else:
                own = square if term.onto is None else square.on_rows(term.onto)[0]
                terms.append(term._replace(flow=partial(spread, term, own)))
        return terms


def _squared(square: Square, time: jax.Array, flow: Flow) -> Flow:
    found = square.lasting(time, flow.reward.get(_LIVED, 0.0), 0.0, 0.0, steady=1.0)
    if flow.move is not None:
        tally = square.tally([0.0], [0.0], [flow.move])
        found = found.plus(square.ending(time, tally, None, steady=1.0))
    return found._replace(failure=flow.failure)
