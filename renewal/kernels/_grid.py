"""The static sizes of a discretisation. Everything else about it moves with the parameters."""

import dataclasses
import math
from itertools import zip_longest
from typing import NamedTuple, TypeVar

import jax

from renewal.errors import InputError

Sizes = TypeVar("Sizes")
# Low levels raise the degree only, which is cheapest while the solution is smooth. High levels
# also shorten the step, which is what helps near a kink. The factors grow by about half
# at first, so that one more level costs a few times the last, and not ten times.
_STEP_FACTORS = (1, 1, 1, 1, 1, 1.5, 2, 3, 5, 8, 16, 32, 64)


class Breaks(NamedTuple):
    """Room for the places where the functions in a `Process` are not smooth.

    Attributes
    ----------
    cuts, splits
        In each integral over such a function: for its jumps and kinks, and for narrow features.
    state_jumps, state_kinks, state_splits
        The same in the mesh of each interval, for a rule that depends on the state.
    """

    cuts: int = 0
    splits: int = 0
    state_jumps: int = 0
    state_kinks: int = 0
    state_splits: int = 0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Grid:
    """A discretisation: base sizes that a model plans, and a level of refinement.

    Equal grids share one compiled program, whatever the parameter values.

    Attributes
    ----------
    level
        From 0 to 12. Each level adds one to `order`; from 5 on it also adds time steps.
    steps
        Time steps up to the horizon, before the level's factor.
    lags
        Time steps that one transition can span, before the level's factor.
    ticks
        Points of the time lattice that carries the atoms. Each level adds as many again.
    sizes
        Further counts that the model defines, such as panels in state. Give a `NamedTuple`, and
        read it with `named`.
    paced
        Whether the kernel chooses how many of the steps to use. Unused ones cost almost nothing,
        so one such grid serves a wide range of parameters.
    boost
        Polynomials per time step beyond `order`, for a model whose error lies mostly in time.
    trim
        Taken off `order`, so that a model can offer levels coarser than the usual ones.
    bands
        Marches for a list of times. Each further one serves the earliest times with shorter steps.
    kinked
        Whether some atoms fall between the edges of steps or ticks. The levels then converge
        unsteadily, and the error estimate is more cautious.
    breaks
        How many jumps, kinks and narrow features of a `Process` there is room for.
    """

    level: int = 3
    steps: int = 0
    lags: int = 0
    ticks: int = 0
    sizes: tuple[int, ...] = ()
    paced: bool = False
    boost: int = 0
    trim: int = 0
    bands: int = 1
    kinked: bool = False
    breaks: Breaks = Breaks()

    def __post_init__(self) -> None:
        if self.level not in range(len(_STEP_FACTORS)):
            raise InputError(f"level = {self.level!r} must be from 0 to {len(_STEP_FACTORS) - 1}")

    @property
    def order(self) -> int:
        """The level plus 3, less `trim`. Models scale their own degrees and rules with it."""
        return self.level + 3 - self.trim

    @property
    def polynomials(self) -> int:
        """Polynomials per time step."""
        return self.order + self.boost

    @property
    def is_finest(self) -> bool:
        """Whether no higher level exists."""
        return self.level == len(_STEP_FACTORS) - 1

    @property
    def factor(self) -> float:
        """How many times the base number of steps this level takes."""
        return _STEP_FACTORS[self.level]

    def named(self, kind: type[Sizes]) -> Sizes:
        """`sizes` as the `NamedTuple` that a model declares for them."""
        try:
            return kind(*self.sizes)
        except TypeError:
            advice = "Use model.plan(), or the grid of a solution"
            raise InputError(f"grid = {self} was not planned for this model. {advice}") from None

    def scaled(self, count: int) -> int:
        """A base count times this level's factor."""
        return math.ceil(count * self.factor)

    def refined(self, levels: int = 1) -> "Grid":
        """The same grid some levels finer, or coarser for a negative number."""
        return dataclasses.replace(self, level=self.level + levels)

    def join(self, *others: "Grid") -> "Grid":
        """The smallest grid that is at least as fine as each of these."""
        grids = (self, *others)
        steps = max(grid.steps for grid in grids)
        # Lags count steps, so a grid whose step is shortened needs more of them.
        paced = all(grid.paced for grid in grids)
        lags = max(grid.lags * (1 if paced else steps / max(grid.steps, 1)) for grid in grids)
        sizes = map(max, zip_longest(*(grid.sizes for grid in grids), fillvalue=0))
        longest = max((grid.sizes for grid in grids), key=len)
        return Grid(
            level=max(grid.level for grid in grids),
            steps=steps,
            lags=min(steps, self.round_up(lags)),
            ticks=max(grid.ticks for grid in grids),
            sizes=getattr(longest, "_make", tuple)(sizes),
            paced=paced,
            boost=max(grid.boost for grid in grids),
            trim=min(grid.trim for grid in grids),
            bands=max(grid.bands for grid in grids),
            kinked=any(grid.kinked for grid in grids),
            breaks=Breaks(*map(max, zip(*(grid.breaks for grid in grids), strict=True))),
        )

    @staticmethod
    def round_up(count: float) -> int:
        """The next of 1, 2, 3, 4, 6, 8, 12, 16, …, so that nearby problems share a grid."""
        if count <= 2:
            return max(0, math.ceil(count))
        power = 2 ** math.ceil(math.log2(count))
        return 3 * power // 4 if count <= 3 * power // 4 else power
