"""Values at a time: V(i, t) = G(i, t) + Σⱼ ∫ V(j, t − s) q(i; ds, j).

This is the iterated Galerkin method (Sloan, 1976). The Galerkin solution is put into the
right-hand side once more, where its error is nearly orthogonal to the kernel. That doubles the
order, and a singularity away from t costs no accuracy. Sources, and paths that consist of atoms
alone, are not projected at all.
"""

import dataclasses
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from renewal.kernels._grid import Grid
from renewal.kernels._methods._galerkin import Atoms, Projection, assemble
from renewal.kernels._methods._lattice import Visits, visits
from renewal.kernels._methods._moments import cell_moments, rows_of, source_at, time_left
from renewal.kernels._methods._planning import BAND_STEPS, CLEAR_STEPS, tick_count
from renewal.kernels._methods._sampling import SAME_INSTANT, Layout, is_endless, survey
from renewal.kernels._quadrature import legendre
from renewal.kernels._terms import Atom, Density, Kernel

# With so few nodes a step is mostly overhead, which bands share if they are marched together.
_FEW_NODES = 4
# Up to this many visits of the lattice in all, the times of a list are read at once.
_FEW_VISITS = 30_000


def transient(
    kernel: Kernel,
    grid: Grid,
    time: ArrayLike,
    start: ArrayLike,
    *,
    until_failure: Collection[str] = (),
    iterate: bool = True,
    names: Collection[str] | None = None,
) -> dict[str, jax.Array]:
    """V(start, time) for each name in the kernel's rewards and sources.

    Parameters
    ----------
    time
        One time or a vector; one march serves all times within each of `Grid.bands`.
    start
        The index of a node, or a vector of them, which then come first in each result.
    until_failure
        The equations that stop at the first failure. The others go on from `Kernel.restart`.
    iterate
        If False, the polynomials are read as they are. That has half the order and needs V to be
        smooth near each time, but a further time then costs next to nothing.
    names
        The equations to solve. The default is all.
    """
    time, start = jnp.asarray(time, float), jnp.asarray(start).astype(int)
    names = [name for name in survey(kernel).names if names is None or name in names]
    if not names:
        return {}
    restarts = kernel.restart() is not None
    resumes = np.array([restarts and name not in until_failure for name in names])
    layout = Layout(kernel.size, names)
    has_source = not survey(kernel).sourced.isdisjoint(names)
    source = partial(source_at, kernel, layout) if has_source else lambda *_: 0.0
    solve = partial(_solve, kernel, layout, source, resumes, start, iterate)
    is_banded = time.ndim and grid.bands > 1 and grid.steps
    values = _in_bands(solve, grid, time, kernel.size) if is_banded else solve(grid, time)
    values = jnp.moveaxis(values, time.ndim, 0) if start.ndim else values
    return dict(zip(names, jnp.unstack(values, axis=-1), strict=True))


def _in_bands(solve: Callable, grid: Grid, time: jax.Array, nodes: int) -> jax.Array:
    """Solve again, with shorter steps, for the times that lie within the first few steps."""
    short = dataclasses.replace(grid, steps=BAND_STEPS, lags=BAND_STEPS, paced=False)
    times, band = [time], jnp.zeros(len(time), int)
    for steps in [grid.steps] + [BAND_STEPS] * (grid.bands - 2):
        is_early = (times[-1] > 0) & (times[-1] < jnp.max(times[-1]) * CLEAR_STEPS / steps)
        times.append(jnp.where(is_early, time, 0.0))
        band += is_early
    # Where the grids are alike, one trace serves all bands.
    first = [] if grid == short else [solve(grid, times.pop(0))[None]]
    on_short, stacked = partial(solve, short), jnp.stack(times)
    rest = jax.vmap(on_short)(stacked) if nodes <= _FEW_NODES else jax.lax.map(on_short, stacked)
    return jnp.concatenate([*first, rest])[band, np.arange(len(time))]


