"""What a model supplies, so that solving, sweeping and optimising are each written once."""

from collections.abc import Collection, Sequence

import jax

from renewal._questions._answers import answers
from renewal._results._declared import Quantity
from renewal.kernels import Kernel
from renewal.kernels._grid import Grid
from renewal.operators import Operator
from renewal.parameters import Parameters


class Model(Parameters):
    """A pytree of parameters that can compute its results on a grid.

    A model declares its `quantities`, and supplies a `kernel` or an `operator` that answers them.
    One of closed formulas overrides `evaluate` instead.

    `renewal.solve` calls `evaluate` on successive levels of the grid from `plan`, and takes the
    error from their differences. So every approximation in `evaluate`, quadrature and truncation
    included, must improve with ``grid.level``: one that does not is invisible to the estimate.
    """

    def evaluate(self, grid: Grid, names: Collection[str] | None = None) -> dict[str, jax.Array]:
        """The results on one grid, in the order to show them. Pure and traceable.

        The default puts the question of each result to the `operator`. Without `names`, it gives
        all that are not on request.

        An override may leave out the argument `names`: the compiler then removes the results that
        are not wanted. A grid that is too small for these parameters gives NaN, never a truncated
        value. If a result is sampled, or rests on a tail that is cut off, say so with
        `renewal.with_errors`.
        """
        if names is None:
            names = [one.name for one in self.quantities() if not one.on_request]
        return answers(self.operator(grid), names)

    def operator(self, grid: Grid) -> Operator:
        """The model on one grid. The default solves its `kernel` from node 0."""
        return Operator(self, grid)

    def quantities(self) -> Sequence[Quantity]:
        """What each result means. One that is not declared is taken as a number of either sign."""
        return ()

    def plan(self) -> Grid:
        """The base sizes for these parameters, which are NumPy arrays here, never traced.

        It runs at each `solve`, so it should be quick. It raises `renewal.InputError` for a
        problem past the size limit.
        """
        return Grid()

    def kernel(self, grid: Grid) -> Kernel | None:
        """The kernel that the model solves, if any. `renewal.check_kernel` reads it too."""
        return None

    def fits(self, grid: Grid) -> bool:
        """Whether evaluating on `grid` stays within the size limit. Refinement stops if not."""
        return True

    def is_large(self, grid: Grid) -> bool:
        """Whether a solve on `grid` gains from a GPU: one of seconds, spent on large arrays.

        It is then compiled for JAX's first device, if that is no CPU. It may read shapes only.
        """
        return False

    def result_scales(self) -> dict[str, float]:
        """For some results, a size in their own unit below which they count as small. Never traced.

        The tolerance is relative to the value, or to this size if that is larger. It is 1 for a
        probability or a count. Give one for any other result that can vanish or pass through 0.
        """
        return {one.name: 1.0 for one in self.quantities() if one.kind in ("probability", "count")}

    def undefined(self) -> dict[str, str]:
        """Results that do not exist for these parameters, each with the reason. Never traced."""
        return {}

    def undefined_among(self, names: Collection[str]) -> dict[str, str]:
        """The same for results that are wanted, if it is dear to find out."""
        return {}

    def optional(self) -> dict[str, str]:
        """Results that may be out of reach here, each with the reason. Never traced.

        Unless it is asked for by name, one that lags far behind the others in refinement does not
        take them down with it. It is given with a larger error and a note, or is left out if not
        even its first digit is known.
        """
        return {}

    def notes(self) -> list[str]:
        """Remarks to show beside the results, such as hypotheses that fail. Never traced."""
        return []
