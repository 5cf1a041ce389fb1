"""The discontinuous Galerkin solution in time (Brunner and Schötzau, 2006).

On each step k of length h, V(i, ·) is a polynomial with Legendre coefficients E[k, i], for which

    E[k] = G[k] + Σₗ B[l] E[k − l],     B[l][a, b] = ∫∫ P_a(t) P_b(t − s + l) q(h ds) dt.

The blocks B depend on the lag l alone, and follow from the kernel's moments on each step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs._inlining import inlined
from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._methods._march import accumulated, expanded, march, shift_tables
from renewal.kernels._methods._moments import cell_moments, rows_of
from renewal.kernels._methods._planning import common_step, is_factored
from renewal.kernels._methods._sampling import Layout, is_endless, over_nodes, survey
from renewal.kernels._quadrature import legendre
from renewal.kernels._terms import Density, Kernel

# A grid whose lags leave out more of a transition than this gives NaN.
_MAX_LOST_MASS = 1e-12

# Moments (nodes, lags, 2p, columns), and any rows (nodes, columns, nodes + 1) that they weigh.
_Moves = tuple[jax.Array, jax.Array | None]


class Atoms(NamedTuple):
    """All atoms: times (atoms, n), moves (atoms, n, n + 1), rewards (atoms, n, equations)."""

    time: jax.Array
    move: jax.Array
    reward: jax.Array


class Projection(NamedTuple):
    """Legendre coefficients, of shape (steps, nodes, p, equations), on steps of length `step`.

    `values` has the extra node "just failed". `smooth` is the part of V whose first transition
    is not an atom, without the sources; it is continuous in time. Where only atoms move, that is
    all that is needed, and nothing is marched.
    """

    step: jax.Array
    values: Any
    smooth: jax.Array


class System(NamedTuple):
    """The Galerkin equations, in the terms of `march`. `sound` is NaN if the lags were too few.

    `source` and `given` may end before the steps do: their last step then holds for all later ones.
    """

    steps: int
    step: jax.Array
    used: jax.Array
    moments: Any
    onto: jax.Array | None
    source: jax.Array
    given: jax.Array
    restart: Any
    resumes: np.ndarray
    sound: jax.Array
    own: jax.Array  # G by node and equation, at the time that was asked for

    def solve(self, atoms: Atoms | None) -> Projection:
        """March all equations, from every node."""
        held = np.minimum(np.arange(self.steps), len(self.given) - 1)
        if self.moments is None:
            return Projection(self.step, None, (self.given - self.source)[held])
        given = jnp.pad(self.given[held], ((0, 0), (0, 1), (0, 0), (0, 0)))
        values = self.sound * self._march(given, self.resumes)
        smooth = values[:, :-1] - self.source[held]
        if atoms is not None:
            smooth -= _through_atoms(atoms, self.step, values)
        return Projection(self.step, values, smooth)

    def weighted(self, weights: jax.Array) -> jax.Array:
        """The sum of the solution times weights (steps back from the last, nodes + 1, p).

        The transposed march gives it for any number of equations with two right-hand sides at
        most: one for those that resume after a failure, and one for those that stop.
        """
        steps = self.steps
        kinds, kind = np.unique(self.resumes, return_inverse=True)
        weights = jnp.pad(weights[:steps], ((0, max(steps - len(weights), 0)), (0, 0), (0, 0)))
        weights = jnp.repeat(weights[..., None], len(kinds), axis=-1)
        visits = self._march(weights, kinds, transposed=True)
        met, distinct = self.used - 1 - np.arange(steps), len(self.given)
        if distinct < steps:
            meets = met.clip(max=distinct - 1)[None, :] == np.arange(distinct)[:, None]
            visits = jnp.tensordot(meets * 1.0, visits, 1)
        else:
            visits = visits[met % steps]
        totals = jnp.tensordot(visits[:, :-1], self.given, ((0, 1, 2), (0, 1, 2)))
        return self.sound * jnp.sum(totals * (np.arange(len(kinds))[:, None] == kind[None, :]), 0)

    def _march(self, given: jax.Array, resumes: np.ndarray, transposed: bool = False) -> jax.Array:
        kernel = (self.moments, self.onto)
        return march(*kernel, given, self.restart, resumes, self.used, transposed=transposed)


def assemble(
    kernel: Kernel,
    grid: Grid,
    horizon: jax.Array,
    layout: Layout,
    atoms: Atoms | None,
    resumes: np.ndarray,
    time: jax.Array | None = None,
) -> System:
    """Integrate the kernel over the steps up to the horizon, and a regular one up to `time`."""
    steps, lags, order, size = (
        grid.scaled(grid.steps),
        grid.scaled(grid.lags),
        grid.polynomials,
        kernel.size,
    )
    if not lags:
        raise InputError("the grid has no time steps: plan it for a model that has a time")
    step = _step(kernel, atoms, horizon, _allowed_steps(kernel, grid, horizon))
    used = jnp.ceil(horizon / step - 1e-10).astype(int)
    # Once every transition from time 0 has ended, only an endless source still changes.
    changing = steps if survey(kernel).endless else min(steps, lags + 1)

    def row(node: jax.Array) -> tuple[list[_Moves], jax.Array, jax.Array, jax.Array]:
        moves, own = [], jnp.zeros(len(resumes))
        reward = jnp.zeros((lags + 1, order + 1, len(resumes)))
        source = jnp.zeros((changing, order, len(resumes)))
        for term in kernel.terms(node):
            if not isinstance(term, Density):
                continue
            cells, limit = steps if is_endless(term) else lags, used * step - term.start
            part = cell_moments(
                term,
                layout,
                grid,
                offset=term.start,
                step=step,
                cells=cells,
                limit=limit,
                count=2 * order,
                time=time,
            )
            own += part.own
            moves += [] if part.move is None else [(part.move, rows_of(term))]
            reward += 0.0 if part.reward is None else part.reward
            if part.source is not None:
                within = part.source[: min(cells, steps), :order] / step
                source += jnp.pad(within, ((0, changing - len(within)), (0, 0), (0, 0)))
        return moves, reward, source, own

    # A loop would repeat what all nodes share, so it is only for moves that are whole matrices.
    is_dense = survey(kernel).rank >= size
    moves, reward, source, own = (
        over_nodes(row, size) if is_dense else jax.vmap(row)(jnp.arange(size))
    )
    source = source.transpose(1, 0, 2, 3)
    if atoms is not None and not survey(kernel).rank:
        lost = abs(reward[:, lags, 0]) > _MAX_LOST_MASS * abs(reward[:, :, 0]).sum(1).max(0)[None]
        sound = jnp.where(lost.any(), jnp.nan, 1.0)
        given = source + sound * accumulated(reward[:, :lags], changing)
        return System(
            steps, step, used, None, None, source, given, np.zeros(size), resumes, sound, own
        )
    if atoms is not None:
        cell, tests = _place(atoms, step, order)
        inside = (cell.clip(max=lags)[..., None] == np.arange(lags + 1)[None, None, :]) & (
            cell < used
        )[..., None]
        placed = inside[..., None] * tests[:, :, None, :]
        moves.append((placed.transpose(1, 2, 3, 0), atoms.move.swapaxes(0, 1)))
        reward += jnp.einsum("ailc,aij->ilcj", placed[..., : order + 1], atoms.reward)

    move, onto = _joined(moves or [(jnp.zeros((size, lags + 1, 2 * order, size + 1)), None)])
    lost = jnp.max(abs(jnp.sum(expanded(move[:, lags, 0], onto), axis=-1)))
    sound = jnp.where(lost > _MAX_LOST_MASS, jnp.nan, 1.0)
    given = source + accumulated(reward[:, :lags], changing)
    restart = kernel.restart()
    restart = jnp.zeros(size) if restart is None else restart
    move, resumes = move[:, :lags], resumes.astype(float)
    return System(steps, step, used, move, onto, source, given, restart, resumes, sound, own)


@inlined
def _joined(moves: list[_Moves]) -> _Moves:
    """All terms as one, which stays factored if that makes it much smaller."""
    moments, rows = zip(*moves, strict=True)
    rank = sum(part.shape[-1] for part in moments)
    nodes, lags = moments[0].shape[:2]
    is_small = is_factored(nodes, rank, lags - 1)
    if any(one is None for one in rows) or not is_small:
        return sum(map(expanded, moments[1:], rows[1:]), expanded(*moves[0])), None
    return jnp.concatenate(moments, axis=-1), jnp.concatenate(rows, axis=1)


@inlined
def _place(atoms: Atoms, step: jax.Array, order: int) -> tuple[jax.Array, jax.Array]:
    """The step that holds each atom, and the atom's 2p moments in it."""
    cell = jnp.floor(atoms.time / step + 1e-9).astype(int)
    return cell, legendre(atoms.time / step - cell, 2 * order)


