"""The kernel interface: what happens between one renewal and the next, from each node."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


class Flow(NamedTuple):
    """What happens at one elapsed time: as masses in an `Atom`, as densities in a `Density`.

    Each name in `reward` or `source` is one equation, one right-hand side of the same solve:

        V(i, t) = source(i, t) + ∫₀ᵗ reward(i; ds) + ∫₀ᵗ Σⱼ move(i; ds, j) V(j, t − s).

    Attributes
    ----------
    move
        Weight on each node for the next renewal.
    failure
        Probability of ending in failure instead. It is given by itself, not as what `move`
        lacks, so that rare failures keep their relative accuracy. Whatever `move` lacks belongs
        here for the long-run functions.
    reward
        Amounts that accumulate: counts, costs, time spent down.
    source
        Values G(i, t) that hold at this time if no renewal has happened yet. Not in an `Atom`.
    """

    move: Any = None
    failure: Any = None
    # Plain dictionaries, never written to, so that a flow is a pytree of its numbers.
    reward: Mapping[str, Any] = {}
    source: Mapping[str, Any] = {}

    def scaled(self, weight: Any) -> "Flow":
        """Every part times a number."""

        def scale(amount: Any) -> Any:
            return None if amount is None else weight * jnp.asarray(amount, dtype=float)

        named = ({name: scale(amount) for name, amount in part.items()} for part in self[2:])
        return Flow(scale(self.move), scale(self.failure), *named)

    def plus(self, other: "Flow") -> "Flow":
        """Both flows together."""

        def add(a: Any, b: Any) -> Any:
            return b if a is None else a if b is None else a + b

        pairs = zip(self[2:], other[2:], strict=True)
        named = ({name: add(a.get(name), b.get(name)) for name in {**a, **b}} for a, b in pairs)
        return Flow(add(self.move, other.move), add(self.failure, other.failure), *named)


class Atom(NamedTuple):
    """A flow at exactly `time` ≥ 0 after the renewal. It belongs to that instant.

    With a vector of times, each part of the flow has a first axis with an entry for each.
    """

    time: Any
    flow: Flow

    def mapped(self, function: Callable[[Any, Flow], Flow]) -> "Atom":
        """The term whose flow at each time is ``function(time, flow)``."""
        return Atom(self.time, (jax.vmap(function) if np.ndim(self.time) else function)(*self))


class Density(NamedTuple):
    """A flow spread over the times from `start` up to, and without, ``start + length``.

    Attributes
    ----------
    flow
        A function of one number, the time since `start`. In a `Kernel` of your own it must be
        smooth between its knots.
    length
        Where the flow ends, or is negligible. Only a source may have the Python value
        ``math.inf``.
    start
        Time after the renewal.
    knots
        Times since `start`, in any order, that cut the span into pieces on each of which a Gauss
        rule of about ten points integrates the flow well. Those outside the span are ignored.
    singular
        Whether the flow may behave like a fractional power or a logarithm at `start`. A Python
        bool.
    abrupt
        Whether the flow is cut off at its end, as a uniform law is, rather than dying out. Time
        steps are then aligned with the end too. A Python bool.
    onto
        A matrix (rank, nodes), if every move is a combination of its few rows. The flow's `move`
        is then the coefficients, which are much cheaper to integrate.
    clock
        A monotone function, if the flow is a density in some other variable than time. `length` and
        `knots` then count that variable, and its value u happens ``clock(u)`` after `start`. Such a
        flow has no source.
    jumps
        A vector of further knots, at which the flow may jump. They move in a derivative. A
        `Process` finds them by itself.
    factors
        Two functions of the time since `start`, if the flow is the first times a weight like the
        second, whose jumps are known. Only the first is then searched.
    tail_rate
        For a term that cuts off the tail of a law, a function that gives `Law.tail_rate`.
    """

    flow: Callable[[jax.Array], Flow]
    length: Any
    start: Any = 0.0
    knots: Any = ()
    singular: bool = False
    abrupt: bool = False
    onto: Any = None
    clock: Callable[[jax.Array], jax.Array] | None = None
    jumps: Any = ()
    factors: tuple[Callable, Callable] | None = None
    tail_rate: Callable[[], Any] | None = None

    def jumping_at(self, places: Any) -> "Density":
        """The same term with further `jumps`."""
        return self._replace(jumps=jnp.append(jnp.asarray(self.jumps, float), places))


Term = Atom | Density


class Kernel(eqx.Module):
    """A semi-Markov kernel on finitely many nodes, with its rewards and sources.

    A node is a finite state or an interpolation node of a `Mesh` on a continuous one.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of nodes."""

    @abc.abstractmethod
    def terms(self, node: jax.Array) -> Sequence[Term]:
        """The terms from one node, whose index is traced.

        Every node returns terms of the same form; give weight 0 to those that it does not use.
        Times and knots may differ between nodes.
        """

    def restart(self) -> jax.Array | None:
        """Weight on each node after a failure. None if failure ends the process."""
        return None

    def pace(self, horizon: jax.Array) -> tuple[jax.Array, jax.Array] | None:
        """The steps wanted up to the horizon, and the longest transition, for a paced `Grid`."""
        return None

    def entered(self) -> np.ndarray:
        """Whether a move can land on each node. Time steps follow the breaks of those alone."""
        return np.ones(self.size, bool)

    def begins_with_atoms(self) -> bool:
        """False if no atom leaves the start, which spares `transient` the paths of atoms."""
        return True

    def groups(self) -> np.ndarray:
        """A label from 0 for each node, shared by the nodes of one mesh.

        What can be reached from what is decided between groups, because the weights of single
        interpolation nodes are not probabilities.
        """
        return np.arange(self.size)
