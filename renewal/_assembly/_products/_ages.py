"""The operator of wear and age, where the wait may depend on the wear.

Age is the time since the unit was new. So `Life` gives the law of a life and all that is paid in
it, and what is left is an ordinary renewal equation.
"""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from renewal._assembly._offers import offered
from renewal._assembly._products._channels import block_of
from renewal._assembly._products._life import PARTS, Life, Sizes
from renewal._assembly._profile import check, profile
from renewal._programs import program
from renewal._results._declared import Quantity
from renewal.blocks._account import DOWN, DOWNTIME, UP
from renewal.blocks._wear import scales
from renewal.discounting import annuity
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Flow, Kernel, fits_in_time, plan_time
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import lagrange, unit_gauss
from renewal.operators import Operator, Square, Values

# Size limits: cells of the age, and those times the cells in the longest wait.
_MOST_CELLS, _MOST_PAIRS = 1500, 4e4
# A plan gives the first wait at most this many cells only for the sake of waits that differ little.
_MOST_FOR_SPREAD = 24
# Room for the keys to move a little on one grid, as they do in a difference.
_SPARE = 1.01
# The chance of a failure so far. It is no Python name, so no amount can be it.
_FAILED = "has failed"


class _Cycles(Kernel):
    """Flows by (node, ...): `atoms` at `times`, and `densities` at the nodes of the ages."""

    times: jax.Array
    atoms: Flow
    ages: jax.Array
    densities: Flow
    restarts: Any = None

    @property
    def size(self) -> int:
        return len(self.atoms.move)

    def restart(self) -> jax.Array | None:
        return self.restarts

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        atoms, densities = jax.tree.map(lambda part: part[node], (self.atoms, self.densities))
        points = densities.move.shape[1]

        def flow(age: jax.Array) -> Flow:
            # An age at a multiple belongs to the wide cell that begins there.
            cell = jnp.sum(age + 3 * self.ages[1] >= self.ages[1:-1])
            low, high = self.ages[cell], self.ages[cell + 1]
            weights = lagrange((age - low) / (high - low), unit_gauss(points)[0])
            return jax.tree.map(lambda table: jnp.tensordot(weights, table[cell], 1), densities)

        return [Atom(self.times, atoms), Density(flow, self.ages[-1], jumps=self.ages[1:-1])]


