"""Follow the paths that consist of atoms alone.

Their expected visits solve the discrete renewal equation U[k] = δ[k] + Σₗ U[k − l] q[l], on a
lattice of equal intervals in time, called ticks.

These paths make the solution jump, which no polynomial can follow. If the atoms' times are
multiples of one tick, the lattice is exact. Otherwise each tick also carries how late its visits
truly are, so it is still exact until two different times meet in one tick, and of second
order in their distance after that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal.kernels._methods._linear import linear_solve
from renewal.kernels._methods._planning import common_step, is_divisor


class Visits(NamedTuple):
    """Arrays of shape (ticks, nodes): expected visits, their mean time, and weight × variance."""

    weight: jax.Array
    time: jax.Array
    spread: jax.Array


def visits(
    times: jax.Array, moves: jax.Array, start: jax.Array, horizon: jax.Array, ticks: int
) -> Visits:
    """Visits from `start`, for atoms at `times` (atoms, n) with weights `moves` (atoms, n, n)."""
    size = times.shape[1]
    used = jnp.any(moves != 0, axis=2)
    tick = _tick(jnp.where(used, times, 0.0).ravel(), horizon, ticks)
    lags = jnp.floor(times / tick + 1e-9).astype(int)
    late = times - lags * tick
    last = jnp.floor(horizon / tick + 1e-9).astype(int).clip(max=ticks)
    node = np.arange(size)[None, :]
    reached = (jnp.arange(ticks + 1) <= last)[:, None]
    at_once = jnp.sum(moves * (lags == 0)[..., None], axis=0)
    instant = linear_solve(np.eye(size) - at_once, np.eye(size))

    def departures(array: jax.Array, at: jax.Array) -> jax.Array:
        """What left each node by each atom, to arrive at the ticks `at`."""
        origin = at - lags
        return jnp.where(origin >= 0, array[origin.clip(0), node], 0.0)

    def arrivals(array: jax.Array, factor: jax.Array) -> jax.Array:
        left = jax.vmap(lambda at: departures(array, at) * factor)(jnp.arange(ticks + 1))
        return jnp.einsum("kai,aij->kj", left, moves) * reached

    def forward(_: object, given: jax.Array) -> jax.Array:
        def step(at: jax.Array, array: jax.Array) -> jax.Array:
            inflow = jnp.einsum("ai,aij->j", departures(array, at) * (lags > 0), moves)
            return array.at[at].set((given[at] + inflow) @ instant)

        return jax.lax.fori_loop(0, last + 1, step, given)

    def backward(_: object, given: jax.Array) -> jax.Array:
        def step(done: jax.Array, array: jax.Array) -> jax.Array:
            at = last - done
            value = instant @ array[at]
            passed = jnp.where((lags > 0) & (lags <= at), moves @ value, 0.0)
            return array.at[at].set(value).at[(at - lags).clip(0), node].add(passed)

        return jax.lax.fori_loop(0, last + 1, step, given)

    def moment(
        lower: tuple[jax.Array, jax.Array], power: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        """Moments 0, 1 and 2 of the lateness, each driven by the ones below it."""
        given = jnp.zeros((ticks + 1, size)).at[0, start].set(1.0 * (power == 0))
        given += arrivals(lower[0], power * late) + arrivals(lower[1], late**2)
        solved = jax.lax.custom_linear_solve(
            lambda array: array - arrivals(array, jnp.ones_like(late)), given, forward, backward
        )
        return (solved, lower[0]), solved

    nothing = jnp.zeros((ticks + 1, size))
    weight, first, second = jax.lax.scan(moment, (nothing, nothing), jnp.arange(3.0))[1]
    mean = first / jnp.where(abs(weight) > 1e-100, weight, 1.0)
    return Visits(weight, tick * np.arange(ticks + 1.0)[:, None] + mean, second - mean * first)


def _tick(times: jax.Array, horizon: jax.Array, ticks: int) -> jax.Array:
    """A common divisor of the times, or else the shortest tick that there is room for."""
    step = common_step(times, horizon, ticks, jnp)
    exact = is_divisor(step, jnp.where(times <= horizon, times, 0.0), jnp)
    return step / jnp.where(exact, 1.0, jnp.floor(step * ticks / horizon + 1e-9))
