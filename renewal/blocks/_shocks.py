"""Wear that is known by its jumps: shocks, and sums of processes.

With ν the rate of jumps by size, the gain over t has the Laplace transform exp(t κ(s)), where
κ(s) = ∫ (e^(−su) − 1) ν(du). It is inverted at each gain y by a filtered Fourier series (Abate and
Whitt, 1992). A jump above 2y passes y by itself, so such jumps are counted apart. What remains has
a transform for every s, even if the damage has a heavy tail. The series is then summed near the
saddle point, where its terms are about as small as the result, so rare failures keep their digits.
"""

import abc
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import KW_ONLY
from functools import cache
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal.blocks._wear import Wear, scales
from renewal.blocks._wiener import WienerWear
from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import unit_gauss
from renewal.laws import Law
from renewal.laws._flaws import Flaws, flaws_of, users_parts
from renewal.parameters import Rule, number

# In units of y, the series has the period 3. Damped so much beyond the saddle point, its copies add
# 4e-13 of the result, and rounding as much.
_FREQUENCIES, _DAMPING = 2 * np.pi / 3 * np.arange(96.0), 9.5
# The saddle point is the best of these. None cancels the damping, since the tails divide by s.
_TILTS = np.array([-66.0, -52, -40, -31, -24, -18, -13, -8, -4, -1.5, 0, 3, 8, 16, 30, 50, 80, 130])
# The series follows the law of a gain up to a mean of about so many grains.
_MOST_GRAINS = 350.0
# Two filters that differ by more in a probability have not converged.
_UNSETTLED = 1e-9


