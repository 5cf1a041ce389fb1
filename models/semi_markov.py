"""A semi-Markov process: a finite chain of states, each held for a time of any law.

With p the probabilities of the jumps and F_ij the law of a stay in i that ends in j, the chance
A_i(t) of being in a working state solves

    A_i(t) = 1{i works} (1 − Σⱼ p_ij F_ij(t)) + Σⱼ p_ij ∫₀ᵗ A_j(t − s) F_ij(ds).
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Process, Quantity, discounting
from renewal.blocks import Block, ended, failed, life
from renewal.kernels import Landing, reachable
from renewal.laws import Law, select
from renewal.models._quantities import declared, deviations
from renewal.operators import Operator
from renewal.parameters import Parameters, Rule, number

# The kernel has a row and a column for each state, and an equation for each state's probability.
_MOST_STATES = 300


def _as_tuples(laws: Any) -> Any:
    return tuple(map(_as_tuples, laws)) if isinstance(laws, list | tuple) else laws


class Costs(Parameters):
    """The cost per unit of time in each state, and that of each jump."""

    _: KW_ONLY
    state: jax.Array | None = number(ndim=1, linear=True, default=None)
    transition: jax.Array | None = number(ndim=2, linear=True, default=None)


class SemiMarkov(Process):
    """A system that jumps among finitely many states. It fails on entering one that is not up.

    Parameters
    ----------
    transition
        The probabilities of the next state, a row for each present one. A derivative in an entry is
        taken with its row rescaled to sum to 1.
    sojourn
        The law of a stay: one for all, one for each state, or one for each entry of `transition`.
    up
        The states in which the system works, counted from 0.
    start
        The state that is entered at time 0, or a list of them.
    """

    _: KW_ONLY
    transition: jax.Array = number(at_least=0, at_most=1, ndim=2)
    sojourn: Law | tuple[Law, ...] | tuple[tuple[Law, ...], ...] = eqx.field(converter=_as_tuples)
    up: jax.Array = number(at_least=0, whole=True, ndim=1)
    costs: Costs = eqx.field(default_factory=Costs)
    start: jax.Array = number(at_least=0, whole=True, ndim=(0, 1), default=0.0)

    def states(self) -> Any:
        return np.arange(len(self.transition))

    def beginning(self) -> tuple[Any, Any]:
        return self.start, self.start

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        state, states, works = to.origin, self.states(), self._works()
        chances = jnp.asarray(self.transition / self.transition.sum(axis=1, keepdims=True))[state]
        per_time, per_jump = (
            0.0 if table is None else jnp.asarray(table)[state]
            for table in (self.costs.state, self.costs.transition)
        )
        blocks = []
        for laws, targets in self._stays():
            weight = chances @ targets
            shares = chances * targets if targets.all() else targets
            blocks += life(select(laws, state)).outcomes(
                ended(part=states, chance=shares * works, cost=per_jump),
                failed(part=states, chance=shares * ~works, cost=per_jump),
                weight=weight,
                down=~works[state],
                sources={f"probability_{one}": 1.0 * (state == one) for one in states},
                cost_per_time=per_time,
            )
        return blocks

    def operator(self, grid: Grid) -> Operator:
        operator = super().operator(grid)
        operator.amend(self._unless_down)
        return operator

    def _unless_down(self, result: Quantity, value: jax.Array, cut: Any) -> tuple[jax.Array, Any]:
        """A system that starts down has failed already."""
        if result.name not in ("reliability", "mttf"):
            return value, cut
        works = self._works()[jnp.asarray(self.start).astype(int)]
        works = jax.lax.broadcast_in_dim(works, value.shape, range(works.ndim))
        return jnp.where(works, value, 0.0), cut

    def _works(self) -> jax.Array:
        return jnp.any(self.states()[:, None] == jnp.asarray(self.up)[None, :], axis=1)

    def _stays(self) -> list[tuple[Any, np.ndarray]]:
        """The laws by state, each with the states that such a stay can end in."""
        laws: Any = self.sojourn if isinstance(self.sojourn, tuple) else (self.sojourn,)
        if isinstance(laws[0], tuple):
            return list(zip(zip(*laws, strict=True), np.eye(len(laws)), strict=True))
        return [(laws, np.ones(len(self.transition)))]

    def quantities(self) -> list[Quantity]:
        at_time = [
            Quantity(
                f"probability_{one}", f"of being in state {one} at `time`", "probability", True
            )
            for one in self.states()
        ]
        return declared(
            "availability",
            "reliability",
            Quantity("cost", "the mean cost up to `time`", "number", timed=True),
            *at_time,
            "long_run_availability",
            *(
                Quantity(
                    f"long_run_probability_{one}",
                    f"the share of time in state {one}",
                    "probability",
                )
                for one in self.states()
            ),
            Quantity("cost_rate", "the long-run cost per unit of time", "number"),
            "mttf",
            *(one._replace(kind="number") for one in discounting.QUANTITIES),
            *deviations("cost", "discounted_cost", "present_cost", renewals="jumps"),
        )

    def slope_sides(self) -> dict[str, Any]:
        # The long run leaves out what cannot be reached, so a jump that opens a path is special.
        jumps, works = self.transition > 0, (self.states()[:, None] == self.up[None, :]).any(axis=1)
        starts = (self.states()[:, None] == self.start.reshape(1, -1)).any(axis=1)
        paths = reachable(jumps)
        met, alive = (starts @ one for one in (paths, reachable(jumps & works[None, :])))
        is_closed = (paths.T | ~paths).all(axis=1)
        opens = ~met[None, :] | (is_closed[:, None] & ~paths)
        opens |= alive[:, None] & (works & ~alive)[None, :]
        return {"transition": opens & ~jumps & met[:, None]}

    def rules(self) -> Iterator[Rule]:
        count = len(self.transition)
        if count > _MOST_STATES:
            raise InputError(f"transition has {count} states, past the limit of {_MOST_STATES}")
        for key, ndim in (("transition", 2), ("costs.state", 1), ("costs.transition", 2)):
            if (value := self.get(key)) is not None and value.shape != (count,) * ndim:
                form = f"{count} rows of {count}" if ndim == 2 else f"{count} entries"
                raise InputError(f"{key} must have {form}, as there are {count} states")
        yield Rule("transition", abs(self.transition.sum(axis=1) - 1) <= 1e-8, "must sum to 1")
        for key in ("up", "start"):
            yield Rule(key, self.get(key) < count, f"must be below {count}: states count from 0")
        yield Rule("start_part", self.start_part == 0, "must be left out: start names the state")
        lasts = np.zeros((count, count), bool)
        for key, place, law in _laws("sojourn", self.sojourn, count):
            yield law.ends(key)
            lasts = lasts | (place & (law.is_instant() ^ True))
        jumps = self.transition > 0
        advances = (reachable(jumps) & (jumps & lasts).any(axis=1)[None, :]).any(axis=1)
        yield Rule("transition", advances, "leads only to stays of length 0: time would stop")


def _laws(key: str, laws: Any, count: int, *at: int) -> Iterator[tuple[str, np.ndarray, Law]]:
    """Each law with its key, and the entries of the transition matrix that it is for."""
    if isinstance(laws, Law):
        place = np.zeros((count, count), bool)
        place[at] = True
        yield key, place, laws
    elif (
        len(at) < 2
        and isinstance(laws, tuple)
        and len(laws) == count
        and len({isinstance(one, tuple) for one in laws}) == 1
    ):
        for index, law in enumerate(laws):
            yield from _laws(f"{key}.{index}", law, count, *at, index)
    else:
        raise InputError(
            f'{key} must be a law, such as {{ law = "exponential", rate = 1 }}, or a list with one '
            f"for each of the {count} states"
        )
