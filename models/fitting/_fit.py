"""A fitted process of wear or law of lives: its estimates, its plots, and its way into a model."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from scipy.special import ndtri

from renewal import InputError, Model, Optimum, Result, Solution, laws
from renewal.display import Table, axes
from renewal.files import check_writable
from renewal.laws import Law
from renewal.models.fitting._compare import ranking
from renewal.models.fitting._decision import intervals_of
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._intervals import Intervals, between_ends, check_confidence
from renewal.models.fitting._joint import Use, holds, key_of
from renewal.models.fitting._lives._data import as_virtual_age
from renewal.models.fitting._lives._laws import stretcher
from renewal.models.fitting._options import finite
from renewal.models.fitting._saved import kind_of, read_fit, write_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From this many increments of plain gamma wear on, the slopes of results serve for their intervals.
_LINEAR_FROM = 150


class Fit(Intervals):
    """Fitted parameters, named as the keys that they fill, with standard errors and intervals.

    Attributes
    ----------
    process, law
        The name of the process of wear or of the law of lives. The other is None.
    covariance
        Of the results' numbers, in their order: the inverse of the observed information.
    log_likelihood, aic
        At the maximum. With a resolution it sums log probabilities rather than log densities.
    units, increments, failures
        How many of each the fit rests on. Lives have no increments, and wear has no failures.
    covariates, repairs, fixed
        The names of the covariates, in the order of `effect`; the kind of repair, if any; and the
        keys whose values were given, which have no error.
    resolution
        The step of the gauge, if one was given.
    time_unit, level_unit
        The units of the data, such as "days" and "mm". None where they named none.
    new_level, falling
        What a new unit reads, or None if the readings do not show it; and whether readings fall
        with wear. Models count wear from 0: see `as_wear` and `as_reading`.
    levels
        "wear" if a study's levels are wear unless it says otherwise, and None if it must say.
    profiles
        The names of the usage profiles, in the order of `shape` and `transition`.
    candidates
        With ``compare=True``, each kind of fit to the same data, best first: its `options`,
        `parameters`, `log_likelihood` and `aic`, or else the `failure` that it met.
    reading
        How the data were read, and all that was bridged or left out.
    notes
        Warnings, such as that the process fits badly.
    """

    _: dataclasses.KW_ONLY
    covariance: np.ndarray
    log_likelihood: float
    units: int = eqx.field(static=True)
    increments: int = eqx.field(static=True, default=0)
    failures: int = eqx.field(static=True, default=0)
    process: str | None = eqx.field(static=True, default=None)
    law: str | None = eqx.field(static=True, default=None)
    covariates: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=())
    repairs: str | None = eqx.field(static=True, default=None)
    fixed: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=())
    resolution: float | None = eqx.field(static=True, default=None)
    new_level: float | None = eqx.field(static=True, default=None)
    falling: bool = eqx.field(static=True, default=False)
    levels: str | None = eqx.field(static=True, default="wear")
    time_unit: str | None = eqx.field(static=True, default=None)
    level_unit: str | None = eqx.field(static=True, default=None)
    profiles: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=())
    candidates: tuple[dict[str, Any], ...] = ()
    reading: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    notes: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    _estimate: Estimate
    _kind: Any = eqx.field(static=True)
    _data: Any = None
    _source: Path | None = eqx.field(static=True, default=None)

    @property
    def wear(self) -> Any:
        """The fitted process, to give to a model."""
        if self.process is None:
            raise InputError("this is a fit of lives, which has no wear. Use its lifetime")
        return self._built(self._estimate.values)

    @property
    def lifetime(self) -> Law:
        """The fitted law, to give to a model."""
        if self.law is None:
            raise InputError("this is a fit of wear, which has no lifetime. Use its wear")
        return self._built(self._estimate.values)

    @property
    def beside(self) -> dict[str, Any]:
        """The keys that a model takes beside the wear or the law: ``Model(**fitted.beside)``.

        They are `noise` and `transition`, or `repair` and `efficiency`.
        """
        values = self._estimate.values
        if self.repairs is None:
            return {key: values[key] for key in values if key not in self._own and key != "effect"}
        return as_virtual_age(self.repairs, values)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of two fits to the same data, the lower predicts better."""
        return 2 * self._estimate.free - 2 * self.log_likelihood

    def at(self, values: Mapping[str, float] | None = None, /, **more: float) -> "Fit":
        """The fit at a value of each covariate: ``fitted.at(Celsius=40).lifetime``."""
        if not self.covariates:
            raise InputError("this fit has no covariates to give values to")
        given = {key.casefold(): one for key, one in dict(values or {}, **more).items()}
        if given.keys() != {name.casefold() for name in self.covariates}:
            raise InputError(self._needs_values)
        point = [finite(name, given[name.casefold()], needed=True) for name in self.covariates]
        estimate, stretched = self._estimate, stretcher(self._build(self._estimate.values))

        def there(values: dict[str, Any]) -> dict[str, Any]:
            others = {key: one for key, one in values.items() if key != "effect"}
            return stretched(others, np.exp(values["effect"] @ point))

        found = estimate.mapped(there)
        if np.ndim(found.unlimited):
            places = estimate.named(np.arange(estimate.point.size))["effect"]
            found = found._replace(unlimited=np.delete(found.unlimited, places, axis=1))
        kept = {one.name: getattr(self, one.name) for one in dataclasses.fields(self)[3:]}
        kept |= {"covariates": (), "candidates": (), "_data": None}
        return make_fit(found, self.confidence, **kept)

    def as_wear(self, reading: Any) -> Any:
        """The wear at a reading, for a model's `failure_level`, `threshold` or `start`."""
        return self._sign * (np.asarray(reading, float) - self._zero) + 0.0

    def as_reading(self, wear: Any) -> Any:
        """The reading at a wear, such as a best threshold. If readings fall, the order reverses."""
        return self._zero + self._sign * np.asarray(wear, float)

    def intervals(
        self, solution: Solution | Optimum, *, confidence: float | None = None
    ) -> Intervals:
        """The uncertainty that the fit leaves in what `solve` or `optimize` found with it.

        The model must hold `wear` or `lifetime`. The keys `beside` it count too, where
        they are those of the fit. The numerical errors stay in `solution`. For an optimum, each
        continuous key gets an interval for its true optimal value, and each result one for what
        the policy found would truly give. The default `confidence` is the fit's.
        """
        if not isinstance(solution, Solution | Optimum):
            raise InputError(
                f"intervals need what solve or optimize returns, not a {type(solution).__name__}"
            )
        model, name = solution.model, "wear" if self.process else "lifetime"
        if not (tables := list(self._tables_in(model))):
            raise InputError(
                f"{name} = {getattr(model, name, None)!r} is not that of the fit, "
                f"{getattr(self, name)!r}, so the fit says nothing of its uncertainty. Build the "
                f"model with {name}=fitted.{name}"
            )
        level = self.confidence if confidence is None else confidence
        return intervals_of(solution, [self._use(model, tables)], level)

    def propagate(
        self, function: Callable[[Any], Any], *, confidence: float | None = None
    ) -> Intervals:
        """Standard errors and intervals for any function of the wear, or of the law.

        `function` returns a dict of arrays, or one array, named "value".
        """

        def named(values: dict[str, Any]) -> dict[str, Any]:
            found = function(self._built(values))
            found = found if isinstance(found, Mapping) else {"value": found}
            return {name: np.asarray(one, float) for name, one in found.items()}

        check_confidence(level := self.confidence if confidence is None else confidence)
        with jax.enable_x64(True):
            found = self._estimate.mapped(named, self._estimate.axes(self.confidence, level))
        every = found.named(np.vstack([found.point, *found.axes(level, level)]))
        ranges = {
            name: (0.0 if np.all(one > 0) else -np.inf, np.inf) for name, one in every.items()
        }
        return _intervals(found._replace(ranges=ranges, unlimited=False), level)

    def save(self, path: str | Path) -> None:
        """Write the fit, without its data, as JSON for `load_fit` and for study files."""
        check_writable(path, inputs=[self._source] if self._source else [])
        if str(self.law).title() in laws.__all__ and self._kind is not kind_of(None, self.law):
            raise InputError(f"{self.law} is a law of renewal's. Give your class another name")
        write_fit(self._estimate, lambda key: getattr(self, key), path)

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the data beside the fit, or else a "probability" plot.

        The default is "paths" in the fitted band for wear, and for lives "survival" beside the
        estimate of Kaplan and Meier or of Turnbull. For repairs it is the mean cumulative "count".
        """
        from renewal.models.fitting._lives import _plots as lives
        from renewal.models.fitting._wear import _plots as wear

        plots: dict[str, Any] = {"paths": wear.plot_paths, "probability": wear.plot_probability}
        if self.law:
            plots = (
                {"count": lives.plot_count} if self.repairs else {"survival": lives.plot_survival}
            )
            plots["probability"] = lives.plot_failed_share
        if (kind := result or next(iter(plots))) not in plots:
            raise InputError.unknown("plot", kind, plots)
        if self._data is None:
            raise InputError("a saved fit holds no readings to plot. Fit the data again")
        plots[kind](self._data, self._estimate.values, self.confidence, ax := axes(ax))
        return ax

    def to_frame(self) -> Any:
        """A data frame of `value`, `error`, `low` and `high`, with a row for each number."""
        names = [row[0] for row in self._table().rows]
        return super().to_frame().set_axis(names).rename_axis("result")

    @property
    def _sign(self) -> float:
        return -1.0 if self.falling else 1.0

    @property
    def _zero(self) -> float:
        if self.new_level is None:
            raise InputError(
                "the fit does not know what a new unit reads, so it cannot turn readings into "
                "wear. Fit the readings again, with --new-level"
            )
        return self.new_level

    @property
    def _needs_values(self) -> str:
        wanted = ", ".join(f"{name} = VALUE" for name in self.covariates)
        return (
            f"the law depends on covariates, so give a value to each and to no other: in a study "
            f"as at = {{ {wanted} }} beside the fit, and in Python as fitted.at({wanted})"
        )

    @property
    def _own(self) -> list[str]:
        """The parameters that are keys of the wear or the law."""
        return _own_keys(self._kind, self._estimate.values)

    def _build(self, values: Mapping[str, Any]) -> Any:
        return self._kind(**{name: values[name] for name in self._own})

    def _built(self, values: Mapping[str, Any]) -> Any:
        """For a model, which knows no covariates."""
        if self.covariates:
            raise InputError(self._needs_values)
        return self._build(values)

    def _tables_in(self, model: Model) -> Iterator[str]:
        """The keys at which a model holds the fitted wear or law."""
        values = {name: self._estimate.values[name] for name in self._own}
        kind = type(self._built(values))
        for table in sorted({key.rpartition(".")[0] for key in list(model.keys())} - {""}):
            same = (
                holds(model, key_of(model, table, key), key, one) for key, one in values.items()
            )
            if isinstance(model.get(table), kind) and all(same):
                yield table

    def _use(self, model: Model, tables: list[str]) -> Use:
        """The fit in a model that holds it at these keys."""
        keys = {}
        for name, value in self._estimate.values.items():
            if name in self._own:
                keys[name] = [key_of(model, table, name) for table in tables]
            elif name in list(model.keys()) and holds(model, name, name, value):
                keys[name] = [name]
        is_large = self.increments >= _LINEAR_FROM and list(self) == ["shape", "rate"]
        is_curved = self._estimate.ends is not None and not is_large
        return Use(self._estimate, keys, self.confidence, is_curved)

    def _table(self) -> Table:
        """With more digits than the standard errors support, as the values get copied."""
        header, rows = super()._table()
        cells = [
            [row[0], f"{value:.7g}", f"{error:.3g}", row[-1]]
            for row, (*_, value, error) in zip(rows, self._entries(), strict=True)
        ]
        return Table(header, cells)

    def _remarks(self) -> list[str]:
        table = ["", *str(self._ranking()).split("\n")] if self.candidates else []
        return self._summary() + table

    def _summary(self) -> list[str]:
        units = f"{self.units} unit{'s' * (self.units != 1)}"
        basis = f"{self.process} wear: {self.increments} increments of {units}"
        if self.law:
            basis = f"{self.law} law{f' with {self.repairs} repairs' * bool(self.repairs)}: "
            basis += f"{self.failures} failure{'s' * (self.failures != 1)} of {units}"
        remarks = [f"{basis}, log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}"]
        if self.covariates:
            names = ", ".join(self.covariates)
            remarks.append(f"the law is that at 0, and a life is exp(effect · [{names}]) times it")
        remarks += [f"held at the given values: {', '.join(self.fixed)}"] * bool(self.fixed)
        if self.covariance.shape == (2, 2) and np.diag(self.covariance).all():
            (first, mixed), (_, second) = self.covariance
            correlation = mixed / np.sqrt(first) / np.sqrt(second)
            remarks.append(
                f"covariance of {' and '.join(self)} {mixed:.4g} (correlation {correlation:.4f})"
            )
        units_named = {"times": self.time_unit, "levels": self.level_unit}
        if named := [f"{what} in {unit}" for what, unit in units_named.items() if unit]:
            remarks.append(" and ".join(named))
        if self.new_level:
            new = f"{self.new_level:.6g}"
            remarks.append(
                f"a new unit reads {new}, and the wear at the reading x is "
                f"{f'{new} − x' if self.falling else f'x − {new}'}. In a study, "
                'levels = "readings" or "wear" says which its levels are'
            )
        remarks += [f"read: {line}" for line in self.reading]
        return remarks + [f"warning: {note}" for note in self.notes]

    def _ranking(self) -> Table:
        return ranking(self.candidates)


def _own_keys(kind: Any, values: Mapping[str, Any]) -> list[str]:
    return [key for key in values if key in {one.name for one in dataclasses.fields(kind)}]


def make_fit(estimate: Estimate, confidence: float, **fields: Any) -> Fit:
    """A fit from its estimate. Each parameter's interval stays in its range."""
    kind = fields.get("_kind") or kind_of(fields.get("process"), fields.get("law"))
    built = kind(**{key: estimate.values[key] for key in _own_keys(kind, estimate.values)})
    estimate = estimate.with_ranges(built)
    found = _intervals(estimate, confidence)
    fields |= {"covariance": estimate.covariance, "log_likelihood": float(estimate.log_likelihood)}
    fields |= {"_kind": kind, "_estimate": estimate._replace(notes=())}
    return Fit(found.results, found.limits, confidence, **fields)


