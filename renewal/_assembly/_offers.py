"""The results that a `Process` offers: each a question about one of its equations."""

from collections.abc import Collection, Iterator
from typing import Any

from renewal import discounting
from renewal._assembly._profile import SMALL
from renewal._events._form import outline
from renewal._results._declared import Quantity
from renewal.blocks._account import DOWN, DOWNTIME, UP
from renewal.errors import InputError
from renewal.operators import DECAY_RATE, TRANSITIONS

DECAY = "asymptotic_failure_rate"

_RELIABILITY = ("reliability", "the probability of no failure up to `time`", "stopped", UP)
# Of blocks that can be down.
_WHILE_DOWN = [
    ("availability", "the probability of working at `time`", "at_time", UP),
    ("downtime", "the mean time spent down up to `time`", "at_time", DOWNTIME),
    ("long_run_availability", "the long-run share of time spent working", "average", UP),
    ("long_run_unavailability", "the long-run share of time spent down", "average", DOWN),
]


def offers(process: Any) -> dict[str, Quantity]:
    """All results that the form of a process allows, in the order to show them."""
    found: dict[str, Quantity] = {}
    for offer in _offers(process):
        if process.time is not None or not offer.timed:
            found.setdefault(offer.name, offer)
    return found


def offered(process: Any) -> Collection[Quantity]:
    """The same for an operator, which needs at least one."""
    if not (found := offers(process)):
        raise InputError(
            f"{type(process).__name__} has no result: give some Flow a reward, a source or a "
            "failure, and give time if the results have no long run"
        )
    return found.values()


def declared(process: Any) -> list[Quantity]:
    """All results, those at a time included even if the process has no `time`."""
    return list({offer.name: offer for offer in _offers(process)}.values())


def _offers(process: Any) -> Iterator[Quantity]:
    form, stopped = outline(process), process.until_failure
    if unknown := set(stopped) - set(form.names):
        raise InputError.unknown("name in until_failure", unknown.pop(), form.names)
    for name in form.names:
        meaning = "its mean total up to `time`" if name in form.rewarded else "its mean at `time`"
        question = "stopped" if name in stopped and form.has_blocks else "at_time"
        yield _offer(name, meaning, question, name)
    of_blocks = [_RELIABILITY] * form.can_fail + _WHILE_DOWN * form.can_be_down
    own = [_offer(*one) for one in of_blocks if form.only_blocks]
    yield from (one for one in own if one.timed and one.name not in form.names)
    discounts = process.discount_rate is not None and "cost" in form.rewarded
    discounted, present, equivalent = (q._replace(kind="number") for q in discounting.QUANTITIES)
    if discounts:
        yield discounted
    for name in form.names if form.goes_on else ():
        if name in form.rewarded and name not in stopped:
            yield _offer(f"{name}_rate", "the same per unit of time, in the long run", "rate", name)
        elif name not in stopped and name not in form.endless:
            yield _offer(f"long_run_{name}", "its long-run mean", "average", name)
    yield from (one for one in own if not one.timed)
    if form.can_fail:
        yield Quantity("mttf", "the mean time to the first failure", question="mttf")
    if form.can_fail and form.layout != "units":
        meaning = "the rate at which reliability finally decays"
        yield Quantity(
            DECAY, meaning, on_request=form.has_blocks, question="decay", equation=DECAY_RATE
        )
    if discounts:
        yield present if form.goes_on else present._replace(question="present_to_end")
        yield equivalent
    if form.only_blocks:
        renewals = _offer("renewal", "", "at_time", TRANSITIONS).deviation()
        yield renewals._replace(meaning="the standard deviation of the number of renewals")
        for name in form.names:
            if name in form.rewarded and name not in stopped:
                yield _offer(name, "", "at_time", name).deviation()
        yield from (one.deviation() for one in (discounted, present) if discounts)


def _offer(name: str, meaning: str, question: str, equation: str) -> Quantity:
    kind: Any = {UP: "probability", DOWN: "probability", DOWNTIME: "positive"}.get(equation)
    is_timed = question in ("at_time", "stopped")
    return Quantity(name, meaning, kind or "number", is_timed, question=question, equation=equation)


def scales(process: Any, profile: dict[str, Any]) -> dict[str, float]:
    """For each result, the small amount of one transition that the profile has for its equation."""
    found = {}
    for name, offer in offers(process).items():
        small = float(profile["small"].get(offer.equation, 0.0))
        per_time = offer.question in ("rate", "equivalent")
        # A deviation is the root of a difference, and has fewer digits where it is small.
        found[name] = small / (profile["wait"] if per_time else SMALL if offer.spread_of else 1)
    return found
