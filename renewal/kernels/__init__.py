"""The numerical layer that models are written on.

A model builds a `Kernel` in its `evaluate`, and passes it to `transient` for values at a time
and to `LongRun` for the rest. Both are pure and traceable, and work on one grid;
`renewal.solve` adds refinement and error estimates.
"""

from renewal.kernels._graph import reachable
from renewal.kernels._mesh import Mesh
from renewal.kernels._methods._linear import in_turn, linear_solve
from renewal.kernels._methods._longrun import Decay, LongRun
from renewal.kernels._methods._planning import fits_in_time, plan_time
from renewal.kernels._methods._transient import transient
from renewal.kernels._quadrature import gauss
from renewal.kernels._states import Interval, Landing
from renewal.kernels._terms import Atom, Density, Flow, Kernel

__all__ = [
    "Atom",
    "Decay",
    "Density",
    "Flow",
    "Interval",
    "Kernel",
    "Landing",
    "LongRun",
    "Mesh",
    "fits_in_time",
    "gauss",
    "in_turn",
    "linear_solve",
    "plan_time",
    "reachable",
    "transient",
]
