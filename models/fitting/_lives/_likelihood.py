"""The likelihood of lives. A unit that was watched from the age e contributes − log S(e), and

log f(t) if it failed at t,  log S(t) if it had not,  log(S(t) − S(u)) if it failed between t and u.

Covariates and repairs only change those ages, and the first also the density's unit of time.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError
from renewal.laws import Law
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._likelihood import Chart, Coordinate, Likelihood, Values
from renewal.models.fitting._lives._data import REPAIRS, Lives, ageing
from renewal.models.fitting._lives._laws import (
    FAMILIES,
    builder,
    check_mass,
    first_guess,
    key_from,
    logs,
    name_of,
    stretcher,
)
from renewal.models.fitting._profile import estimate_at
from renewal.models.fitting._search import maximize

_SAMPLE = 5000
# The square of the exponential of this must stay finite, with room for the search to move.
_MOST_EXPONENT = 150
_EFFICIENCIES = (0.5, 0.1, 0.9)
_MORE = "Add failures, try another --law, or give its value with --fix."


class LifeForm(NamedTuple):
    """What is fitted to lives. `guess` is a law to start the search from."""

    kind: type[Law]
    repairs: str | None = None
    covariates: tuple[str, ...] = ()
    fix: Mapping[str, float] = {}
    guess: Law | None = None

    @property
    def flags(self) -> str:
        """As the command line writes it."""
        return f"--law {name_of(self.kind)}" + f" --repairs {self.repairs}" * bool(self.repairs)

    @property
    def beside(self) -> list[str]:
        """The parameters that are not the law's."""
        is_imperfect = self.repairs is not None and REPAIRS[self.repairs] is None
        return ["effect"] * bool(self.covariates) + ["efficiency"] * is_imperfect

    def law(self, values: Values) -> Law:
        """That of a new unit with all covariates 0."""
        return self.kind(**{key: one for key, one in values.items() if key not in self.beside})


def estimate_lives(lives: Lives, form: LifeForm, confidence: float | None) -> Estimate:
    """The maximum of the likelihood. Without a `confidence`, no limits are sought."""
    _check_design(lives, form)
    few = lives
    if lives.time.size > 4 * _SAMPLE:
        chances = np.random.default_rng(0).random(lives.unit.max() + 1)
        kept = chances[lives.unit] * lives.time.size < _SAMPLE
        few = lives.take(np.flatnonzero(kept)) if lives.failed[kept].sum() > 50 else lives
    with np.errstate(all="ignore"):
        chart, law = _chart(lives, few, form)
        # A likelihood of many failures is all but quadratic.
        stride = 0.1 if lives.failures > 2e4 else 0.01
        likelihood = Likelihood(chart, _height(lives, form, builder(law)), stride)
        sample = None if few is lives else Likelihood(chart, _height(few, form, builder(law)), 0.1)
        estimate = estimate_at(likelihood, maximize(likelihood, sample), confidence)
    spread = np.diag(estimate.covariance)[: len(law.keys())]
    is_fixed = [key in form.fix for key in estimate.values][: spread.size]
    if not (np.isfinite(estimate.covariance).all() and np.all((spread > 0) | is_fixed)):
        raise InputError(
            "the failures are so few and so early that the typical life comes out beyond the "
            "range of numbers. Add failures, or try another --law"
        )
    return estimate


def _height(lives: Lives, form: LifeForm, build: Callable[[Any], Law]) -> Callable[[Any], float]:
    """The log-likelihood, as a function of the values that `build` makes a law of."""
    exact, running = lives.upper == lives.time, ~lives.failed
    masks = exact, running, (lives.entry > 0) | ~lives.first, ~(exact | running)
    at, past, late, within = map(np.flatnonzero, masks)
    counts = lives.count[at], np.append(lives.count[past], -lives.count[late]), lives.count[within]
    aged, paces = ageing(lives, form.repairs), counts[0] @ lives.covariates[at]

    def terms(values: Values) -> list[tuple[np.ndarray, np.ndarray]]:
        time, upper, entry, *_ = aged(values)
        ages = time[at], np.append(time[past], entry[late]), time[within] + 1j * upper[within]
        return list(zip(ages, counts, strict=True))

    still = None if form.beside else [_tallied(*term) for term in terms({})]

    def height(values: Values) -> float:
        law, (failures, survivals, (spans, count)) = build(values), still or terms(values)
        total = failures[1] @ logs(law, failures[0], "log_density")
        total += survivals[1] @ logs(law, survivals[0])
        if spans.size:
            low, high = logs(law, spans.real), logs(law, spans.imag)
            total += count @ (low + np.log(-np.expm1(high - low)))
        return total - (paces @ values["effect"] if form.covariates else 0.0)

    return height


