"""Find the usual faults of a kernel before trusting its numbers."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from renewal._assembly._profile import faults as faults_of_process
from renewal._events._soundness import checked_masses, mass_flaws
from renewal._process._process import Process
from renewal._programs import program
from renewal._solving._evaluate import evaluate
from renewal._solving._model import Model
from renewal._solving._refine import undefined_results
from renewal._solving._solve import concrete, require_x64
from renewal.kernels._grid import Grid
from renewal.kernels._methods._sampling import sample_kernel
from renewal.laws._flaws import FlawError, examine, named

# What quadrature may lose on the middle level.
_LOST_MASS = 1e-5
_LEVELS = (1, 3, 5)
# A smooth problem gains far more than this over two levels, until it is accurate anyway.
_SLOW_GAIN = 12.0
_ACCURATE = 3e-7


def check_kernel(model: Model) -> list[str]:
    """What is wrong with a model's kernel, one sentence each. An empty list is a pass.

    It looks for missing or excess mass, negative and non-finite values, gradients that are not
    finite, and convergence so slow that a singularity or a kink is probably undeclared. It sees
    these parameter values only, so try the edges of your range too.
    """
    require_x64()
    known = concrete(model)
    if known is None:
        raise TypeError("check_kernel cannot run under jit or vmap")
    known.check()
    try:
        examine(known)
        planned = known.plan()
    except FlawError as error:
        return [str(error)]
    grids = [dataclasses.replace(planned, level=level) for level in _LEVELS]
    is_process = isinstance(known, Process) and type(known).plan is Process.plan
    faults = faults_of_process(known) if is_process else _faults_of_mass(known, grids[1])
    if any("not finite" in fault for fault in faults):
        return faults
    skipped = undefined_results(known)
    levels = [
        {
            name: np.asarray(value)
            for name, value in evaluate(known, grid).items()
            if name not in skipped
        }
        for grid in grids
        if grid is grids[0] or known.fits(grid)
    ]
    finite = tuple(name for name, value in levels[0].items() if np.all(np.isfinite(value)))
    faults += [f"{name} is NaN" for name, value in levels[-1].items() if np.any(np.isnan(value))]
    slopes = jax.tree.leaves(_gradient(known, grids[0], names=finite))
    pairs = zip(known.keys(), slopes, strict=True)
    if keys := [key for key, slope in pairs if not np.all(np.isfinite(slope))]:
        faults.append(
            f"the gradient in {', '.join(keys)} is not finite: look for a square root, power or "
            "logarithm at 0, also in the branch that a jnp.where discards"
        )
    if len(levels) == len(grids):
        values = {name: [level[name] for level in levels] for name in finite}
        faults += _faults_of_order(values, known.result_scales())
    return faults


def _faults_of_mass(model: Model, grid: Grid) -> list[str]:
    if not (found := _masses(model, grid)):
        return []
    # A model on fixed nodes may have some that it never enters.
    mass = np.where(found[0] == 0, 1.0, found[0])
    return named(mass_flaws(mass, found[1], _LOST_MASS), np.arange(len(mass)))


def _faults_of_order(values: dict[str, list[np.ndarray]], scales: dict[str, float]) -> list[str]:
    """Judged on the largest change of any result, which no lucky agreement can hide."""
    names, changes = list(values), np.zeros((len(values), 2))
    for row, (name, (*coarser, fine)) in zip(changes, values.items(), strict=True):
        size = np.maximum(abs(fine), scales.get(name, 0.0) + 1e-300)
        row[:] = [np.max(abs(one - fine) / size) for one in coarser]
    coarse, middle = changes.max(axis=0, initial=0.0)
    if not middle > max(_ACCURATE, coarse / _SLOW_GAIN):
        return []
    order = math.log(max(coarse / middle - 1, 1.0)) / math.log(6 / 4)
    return [
        f"slow convergence: {names[changes[:, 1].argmax()]} still changes by {middle:.1e}, at an "
        f"order near {order:.0f} in the degree. That suggests an undeclared singularity, jump or "
        "kink, or too few panels: see `singular`, `knots`, `abrupt` and the arguments of Interval"
    ]


@program
def _masses(model: Model, grid: Grid) -> tuple[jax.Array, ...]:
    if (kernel := model.kernel(grid)) is None:
        return ()
    samples = sample_kernel(kernel, grid)
    return checked_masses(kernel, samples)


@program
def _gradient(model: Model, grid: Grid, *, names: tuple[str, ...]) -> list[jax.Array]:
    def total(model: Model) -> jax.Array:
        values = model.evaluate(grid)
        return sum((jnp.sum(values[name]) for name in names), jnp.zeros(()))

    return jax.tree.leaves(jax.grad(total)(model))
