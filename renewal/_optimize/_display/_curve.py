"""The answer of `trade_off`."""

from collections import OrderedDict
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from renewal._optimize._display._numbers import by_number
from renewal._optimize._display._plot import plot_curve
from renewal._results._results import Results, write_csv
from renewal.display import Table, format_value

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class TradeOff(Results):
    """Points at which neither of two results can improve without the other getting worse.

    Each result holds arrays with an item per point, from the best of the first result to the best
    of the second.

    Attributes
    ----------
    at
        The optimal values of each key, with the points along the first axis.
    converged
        Whether every point was confirmed.
    notes
        Remarks on the curve and its ends.
    """

    at: OrderedDict[str, np.ndarray] = eqx.field(converter=OrderedDict)
    converged: bool
    notes: tuple[str, ...] = eqx.field(static=True)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """An array per optimised number and per result, with errors under ``NAME_error``."""
        return by_number(self.at, leading=1) | super().to_arrays()

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame with a row per point and the columns of `to_arrays`."""
        import pandas

        return pandas.DataFrame(self.to_arrays())

    def to_csv(self, path: str | Path) -> None:
        """Write the columns of `to_arrays`, a row per point."""
        write_csv(path, self.to_arrays())

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the first result, or the one named, against the other, and return the axes."""
        upward = next(iter(self)) if result is None else result
        across = next(name for name in self if name != upward)
        values = {name: self[name].value for name in (across, upward)}
        return plot_curve(values, by_number(self.at, leading=1), ax)

    def _table(self) -> Table:
        numbers = by_number(self.at, leading=1)
        columns = {key: [f"{x:.6g}" for x in values] for key, values in numbers.items()}
        columns |= {name: list(map(format_value, *result)) for name, result in self.items()}
        return Table(list(columns), list(zip(*columns.values(), strict=True)))
