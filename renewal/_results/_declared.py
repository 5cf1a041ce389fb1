"""What a model says of its results: what each one is, and any error that refinement cannot see."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

# `Model.evaluate` gives one dictionary, where these mark the errors. Only `Level` reads them.
_MARKS = (":truncation", ":standard_error")


class Quantity(NamedTuple):
    """One result of a model, declared for tables, plots, intervals and the manual.

    Attributes
    ----------
    name, meaning
        The key of the result, and a phrase that says what it is.
    kind
        "probability" lies from 0 to 1, "positive" is at least 0, and "number" has either sign.
        A "count" is at least 0 too, and like a probability has no unit.
    timed
        Whether it is a value at the model's `time`.
    on_request
        Whether it is computed only when it is asked for by name.
    spread_of
        For a standard deviation, the name of its mean. A plot of that over time shows the band.
    question, equation
        What the default `Model.evaluate` asks the model's operator, and about which amount or
        source. At a time the questions are "at_time", "stopped" (at the first failure),
        "discounted", "deviation" and "discounted_deviation". The others are "rate", "average",
        "to_failure", "mttf", "decay", "equivalent", "present", "present_to_end" (in a process that
        ends) and "present_deviation". The equation is by default the result's name.
    """

    name: str
    meaning: str
    kind: Literal["probability", "count", "positive", "number"] = "positive"
    timed: bool = False
    on_request: bool = False
    spread_of: str = ""
    question: str = ""
    equation: str = ""

    def deviation(self) -> "Quantity":
        """The standard deviation of this total or present value, as a result on request."""
        is_discounted = self.question in ("discounted", "present")
        return self._replace(
            name=f"{self.name}_deviation",
            meaning=f"the standard deviation of `{self.name}`",
            kind="positive",
            on_request=True,
            spread_of=self.name,
            question=f"{self.question}_deviation" if is_discounted else "deviation",
            equation=self.equation or self.name,
        )


class Level(NamedTuple):
    """A model's results on one grid, with the errors that the model itself reports."""

    values: dict[str, Any]
    truncations: dict[str, Any]
    standard_errors: dict[str, Any]

    @classmethod
    def of(cls, evaluated: Mapping[str, Any]) -> "Level":
        """Take apart what `Model.evaluate` gave."""
        values = OrderedDict(item for item in evaluated.items() if not item[0].endswith(_MARKS))
        errors = (
            {name: evaluated[name + mark] for name in values if name + mark in evaluated}
            for mark in _MARKS
        )
        return cls(values, *errors)


def with_errors(
    values: Mapping[str, Any],
    *,
    truncations: Mapping[str, Any] | None = None,
    standard_errors: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """What `Model.evaluate` returns if some results have an error that no finer grid reduces.

    Parameters
    ----------
    values
        The results by name.
    truncations
        For some of them, the most that was cut off. It is added to the error estimate.
    standard_errors
        For those that are sampled. They are then not held to the tolerance.
    """
    marked = zip(_MARKS, (truncations or {}, standard_errors or {}), strict=True)
    return {**values, **{name + mark: e for mark, errors in marked for name, e in errors.items()}}
