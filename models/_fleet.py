"""Age replacement of any number of units at any number of times, where the law of a life is smooth.

A unit of age x reaches the limit a after ℓ = a − x, so its cost V(x, t) jumps along t = ℓ, and no
mesh in x follows that. Let U(x, t) be the cost if this first unit were run to failure instead. It
is smooth in x, and the two differ only if the unit lives to the limit:

    V(x, t) = U(x, t) + 1{t ≥ ℓ} e^(−δℓ) S(a) / S(x) · (V(a, t − ℓ) − U(a, t − ℓ)).

So a fleet of any size needs U on a mesh of ages, and the last difference on a mesh of times. Both
are integrals of V(0, ·), which jumps and has a fractional power at each multiple of a. It is
therefore tabulated period by period, on a mesh that is graded towards the start of each. No life
lasts longer than a period, so the integrals may stop at the start of the period before: two
periods make a *window*. With x = 0, the equation above gives each period from the last.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid
from renewal.kernels import Density, Flow, Mesh, gauss, linear_solve
from renewal.laws import Law, Timing
from renewal.models._lives import Sizes, count_graded, graded_edges

# Panels are graded down to this chance of failure, and once more on each level.
_SMALL_CHANCE = 1e-3
# With no more of them, a march serves one unit at one time well, and is four times quicker.
_MILDLY_GRADED = 3
_PANELS_PER_RESOLUTION, _MOST_PANELS = 1.5, 32
_MOST_NODES = 800
# Below the graded panels a density is integrated on pieces that widen in the logarithm.
_DEEPER = np.exp(-np.array([1.5, 3.5, 6.5, 11.0, 18.0]))
# Times that differ by less than this share are one instant.
_INSTANT = 1e-13
# The slope in the age needs a mesh of some width, even if all units are new: this share of a life.
_LEAST_SPAN = 0.1
# What each kind of replacement adds to the two counts.
_CORRECTIVE, _PREVENTIVE = np.eye(2)[:, None, :]


def plan_fleet(model: Any, grid: Grid, life: Timing) -> Grid:
    """The grid of one unit, with the sizes of the meshes if they pay."""
    assert life.resolution is not None
    horizon = 0.0 if model.time is None else float(np.max(model.time))
    oldest = 0.0 if model.start is None else float(min(model.start.max(), model.age))
    cycle = min(float(model.age), life.reach)
    spans = np.array([min(cycle, horizon), oldest])
    panels = np.clip(spans * _PANELS_PER_RESOLUTION / life.resolution, 1, _MOST_PANELS)
    graded = count_graded(model.lifetime, np.max(spans / panels), _SMALL_CHANCE)
    if not (np.ndim(model.start) or np.ndim(model.time)) and graded <= _MILDLY_GRADED:
        return grid
    counts = horizon / cycle + 1e-6, *panels, graded
    sizes = Sizes(grid.named(Sizes).iterate, *map(Grid.round_up, counts))
    return dataclasses.replace(grid, sizes=sizes)


def fleet_fits(grid: Grid) -> bool:
    """Whether the meshes are within the size limit."""
    sizes = grid.named(Sizes)
    return len(_shares(grid, max(sizes.time_panels, 1))) * _degree(grid) <= _MOST_NODES


def mesh_of_ages(model: Any, grid: Grid, ages: jax.Array) -> Mesh:
    """From 0 to the oldest unit."""
    least = _LEAST_SPAN * jnp.minimum(model.lifetime.mean(), model.age)
    oldest = jax.lax.stop_gradient(jnp.maximum(jnp.max(ages), least))
    return Mesh(oldest * _shares(grid, grid.named(Sizes).age_panels), _degree(grid))


def fleet_counts(model: Any, grid: Grid, ages: jax.Array, rate: Any) -> jax.Array:
    """The discounted replacements, by (corrective or preventive, unit, time)."""
    law, sizes, times = model.lifetime, grid.named(Sizes), jnp.ravel(model.time)
    in_age = mesh_of_ages(model, grid, ages)
    oldest, horizon = in_age.edges[-1], jax.lax.stop_gradient(jnp.max(times))
    longest = jnp.maximum(_longest(law), _longest(law.after(oldest)))
    far = jnp.maximum(_longest(law), oldest + _longest(law.after(oldest)))
    # A limit that no unit reaches needs only a finite stand-in.
    limit = jnp.where(model.age < far, model.age, far)
    needed = jnp.minimum(jnp.where(horizon > 0, 1.01 * horizon, oldest), longest)
    period = jnp.where(model.age < needed, model.age, needed)
    shares = _shares(grid, sizes.time_panels)
    # A panel of no width bridges the jump between the two periods. It is never read.
    window = Mesh(period * np.append(shares, 1 + shares), _degree(grid))
    graded = shares[1 : -grid.scaled(sizes.time_panels) or None]
    knots = period * np.concatenate([[_INSTANT], shares[1] * _DEEPER, graded])

    def spared(age: Any) -> jax.Array:
        logs = law.log_survival(limit) - law.log_survival(age) - rate * (limit - age)
        return jnp.exp(logs) * (model.age < far)

    def failures(ages: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Discounted chances by (age, point, piece), at places in the window before a time."""
        edges = jnp.sort(jnp.append(knots, time - window.edges))
        edges = jnp.clip(edges, knots[0], jnp.maximum(time, knots[0]))
        runs, weights = (part.T[None] for part in gauss(edges, grid.order + 3, graded=True))
        alive = law.log_survival(ages)
        chances = weights * jnp.exp(
            law.log_density(ages[:, None, None] + runs) - alive[:, None, None]
        )
        # What the rule misses lies in the very shortest runs, if the density is infinite at 0.
        missed = -jnp.expm1(law.log_survival(ages + time) - alive) - chances.sum((1, 2))
        chances += missed[:, None, None] * np.eye(1, runs.size).reshape(runs.shape)
        return chances * jnp.exp(-rate * runs), time - runs[0]

    ends = jnp.stack([jnp.zeros(()), limit])
    rows = jax.vmap(lambda time: window.deposit_pieces(*failures(ends, time)), out_axes=1)
    new, old = rows(window.nodes)
    renewed, gaps = _windows(new, old, spared(0.0), window.degree, sizes.periods)
    units = jnp.ravel(ages)
    nodes, weights = (in_age.nodes, in_age.weights(ages)) if ages.ndim else (units, np.eye(1))
    reaching = spared(units)

    def at_time(time: jax.Array) -> jax.Array:
        whole = jnp.floor(time / period * (1 + 10 * _INSTANT))
        place, index = period + _from(0.0, time - whole * period, period), whole.astype(int)
        chances, places = failures(nodes, place)
        later = jax.vmap(window.look_up, (1, None))(renewed[index], places)
        uncut = jnp.tensordot(later, chances, ((1, 2), (1, 2))) @ weights.T
        due = _from(period, place - (limit - units), 10 * _INSTANT * horizon)
        cut = jax.vmap(window.look_up, (1, None))(gaps[index], jnp.where(due > 0, due, 0.0))
        total = uncut + jnp.where(due >= 0, reaching, 0.0)[None] * cut
        return total * jnp.where(whole < sizes.periods, 1.0, jnp.nan)

    by_time = jnp.moveaxis(jax.lax.map(at_time, times), 0, -1)
    return by_time.reshape(2, *ages.shape, *np.shape(model.time))


