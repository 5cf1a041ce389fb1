"""A fitted gamma process: its estimates, its plots, and its way into a model."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from renewal import InputError, Optimum, Solution
from renewal.display import Table, axes
from renewal.files import check_writable
from renewal.models.fitting._decision import linearise
from renewal.models.fitting._intervals import Intervals, Linearised, delta_method
from renewal.models.fitting._readings import Paths
from renewal.models.fitting._saved import read_fit, write_fit
from renewal.models.wear import GammaWear

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Intervals):
    """The results `shape` and `rate` of a gamma process, with standard errors and intervals.

    Attributes
    ----------
    covariance
        Of shape and rate, in that order: the inverse of the observed information.
    log_likelihood
        At the maximum. With a resolution it sums log probabilities rather than log densities.
    units, increments
        How many of each the fit rests on.
    resolution
        The step of the gauge, if one was given.
    reading
        How the data were read, and all that was bridged or left out.
    notes
        Warnings, such as that the process fits badly.
    """

    _: dataclasses.KW_ONLY
    covariance: np.ndarray
    log_likelihood: float
    units: int = eqx.field(static=True)
    increments: int = eqx.field(static=True)
    resolution: float | None = eqx.field(static=True)
    reading: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    notes: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    _paths: Paths | None = None
    _source: Path | None = eqx.field(static=True, default=None)

    @property
    def wear(self) -> GammaWear:
        """The fitted process, to give to a model."""
        return GammaWear(shape=self["shape"].value, rate=self["rate"].value)

    def intervals(
        self, solution: Solution | Optimum, *, confidence: float | None = None
    ) -> Intervals:
        """The uncertainty that the fit leaves in what `solve` or `optimize` found with `wear`.

        The numerical errors stay in `solution`. For an optimum, each continuous key gets an
        interval for its true optimal value, and each result one for what the policy found would
        truly give. The default `confidence` is the fit's.
        """
        return self._delta_method(linearise(solution, self.wear, self.covariance), confidence)

    def propagate(
        self, function: Callable[[GammaWear], Any], *, confidence: float | None = None
    ) -> Intervals:
        """Standard errors and symmetric intervals for any function of the wear.

        JAX differentiates `function`. It returns a dict of arrays, or one array, named "value".
        """

        def named(point: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
            found = function(GammaWear(shape=point[0], rate=point[1]))
            values = dict(found) if isinstance(found, Mapping) else {"value": found}
            names.extend(values)
            return values, values

        names: list[str] = []
        point = np.array([self["shape"].value, self["rate"].value])
        slopes, values = jax.jacfwd(named, has_aux=True)(point)
        quantities = {name: Linearised(values[name], slopes[name]) for name in names}
        return self._delta_method(quantities, confidence)

    def save(self, path: str | Path) -> None:
        """Write the fit, without its readings, as JSON for `load_fit` and for study files."""
        check_writable(path, inputs=[self._source] if self._source else [])
        write_fit(lambda key: self[key].value if key in self else getattr(self, key), path)

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw "paths" (the default) in the fitted band, or a "probability" plot of increments."""
        from renewal.models.fitting._plots import plot_paths, plot_probability

        plots = {"paths": plot_paths, "probability": plot_probability}
        if (kind := result or "paths") not in plots:
            raise InputError.unknown("plot", kind, plots)
        if self._paths is None:
            raise InputError("a saved fit holds no readings to plot. Fit the data again")
        ax = axes(ax)
        plots[kind](self, self._paths, self.resolution, ax)
        return ax

    def _delta_method(
        self, quantities: Mapping[str, Linearised], confidence: float | None
    ) -> Intervals:
        level = self.confidence if confidence is None else confidence
        return delta_method(quantities, self.covariance, level)

    def _table(self) -> Table:
        """With more digits than the standard errors support, as the values get copied."""
        header, rows = super()._table()
        return Table(
            header,
            [
                [name, f"{self[name].value:.7g}", f"{self[name].error:.3g}", ends]
                for name, *_, ends in rows
            ],
        )

    def _remarks(self) -> list[str]:
        units = f"{self.units} unit{'s' * (self.units != 1)}"
        summary = (
            f"{self.increments} increments of {units}, log-likelihood {self.log_likelihood:.4f}"
        )
        warnings = (f"warning: {note}" for note in self.notes)
        (by_shape, mixed), (_, by_rate) = self.covariance
        correlation = mixed / np.sqrt(by_shape) / np.sqrt(by_rate)
        together = f"covariance of shape and rate {mixed:.4g} (correlation {correlation:.4f})"
        return [summary, together, *(f"read: {line}" for line in self.reading), *warnings]


def make_fit(
    shape: float, rate: float, covariance: np.ndarray, confidence: float, **fields: Any
) -> Fit:
    """A fit from its estimates. Their intervals are symmetric in the logarithm."""
    quantities = {
        "shape": Linearised(shape, [1, 0], "log"),
        "rate": Linearised(rate, [0, 1], "log"),
    }
    found = delta_method(quantities, covariance, confidence)
    return Fit(found.results, found.limits, confidence, covariance=covariance, **fields)


def load_fit(path: str | Path) -> Fit:
    """Read a fit that `Fit.save` or `renewal fit --save` wrote, in this or any earlier version."""
    return make_fit(**read_fit(Path(path)))
