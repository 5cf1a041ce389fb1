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
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import brentq

from renewal._deciding._rule import picked
from renewal._process._kernel import ProcessKernel, meshes_of
from renewal._programs import program
from renewal.discounting import Forever
from renewal.errors import InputError, ToleranceError
from renewal.kernels import Interval
from renewal.kernels._grid import Grid
from renewal.kernels._methods._sampling import survey

_MOST_IMPROVEMENTS = 100
_MOST_MESHES = 12
# A switch that is this share of its interval off changes the cost by about its square.
_SETTLED = 1e-6
# Alternatives within this share of the size of h are equally good, and the earlier one is taken.
_TIE = 1e-10
_POINTS_PER_PANEL = 24


class Piece(NamedTuple):
    """The states of one part from `low` to `high`, and the alternative that is best there."""

    part: int
    low: float
    high: float
    choice: int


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
        gain, qualities = _iterated(moves, lengths, costs, rate)
        found = Solved(
            gain, list(_pieces(qualities, values, meshes)), int(qualities[:, -1].argmin()), False
        )
        before, switches = switches, found.switches
        scale = max((high - low for low, high in spans), default=1.0)
        if len(before) == len(switches) and np.all(abs(before - switches) <= _SETTLED * scale):
            return found._replace(is_settled=True)
    return found


@program
def _tabulated(alternatives: tuple, grid: Grid, rate: Any, kinks: jax.Array) -> tuple:
    meshes = meshes_of(alternatives[0], grid, kinks)

    def one(index: jax.Array) -> tuple:
        kernel = ProcessKernel(picked(alternatives, index), grid, meshes=meshes)
        system = Forever.of(kernel, grid, rate)
        return system.move, system.length, system.rewards[:, survey(kernel).names.index("cost")]

    values = ProcessKernel(alternatives[0], grid, meshes=meshes).values()
    edges = [np.zeros(0) if mesh is None else mesh.edges for mesh in meshes]
    sizes = [1 if mesh is None else mesh.size for mesh in meshes]
    return *jax.lax.map(one, np.arange(len(alternatives))), values, (edges, sizes)


def _iterated(
    moves: np.ndarray, lengths: np.ndarray, costs: np.ndarray, rate: float
) -> tuple[float, np.ndarray]:
    """g, and Q by alternative and node. The last node is the start, where h is 0."""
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
            return float(gain), qualities + tie * np.arange(len(moves))[:, None]
        choices = np.where(better, qualities.argmin(axis=0), choices)
    raise ToleranceError(f"policy iteration did not end within {_MOST_IMPROVEMENTS} improvements")


def _pieces(qualities: np.ndarray, values: np.ndarray, meshes: tuple) -> Any:
    """The lower envelope of the Q_a, which are polynomials on each panel."""
    first = 0
    for part, (edges, size) in enumerate(zip(*meshes, strict=True)):
        own, states = qualities[:, first : first + size], values[first : (first := first + size)]
        low, choice = float(states[0]), int(own[:, 0].argmin())
        degree = (size - 1) // max(len(edges) - 1, 1)
        for start in range(0, size - 1, max(degree, 1)):
            x = states[start : start + degree + 1]
            if x[-1] - x[0] <= 1e-12 * (states[-1] - states[0]):
                continue
            curves = BarycentricInterpolator(x, own[:, start : start + degree + 1].T, rng=0)
            for left, right in itertools.pairwise(np.linspace(x[0], x[-1], _POINTS_PER_PANEL)):
                if (following := int(curves(right).argmin())) == choice:
                    continue

                def gap(at: float, pair: Any = (choice, following), curves: Any = curves) -> float:
                    return float(np.subtract(*curves(at)[list(pair)]))

                switch = brentq(gap, left, right) if gap(left) < 0 < gap(right) else left
                yield Piece(part, low, switch, choice)
                low, choice = switch, following
        yield Piece(part, low, float(states[-1]), choice)
