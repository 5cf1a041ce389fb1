"""What a fit needs of any law: its logarithms in NumPy, a chart, and how time stretches it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import expit, logit

from renewal import InputError
from renewal.laws import Exponential, Gamma, Law, Lognormal, Weibull
from renewal.models.fitting._likelihood import Values

# So many ages at once fit the processor's cache, which halves the time of a large fit.
_AGES_AT_ONCE = 8192
# Other laws are compiled, for batches of this one size.
_COMPILED_AGES = 512
# What a factor on all times may do to a key.
_MOVES = (lambda x, _: x, np.multiply, np.divide, lambda x, factor: x + np.log(factor))


class Family(NamedTuple):
    """The parameters of a usual law from a steepness and a typical life.

    The steepness is its first key to this `power`. `slope` is how much a change in the log life
    changes the logarithm of the share that fails.
    """

    keys: tuple[str, ...]
    values: Callable[[float, float], Values]
    power: float = 1.0
    slope: Callable[[float], float] = lambda steep: steep


FAMILIES: dict[type[Law], Family] = {
    Weibull: Family(("shape", "scale"), lambda steep, life: {"shape": steep, "scale": life}),
    Gamma: Family(
        ("shape", "rate"),
        lambda steep, life: {"shape": steep**2, "rate": steep**2 / life},
        0.5,
        lambda steep: steep**2 / np.hypot(1, steep),
    ),
    Lognormal: Family(
        ("sigma", "mu"), lambda steep, life: {"mu": np.log(life), "sigma": 1 / steep}, -1.0
    ),
    Exponential: Family(("rate",), lambda steep, life: {"rate": 1 / life}),
}


def name_of(kind: type[Law]) -> str:
    """What a study calls a law."""
    return vars(kind).get("name", kind.__name__)


def logs(law: Law, ages: Any, method: str = "log_survival") -> np.ndarray:
    """The law's `log_survival` or `log_density` at any ages."""
    if type(law) in FAMILIES and np.size(ages) <= _AGES_AT_ONCE:
        return getattr(law, method)(ages)
    shape, ages = np.shape(ages), np.ravel(ages)
    if type(law) in FAMILIES:
        batches = np.split(ages, range(_AGES_AT_ONCE, ages.size, _AGES_AT_ONCE))
        return np.concatenate([getattr(law, method)(batch) for batch in batches]).reshape(shape)
    with jax.enable_x64(True):
        rows = np.resize(ages, (1 + ages.size // _COMPILED_AGES, _COMPILED_AGES))
        found = np.concatenate([_compiled(law, row, method) for row in rows])[: ages.size]
        low, high = map(float, law.support())
    # A user's formula holds only inside the support.
    early = 0.0 if method == "log_survival" else -np.inf
    return np.select([ages <= low, ages > high], [early, -np.inf], found).reshape(shape)


@functools.partial(jax.jit, static_argnums=2)
def _compiled(law: Law, ages: jax.Array, method: str) -> jax.Array:
    return getattr(law, method)(ages)


def builder(law: Law) -> Callable[[Values], Law]:
    """Copies of a law at other values, without checks, which would outlast a small fit."""
    keys, structure = law.keys(), jax.tree.structure(law)
    return lambda values: jax.tree.unflatten(structure, [values[key] for key in keys])


def first_guess(
    kind: type[Law], fix: Mapping[str, float], life: float, height: Callable[[Law], float]
) -> Law:
    """Of the laws whose keys are pure numbers, times or rates, that which fits best."""
    fields = [one for one in dataclasses.fields(kind) if one.init]
    given = {one.name: fix[one.name] for one in fields if one.name in fix}
    keys = [one.name for one in fields if one.default is not None and one.name not in given]
    sizes = (0.5, 2.0, life, life / 3, 1 / life, np.log(life))[: 6 if len(keys) < 5 else 3]
    laws, reason = [], "it has no keys"
    for numbers in itertools.product(sizes, repeat=len(keys)):
        try:
            laws.append(kind(**dict(zip(keys, numbers, strict=True)), **given))
        except InputError as error:
            reason = str(error)
    if not laws:
        raise InputError(f"the {name_of(kind)} law cannot be fitted from its name: {reason}")
    with np.errstate(all="ignore"):
        return max(laws, key=lambda law: np.nan_to_num(height(law), nan=-np.inf))


def check_mass(law: Law) -> None:
    """Refuse a user's functions if they are no law."""
    low = float(law.support()[0])
    if not abs(mass := np.exp(logs(law, max(low * (1 + 1e-14), 1e-99))) - 1) < 1e-4:
        raise InputError(f"the law {law!r} has the mass {mass + 1:.6g}, not 1. Check its formula")


def key_from(law: Law, key: str) -> Callable[[float], float]:
    """A key as a function of a coordinate, which is 0 at this law and keeps it in its range."""
    value, (low, high, *_) = float(law.get(key)), law.range(key)
    if np.isfinite(low) and np.isfinite(high):
        return lambda x: low + (high - low) * expit(logit((value - low) / (high - low)) + x)
    if np.isfinite(end := low if np.isfinite(low) else high):
        return lambda x: end + (value - end) * np.exp(x)
    return lambda x: value + max(abs(value), 1.0) * x


def stretcher(law: Law) -> Callable[[Values, float], Values]:
    """The values of this kind of law whose lives are a factor longer, found by trial."""
    keys, build = law.keys(), builder(law)
    values = {key: float(law.get(key)) for key in keys}
    ages = np.geomspace(1e-150, 1e150, 1000)
    with np.errstate(all="ignore"):
        wanted = logs(law, ages)
        # Closer together, where the law has its mass.
        inner = np.flatnonzero(~(wanted > -1e-3))[0], np.argmax(np.append(wanted[:-1] < -5, True))
        ages = np.geomspace(ages[max(inner[0] - 1, 0)], ages[inner[1]], 500)
        wanted = np.exp(logs(law, ages))
        for moves in itertools.product(_MOVES, repeat=len(keys)):

            def stretched(values: Values, factor: float, moves: Any = moves) -> Values:
                pairs = zip(keys, moves, strict=True)
                return values | {key: move(values[key], factor) for key, move in pairs}

            found = np.exp(logs(build(stretched(values, 1.7)), 1.7 * ages))
            if np.allclose(found, wanted, rtol=0, atol=1e-7):
                return stretched
    raise InputError(
        f"--covariate multiplies lives, and no values of the {name_of(type(law))} law do that. "
        "Give it a key that is a scale of time"
    )
