"""A model from plain JAX functions: its states, and the transitions from a state."""

import abc
import dataclasses
import inspect
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from renewal import discounting
from renewal._assembly import _offers, _profile
from renewal._assembly._products._ages import AgesOperator
from renewal._assembly._products._units import UnitsOperator
from renewal._assembly._rows._kernel import kernel_of
from renewal._assembly._rows._operator import ProcessOperator, outlasts_exponentials
from renewal._events._form import outline, space_of
from renewal._programs import is_traced
from renewal._results._declared import Quantity
from renewal._solving._model import Model
from renewal.blocks import Block
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Interval, Landing
from renewal.kernels._grid import Grid
from renewal.kernels._space import Space
from renewal.kernels._states import part_holding, points_of
from renewal.operators import Operator
from renewal.parameters import Rule, number

# Not 0, but equal to it: so that a start of 0 can be told from none.
_NO_START = -0.0
_INHERITED = ("start", "start_part", "time", "discount_rate")
_OPERATORS: dict[str, Any] = {"rows": ProcessOperator, "units": UnitsOperator, "ages": AgesOperator}


class Process(Model):
    """Your own Markov renewal process. Declare its parameters, `states` and `transitions`.

    Each amount and each source is a result at `time`. In the long run, an amount also gives
    NAME_rate, and a source that ends gives long_run_NAME. If a transition can fail, there is mttf
    too. A process of `renewal.blocks` also has availability and reliability, and on request the
    standard deviations. Override `quantities` to choose which results are given by default.

    For `renewal.decide`, add a method ``alternatives(self)`` that maps the name of each action to
    this model with other numbers.

    Parameters
    ----------
    start, start_part
        The state at time 0, and the position in `states` of the part that holds it. Where the
        first part is a single point, `start` alone will do. A list of starts is one solve, and
        comes first among the axes of each result.
    time
        One time or a list. Without it, only long-run results are given.
    discount_rate
        Per unit of time. With it, the amount named cost is also given discounted.

    Attributes
    ----------
    until_failure
        A class attribute: the names that stop at the first failure rather than `restart`.
    """

    _: KW_ONLY
    start: jax.Array = number(ndim=(0, 1), default=_NO_START)
    start_part: jax.Array = number(at_least=0, whole=True, default=0.0)
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    discount_rate: jax.Array | None = number(at_least=0, default=None)

    until_failure: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declared = list(inspect.get_annotations(cls).items())
        # Declared again, an inherited key would come first among the positional arguments.
        again = [at for at, (name, _) in enumerate(declared) if name in _INHERITED]
        if again and KW_ONLY not in dict(declared).values():
            declared.insert(again[0], ("_", KW_ONLY))
        cls.__annotations__ = dict(declared)

    def check(self) -> None:
        super().check()
        if not is_traced(self.start) and np.ndim(self.start) == 0 and np.signbit(self.start):
            first = space_of(self).parts[0] if self._is_placed else 0
            if isinstance(first, Interval) or (not is_traced(first) and first == 0):
                # Here no start is a start of 0, and is shown so.
                object.__setattr__(self, "start", np.array(float(self.start) + 0.0))

    def states(self) -> Sequence[Interval | Any] | Mapping[str, Any]:
        """The state space: a dictionary of axes, or a list of parts.

        An axis is an `Interval` or a range, and the state x then has a field for each. A part is an
        `Interval` or a number, which is a single point. The default is one point, which makes an
        ordinary renewal equation.
        """
        return [0.0]

    @abc.abstractmethod
    def transitions(self, x: Any, to: Landing) -> Sequence[Block | Atom | Density]:
        """What follows a renewal at the state x, which is traced; `to` says where it lands."""

    def source(self, x: Any, t: jax.Array) -> Mapping[str, Any]:
        """G(x, t) by name, if it is smooth for all t > 0. Otherwise put it in the transitions."""
        return {}

    def restart(self, to: Landing) -> jax.Array | None:
        """Where the process goes on after a failure. None if a failure ends it."""
        return None

    def beginning(self) -> Any:
        """The state at time 0 and its part. An override may give named axes as a dictionary."""
        parts = space_of(self).parts
        origin = jnp.asarray(self.start_part).astype(int)
        if not isinstance(parts[0], Interval):
            is_given = (self.start != 0) | (1 / jnp.asarray(self.start) > 0)
            origin = jnp.where((origin == 0) & is_given, part_holding(parts, self.start), origin)
        point = points_of(parts)[origin]
        return jnp.where(jnp.isnan(point), self.start, point), origin

    def quantities(self) -> Sequence[Quantity]:
        return _offers.declared(self)

    def kernel(self, grid: Grid) -> Any:
        return kernel_of(self, grid) if outline(self).layout == "rows" else None

    def plan(self) -> Grid:
        return _OPERATORS[outline(self).layout].plan(self)

    def fits(self, grid: Grid) -> bool:
        return _OPERATORS[outline(self).layout].fits(self, grid)

    def is_large(self, grid: Grid) -> bool:
        return UnitsOperator.is_large(self, grid)

    def operator(self, grid: Grid) -> Operator:
        return _OPERATORS[outline(self).layout](self, grid)

    def result_scales(self) -> dict[str, float]:
        return _offers.scales(self, _profile.profile(self)) | super().result_scales()

    def notes(self) -> list[str]:
        rate = self.discount_rate
        return [] if rate is None else discounting.notes(rate, _profile.profile(self)["first_wait"])

    def undefined(self) -> dict[str, str]:
        if outline(self).only_blocks or not (faults := _profile.faults(self)):
            return {}
        return {one.name: faults[0] for one in _offers.declared(self) if not one.timed}

    def undefined_among(self, names: Collection[str]) -> dict[str, str]:
        form = outline(self)
        can_be_heavy = (
            form.can_fail and form.layout == "rows" and (form.has_densities or form.has_blocks)
        )
        if _offers.DECAY not in names or not can_be_heavy:
            return {}
        grid = dataclasses.replace(self.plan(), level=1)
        reason = (
            "a duration before the first failure has a heavy tail, as a lognormal one has, so "
            "reliability falls more slowly than any exponential"
        )
        is_heavy = outlasts_exponentials(self, grid)
        return {_offers.DECAY: reason} if is_heavy else {}

    def optional(self) -> dict[str, str]:
        reason = (
            "it did not settle. That happens where survival falls at about the pace of the tail "
            "of one transition, which the terms cut off"
        )
        return {_offers.DECAY: reason}

    @property
    def _is_placed(self) -> bool:
        """Whether `start` and `start_part` say where it begins."""
        return type(self).beginning is Process.beginning

    def _all_rules(self) -> Iterator[Rule]:
        # Here rather than in `rules`, which a subclass overrides.
        yield from super()._all_rules()
        space = space_of(self)
        parts = space.parts
        yield Rule("start_part", self.start_part < len(parts), f"must be below {len(parts)}")
        for index in space.meshed():
            inside = (parts[index].low <= self.start) & (self.start <= parts[index].high)
            if space.names:
                yield Rule("start", inside, f"must lie on the axis {next(iter(space.continuous))}")
            else:
                demand = f"must lie in part {index} of the states, the one that start_part names"
                yield Rule("start", inside | (self.start_part != index), demand)
        if self._is_placed and not all(isinstance(part, Interval) for part in parts):
            yield self._start_rule(parts)
        if space.names:
            yield from self._rules_of_axes(space)

    def _rules_of_axes(self, space: Space) -> Iterator[Rule]:
        if self._is_placed and not space.continuous:
            yield Rule(
                "start", self.start == 0, "needs an Interval. For finite axes, define beginning"
            )
        elif not self._is_placed and isinstance(given := self.beginning(), Mapping):
            space.check_names(given)
            named = space.first() | dict(given)
            if np.ndim(self.start) and not any(map(np.ndim, named.values())):
                raise InputError("start is a list, which `beginning` does not use")
            inside = [
                (one.low <= named[n]) & (named[n] <= one.high)
                for n, one in space.continuous.items()
            ]
            for holds in (space.part_with(named) >= 0, *inside):
                yield Rule(
                    "start", holds, "gives way to `beginning`, which has a value off its axis"
                )

    def _start_rule(self, parts: Sequence[Any]) -> Rule:
        xp: Any = jnp if is_traced((parts, self.start, self.start_part)) else np
        point = points_of(parts, xp)[
            xp.asarray(self.start_part).astype(int).clip(max=len(parts) - 1)
        ]
        with np.errstate(divide="ignore"):
            is_none = (self.start == 0) & ((1 / self.start < 0) | (self.start_part > 0))
        holder = part_holding(parts, self.start, xp)
        agrees = xp.where(
            self.start_part == 0, holder >= 0, xp.isclose(self.start, point, 1e-12, 0)
        )
        demand = "must be one of the states, and the one that start_part names if that is given"
        return Rule("start", xp.isnan(point) | is_none | agrees, demand)
