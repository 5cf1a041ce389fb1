"""A kernel whose terms are worked out once, for all nodes, and looked up from then on.

A solve asks for the terms many times. Where they hold integrals, as those of blocks do, tracing
them again each time would take most of a first answer.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from renewal.kernels._terms import Density, Kernel, Term


class Tabulated(Kernel):
    """The same terms as `kernel` has, without their `factors`. Use it in the trace that made it."""

    kernel: Kernel
    _row: Callable[[jax.Array], Sequence[Term]] = eqx.field(static=True)

    def __init__(self, kernel: Kernel) -> None:
        leaves, forms, by_node = [], [], []

        def row(node: jax.Array) -> list[jax.Array]:
            found, form = jax.tree.flatten([_opened(term) for term in kernel.terms(node)])
            leaves.extend(found)
            forms.append(form)
            by_node.extend(_depend_on(node, found))
            return [found[at] for at in by_node]

        tables = jax.vmap(row)(jnp.arange(kernel.size))

        def looked_up(node: jax.Array) -> Sequence[Term]:
            own = {at: _entry(table, node) for at, table in zip(by_node, tables, strict=True)}
            return jax.tree.unflatten(
                forms[0], [own.get(at, leaf) for at, leaf in enumerate(leaves)]
            )

        self.kernel, self._row = kernel, looked_up

    @property
    def size(self) -> int:
        return self.kernel.size

    def terms(self, node: jax.Array) -> Sequence[Term]:
        return self._row(node)

    def restart(self) -> jax.Array | None:
        return self.kernel.restart()

    def pace(self, horizon: jax.Array) -> tuple[jax.Array, jax.Array] | None:
        return self.kernel.pace(horizon)

    def entered(self) -> np.ndarray:
        return self.kernel.entered()

    def begins_with_atoms(self) -> bool:
        return self.kernel.begins_with_atoms()

    def groups(self) -> np.ndarray:
        return self.kernel.groups()


def _opened(term: Term) -> Term:
    """The term as a pytree of all its numbers, with those that its functions close over."""
    if not isinstance(term, Density):
        return term
    clock = term.clock and _converted(term.clock)
    return term._replace(flow=_converted(term.flow), clock=clock, factors=None, tail_rate=None)


def _converted(function: Callable) -> Callable:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(np.float64(1))
    results, form = traced.jaxpr.outvars, jax.tree.structure(shapes)
    run = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr))

    def call(consts: list[Any], time: jax.Array) -> Any:
        # Equal amounts stay one object, and are then integrated once.
        found = dict(zip(map(id, results), run(consts, jnp.asarray(time, float)), strict=True))
        return jax.tree.unflatten(form, [found[id(one)] for one in results])

    return jax.tree_util.Partial(call, traced.consts)


def _depend_on(node: jax.Array, leaves: list[Any]) -> list[int]:
    """The positions of those that differ by node. What all nodes share is worked on only once."""
    traced = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    flags: list[dict[int, bool]] = []
    probe = custom_vmap(lambda node, _: node)

    @probe.def_vmap
    def _(size: int, batched: list[Any], node: jax.Array, values: Any) -> tuple[jax.Array, bool]:
        flags.append(batched[1])
        return node, True

    probe(node, traced)
    return [at for at, differs in flags[0].items() if differs]


def _entry(table: jax.Array, node: Any) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(table, node, keepdims=False, allow_negative_indices=False)
