"""Each figure that the suite holds, beside the program that computes it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from renewal.validation import _cases as base
from renewal.validation._build import wear
from renewal.validation._suite import _known, _papers
from renewal.validation.references import _checking, _regenerative, _repair


class Row(NamedTuple):
    """One figure. It agrees if it is within half of what the suite allows for its error."""

    case: str
    name: str
    held: float
    found: float
    agrees: bool


def regenerated() -> Iterator[Row]:
    """Run every program."""
    for title, repair in base.REPAIRS.items():
        found = _repair.results(base.REPAIR.replace(repair=repair))
        yield from _rows(title, _known.repair_values(repair), found, _known.REPAIR_ERROR)
    found = _checking.results(base.CHECKING)
    yield from _rows("two out of five", _known.CHECKING_VALUES, found, _known.CHECKING_ERROR)
    found = {"long_run_unavailability": _regenerative.unavailability(base.MONITORING)}
    yield from _rows("monitoring", _known.MONITORING_VALUES, found, _known.MONITORING_ERROR)
    for shape, count in _known.WEIBULL_RENEWALS.items():
        held = {"renewal_function": count}
        found = {"renewal_function": _regenerative.weibull_renewals(shape, base.RENEWALS.time)}
        yield from _rows(f"Weibull {shape}", held, found, _known.SERIES_ERROR)
    for (shape, rate), (_, known, _) in _papers.MONITORING.items():
        best = _regenerative.best_alarm(base.MONITORING.replace(wear=wear(shape, rate)))
        yield from _optimum_rows(f"monitoring, shape {shape}", known, best)
    for policy, (_, both, _) in _papers.UNITS.items():
        least = _regenerative.best_thresholds(base.UNITS.replace(policy=policy))
        yield from _optimum_rows(f"two units, {policy}", both, least)


def _rows(
    case: str, held: Mapping[str, float], found: Mapping[str, float], error: float
) -> Iterator[Row]:
    for name, value in held.items():
        yield Row(case, name, value, found[name], abs(found[name] - value) <= error * value / 2)


def _optimum_rows(case: str, held: tuple[float, ...], found: tuple[float, ...]) -> Iterator[Row]:
    for place, (value, computed) in enumerate(zip(held, found, strict=True), start=1):
        is_value = place == len(held)
        error = _papers.VALUE_ERROR if is_value else _papers.KEY_ERROR
        name = "least value" if is_value else "best threshold"
        yield Row(case, name, value, computed, abs(computed - value) <= error / 2)