def _solve(
    kernel: Kernel,
    layout: Layout,
    source: Callable,
    resumes: np.ndarray,
    start: jax.Array,
    iterate: bool,
    grid: Grid,
    time: jax.Array,
) -> jax.Array:
    """The values from one march, by time, start and equation."""
    horizon = jnp.where(jnp.max(time) > 0, jnp.max(time), 1.0)
    form, solved = survey(kernel), None
    atoms = _atoms(kernel, layout, len(resumes), horizon) if form.has_atoms else None
    followed = atoms if kernel.begins_with_atoms() else None
    if atoms is not None and followed is None:
        # The grid was planned for a start that no atom leaves.
        sound = jnp.where(jnp.any(atoms.move[:, start] != 0), jnp.nan, 1.0)
        atoms = atoms._replace(reward=sound * atoms.reward)
    if form.has_densities:
        # The transposed march has a right-hand side for each time, in place of each equation.
        is_list = time.ndim > 0
        is_transposed = iterate and followed is None and not start.ndim
        is_transposed &= not is_list or 2 * len(time) < len(resumes)
        if is_transposed and not is_list and form.is_regular:
            system = assemble(kernel, grid, horizon, layout, atoms, resumes, time)
            moves = Layout(kernel.size, ())
            weights, _ = _first_transition(kernel, grid, moves, system.step, start, time)
            return system.weighted(weights) + system.own[start]
        system = assemble(kernel, grid, horizon, layout, atoms, resumes)

        def backwards(time: jax.Array) -> jax.Array:
            weights, earned = _first_transition(kernel, grid, layout, system.step, start, time)
            if is_list:
                back = np.arange(system.steps) - system.used + 1 + _step_before(time, system.step)
                inside = ((back >= 0) & (back < len(weights)))[:, None, None]
                weights = jnp.where(inside, weights[back.clip(0, len(weights) - 1)], 0.0)
            return system.weighted(weights) + earned + source(grid, horizon, start, time)

        if is_transposed:
            return jax.vmap(backwards)(time) if is_list else backwards(time)
        solved = system.solve(followed)
    read = partial(
        _read, kernel, layout, source, resumes, iterate, grid, horizon, followed, solved, time
    )
    return jnp.moveaxis(jax.lax.map(read, start), 0, time.ndim) if start.ndim else read(start)


def _read(
    kernel: Kernel,
    layout: Layout,
    source: Callable,
    resumes: np.ndarray,
    iterate: bool,
    grid: Grid,
    horizon: jax.Array,
    atoms: Atoms | None,
    solved: Projection | None,
    time: jax.Array,
    start: jax.Array,
) -> jax.Array:
    """The values from one start: its first transition, and the paths of atoms."""
    restart = kernel.restart()
    paths = {}
    if atoms is not None:
        for resume in set(resumes):
            moves = atoms.move[..., :-1]
            if resume and restart is not None:
                moves += atoms.move[..., -1:] * restart[None, None, :]
            paths[resume] = visits(atoms.time, moves, start, horizon, tick_count(grid))

    def value(time: jax.Array) -> jax.Array:
        total = jnp.zeros(len(resumes))
        if solved is not None and iterate:
            weights, earned = _first_transition(kernel, grid, layout, solved.step, start, time)
            total += earned
            if solved.values is not None:
                back = _step_before(time, solved.step) - np.arange(len(weights))
                total += jnp.einsum("kjb,kjbe->e", weights, solved.values[back.clip(0)])
        elif solved is not None:
            total += _read_smooth(solved, start, time)
        if atoms is None:
            return total + source(grid, horizon, start, time)
        if solved is not None:
            total -= _read_smooth(solved, start, time)

        def on_arrival(node: jax.Array, left: jax.Array) -> jax.Array:
            due = left >= atoms.time[:, node] - SAME_INSTANT * horizon
            gained = due.astype(float) @ atoms.reward[:, node]
            gained += source(grid, horizon, node, left)
            return gained if solved is None else gained + _read_smooth(solved, node, left)

        for resume, found in paths.items():
            total += (resumes == resume) * _sum_over(found, on_arrival, time)
        return total

    # Sequential in batches, so that many times take no more memory than a few.
    batch: int | None = 32 if iterate else 4096
    if atoms is not None:
        batch = time.size if time.size * tick_count(grid) * kernel.size <= _FEW_VISITS else None
    return jax.lax.map(value, time, batch_size=batch) if time.ndim else value(time)


