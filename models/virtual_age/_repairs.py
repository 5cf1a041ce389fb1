"""Runs and repairs without end: the two models of Kijima (1989).

From the virtual age v a run lasts U, with the survival function S(v + u) / S(v). With ρ the
efficiency, the repair then leaves v + (1 − ρ) U (Kijima I) or (1 − ρ)(v + U) (Kijima II).

The ages are meshed evenly up to about one life, and evenly in their logarithm beyond it. The mesh
reaches past all ages that can occur. There the unit ages more and more slowly, since a sudden stop
would leave a kink, whose ripples would spread to the young ages.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, discounting
from renewal.kernels import Atom, Density, Kernel, LongRun, Mesh, fits_in_time, plan_time, transient
from renewal.laws import Law, timing
from renewal.models._lives import Ending, Lives, LivesOperator, count_graded, graded_edges

# Past the oldest age that can occur, the mesh goes on for as much as the unit can age, and for at
# least this share of that age. A wider margin would sooner meet a survival that underflows.
_LEAST_MARGIN = 0.5
# Later costs are discounted by more than e to this power, and later ages are as unlikely.
_FOLDS = 32.0
# Past this cumulative hazard, the law of the next run has lost most digits to rounding.
_MOST_HAZARD = 1e12
# Panels for each factor e in the age or in the cumulative hazard, and the chance of failure down
# to which they are graded. With these, minimal repair at shapes from 0.5 to 6 ends by level 3.
_PANELS_PER_FOLD, _SMALL_CHANCE = 1.5, 5e-3
_LEAST_PANELS, _MOST_PANELS, _MOST_NODES = 8, 48, 700
# Up to this many starts have nodes of their own. More are interpolated.
_FEW_STARTS = 8
_TAIL = 1e-19


class Sizes(NamedTuple):
    """Which periods a grid serves, each at the cost of a solve, and the panels of the ages."""

    finite: int
    infinite: int
    timed_panels: int
    lasting_panels: int
    graded_panels: int


class _Ages(NamedTuple):
    """A median life, the oldest age that can occur, and the end of the mesh."""

    life: Any
    reached: Any
    end: Any

    @classmethod
    def of(cls, model: Any, time: Any, scale: Any, xp: Any) -> "_Ages":
        """Up to a time or for ever. `scale` is the order of magnitude of a life."""
        ages, kept = scale * 1.25 ** np.arange(-100.0, 200.0), 1 - model.efficiency
        hazards = -model.lifetime.log_survival(ages)
        life = xp.min(xp.where(hazards > math.log(2), ages, ages[-1]))
        # Without a time or a rate, results exist only where the ages settle or do not matter.
        horizon = life if time is None else xp.max(time)
        if time is None and (rate := model.discount_rate) is not None:
            horizon = xp.where(rate > 0, _FOLDS / xp.where(rate > 0, rate, 1.0), horizon)
        gained = kept * horizon
        if model.repair == "whole-age":
            # Such an age is rarely reached in one run, and most repairs then leave a younger unit.
            rises = -model.lifetime.log_survival(ages / xp.maximum(kept, 1e-9)) - hazards
            is_rare = (rises > _FOLDS) | ((rises > 3) & (hazards > 1.25 * _FOLDS))
            settled = xp.min(xp.where(is_rare, ages, ages[-1]))
            for_ever = xp.where(model.efficiency > 0, settled, gained)
            gained = for_ever if time is None else xp.minimum(gained, settled)
        reached = xp.max(model.start) + gained + 1e-3 * life
        # A law may have an upper end if no age is kept.
        margin = xp.where(kept > 0, xp.maximum(gained, _LEAST_MARGIN * reached), 1e-3 * life)
        return cls(life, reached, reached + margin)


def plan_repairs(model: Any, time: Any, key: str) -> Grid:
    """A grid for `Repairs` up to these times, which come from `key`, and for ever."""
    law, new = model.lifetime, timing([model.lifetime])
    scale = new.resolution or new.reach
    with np.errstate(over="ignore"):
        timed, lasting = (_Ages.of(model, one, scale, np) for one in (time, None))
    hazard = 0.0 if model.efficiency == 1 else -float(law.log_survival(timed.end))
    folds = np.log1p(np.array([timed.end, lasting.end]) / timed.life)
    # The runs of a narrow law keep in phase, so a change of age shifts several of them.
    narrowness = max(timed.life / scale, 1.0)
    wanted = np.maximum(
        folds * np.array([narrowness**2, 1.5 * narrowness]), [math.log1p(hazard), 0.0]
    )
    panels = [*map(Grid.round_up, np.clip(_PANELS_PER_FOLD * wanted, _LEAST_PANELS, _MOST_PANELS))]
    graded = count_graded(law, timed.life * max(folds / panels), _SMALL_CHANCE)
    sizes = Sizes._make([int(key == "period"), int(key != "period"), *panels, graded])
    grid = Grid(level=2, sizes=sizes)
    if time is None:
        return grid
    runs = timing([law, law.after(timed.end)])
    # Where the survival underflows, the runs of the oldest unit seem to have no end.
    if hazard > _MOST_HAZARD or runs.reach > 1e99:
        raise InputError(
            f"{key} = {np.max(model.get(key)):g} is past the size limit: from start = "
            f"{model.start.max():g}, the unit gets so old that its failures come too fast to follow"
        )
    # Short runs are integrated within a step, so steps need only follow those of a new unit.
    runs = runs._replace(resolution=new.resolution and new.resolution * 2 / 3)
    nodes = _node_count(grid, panels[0])
    grid = plan_time(time, nodes=nodes, level=grid.level, sizes=sizes, **runs._asdict())
    return dataclasses.replace(grid, boost=1)


def repairs_fit(grid: Grid) -> bool:
    """Whether a grid is within the size limit."""
    sizes = grid.named(Sizes)
    timed, lasting = _node_count(grid, sizes.timed_panels), _node_count(grid, sizes.lasting_panels)
    return fits_in_time(grid, timed) and max(timed, lasting) <= _MOST_NODES


class Repairs(LivesOperator):
    """The failures up to some times or for ever, from one age or a list."""

    def __init__(self, model: Any, grid: Grid, time: Any, start: jax.Array) -> None:
        sizes, (fixed, until) = grid.named(Sizes), jax.lax.stop_gradient((model, time))
        ages = _Ages.of(fixed, until, fixed.lifetime.mean(), jnp)
        panels = sizes.lasting_panels if time is None else sizes.timed_panels
        folds = jnp.log1p(ages.end / ages.life) * _shares(grid, panels)
        edges = ages.life * jnp.expm1(folds)
        mesh = Mesh(jnp.log1p(edges / edges[1]), grid.order)
        own = jnp.ravel(start)[: start.size * (start.size <= _FEW_STARTS)]
        tail = _TAIL if time is not None else 10.0 ** (-13 - 5 * grid.level)
        keys = model.lifetime, model.efficiency, model.repair == "whole-age"
        kernel = _Runs(*keys, mesh, edges[1], own, ages, tail)
        super().__init__(model, grid, kernel, {"failures": 1.0})
        self.time, self._starts = time, start
        self.start = mesh.size + np.arange(len(own)) if len(own) else np.arange(mesh.size)

    def failures(self, rate: Any) -> jax.Array:
        """Their mean number at the times."""
        return self._at_starts(self.totals(["failures"], rate)["failures"])

    def failure_rate(self, rate: Any) -> jax.Array:
        """In the long run, or the rate times the present value of their number."""
        if rate is not None:
            return self._at_starts(jax.vmap(self.for_ever(rate).rates)(self.start)[:, 0])
        settled = LongRun.of(self.kernel, self.grid, 0).rates()["failures"]
        return jnp.broadcast_to(settled, self._starts.shape)

    def variance(self, name: str, rate: Any = None) -> jax.Array:
        return abs(self._at_starts(super().variance(name, rate)))

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        return abs(self._at_starts(super().variance_rate(name, rate)))

    def moments(self, doubled: Kernel, name: str, rates: Any) -> tuple[jax.Array, jax.Array]:
        if rates is not None:
            doubled = discounting.discounted(doubled, self.grid, rates)
        starts = np.append(self.start, self.start + self.kernel.size)
        square, mean = jnp.split(transient(doubled, self.grid, self.time, starts)[name], 2)
        return square, mean

    def _at_starts(self, values: jax.Array) -> jax.Array:
        if not len(self.kernel.starts):
            return jnp.tensordot(self.kernel.weights(self._starts), values, 1)
        return values.reshape(self._starts.shape + values.shape[1:])


class _Runs(Lives):
    """On the nodes of a mesh, and then on some starts.

    The mesh is in log(1 + age / unit), of which every power of the age is a smooth function.
    """

    lifetime: Law
    efficiency: jax.Array
    is_whole_age: bool = eqx.field(static=True)
    mesh: Mesh
    unit: jax.Array
    starts: jax.Array
    ages: _Ages
    tail: float = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.mesh.size + len(self.starts)

    def groups(self) -> np.ndarray:
        return np.maximum(np.arange(self.size) - self.mesh.size + 1, 0)

    def entered(self) -> np.ndarray:
        return self.groups() == 0

    def weights(self, age: jax.Array) -> jax.Array:
        """Of each node of the mesh, in the value at an age."""
        return self.mesh.weights(jnp.log1p(age / self.unit))

    def life(self, node: jax.Array, ending: Ending, knots: Any = ()) -> Sequence[Atom | Density]:
        age = jnp.append(self.unit * jnp.expm1(self.mesh.nodes), self.starts)[node]
        beyond = (age - self.ages.reached) / (self.ages.end - self.ages.reached)
        kept = (1 - self.efficiency) * _fading(jnp.clip(beyond, 0.0, 1.0))
        left = age * (1 - self.efficiency * self.is_whole_age)

        def repaired(run: jax.Array) -> Any:
            landing = jnp.pad(self.weights(left + kept * run), (0, len(self.starts)))
            return ending("failures", landing, run)

        return self.lifetime.after(age).terms(repaired, knots=knots, tail=self.tail)


def _fading(share: jax.Array) -> jax.Array:
    """From 1 to 0, with three derivatives that vanish at both ends."""
    return (1 - share) ** 4 * (1 + 4 * share + 10 * share**2 + 20 * share**3)


def _shares(grid: Grid, panels: int) -> np.ndarray:
    return graded_edges(grid.scaled(panels), grid.named(Sizes).graded_panels + grid.level)


def _node_count(grid: Grid, panels: int) -> int:
    return len(_shares(grid, panels)) * grid.order
