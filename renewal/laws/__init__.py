"""Laws of durations: lives, inspection intervals and maintenance times.

A law is a pytree of its parameters, and turns itself into the terms of a kernel with
`Law.terms`. A subclass of `Law` with a `name` can be used in study files at once.
"""

from renewal.laws._beta import Beta
from renewal.laws._discrete import Discrete
from renewal.laws._drawn import Drawn
from renewal.laws._families import Exponential, Fixed, Gamma, Lognormal, Normal, Uniform, Weibull
from renewal.laws._law import Law, as_law, law_class
from renewal.laws._mixture import Mixture, select
from renewal.laws._timing import Timing, timing

__all__ = [
    "Beta",
    "Discrete",
    "Drawn",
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
    "as_law",
    "law_class",
    "select",
    "timing",
]