def _atoms(kernel: Kernel, layout: Layout, equations: int, horizon: jax.Array) -> Atoms:
    def row(node: jax.Array) -> Atoms:
        found = []
        for term in kernel.terms(node):
            if isinstance(term, Atom):
                time, (move, reward, _) = layout.of_atom(term)
                move = jnp.zeros((len(time), kernel.size + 1)) if move is None else move
                reward = jnp.zeros((len(time), equations)) if reward is None else reward
                found.append(Atoms(jnp.where(time < 4 * horizon, time, 4 * horizon), move, reward))
        return Atoms(*map(jnp.concatenate, zip(*found, strict=True)))

    return jax.vmap(row, out_axes=1)(jnp.arange(kernel.size))


def _step_before(time: jax.Array, step: jax.Array) -> jax.Array:
    """The step that holds `time`, counting an edge to the step that it ends."""
    return jnp.ceil(time / step - 1e-10).astype(int) - 1


def _first_transition(
    kernel: Kernel, grid: Grid, layout: Layout, step: jax.Array, node: jax.Array, time: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The kernel's densities up to `time`: as weights on the Galerkin solution, and their rewards.

    The weights have shape (lags + 1, nodes + 1, p), from the step that holds `time` backwards.
    """
    cells, earned = grid.scaled(grid.lags) + 1, jnp.zeros(())
    weights = jnp.zeros((cells, grid.polynomials, kernel.size + 1))
    end = (_step_before(time, step) + 1) * step
    for term, moves in zip(kernel.terms(node), survey(kernel).moving, strict=True):
        if not isinstance(term, Density) or is_endless(term) or not (moves or layout.names):
            continue
        part = cell_moments(
            term,
            layout,
            grid,
            offset=end - (time - term.start),
            step=step,
            cells=cells,
            limit=time_left(term, time),
            count=grid.polynomials,
        )
        if part.move is not None:
            weights += part.move[:cells] if term.onto is None else part.move[:cells] @ rows_of(term)
        if part.reward is not None:
            earned += jnp.sum(part.reward[:, 0], axis=0)
    # The solution is met backwards in time, which flips the odd polynomials.
    return weights.swapaxes(1, 2) * (-1.0) ** np.arange(grid.polynomials)[None, None, :], earned


def _read_smooth(solved: Projection, node: jax.Array, time: jax.Array) -> jax.Array:
    steps, _, order, _ = solved.smooth.shape
    index = _step_before(time, solved.step)
    place = jnp.where(index >= 0, time / solved.step - index, 0.0)
    value = legendre(place, order) @ solved.smooth[index.clip(0, steps - 1), node]
    return jnp.where(index >= 0, value, 0.0)


def _sum_over(found: Visits, function: Callable[..., jax.Array], time: jax.Array) -> jax.Array:
    """The expected sum of function(node, time left) over the visits."""
    nodes = jnp.arange(found.weight.shape[1])
    on_all = partial(jax.vmap(jax.vmap(function, (None, 0)), (0, 1), 1), nodes)
    left = time - found.time
    # As a trace with its constants apart, it can be differentiated later, and only if need be.
    traced = jax.make_jaxpr(on_all)(left)
    run = partial(jax.core.eval_jaxpr, traced.jaxpr)
    (values,) = run(traced.consts, left)
    parting = _parting(run, found.spread, *jax.lax.stop_gradient((traced.consts, left, values)))
    return jnp.einsum("kn,kne->e", found.weight, values) + parting


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _parting(
    run: Callable, spread: jax.Array, consts: list, left: jax.Array, values: jax.Array
) -> jax.Array:
    """Zero, with the derivatives of spread × curvature / 2.

    Visits that share a tick part when one atom moves. Only a Hessian sees that, and this way
    plain values neither trace nor compute the curvature.
    """
    # Under `vmap` it must have the batch axes of its derivative, which a constant would lack.
    return jnp.where(False, spread[0, 0] + left[0, 0] + values[0, 0], 0.0)


@_parting.defjvp
def _parting_jvp(run: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    consts, left = jax.lax.stop_gradient(primals[1:3])

    def slope(left: jax.Array) -> jax.Array:
        return jax.jvp(lambda left: run(consts, left)[0], (left,), (jnp.ones_like(left),))[1]

    curvature = jax.jvp(slope, (left,), (jnp.ones_like(left),))[1]
    # At a singular start there is no curvature to speak of, and it would magnify rounding.
    curvature = jnp.where(abs(curvature) < 1e20, curvature, 0.0)
    return _parting(run, *primals), jnp.einsum("kn,kne->e", tangents[0], curvature) / 2