def _intervals(estimate: Estimate, confidence: float) -> Intervals:
    """Of the values themselves, from ends that were found at this confidence."""
    ends, results, limits = estimate.named(estimate.axes(confidence, confidence)), {}, {}
    errors = estimate.named(np.sqrt(np.diag(estimate.covariance)))
    unlimited = estimate.named(np.broadcast_to(estimate.unlimited, (2, estimate.point.size)))
    for name, value in estimate.values.items():
        at_ends, allowed = np.moveaxis(ends[name], (0, 1), (-2, -1)), estimate.range(name)
        found = between_ends(np.asarray(value), at_ends, estimate.scale(name), estimate.widening)
        low, high = np.clip(found, *allowed)
        # On a bound there is no variance, and the error is the one that the interval implies.
        error = np.where(
            errors[name] == 0, (high - low) / ndtri((1 + confidence) / 2), errors[name]
        )
        results[name] = Result(np.asarray(value, float)[()], error[()])
        (below, above), (least, most) = unlimited[name], allowed
        limits[name] = np.where(below, least, low)[()], np.where(above, most, high)[()]
    return Intervals(OrderedDict(results), limits, confidence)


def load_fit(path: str | Path) -> Fit:
    """Read a fit that `Fit.save` or `renewal fit --save` wrote, in this or any earlier version."""
    estimate, fields = read_fit(path)
    return make_fit(estimate, **fields)