def _allowed_steps(kernel: Kernel, grid: Grid, horizon: jax.Array) -> Any:
    """The most steps to take: all that the grid has, or as many as the kernel wants and fit."""
    steps, lags = grid.scaled(grid.steps), grid.scaled(grid.lags)
    if not grid.paced or (pace := kernel.pace(horizon)) is None:
        return steps
    wanted, reach = jax.lax.stop_gradient(pace)
    room = jnp.clip(jax.lax.stop_gradient(lags * horizon / reach), lags, steps)
    return jnp.minimum(wanted * grid.factor, room)


def _step(kernel: Kernel, atoms: Atoms | None, horizon: jax.Array, steps: Any) -> jax.Array:
    """The shortest step that reaches the horizon and puts the kernel's breaks on step edges."""

    def breaks(node: jax.Array) -> jax.Array:
        times: list[Any] = [0.0]
        for term in kernel.terms(node):
            if isinstance(term, Density):
                times += [term.start, *[term.start + term.length] * term.abrupt]
        return jnp.array(times, float)

    entered = np.flatnonzero(kernel.entered())
    times = jax.vmap(breaks)(jnp.asarray(entered)).ravel()
    if atoms is not None:
        used = jnp.any(atoms.move != 0, axis=2) | jnp.any(atoms.reward != 0, axis=2)
        # Steps that do not depend on the flows are shared by kernels that differ only in those.
        used = used if kernel.begins_with_atoms() else jnp.array(True)
        times = jnp.concatenate([times, jnp.where(used, atoms.time, 0.0)[:, entered].ravel()])
    common = common_step(times, horizon, steps, jnp)
    return common / jnp.floor(common * steps / horizon + 1e-9)


def _through_atoms(atoms: Atoms, step: jax.Array, values: jax.Array) -> jax.Array:
    """The projected part of V whose first transition is an atom."""
    steps, _, order, _ = values.shape
    cell, tests = _place(atoms, step, order)
    landed = jnp.einsum("tij,kjbe->tikbe", atoms.move, values)
    landed = landed.at[:, :, :, 0].add(atoms.reward[:, :, None, :])
    total = jnp.zeros(())
    for spill, table in enumerate(shift_tables(order)):
        origin = (np.arange(steps)[None, None, :] - cell[..., None] - spill)[..., None, None]
        delayed = jnp.where(origin >= 0, jnp.take_along_axis(landed, origin.clip(0), axis=2), 0.0)
        total += jnp.einsum("tic,cab,tikbe->kiae", tests, table, delayed)
    return total