def _tallied(ages: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ages with their counts, if so many recur that sorting them pays."""
    if np.unique(some := ages[:: 1 + ages.size // 2000]).size > 0.9 * some.size:
        return ages, counts
    distinct, kind = np.unique(ages, return_inverse=True)
    return distinct, np.bincount(kind, counts, distinct.size)


def _chart(lives: Lives, few: Lives, form: LifeForm) -> tuple[Chart, Law]:
    """In the efficiency, the law at the mean covariates of the failures, and their effects.

    With it comes the law at the first start. Starts are judged on a `few` of the lives.
    """
    fix, names, count = form.fix, form.covariates, len(form.covariates)
    size = lives.failures / _completeness(lives) ** 2
    centre = np.average(few.covariates, axis=0, weights=few.count * few.failed)
    spread = np.ptp(lives.covariates, axis=0) / 2 + (np.ptp(lives.covariates, axis=0) == 0)
    few = few._replace(covariates=few.covariates - centre)
    ages = np.log(np.where(few.failed, (few.time + few.upper) / 2, 1.0))[few.failed]
    slopes = np.linalg.lstsq(few.covariates[few.failed] / spread, ages - ages.mean(), rcond=1e-9)[0]
    for at in np.flatnonzero(np.abs(slopes * centre / spread) > _MOST_EXPONENT):
        raise InputError(
            f"the law is fitted at {names[at]} = 0, which is so far from the data that its scale "
            f"is beyond the range of numbers. Subtract about {centre[at]:.4g} from that column"
        )
    effects = [
        Coordinate(f"effect.{name}", f"Add failures at other values of {name}.", slope, entry=at)
        for at, (name, slope) in enumerate(zip(names, slopes, strict=True))
    ]
    efficiencies = [fix["efficiency"]] if "efficiency" in fix else _EFFICIENCIES
    advice = "It shows only where the hazard changes with age, in runs after repairs."
    angles = np.arcsin(np.sqrt(efficiencies))
    repair = [Coordinate("efficiency", advice, angles, bounds=(0.0, np.pi / 2))]
    repair *= "efficiency" in form.beside

    def beside(at: Mapping[str, Any]) -> Values:
        effect = [fix.get(one.key, at[one.key] / spread[one.entry]) for one in effects]
        found = {"effect": np.array(effect), "efficiency": np.sin(at.get("efficiency", 0)) ** 2}
        return {key: found[key] for key in form.beside}

    begun = {one.key: one.starts for one in effects}
    aged = ageing(few, form.repairs)
    starts = [aged(beside(begun | {"efficiency": one})) for one in angles[: 3 if repair else 1]]
    own, law_values, law = (_usual if form.kind in FAMILIES else _other)(starts, form)
    stretched = stretcher(law) if names else None

    def values(at: dict[str, float]) -> Values:
        found = law_values(at) | beside(at)
        return stretched(found, np.exp(-centre @ found["effect"])) if stretched else found

    # Where a law's scatter is known, small samples are corrected as normal ones would be.
    rest = [*own[:-1], *effects, *own[-1:]]
    if own and own[0].scatter:
        sizes = (size if one.scatter else max(size, 3 + count) for one in rest)
        rest = [one._replace(size=n, means=1 + count) for one, n in zip(rest, sizes, strict=True)]
    if "location" in fix:
        rest.append(Coordinate("location", _MORE))
    return Chart(repair + rest, values, fix), law


_Own = tuple[list[Coordinate], Callable[[dict[str, float]], Values], Law]


def _weibull_start(lives: Lives, middle: Any, steep: Any) -> tuple[float, ...]:
    """A middle failure, and the steepness and distance of a Weibull law that spans the lives."""
    time = np.where(lives.failed, (lives.time + lives.upper) / 2, lives.time)
    middle = middle or np.exp(np.average(np.log(time[lives.failed]), 0, lives.count[lives.failed]))
    steep = steep or 1 / np.clip(np.log(time[time > 0]).std(), 0.05, 3)
    exposure = lives.count @ ((time / middle) ** steep - (lives.entry / middle) ** steep)
    return middle, steep, np.log(exposure / lives.failures)


def _usual(starts: list[Lives], form: LifeForm) -> _Own:
    """In the log steepness, and the distance of the typical life from a middle failure.

    That distance is counted so that the two stay nearly uncorrelated, and of order 1, even if so
    few units fail that the typical life lies many powers of ten beyond the data.
    """
    family, fix = FAMILIES[form.kind], form.fix
    *steepness, life = family.keys
    located = {"location": fix["location"]} if "location" in fix else {}
    example = family.values(1.0, 1.0) | located
    law = form.kind(**{key: fix.get(key, value) for key, value in example.items()})
    known = next((fix[key] ** family.power for key in steepness if key in fix), None)
    known = known if steepness else 1.0
    middle = _weibull_start(starts[0], None, known)[0]
    _, steeps, distances = np.transpose([_weibull_start(one, middle, known) for one in starts])
    own = [Coordinate(key, _MORE, np.log(steeps), -1, power=-1.0) for key in steepness]

    def values(at: dict[str, float]) -> Values:
        steep = np.exp(sum(at[key] for key in steepness))
        return family.values(steep, middle * np.exp(at[life] / family.slope(steep))) | located

    return [*own, Coordinate(life, _MORE, distances)], values, law


def _other(starts: list[Lives], form: LifeForm) -> _Own:
    """In a coordinate for each key of any other law, from a first guess."""
    rows = starts[0]._replace(covariates=starts[0].covariates[:, :0], unit=starts[0].row)
    middle, name = _weibull_start(rows, None, None)[0], name_of(form.kind)
    height = _height(rows, LifeForm(form.kind), lambda law: law)
    law = form.guess or first_guess(form.kind, form.fix, middle, height)
    law = law.replace({key: form.fix[key] for key in law.keys() if key in form.fix})  # noqa: SIM118
    keys = law.keys()
    if any("." in key or np.ndim(law.get(key)) or law.range(key).whole for key in keys):
        raise InputError(f"the {name} law has lists or whole numbers as keys, which are not fitted")
    free = {key: key_from(law, key) for key in keys}
    for key in (key for key in keys if key not in form.fix):
        if builder(law)({k: free[k](1e-3 * (k == key)) for k in keys}).support() != (
            builder(law)({k: free[k](0.0) for k in keys}).support()
        ):
            raise InputError(
                f"{key} moves an end of the {name} law, where a likelihood has no smooth maximum. "
                f"Give its value, as in --fix {key}={float(law.get(key)):.3g}"
            )
    # At other values too, in case the guess has the right mass by chance.
    for shift in (0.0, 0.1):
        check_mass(builder(law)({key: free[key](shift * (key not in form.fix)) for key in keys}))
    own = [Coordinate(key, _MORE) for key in keys if key != "location"]
    return own, lambda at: {key: free[key](at[key]) for key in keys}, law


def _completeness(lives: Lives) -> float:
    """How much of the small-sample bias of a complete sample these lives have, from 0 to 1.

    The bias fades with the share that fail, unless a failure ended the watch on all the rest.
    """
    if np.all(lives.time[~lives.failed] == lives.upper[lives.failed].max()):
        return 1.0
    return lives.failures / lives.count.sum()


def _check_design(lives: Lives, form: LifeForm) -> None:
    """Name the cause where the plan of the data cannot give a parameter."""
    if not lives.failures:
        raise InputError(
            "no unit failed, so the data determine no law. If that is not so, check the sense of "
            "the status: --failed names the value that marks a failure"
        )
    if not np.any(np.where(lives.failed, lives.upper, lives.time) > lives.entry):
        raise InputError("every unit failed at its entry, so the data determine no law")
    if not 0 <= (efficiency := form.fix.get("efficiency", 0)) <= 1:
        raise InputError(f"--fix efficiency = {efficiency:g} must be from 0 to 1")
    if form.repairs == "as-new" and np.any(tied := lives.upper == lives.before):
        raise InputError(
            f"a system fails twice at the age {lives.time[tied][0]:g}, and no new unit fails at "
            "once. Keep one of the rows, or give the ages more exactly"
        )
    *spread, _ = FAMILIES[form.kind].keys if form.kind in FAMILIES else [""]
    is_plain = spread and not (form.fix or form.repairs or form.covariates)
    if is_plain and lives.time.max() <= lives.upper.min():
        raise InputError(
            f"every failure may be at {lives.upper.min():g} and no unit is known to have lived "
            f"longer, so the data do not determine the spread of the law, {spread[0]}. Add lives, "
            "give it with --fix, or use --law exponential"
        )
    free = [at for at, name in enumerate(form.covariates) if f"effect.{name}" not in form.fix]
    centred = lives.covariates[:, free] - lives.covariates[0, free]
    # What is left of each covariate, beside those before it.
    left = np.abs(np.diag(np.linalg.qr(np.pad(centred, ((0, len(free)), (0, 0))), "r")))
    for at in np.flatnonzero(left <= 1e-9 * np.linalg.norm(centred, axis=0)):
        name = form.covariates[free[at]]
        raise InputError(
            f"the data do not determine effect.{name}: {name} is the same in every row, or follows "
            "from the other covariates. Leave it out"
        )
