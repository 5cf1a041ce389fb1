"""Name the slips of form in a `Process`, which would otherwise fail deep inside the solver."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from renewal.errors import InputError
from renewal.kernels import Atom, Density, Flow, Interval

# A time that is computed from the state may round to just below 0.
_EARLIEST = -1e-9


def check_states(parts: Any) -> None:
    """Refuse anything but a list of numbers and intervals."""
    is_list = isinstance(parts, list | tuple | range) or getattr(parts, "ndim", 0) == 1
    if isinstance(parts, Interval) or not is_list or len(parts) == 0:
        raise InputError(f"states must return a list of numbers and Interval, not {parts!r}")
    for part in parts:
        if not isinstance(part, Interval) and (isinstance(part, str) or np.ndim(part)):
            raise InputError(f"states holds {part!r}, which must be a number or an Interval")


def checked_terms(terms: Any) -> list[Atom | Density]:
    """The terms, with each flow checked when it is made, and NaN for a negative time."""
    if isinstance(terms, Atom | Density):
        raise InputError(f"transitions must return a list: put the {_kind(terms)} in brackets")
    if terms is None:
        raise InputError("transitions must return a list of Atom and Density, not None")
    return [_checked_term(term) for term in terms]


def _checked_term(term: Any) -> Atom | Density:
    if isinstance(term, Atom):
        return Atom(_not_before_zero(term.time), _checked_flow(term.flow))
    if not isinstance(term, Density):
        raise InputError(f"transitions must return a list of Atom and Density, not {_kind(term)}")
    if not callable(term.flow):
        raise InputError("a Density takes a function of time: Density(lambda r: Flow(...), length)")
    start = _not_before_zero(term.start)
    return term._replace(flow=lambda time: _checked_flow(term.flow(time)), start=start)


def _checked_flow(flow: Any) -> Flow:
    if not isinstance(flow, Flow):
        raise InputError(f"a term needs a Flow, as in Flow(to.state(0)), not {_kind(flow)}")
    if flow.move is not None and np.ndim(flow.move) != 1:
        raise InputError("Flow.move must be a multiple of a landing, as in 0.5 * to.state(0)")
    for name, amounts in (("reward", flow.reward), ("source", flow.source)):
        if not isinstance(amounts, Mapping):
            raise InputError(f'Flow.{name} must name its amounts, as in {name}={{"cost": 1.0}}')
    return flow


def _not_before_zero(time: Any) -> Any:
    if isinstance(time, int | float):
        return time if time >= _EARLIEST else np.nan
    return jnp.where(time >= _EARLIEST, time, jnp.nan)


def _kind(value: Any) -> str:
    return "an array" if hasattr(value, "shape") else type(value).__name__
