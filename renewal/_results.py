"""Named values with their errors, as solvers, simulators and fits all return them."""

from collections import OrderedDict
from collections.abc import ItemsView, Iterator, KeysView
from typing import Any, NamedTuple

import equinox as eqx

from renewal._errors import InputError


class Result(NamedTuple):
    """A value and its error: a bound from a solver, a standard error from a simulation or fit."""

    value: Any
    error: Any


class Results(eqx.Module):
    """Results by name: ``results["cost"].value``."""

    # Ordered, because JAX sorts the keys of a plain dict.
    results: OrderedDict[str, Result] = eqx.field(converter=OrderedDict)

    def __getitem__(self, name: str) -> Result:
        if name not in self.results:
            raise InputError.unknown("result", name, self.results)
        return self.results[name]

    def __contains__(self, name: object) -> bool:
        return name in self.results

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def keys(self) -> KeysView[str]:
        """The names."""
        return self.results.keys()

    def items(self) -> ItemsView[str, Result]:
        """The names with their results."""
        return self.results.items()
