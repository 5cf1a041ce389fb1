"""A model from plain JAX functions: its states, and the transitions from a state."""

import abc
import inspect
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from renewal import discounting
from renewal._process import _equations, _planning
from renewal._process._form import check_states, outline
from renewal._process._kernel import ProcessKernel
from renewal._solving._declared import Quantity
from renewal._solving._model import Model
from renewal.blocks import Block
from renewal.kernels import Atom, Density, Interval, Landing
from renewal.kernels._grid import Grid
from renewal.parameters import Rule, number

# The long-run solvers take the mass of a transition to be 1. This much may be quadrature error.
MASS_TOLERANCE = 1e-5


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
        The state at time 0, and the position in `states` of the part that holds it. A list
        of starts is one solve, and comes first among the axes of each result.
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
    start: jax.Array = number(ndim=(0, 1), default=0.0)
    start_part: jax.Array = number(at_least=0, whole=True, default=0.0)
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    discount_rate: jax.Array | None = number(at_least=0, default=None)

    until_failure: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if any("discount_rate" in inspect.get_annotations(kind) for kind in cls.__mro__):
            return
        if not hasattr(cls, "discount_rate"):
            field = number(at_least=0, default=None)
            field.kw_only, field.metadata = True, {**field.metadata, "discounts": True}
            cls.__annotations__ = inspect.get_annotations(cls) | {"discount_rate": jax.Array | None}
            cls.discount_rate = field

    def states(self) -> Sequence[Interval | Any]:
        """The parts of the state space: `Interval`s, and numbers for single points.

        The default is one point, which makes an ordinary renewal equation.
        """
        return [0.0]

    @abc.abstractmethod
    def transitions(self, x: jax.Array, to: Landing) -> Sequence[Block | Atom | Density]:
        """What follows a renewal at the state x, which is traced; `to` says where it lands."""

    def source(self, x: jax.Array, t: jax.Array) -> Mapping[str, Any]:
        """G(x, t) by name, if it is smooth for all t > 0. Otherwise put it in the transitions."""
        return {}

    def restart(self, to: Landing) -> jax.Array | None:
        """Where the process goes on after a failure. None if a failure ends it."""
        return None

    def beginning(self) -> tuple[Any, Any]:
        """The state at time 0 and its part. Override it to take them from other keys."""
        parts = self.states()
        points = jnp.array([0.0 if isinstance(part, Interval) else part for part in parts], float)
        origin = jnp.asarray(self.start_part).astype(int)
        in_interval = jnp.array([isinstance(part, Interval) for part in parts])[origin]
        return jnp.where(in_interval, self.start, points[origin]), origin

    def quantities(self) -> Sequence[Quantity]:
        return _equations.declared(self)

    def kernel(self, grid: Grid) -> ProcessKernel:
        return ProcessKernel(self, grid)

    def plan(self) -> Grid:
        return _planning.plan(self)

    def fits(self, grid: Grid) -> bool:
        return _planning.fits(self, grid)

    def evaluate(self, grid: Grid, names: Collection[str] | None = None) -> dict[str, jax.Array]:
        return _equations.evaluate(self, grid, names)

    def notes(self) -> list[str]:
        rate = self._discount()
        return (
            [] if rate is None else discounting.notes(rate, _planning.profile(self)["first_wait"])
        )

    def undefined(self) -> dict[str, str]:
        if outline(self).only_blocks:
            return {}
        mass = np.asarray(_planning.profile(self)["mass"])
        worst = mass[np.argmax(abs(mass - 1))]
        if abs(worst - 1) <= MASS_TOLERANCE:
            return {}
        reason = (
            f"the transitions from some state have mass {worst:.6g}, not 1. Give what is missing "
            "as Flow.failure, or see renewal.check_kernel"
        )
        return {one.name: reason for one in _equations.declared(self) if not one.timed}

    def optional(self) -> dict[str, str]:
        reason = (
            "it did not settle. That happens where survival falls at about the pace of the tail "
            "of one transition, which the terms cut off"
        )
        return {_equations.DECAY_RATE: reason}

    def _discount(self) -> Any:
        """The discount rate, unless a subclass has given that key a meaning of its own."""
        field = self.__dataclass_fields__.get("discount_rate")
        return self.discount_rate if field and "discounts" in field.metadata else None

    def _all_rules(self) -> Iterator[Rule]:
        # Here rather than in `rules`, which a subclass overrides.
        yield from super()._all_rules()
        parts = self.states()
        check_states(parts)
        yield Rule("start_part", self.start_part < len(parts), f"must be below {len(parts)}")
        for index, part in enumerate(parts):
            if isinstance(part, Interval):
                inside = (part.low <= self.start) & (self.start <= part.high)
                demand = f"must lie in part {index} of the states, the one that start_part names"
                yield Rule("start", inside | (self.start_part != index), demand)


# Inherited, this key would change the order of the arguments of a class that declares its own. So
# `__init_subclass__` gives it to each class that does not.
del Process.discount_rate, Process.__annotations__["discount_rate"]
del Process.__dataclass_fields__["discount_rate"]
