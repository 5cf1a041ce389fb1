"""A process that follows one of several alternatives, according to its state."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from renewal._process._process import Process
from renewal._results._declared import Quantity
from renewal.kernels import Interval, Landing
from renewal.parameters import number


class Ruled(Process):
    """From each of the states (`parts`, `levels`) on, the alternative `choices` is taken."""

    options: tuple[Process, ...]
    parts: jax.Array = number(ndim=1)
    levels: jax.Array = number(ndim=1)
    choices: jax.Array = number(ndim=1)
    first: jax.Array = number()

    def states(self) -> Sequence[Any]:
        return [
            part._replace(kinks=jnp.append(jnp.ravel(jnp.asarray(part.kinks, float)), self.levels))
            if isinstance(part, Interval)
            else part
            for part in self.options[0].states()
        ]

    def beginning(self) -> tuple[Any, Any]:
        return self.options[0].beginning()

    def transitions(self, x: jax.Array, to: Landing) -> Sequence[Any]:
        passed = (self.parts < to.origin) | ((self.parts == to.origin) & (self.levels <= x))
        choice = jnp.asarray(self.choices)[jnp.maximum(passed.sum() - 1, 0)].astype(int)
        # The start may lie in no part, and then has a choice of its own.
        choice = jnp.where(to.origin < 0, self.first.astype(int), choice)
        return picked(self.options, choice).transitions(x, to)

    def restart(self, to: Landing) -> jax.Array | None:
        return self.options[0].restart(to)

    def quantities(self) -> Sequence[Quantity]:
        return self.options[0].quantities()


def picked(alternatives: Sequence[Process], index: Any) -> Process:
    """One of some processes of the same form, by a traced index."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *alternatives)
