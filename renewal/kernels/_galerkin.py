"""The Galerkin solution: on each time step, the projection of V on Legendre polynomials."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._errors import InputError
from renewal._grid import Grid
from renewal.kernels._march import accumulated, march, shift_tables
from renewal.kernels._planning import common_step
from renewal.kernels._quadrature import legendre
from renewal.kernels._sampling import Columns, cell_moments, is_endless
from renewal.kernels._terms import Density, Flow, Kernel

# A grid whose lags leave out more of a transition than this gives NaN.
_MAX_LOST_MASS = 1e-12


class Atoms(NamedTuple):
    """All atoms: times (atoms, n), moves (atoms, n, n + 1), rewards (atoms, n, equations)."""

    time: jax.Array
    move: jax.Array
    reward: jax.Array


class Projection(NamedTuple):
    """Legendre coefficients, of shape (steps, nodes, p, equations), on steps of length `step`.

    `values` has the extra node "just failed". `smooth` is the part of V whose first transition
    is not an atom, without the sources; it is continuous in time.
    """

    step: jax.Array
    values: jax.Array
    smooth: jax.Array


def project(
    kernel: Kernel,
    grid: Grid,
    horizon: jax.Array,
    layout: Callable[[Flow], Columns],
    atoms: Atoms | None,
    resumes: np.ndarray,
) -> Projection:
    """Assemble the kernel once, and march all equations up to the horizon."""
    steps, lags, order, size = (
        grid.scaled(grid.steps),
        grid.scaled(grid.lags),
        grid.order,
        kernel.size,
    )
    if not lags:
        raise InputError("the grid has no time steps: plan it for a model that has a time")
    step = _step(kernel, atoms, horizon, _allowed_steps(kernel, grid, horizon))
    used = jnp.ceil(horizon / step - 1e-10).astype(int)

    def row(node: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        move = jnp.zeros((lags + 1, 2 * order, size + 1))
        reward = jnp.zeros((lags + 1, 2 * order, len(resumes)))
        source = jnp.zeros((steps, order, len(resumes)))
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
            )
            move += 0.0 if part.move is None else part.move
            reward += 0.0 if part.reward is None else part.reward
            if part.source is not None:
                source = source.at[:cells].add(part.source[:cells, :order] / step)
        return move, reward, source

    move, reward, source = jax.vmap(row)(jnp.arange(size))
    source = source.transpose(1, 0, 2, 3)
    if atoms is not None:
        cell = jnp.floor(atoms.time / step + 1e-9).astype(int)
        tests = legendre(atoms.time / step - cell, 2 * order)
        inside = (cell.clip(max=lags)[..., None] == np.arange(lags + 1)[None, None, :]) & (
            cell < used
        )[..., None]
        placed = inside[..., None] * tests[:, :, None, :]
        move += jnp.einsum("ailc,aij->ilcj", placed, atoms.move)
        reward += jnp.einsum("ailc,aij->ilcj", placed, atoms.reward)

    lost = jnp.max(abs(jnp.sum(move[:, lags, 0], axis=-1)))
    earned = accumulated(reward[:, :lags], steps)
    restart = kernel.restart()
    restart = jnp.zeros(size) if restart is None else restart
    values = march(move[:, :lags], source + earned, restart, resumes.astype(float), used)
    values *= jnp.where(lost > _MAX_LOST_MASS, jnp.nan, 1.0)
    smooth = values[:, :size] - source
    if atoms is not None:
        smooth -= _through_atoms(atoms, cell, tests, values)
    return Projection(step, values, smooth)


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

    times = jax.vmap(breaks)(jnp.arange(kernel.size)).ravel()
    if atoms is not None:
        used = jnp.any(atoms.move != 0, axis=2) | jnp.any(atoms.reward != 0, axis=2)
        times = jnp.concatenate([times, jnp.where(used, atoms.time, 0.0).ravel()])
    common = common_step(times, horizon, steps, jnp)
    return common / jnp.floor(common * steps / horizon + 1e-9)


def _through_atoms(atoms: Atoms, cell: jax.Array, tests: jax.Array, values: jax.Array) -> jax.Array:
    """The projected part of V whose first transition is an atom."""
    steps, _, order, _ = values.shape
    landed = jnp.einsum("tij,kjbe->tikbe", atoms.move, values)
    landed = landed.at[:, :, :, 0].add(atoms.reward[:, :, None, :])
    total = jnp.zeros(())
    for spill, table in enumerate(shift_tables(order)):
        origin = (np.arange(steps)[None, None, :] - cell[..., None] - spill)[..., None, None]
        delayed = jnp.where(origin >= 0, jnp.take_along_axis(landed, origin.clip(0), axis=2), 0.0)
        total += jnp.einsum("tic,cab,tikbe->kiae", tests, table, delayed)
    return total
