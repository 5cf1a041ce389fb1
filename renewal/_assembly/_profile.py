"""One coarse look at the kernel of a `Process`: its flaws, its breaks and its time scales."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal._assembly._products import _channels
from renewal._assembly._rows._kernel import ProcessKernel, Sizes, meshes_of
from renewal._events._following import plan_breaks
from renewal._events._form import outline, probed, space_of
from renewal._events._intervals import distinct, features, interval, rough_states
from renewal._events._soundness import (
    MISSING_MASS,
    block_flaws,
    checked_masses,
    landing_flaws,
    mass_flaws,
    total_moves,
)
from renewal._programs import program
from renewal._programs._memo import by_identity
from renewal.kernels import Atom, Density, Kernel
from renewal.kernels._grid import Grid
from renewal.kernels._methods._moments import source_at
from renewal.kernels._methods._sampling import Form, Layout, sample_kernel, survey
from renewal.kernels._methods._tabulated import Tabulated
from renewal.laws._flaws import FlawError, Flaws, named, refuse

# More than the quadrature of blocks loses on the coarse grid of a plan. Their mass is 1 by
# construction, if their parts have no flaw.
_LOST_BY_BLOCKS = 2e-3
# Hand-written terms may lose this much, which no result at the default tolerance shows.
_LOST_MASS = 1e-7
MOST_PANELS, _MOST_GENERATIONS = 64, 6
# A result is small below this share of what a usual transition adds to it, or below the second
# share of the most that any does. Lower shares cost levels for rare events and early times.
SMALL, _RARE = 1e-2, 1e-6
# How often each state is visited is judged from this many transitions.
_FIRST_VISITS = 8


@by_identity
def profile(process: Any) -> dict[str, Any]:
    """What planning and checking need to know of a process, as NumPy arrays."""
    return (_profile_of_rows if outline(process).layout == "rows" else _channels.profile)(process)


def panels_for(grains: Any) -> int:
    """The solution bends on the scale of the root of the wear, in grains."""
    return Grid.round_up(min(max(math.sqrt(np.nan_to_num(abs(grains))) / 1.3, 3), MOST_PANELS))


def _profile_of_rows(process: Any) -> dict[str, Any]:
    room = plan_breaks(process)
    grid = Grid(level=1 if outline(process).only_blocks else 3, breaks=room)
    if outline(process).has_alarm:
        # Its rules are shared among the states, and too coarse unless they follow the wear's grain.
        grid = dataclasses.replace(grid, sizes=Sizes(panels_for(_of_blocks(process)["grains"])))
    found = _profile(process, grid) | {"room": room}
    found["flaws"] |= _mass_flaws(process, grid, found["mass"], found["negative"])
    return found


def check(process: Any) -> None:
    """Refuse a process whose transitions are no law.

    Hand-written terms without any failure may lack mass: that is a defective renewal equation.
    """
    found, form = profile(process), outline(process)
    flaws = found["flaws"].copy()
    if not (form.has_blocks or form.can_fail):
        del flaws[MISSING_MASS]
    refuse(flaws, found.get("states"))
    if form.only_blocks and not found["reach"] and not found["atoms"].any():
        raise FlawError("every transition takes no time, so time would never advance")


def faults(process: Any) -> list[str]:
    """A sentence on each flaw of its transitions, missing mass included."""
    return named(profile(process)["flaws"], profile(process).get("states"))


def _mass_flaws(process: Any, grid: Grid, mass: np.ndarray, negative: np.ndarray) -> Flaws:
    if outline(process).only_blocks:
        # On these coarse cells, an evolved law may dip below 0 without any flaw.
        return mass_flaws(mass, negative * (not outline(process).evolves), _LOST_BY_BLOCKS)
    flaws = mass_flaws(mass, negative, _LOST_MASS)
    if not named(flaws):
        return flaws
    # An error of quadrature changes with the rule, and a flaw does not.
    finer, finer_negative = _finer_masses(process, grid)
    change = abs(finer - mass) + abs(finer_negative - negative)
    return mass_flaws(finer, finer_negative, _LOST_MASS + 10 * change)


@program
def _finer_masses(process: Any, grid: Grid) -> tuple[jax.Array, jax.Array]:
    kernel = ProcessKernel(process, grid.refined(2), audits=True, meshes=meshes_of(process, grid))
    samples = sample_kernel(kernel, kernel.grid)
    return checked_masses(kernel, samples)


def breaks(kernel: Kernel) -> tuple[jax.Array, jax.Array]:
    """For each node, where its densities start or are cut off, and where its atoms lie."""

    def row(node: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms = kernel.terms(node)
        spans = [term for term in terms if isinstance(term, Density)]
        ends = [term.start + term.length for term in spans if term.abrupt]
        atoms = [term.time for term in terms if isinstance(term, Atom)]
        starts = jnp.array([*(term.start for term in spans), *ends], float)
        return starts, jnp.hstack([np.zeros(0), *atoms])

    return jax.vmap(row)(jnp.arange(kernel.size))


@program
def _profile(process: Any, grid: Grid) -> dict[str, Any]:
    kernel = dataclasses.replace(process.kernel(grid), audits=True)
    terms = Tabulated(kernel) if outline(process).has_blocks else kernel
    starts, atoms = breaks(terms)
    reach, spreads = jnp.zeros(()), jnp.full(kernel.size, jnp.inf)
    samples, form = sample_kernel(terms, grid), survey(terms)
    first_atoms = jnp.zeros(())
    for sample, is_atom in zip(samples, form.atomic, strict=True):
        # Each amount as a share of its largest total, since they have units of their own.
        move, *amounts = (None if part is None else abs(part) for part in sample[1:4])
        reward, source = (
            None
            if part is None
            else part / (part.sum(1, keepdims=True).max(0, keepdims=True) + 1e-300)
            for part in amounts
        )
        acting = [part.sum(axis=2) for part in (move, reward) if part is not None]
        present = [part.sum(axis=2) for part in (move, reward, source) if part is not None]
        for size in present:
            matters = size > 1e-17 * jnp.max(size)
            reach = jnp.maximum(reach, 1.05 * jnp.max(sample.time * matters))
        if is_atom:
            first_atoms += abs(sample.ending()[-1]).sum() if move is not None else 0.0
        elif acting and (move is not None or not outline(process).alarms):
            total = jnp.sum(acting[0], axis=1, keepdims=True)
            share = acting[0] / (total + 1e-300)
            mean = jnp.sum(share * sample.time, axis=1, keepdims=True)
            deviation = jnp.sqrt(jnp.sum(share * (sample.time - mean) ** 2, axis=1))
            spreads = jnp.minimum(spreads, jnp.where(total[:, 0] > 1e-9, deviation, jnp.inf))
    moving = [sample for sample in samples if sample.move is not None]
    found: dict[str, Any] = {"starts": starts, "atoms": atoms, "reach": reach, "spreads": spreads}
    found["first_atoms"] = first_atoms
    found["mass"], found["negative"] = checked_masses(kernel, samples)
    found["first_wait"] = sum(sample.time[-1] @ sample.ending()[-1] for sample in moving)
    move = total_moves(samples, kernel.size)[:, :-1]
    found |= {"has_densities": form.has_densities, "states": kernel.values()}
    # The nodes of this grid say nothing of the rank of whole matrices on another.
    found["rank"] = form.rank if form.rank < kernel.size else 10**6
    found["flaws"] = landing_flaws(move[:, -1], kernel.restart())
    visits = [np.eye(kernel.size)[kernel.start]]
    for _ in range(_FIRST_VISITS):
        visits.append(visits[-1] @ move)
    found["visits"], found["second"] = abs(sum(visits)), visits[1]
    found |= _small_amounts(kernel, form, samples, found["visits"] / found["visits"].sum())
    if not outline(process).has_blocks:
        return found
    flaws = jax.vmap(lambda *state: block_flaws(probed(process, *state)))
    found["flaws"] = flaws(kernel.values(), kernel.origins()) | found["flaws"]
    return found | _of_blocks(process)


def _small_amounts(
    kernel: ProcessKernel, form: Form, samples: list[Any], shares: jax.Array
) -> dict[str, Any]:
    """The usual wait, and for each equation an amount that is small. Neither depends on units."""
    process = kernel.process
    waits = (abs(one.time * one.ending()).sum(1) for one in samples if one.move is not None)
    wait = shares @ sum(waits, jnp.zeros(kernel.size)) + 1e-300
    amounts = jnp.zeros((kernel.size, len(form.names)))
    for sample in samples:
        amounts += 0.0 if sample.reward is None else abs(sample.reward).sum(1)
        amounts += 0.0 if sample.source is None else abs(sample.source).sum(1) / wait
    small = jnp.maximum(SMALL * shares @ amounts, _RARE * amounts.max(0))
    if form.endless and process.time is not None:
        times = jnp.max(process.time) * np.array([1e-3, 0.1, 1.0])
        source = partial(source_at, kernel, Layout(kernel.size, form.names), kernel.grid, times[-1])
        small += SMALL * abs(jax.vmap(partial(source, jnp.asarray(kernel.start)))(times)).max(0)
    return {"wait": wait, "small": dict(zip(form.names, small, strict=True))}


@program
def _of_blocks(process: Any) -> dict[str, Any]:
    found = [jnp.zeros(3)]
    for index in space_of(process).meshed():
        needs, top = features(process, index), interval(process, index).high
        states, top = rough_states(needs, _MOST_GENERATIONS), top * (1 - 1e-12)
        generations = (states[1:] < top).any(axis=1).sum()
        found.append(jnp.array([needs.grains, (distinct(states) < top).sum(), generations]))
    return dict(
        zip(("grains", "rough_levels", "generations"), jnp.stack(found).max(0), strict=True)
    )
