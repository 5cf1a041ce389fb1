"""Laws of durations: lives, inspection intervals and maintenance times.

A law is a pytree of its parameters, and turns itself into the terms of a kernel with
`Law.terms`. A subclass of `Law` with a `name` can be used in study files at once.
"""

from renewal.laws._families import Exponential, Fixed, Gamma, Lognormal, Normal, Uniform, Weibull
from renewal.laws._law import Law, law_class
from renewal.laws._mixture import Mixture, select
from renewal.laws._timing import Timing, timing

__all__ = [
    "Exponential",
    "Fixed",
    "Gamma",
    "Law",
    "Lognormal",
    "Mixture",
    "Normal",
    "Timing",
    "Uniform",
    "Weibull",
    "law_class",
    "select",
    "timing",
]
