"""What an inspection of one unit can find, as a few channels: one axis of a product of states.

An outcome whose next state depends on the wear that it finds has a channel for each node of some
`Cells` on its band. Any other has one channel. A channel thus says both which outcome applied and
where the next wait begins, and the chances from one channel to the next are a small matrix.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from renewal._events._form import outline, probed, space_of
from renewal._events._soundness import block_flaws
from renewal._programs import program
from renewal.blocks._account import DOWNTIME
from renewal.blocks._outcomes import Outcome, as_found, at
from renewal.blocks._wear import gain_knots, gain_rule, scales
from renewal.errors import InputError
from renewal.kernels._breaks import find_breaks
from renewal.kernels._cells import Cells
from renewal.kernels._grid import Grid
from renewal.kernels._switches import Switches, depends_on
from renewal.laws._flaws import Flaws

# Shares of a band at which a plan looks at its landings.
_SHARES = np.linspace(0, 1, 33)
# Room for the breaks of a `then`, beyond those where it passes a level.
_OWN_CUTS = 3


class _Band(NamedTuple):
    """The wear that leads to an outcome, with cells on the range from 0 to 1 that stands for it."""

    outcome: Outcome
    low: Any
    high: Any
    cells: Cells | None

    def landing(self, share: jax.Array) -> jax.Array:
        """The next wear, from a vector of shares of the band."""
        found = self.low + (self.high - self.low) * share
        return jnp.broadcast_to(at(self.outcome.then, found), share.shape)


class Starts(NamedTuple):
    """Values of the wear, and the matrices from a function there to the channels, and back."""

    wear: jax.Array
    projection: jax.Array
    basis: jax.Array


class Channels(NamedTuple):
    """Of one inspection of wear. The last channel is the start, which nothing leads to."""

    block: Any
    bands: list[_Band]
    grid: Grid

    @classmethod
    def of(cls, block: Any, lowest: Any, cells: int, grid: Grid) -> Self:
        """With this many cells in a band. Each level adds a node to each."""
        unit, level = Cells(np.linspace(0, 1, cells + 1), grid.level + 1), block.failure_level

        def within(wear: Any) -> jax.Array:
            return jnp.where(wear < lowest, lowest, jnp.where(wear > level, level, wear))

        bands = [
            _Band(
                outcome,
                lowest if low is None else within(low),
                level if high is None else within(high),
                unit if callable(outcome.then) else None,
            )
            for outcome, low, high in block._bands()
        ]
        bands += [_Band(one, level, level, None) for one in block._of_kind("failed")]
        return cls(block, bands, grid)

    @property
    def outcomes(self) -> list[Outcome]:
        """In the order of the channels."""
        return [band.outcome for band in self.bands]

    @property
    def owners(self) -> np.ndarray:
        """1 where an outcome (row) has a channel (column)."""
        sizes = [1 if band.cells is None else band.cells.size for band in self.bands]
        return np.repeat(np.eye(len(sizes), len(sizes) + 1), [*sizes, 1], axis=1)

    @property
    def fails(self) -> np.ndarray:
        """1 for the channels of a failure."""
        return np.array([one.kind == "failed" for one in self.outcomes]) @ self.owners

    def row(self, x: jax.Array, time: jax.Array) -> jax.Array:
        """The chance of each channel after a wait from x, before any `chance` of its outcome."""
        wear, masses = self.block.wear, []
        for outcome, low, high, cells in self.bands:
            if cells is None:
                beyond = 0.0 if outcome.kind == "failed" else wear.tails(time, high - x)[1]
                masses.append(wear.tails(time, low - x)[1] - beyond)
                continue
            cuts = low + (high - low) * cells.edges[1:-1] - x
            gains, weights = gain_rule(
                wear, gain_knots(wear, time), low - x, high - x, cuts, self.grid
            )
            mass = weights * jax.vmap(wear.density, (None, 0))(time, gains)
            mass = jnp.append(mass, wear.no_gain(time) * ((low <= x) & (x < high)))
            shares = (x + jnp.append(gains, 0.0) - low) / jnp.where(high > low, high - low, 1.0)
            masses.append(cells.deposit(mass, shares))
        return jnp.hstack([*masses, 0.0])

    def starts(
        self, first: Any, watched: Callable[[jax.Array], Any] | None = None, room: int = 0
    ) -> Starts:
        """For functions of the wear at which a wait begins. `first` is that at time 0.

        They may break at the levels, or else where `watched` does, `room` times.
        """
        levels = jnp.array([band.high for band in self.bands[:-1]], float)
        places, matrices, bases = [], [], []
        shares: Any
        matrix: Any
        for band in self.bands:
            if band.cells is None:
                shares, matrix = np.zeros(1), np.ones((1, 1))
            elif watched is None and band.outcome.then is as_found:
                shares, matrix = band.cells.projection()
            else:
                cuts = _cuts(band, watched or (lambda x: (x, x > levels)), room or len(levels))
                shares, matrix = band.cells.projection(cuts)
            places.append(band.landing(jnp.asarray(shares)))
            matrices.append(matrix)
            bases.append(matrix if band.cells is None else band.cells.basis(shares))
        both = (block_diag(*each, np.ones((1, 1))) for each in (matrices, bases))
        return Starts(jnp.hstack([*places, first]), *both)


def _cuts(band: _Band, watched: Callable[[jax.Array], Any], room: int) -> jax.Array:
    function = Switches(lambda share: watched(band.landing(share[None])[0]))
    return find_breaks(function, jnp.linspace(0, 1, 4), room + _OWN_CUTS, 0).places()


def block_of(process: Any, x: Any = 0.0) -> Any:
    """The one block of a process with several continuous axes, from these values of them."""
    return probed(process, x, 0)[0]


def units_of(block: Any) -> Sequence[Any]:
    """The inspection of each axis of wear."""
    return getattr(block, "units", [block])


def channels_of(process: Any, block: Any, cells: int, grid: Grid) -> list[Channels]:
    """Those of each unit."""
    axes = space_of(process).continuous.values()
    return [
        Channels.of(one, axis.low, cells, grid)
        for one, axis in zip(units_of(block), axes, strict=False)
    ]


def beginning_of(process: Any) -> list[Any]:
    """The value of each axis at time 0."""
    space, found = space_of(process), process.beginning()
    if np.ndim(process.start):
        raise InputError("start must be one number where the states have several continuous axes")
    if not isinstance(found, dict):
        return [found[0], *[0.0] * (len(space.names) - 1)]
    space.check_names(found)
    return list((space.first() | found).values())


@program
def profile(process: Any) -> dict[str, Any]:
    """The flaws and scales of such a process. Nothing here grows with the product of its axes."""
    block = block_of(process, beginning_of(process))
    _check_form(process, block)
    each = channels_of(process, block, 1, Grid())
    landings = list(map(_landings, each, beginning_of(process)))
    flaws: Flaws = OrderedDict()
    for own in map(_unit_flaws, each, landings):
        for sentence, (applies, number) in own.items():
            earlier, first = flaws.get(sentence, (False, number))
            flaws[sentence] = applies | earlier, jnp.where(earlier, first, number)
    wait = jnp.asarray(each[0].block.after, float)
    waits = jnp.array([one.block.after for one in each], float)
    if outline(process).layout == "ages":
        waits = jax.vmap(lambda x: block_of(process, [x, 0.0]).after + 0.0 * x)(landings[0])
    least = waits.min()
    flaws["the time until an inspection is {:.6g}, and must be above 0"] = ~(least > 0), least
    return {
        "flaws": flaws | block._flaws(),
        "bends": jnp.max(jnp.array(list(map(_bends, each)))),
        "waits": waits,
        **dict.fromkeys(("first_wait", "wait", "reach"), wait),
        "small": _small_amounts(block, wait),
    }


def _landings(channels: Channels, first: Any) -> jax.Array:
    """Values across all the wear at which a wait can begin. An empty band leads nowhere."""
    shares = jnp.asarray(_SHARES)
    each = (jnp.where(_is_empty(one), first, one.landing(shares)) for one in channels.bands)
    return jnp.hstack([first, *each])


def _unit_flaws(channels: Channels, landings: jax.Array) -> Flaws:
    unit = channels.block
    flaws = block_flaws([unit._decided(lambda when: 0.0 if callable(when) else when)])
    is_stray = ~((landings >= channels.bands[0].low) & (landings <= unit.failure_level))
    sentence = "a start or a `then` is {:.6g}, which is off its axis or past its failure_level"
    flaws[sentence] = is_stray.any(), landings[is_stray.argmax()]
    return flaws


def _bends(channels: Channels) -> jax.Array:
    """The widest band, on the scale on which the values bend: the root of the wear, in grains."""
    unit, lowest = channels.block, channels.bands[0].low
    widths = [one.high - one.low for one in channels.bands if one.cells is not None]
    scale = jnp.sqrt((unit.failure_level - lowest) * scales(unit.wear)[1])
    return jnp.max(jnp.array([0.0, *widths])) / scale


def _is_empty(band: _Band) -> Any:
    return band.outcome.kind != "failed" and band.high <= band.low


def _small_amounts(block: Any, wait: jax.Array) -> dict[str, jax.Array]:
    """A hundredth of the least amount of each name that any outcome pays."""
    paid: dict[str, list[Any]] = {DOWNTIME: [wait]}
    for outcome in (one for unit in (block, *units_of(block)) for one in unit.endings):
        for name, amount in outcome.amounts.items():
            paid.setdefault(name, [0.0]).append(0.0 if callable(amount) else amount)
    sizes = {name: abs(jnp.array(amounts, float)) for name, amounts in paid.items()}
    return {name: 0.01 * jnp.where(one > 0, one, one.max()).min() for name, one in sizes.items()}


def _check_form(process: Any, block: Any) -> None:
    """Refuse what the channels would silently pass over."""
    for unit in units_of(block):
        running = unit.running
        is_plain = isinstance(unit.weight, float) and unit.weight == 1 and running.down is False
        if not is_plain or running.throughout or running.sources:
            raise InputError(
                "with several continuous axes, outcomes(...) takes no weight, down, sources or "
                "amounts per unit of time"
            )
        for outcome in unit.endings:
            amounts = outcome.amounts.values()
            if outcome.draw is not None or np.ndim(outcome.chance) or any(map(callable, amounts)):
                raise InputError(
                    "with several continuous axes, the amounts and the chance of an outcome are "
                    "single numbers, and its `then` holds no law"
                )

    def settings(x: jax.Array) -> list[Any]:
        found = block_of(process, list(x))._settings()
        if outline(process).layout == "ages":
            found.append(block_of(process, [0.0, x[1]]).after)
        return found

    if depends_on(settings, (len(space_of(process).names),)):
        raise InputError(
            "with several continuous axes, the state x may only say where each inspection begins. "
            "For wear and age, the wait may depend on the wear too. Use below(...), aged(...) and "
            "functions for `then`"
        )
