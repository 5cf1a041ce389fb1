"""Which alternative is best where: the lower envelope of polynomials on the panels of a mesh.

A range of states gets an alternative of its own only if that beats those of its neighbours by more
than the polynomials are known. Where alternatives all but tie, their errors cross many times.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebroots, chebval

# A switch is placed to this share of its interval, which changes the cost by about its square.
SETTLED = 1e-6


class Piece(NamedTuple):
    """The states of one part from `low` to `high`, and the alternative that is best there."""

    part: int
    low: float
    high: float
    choice: int


class _Span(NamedTuple):
    low: float
    high: float
    choice: int
    beats: np.ndarray  # for each alternative, whether it is clearly worse somewhere


def pieces_of(
    qualities: np.ndarray, tie: float, values: np.ndarray, meshes: tuple
) -> Iterator[Piece]:
    """From the costs by (alternative, node), the states at the nodes, and each part's mesh."""
    first = 0
    for part, (edges, size) in enumerate(zip(*meshes, strict=True)):
        own, states = qualities[:, first : first + size], values[first : (first := first + size)]
        degree = (size - 1) // max(len(edges) - 1, 1)
        panels = (slice(at, at + degree + 1) for at in range(0, size - 1, max(degree, 1)))
        spans = [
            span
            for panel in panels
            if np.ptp(states[panel]) > 1e-12 * np.ptp(states)
            for span in _spans(states[panel], own[:, panel], tie)
        ]
        spans = _distinct(spans, SETTLED * np.ptp(states))
        switches = [float(x) for x in (states[0], *(one.low for one in spans[1:]), states[-1])]
        choices = [one.choice for one in spans] or [int(own[:, 0].argmin())]
        for (low, high), choice in zip(itertools.pairwise(switches), choices, strict=True):
            yield Piece(part, low, high, choice)


def _spans(states: np.ndarray, costs: np.ndarray, tie: float) -> Iterator[_Span]:
    """One panel, cut wherever two alternatives cross that may be the best."""
    middle, half = (states[-1] + states[0]) / 2, (states[-1] - states[0]) / 2
    # By (coefficient, alternative), less the one that is best at a middle node.
    excess = costs - costs[costs[:, len(states) // 2].argmin()][None, :]
    curves = chebfit((states - middle) / half, excess.T, len(states) - 1)
    rivals = curves[:, curves[0] <= abs(curves[1:]).sum(axis=0)]
    roots = [chebroots(one - other) for one, other in itertools.combinations(rivals.T, 2)]
    cuts = [root.real for root in np.hstack([[], *roots]) if root.imag == 0 and abs(root) < 1]
    for low, high in itertools.pairwise(np.unique([-1.0, *cuts, 1.0])):
        found = chebval(np.linspace(low, high, 5), curves)
        choice = int(found[:, 2].argmin())
        # The last coefficient of a difference stands for its error.
        error = abs(curves[-1] - curves[-1, choice]) + tie
        beats = (found - found[choice][None, :]).max(axis=1) > error
        yield _Span(middle + half * low, middle + half * high, choice, beats)


def _distinct(spans: list[_Span], least_width: float) -> list[_Span]:
    """Join spans of one choice, and give each that is no better to a neighbour, narrowest first."""
    while True:
        groups = (list(group) for _, group in itertools.groupby(spans, lambda one: one.choice))
        spans = [
            group[0]._replace(high=group[-1].high, beats=np.any([one.beats for one in group], 0))
            for group in groups
        ]
        weak = [
            (one.high - one.low, at, spans[beside].choice)
            for at, one in enumerate(spans)
            for beside in (at - 1, at + 1)
            if 0 <= beside < len(spans)
            and (one.high - one.low < least_width or not one.beats[spans[beside].choice])
        ]
        if not weak:
            return spans
        _, at, choice = min(weak)
        spans[at] = spans[at]._replace(choice=choice, beats=np.zeros_like(spans[at].beats))
