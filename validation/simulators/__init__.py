"""Simulators, one module per model and named as the model's module.

Each defines ``experiments(model) -> Iterable[Experiment]``. It gets checked parameters with NumPy
leaves, and is written from the policy's rules: it uses none of the model's formulas.

A result at a time is an array with each path's own outcome, never a conditional mean: the driver
takes deviations and quantiles from it. From `discounted_cost` it derives the present cost too.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Derived(NamedTuple):
    """A result that is a smooth function of the means of some columns of samples.

    Its standard error comes from the delta method.

    Attributes
    ----------
    function
        Takes the means. It must accept complex numbers, which is how it is differentiated.
        None stands for the mean of one column.
    columns
        Arrays with one row per sample. The last is the divisor: if too few of its rows are
        nonzero to trust the estimate, the result is left out, with a note.
    unseen
        What a rare sample would add to each column, as one that outlives a start near failure
        does. The error then allows for a few of them that were never drawn.
    """

    function: Callable[..., Any] | None
    columns: tuple[np.ndarray, ...]
    unseen: tuple[Any, ...] = ()


class Omitted(NamedTuple):
    """Stands for a result that cannot be estimated. In any one batch, it leaves the result out."""

    reason: str


Samples = Mapping[str, np.ndarray | Derived | Omitted]


class Experiment(NamedTuple):
    """One way of drawing independent samples, such as paths up to a time, or renewal cycles.

    Attributes
    ----------
    results
        The names that it estimates, in the order to show them.
    sample
        ``sample(rng, count)`` gives `count` independent samples of each result. An array, of
        shape ``(count, *time.shape)`` or ``(count,)``, is estimated by its mean. It must be
        picklable, as a `functools.partial` of a module's function is.
    events
        Roughly how many steps one sample takes, for refusing work past the limit.
    cause
        The key and value that make `events` large, such as "time = 1e15", for that message.
    width
        Numbers held per sample and result, such as the count of times. Batches shrink with it.
    share
        Samples per path asked for. Below 1, it bounds the work where a sample is long.
    on_request
        Further names among the samples, which are estimated only if they are asked for, or if a
        deviation or a quantile needs them.
    only_means
        Whether the samples are conditional means after all, so that their spread says nothing.
    """

    results: tuple[str, ...]
    sample: Callable[[np.random.Generator, int], Samples]
    events: float = 1.0
    cause: str = ""
    width: int = 1
    share: float = 1.0
    on_request: tuple[str, ...] = ()
    only_means: bool = False


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> Derived:
    """A ratio of means: over renewal cycles, the long-run rate of a reward."""
    return Derived(operator.truediv, (numerator, denominator))