class AgesOperator(Operator):
    """Of a `Process` whose transition is one inspection with an `age`."""

    hidden = DOWNTIME

    def __init__(self, process: Any, grid: Grid) -> None:
        super().__init__(process, grid)
        self._life = Life(process, grid)

    @staticmethod
    def plan(process: Any) -> Grid:
        """Cells that are shorter than any wait, and that follow how the waits differ."""
        check(process)
        found, (limit, growth) = profile(process), _limit_and_growth(process)
        first, shortest, longest = found["wait"], found["waits"].min(), found["waits"].max()
        differ = longest - shortest > 1e-12 * first
        count = min(1.5 * first / (longest - shortest), _MOST_FOR_SPREAD) if differ else 2
        spans = (longest, (longest - shortest) * differ, _SPARE * limit)
        wanted = [min(max(_SPARE * first / shortest, count, 2), 1e6)]
        wanted += [min(PARTS * span / first * (1 - 1e-12), 1e9) for span in spans]
        wanted += [max(1.5 * found["bends"], 3), min(max(growth / 2, 2), 64)]
        sizes = Sizes(*map(Grid.round_up, wanted))
        if not AgesOperator.fits(process, usual := Grid(sizes=sizes)):
            raise InputError(
                f"an age of {limit:g} with waits from {shortest:g} to {longest:g} is past the size "
                "limit. Lower the age, lengthen the shortest wait, or simulate"
            )
        if process.time is None:
            # Most studies need the next level, and beginning there spares tracing the lowest.
            return usual.refined() if AgesOperator.fits(process, usual.refined()) else usual
        timing = {"resolution": min(first / 2, 2 * shortest), "reach": limit + longest + first}
        return plan_time(process.time, atoms=[first], starts=[limit], sizes=sizes, **timing)

    @staticmethod
    def fits(process: Any, grid: Grid) -> bool:
        """Whether the sweep and the march stay within the size limit."""
        _, longest, spread, young, *_ = Sizes.on(grid)
        pairs = young * longest * (1 + spread / 8) * (grid.order / 7) ** 3
        return young + longest <= _MOST_CELLS and pairs <= _MOST_PAIRS and fits_in_time(grid, 2)

    def offered(self) -> Collection[Quantity]:
        return offered(self.model)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        down = _FAILED if stopped else DOWN
        found = super().totals(
            [down if name == UP else name for name in names], rate, stopped=stopped
        )
        return found | ({UP: 1 - found[down]} if UP in names else {})

    def averages(self, names: Collection[str]) -> Values:
        down = self.rates([DOWNTIME])[DOWNTIME]
        return {UP: 1 - down, DOWN: down}

    @cached_property
    def kernel(self) -> _Cycles:
        life = self._life
        (found,), (down,), _ = life.course()
        failure = life.channels.fails @ found
        paid = {name: (life.prices(name) * found).sum(0) for name in life.aged.amounts}
        ends = Flow((life.ending(found) - failure)[:, None], failure, paid | {_FAILED: failure})
        prices = {**life.block.running.while_failed, DOWNTIME: 1.0}
        running = {name: price * down for name, price in prices.items()}
        during = Flow(reward=running, source={DOWN: down, _FAILED: down})
        return self._cycles([(ends, during)], jnp.ones(1))

    def squared(self, square: Square) -> _Cycles:
        """Its flows are discounted already."""
        name, worth = square.name, jnp.exp(-square.rate * self._life.ages)
        (ends, held), means, squares = self._moments(name, square.rate)
        moves = [[worth**2 * ends, 2 * worth * held], [0 * ends, worth * ends]]
        return self._cycles(
            [
                (Flow(jnp.stack(move, 1), reward={name: paid}), Flow(reward={name: running}))
                for move, (paid, running) in zip(moves, (squares, means), strict=True)
            ]
        )

    def moments(self, doubled: Kernel, name: str, rates: Any) -> tuple[jax.Array, jax.Array]:
        return super().moments(doubled, name, None)

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        # Lives are independent, so it is that of a life's amount less its share of the mean.
        (ends, held), *moments = self._moments(name, rate)
        mean, square = (paid.sum() + running @ self._life.weights for paid, running in moments)
        length = annuity(rate, self._life.ages)
        share = mean / (ends @ length)
        square += share**2 * ends @ length**2 - 2 * share * held @ length
        return abs(square) / (ends @ annuity(2 * rate, self._life.ages))

    def _moments(self, name: str, rate: Any) -> tuple[tuple, tuple, tuple]:
        """By age: how a life ends, alone and weighted by an amount; how that grows; and its square.

        The growth is in two parts: masses at inspections, and a density while the unit is down.
        """
        life = self._life
        (found, held), (down, held_down), lost = life.course(name, rate)
        worth, price = jnp.exp(-rate * life.ages), life.block.running.while_failed.get(name, 0.0)
        paid = life.prices(name) * worth[None, :]
        ends = life.ending(found), life.ending(held + paid * found)
        means = (paid * found).sum(0), price * worth * down
        at_inspections = (paid * (2 * held + paid * found)).sum(0)
        return ends, means, (at_inspections, 2 * price * worth * (held_down + price * lost))

    def _cycles(self, rows: list[tuple[Flow, Flow]], restarts: Any = None) -> _Cycles:
        """From the masses and the densities at the ages, for each node of a kernel."""
        life = self._life
        (edges, points), times = life.cells, life.multiples[1:]
        is_thin = 1.0 * (edges[None, :-1] == times[:, None])

        def by_cell(table: jax.Array) -> jax.Array:
            return table.reshape(-1, points, *table.shape[1:])

        def atoms(masses: jax.Array) -> jax.Array:
            return jnp.tensordot(is_thin, by_cell(masses).sum(1), 1)

        def density(masses: jax.Array) -> jax.Array:
            return masses / life.weights.reshape(-1, *[1] * (masses.ndim - 1))

        def tables(masses: Flow, densities: Flow) -> tuple[Flow, Flow]:
            spread = jax.tree.map(density, masses).plus(densities)
            return jax.tree.map(atoms, masses), jax.tree.map(by_cell, spread)

        stacked = jax.tree.map(lambda *each: jnp.stack(each), *(tables(*row) for row in rows))
        return _Cycles(life.width * times, stacked[0], life.width * edges, stacked[1], restarts)


@program
def _limit_and_growth(process: Any) -> tuple[jax.Array, jax.Array]:
    """The age limit, and how much the root of one wait's gain changes up to there, in grains."""
    block = block_of(process)
    limit, (speed, grain) = block._of_kind("aged")[0].level, scales(block.wear)
    gains = block.elapsed(jnp.array([block.after, limit], float), block.after) * speed / grain
    return jnp.asarray(limit, float), jnp.sqrt(gains.max()) + abs(jnp.diff(jnp.sqrt(gains))[0])