class JumpWear(Wear):
    """Wear whose law is derived from `_jumps`."""

    _is_examined: ClassVar[bool] = True

    @abc.abstractmethod
    def _jumps(self, sizes: jax.Array, beyond: jax.Array) -> tuple[Any, Any]: ...

    def density(self, time: jax.Array, gain: jax.Array) -> jax.Array:
        return _inverted(self, time, gain, _filter())[0]

    def tails(self, time: jax.Array, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
        safe = jnp.where(gain > 0, gain, scales(self)[1])
        _, below, above = _inverted(self, time, safe, _filter())
        return jnp.where(gain > 0, below, 0.0), jnp.where(gain > 0, above, 1.0)

    def _flaws_up_to(self, gain: Any) -> Flaws:
        grains = gain / scales(self)[1]
        sentence = (
            f"the wear is too regular for its law to be inverted: gains reach {{:.3g}} times their "
            f"variance over their mean, past the limit of {_MOST_GRAINS:g}. Gamma wear of the same "
            "mean and variance is then very close to it"
        )
        return OrderedDict({sentence: (grains > _MOST_GRAINS, grains)})

    def _flaws(self) -> Flaws:
        (speed, grain), (sizes, widths) = scales(self), _sizes()

        def gap(gain: jax.Array) -> jax.Array:
            rates, beyond = self._jumps(gain * sizes, 2 * gain)
            within = rates @ (gain * widths * (sizes > 1)) + beyond
            missed = (within - self._jumps(gain[None], gain)[1]) * gain / speed
            both = (_inverted(self, gain / speed, gain, _filter(n))[1] for n in (0, 4))
            return jnp.maximum(abs(missed), abs(jnp.subtract(*both)))

        worst = jax.vmap(gap)(grain * np.geomspace(0.01, 100, 40)).max()
        sentence = (
            "the damage of a shock is too abrupt for the law of the wear, which is {:.1g} off. Its "
            "law must have a smooth density above 0, with no fixed values, location or greatest "
            "value, and a standard deviation above a fifth of its mean. `simulate` takes any law"
        )
        flaws: Flaws = OrderedDict()
        for part in users_parts(list(vars(self).values())):
            flaws |= flaws_of(part)
        return flaws | {sentence: (~(worst <= _UNSETTLED), worst)}


class ShockWear(JumpWear):
    """Wear that comes in shocks: a compound Poisson process.

    Parameters
    ----------
    rate
        Shocks per unit of time.
    damage
        The law of the wear that one shock adds.
    """

    name: ClassVar[str] = "shocks"

    _: KW_ONLY
    rate: jax.Array = number(above=0)
    damage: Law

    def rules(self) -> Iterator[Rule]:
        yield self.damage.ends("damage")
        yield Rule("damage", self.damage.is_instant() ^ True, "must not be 0 for certain")

    def moments(self) -> tuple[Any, Any]:
        mean, square = _two_moments(jax.lax.stop_gradient(self.damage))
        return self.rate * mean, self.rate * square

    def _jumps(self, sizes: jax.Array, beyond: jax.Array) -> tuple[Any, Any]:
        return self.rate * self.damage.density(sizes), self.rate * self.damage.survival(beyond)


class WearSum(JumpWear):
    """The sum of independent processes of wear. ``wear + shocks`` makes one too."""

    name: ClassVar[str] = "sum"

    components: tuple[Wear, ...] = eqx.field(
        converter=lambda parts: tuple(parts) if isinstance(parts, list) else parts
    )

    def rules(self) -> Iterator[Rule]:
        parts = self.components if isinstance(self.components, tuple) else ()
        if not parts or not all(isinstance(part, Wear) for part in parts):
            raise InputError(
                f"components = {self.components!r} must be a list of processes of wear"
            )
        for part in parts:
            if isinstance(part, WienerWear):
                raise InputError("components must only grow, and Wiener wear can fall")
            part.check_stationary()
        return super().rules()

    def moments(self) -> tuple[Any, Any]:
        means, variances = zip(*(part.moments() for part in self.components), strict=True)
        return sum(means), sum(variances)

    def _jumps(self, sizes: jax.Array, beyond: jax.Array) -> tuple[Any, Any]:
        rates, others = zip(*(part._jumps(sizes, beyond) for part in self.components), strict=True)
        return sum(rates), sum(others)


@jax.jit
def _two_moments(law: Law) -> tuple[jax.Array, jax.Array]:
    values, weights = law.rule(Grid(level=0))
    return weights @ values, weights @ values**2


@jax.jit
def _inverted(wear: JumpWear, time: Any, gain: Any, shares: Any) -> tuple[jax.Array, ...]:
    """The density at a gain, and the chances of less and of more. Sizes count in units of it."""
    sizes, widths = _sizes()
    rates, beyond = wear._jumps(gain * sizes, 2 * gain)
    rates *= gain * widths
    bounds = time * (np.expm1(-np.outer(_TILTS, sizes)) @ rates) + _TILTS
    tilt = jnp.asarray(_TILTS)[best := jnp.argmin(bounds)]
    damping, factors = tilt + _DAMPING, np.outer(_TILTS + _DAMPING, -sizes)
    damped, angles = (
        time * rates * jnp.asarray(np.exp(factors))[best],
        np.outer(_FREQUENCIES, sizes),
    )
    # The real and the imaginary part of t κ.
    size = time * (np.expm1(factors) @ rates)[best] - 2 * np.sin(angles / 2) ** 2 @ damped
    phase = -np.sin(angles) @ damped
    # Above the mean, 1 is taken off the transform, which turns the lower tail into the upper.
    is_upper, grown = tilt <= 0, jnp.exp(size)
    turned = 2 * jnp.sin(phase / 2) ** 2
    real = jnp.where(is_upper, jnp.expm1(size), grown) - grown * turned
    imaginary = grown * jnp.sin(phase)
    cos, sin = (shares * part(_FREQUENCIES) for part in (np.cos, np.sin))
    real, imaginary = real * cos - imaginary * sin, real * sin + imaginary * cos
    tail = jnp.sum((real * damping + imaginary * _FREQUENCIES) / (damping**2 + _FREQUENCIES**2))
    scale, (speed, grain) = jnp.exp(damping - time * beyond), scales(wear)
    is_too_regular = jnp.minimum(speed * time, gain) > _MOST_GRAINS * grain
    scale *= jnp.where(is_too_regular & (bounds[best] > -30), jnp.nan, 1.0)
    below = scale * tail + is_upper * jnp.exp(-time * beyond)
    above = jnp.where(is_upper, -jnp.expm1(-time * beyond), 1.0) - scale * tail
    return scale * real.sum() / gain, below, above


@cache
def _sizes() -> tuple[np.ndarray, np.ndarray]:
    """A rule up to 2 that follows the highest frequency, a narrow damage, and any power at 0."""
    logs = np.log(2) * np.arange(-11.0, -3)
    logs = np.concatenate(
        [logs[0] - np.array([55, 28, 14, 6.5, 2.5]), logs, np.log(np.arange(1, 17) / 8)]
    )
    unit, weights = unit_gauss(16)
    sizes = np.exp(logs[:-1, None] + np.diff(logs)[:, None] * unit[None, :])
    return sizes.ravel(), (sizes * np.diff(logs)[:, None] * weights[None, :]).ravel()


@cache
def _filter(dropped: int = 0) -> np.ndarray:
    """The weight of each term: it falls smoothly, so that the singularity at 0 is not felt at 1."""
    falls = np.pad(np.kaiser(37, 36.0), (len(_FREQUENCIES) - 37 - dropped, dropped))
    return (np.cumsum(falls[::-1])[::-1] / falls.sum() - (_FREQUENCIES == 0) / 2) * 2 / 3
