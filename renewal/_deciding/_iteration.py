"""Howard's policy iteration (1960), with a continuous state.

In the terms of `renewal.discounting`, the best rule has the least g for which

    h(x) = min over a of Q_a(x),      Q_a(x) = r_a(x) − g E_a[a(T)] + E_a[e^(−δT) h(Y)].

On a mesh this is a finite problem. But h has a kink wherever the rule switches, so the crossings of
the Q_a become edges of the mesh, and the iteration is repeated until they stay in place.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from renewal._assembly._rows._kernel import ProcessKernel, meshes_of
from renewal._assembly._rows._operator import ProcessOperator
from renewal._deciding._envelope import SETTLED, Piece, pieces_of
from renewal._deciding._rule import picked
from renewal._programs import program
from renewal.errors import InputError, ToleranceError
from renewal.kernels import Interval
from renewal.kernels._grid import Grid

_MOST_IMPROVEMENTS = 100
_MOST_MESHES = 12
# Alternatives within this share of the size of h are equally good, and the earlier one is taken.
_TIE = 1e-10


class Solved(NamedTuple):
    """The best rule on one grid, with its g. It is settled if its switches stayed in place."""

    rate: float
    pieces: list[Piece]
    first: int  # the choice at the start
    is_settled: bool

    @property
    def switches(self) -> np.ndarray:
        """The states inside intervals at which the choice changes."""
        pairs = itertools.pairwise(self.pieces)
        return np.array([one.high for one, following in pairs if one.part == following.part])


def best_rule(alternatives: Sequence[Any], grid: Grid, rate: float, switches: np.ndarray) -> Solved:
    """Iterate on one grid, from a guess of the switches."""
    states = alternatives[0].states()
    spans = [(float(p.low), float(p.high)) for p in states if isinstance(p, Interval)]
    for _ in range(_MOST_MESHES):
        # Spare edges keep the number of nodes, and so the program, from changing with each guess.
        count = 8 * -(-max(len(switches), 1) // 8) if spans else 0
        kinks = list(switches)
        while len(kinks) < count:
            edges = np.sort([*kinks, *spans[0]])
            widest = np.argmax(np.diff(edges))
            kinks.append(0.53 * edges[widest] + 0.47 * edges[widest + 1])
        moves, lengths, costs, values, meshes = _tabulated(
            tuple(alternatives), grid, rate, np.array(kinks)
        )
        gain, qualities, tie = _iterated(moves, lengths, costs, rate)
        pieces = list(pieces_of(qualities, tie * len(qualities), values, meshes))
        found = Solved(gain, pieces, int(qualities[:, -1].argmin()), False)
        before, switches = switches, found.switches
        scale = max((high - low for low, high in spans), default=1.0)
        if len(before) == len(switches) and np.all(abs(before - switches) <= SETTLED * scale):
            return found._replace(is_settled=True)
    return found


@program
def _tabulated(alternatives: tuple, grid: Grid, rate: Any, kinks: jax.Array) -> tuple:
    meshes = meshes_of(alternatives[0], grid, kinks)

    def one(index: jax.Array) -> tuple:
        process = picked(alternatives, index)
        operator = ProcessOperator(process, grid, ProcessKernel(process, grid, meshes=meshes))
        system = operator.for_ever(rate)
        return system.move, system.length, operator.by_name(system.rewards)["cost"]

    values = ProcessKernel(alternatives[0], grid, meshes=meshes).values()
    edges = [np.zeros(0) if mesh is None else mesh.edges for mesh in meshes]
    sizes = [1 if mesh is None else mesh.size for mesh in meshes]
    return *jax.lax.map(one, np.arange(len(alternatives))), values, (edges, sizes)


def _iterated(
    moves: np.ndarray, lengths: np.ndarray, costs: np.ndarray, rate: float
) -> tuple[float, np.ndarray, float]:
    """g, Q by alternative and node, and the size of a tie. h is 0 at the last node, the start."""
    nodes = np.arange(moves.shape[1])
    if (
        not np.all(np.isfinite(costs + lengths))
        or np.max(abs(moves.sum(2) + rate * lengths - 1)) > 1e-2
    ):
        raise InputError("the transitions of some alternative are not finite, or lack mass")
    choices = np.zeros(len(nodes), int)
    for _ in range(_MOST_IMPROVEMENTS):
        move, length = moves[choices, nodes], lengths[choices, nodes]
        matrix = np.diag(move.sum(axis=1) + rate * length) - move
        matrix[:, -1] = length
        if np.linalg.cond(matrix / abs(matrix).max(axis=0).clip(1e-300)) > 1e13:
            raise InputError(
                "some rule splits the states into classes that never meet, so there is no single "
                "cost rate. Give a discount_rate"
            )
        *offsets, gain = np.linalg.solve(matrix, costs[choices, nodes])
        relative = np.append(offsets, 0.0)
        qualities = costs - gain * lengths + moves @ relative
        # The lost mass of quadrature stays where it is, as in the matrix.
        qualities += (1 - moves.sum(axis=2) - rate * lengths) * relative[None, :]
        tie = _TIE * (abs(relative).max() + abs(gain) * length.max())
        better = qualities.min(axis=0) < qualities[choices, nodes] - tie
        if not better.any():
            return float(gain), qualities + tie * np.arange(len(moves))[:, None], tie
        choices = np.where(better, qualities.argmin(axis=0), choices)
    raise ToleranceError(f"policy iteration did not end within {_MOST_IMPROVEMENTS} improvements")