def _windows(
    new: jax.Array, old: jax.Array, spared: jax.Array, degree: int, periods: int
) -> tuple[jax.Array, jax.Array]:
    """By (window, node, count): the counts from a failure on, and V(a, ·) − U(a, ·).

    `new` and `old` are the matrices that give U(0, ·) and U(a, ·) from the first of these.
    """
    size = (len(new) - degree + 1) // 2
    within = linear_solve(np.eye(size) - new[-size:, -size:], np.eye(size))

    def advance(last: jax.Array, is_begun: Any) -> tuple[jax.Array, tuple]:
        def counted(now: jax.Array, kind: np.ndarray) -> jax.Array:
            return jnp.vstack([last + is_begun * kind, np.zeros((degree - 1, 2)), now + kind])

        def gaps(now: jax.Array) -> jax.Array:
            return counted(now, _PREVENTIVE) - old @ counted(now, _CORRECTIVE)

        unknown = jnp.zeros_like(last)
        now = within @ (new[-size:] @ counted(unknown, _CORRECTIVE) + spared * gaps(unknown)[:size])
        return now, (counted(now, _CORRECTIVE), gaps(now))

    return jax.lax.scan(advance, jnp.zeros((size, 2)), np.minimum(np.arange(periods), 1.0))[1]


def _shares(grid: Grid, panels: int) -> np.ndarray:
    return graded_edges(grid.scaled(panels), grid.named(Sizes).graded_panels + grid.level)


def _degree(grid: Grid) -> int:
    return grid.order + 3


def _longest(law: Law) -> jax.Array:
    """The duration beyond which nothing matters."""
    terms = law.terms(lambda _: Flow())
    return jnp.max(jnp.array([term.length for term in terms if isinstance(term, Density)]))


def _from(start: Any, time: jax.Array, slack: Any) -> jax.Array:
    """The time, or `start` with the time's slope if it is earlier by less than the slack."""
    is_early = (time < start) & (time > start - slack)
    return jnp.where(is_early, start + (time - start - jax.lax.stop_gradient(time - start)), time)
